"""How points stand by the models of several outcomes: which are feasible, and which lead."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_gpei.acquisition.incumbent import Standing, undominated
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.cube_transform import CubeTransform
from botorch_gpei.models.tensor_table import spaced

from .warps import OutputWarp

_LEAST_TRADE = 0.03  # of a range: the least gain that is worth losing a whole range for


class OutcomeModel(NamedTuple):
    """A model of one outcome, with its coordinates and the warp of its results."""

    model: UnitModel
    transform: CubeTransform
    warp: OutputWarp

    def standardized(self, y: Tensor) -> Tensor:
        return self.model.standardize(self.warp.apply(y))


@dataclass(frozen=True)
class Contenders:
    """Points `U`, and their `outcomes x n` standardised means.

    A point counts as feasible only with `margin` deviations to spare, which the means allow for.
    """

    models: list[OutcomeModel]
    objectives: int
    U: Tensor
    mean: Tensor
    margin: float = 0.0

    @classmethod
    def at(
        cls, models: list[OutcomeModel], objectives: int, U: Tensor, margin: float = 0.0
    ) -> Contenders:
        rows = []
        for i, (model, transform, _) in enumerate(models):
            if margin and i >= objectives:
                mean, deviation = model.moments(transform(U))
                rows.append(mean - margin * deviation)
            else:
                rows.append(model.means(transform(U)))
        return cls(models, objectives, U, torch.stack(rows), margin)

    @classmethod
    def best_of(cls, outcome: OutcomeModel, most: int) -> Contenders:
        """About `most` of one model's best observed points."""
        V, means = outcome.model.best_points(most)
        return cls([outcome], 1, outcome.transform.invert(V), means[None])

    def joined(self, U: Tensor) -> Contenders:
        more = self.at(self.models, self.objectives, U, self.margin)
        return replace(self, U=torch.cat([self.U, U]), mean=torch.cat([self.mean, more.mean], -1))

    @cached_property
    def limits(self) -> Tensor:
        """`constraints x 1`. A constraint's warp takes its limit to zero."""
        zero = self.U.new_zeros(1, 1)
        limits = [each.model.standardize(zero) for each in self.models[self.objectives :]]
        return torch.cat([zero[:0], *limits])

    @cached_property
    def miss(self) -> Tensor:
        """How far each point is from being feasible."""
        return (self.limits - self.mean[self.objectives :]).clamp_min(0).sum(0)

    @property
    def incumbent(self) -> Tensor:
        """The first by `ranking`. With several objectives, it lies in the middle of the front."""
        return self.U[self.ranking(1)][0]

    def ranking(self, most: int) -> Tensor:
        return self._standing.ranking()[:most]

    def front(self) -> Tensor:
        return self._standing.front()

    @property
    def _standing(self) -> Standing:
        return Standing(self.mean[: self.objectives], self.miss if len(self.limits) else None)


def shortlisted(
    values: Tensor, limits: Tensor | float, objectives: int, most: int, fewest: int
) -> Tensor:
    """The places of the `most` best feasible rows of `n x outcomes` values.

    If there are not even the `fewest`, the nearest misses make up that number.
    """
    miss = (limits - values[:, objectives:]).clamp_min(0).sum(-1)
    feasible = (miss == 0).nonzero()[:, 0]
    merit = values[feasible, :objectives]
    if objectives == 1:
        best = merit[:, 0].topk(min(most, len(merit))).indices
    else:
        best = undominated(merit)
        best = best[spaced(len(best), 2 * most, best.device)]
        best = best[thinned(merit[best], most)]
    room = max(0, min(fewest, len(miss)) - len(feasible))
    nearly = miss.masked_fill(miss == 0, torch.inf).topk(room, largest=False).indices
    return torch.cat([feasible[best], nearly])


def nadir(front: Tensor) -> Tensor:
    """The worst values on a front, without the points that gain very little for what they lose.

    Noise alone puts such points on the front wherever an objective has a floor.
    """
    scaled = (front - front.amin(0)) / (front.amax(0) - front.amin(0)).clamp_min(1e-100)
    return front[undominated(scaled + _LEAST_TRADE * scaled.sum(-1, keepdim=True))].amin(0)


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
