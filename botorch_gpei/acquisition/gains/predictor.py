"""The means and deviations of the outcomes that a goal is about, from any BoTorch model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_gpei.acquisition.moments import means_at, moments_in_turn


@dataclass(frozen=True)
class Outcomes:
    """`k` outcomes as weighted sums of `m` independent outputs, which are the first dimension."""

    weights: Tensor  # k x m, in float64
    offset: Tensor  # k x 1

    @classmethod
    def weighted(cls, weights: Tensor) -> Outcomes:
        return cls(weights.double(), weights.new_zeros(len(weights), 1, dtype=torch.float64))

    def of(self, outputs: Outcomes) -> Outcomes:
        """These outcomes, if the outputs are themselves such sums."""
        weights, offset = self.weights.to(outputs.weights), self.offset.to(outputs.offset)
        return Outcomes(weights @ outputs.weights, weights @ outputs.offset + offset)

    def mean(self, mean: Tensor) -> Tensor:
        return (self.weights @ mean.flatten(1).double() + self.offset).unflatten(1, mean.shape[1:])

    def deviation(self, deviation: Tensor) -> Tensor:
        variance = self.squares @ deviation.flatten(1).double().square()
        return variance.clamp_min(1e-300).sqrt().unflatten(1, deviation.shape[1:])

    @cached_property
    def squares(self) -> Tensor:
        return self.weights.square()


@dataclass(frozen=True, kw_only=True)
class Predictor(ABC):
    """It answers in float64, with the outcomes as the first dimension.

    The function is believed to equal its posterior mean at the `known` points. That leaves every
    mean as it is, and no variance there.
    """

    outcomes: Outcomes
    known: Tensor | None = None

    def given(self, known: Tensor | None) -> Self:
        return self if known is self.known else replace(self, known=known)

    @abstractmethod
    def means(self, X: Tensor) -> Tensor:
        """At `(model batch) x n x d` points, without gradients."""

    @abstractmethod
    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """At `... x q x d` points. Each deviation takes the earlier of the q points as known."""


@dataclass(frozen=True, kw_only=True)
class PosteriorPredictor(Predictor):
    """It asks the model's `posterior`, and leaves gradients to autograd."""

    model: Model
    transform: PosteriorTransform | None

    def means(self, X: Tensor) -> Tensor:
        means = means_at(self.model, X, self.transform).movedim((0, -1), (-1, 0))
        return self._beside(means).mean(means)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, deviation = moments_in_turn(self.model, X, self.transform, self.known)
        outcomes = self._beside(mean)
        return outcomes.mean(mean.movedim(-1, 0)), outcomes.deviation(deviation.movedim(-1, 0))

    def _beside(self, like: Tensor) -> Outcomes:
        """A model need not say which device it is on."""
        return Outcomes(*(t.to(like.device) for t in (self.outcomes.weights, self.outcomes.offset)))
