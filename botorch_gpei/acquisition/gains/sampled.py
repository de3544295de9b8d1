"""Improvement in an objective that is a callable, or under constraints that are."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from botorch.acquisition.objective import MCAcquisitionObjective
from botorch.acquisition.utils import repeat_to_match_aug_dim
from botorch.utils.safe_math import log_softplus
from torch import Tensor

from .goals import Goal, bars, raised
from .limits import Draws, Limits, spread


@dataclass(frozen=True)
class SampledImprovement(Goal):
    """Each point's outputs are sampled from its own moments, so a batch needs no joint samples.

    Omega widens what the objective sees, and not what the constraints see.
    """

    best: Tensor  # times the sign
    objective: MCAcquisitionObjective
    sign: float
    limits: Limits | None
    draws: Draws
    tau: Tensor  # the temperature of max(0, .)
    fat: bool

    @property
    def constraints(self) -> int:
        return 0 if self.limits is None else len(self.limits.functions)

    @property
    def elements(self) -> int:
        return 8 * self.draws.normal.numel()

    def believing(self, X: Tensor, mean: Tensor, deviation: Tensor | None) -> Goal:
        chance = None
        if self.limits is not None and deviation is not None:
            chance = self.limits.log_chance(self.draws, X, mean, deviation)
        return replace(self, best=raised(self.best, self._values(X, mean.movedim(0, -1)), chance))

    def log_gains(self, X: Tensor, mean: Tensor, deviation: Tensor, omega: Tensor) -> Tensor:
        mean, errors = mean.movedim(0, -1), self.draws.errors(deviation)
        feasible = None if self.limits is None else self.limits.log_pointwise((mean + errors).to(X))
        widened = torch.addcmul(mean, errors, omega.unsqueeze(-1)).to(X)
        values = self.sign * self.objective(widened, X=X).double()
        bar, tau = self.best.unsqueeze(-1), self.tau.unsqueeze(-1)
        if X.shape[-2] > 1:
            chance = None if feasible is None else self.draws.log_mean(feasible)
            bar = bars(self.best, self._values(X, mean), chance, spread(values, tau))
        excess = (values - bar) / tau
        # exp(asinh(x / 2)) tends to x above zero, and to 1 / |x| below.
        gains = (excess / 2).asinh() if self.fat else log_softplus(excess, tau=1.0)
        if feasible is not None:
            gains = gains + repeat_to_match_aug_dim(feasible, gains)
        return self.draws.log_mean(gains) + tau.log()

    def _values(self, X: Tensor, mean: Tensor) -> Tensor:
        """Of the means. A learned objective gives several samples for each."""
        return self.sign * self.objective(mean[None].to(X), X=X).mean(0).double()
