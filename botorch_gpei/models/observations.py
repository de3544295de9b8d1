"""A model's data: every observation as given, and the rows that pool its replicates."""

from __future__ import annotations

import torch
from torch import Tensor

from .cover import point_keys
from .table import Table, add_at

_LEAST_VARIANCE = 1e-100  # keeps the weight of an exact observation finite


def check_bounds(bounds: Tensor, d: int) -> None:
    if not isinstance(bounds, Tensor) or bounds.shape != (2, d):
        got = tuple(bounds.shape) if isinstance(bounds, Tensor) else type(bounds).__name__
        raise ValueError(f"bounds must be a tensor of shape 2 x {d}, got {got}")
    if not (bounds[1] - bounds[0]).isfinite().all():
        raise ValueError("bounds must be finite, without NaN")
    if (bounds[0] > bounds[1]).any():
        dim = int((bounds[0] > bounds[1]).nonzero()[0])
        raise ValueError(f"bounds: the lower bound exceeds the upper one in dimension {dim}")


def check_data(
    X: Tensor, Y: Tensor, Yvar: Tensor | None, bounds: Tensor, slack: float, prefix: str
) -> tuple[Tensor, Tensor, Tensor]:
    """Return `n x d`, `n` and `n` tensors of the kind of `bounds`; NaN marks an unknown Yvar."""
    given = {"X": X, "Y": Y} | ({} if Yvar is None else {"Yvar": Yvar})
    for name, tensor in given.items():
        if not isinstance(tensor, Tensor):
            raise TypeError(f"{prefix}{name} must be a tensor, got {type(tensor).__name__}")
        width = bounds.shape[-1] if name == "X" else 1
        if tensor.ndim != 2 or tensor.shape != (len(X), width):
            raise ValueError(
                f"{prefix}{name} must have shape n x {width}, with one row an observation "
                f"and no batch dimension, got {tuple(tensor.shape)}"
            )
        if tensor.device != bounds.device:
            raise ValueError(f"{prefix}{name} is on {tensor.device}, the model on {bounds.device}")
    X, y = X.detach().to(bounds), Y.detach().to(bounds)[:, 0]
    var = torch.full_like(y, torch.nan) if Yvar is None else Yvar.detach().to(bounds)[:, 0]
    margin = slack * bounds.abs().amax(0)  # rounding may overshoot a bound by this much
    faults = {
        "X holds NaN or infinity": ~X.isfinite().all(-1),
        "Y holds NaN or infinity": ~y.isfinite(),
        "Yvar is negative or infinite": (var < 0) | var.isinf(),
        "X lies outside bounds": ((X - bounds[0] < -margin) | (X - bounds[1] > margin)).any(-1),
    }
    found = torch.stack(list(faults.values())).nonzero()
    if len(found):
        fault, row = found[0].tolist()
        raise ValueError(f"{prefix}{list(faults)[fault]}, in row {row}")
    return X, y, var


class Given(Table):
    """Every observation as it was given."""

    X: Tensor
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
    def __init__(self, bounds: Tensor) -> None:
        points, values = bounds[:0].clone(), bounds.new_zeros(0)
        self.given = Given(X=points, y=values, var=values.clone(), factor=values.clone())
        sums = {name: values.double().clone() for name in ("weight", "y", "scatter")}
        whole = {"home": values.long(), "count": values.long()}
        self.rows = Rows(U=points.clone(), known=values.bool(), **whole, **sums)
        self._row_of: dict[int, int] = {}

    def add(self, X: Tensor, U: Tensor, y: Tensor, var: Tensor, factor: Tensor) -> Tensor:
        """Record the observations and return the row of each. New rows have no `home` yet."""
        self.given.extend(len(X), X=X, y=y, var=var, factor=factor)
        rows, known, y = self.rows, ~var.isnan(), y.double()
        keys = (point_keys(U) + known).tolist()
        index: list[int] = []
        first: list[int] = []
        existing = len(rows)
        for i, key in enumerate(keys):
            index.append(self._row_of.setdefault(key, len(self._row_of)))
            if index[-1] == existing + len(first):
                first.append(i)
        weight = 1 / torch.where(known, var, factor).double().clamp_min(_LEAST_VARIANCE)
        row = torch.tensor(index, dtype=torch.long, device=X.device)
        if len(first) == len(index):  # no replicates, so nothing to pool
            rows.extend(len(row), U=U, known=known, y=y, weight=weight, count=torch.ones_like(row))
            return row
        new = torch.tensor(first, dtype=torch.long, device=X.device)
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
