"""An acquisition on a `PartitionedGP`, reduced to a function of each cell's mean and deviation.

The cellwise search ranks and refines with these, in standardised units, and so can rescore a
cell's cached candidate without asking the model.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_gpei.models.cells.unit import UnitModel

from .improvement import log_h
from .incumbent import references


@dataclass(frozen=True)
class CellScore:
    """Log EI over `reference` with the deviation times `width`; or, with no `improvement`, UCB."""

    improvement: bool
    sign: float  # -1 when minimising; `reference` already carries it
    reference: Tensor  # cells x 1
    width: Tensor  # cells x 1

    def of(self, cells: Tensor) -> CellScore:
        return replace(self, reference=self.reference[cells], width=self.width[cells])

    def __call__(self, mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The score at `cells x m` moments, and its slopes in the mean and in the deviation."""
        excess = mean - self.reference if self.sign > 0 else -mean - self.reference
        spread = self.width * deviation
        if not self.improvement:
            return excess + spread, mean.new_full(mean.shape, self.sign), self.width.expand_as(mean)
        z = excess / spread
        value, slope = log_h(z)
        by_mean = slope / spread
        by_deviation = z.mul_(slope).neg_().add_(1).div_(deviation)
        return value.add_(spread.log_()), by_mean if self.sign > 0 else -by_mean, by_deviation


def improvement_score(
    model: UnitModel,
    sign: float,
    best: Tensor,
    omega: float,
    incumbent: str,
    pending: Tensor | None,
) -> CellScore:
    """Log scaled EI over the cells' `best` means, with which those at `pending` points compete."""
    if pending is not None:
        best = torch.maximum(best, model.best_means(sign, pending))
    reference = references(model, sign, best, incumbent).unsqueeze(-1)
    return CellScore(True, sign, reference, torch.full_like(reference, omega))


def beta(information_gain: Tensor, rkhs_bound: float, noise_bound: float, delta: float) -> Tensor:
    return rkhs_bound + noise_bound * (2 * (information_gain + 1 - math.log(delta))) ** 0.5


def bound_score(sign: float, width: Tensor) -> CellScore:
    """The upper confidence bound, with one `width` for each cell."""
    return CellScore(False, sign, torch.zeros_like(width[:, None]), width[:, None])
