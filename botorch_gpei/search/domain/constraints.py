"""Constraints between the columns of X: reading them, and telling which points obey them."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from botorch_gpei._utils import checks

from .encoding import Encoding

_TOLERANCE = 1e-6  # for points that a user made, as a share of the size of a constraint's terms


@dataclass(frozen=True)
class Linear:
    """`sum(X[columns] * weights)` is at least `rhs`, or `equal` to it. Errors use its `name`."""

    columns: tuple[int, ...]
    weights: tuple[float, ...]
    rhs: float
    equal: bool = False
    name: str = ""


class Nonlinear:
    """A user's function, as one of `n x d` points. It sees them in the dtype of the bounds."""

    def __init__(self, name: str, given: Any, cube: Encoding, dtype: torch.dtype) -> None:
        if isinstance(given, tuple | list) and len(given) == 2:
            if not given[1]:
                raise ValueError(f"{name} is between points; only those within one are supported")
            given = given[0]
        if not callable(given):
            raise TypeError(f"{name} must be a callable or (callable, True), got {given!r}")
        self.name, self.function, self.dtype = getattr(given, "name", name), given, dtype
        named = getattr(given, "columns", None)
        self.named = [] if named is None else [cube.column(name, i) for i in named]
        self.columns = list(range(cube.d)) if named is None else self.named
        self.batched, self.mapped = bool(getattr(given, "batched", False)), False
        if not self.batched:
            try:
                torch.vmap(given)(cube.ends.to(dtype, copy=True))
                self.mapped = True
            except Exception:  # it branches on values, or leaves torch: call it point by point
                self.mapped = False

    def __call__(self, X: Tensor) -> Tensor:
        if not len(X):
            return X[:, 0]
        points = X.to(self.dtype, copy=True)
        if self.batched or self.mapped:
            values = (self.function if self.batched else torch.vmap(self.function))(points)
            values = torch.as_tensor(values, device=X.device)
        else:
            values = torch.stack([_tensor(self.function(x), X) for x in points])
        if values.dtype == torch.bool or values.numel() != len(X):
            raise ValueError(f"{self.name} must give one number for each point, >= 0 if allowed")
        return values.detach().to(X).reshape(-1)


class Constraints:
    """Rows of slack: first `X @ A.T - b` for the linear ones, and then the functions.

    Attributes:
        names: What the user calls each row.
        equal: Which rows must be zero. The others must not be negative.
        reads: `rows x d`, the columns on which each row depends.
    """

    def __init__(
        self, cube: Encoding, dtype: torch.dtype, inequalities: Any, equalities: Any, nonlinear: Any
    ) -> None:
        like, self.dtype, self._conditions = cube.bounds, dtype, cube.conditions
        linear = _named("inequality_constraints", inequalities)
        self._inequalities = len(linear)
        linear |= _named("equality_constraints", equalities)
        self._sums = [_read(name, given, cube) for name, given in linear.items()]
        others = _named("nonlinear_inequality_constraints", nonlinear)
        self.functions = [Nonlinear(name, given, cube, dtype) for name, given in others.items()]
        self.names = [each.name for each in self._sums] + [each.name for each in self.functions]
        self.linear = len(linear)
        self.A = like.new_zeros(self.linear, cube.d)
        self.b = like.new_tensor([each.rhs for each in self._sums])
        self._named = like.new_zeros(len(self.names), cube.d)
        for row, each in enumerate(self._sums):
            for i, coefficient in zip(each.columns, each.weights, strict=True):
                self.A[row, i] += coefficient
                self._named[row, i] = 1
        self.reads = self._named > 0
        for row, function in enumerate(self.functions, self.linear):
            self._named[row, function.named], self.reads[row, function.columns] = 1, True
        rows = torch.arange(len(self.names), device=like.device)
        self.equal = (rows >= self._inequalities) & (rows < self.linear)
        self.columns: list[int] = self.reads.any(0).nonzero()[:, 0].tolist()
        self.conditional = bool(self._named[:, list(cube.conditions.rules)].any())
        # Rounding is relative in a sum and on a log scale, and absolute on a linear one.
        longest = max((len(each.columns) for each in self._sums), default=0)
        self.rounding = max((longest / 2 + 2) * torch.finfo(dtype).eps, 1e-13)
        reach = like.abs().amax(0)
        reach[list(cube.logs)] = 0
        self._sizes = self.A.abs().T * self.rounding
        self._floor = self.A.abs() @ reach * 4e-15 + self.b.abs() * 1e-15
        self._axes = torch.eye(cube.d, device=like.device)[self.columns]
        self._axes[:, list(cube.grids)] = 0
        self._bounds = like
        real = [i for i in range(cube.d) if i not in cube.grids and like[0, i] < like[1, i]]
        # A sum of steps cannot be nudged, so one that reaches its bound but for rounding holds.
        self._exact = self.equal[: self.linear] | ~self.reads[: self.linear, real].any(-1)

    def __bool__(self) -> bool:
        return bool(self.names)

    def slack(self, X: Tensor) -> Tensor:
        """`n x rows`, for `n x d` points."""
        slack = torch.addmm(self.b, X, self.A.T, beta=-1)
        if not self.functions:
            return slack
        return torch.cat([slack, *(function(X)[:, None] for function in self.functions)], -1)

    def margin(self, X: Tensor) -> Tensor:
        """`n x linear`: more than rounding can change a slack by, however it is summed."""
        return torch.addmm(self._floor, X.abs(), self._sizes)

    def waived(self, X: Tensor) -> Tensor:
        """`n x rows`: the constraints that name an inactive column."""
        return (~self._conditions.active(X)).to(X) @ self._named.T > 0

    def met(self, X: Tensor, clearly: bool = False) -> Tensor:
        """`n x rows`. Inequalities hold as written, in the user's dtype; or else `clearly`."""
        slack = self.slack(X)
        met = slack >= 0
        if k := self.linear:
            close = slack[:, :k].abs() <= self.margin(X)
            met[:, :k] = torch.where(close, self._exact, met[:, :k] & ~self.equal[:k])
            if not clearly and (doubtful := (close & ~self._exact).any(0)).any():
                for row in doubtful.nonzero()[:, 0].tolist():
                    each, given = self._sums[row], X.to(self.dtype)
                    terms = zip(each.columns, each.weights, strict=True)
                    met[:, row] = sum(given[:, i] * weight for i, weight in terms) >= each.rhs
        return met | self.waived(X) if self.conditional else met

    def depend_on(self, columns: list[int]) -> Tensor:
        """Which rows read one of these columns."""
        return self.reads[:, columns].any(-1)

    def nearly_met(self, X: Tensor) -> Tensor:
        """`n x rows`, for points that were rounded on their way here."""
        slack, k = self.slack(X), self.linear
        slack = torch.where(self.equal, -slack.abs(), slack)
        room = torch.minimum(X.abs(), self._bounds[1] - self._bounds[0]) * _TOLERANCE
        room *= self._axes.sum(0)  # a value on a grid is exact
        met = slack >= 0
        met[:, :k] = slack[:, :k] >= -(self.margin(X) + room @ self.A.abs().T)
        doubtful = (~met[:, k:]).any(-1).nonzero()[:, 0]
        if len(doubtful):  # a function has no known size: see what a small move does to it
            moves = (room + self.rounding * X.abs())[doubtful, None] * self._axes
            near = (X[doubtful, None] + torch.cat([moves, -moves], 1)).clamp(*self._bounds)
            gain = self.slack(near.flatten(0, 1)).view(*near.shape[:2], -1) - slack[doubtful, None]
            reach = slack[doubtful] + gain.nan_to_num(0.0, 0.0, 0.0).clamp_min(0).sum(1)
            met[doubtful, k:] = reach[:, k:] >= -1e-12
        return met | self.waived(X) if self.conditional else met


def _tensor(value: Any, like: Tensor) -> Tensor:
    dtype = like.dtype if isinstance(value, float) else None
    return torch.as_tensor(value, dtype=dtype, device=like.device)


def _named(name: str, given: Any) -> dict[str, Any]:
    if given is not None and (not isinstance(given, Collection) or isinstance(given, str)):
        raise TypeError(f"{name} must be a list of constraints, got {given!r}")
    return {f"{name}[{i}]": each for i, each in enumerate(() if given is None else given)}


def _read(name: str, given: Any, cube: Encoding) -> Linear:
    if isinstance(given, Linear):
        return given if given.name else replace(given, name=name)
    try:
        indices, coefficients, rhs = (x.tolist() if hasattr(x, "tolist") else x for x in given)
        pairs = list(zip(indices, coefficients, strict=True))
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be (indices, coefficients, rhs), with one coefficient for each index"
        ) from None
    if not pairs:
        raise ValueError(f"{name} names no column")
    if any(isinstance(i, list) for i, _ in pairs):
        raise ValueError(f"{name} is between points; only those within one are supported")
    columns = tuple(cube.column(name, i) for i, _ in pairs)
    weights = tuple(checks.finite(f"a coefficient of {name}", weight) for _, weight in pairs)
    return Linear(columns, weights, checks.finite(f"the rhs of {name}", rhs), name=name)
