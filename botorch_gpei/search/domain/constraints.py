"""Which points obey the constraints between the columns of X."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from copy import copy
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .columns import Steps
from .conditions import Need
from .encoding import Encoding
from .rules import Linear, Logic, Nonlinear, by_kind, named

_TOLERANCE = 1e-6  # for points that a user made, as a share of the size of a constraint's terms
_MOST_MISSED = 0.02  # of its amounts: what a rounded or weighed recipe may miss an equality by
_AT_ONCE = 2**19  # comparisons, over all the points that are checked together


class Constraints:
    """Rows of slack: first the linear ones, and then the functions.

    An inactive column counts as 0 in a sum. The terms of one sign are a side of their row, which is
    waived if a condition that they all share switches that side off.

    Attributes:
        names: What the user calls each row.
        A, b: The linear rows are `X @ A.T - b`, and the terms that tables give.
        equal: Which rows must be zero. The others must not be negative.
        reads: `rows x d`, the columns on which each row depends.
        unguarded: Which linear rows have no `unless`.
        steady: Which of those name no column that may be inactive.
        simple: Which of those have no table either, so that `A` and `b` say it all.
        guards: The `unless` of all rows, or None if no row has one.
    """

    def __init__(self, cube: Encoding, dtype: torch.dtype, given: Collection[Any]) -> None:
        like = self._bounds = cube.bounds
        self.dtype, self._conditions = dtype, cube.conditions
        inequalities, equalities, functions = by_kind(given)
        first_equality = len(inequalities)
        self._sums: list[Linear] = inequalities + equalities
        others = named("nonlinear_inequality_constraints", functions)
        self.functions = [Nonlinear(name, each, cube, dtype) for name, each in others.items()]
        rules: list[Any] = [*self._sums, *self.functions]
        self.names = [each.name for each in rules]
        self.linear = len(self._sums)
        rows = torch.arange(len(rules), device=like.device)
        self.equal = (rows >= first_equality) & (rows < self.linear)
        self._read_terms(cube)
        self._exact = self._cannot_be_nudged(cube)

        self._read_needs(cube)
        optional = self.reads[:, list(cube.conditions.rules)].any(-1)
        optional[self.linear :] = self._row_needs[self.linear :].any(-1)
        self._has_optional = bool(optional.any())
        guards = {row: each.unless for row, each in enumerate(rules) if each.unless}
        self.guards = Guards(cube, dtype, guards, len(rules)) if guards else None
        if self.guards is not None:
            self.reads |= self.guards.reads
            optional[list(guards)] = True
        self.unguarded = self.b.new_tensor([each.unless is None for each in self._sums]) > 0
        self.conditional = bool(optional.any())
        self.steady = ~optional[: self.linear]
        self.simple = self.steady & ~(self._table_weights != 0).any(-1)
        self.columns: list[int] = self.reads.any(0).nonzero()[:, 0].tolist()

        # Rounding is relative in a sum and on a log scale, and absolute on a linear one.
        longest = max((len(each.columns) for each in self._sums), default=0)
        self.rounding = max((longest / 2 + 2) * torch.finfo(dtype).eps, 1e-13)
        reach = like.abs().amax(0)
        reach[list(cube.logs)] = 0
        self._sizes = self.A.abs().T * self.rounding
        self._floor = self.A.abs() @ reach * 4e-15 + self.b.abs() * 1e-15
        self._floor += self._table_weights.abs() @ self._tables.abs().amax(-1) * self.rounding
        self._axes = torch.eye(cube.d, device=like.device)[self.columns]
        self._axes[:, list(cube.grids)] = 0
        self._weighed = like.new_tensor([not _is_whole(cube, i) for i in range(cube.d)]) > 0

    def __bool__(self) -> bool:
        return bool(self.names)

    def within(self, part: Encoding) -> Constraints:
        """These constraints, for a part of their cube that has fixed columns.

        A fixed value may come from float32. A row that cannot make up for its rounding allows it.
        """
        narrowed = copy(self)
        narrowed._exact = self._cannot_be_nudged(part)
        held = [0.0 if i in part.grids else part.fixed.get(i, 0.0) for i in range(part.d)]
        rounding = self.A.abs() @ self.A.new_tensor(held).abs() * torch.finfo(torch.float32).eps
        narrowed._floor = self._floor + rounding * self._settled(part)
        return narrowed

    def present(self, X: Tensor) -> Tensor:
        """`n x d`: 1 for the columns that count in a sum, and 0 for the others."""
        return self._conditions.active(X).to(X) if self._has_optional else torch.ones_like(X)

    def sums(self, X: Tensor, present: Tensor | None = None) -> Tensor:
        """The `n x linear` slacks. `present` replaces what the points' own parents say."""
        if present is None and self._has_optional:
            present = self.present(X)
        slack = torch.addmm(self.b, X if present is None else X * present, self.A.T, beta=-1)
        if len(self._tables):
            places = X[:, self._tabled].round().long().clamp_(0, self._tables.shape[-1] - 1)
            values = self._tables.gather(-1, places.T).T
            values = values if present is None else values * present[:, self._tabled]
            slack = slack.addmm_(values, self._table_weights.T)
        return slack

    def slack(self, X: Tensor) -> Tensor:
        """`n x rows`, for `n x d` points."""
        if not self.functions:
            return self.sums(X)
        return torch.cat([self.sums(X), *(function(X)[:, None] for function in self.functions)], -1)

    def term_ranges(self, ends: Tensor) -> Tensor:
        """`2 x linear x d`: the least and the most that a column within `ends` adds to a row."""
        terms = (self.A * ends[:, None]).sort(0).values
        tabled = self._table_weights * torch.stack(self._tables.aminmax(dim=-1))[:, None]
        for place, column in enumerate(self._tabled):
            terms[..., column] += tabled[..., place].sort(0).values
        return terms

    def margin(self, X: Tensor) -> Tensor:
        """`n x linear`: more than rounding can change a slack by, however it is summed."""
        return torch.addmm(self._floor, X.abs(), self._sizes)

    def waived(self, X: Tensor) -> Tensor:
        """`n x rows`: the constraints that do not apply."""
        waived = self.equal.new_zeros(len(X), len(self.names))
        if self._needs:
            waived = (
                self._conditions.unmet(X, self._needs).to(self._row_needs) @ self._row_needs.T > 0
            )
        return waived if self.guards is None else waived | self.guards(X)

    def met(self, X: Tensor, clearly: bool = False) -> Tensor:
        """`n x rows`. Inequalities hold as written, in the user's dtype; or else `clearly`."""
        slack = self.slack(X)
        met = slack >= 0
        if k := self.linear:
            close = slack[:, :k].abs() <= self.margin(X)
            met[:, :k] = torch.where(close, self._exact, met[:, :k] & ~self.equal[:k])
            if not clearly and (doubtful := (close & ~self._exact).any(0)).any():
                given = (X * self.present(X)).to(self.dtype)
                for row in doubtful.nonzero()[:, 0].tolist():
                    each = self._sums[row]
                    terms = zip(each.columns, each.weights, strict=True)
                    written = sum(given[:, i] * weight for i, weight in terms) >= each.rhs
                    met[:, row] = slack[:, row] >= 0 if each.tables else written
        return met | self.waived(X) if self.conditional else met

    def depend_on(self, columns: list[int]) -> Tensor:
        """Which rows read one of these columns, or a column that has one as an ancestor."""
        affected = set(columns)
        for child, rule in self._conditions.rules.items():
            if any(parent in affected for parent, _ in rule):
                affected.add(child)
        return self.reads[:, sorted(affected)].any(-1)

    def nearly_met(self, X: Tensor) -> Tensor:
        """`n x rows`, for points that were rounded or weighed on their way here."""
        slack = self.slack(X)
        k = self.linear
        slack = torch.where(self.equal, -slack.abs(), slack)
        room = torch.minimum(X.abs(), self._bounds[1] - self._bounds[0]) * _TOLERANCE
        room *= self._axes.sum(0)  # a value on a grid is exact
        met = slack >= 0
        met[:, :k] = slack[:, :k] >= -(self.margin(X) + room @ self.A.abs().T)
        for row in (self.equal & ~met.all(0)).nonzero()[:, 0].tolist():
            leeway = self._weighing_error if self._sums[row].weighed else self._rounding_of_digits
            met[:, row] |= -slack[:, row] <= leeway(X, row)
        doubtful = (~met[:, k:]).any(-1).nonzero()[:, 0]
        if len(doubtful):  # a function has no known size: see what a small move does to it
            moves = (room + self.rounding * X.abs())[doubtful, None] * self._axes
            near = (X[doubtful, None] + torch.cat([moves, -moves], 1)).clamp(*self._bounds)
            gain = self.slack(near.flatten(0, 1)).view(*near.shape[:2], -1) - slack[doubtful, None]
            reach = slack[doubtful] + gain.nan_to_num(0.0, 0.0, 0.0).clamp_min(0).sum(1)
            met[doubtful, k:] = reach[:, k:] >= -1e-12
        return met | self.waived(X) if self.conditional else met

    def _cannot_be_nudged(self, cube: Encoding) -> Tensor:
        """The linear rows that hold if they reach their bound but for rounding."""
        return self.equal[: self.linear] | self._settled(cube)

    def _settled(self, cube: Encoding) -> Tensor:
        """The linear rows that read no real column which is free."""
        low, high = cube.ends.tolist()
        real = [i for i in range(cube.d) if i not in cube.grids and low[i] < high[i]]
        return ~self.reads[: self.linear, real].any(-1)

    def _weights_of_amounts(self, X: Tensor, row: int) -> Tensor:
        """`n x d`: a row's weights, and zero for the terms that are exact, such as counts."""
        return self.A[row] * (self._weighed | (X % 1 > 0)) * self.present(X) * (X != 0)

    def _weighing_error(self, X: Tensor, row: int) -> Tensor:
        """What a sum may miss by: a share of its larger side, or of the amounts' due total."""
        terms = self._weights_of_amounts(X, row) * X
        side = terms.clamp_min(0).sum(-1).maximum(-terms.clamp_max(0).sum(-1))
        wanted = (terms.sum(-1) - self.sums(X)[:, row]).abs()
        return _MOST_MISSED * side.maximum(wanted) + self.margin(X)[:, row]

    def _rounding_of_digits(self, X: Tensor, row: int) -> Tensor:
        """What a sum may miss by, if its terms were rounded to the last digit that any shows."""
        weights = self._weights_of_amounts(X, row).abs()
        last_digit = torch.zeros_like(X[:, 0])
        for digits in reversed(range(7)):
            scaled = X * 10.0**digits
            short = (scaled - scaled.round()).abs() <= 4 * torch.finfo(
                self.dtype
            ).eps * scaled.abs()
            last_digit = last_digit.masked_fill((short | (weights == 0)).all(-1), 10.0**-digits)
        most = _MOST_MISSED * (weights * X.abs()).sum(-1)
        return (0.5001 * last_digit * weights.sum(-1)).minimum(most)

    def _read_terms(self, cube: Encoding) -> None:
        like = cube.bounds
        tables = list(dict.fromkeys(table for each in self._sums for table in each.tables))
        weights = [[0.0] * (cube.d + len(tables)) for _ in self._sums]
        for row, each in enumerate(self._sums):
            places = {table[0]: cube.d + tables.index(table) for table in each.tables}
            for i, weight in zip(each.columns, each.weights, strict=True):
                weights[row][places.get(i, i)] += weight
        both = like.new_tensor(weights).view(self.linear, cube.d + len(tables))
        self.A = both[:, : cube.d].contiguous()
        self._table_weights = both[:, cube.d :]
        self.b = like.new_tensor([each.rhs for each in self._sums])
        self._tabled = [column for column, _ in tables]
        width = max((len(values) for _, values in tables), default=1)
        padded = [[*values, *values[:1] * (width - len(values))] for _, values in tables]
        self._tables = like.new_tensor(padded).view(len(tables), width)
        rules: list[Any] = [*self._sums, *self.functions]
        self.reads = like.new_zeros(len(rules), cube.d, dtype=torch.bool)
        for row, rule in enumerate(rules):
            self.reads[row, list(rule.columns)] = True

    def _read_needs(self, cube: Encoding) -> None:
        """The conditions without which each row does not apply."""

        def shared(columns: Iterable[int]) -> frozenset[Need]:
            needs = [cube.conditions.needs.get(i, frozenset()) for i in columns]
            return frozenset.intersection(*needs) if needs else frozenset()

        rows = []
        for each in self._sums:
            terms = list(zip(each.columns, each.weights, strict=True))
            rows.append(
                shared(i for i, w in terms if w >= 0) | shared(i for i, w in terms if w < 0)
            )
        for function in self.functions:
            rows.append(frozenset().union(*(shared([i]) for i in function.needed)))
        self._needs = sorted(frozenset().union(*rows))
        table = [[need in row for need in self._needs] for row in rows]
        self._row_needs = cube.bounds.new_tensor(table).view(len(rows), len(self._needs))


class Guards:
    """Where the logic of each row's `unless` holds. The comparisons in it are constraints too."""

    def __init__(
        self, cube: Encoding, dtype: torch.dtype, guards: dict[int, Logic], rows: int
    ) -> None:
        self._guards, self._rows = guards, rows
        leaves = dict.fromkeys(leaf for logic in guards.values() for leaf in logic.leaves())
        self.leaves = Constraints(cube, dtype, leaves)
        in_order = (leaf for kind in by_kind(leaves) for leaf in kind)
        self._places = {leaf: i for i, leaf in enumerate(in_order)}
        self.reads: Tensor = self.leaves.reads.new_zeros(rows, cube.d)
        for row, logic in guards.items():
            places = [self._places[leaf] for leaf in logic.leaves()]
            self.reads[row] = self.leaves.reads[places].any(0)

    def __call__(self, X: Tensor) -> Tensor:
        return piecewise(self._waived, X, len(self._places))

    def sides(self) -> list[Tensor]:
        """For each side of an "or", a mask of the simple rows of `leaves` that it requires."""
        masks = []
        for side in dict.fromkeys(part for logic in self._guards.values() for part in logic.parts):
            mask = torch.zeros_like(self.leaves.equal)
            parts = side.parts if isinstance(side, Logic) and side.every else [side]
            mask[[self._places[part] for part in parts if not isinstance(part, Logic)]] = True
            masks.append(mask[: self.leaves.linear] & self.leaves.simple)
        return masks

    def _waived(self, X: Tensor) -> Tensor:
        met = self.leaves.met(X)

        def holds(part: Any) -> Tensor:
            if not isinstance(part, Logic):
                return met[:, self._places[part]]
            join = torch.logical_and if part.every else torch.logical_or
            return reduce(join, map(holds, part.parts))

        waived = met.new_zeros(len(X), self._rows)
        for row, logic in self._guards.items():
            waived[:, row] = holds(logic)
        return waived


def piecewise(check: Callable[[Tensor], Tensor], X: Tensor, comparisons: int) -> Tensor:
    """`check(X)`, in little memory however many `comparisons` it makes for each point."""
    size = max(1, _AT_ONCE // comparisons)
    first = check(X[:size])
    if len(X) <= size:
        return first
    # One buffer: small results kept between the large temporaries would fragment the heap.
    result = first.new_empty(len(X), *first.shape[1:])
    result[:size] = first
    for start in range(size, len(X), size):
        result[start : start + size] = check(X[start : start + size])
    return result


def _is_whole(cube: Encoding, column: int) -> bool:
    """Whether a column counts things, so that a whole value of it was not rounded."""
    if (grid := cube.grids.get(column)) is None:
        return False
    if isinstance(grid.values, Steps):
        return not (grid.values.start % 1 or grid.values.step % 1)
    return not grid.values.frac().any()
