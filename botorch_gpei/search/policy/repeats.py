"""When a point is worth evaluating again."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_gpei.optim.scope import Proposal
from botorch_gpei.search.surrogate.outcomes import Outcomes

from .request import Request
from .step import Region, Step

_FIRST_PROBE = 18  # results, so that short runs pay for only one
_PROBE_PERIOD = 5  # steps between chances of a probe
_WELLS_FOR_A_PROBE = 16  # of a large batch


def due_repeats(outcomes: Outcomes, request: Request, count: int = 1) -> list[Tensor]:
    """The points that some of the next `count` steps have to evaluate again.

    A result that looks mistyped is checked at once. A probe, which tells noise from roughness,
    waits for its turn.
    """
    slips = (outcomes.points.U[row] for row in outcomes.unchecked)
    points = [point for point in slips if replace(request, tried=None).allows(point)]
    if not points and -(request.turn + 1) % _PROBE_PERIOD < count:
        points = _probes(outcomes, request, math.ceil(count / _WELLS_FOR_A_PROBE))
    return [point for point in points if is_on_offer(point, request)]


def is_on_offer(point: Tensor, request: Request) -> bool:
    """A weighed recipe may lie off the steps, or off an equality."""
    listed = request.choices is None or bool((request.choices == point).all(-1).any())
    return listed and request.holds(point)


def _probes(outcomes: Outcomes, request: Request, most: int) -> list[Tensor]:
    """One is due for a result that the models do not believe, and for each doubling."""
    unsure = [s.repeats for s in outcomes.measured if not s.repeats.exact]
    if not unsure or request.sliced:
        return []
    if request.pending is not None and unsure[0].tried(request.pending).any():
        return []
    if (point := outcomes.challenger()) is not None and not unsure[0].repeated(point):
        return [point]
    due = (outcomes.num_full // _FIRST_PROBE).bit_length() - outcomes.repeats
    if due <= 0 or all(each.stated for each in unsure):
        return []
    return list(outcomes.best_results(min(due, most)))


def best_repeat(step: Step, region: Region) -> Proposal | None:
    """Of the region's tried points, the one whose repeat promises most.

    Under noise, EI at the incumbent stays positive even if a repeat can change nothing. This is
    the EI of the *recommendation*: a repeat moves a point's mean by a part of its deviation. That
    gains only if it takes the point past the incumbent, or the incumbent below the runner-up.
    """
    U = region.repeats
    if U is None or not len(U) or all(s.repeats.exact for s in step.outcomes.measured):
        return None
    acquisition = step.acquisition(replace(region, pending=None))
    limits, k = acquisition.feasibility.limits, step.outcomes.objectives
    mean, move = acquisition.moments(U)
    for i, (model, transform, _) in enumerate(region.models[:k]):
        noise = model.noise(model.locate(transform(U)))
        move[i] = move[i].square() / torch.hypot(move[i], noise)
    if k == 1 and len(feasible := mean[0, (mean[1:] >= limits).all(0)]):
        top = feasible.topk(min(2, len(feasible))).values
        mean[0] = torch.where(mean[0] == top[0], top[-1], mean[0])
        acquisition = replace(acquisition, corners=top[:1, None])
    value, index = acquisition.score(mean, move)[0][0].max(0, keepdim=True)
    return Proposal(U[index][0], float(value))
