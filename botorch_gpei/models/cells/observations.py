"""A model's data: every observation as given, and the rows that pool its replicates."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_gpei.models.tensor_table import Table, add_at

from .cover import point_keys

_LEAST_VARIANCE = 1e-100  # keeps the weight of an exact observation finite
_MOST_LISTED = 1024  # first observations; more are pooled on their device


class Given(Table):
    """Every observation as it was given."""

    U: Tensor
    y: Tensor
    var: Tensor  # NaN where the noise is the cell's
    factor: Tensor  # on the cell's noise variance


class Rows(Table):
    """One entry for each distinct point and kind of noise: sufficient statistics for a GP."""

    U: Tensor  # on the unit cube
    known: Tensor  # whether the noise was given
    home: Tensor  # the cell
    count: Tensor  # of observations
    weight: Tensor  # float64, like the rest: the sum of 1 / factor, or of 1 / var if `known`
    y: Tensor  # their weighted mean
    scatter: Tensor  # the weighted sum of squares about it


class Observations:
    def __init__(self, like: Tensor) -> None:
        points = like[:0].clone()
        values = like.new_zeros(0)
        self.given = Given(U=points, y=values, var=values.clone(), factor=values.clone())
        sums = {name: values.double().clone() for name in ("weight", "y", "scatter")}
        whole = {"home": values.long(), "count": values.long()}
        self.rows = Rows(U=points.clone(), known=values.bool(), **whole, **sums)
        self._row_of: dict[int, int] = {}

    def add(self, U: Tensor, y: Tensor, var: Tensor, factor: Tensor) -> Tensor:
        """Record the observations and return the row of each. New rows have no `home` yet."""
        self.given.extend(len(U), U=U, y=y, var=var, factor=factor)
        rows = self.rows
        known = ~var.isnan()
        y = y.double()
        in_bulk = not len(rows) and len(U) > _MOST_LISTED
        keys = point_keys(U) + known
        row, new = _distinct(keys) if in_bulk else self._looked_up(keys)
        weight = 1 / torch.where(known, var, factor).double().clamp_min(_LEAST_VARIANCE)
        if new is None:  # no replicates, so nothing to pool
            rows.extend(len(row), U=U, known=known, y=y, weight=weight, count=torch.ones_like(row))
            return row
        rows.extend(len(new), U=U[new], known=known[new], y=y[new])
        before = y - rows.y[row]
        rows.count.index_add_(0, row, torch.ones_like(row))
        add_at(rows.weight, row, weight)
        add_at(rows.y, row, before * (weight / rows.weight[row]))
        add_at(rows.scatter, row, before * (y - rows.y[row]) * weight * ~known)
        return row

    def _looked_up(self, keys: Tensor) -> tuple[Tensor, Tensor | None]:
        """As `_distinct`, for keys that may have rows already."""
        rows, existing = self.rows, len(self.rows)
        if len(self._row_of) < existing:  # they came in bulk
            earlier = (point_keys(rows.U) + rows.known).tolist()
            self._row_of = dict(zip(earlier, range(existing), strict=True))
        index: list[int] = []
        first: list[int] = []
        for i, key in enumerate(keys.tolist()):
            index.append(self._row_of.setdefault(key, len(self._row_of)))
            if index[-1] == existing + len(first):
                first.append(i)
        return keys.new_tensor(index), None if len(first) == len(index) else keys.new_tensor(first)

    def __deepcopy__(self, memo: dict[int, object]) -> Observations:
        copy = object.__new__(Observations)
        copy.given, copy.rows = self.given.__deepcopy__(memo), self.rows.__deepcopy__(memo)
        copy._row_of = dict(self._row_of)
        return copy


def _distinct(keys: Tensor) -> tuple[Tensor, Tensor | None]:
    """The row of each key, and the place of the first key of each new row; None if all are new."""
    places = torch.arange(len(keys), device=keys.device)
    distinct, inverse = keys.unique(return_inverse=True)
    if len(distinct) == len(keys):
        return places, None
    first, order = distinct.scatter_reduce(0, inverse, places, "amin", include_self=False).sort()
    return order.argsort()[inverse], first
