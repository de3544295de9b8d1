"""The kinds of column of X, and how each maps to columns of the unit cube."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

MAX_CATEGORIES = 256
ON_A_STEP = 1e-6  # the share of a step that is put down to rounding


@dataclass(frozen=True)
class Steps:
    """`count` evenly spaced values, however many. Like a `range`, but of floats."""

    start: float
    step: float
    count: int

    @property
    def last(self) -> float:
        return self.start + (self.count - 1) * self.step

    def covering(self, low: float, high: float, positive: bool) -> Steps:
        """These steps, continued until they reach both values. On a log scale they stay above 0."""
        below = max(0, math.ceil((self.start - low) / self.step - ON_A_STEP))
        if positive:
            below = min(below, math.ceil(self.start / self.step - ON_A_STEP) - 1)
        above = max(0, math.ceil((high - self.last) / self.step - ON_A_STEP))
        start = float(f"{self.start - below * self.step:.15g}") if below else self.start
        return Steps(start, self.step, below + self.count + above)

    @property
    def denominator(self) -> float:
        """The power of ten that makes every value whole, if they are short decimals; else 0."""
        reach = abs(self.start) + self.step * self.count
        for digits in range(13):
            if all(round(x, digits) == x for x in (self.start, self.step)):
                return 10.0**digits if digits and reach * 10**digits < 1e14 else 0.0
        return 0.0


class Scale:
    """Columns that map onto [0, 1] between `low` and `high`: those with `log`, by their logs."""

    def __init__(self, low: Tensor, high: Tensor, log: Sequence[bool]) -> None:
        self.low, self.high = low, high
        self.log = torch.tensor(log, device=low.device) if any(log) else None
        self._ends = self._linear(low), self._linear(high)
        self._half_span = self._ends[1] / 2 - self._ends[0] / 2  # halves cannot overflow

    def encode(self, X: Tensor) -> Tensor:
        return self.place(X).clamp_(0, 1)

    def place(self, X: Tensor) -> Tensor:
        """As `encode`, but a value beyond the ends lies beyond [0, 1]."""
        return (self._linear(X) / 2).sub_(self._ends[0], alpha=0.5).div_(self._half_span)

    def rough(self, U: Tensor) -> Tensor:
        """`decode`, up to rounding."""
        X = ((1 - U) * self._ends[0]).addcmul_(U, self._ends[1])
        return X if self.log is None else torch.where(self.log, X.exp(), X)

    def decode(self, U: Tensor) -> Tensor:
        X = self.rough(U).clamp_(self.low, self.high)
        if self.log is None:
            return X
        return torch.where(U <= 0, self.low, torch.where(U >= 1, self.high, X))

    def _linear(self, X: Tensor) -> Tensor:
        return X if self.log is None else torch.where(self.log, X.log(), X)


class Discrete(ABC):
    """Columns that take only some of the values on their scale."""

    scale: Scale

    @abstractmethod
    def nearest(self, x: Tensor, /) -> Tensor:
        """The nearest allowed values."""

    def encode(self, x: Tensor) -> Tensor:
        return self.scale.encode(self.nearest(x))

    def encode_between(self, x: Tensor, rounding: Tensor) -> Tensor:
        """As `encode`, but a value that lies between two allowed ones keeps its place."""
        nearest = self.nearest(x)
        return self.scale.encode(torch.where((x - nearest).abs() > rounding, x, nearest))

    def decode(self, U: Tensor) -> Tensor:
        return self.nearest(self.scale.rough(U))

    def snap(self, U: Tensor) -> Tensor:
        return self.scale.encode(self.decode(U))


class Grid(Discrete):
    """Ordered values. Half a step is added at each end, so that the ends get their fair share."""

    def __init__(self, values: Steps | Tensor, log: bool, like: Tensor) -> None:
        self.values = values
        self.count = values.count if isinstance(values, Steps) else len(values)
        self.denominator = values.denominator if isinstance(values, Steps) else 0.0
        self.columns = int(self.count > 1)
        last = self.count - 1
        ends = self.at(like.new_tensor([0, min(1, last), max(0, last - 1), last]))
        low, high = ends[0] - (ends[1] - ends[0]) / 2, ends[3] + (ends[3] - ends[2]) / 2
        self.ends = ends[::3]
        self.scale = Scale(low.maximum(ends[0] / 2) if log else low, high, [log])

    def at(self, index: Tensor) -> Tensor:
        if isinstance(self.values, Steps):
            x = index * self.values.step + self.values.start
            # Seven steps of 0.1 are 0.7, and not a little more.
            return (x * self.denominator).round() / self.denominator if self.denominator else x
        return self.values[index.long()]

    def index(self, x: Tensor) -> Tensor:
        """The place of the nearest value."""
        if isinstance(self.values, Steps):
            return ((x - self.values.start) / self.values.step).round_().clamp_(0, self.count - 1)
        return torch.bucketize(x.contiguous(), (self.values[1:] + self.values[:-1]) / 2).to(x)

    def nearest(self, x: Tensor) -> Tensor:
        return self.at(self.index(x))


class EvenGrids(Discrete):
    """Any number of evenly spaced grids, converted at the cost of one."""

    def __init__(self, grids: Sequence[Grid]) -> None:
        low, high = (torch.stack([getattr(g.scale, end) for g in grids]) for end in ("low", "high"))
        self.scale = Scale(low, high, [grid.scale.log is not None for grid in grids])
        steps = [(v.start, v.step, v.count - 1) for g in grids if isinstance(v := g.values, Steps)]
        self._start, self._step, self._last = low.new_tensor(steps).unbind(-1)
        denominators = [grid.denominator for grid in grids]
        self._denominator = low.new_tensor(denominators) if any(denominators) else None

    def nearest(self, X: Tensor) -> Tensor:
        index = (X - self._start).div_(self._step).round_().clamp_min_(0)
        X = index.clamp_max_(self._last).mul_(self._step).add_(self._start)
        if (denominator := self._denominator) is not None:
            X = torch.where(denominator > 0, (X * denominator).round_().div_(denominator), X)
        return X


class Categories(Grid):
    """Three or more have a column each. Two have no order anyway, and need only one."""

    def __init__(self, values: Steps | Tensor, like: Tensor) -> None:
        super().__init__(values, False, like)
        self.columns = self.count if self.count > 2 else self.count - 1

    def encode(self, x: Tensor) -> Tensor:
        return self.code_of(self.index(x).long(), x)

    def encode_between(self, x: Tensor, rounding: Tensor) -> Tensor:
        return self.encode(x)

    def decode(self, U: Tensor) -> Tensor:
        return self.at(self.index_of(U).to(U))

    def snap(self, U: Tensor) -> Tensor:
        return self.code_of(self.index_of(U), U)

    def code_of(self, index: Tensor, like: Tensor) -> Tensor:
        """The columns of the values at these `... x 1` places."""
        if self.columns <= 1:
            return index.to(like)
        return like.new_zeros(*index.shape[:-1], self.columns).scatter_(-1, index, 1.0)

    def index_of(self, U: Tensor) -> Tensor:
        """The places of the values that any points of the cube stand for."""
        return U.argmax(-1, keepdim=True) if self.columns > 1 else U > 0.5


def column_of(name: str, column: Any, d: int) -> int:
    """A user's number for one of `d` columns, which may count from the end."""
    if not isinstance(column, Integral) or not -d <= int(column) < d:
        raise ValueError(f"{name} names column {column!r}, but X has {d} columns")
    return int(column) % d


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
