"""A run's trials as marks on axes, for the plots."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from ._figures import literal
from .loop.cover import outcomes_of
from .loop.optimizer import Optimizer
from .loop.parameters import Choice, Parameter, place
from .loop.trial import VALUE, Best, Trial

SEEN, BEST, FAILED = "#4c78a8", "#e4572e", "#555555"
_HOLLOW: dict[str, Any] = {"marker": "o", "ms": 3.5, "mfc": "none", "mec": "0.55", "mew": 0.7}


class Marks:
    """One outcome of a run; by default its first objective.

    Attributes:
        measured: The complete trials that have this outcome.
        recommended: The best point, or the front of several objectives.
    """

    def __init__(self, optimizer: Optimizer, outcome: str | None) -> None:
        self.outcomes, self.trials = outcomes_of(optimizer), optimizer.trials
        self.name = self.outcomes.columns[0 if outcome is None else self.outcomes.place(outcome)][0]
        self.direction = self.outcomes.objectives.get(self.name)
        self.measured = [
            t for t in self.trials if t.state == "complete" and self.name in t.outcomes
        ]
        self.failed = [t for t in self.trials if t.state == "failed"]
        self.recommended: list[Best] = []
        if self.measured:
            several = self.outcomes.sole is None
            self.recommended = optimizer.pareto() if several else [optimizer.best()]

    def label(self, name: str | None = None) -> str:
        name = self.name if name is None else name
        direction = self.outcomes.objectives.get(name)
        better = f" ({'higher' if direction == 'maximize' else 'lower'} is better)"
        return ("result" if name == VALUE else literal(name)) + (better if direction else "")

    def draw_observed(
        self, ax: Axes, trials: Sequence[Trial], spot: Callable[[Trial], tuple[float, float]]
    ) -> None:
        broken = [self.outcomes.breaks_a_limit(trial.outcomes) for trial in trials]
        for kind, label, style in (
            (False, "observed", {"marker": ".", "color": SEEN}),
            (True, "breaks a limit", _HOLLOW),
        ):
            if spots := [spot(t) for t, flag in zip(trials, broken, strict=True) if flag == kind]:
                ax.plot(*np.array(spots).T, linestyle="", label=label, **style)

    def draw_limits(self, line: Callable[..., Any], name: str) -> None:
        ends = [end for end in self.outcomes.limits.get(name, ()) if math.isfinite(end)]
        for i, end in enumerate(ends):
            line(end, color="k", lw=0.8, ls="--", label=None if i else f"limit on {literal(name)}")

    def draw_against(self, ax: Axes, position: Callable[[Trial], float | None]) -> None:
        """The results against a position, which is None for a trial that has no place."""
        placed = [trial for trial in self.measured if position(trial) is not None]
        self.draw_observed(ax, placed, lambda t: (position(t) or 0, t.outcomes[self.name]))
        stars = [(position(self.trials[b.number]), b.outcomes[self.name]) for b in self.recommended]
        if stars := [star for star in stars if star[0] is not None]:
            ax.plot(*np.array(stars).T, linestyle="", zorder=4, **self._star())
        if crosses := [x for x in map(position, self.failed) if x is not None]:
            floor, bottom = [0.02] * len(crosses), ax.get_xaxis_transform()
            ax.plot(crosses, floor, "x", color=FAILED, transform=bottom, label="failed")
        self.draw_limits(ax.axhline, self.name)
        ax.set_ylabel(self.label())

    def draw_map(
        self,
        ax: Axes,
        parameters: dict[str, Parameter],
        edges: list[np.ndarray],
        mean: np.ndarray,
        homes: np.ndarray,
    ) -> None:
        x, y = edges
        colours = "viridis_r" if self.direction == "minimize" else "viridis"
        mesh = ax.pcolormesh(x, y, mean.T, cmap=colours, rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=f"model mean of the {self.label()}")
        borders = [
            [(x[i + 1], y[j]), (x[i + 1], y[j + 1])] for i, j in np.argwhere(np.diff(homes, 1, 0))
        ]
        borders += [
            [(x[i], y[j + 1]), (x[i + 1], y[j + 1])] for i, j in np.argwhere(np.diff(homes, 1, 1))
        ]
        if borders:
            ax.add_collection(LineCollection(borders, colors="0.15", lw=0.7, label="cell border"))
        dot = {"marker": "o", "ms": 3.5, "color": "w", "mec": "k", "mew": 0.5, "label": "observed"}
        cross = {"marker": "X", "color": "k", "mec": "w", "mew": 0.5, "label": "failed"}
        layers: list[tuple[Sequence[Any], dict[str, Any]]] = [
            (self.measured, dot),
            (self.failed, cross),
            (self.recommended, self._star()),
        ]
        for trials, style in layers:
            if points := [t.params for t in trials if t.params.keys() >= parameters.keys()]:
                spots = [
                    [place(kind, p[name]) for p in points] for name, kind in parameters.items()
                ]
                ax.plot(*spots, linestyle="", clip_on=False, **style)

    def _star(self) -> dict[str, Any]:
        label = "recommended" if self.outcomes.sole is not None else "on the front"
        if not all(best.feasible for best in self.recommended):
            label = "nearest to feasible"
        size = 13 if len(self.recommended) == 1 else 9
        return {"marker": "*", "ms": size, "color": BEST, "mec": "w", "mew": 0.6, "label": label}


def label_axis(axis: Axis, name: str, parameter: Parameter) -> None:
    axis.set_label_text(literal(name))
    if isinstance(parameter, Choice):
        axis.set_ticks(range(len(parameter.choices)), [literal(c) for c in parameter.choices])
    elif parameter.log:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})  # type: ignore[attr-defined]
    elif isinstance(parameter.low, int):
        axis.set_major_locator(MaxNLocator(integer=True))
