"""`Problem`: what a door says about its search. An `Engine` is built from it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from .domain.constraints import Constraints
from .domain.domain import Domain
from .domain.encoding import Encoding
from .domain.parameter import Column, Need
from .domain.rules import Linear, by_kind

Point = Sequence[float]  # an entry for each column


@dataclass(frozen=True)
class Problem:
    """A space, its constraints and its outcomes.

    Attributes:
        constraints: Linear ones, and functions as `Search` takes them.
        maximize: The direction of each objective. Any further outcomes hold at or below zero.
        ref_point: The worst value of interest of each objective, or None to infer it.
        dtype: That of the user's points, which tells how far rounding may have moved them.
        takes_any_step: Whether a result may lie between the levels of an ordered column.
    """

    columns: tuple[Column, ...]
    constraints: tuple[Linear | Callable[[Tensor], Tensor], ...] = ()
    maximize: tuple[bool, ...] = (True,)
    ref_point: tuple[float | None, ...] | None = None
    dtype: torch.dtype = torch.float64
    takes_any_step: bool = True

    def domain(self, device: torch.device) -> Domain:
        return Domain(self.columns, self.constraints, device, self.dtype, self.takes_any_step)

    def encoding(self, device: torch.device) -> Encoding:
        return Encoding(self.columns, device, self.dtype, self.takes_any_step)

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

    @cached_property
    def _rules(self) -> tuple[Constraints, list[int]]:
        """The constraints on the CPU, and the place of each of their rows among ours."""
        kinds = by_kind(self.constraints)
        places = {id(each): place for place, each in enumerate(self.constraints)}
        rules = Constraints(self.encoding(torch.device("cpu")), self.dtype, self.constraints)
        return rules, [places[id(each)] for kind in kinds for each in kind]
