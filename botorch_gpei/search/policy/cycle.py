"""The policy of `"auto"`: Sobol points, and then scaled EI over the regions in turn."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from botorch_gpei.optim.greedy import in_turn
from botorch_gpei.search.algorithms import Algorithm
from botorch_gpei.search.domain.domain import Domain
from botorch_gpei.search.surrogate.outcomes import Outcomes

from . import regions
from .batch import fill, many_in
from .design import design_size, maximin_point, sobol_points
from .opening import GUIDED, GUIDED_SHARE, MOST_GUIDED, guided_points
from .plates import greedy_plate, is_listable
from .prices import cheaper_design_point
from .repeats import best_repeat, due_repeats
from .request import Request, Requests
from .step import Step

_LONGEST_TURN = 16  # points; up to here a batch is chosen one by one
_LISTED = 2048  # a finite domain up to this size is scored whole, at the cost of an ascent


class CyclingPolicy:
    """A step whose regions have nothing of worth goes to an unexplored place.

    Regions offer only new points: a repeat has to earn its place by what it could change.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        domain: Domain,
        seed: int,
        budget: int | None,
        reference: Tensor | None,
    ) -> None:
        self.algorithm = algorithm
        self.seed = seed
        self.reference = reference
        self.design = sobol_points(domain, seed, 0, design_size(domain, budget))
        self._memory: dict[str, Any] = {}

    def batch(self, outcomes: Outcomes, requests: Requests, count: int) -> Tensor:
        """A large batch is picked from a list, or by a few ordinary steps and then one pass."""
        propose = partial(self._propose, outcomes)
        if count <= _LONGEST_TURN:
            return in_turn(propose, requests, range(count))
        request = _prepared(outcomes, requests(0, []))
        if not self._informed(outcomes, request):
            if request.choices is not None:
                U = request.shuffled_choices()
            else:
                U = sobol_points(request.domain, self.seed, request.step, count)
            if outcomes.related:
                guided = guided_points(outcomes, request, math.ceil(count * GUIDED_SHARE))
                U = torch.cat([guided, U])
            return fill(request, U, count)
        step = self._step(outcomes, request, count=count)
        if is_listable(step):
            again = [point[None] for point in due_repeats(outcomes, request, count)]
            return torch.cat([fill(request, greedy_plate(step), count - len(again)), *again])
        places = [(turn - request.turn) % len(regions.CYCLE) for turn in regions.BATCH_TURNS]
        first = in_turn(propose, requests, places)
        request = _prepared(outcomes, requests(count - 1, list(first)))
        step = self._step(outcomes, request, count=count - len(first))
        return torch.cat([first, fill(request, _in_one_pass(step, first[:2]), step.count)])

    def _propose(self, outcomes: Outcomes, request: Request) -> Tensor:
        planned = request.step < len(self.design) and request.choices is None
        request = _prepared(outcomes, request)
        informed = self._informed(outcomes, request)
        if outcomes.related:
            early = not informed and request.step < MOST_GUIDED
            if early and request.allows(point := guided_points(outcomes, request, 1)[0]):
                return point
        elif planned:
            point = cheaper_design_point(request.domain.snap(self.design[request.step]), request)
            if request.allows(point):
                return point
        if informed and (again := due_repeats(outcomes, request)):
            return again[0]
        request = request.with_new_choices()
        if informed:
            if request.choices is not None and request.tried and len(request.choices) > _LISTED:
                request = request.with_choices_near(outcomes.incumbent(), _LISTED)
            stage = regions.CYCLE[request.turn % len(regions.CYCLE)]
            step = self._step(outcomes, request, fixed_omega=stage.omega)
            if (found := _in_first_region(step, stage)) is not None:
                return found
        return maximin_point(outcomes.fullest.results, request)

    def _informed(self, outcomes: Outcomes, request: Request) -> bool:
        """Whether the design is over, and the models have something to say."""
        over = request.step >= (GUIDED if outcomes.related else len(self.design))
        return over and request.domain.free > 0 and outcomes.informative

    def _step(self, outcomes: Outcomes, request: Request, **options: Any) -> Step:
        lap = request.turn // len(regions.CYCLE)
        return Step(self.algorithm, outcomes, request, self.reference, self._memory, lap, **options)


def _prepared(outcomes: Outcomes, request: Request) -> Request:
    """The request, knowing what was tried, and with a small domain as a list of choices."""
    request = replace(request, tried=outcomes.tried)
    if request.choices is None and request.domain.size <= _LISTED:
        return request.among(request.domain.everything())
    return request


def _in_first_region(step: Step, stage: regions.Stage) -> Tensor | None:
    """The best point of the first region that has a worthwhile one."""
    if step.request.tried is None:  # no new point is left
        tried = replace(regions.everywhere(step), omega=step.omega, repeats=step.request.choices)
        repeat = best_repeat(step, tried)
        return None if repeat is None else repeat.point
    for find in stage.regions:
        if (region := find(step)) is None:
            continue
        new = step.best_in(region)
        repeat = best_repeat(step, region)
        if repeat and repeat.score > (new.score if new else math.log(regions.LEAST_EI)):
            return repeat.point
        if new:
            return new.point
    return None


def _in_one_pass(step: Step, seeds: Tensor) -> Tensor:
    """Points from the regions of a batch, with spare ones to stand in for repeats."""
    parts = []
    wanted = step.count
    for find, share in regions.BATCH:
        if (region := find(step)) is not None:
            spare = step.count // 8 + 4 if share == 1 else 0
            parts.append(many_in(step, region, math.ceil(share * wanted) + spare, seeds))
            wanted -= len(parts[-1])
    return torch.cat(parts)
