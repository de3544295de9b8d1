"""A model's data: every observation as given, and the rows that pool its replicates."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_gpei.models.tensor_table import Table, add_at

from .cover import point_keys

_LEAST_VARIANCE = 1e-100  # keeps the weight of an exact observation finite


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
        keys = (point_keys(U) + known).tolist()
        index: list[int] = []
        first: list[int] = []
        existing = len(rows)
        for i, key in enumerate(keys):
            index.append(self._row_of.setdefault(key, len(self._row_of)))
            if index[-1] == existing + len(first):
                first.append(i)
        weight = 1 / torch.where(known, var, factor).double().clamp_min(_LEAST_VARIANCE)
        row = torch.tensor(index, dtype=torch.long, device=U.device)
        if len(first) == len(index):  # no replicates, so nothing to pool
            rows.extend(len(row), U=U, known=known, y=y, weight=weight, count=torch.ones_like(row))
            return row
        new = torch.tensor(first, dtype=torch.long, device=U.device)
        rows.extend(len(new), U=U[new], known=known[new], y=y[new])
        before = y - rows.y[row]
        rows.count.index_add_(0, row, torch.ones_like(row))
        add_at(rows.weight, row, weight)
        add_at(rows.y, row, before * (weight / rows.weight[row]))
        add_at(rows.scatter, row, before * (y - rows.y[row]) * weight * ~known)
        return row

    def __deepcopy__(self, memo: dict[int, object]) -> Observations:
        copy = object.__new__(Observations)
        copy.given, copy.rows = self.given.__deepcopy__(memo), self.rows.__deepcopy__(memo)
        copy._row_of = dict(self._row_of)
        return copy
