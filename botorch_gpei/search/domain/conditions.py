"""Columns that matter only when other columns have certain values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

import torch
from torch import Tensor

from .columns import Grid
from .parameter import Column

Need = tuple[int, tuple[int, ...]]  # a parent, with the places of its values
Rule = tuple[Need, ...]


class Conditions:
    """The conditions of all columns, checked.

    Attributes:
        rules: For each conditional column, what it needs. Parents come before their children.
        parents: The columns on which others depend.
        needs: For each conditional column, what it and its ancestors need.
    """

    def __init__(
        self, columns: Sequence[Column], grids: Mapping[int, Grid], precision: float
    ) -> None:
        rules: dict[int, Rule] = {}
        for i, column in enumerate(columns):
            for j, values in column.when:
                name = f"conditions[{i}][{j}]"
                if j not in grids:
                    raise ValueError(f"{name}: a parent must be in discrete_dims or cat_dims")
                rules[i] = (*rules.get(i, ()), (j, _places(name, values, grids[j], precision)))
        graph = {i: [j for j, _ in rule] for i, rule in rules.items()}
        try:
            self.order = list(TopologicalSorter(graph).static_order())
        except CycleError as error:
            circle = " -> ".join(map(str, error.args[1]))
            raise ValueError(f"conditions form a circle, through columns {circle}") from None
        self.rules = {i: rules[i] for i in self.order if i in rules}
        self.parents = sorted({j for parents in graph.values() for j in parents})
        self.needs: dict[int, frozenset[Need]] = {}
        for i, rule in self.rules.items():
            self.needs[i] = frozenset(rule).union(*(self.needs.get(j, ()) for j, _ in rule))
        self._grids = grids
        self._groups: dict[Rule, list[int]] = {}  # columns with one rule are tested once
        for i, rule in self.rules.items():
            self._groups.setdefault(rule, []).append(i)
        self._places = {
            need: grids[need[0]].ends.new_tensor(need[1]) for rule in self._groups for need in rule
        }

    def __bool__(self) -> bool:
        return bool(self.rules)

    def active(self, X: Tensor) -> Tensor:
        columns = [torch.ones_like(X[..., 0], dtype=torch.bool)] * X.shape[-1]
        index = {j: self._grids[j].index(X[..., j : j + 1].double()) for j in self.parents}
        for rule, children in self._groups.items():
            met = columns[children[0]]
            for j, at in rule:
                met = met & columns[j] & (index[j] == self._places[j, at]).any(-1)
            for i in children:
                columns[i] = met
        return torch.stack(columns, -1)

    def is_active(self, column: int, X: Tensor, active: Tensor) -> Tensor:
        """For one column of `n x d` points, given `active` for its parents."""
        if not (rule := self.rules.get(column)):
            return torch.ones_like(active[:, 0])
        return ~self.unmet(X, rule).any(-1) & active[:, [j for j, _ in rule]].all(-1)

    def unmet(self, X: Tensor, needs: Sequence[Need]) -> Tensor:
        """`n x needs`, for `n x d` points."""
        index = {j: self._grids[j].index(X[:, j : j + 1].double()) for j, _ in needs}
        return torch.stack([(index[j] != self._places[j, at]).all(-1) for j, at in needs], -1)


def _places(name: str, given: Sequence[float], grid: Grid, precision: float) -> tuple[int, ...]:
    values = grid.ends.new_tensor(given).unique()
    strange = (grid.nearest(values) - values).abs() > precision * grid.ends.abs().max()
    if strange.any():
        raise ValueError(f"{name} lists {float(values[strange][0])}, which that parent never has")
    return tuple(sorted(grid.index(values).long().tolist()))
