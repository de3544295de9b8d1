"""Counts and lists the allowed points of a finite domain, each configuration once."""

from __future__ import annotations

import math
from collections.abc import Collection
from functools import partial

import torch
from torch import Tensor

from .constraints import Constraints, piecewise
from .encoding import Encoding

_MAX_ENTRIES = 2**23  # of a table of points that is built only to count them


def deciding(cube: Encoding, constraints: Constraints) -> list[int]:
    """The columns that decide whether a point is allowed, and which columns are active."""
    return sorted({*constraints.columns, *cube.conditions.parents})


def levels(cube: Encoding, i: int) -> float:
    if cube.ends[0, i] == cube.ends[1, i]:
        return 1
    return cube.grids[i].count if i in cube.grids else math.inf


def listed(
    cube: Encoding, constraints: Constraints, columns: Collection[int], limit: float = _MAX_ENTRIES
) -> Tensor | None:
    """The allowed points that differ in `columns`, or None if they are too many to list.

    It grows a column at a time, and drops the rows that no later column could make allowed.
    """
    X = cube.decode(cube.round(cube.bounds.new_full((1, cube.dim), 0.5)))
    parents = [i for i in cube.conditions.order if i in columns]
    todo = [*parents, *sorted({*columns} - {*parents})]
    if any(levels(cube, i) == math.inf for i in todo):  # then only conditions can make it finite
        limit = min(limit, _MAX_ENTRIES // 128)
    rows = len(constraints.names)
    active = torch.ones_like(X, dtype=torch.bool)  # known for the columns that have been grown
    for place, i in enumerate(todo):
        active[:, i] = on = cube.conditions.is_active(i, X, active)
        if (count := levels(cube, i)) == 1:
            continue
        if on.any():
            if int(on.sum()) * count * cube.d > limit or count == math.inf:
                return None
            values = cube.grids[i].at(torch.arange(count, device=X.device).to(X))
            grown = X[on].repeat(len(values), 1)
            grown[:, i] = values.repeat_interleave(int(on.sum()))
            X = torch.cat([grown, X[~on]])
            active = torch.cat([active[on].repeat(len(values), 1), active[~on]])
        if constraints.unguarded.any() and place >= len(parents) - 1:
            hopeful = piecewise(partial(_hopeful, cube, constraints, todo[place + 1 :]), X, rows)
            X, active = X[hopeful], active[hopeful]
    return X[piecewise(partial(_allowed, cube, constraints), X, rows)] if constraints else X


def _allowed(cube: Encoding, constraints: Constraints, X: Tensor) -> Tensor:
    return constraints.met(cube.decode(cube.encode(X))).all(-1)


def _hopeful(cube: Encoding, constraints: Constraints, later: list[int], X: Tensor) -> Tensor:
    """For each point, whether some values of the `later` columns could meet each linear row."""
    k = constraints.linear
    free = torch.zeros_like(cube.ends[0])
    free[later] = 1
    present = constraints.present(X)
    ranges = constraints.term_ranges(cube.ends)
    least, most = constraints.sums(X, present * (1 - free)) + (present * free) @ ranges.mT
    margin = constraints.margin(cube.ends.abs().amax(0, keepdim=True))
    lost = (most < -margin) | (constraints.equal[:k] & (least > margin))
    return ~(lost & constraints.unguarded & ~constraints.waived(X)[:, :k]).any(-1)


def count(cube: Encoding, table: Tensor | None, columns: Collection[int]) -> float:
    """The number of points, given the `table` of `columns`. Without it, an upper bound."""
    if table is None:
        return math.prod(levels(cube, i) for i in range(cube.d))
    others = {i: levels(cube, i) for i in range(cube.d) if i not in columns}
    if not cube.conditions:
        return len(table) * math.prod(others.values())
    patterns, rows = cube.active(table).unique(dim=0, return_counts=True)
    return sum(
        times * math.prod(each for i, each in others.items() if active[i])
        for active, times in zip(patterns.tolist(), rows.tolist(), strict=True)
    )
