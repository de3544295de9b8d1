"""The kinds of column of X, and how each maps to columns of the unit cube."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

MAX_CATEGORIES = 256


@dataclass(frozen=True)
class Steps:
    """`count` evenly spaced values, however many. Like a `range`, but of floats."""

    start: float
    step: float
    count: int


@dataclass(frozen=True)
class Scale:
    """Columns that map onto [0, 1] between `low` and `high`: those with `log`, by their logs."""

    low: Tensor
    high: Tensor
    log: Tensor | None

    @classmethod
    def of(cls, low: Tensor, high: Tensor, log: Sequence[bool]) -> Scale:
        return cls(low, high, torch.tensor(log, device=low.device) if any(log) else None)

    def encode(self, X: Tensor) -> Tensor:
        x, low, high = (self._linear(values) / 2 for values in (X, self.low, self.high))
        return ((x - low) / (high - low)).nan_to_num_(0.5).clamp_(0, 1)  # halves cannot overflow

    def decode(self, U: Tensor) -> Tensor:
        X = (1 - U) * self._linear(self.low) + U * self._linear(self.high)
        if self.log is not None:  # exp(log(x)) misses x, and the ends must be reached exactly
            X = torch.where(self.log, X.exp(), X)
            X = torch.where(U <= 0, self.low, torch.where(U >= 1, self.high, X))
        return X.clamp_(self.low, self.high)

    def _linear(self, X: Tensor) -> Tensor:
        return X if self.log is None else torch.where(self.log, X.log(), X)


class Grid:
    """Ordered values. Half a step is added at each end, so that the ends get their fair share."""

    def __init__(self, values: Steps | Tensor, log: bool, like: Tensor) -> None:
        self.values = values
        self.count = values.count if isinstance(values, Steps) else len(values)
        self.columns = int(self.count > 1)
        last = self.count - 1
        ends = self.at(like.new_tensor([0, min(1, last), max(0, last - 1), last]))
        low, high = ends[0] - (ends[1] - ends[0]) / 2, ends[3] + (ends[3] - ends[2]) / 2
        self.ends = ends[::3]
        self.scale = Scale.of(low.maximum(ends[0] / 2) if log else low, high, [log])

    def at(self, index: Tensor) -> Tensor:
        if isinstance(self.values, Steps):
            return index * self.values.step + self.values.start
        return self.values[index.long()]

    def index(self, x: Tensor) -> Tensor:
        """The place of the nearest value."""
        if isinstance(self.values, Steps):
            return ((x - self.values.start) / self.values.step).round_().clamp_(0, self.count - 1)
        return torch.bucketize(x.contiguous(), (self.values[1:] + self.values[:-1]) / 2).to(x)

    def nearest(self, x: Tensor) -> Tensor:
        return self.at(self.index(x))

    def encode(self, x: Tensor) -> Tensor:
        return self.scale.encode(self.nearest(x))

    def decode(self, U: Tensor) -> Tensor:
        return self.nearest(self.scale.decode(U))

    def snap(self, U: Tensor) -> Tensor:
        return self.scale.encode(self.decode(U))


class Categories(Grid):
    """Three or more have a column each. Two have no order anyway, and need only one."""

    def __init__(self, values: Steps | Tensor, like: Tensor) -> None:
        super().__init__(values, False, like)
        self.columns = self.count if self.count > 2 else self.count - 1

    def encode(self, x: Tensor) -> Tensor:
        return self._one_hot(self.index(x).long(), x) if self.columns > 1 else self.index(x)

    def decode(self, U: Tensor) -> Tensor:
        return self.at((U.argmax(-1, keepdim=True) if self.columns > 1 else U > 0.5).to(U))

    def snap(self, U: Tensor) -> Tensor:
        return self._one_hot(U.argmax(-1, keepdim=True), U) if self.columns > 1 else (U > 0.5).to(U)

    def _one_hot(self, index: Tensor, like: Tensor) -> Tensor:
        return like.new_zeros(*index.shape[:-1], self.columns).scatter_(-1, index, 1.0)


def read_values(name: str, given: Any, like: Tensor) -> Steps | Tensor:
    """A user's allowed values, checked and in rising order."""
    if isinstance(given, range) and given:
        return Steps(min(given[0], given[-1]), abs(given.step), len(given))
    if isinstance(given, Steps):
        return given
    try:
        values = torch.as_tensor(given, dtype=like.dtype, device=like.device)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a sequence of numbers, got {given!r}") from None
    if values.ndim != 1 or not len(values) or not values.isfinite().all():
        raise ValueError(f"{name} must list one or more finite numbers, got {given!r}")
    return values.unique()
