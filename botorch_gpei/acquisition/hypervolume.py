"""The hypervolume that a result of independent objectives is expected to add to a front."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from botorch.utils.multi_objective.box_decompositions import (
    FastNondominatedPartitioning,
    NondominatedPartitioning,
)
from torch import Tensor

from .improvement import Slopes, log_difference, log_improvement
from .scores import Term

_FAR = 40.0  # deviations, beyond which an edge might as well be infinite


class Boxes(NamedTuple):
    """Disjoint boxes that make up what a front leaves undominated: `objectives x boxes x ...`."""

    lower: Tensor
    upper: Tensor

    @classmethod
    def above(cls, front: Tensor, reference: Tensor, alpha: float = 0.0) -> Boxes:
        """For `n x k` points. With a positive `alpha`, BoTorch leaves out small boxes."""
        if alpha > 0:
            return cls.of(NondominatedPartitioning(reference, front, alpha))
        return cls.of(FastNondominatedPartitioning(reference, front))

    @classmethod
    def of(cls, partitioning: NondominatedPartitioning) -> Boxes:
        return cls(*partitioning.get_hypercell_bounds().mT.unsqueeze(-1).contiguous())

    def without(self, points: Tensor) -> Boxes:
        """For each of `k x m` points, the boxes without what it dominates: `k x c x m`.

        A box that a point reaches into falls into `k` pieces: the part beyond the point in the
        first objective, what is left beyond it in the second, and so on. Empty boxes pad.
        """
        k, m = points.shape
        reached = (points.unsqueeze(1) > self.lower).all(0)
        cut = torch.where(reached, points.unsqueeze(1), self.lower).minimum(self.upper)[:, None]
        order = torch.arange(k, device=points.device)
        later = (order - order[:, None])[..., None, None]  # the piece less the objective
        lower = torch.where(later == 0, cut, self.lower[:, None]).flatten(1, 2)
        upper = torch.where(later > 0, cut, self.upper[:, None]).flatten(1, 2)
        solid = (upper > lower).all(0)
        kept = solid.byte().argsort(dim=0, descending=True, stable=True)[: int(solid.sum(0).max())]
        each = torch.arange(m, device=points.device)
        return Boxes(lower[:, kept, each], upper[:, kept, each])


def log_gain_in_boxes(
    over_lower: Tensor, over_upper: Tensor, spread: Tensor
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The log of the volume that a result is expected to dominate, with its slopes in all three.

    The first two are its `k x c x m` means less the edges of the boxes. Along each objective, the
    expected length is the EI over the lower edge less the EI over the upper one.
    """
    empty = (over_lower <= over_upper).any(0)
    excess = torch.stack([over_lower, over_upper.maximum(over_lower.clamp_max(0) - _FAR * spread)])
    gains, by_excess, by_spread = log_improvement(excess, spread, 1.0)
    lengths, *by_gains = log_difference(*gains)
    volumes = lengths.sum(0).masked_fill_(empty, -torch.inf)
    value = volumes.logsumexp(0)
    shares = torch.stack(by_gains).mul_((volumes - value).exp_())
    by_lower, by_upper = by_excess.mul_(shares)
    return value, by_lower, by_upper, by_spread.mul_(shares).sum((0, 2)).unsqueeze(1)


@dataclass(frozen=True)
class LogHypervolume(Term):
    """The exact expectation, with each deviation times omega."""

    boxes: Boxes
    omega: float

    def __len__(self) -> int:
        return len(self.boxes.lower)

    def __call__(self, mean: Tensor, deviation: Tensor) -> Slopes:
        over_lower, over_upper = (mean.unsqueeze(1) - edge for edge in self.boxes)
        spread = self.omega * deviation.unsqueeze(1)
        value, by_lower, by_upper, by_spread = log_gain_in_boxes(over_lower, over_upper, spread)
        return value[None], (by_lower + by_upper).sum(1), self.omega * by_spread[:, 0]


@dataclass(frozen=True)
class LogGainOverCorner(Term):
    """The part of that volume which lies above one inner corner of the front: a product of EIs.

    Each point is scored at the corner that suits it best.
    """

    corners: Tensor  # objectives x c
    omega: float

    def __len__(self) -> int:
        return len(self.corners)

    def __call__(self, mean: Tensor, deviation: Tensor) -> Slopes:
        corner = self.corners
        if corner.shape[-1] > 1:  # a softplus is close enough to h to pick one, and far cheaper
            spread = (self.omega * deviation).unsqueeze(-1)
            z = ((mean.unsqueeze(-1) - corner.unsqueeze(-2)) / spread).mul_(1.7)
            rough = torch.where(z < -30, z, torch.nn.functional.softplus(z).log_())
            corner = corner[:, rough.sum(0).argmax(-1)]
        value, by_mean, by_deviation = log_improvement(mean - corner, deviation, self.omega)
        return value.sum(0, keepdim=True), by_mean, by_deviation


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
