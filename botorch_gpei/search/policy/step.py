"""One step of `"auto"`: what a new point must improve on, and the best point of a region."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_gpei.acquisition.hypervolume import corners
from botorch_gpei.acquisition.omega import shared_omega
from botorch_gpei.acquisition.scores import LogFeasibility
from botorch_gpei.optim.cell_search import Memo
from botorch_gpei.optim.outcomes import Acquisition
from botorch_gpei.optim.scope import Proposal
from botorch_gpei.optim.starts import Effort
from botorch_gpei.search.algorithms import Algorithm
from botorch_gpei.search.surrogate.fitted import FittedSurrogate
from botorch_gpei.search.surrogate.front import Contenders, OutcomeModel, nadir, spacing
from botorch_gpei.search.surrogate.outcomes import Outcomes

from .prices import cheaper_nearby
from .request import Request

_EFFORT = Effort(restarts=3, raw_samples=192, iterations=3, lazy=True)  # more changes no answer
_CROWDED_EFFORT = Effort(restarts=3, raw_samples=96, iterations=2, lazy=True)
_CROWD = 8  # pending points; then a point costs more to place, and its exact place matters less
_MARGIN = 1.5  # deviations inside the constraints, at which refining steps aim
_ANCHORS = 64  # good results around which a batch, or a step on a front, looks
_REFERENCE_MARGINS = 0.1, 0.1, 1.0  # of the front's ranges, in turn


class Incumbents(NamedTuple):
    """What a new point has to improve on, in the standardised units of some models."""

    U: Tensor  # good points to search around; the first is the anchor
    corners: Tensor  # objectives x c; there is none while no point is feasible
    limits: Tensor  # constraints x 1


@dataclass(frozen=True)
class Region:
    """Where a step may look: at the `candidates`, or at all points, that lie in the `box`.

    Attributes:
        models: Those that are accurate there. The box is in the coordinates of the first.
        omega: The factor on the deviation of each objective.
        pending: The points that count as pending there.
        least: The score that its best point must exceed to be worth an evaluation.
        repeats: Tried points that compete by what a repeat could change.
        memo: What earlier searches of the region found.
        local: Whether the box is a neighbourhood of the anchor.
    """

    models: list[OutcomeModel]
    incumbents: Incumbents
    omega: float
    pending: Tensor | None
    candidates: Tensor | None = None
    box: Tensor | None = None
    least: float = -math.inf
    repeats: Tensor | None = None
    memo: Memo = field(default_factory=Memo)
    local: bool = False


@dataclass
class Step:
    """All that a region may go by.

    Attributes:
        reference: The worst value of interest of each objective, or NaN.
        memory: What the regions keep between steps, each under a key of its own.
        lap: How many whole cycles came before this step.
        fixed_omega: None for the algorithm's schedule.
        count: How many points are wanted.
    """

    algorithm: Algorithm
    outcomes: Outcomes
    request: Request
    reference: Tensor | None
    memory: dict[str, Any]
    lap: int
    fixed_omega: float | None = None
    count: int = 1

    @cached_property
    def models(self) -> list[OutcomeModel]:
        """The global models."""
        return self.outcomes.models()

    @cached_property
    def contenders(self) -> Contenders:
        """By the global models."""
        return self.outcomes.contenders(self.margin, self._anchors, self.request.domain)

    @cached_property
    def incumbents(self) -> Incumbents:
        """By the global models."""
        return self.incumbents_among(self.contenders, self.request.believed, self._anchors)

    @property
    def on_a_front(self) -> bool:
        return self.outcomes.objectives > 1

    @cached_property
    def scheduled_omega(self) -> float:
        results = len(self.outcomes.modelled[0].results)
        return self.algorithm.scheduled_omega(self.models[0].model, results)

    @property
    def omega(self) -> float:
        """This step's omega, for each objective."""
        return self.shared(self.fixed_omega or self.scheduled_omega)

    def shared(self, omega: float) -> float:
        return shared_omega(omega, self.outcomes.objectives)

    @property
    def margin(self) -> float:
        """The steps that refine also leave points that can be recommended as safely feasible."""
        return _MARGIN if self.omega <= 1 and not self.on_a_front else 0.0

    @property
    def objective(self) -> FittedSurrogate:
        """For a region that looks at one objective. They take turns."""
        return self.outcomes.modelled[self.lap % self.outcomes.objectives]

    def incumbents_among(
        self, contenders: Contenders, pending: Tensor | None, most: int = 1
    ) -> Incumbents:
        """Pending points are believed to equal their means, and so compete."""
        everyone = contenders if pending is None else contenders.joined(pending)
        front = everyone.front()
        values = everyone.mean[: everyone.objectives, front].T
        if not (self.on_a_front and len(front)):
            return Incumbents(contenders.U[contenders.ranking(most)], values.T, everyone.limits)
        near = self._around_a_gap(values)[:most]
        found = corners(values, values[near], self._reference_point(everyone.models, values))
        return Incumbents(everyone.U[front[near]], found.T, everyone.limits)

    def acquisition(self, region: Region) -> Acquisition:
        by_cell = self.algorithm.incumbent == "cell" and region.box is None
        _, bars, limits = region.incumbents
        feasibility, generator = LogFeasibility(limits, self.margin), self.request.generator
        return Acquisition(
            region.models,
            bars,
            feasibility,
            region.omega,
            by_cell,
            region.pending,
            generator,
            self.request.price,
        )

    def best_in(self, region: Region) -> Proposal | None:
        """None if the region has no allowed point that is worth an evaluation."""
        request = self.request
        crowded = request.pending is not None and len(request.pending) >= _CROWD
        effort = _CROWDED_EFFORT if crowded else _EFFORT
        transform = region.models[0].transform
        scope = request.scope(transform, region.candidates, region.box, effort, region.memo)
        acquisition = self.acquisition(region)
        found = acquisition.best(scope, region.incumbents.U)
        if found and request.price and region.candidates is None:
            owners = self.outcomes.kinds.owners
            point = cheaper_nearby(found.point, acquisition, request, owners, region.box)
            found = Proposal(point, float(acquisition.values(point[None])))
        # An ascent seldom changes a category, and ignores descriptors.
        if region.candidates is None:
            anchor = region.incumbents.U[0]
            for column in request.domain.described.keys() - request.domain.fixed.keys():
                U = request.with_other_values(found.point if found else anchor, column, anchor)
                other = acquisition.best(replace(scope, candidates=U), region.incumbents.U)
                found = other if other and (not found or other.score > found.score) else found
        # While nothing is feasible, or on a front, the score has no scale by which to judge it.
        judged = region.incumbents.corners.shape == (1, 1)
        if found is None or (judged and found.score <= region.least):
            return None
        # A model with a cliff has short lengthscales, and so stays unsure between the failures.
        # A trust region may still go there, to find the edge.
        anywhere = not (region.local or request.sliced)
        hopeless = anywhere and self.outcomes.among_failures(found.point)
        return found if request.allows(found.point) and not hopeless else None

    @property
    def _anchors(self) -> int:
        return _ANCHORS if self.count > 1 or self.on_a_front else 1

    def _around_a_gap(self, front: Tensor) -> Tensor:
        """A point of the front, likelier where that is sparse, and then the rest by distance."""
        distance = spacing(front)
        neighbours = min(len(front), self.outcomes.objectives + 1)
        gap = distance.topk(neighbours, largest=False).values[:, -1]
        clocks = torch.empty_like(gap).exponential_(generator=self.request.generator)
        anchor = ((gap + 1e-12).square() / clocks).argmax(0, keepdim=True)
        return distance[anchor][0].argsort(stable=True)

    def _reference_point(self, models: list[OutcomeModel], front: Tensor) -> Tensor:
        """The user's, or one that lies a changing way below the front's own worst values."""
        low = nadir(front)
        high = front.amax(0)
        share = _REFERENCE_MARGINS[self.request.turn % len(_REFERENCE_MARGINS)]
        worst = low - share * (high - low).where(high > low, 1.0)
        if self.reference is None:
            return worst
        pairs = zip(models, self.reference, strict=False)
        given = torch.stack([model.standardized(y) for model, y in pairs])
        given = torch.where(self.reference.isnan(), worst, given)
        return torch.where((front > given).all(-1).any(), given, worst)
