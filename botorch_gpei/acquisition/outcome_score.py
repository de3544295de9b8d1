"""Log scaled EI for any number of objectives, plus the log chance that all constraints hold."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_gpei.models.cells.unit import UnitModel

from .improvement import log_h
from .scores import CellScore, improvement_score


@dataclass(frozen=True)
class OutcomeScore:
    """A score of the moments of independent outcomes: objectives first, and then constraints.

    With several objectives the incumbent is a front, and each of its inner corners is a point to
    improve on in all of them at once. The product of the EIs over a corner is the hypervolume that
    a result is expected to add above it. Each point is scored at the corner that suits it best.
    """

    corners: Tensor  # objectives x c; with no corner, only feasibility counts
    limits: Tensor  # constraints x 1, which the constraints must exceed
    omega: float
    margin: float = 0.0  # deviations by which they should exceed them
    by_cell: bool = False  # for one outcome: whether each cell has an incumbent of its own

    def in_cells(self, model: UnitModel, pending: Tensor | None) -> CellScore:
        """This score of one outcome, in the form that the cellwise search takes."""
        if self.by_cell:
            return improvement_score(model, 1.0, model.best_means(), self.omega, "cell", pending)
        reference = self.corners.expand(model.num_cells, 1)
        return CellScore(True, 1.0, reference, torch.full_like(reference, self.omega))

    def __call__(self, mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For `outcomes x m` moments: the `1 x m` scores, and their slopes in each moment."""
        k = len(self.corners)
        parts = [self._improvement(mean[:k], deviation[:k])]
        if len(self.limits):
            parts.append(self._feasibility(mean[k:], deviation[k:]))
        value, by_mean, by_deviation = (torch.cat(rows) for rows in zip(*parts, strict=True))
        return value.sum(0, keepdim=True), by_mean, by_deviation

    def _improvement(self, mean: Tensor, deviation: Tensor) -> tuple[Tensor, ...]:
        if not self.corners.shape[-1]:
            return (torch.zeros_like(mean),) * 3
        spread = self.omega * deviation
        corner = self.corners
        if corner.shape[-1] > 1:  # a softplus is close enough to h to pick one, and far cheaper
            z = ((mean.unsqueeze(-1) - corner.unsqueeze(-2)) / spread.unsqueeze(-1)).mul_(1.7)
            rough = torch.where(z < -30, z, torch.nn.functional.softplus(z).log_())
            corner = corner[:, rough.sum(0).argmax(-1)]
        z = (mean - corner) / spread
        value, slope = log_h(z)
        return value + spread.log(), slope / spread, (1 - z * slope) / deviation

    def _feasibility(self, mean: Tensor, deviation: Tensor) -> tuple[Tensor, ...]:
        z = (mean - self.limits) / deviation
        safe = z - self.margin
        slope = math.sqrt(2 / math.pi) / (torch.special.erfcx(safe / -math.sqrt(2)) * deviation)
        return torch.special.log_ndtr(safe), slope, -z * slope


def corners(front: Tensor, starts: Tensor, reference: Tensor) -> Tensor:
    """Inner corners (`c x k`) of the region that `p x k` points leave undominated.

    From each of `starts`, which lie on the front, each objective in turn is lowered until a point
    of the front, or the `reference`, stops it. Every objective gets to be the first.
    """
    k = front.shape[-1]
    found = starts.maximum(reference).repeat(k, 1)
    first = torch.arange(k, device=front.device).repeat_interleave(len(starts))
    for turn in range(k):
        lowered = torch.arange(k, device=front.device) == (first.unsqueeze(-1) + turn) % k
        stops = ((front > found.unsqueeze(-2)) | lowered.unsqueeze(-2)).all(-1, keepdim=True)
        floor = torch.where(stops, front, -torch.inf).amax(-2).maximum(reference)
        found = torch.where(lowered, floor, found)
    return found
