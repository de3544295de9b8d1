"""A large batch from a list of points: scaled EI's greedy choice, with earlier picks pending."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from .batch import distinct
from .request import MOST_BELIEVED, Request
from .step import Region, Step

_LISTED = 1 << 17  # points; a finite domain up to this size is scored whole
_FEW_VALUES = 32  # a larger one is sampled, if its parameters have no more on average
_BROOD, _GENERATIONS, _PARENTS = 4096, 4, 256  # of that sample
_MUTATION = 0.3  # the chance that a parent's parameter is drawn afresh
_RESCORED = 256  # for each pick. The others' last scores are lower, and picks only lower them


def is_listable(step: Step) -> bool:
    """Whether the points come from a list, or from a domain of choices or of coarse steps."""
    domain = step.request.domain
    coarse = domain.size <= max(_LISTED, _FEW_VALUES**domain.free)
    return step.request.choices is not None or coarse or not len(step.outcomes.kinds.ordered)


def greedy_plate(step: Step) -> Tensor:
    """Up to `step.count` points, best first. New ones come before any that was tried."""
    request = step.request.among(_choices(step)).with_new_choices()
    assert request.choices is not None
    U, pending = request.choices, request.pending
    hopes = _scores(step, request, U)
    count = min(step.count, len(U))
    at_once = math.ceil(count / (MOST_BELIEVED // 2))  # so that the passes are few
    picks: list[Tensor] = []
    for start in range(0, count, at_once):
        places = hopes.topk(min(len(U) - start, _RESCORED + at_once)).indices
        hopes[places] = _scores(step, replace(request, pending=pending), U[places])
        best = places[hopes[places].topk(min(at_once, count - start)).indices]
        hopes[best] = -torch.inf
        picks.append(U[best])
        pending = U[best] if pending is None else torch.cat([pending, U[best]])
    if count < step.count and (tried := request.tried_choices) is not None and len(tried):
        picks.append(tried[_scores(step, request, tried).argsort(descending=True)])
    return torch.cat(picks)


def _choices(step: Step) -> Tensor:
    """All the points; or a sample that is bred from the good results, and then from its best."""
    request, domain = step.request, step.request.domain
    if request.choices is not None:
        return request.choices
    if domain.size <= _LISTED:
        return domain.everything()
    broods, parents = [request.sample(max(_BROOD, 2 * step.count))], step.incumbents.U
    for _ in range(_GENERATIONS):
        drawn = request.uniform(_BROOD, domain.free)[:, step.outcomes.kinds.owners] < _MUTATION
        copies = parents[(request.uniform(_BROOD).square() * len(parents)).long()]
        brood = distinct(request.snap(torch.where(drawn, request.sample(_BROOD), copies)))
        parents = brood[_scores(step, request, brood).argsort(descending=True)[:_PARENTS]]
        broods.append(brood)
    return distinct(torch.cat(broods))


def _scores(step: Step, request: Request, U: Tensor) -> Tensor:
    """Finite, so that minus infinity can mark a pick."""
    pending = request.believed if step.on_a_front else None  # only a front fills up
    incumbents = step.incumbents_among(step.contenders, pending)
    region = Region(step.models, incumbents, 1.0, request.believed)
    return step.acquisition(region).values(U).clamp_min(torch.finfo(U.dtype).min)
