"""Where steps look, and in which order.

A region is a function from a `Step` to a `Region`, or to None if it has nothing to offer. To add
one, write that function and name it in `CYCLE` or `BATCH`, at the end of this file.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_gpei.models.tensor_table import recent_and_spaced
from botorch_gpei.optim.cell_search import Memo
from botorch_gpei.search.surrogate.blocks import at_the_full_level
from botorch_gpei.search.surrogate.fitted import RECENT
from botorch_gpei.search.surrogate.front import Contenders, OutcomeModel
from botorch_gpei.search.surrogate.local import CLEAR_OF_NOISE
from botorch_gpei.search.surrogate.trend import trend_tops

from .step import Incumbents, Region, Step

Finder = Callable[[Step], Region | None]

LEAST_EI = 1e-3  # output deviations; a step that promises less is better spent elsewhere
_LEAST_EI_IN_NOISE = 0.3  # noise deviations; the same, for the steps that test a confident fit
_CONVERGED = 1e-9  # an EI, in the warp's units, below which the trust region has nothing left
_FAR_BELOW = 5.0  # output deviations
_AXIS_CANDIDATES = 96
_ONE_AXIS_ABOVE = 32  # cells; then the candidates share one axis, so that they touch few cells
_SPIKE_CANDIDATES = 16  # few, since a fit made on another basin may be wrong here
_SPIKE_HEIGHT = 0.1  # above its neighbours and their noise, in the warp's units
_BASIN_RADIUS = 0.4  # of the distance between two random points
_TREND_RESULTS = 1024  # recent ones, and as many older ones
_TREND_SHARE = 0.3  # of a batch. There are no more candidates, since the models may not favour them


def everywhere(step: Step) -> Region:
    """The whole domain, or the whole slice that the fixed features leave."""
    if not step.request.sliced:
        return _whole(step, step.incumbents, step.shared(step.scheduled_omega))
    return _whole(step, step.incumbents, step.omega)


def _whole(step: Step, incumbents: Incumbents, omega: float) -> Region:
    request = step.request
    memo = step.memory.setdefault("cells", Memo()).for_build(step.outcomes.modelled[0].builds)
    box = None if request.domain.box is None else step.models[0].transform(request.domain.box)
    # In a slice even a small gain is welcome, since its best may be untried.
    least = -math.inf if request.sliced else math.log(LEAST_EI)
    pending, choices = request.believed, request.choices
    return Region(step.models, incumbents, omega, pending, choices, box, least, memo=memo)


def above_noise(step: Step) -> Region:
    """Everywhere, for a gain that stands clear of the noise.

    Under noise, EI at the incumbent fades only slowly. Were every step content with that, a fit
    that is confident and wrong would never be put to the test.
    """
    region = everywhere(step)
    request = step.request
    if request.sliced:
        return region
    surrogate = step.outcomes.modelled[0]
    noise = float(surrogate.incumbent(surrogate.warp).noise / step.models[0].model.scale)
    least = math.log(max(LEAST_EI, _LEAST_EI_IN_NOISE * noise))
    starts = region.incumbents.U
    if len(step.models) > 1:  # the anchor picks the cells that are searched
        starts = torch.cat([request.domain.sample(1, request.generator), starts])
    return replace(region, incumbents=region.incumbents._replace(U=starts), least=least)


def end_of_front(step: Step) -> Region | None:
    """Everywhere, for a gain in one objective at almost any cost in the others.

    The other steps fill gaps in the front, and seldom find a part that lies beyond its ends.
    """
    if not step.on_a_front:
        return None
    found = step.contenders
    if not len(front := found.front()):
        return None
    k = found.objectives
    which = step.outcomes.modelled.index(step.objective)
    values = found.mean[:k, front]
    corner = values.amin(-1, keepdim=True) - _FAR_BELOW
    corner[which], best = values[which].max(0, keepdim=True)
    starts = torch.cat(
        [step.request.domain.sample(1, step.request.generator), found.U[front[best]]]
    )
    return _whole(step, Incumbents(starts, corner, found.limits), step.scheduled_omega)


def trust_region(step: Step) -> Region | None:
    """The box around the incumbent that reaches a few clearly worse neighbours.

    One objective has local models there. A front is too long for those, so its box lies around
    the anchor, on the global models.
    """
    request, outcomes = step.request, step.outcomes
    models, pending = step.models, request.believed
    if step.on_a_front:
        incumbents = step.incumbents
    elif request.domain.box is not None and not request.holds(outcomes.incumbent()):
        return None
    else:
        local, contenders = outcomes.local_contenders(step.margin, request.domain)
        if pending is not None:
            pending = pending[local.covers(pending)]
            pending = pending if len(pending) else None
        models = contenders.models
        incumbents = step.incumbents_among(contenders, pending)
    # Results crowd along the edge of a constraint or a front, so the box reaches further there.
    box = _trust_box(models[0], incumbents.U[:1], request.domain.free, times=min(len(models), 2))
    least = math.log(_CONVERGED / float(models[0].model.scale))
    region = Region(models, incumbents, step.omega, pending, request.choices, box, least)
    return replace(region, repeats=request.tried_choices, local=True)


def _trust_box(outcome: OutcomeModel, anchor: Tensor, free: int, times: int) -> Tensor:
    """A poor result inside the box shrinks it, and one that is lost in the noise does not."""
    model = outcome.model
    centre = outcome.transform(anchor)
    cell = model.locate(centre)
    V, means = (part[0] for part in model.own_points(cell))
    lengthscale = model.lengthscale(cell)[0]
    distance = ((V - centre) / lengthscale).abs().amax(-1)
    shortfall = (
        means - means[distance.masked_fill(means.isinf(), torch.inf).argmin(0, True)]
    ).abs()
    worse = (shortfall > CLEAR_OF_NOISE * model.noise(cell)) & shortfall.isfinite()
    count = min(len(distance), free // 2 + 2)
    reach = torch.where(worse, distance, torch.inf).topk(count, largest=False).values[-1]
    side = times * reach * lengthscale
    return torch.cat([centre - side, centre + side]).clamp_(0, 1)


def axes(step: Step) -> Region | None:
    """Copies of the incumbents, each with one parameter drawn afresh."""
    request, domain = step.request, step.request.domain
    if request.choices is not None or request.sliced:
        return None
    model, transform, _ = step.models[0]
    anchors = step.incumbents.U
    count = max(_AXIS_CANDIDATES, 4 * step.count)
    U = transform.invert(request.uniform(count, domain.dim))
    axis = torch.randint(domain.free, (count, 1), generator=request.generator, device=U.device)
    if model.num_cells > _ONE_AXIS_ABOVE and step.count == 1:
        axis = axis[:1]
    copies = anchors[torch.arange(count, device=U.device) % len(anchors)]
    U = torch.where(step.objective.kinds.owners == axis, U, copies)
    # The anchor counts as pending, so that EI vanishes near it.
    pending = (
        anchors[:1] if request.believed is None else torch.cat([request.believed, anchors[:1]])
    )
    least = math.log(LEAST_EI)
    return Region(step.models, step.incumbents, step.omega, pending, request.snap(U), least=least)


def spike(step: Step) -> Region | None:
    """Points around a result that stands far above its neighbours, away from the incumbent.

    A smooth fit takes such a result for noise, but it may be the flank of a narrow peak. Each is
    followed up a few times.
    """
    request, surrogate = step.request, step.objective
    if request.choices is not None or request.sliced:
        return None
    results, model = surrogate.results, surrogate.model
    assert model is not None
    incumbent = surrogate.incumbent(surrogate.warp)
    rows = recent_and_spaced(len(results), RECENT, incumbent.point.device)
    if levels := surrogate.kinds.levels:  # beside cheap results, any full one might stand out
        rows = rows[at_the_full_level(levels, results.U[rows])]
    if not len(U := results.U[rows]):
        return None
    d = len(incumbent.point)
    y = surrogate.warp.linear().apply(results.filled[rows])
    scale = model.lengthscale(model.incumbent()[1])[0].clamp_max(1.0)
    radius = _BASIN_RADIUS * (scale.pow(-2).sum() / 6).sqrt()
    gaps, nearest = torch.cdist(U / scale, U / scale).topk(min(len(y), 2 * d + 1), largest=False)
    around = y[nearest].sort().values
    height = y - around[:, (around.shape[-1] - 1) // 2]
    spikes = (y >= around[:, -1]) & (height > _SPIKE_HEIGHT + 3 * incumbent.noise)
    spikes &= ((U - request.domain.round(incumbent.point)) / scale).norm(dim=-1) > radius / 2
    found = spikes.nonzero()[:, 0]
    found = found[y[found].argsort(descending=True, stable=True)]
    visits = step.memory.setdefault("spikes", Counter())
    for place, row in zip(found.tolist(), rows[found].tolist(), strict=True):
        if visits[row] >= d + 3:
            continue
        peak = Contenders.at(step.models, step.outcomes.objectives, U[place, None])
        if peak.miss > 0:
            continue
        visits[row] += 1
        length = 0.8 * math.sqrt(3 / d) * radius.minimum(gaps[place, gaps.shape[-1] // 2])
        steps = U.new_empty(_SPIKE_CANDIDATES, d).uniform_(-1, 1, generator=request.generator)
        candidates = request.snap(_reflected(U[place] + steps * scale * length))
        incumbents = step.incumbents_among(peak, None)
        return Region(step.models, incumbents, 1.0, request.believed, candidates)
    return None


def trend(step: Step) -> Region | None:
    """Points around the top of the broad trend, which may lie far from the best result.

    They spread from close to that top out to the scale of its fit, which the far ones improve.
    """
    request, surrogate = step.request, step.objective
    columns = surrogate.kinds.ordered
    if request.choices is not None or not len(columns):
        return None
    rows = recent_and_spaced(len(surrogate.results), _TREND_RESULTS, columns.device)
    y = surrogate.warp.linear().apply(surrogate.results.filled[rows])
    tops, radii = trend_tops(surrogate.results.U[rows][:, columns], y)
    if not len(tops):
        return None
    count = max(1, int(_TREND_SHARE * step.count))
    which = (request.uniform(count).sqrt() * len(tops)).long()
    spread = radii[which, None] * 0.05 ** request.uniform(count, 1) ** 2
    U = step.incumbents.U[:1].repeat(count, 1)
    noise = torch.empty_like(tops[which]).normal_(generator=request.generator)
    U[:, columns] = _reflected(tops[which] + 0.5 * spread * noise)
    return Region(step.models, step.incumbents, step.omega, None, request.snap(U))


def _reflected(U: Tensor) -> Tensor:
    """Points that left the cube, mirrored back in its faces."""
    return (1 - (1 - U.abs()).abs()).clamp_(0, 1)


class Stage(NamedTuple):
    """The first of the regions that has a worthwhile point wins. No omega means the schedule's."""

    regions: tuple[Finder, ...]
    omega: float | None = None


_GLOBAL = everywhere, spike
_LOCAL = trust_region, everywhere, spike
_AXES = axes, everywhere, spike

CYCLE = (
    Stage(_GLOBAL),
    Stage(_LOCAL),
    Stage(_AXES),
    Stage(_LOCAL, omega=1.0),
    Stage((end_of_front, above_noise, spike)),
    Stage((spike, above_noise)),
    Stage(_LOCAL),
    Stage(_AXES),
    Stage(_GLOBAL),
    Stage(_LOCAL, omega=0.3),
)

# A large batch takes these places of the cycle one by one. Then each region gets a share of the
# points that are still wanted.
BATCH_TURNS = 9, 3, 0, 5
BATCH: tuple[tuple[Finder, float], ...] = (
    (trend, _TREND_SHARE),
    (trust_region, 0.55),
    (axes, 0.3),
    (everywhere, 1.0),
)
