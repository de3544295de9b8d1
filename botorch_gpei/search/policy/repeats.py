"""When a point is worth evaluating again."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from botorch_gpei.optim.scope import Proposal
from botorch_gpei.search.surrogate.outcomes import Outcomes

from .request import Request
from .step import Region, Step

_FIRST_PROBE = 18  # results, so that short runs pay for only one
_PROBE_PERIOD = 5  # steps between chances of a probe


def check_of_a_slip(outcomes: Outcomes, request: Request) -> Tensor | None:
    """The point of a result that looks mistyped, unless its repeat is under way."""
    for row in outcomes.unchecked:
        point = outcomes.points.U[row]
        if replace(request, tried=None).allows(point) and _is_on_offer(point, request):
            return point
    return None


def _is_on_offer(point: Tensor, request: Request) -> bool:
    """A weighed recipe may lie off the steps, or off an equality."""
    listed = request.choices is None or bool((request.choices == point).all(-1).any())
    return listed and request.holds(point)


def noise_probe(outcomes: Outcomes, request: Request) -> Tensor | None:
    """A leading point, if a repeat is due to tell noise from roughness.

    One is due for each doubling of the results, and for a result that the models do not believe.
    """
    if (request.turn + 1) % _PROBE_PERIOD or request.domain.box is not None:
        return None
    if not (unsure := [s.repeats for s in outcomes.measured if not s.repeats.exact]):
        return None
    if request.pending is not None and unsure[0].tried(request.pending).any():
        return None
    point = outcomes.challenger()
    if point is None or unsure[0].repeated(point):
        probes = outcomes.repeats
        if all(each.stated for each in unsure) or len(outcomes.points) >> probes < _FIRST_PROBE:
            return None
        point = outcomes.best_result()
    return point if _is_on_offer(point, request) else None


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
