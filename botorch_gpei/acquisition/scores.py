"""Scores of the means and deviations of independent outcomes, which add up to an acquisition.

A score takes `outcomes x m` moments, and returns its values and its slopes in both moments. The
search and the BoTorch classes use the same ones.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from botorch_gpei.models.cells.unit import UnitModel

from .improvement import Slopes, log_difference, log_improvement
from .incumbent import references


class Term(ABC):
    """A score of `len(term)` outcomes. Its values have one row, or one for each of them."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def __call__(self, mean: Tensor, deviation: Tensor) -> Slopes: ...

    def __add__(self, other: Term) -> Term:
        """The score of these outcomes, followed by the other's."""
        return Sum(self, other) if len(other) else self


@dataclass(frozen=True)
class Sum(Term):
    first: Term
    second: Term

    def __len__(self) -> int:
        return len(self.first) + len(self.second)

    def __call__(self, mean: Tensor, deviation: Tensor) -> Slopes:
        k = len(self.first)
        parts = self.first(mean[:k], deviation[:k]), self.second(mean[k:], deviation[k:])
        value, by_mean, by_deviation = (torch.cat(rows) for rows in zip(*parts, strict=True))
        return value.sum(0, keepdim=True), by_mean, by_deviation


@dataclass(frozen=True)
class Indifference(Term):
    """Zero, for objectives that do not count while no point is feasible."""

    outcomes: int

    def __len__(self) -> int:
        return self.outcomes

    def __call__(self, mean: Tensor, deviation: Tensor) -> Slopes:
        zero = torch.zeros_like(mean)
        return zero, zero, zero


@dataclass(frozen=True)
class CellTerm(Term):
    """A score of one outcome. Its rows may also be cells, each with a reference and a width."""

    reference: Tensor  # times the sign
    width: Tensor  # the factor on the deviation
    sign: float = 1.0  # -1 when minimising

    def __len__(self) -> int:
        return len(self.reference)

    def of(self, cells: Tensor) -> Self:
        return replace(self, reference=self.reference[cells], width=self.width[cells])

    def at(self, homes: Tensor) -> Self:
        """For one row of points that lie in these cells."""
        reference, width = self.reference[homes, 0], self.width[homes, 0]
        return replace(self, reference=reference[None], width=width[None])

    def _excess(self, mean: Tensor) -> Tensor:
        return mean - self.reference if self.sign > 0 else -mean - self.reference


class LogImprovement(CellTerm):
    """Log EI over the reference, with the width as omega."""

    @classmethod
    def over(cls, reference: Tensor, omega: float) -> Self:
        """With one omega for all rows."""
        return cls(reference, torch.full_like(reference, omega))

    def __call__(self, mean: Tensor, deviation: Tensor) -> Slopes:
        value, by_excess, by_deviation = log_improvement(self._excess(mean), deviation, self.width)
        return value, by_excess if self.sign > 0 else -by_excess, by_deviation


class UpperBound(CellTerm):
    def __call__(self, mean: Tensor, deviation: Tensor) -> Slopes:
        value = self._excess(mean) + self.width * deviation
        return value, mean.new_full(mean.shape, self.sign), self.width.expand_as(mean)


@dataclass(frozen=True)
class LogFeasibility(Term):
    """The log chance that each outcome exceeds its limit, by `margin` deviations."""

    limits: Tensor
    margin: float = 0.0

    def __len__(self) -> int:
        return len(self.limits)

    def __call__(self, mean: Tensor, deviation: Tensor) -> Slopes:
        return _log_chance((mean - self.limits) / deviation, deviation, self.margin)


@dataclass(frozen=True)
class LogBetween(Term):
    """The log chance that each outcome lies within `radius` of its `middle`."""

    middle: Tensor
    radius: Tensor

    def __len__(self) -> int:
        return len(self.middle)

    def __call__(self, mean: Tensor, deviation: Tensor) -> Slopes:
        away = mean - self.middle
        edges = torch.stack([self.radius - away.abs(), -self.radius - away.abs()])
        chances, by_edge, by_deviation = _log_chance(edges / deviation, deviation)
        value, *by_chances = log_difference(*chances)
        shares = torch.stack(by_chances)
        return value, (shares * by_edge).sum(0) * -away.sign(), (shares * by_deviation).sum(0)


def _log_chance(z: Tensor, deviation: Tensor, margin: float = 0.0) -> Slopes:
    """log Phi(z - margin), with its slopes in the numerator of `z` and in its deviation."""
    safe = z - margin
    slope = math.sqrt(2 / math.pi) / (torch.special.erfcx(safe / -math.sqrt(2)) * deviation)
    return torch.special.log_ndtr(safe), slope, -z * slope


def improvement_score(
    model: UnitModel,
    best: Tensor,
    omega: float,
    incumbent: str,
    pending: Tensor | None,
) -> CellTerm:
    """Log scaled EI over the cells' `best` means, with which those at `pending` points compete."""
    if pending is not None:
        best = torch.maximum(best, model.best_means(1.0, pending))
    reference = references(model.prior_mean, best, incumbent).unsqueeze(-1)
    return LogImprovement.over(reference, omega)


def beta(information_gain: Tensor, rkhs_bound: float, noise_bound: float, delta: float) -> Tensor:
    return rkhs_bound + noise_bound * (2 * (information_gain + 1 - math.log(delta))) ** 0.5


def bound_score(width: Tensor) -> CellTerm:
    """The upper confidence bound, with one `width` for each cell."""
    return UpperBound(torch.zeros_like(width[:, None]), width[:, None])
