"""The points that a user hands over: one, several, or the same candidates at every step."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial
from itertools import chain
from numbers import Number
from typing import Any

import numpy as np

from botorch_gpei.loop.setup import Setup
from botorch_gpei.loop.space.parameters import Choice
from botorch_gpei.loop.space.space import Params
from botorch_gpei.loop.space.values import is_frame, is_series

from .files import is_path
from .layout import OWN, layout
from .reading import folded
from .table import Table, listed


def read_point(setup: Setup, point: Any, level: Params | None = None) -> Params:
    """A dict must hold the parameters and no more. A row of a table may hold anything else.

    It may leave out the fidelities, if a `level` gives them.
    """
    if _is_row(setup, point):
        return read_points(setup, [point], "row {}", level=level or {})[0]
    return setup.space.accept(_at(level or {}, point))


def read_points(
    setup: Setup,
    points: Any,
    label: str,
    skip_empty: bool = False,
    on_steps: bool = False,
    level: Params | None = None,
) -> list[Params]:
    """Points within the ranges. `label` is the form of a point's name in an error.

    A fidelity that they leave out is at `level`, which is the full one by default.
    """
    level = setup.costs.full if level is None else level
    if not (is_path(points) or is_frame(points)):
        points = listed(points)
    if not isinstance(points, list) or (points and _is_row(setup, points[0])):
        table = Table(points, setup, "row {}" if is_path(points) else label)
        points, labels = _from_table(setup, table, skip_empty, is_path(points), level)
        if not on_steps and all(map(setup.space.holds, points)):
            return points
    else:
        labels = map(label.format, range(len(points)))
    accepted = []
    for point, name in zip(points, labels, strict=True):
        try:
            accepted.append(setup.space.accept(_at(level, point), on_steps))
        except (TypeError, ValueError) as error:
            raise type(error)(f"{name}: {error}") from None
    return accepted


class Shortlist:
    """Reads the allowed candidates, and gives the very same list back while they stay the same.

    One that leaves out the fidelities is on offer at each of the `levels`.
    """

    def __init__(self, setup: Setup, levels: list[Params]) -> None:
        self.setup, self.levels = setup, levels
        self._given: Any = None
        self._points: list[Params] = []
        kinds = [kind for kind in setup.space.parameters.values() if isinstance(kind, Choice)]
        # Among choices such as 1 and True, equal candidates need not be the same.
        self._comparable = all(len({*kind.choices}) == len(kind.choices) for kind in kinds)

    def read(self, candidates: Any) -> list[Params]:
        if isinstance(candidates, Mapping):
            raise TypeError("candidates must be a list of dicts, a DataFrame or a path")
        given = candidates if is_frame(candidates) or is_path(candidates) else listed(candidates)
        if not self._unchanged(given):
            read = partial(read_points, self.setup, given, "candidate {}", True, True)
            points, *others = map(read, self.levels)
            points += [b for other in others for a, b in zip(points, other, strict=True) if a != b]
            if not points:
                raise ValueError("candidates is empty")
            # The search would let through what misses an equality as a weighed result may.
            broken = self.setup.broken_by(points)
            points = [point for point, name in zip(points, broken, strict=True) if not name]
            if not points:
                raise ValueError("none of the candidates obeys the constraints")
            self._given = _snapshot(given) if self._comparable and not is_path(given) else None
            self._points = points
        return self._points

    def _unchanged(self, given: Any) -> bool:
        if type(given) is not type(self._given):
            return False
        try:
            if is_frame(given):
                return given.index.names == self._given.index.names and given.equals(self._given)
            return given == self._given
        except (TypeError, ValueError, RuntimeError):  # a cell such as pandas.NA, or an array
            return False


def _at(level: Params, point: Any) -> Any:
    return {**level, **point} if level and isinstance(point, Mapping) else point


def _snapshot(given: Any) -> Any:
    """A copy to compare with, or None if a cell could change in place, as a tensor can."""
    if is_frame(given):
        copy = given.copy()
        columns = [c for _, c in given.items() if c.dtype == object]
    else:
        copy = [dict(point) for point in given]
        columns = [point.values() for point in copy]
    kinds = set(map(type, chain.from_iterable(columns)))
    constant = Number | str | np.generic | None
    return copy if all(issubclass(k, constant) or k.__name__ == "NAType" for k in kinds) else None


def _is_row(setup: Setup, point: Any) -> bool:
    """Whether it is a Series, one of our records, or has the names in a table's spelling."""
    if not isinstance(point, Mapping):
        return is_series(point)
    names = setup.space.parameters.keys()
    if point.keys() <= names:
        return False
    return point.keys() >= set(OWN) or {folded(str(key)) for key in point} <= {*map(folded, names)}


def _from_table(
    setup: Setup, table: Table, skip_empty: bool, from_a_file: bool, level: Params
) -> tuple[list[Params], Iterable[str]]:
    """The points, which may lie outside the space, and their names."""
    table.doubts(of_results=False)
    headers = table.fitted(layout(setup)).params
    cells = table.take([*headers.values()], [*headers.values()])
    columns = {name: cells[header] for name, header in headers.items()}
    rows = table.filled(columns.values()) if skip_empty else range(len(table))
    kinds = setup.space.parameters.values()
    if all(kind.when or kind._holds(None) for kind in kinds):  # an empty row is a point
        rows = range(len(table))
    elif from_a_file:
        rows = table.without_notes(rows)
    columns |= {name: [x] * len(table) for name, x in level.items() if columns[name] is None}
    return table.points(setup.space, columns, rows), map(table.label, rows)
