"""A run's trials as marks on axes, for the plots."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from botorch_gpei.loop.inspection import allowed, costs_of, outcomes_of
from botorch_gpei.loop.optimizer import Optimizer
from botorch_gpei.loop.trial import VALUE, Best, Trial

from .axes import window
from .figures import wrapped

SEEN, BEST, FAILED = "#4c78a8", "#e4572e", "#555555"
_HOLLOW: dict[str, Any] = {"marker": "o", "mfc": "none", "mec": "0.45", "mew": 0.7}
_BEYOND, _CHEAP = "#8e5ea2", "#a9c4e0"
BARRED: dict[str, Any] = {"marker": "+", "color": "#b8860b", "ms": 7, "mew": 1.2}
_ROOM = 0.055  # between the numbers on a front, as a share of the results' ranges


class Marks:
    """One outcome of a run; by default its first objective.

    Attributes:
        measured: The complete trials that have this outcome.
        recommended: The best point, or the front of several objectives.
        barred: The numbers of the trials that break a parameter constraint.
        cheap: Those of the trials below the full level of a fidelity.
    """

    def __init__(self, optimizer: Optimizer, outcome: str | None) -> None:
        self.outcomes = outcomes_of(optimizer)
        self.trials = optimizer.trials
        self.name = self.outcomes.columns[0 if outcome is None else self.outcomes.place(outcome)][0]
        self.direction = self.outcomes.objectives.get(self.name)
        self.measured = [
            t for t in self.trials if t.state == "complete" and self.name in t.outcomes
        ]
        self.failed = [t for t in self.trials if t.state == "failed"]
        obeys = allowed(optimizer, [trial.params for trial in self.trials], weighed=True)
        self.barred = {number for number, obeying in enumerate(obeys) if not obeying}
        is_full = costs_of(optimizer).is_full
        self.cheap = {trial.number for trial in self.trials if not is_full(trial.params)}
        self.recommended: list[Best] = []
        with suppress(ValueError):  # no result can be recommended yet
            several = self.outcomes.sole is None
            self.recommended = optimizer.pareto() if several else [optimizer.best()]

    def label(self, name: str | None = None, width: int = 32) -> str:
        name = self.name if name is None else name
        text = "result" if name == VALUE else wrapped(name, width)
        if (direction := self.outcomes.objectives.get(name)) is None:
            return text
        gap = " " if len(text) + 19 <= width else "\n"
        return f"{text}{gap}({'higher' if direction == 'maximize' else 'lower'} is better)"

    def values(self, name: str) -> list[float]:
        return [
            t.outcomes[name] for t in self.trials if t.state == "complete" and name in t.outcomes
        ]

    def limits(self, name: str) -> list[float]:
        return [end for end in self.outcomes.limits.get(name, ()) if math.isfinite(end)]

    def window(self, name: str) -> tuple[float, float]:
        """The range of an outcome beyond which results are drawn at the edge."""
        kept = self.limits(name) + [best.outcomes[name] for best in self.recommended]
        return window(self.values(name), self.outcomes.objectives.get(name), kept)

    def view(self, low: float, high: float) -> tuple[float, float]:
        """The part of a range to show. Results that all lie in [0, 1] are taken for a score."""
        ends = self.window(self.name)
        values = self.values(self.name) + self.limits(self.name)
        if values and 0 <= min(values) < max(values) <= 1:
            stars = [best.outcomes[self.name] for best in self.recommended]
            ends = max(ends[0], min([0, *stars])), min(ends[1], max([1, *stars]))
        cut = max(low, ends[0]), min(high, ends[1])
        return cut if cut[0] < cut[1] else (low, high)

    def draw_observed(
        self, ax: Axes, trials: Sequence[Trial], spots: np.ndarray, windows: Sequence[Any]
    ) -> None:
        """`spots` is `trials x 2`, and `windows` has the range of each of the two axes."""
        inside = spots.clip(*np.array(windows).T)
        beyond = (inside != spots).any(-1)
        broken = np.array([self.outcomes.breaks_a_limit(t.outcomes) for t in trials], dtype=bool)
        barred = np.array([trial.number in self.barred for trial in trials], dtype=bool)
        cheap = np.array([trial.number in self.cheap for trial in trials], dtype=bool)
        sound = ~broken & ~barred & ~beyond
        size = 6 if len(trials) <= 2000 else 2
        layers: list[tuple[np.ndarray, str, dict[str, Any]]] = [
            (sound & cheap, "cheap level", {"marker": ".", "color": _CHEAP, "ms": 0.7 * size}),
            (sound & ~cheap, "observed", {"marker": ".", "color": SEEN, "ms": size}),
            (broken & ~barred & ~beyond, "breaks a limit", _HOLLOW | {"ms": 0.6 * size}),
            (barred & ~beyond, "breaks a constraint", BARRED),
        ]
        for side, markers in enumerate(("<>", "v^")):
            for marker, rows in zip(markers, (spots < inside, spots > inside), strict=True):
                style: dict[str, Any] = {"marker": marker, "color": _BEYOND, "ms": 5}
                layers.append((rows[:, side], "off the scale", style))
        for rows, label, style in layers:
            if rows.any():
                ax.plot(*inside[rows].T, linestyle="", label=label, **style)

    def draw_limits(self, line: Callable[..., Any], name: str) -> None:
        for end in self.limits(name):
            line(end, color="k", lw=0.8, ls="--", label="limit")

    def draw_best_so_far(self, ax: Axes, places: Sequence[float]) -> None:
        """Among the full results that are known to meet every limit."""
        outcomes = self.outcomes
        good = [
            (places[t.number], t.outcomes[self.name])
            for t in self.measured
            if t.outcomes.keys() >= outcomes.limits.keys()
            and t.number not in self.barred
            and t.number not in self.cheap
            and not outcomes.breaks_a_limit(t.outcomes)
        ]
        if good and self.direction:
            x, y = np.array([*good, (places[-1], good[-1][1])]).T
            y = (np.maximum if self.direction == "maximize" else np.minimum).accumulate(y)
            label = "best so far within limits" if outcomes.limits else "best so far"
            ax.step(x, y.clip(*self.window(self.name)), where="post", color="k", lw=1, label=label)

    def draw_against(self, ax: Axes, position: Callable[[Trial], float | None]) -> None:
        """The results against a position, which is None for a trial that has no place.

        This settles the range of the outcome's axis, so it comes last.
        """
        placed = [trial for trial in self.measured if position(trial) is not None]
        spots = np.array([(position(t), t.outcomes[self.name]) for t in placed], dtype=float)
        windows = (-math.inf, math.inf), self.window(self.name)
        self.draw_observed(ax, placed, spots.reshape(-1, 2), windows)
        stars = [
            (position(self.trials[best.number]), best.outcomes[self.name])
            for best in self.recommended
            if best.number is not None
        ]
        if stars := [star for star in stars if star[0] is not None and math.isfinite(star[1])]:
            ax.plot(*np.array(stars).T, linestyle="", zorder=4, **self.star())
        self.draw_limits(ax.axhline, self.name)
        ax.set_ylabel(self.label())
        if ax.get_yscale() == "linear":
            ax.ticklabel_format(axis="y", useOffset=False)
        ax.margins(y=0)
        low, high = self.view(*ax.get_ylim())
        ax.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
        if not self.measured:
            ax.set_yticks([])
        if crosses := [x for x in map(position, self.failed) if x is not None]:
            self._draw_failures(ax, crosses)

    def _draw_failures(self, ax: Axes, crosses: list[float]) -> None:
        """In a strip of their own at the poor end, where they cannot be read as results."""
        low, high = ax.get_ylim()
        top = self.direction == "minimize"
        ax.set_yticks([tick for tick in ax.get_yticks() if low <= tick <= high])
        strip = 0.07 * (high - low)
        ends = (high, high + strip) if top else (low - strip, low)
        ax.axhspan(*ends, facecolor="0.96", edgecolor="0.5", lw=0.6, zorder=2.2)
        middle = [sum(ends) / 2] * len(crosses)
        ax.plot(crosses, middle, "x", color=FAILED, ms=5, zorder=3, label="failed")
        ax.set_ylim(min(low, ends[0]), max(high, ends[1]))

    def star(self) -> dict[str, Any]:
        label = "recommended" if self.outcomes.sole is not None else "on the front"
        if not all(best.feasible for best in self.recommended):
            label = "nearest to feasible"
        if len(self.recommended) > 1:  # rings, through which the results show
            return {"marker": "o", "ms": 7, "mfc": "none", "mec": BEST, "mew": 0.9, "label": label}
        return {"marker": "*", "ms": 13, "color": BEST, "mec": "w", "mew": 0.6, "label": label}

    def away_from(self, x: str, y: str) -> tuple[int, int]:
        """The side of a front, in these two objectives, on which no results lie."""
        signs = [1 if self.outcomes.objectives[name] == "maximize" else -1 for name in (x, y)]
        return signs[0], signs[1]


def number_points(ax: Axes, spots: np.ndarray, numbers: list[Any], side: tuple[int, int]) -> None:
    """Writes the trial's number beside each of `2 x n` spots that has room for it."""
    sizes = np.maximum(ax.dataLim.size, 1e-300)
    style: dict[str, Any] = {"fontsize": "x-small", "color": BEST, "textcoords": "offset points"}
    style |= {"ha": "left" if side[0] > 0 else "right", "va": "bottom" if side[1] > 0 else "top"}
    written: list[np.ndarray] = []
    for spot, number in zip(spots.T, numbers, strict=True):
        if all(abs((spot - other) / sizes).max() > _ROOM for other in written):
            written.append(spot)
            ax.annotate(str(number), tuple(spot), (2 * side[0], 2 * side[1]), **style)
    ax.margins(0.08)
