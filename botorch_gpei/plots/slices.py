"""The model along one or two parameters, for `plot_slice`."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import Rectangle

from botorch_gpei.loop.inspection import allowed, estimates_and_cells, making_room
from botorch_gpei.loop.optimizer import Optimizer
from botorch_gpei.loop.space.parameters import Choice, Parameter, place, spread
from botorch_gpei.loop.space.space import Params

from .axes import label_axis, position
from .marks import BARRED, Marks

_ARROWS: list[Literal["neither", "min", "max", "both"]] = ["neither", "min", "max", "both"]
_HATCHED: dict[str, Any] = {
    "facecolor": (1, 1, 1, 0.6),
    "edgecolor": "0.6",
    "hatch": "//",
    "lw": 0,
    "label": "not allowed",
}


class Slice:
    """Predictions on a grid.

    Attributes:
        whose: A word for the point that gives the other parameters.
        adjusted: Whether they were moved from there, to keep the constraints.
        thin: Whether so little of the grid is allowed, even so, that none is hatched.
    """

    def __init__(self, optimizer: Optimizer, marks: Marks, names: list[str]) -> None:
        self.marks = marks
        self.parameters = {name: optimizer.space[name] for name in names}
        kinds = list(self.parameters.values())
        grids = [spread(kind, 400 if len(names) == 1 else 120) for kind in kinds]
        anchor, self.whose = _anchor(marks, names, optimizer.space)
        shape = [len(grid) for grid in grids]
        points = [anchor | dict(zip(names, values, strict=True)) for values in product(*grids)]
        self.allowed = np.reshape(allowed(optimizer, points), shape)
        self.adjusted = False
        if self.thin:
            moved = making_room(optimizer, points, names)
            obeying = np.reshape(allowed(optimizer, moved), shape)
            if obeying.sum() > self.allowed.sum():
                points = moved
                self.allowed = obeying
                self.adjusted = True
        mean, sem, cells = estimates_and_cells(optimizer, points, marks.name)
        self.low, self.mean, self.high, self.homes = (
            values.cpu().numpy().reshape(shape)
            for values in (mean - 2 * sem, mean, mean + 2 * sem, cells)
        )
        self.places = [
            np.array([place(k, v) for v in g]) for k, g in zip(kinds, grids, strict=True)
        ]
        self.edges = list(map(_edges, self.places, kinds))

    @property
    def thin(self) -> bool:
        on_a_line = self.allowed.size ** (1 - 1 / self.allowed.ndim)
        most = max(on_a_line, 0.04 * self.allowed.size)
        return not self.allowed.all() and bool(self.allowed.sum() <= most)

    def draw_curve(self, ax: Axes) -> None:
        ((name, parameter),) = self.parameters.items()
        (x,) = self.places
        mean = self.mean
        if isinstance(parameter, Choice):
            errors = abs(self.high - mean)
            ax.errorbar(x + 0.2, mean, errors, fmt="s", ms=4, color="k", lw=1, label="model ± 2 sd")
        else:
            ax.plot(x, mean, color="k", linewidth=1.2, label="model ± 2 sd")
            ax.fill_between(x, self.low, self.high, color="k", alpha=0.1, lw=0)
        for border in self.edges[0][1:-1][self.homes[1:] != self.homes[:-1]]:
            ax.axvline(border, color="0.6", lw=0.7, ls=":", label="cell border")
        for start, stop in self._ruled_out(self.allowed):
            ax.axvspan(self.edges[0][start], self.edges[0][stop], **_HATCHED)
        self.marks.draw_against(ax, lambda trial: position(name, parameter, trial.params))

    def draw_map(self, ax: Axes) -> None:
        marks = self.marks
        x, y = self.edges
        mean = self.mean
        colours = "viridis_r" if marks.direction == "minimize" else "viridis"
        shown = mean[self.allowed] if self.adjusted else mean
        low, high = marks.view(shown.min(), shown.max())
        mesh = ax.pcolormesh(x, y, mean.T, cmap=colours, vmin=low, vmax=high, rasterized=True)
        arrows = _ARROWS[int(mean.min() < low) + 2 * int(mean.max() > high)]
        bar = ax.figure.colorbar(mesh, ax=ax, label=f"estimated {marks.label()}", extend=arrows)
        bar.ax.ticklabel_format(axis="y", useOffset=False)
        across, along = (np.argwhere(np.diff(self.homes, 1, side)) for side in (0, 1))
        borders = [[(x[i + 1], y[j]), (x[i + 1], y[j + 1])] for i, j in across]
        borders += [[(x[i], y[j + 1]), (x[i + 1], y[j + 1])] for i, j in along]
        if borders:
            ax.add_collection(LineCollection(borders, colors="0.15", lw=0.7, label="cell border"))
        boxes = [
            Rectangle((x[i], y[start]), x[i + 1] - x[i], y[stop] - y[start])
            for i, column in enumerate(self.allowed)
            for start, stop in self._ruled_out(column)
        ]
        for box in boxes:
            box.set(**_HATCHED, antialiased=False)
            ax.add_patch(box)
        dot = {"marker": "o", "ms": 3.5, "color": "w", "mec": "k", "mew": 0.5, "label": "observed"}
        grey = dot | {"marker": "s", "color": "0.65", "label": "breaks a limit"}
        cross = {"marker": "X", "color": "k", "mec": "w", "mew": 0.5, "label": "failed"}
        plus = BARRED | {"label": "breaks a constraint"}
        obeying = [t for t in marks.measured if t.number not in marks.barred]
        breaks = marks.outcomes.breaks_a_limit
        layers: list[tuple[Sequence[Any], dict[str, Any]]] = [
            ([t for t in obeying if breaks(t.outcomes)], grey),
            ([t for t in obeying if not breaks(t.outcomes)], dot),
            ([t for t in marks.measured if t.number in marks.barred], plus),
            (marks.failed, cross),
            (marks.recommended, marks.star()),
        ]
        for trials, style in layers:
            spots = [[position(*p, t.params) for p in self.parameters.items()] for t in trials]
            if spots := [spot for spot in spots if None not in spot]:
                ax.plot(*np.array(spots).T, linestyle="", clip_on=False, **style)
        label_axis(ax, "y", *list(self.parameters.items())[1])

    def _ruled_out(self, allowed: np.ndarray) -> list[list[int]]:
        """The start and stop of each stretch to hatch in a line of the grid."""
        changes = np.flatnonzero(np.diff(allowed, prepend=True, append=True))
        return [] if self.thin else changes.reshape(-1, 2).tolist()


def _anchor(marks: Marks, names: list[str], space: dict[str, Parameter]) -> tuple[Params, str]:
    """The point that a slice passes through, and a word for it.

    Parameters that it does not use are as in the next best trials: the slice may make them active.
    """
    if not marks.measured:
        raise ValueError(f"there is no result yet: a slice needs one of {marks.name!r}")
    sign = 1 if marks.direction == "maximize" else -1
    ranked: list[Any] = []
    for points in (marks.measured, marks.recommended):
        ranked += sorted(points, key=lambda point: sign * point.outcomes[marks.name])
    ranked = [
        point
        for point in ranked
        if all(position(name, space[name], point.params) is not None for name in point.params)
    ]
    if not (using := [point for point in ranked if point.params.keys() >= set(names)]):
        raise ValueError(f"no trial with a result has used {' and '.join(map(repr, names))} yet")
    anchor = {name: v for point in (*ranked, using[-1]) for name, v in point.params.items()}
    best = using[-1]
    return anchor, "recommended" if marks.recommended == [best] else f"in trial {best.number}"


def _edges(places: np.ndarray, parameter: Parameter) -> np.ndarray:
    """The borders between neighbouring places, and one beyond each end."""
    log = not isinstance(parameter, Choice) and parameter.log
    x = np.log(places) if log else places.astype(float)
    x = np.concatenate([[2 * x[0] - x[1]], x, [2 * x[-1] - x[-2]]])
    middles = (x[1:] + x[:-1]) / 2
    return np.exp(middles) if log else middles
