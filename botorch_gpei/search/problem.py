"""`Problem`: what a door says about its search, and the only thing that builds one for a door."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .domain.columns import ON_A_STEP, Steps
from .domain.constraints import Constraints
from .domain.descriptors import Descriptors
from .domain.encoding import Encoding
from .domain.rules import Linear, by_kind
from .search import Search

Point = Sequence[float]  # an entry for each column
Need = tuple[int, tuple[float, ...]]  # a parent column, and the values that it must have
_NEAR = 0.5  # of a range; results further out would shrink the real range too much after scaling


@dataclass(frozen=True)
class Column:
    """One parameter, as a number.

    Attributes:
        low, high: The range of suggestions and recommendations.
        levels: The only values that may be suggested. They may reach beyond the range.
        ordered: False for categories.
        when: Parent columns, each with the values at which this one is active.
        descriptors: For categories, a row for each of the `levels`.
    """

    low: float
    high: float
    log: bool = False
    levels: Sequence[float] | Steps | None = None
    ordered: bool = True
    when: tuple[Need, ...] = ()
    descriptors: Descriptors | None = None

    def has_level(self, x: float) -> bool:
        if isinstance(steps := self.levels, Steps):
            rounding = 4 * math.ulp(max(abs(x), abs(steps.start)))
            miss = abs(math.remainder(x - steps.start, steps.step))
            return miss <= ON_A_STEP * steps.step + rounding
        return steps is None or (int(x) if x == int(x) else x) in steps  # a range finds an int fast

    def is_near(self, x: float) -> bool:
        """Whether a result at `x` can inform the model. A single value has no range to shrink."""
        if self.log and x <= 0:
            return False
        if self.low == self.high or not self.ordered:
            return True
        if self.log:
            factor = math.exp(_NEAR * (math.log(self.high) - math.log(self.low)))
            return self.low / factor <= x <= self.high * factor
        room = _NEAR * self.high - _NEAR * self.low
        return self.low - room <= x <= self.high + room

    def widened(self, low: float, high: float) -> Column:
        """This column with a range that holds both values. Even steps go on as far."""
        if self.low <= low and high <= self.high:
            return self
        low = min(low, self.low)
        high = max(high, self.high)
        levels = self.levels
        if isinstance(levels, range):
            levels = Steps(levels.start, levels.step, len(levels))
        if isinstance(levels, Steps):
            levels = levels.covering(low, high, positive=self.log)
            low, high = min(low, levels.start), max(high, levels.last)
        elif levels is not None and self.ordered:
            levels = tuple(sorted({low, *levels, high}))
        return replace(self, low=low, high=high, levels=levels)

    @property
    def allowed(self) -> Sequence[float] | Steps | None:
        """The levels within the range."""
        if isinstance(self.levels, range | Steps | None):
            return self.levels
        return [x for x in self.levels if self.low <= x <= self.high]


@dataclass(frozen=True)
class Problem:
    """A space, its constraints and its outcomes.

    Attributes:
        constraints: Linear ones, and functions as `Search` takes them.
        maximize: The direction of each objective. Any further outcomes hold at or below zero.
        ref_point: The worst value of interest of each objective, or None to infer it.
    """

    columns: tuple[Column, ...]
    constraints: tuple[Linear | Callable[[Tensor], Tensor], ...] = ()
    maximize: tuple[bool, ...] = (True,)
    ref_point: tuple[float | None, ...] | None = None

    def search(self, device: torch.device, **options: Any) -> Search:
        """A new search, which also takes results between the levels of an ordered column."""
        reference = [math.nan if x is None else x for x in self.ref_point or ()]
        search = Search(
            maximize=list(self.maximize),
            num_objectives=len(self.maximize),
            ref_point=reference or None,
            **self._space(device),
            **self._constraints(),
            **options,
        )
        search._domain.takes_any_step = True
        return search

    def encoding(self, device: torch.device) -> Encoding:
        return Encoding(**self._space(device))

    def broken_by(self, points: Sequence[Point], known: Collection[int] | None = None) -> Tensor:
        """For each point, the place of the first constraint that it breaks, or -1.

        Only those count that read no other than the `known` columns.
        """
        rules, places = self._rules
        X = torch.tensor(points, dtype=torch.float64, device="cpu").view(-1, len(self.columns))
        broken = ~rules.nearly_met(X)
        if known is not None:
            broken &= ~rules.depend_on([i for i in range(X.shape[-1]) if i not in known])
        first = torch.cat([broken, broken.new_ones(len(X), 1)], -1).max(-1).indices
        return first.new_tensor([*places, -1])[first]

    def needs(self, column: int) -> frozenset[Need]:
        """The conditions of a column and of its ancestors."""
        found = list(self.columns[column].when)
        for parent, _ in found:
            found += [need for need in self.columns[parent].when if need not in found]
        return frozenset(found)

    def is_active(self, column: int, x: Sequence[float | None]) -> bool:
        return all(x[parent] in values for parent, values in self.needs(column))

    def holds(self, x: Point) -> bool:
        """Whether each entry lies in its range."""
        return all(c.low <= entry <= c.high for c, entry in zip(self.columns, x, strict=True))

    def is_near(self, x: Point) -> bool:
        return all(map(Column.is_near, self.columns, x))

    def widened(self, points: Iterable[Point]) -> Problem:
        """A problem whose ranges hold these points too; this one, if they do already."""
        if not (entries := list(zip(*points, strict=True))):
            return self
        pairs = zip(self.columns, entries, strict=True)
        columns = tuple(column.widened(min(xs), max(xs)) for column, xs in pairs)
        return self if columns == self.columns else replace(self, columns=columns)

    def confined(self, wide: Problem) -> tuple[Problem, dict[int, float]]:
        """A widened problem with constraints, and fixed features, that keep it to our ranges."""
        walls = []
        fixed = {}
        for i, (ours, theirs) in enumerate(zip(self.columns, wide.columns, strict=True)):
            if ours.low == ours.high and theirs.low < theirs.high:
                fixed[i] = ours.low
                continue
            if theirs.low < ours.low:
                walls.append(Linear((i,), (1.0,), ours.low, name="the ranges"))
            if theirs.high > ours.high:
                walls.append(Linear((i,), (-1.0,), -ours.high, name="the ranges"))
        return replace(wide, constraints=(*self.constraints, *walls)), fixed

    def _space(self, device: torch.device) -> dict[str, Any]:
        columns = dict(enumerate(self.columns))
        ends = [[c.low for c in self.columns], [c.high for c in self.columns]]
        stepped = {i: column for i, column in columns.items() if column.levels is not None}
        return {
            "bounds": torch.tensor(ends, dtype=torch.float64, device=device),
            "discrete_dims": {i: c.allowed for i, c in stepped.items() if c.ordered},
            "cat_dims": {i: c.allowed for i, c in stepped.items() if not c.ordered},
            "log_dims": [i for i, column in columns.items() if column.log],
            "conditions": {i: dict(column.when) for i, column in columns.items() if column.when},
            "descriptors": {i: c.descriptors for i, c in columns.items() if c.descriptors},
        }

    def _constraints(self) -> dict[str, Any]:
        names = "inequality_constraints", "equality_constraints", "nonlinear_inequality_constraints"
        return dict(zip(names, by_kind(self.constraints), strict=True))

    @cached_property
    def _rules(self) -> tuple[Constraints, list[int]]:
        """The constraints on the CPU, and the place of each of their rows among ours."""
        kinds = by_kind(self.constraints)
        places = {id(each): place for place, each in enumerate(self.constraints)}
        rules = Constraints(self.encoding(torch.device("cpu")), torch.float64, *kinds)
        return rules, [places[id(each)] for kind in kinds for each in kind]
