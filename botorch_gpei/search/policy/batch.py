"""Many points of a region in one pass.

Each is the winner of a small tournament, held around an anchor and at a radius that are drawn at
random. So the points spread out as widely as the tournaments do.
"""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_gpei.models.cells.cover import point_keys

from .request import Request
from .step import Region, Step

_REACH_IN_A_BOX = 0.2, 3.0  # the least and the most, in half sides
_LEAST_REACH = 0.05  # without a box, in lengthscales
_ANYWHERE = 0.2  # the share of those tournaments that has no anchor
_TEMPERATURE = 0.5  # of log EI, when a region's candidates are sampled


def many_in(step: Step, region: Region, count: int, seeds: Tensor) -> Tensor:
    """Up to `count` points, which may repeat. In a box they lean toward the `seeds`."""
    request = step.request
    acquisition = step.acquisition(replace(region, pending=None))
    if region.candidates is not None:
        # Sampling in proportion to a power of EI keeps the batch off a single peak.
        gumbel = -request.uniform(len(region.candidates)).log().neg().log()
        values = acquisition.values(region.candidates) + _TEMPERATURE * gumbel
        return region.candidates[values.argsort(descending=True)[:count]]
    if region.local:
        centres, reach = _in_a_box(request, region, count, seeds)
    else:
        centres, reach = _around_anchors(step, region, count)
    barred = request.tried if request.domain.size < math.inf else None
    return acquisition.best_near_each(centres, reach, request.snap, barred)


def _in_a_box(request: Request, region: Region, count: int, seeds: Tensor) -> tuple[Tensor, Tensor]:
    transform, box = region.models[0].transform, region.box
    assert box is not None
    toward = transform(seeds).clamp(*box)[(request.uniform(count) * len(seeds)).long()]
    centres = torch.lerp(transform(region.incumbents.U[:1]), toward, request.uniform(count, 1))
    least, most = _REACH_IN_A_BOX
    return centres, (box[1] - box[0]) / 2 * most * (least / most) ** request.uniform(count, 1)


def _around_anchors(step: Step, region: Region, count: int) -> tuple[Tensor, Tensor]:
    request, anchors = step.request, region.incumbents.U
    model, transform, _ = region.models[0]
    power = 1 if step.on_a_front else 2  # a front has no best point to favour
    centres = anchors[(request.uniform(count) ** power * len(anchors)).long()]
    free = request.uniform(count, 1) < _ANYWHERE
    centres = transform(torch.where(free, request.domain.sample(count, request.generator), centres))
    lengthscale = model.lengthscale(model.locate(centres)).clamp_max(1.0)
    return centres, torch.where(free, 0.5, lengthscale * _LEAST_REACH ** request.uniform(count, 1))


def fill(request: Request, U: Tensor, count: int) -> Tensor:
    """The first `count` distinct points of `U` that are new, and then random ones.

    If there are too few, tried ones follow in the order given, as often as it takes.
    """
    new = _fresh(request, U)
    if len(new) < count and request.choices is None:
        new = _fresh(request, torch.cat([new, request.sample(2 * count)]))
    if len(new) >= count:
        return new[:count]
    rest = U[~torch.isin(point_keys(U), point_keys(new))]
    again = torch.cat([rest, new])
    return torch.cat([new, again[torch.arange(count - len(new), device=U.device) % len(again)]])


def distinct(U: Tensor) -> Tensor:
    """The first of each point, in their order."""
    keys, order = point_keys(U).sort(stable=True)
    first = torch.ones_like(keys, dtype=torch.bool)
    first[order[1:]] = keys[1:] != keys[:-1]
    return U[first]


def _fresh(request: Request, U: Tensor) -> Tensor:
    U = distinct(U)
    if request.tried is not None:
        U = U[~request.tried(U)]
    if request.pending is not None:
        U = U[~torch.isin(point_keys(U), point_keys(request.pending))]
    return U
