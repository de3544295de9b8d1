"""How points stand by the models of several outcomes: which are feasible, and which lead."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import torch
from botorch.utils.multi_objective.pareto import is_non_dominated
from torch import Tensor

from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.cube_transform import CubeTransform

from .warps import OutputWarp


class OutcomeModel(NamedTuple):
    """A model of one outcome, with its coordinates and the warp of its results."""

    model: UnitModel
    transform: CubeTransform
    warp: OutputWarp

    def standardized(self, y: Tensor) -> Tensor:
        return self.model.standardize(self.warp.apply(y))


class Contenders:
    """The `outcomes x n` standardised means at the points `U`.

    With one objective, a point counts as feasible only with `margin` deviations to spare.
    """

    def __init__(
        self, views: Sequence[OutcomeModel], objectives: int, U: Tensor, margin: float = 0.0
    ):
        self.objectives, self.U = objectives, U
        zero = U.new_zeros(1)
        self.limits = torch.stack([view.standardized(zero) for view in views])[objectives:]
        rows = []
        for i, view in enumerate(views):
            if margin and i >= objectives:
                mean, deviation = view.model.moments(view.transform(U))
                rows.append(mean - margin * deviation)
            else:
                rows.append(view.model.means(view.transform(U)))
        self.mean = torch.stack(rows)
        self.miss = (self.limits - self.mean[objectives:]).clamp_min(0).sum(0)

    def front(self) -> Tensor:
        """The places of the feasible points that no other one beats."""
        feasible = (self.miss == 0).nonzero()[:, 0]
        return feasible[undominated(self.mean[: self.objectives, feasible].T)]


def undominated(values: Tensor) -> Tensor:
    """The places of the `n x k` rows that no other row beats; of equal ones, the first."""
    if values.shape[-1] == 1 and len(values):
        return values[:, 0].argmax(0, keepdim=True)
    return is_non_dominated(values).nonzero()[:, 0]


def nadir(front: Tensor, trade: float) -> Tensor:
    """The worst values on a front, without the points that gain under `trade` for what they lose.

    Noise alone puts such points on the front wherever an objective has a floor.
    """
    scaled = (front - front.amin(0)) / (front.amax(0) - front.amin(0)).clamp_min(1e-100)
    return front[undominated(scaled + trade * scaled.sum(-1, keepdim=True))].amin(0)


def spacing(values: Tensor) -> Tensor:
    """The `n x n` distances between rows, with each column scaled to its range."""
    scaled = values / (values.amax(0) - values.amin(0)).clamp_min(1e-100)
    return torch.cdist(scaled - scaled[0], scaled - scaled[0])


def thinned(values: Tensor, most: int) -> Tensor:
    """The places of `most` rows. Those that lie closest to an earlier one are left out."""
    if len(values) <= most:
        return torch.arange(len(values), device=values.device)
    distance = spacing(values)
    room = distance.masked_fill(torch.ones_like(distance, dtype=torch.bool).triu(), torch.inf)
    return room.amin(-1).index_fill(0, values.argmax(0), torch.inf).topk(most).indices.sort().values
