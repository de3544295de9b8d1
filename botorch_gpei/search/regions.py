"""Where each kind of step may look."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass

import torch
from torch import Tensor

from ..models.table import spaced
from ..models.unit import UnitModel
from ..optim.cell_search import Memo
from .domain import Domain
from .fitted import FittedSurrogate
from .surrogate import Surrogate


@dataclass(frozen=True)
class Request:
    """What is known when a point is asked for."""

    step: int
    generator: torch.Generator
    domain: Domain
    pending: Tensor | None  # p x dim
    choices: Tensor | None  # c x dim; if given, the answer is one of them

    def allows(self, U: Tensor) -> bool:
        """Whether `U` differs from every pending point."""
        return self.pending is None or bool((self.pending - U).abs().amax(-1).amin() > 1e-6)


@dataclass(frozen=True)
class Site:
    """A region's answer: the `candidates`, or all points, that lie in the `box`."""

    model: UnitModel  # the one that is accurate there
    pending: Tensor | None  # the points that count as pending there
    candidates: Tensor | None
    box: Tensor | None = None
    baseline: Tensor | None = None  # the points to improve on; by default, all observed ones
    memo: Memo | None = None


class Everywhere:
    """The whole domain. Its state is the best point that each cell last offered."""

    def __init__(self) -> None:
        self._memo, self._builds = Memo(), 0

    def site(self, surrogate: Surrogate, request: Request) -> Site:
        assert surrogate.model is not None
        if self._builds != surrogate.builds:
            self._memo, self._builds = Memo(), surrogate.builds
        box = request.domain.box
        baseline = None if box is None else moved_into(request.domain, surrogate)
        return Site(surrogate.model, request.pending, request.choices, box, baseline, self._memo)


class TrustRegion:
    """The box around the local model's best point that reaches a few clearly worse neighbours.

    A poor result inside the box shrinks it, and one lost in the noise does not.
    """

    def site(self, surrogate: FittedSurrogate, request: Request) -> Site | None:
        local, pending = surrogate.local(), request.pending
        model, cell = local.model, local.model.all_cells()
        points, means = (part[0] for part in model.own_points(cell))
        top, best = means.max(0, keepdim=True)
        centre, lengthscale = points[best][0], model.lengthscale(cell)[0]
        distance = ((points - centre) / lengthscale).abs().amax(-1)
        clear = surrogate.tuning.clear_of_noise * local.noise / model.scale
        worse = (top - means > clear) & means.isfinite()
        count = min(len(distance), len(centre) // 2 + 2)
        reach = torch.where(worse, distance, torch.inf).topk(count, largest=False).values[-1]
        box = torch.stack([centre - reach * lengthscale, centre + reach * lengthscale]).clamp_(0, 1)
        baseline = None
        if (limits := request.domain.box) is not None:
            if ((box[0] > limits[1]) | (box[1] < limits[0])).any():
                return None
            box, baseline = box.clamp(*limits), request.domain.snap(points)
        if pending is not None:
            pending = pending[local.distance(pending) <= local.radius]
            pending = pending if len(pending) else None
        return Site(model, pending, request.choices, box, baseline)


class Axes:
    """Copies of the leader, each with one parameter drawn afresh."""

    def site(self, surrogate: FittedSurrogate, request: Request) -> Site | None:
        model, domain, count = surrogate.model, request.domain, surrogate.tuning.axis_candidates
        if model is None or request.choices is not None:
            return None
        baseline = None if domain.box is None else moved_into(domain, surrogate)
        if baseline is None:
            leader = model.leader()[0].unsqueeze(0)
        else:
            leader = baseline[model.moments(baseline)[0].argmax(0, keepdim=True)]
        U = leader.new_empty(count, domain.dim).uniform_(generator=request.generator)
        axis = torch.randint(domain.free, (count, 1), generator=request.generator, device=U.device)
        U = torch.where(torch.tensor(domain.owners, device=U.device) == axis, U, leader)
        # Mark the leader pending, so that EI vanishes near it.
        pending = leader if request.pending is None else torch.cat([request.pending, leader])
        return Site(model, pending, domain.snap(U), baseline=baseline)


class Spike:
    """Points around a result that stands far above its nearest neighbours, away from the leader.

    A smooth fit takes such a result for noise, but it may be the flank of a narrow peak. The state
    is how often each result has been followed up.
    """

    def __init__(self) -> None:
        self._visits: Counter[int] = Counter()

    def site(self, surrogate: FittedSurrogate, request: Request) -> Site | None:
        if surrogate.model is None or request.choices is not None:
            return None
        results, tuning, leader = surrogate.results, surrogate.tuning, surrogate.leader()
        rows = recent_and_spaced(len(results), tuning.spike_memory, leader.point.device)
        U, scale, d = results.U[rows], leader.lengthscale.clamp_max(1.0), len(leader.point)
        y = surrogate.warp.linear()(results.filled[rows], results.filled_sem[rows])[0]
        radius = tuning.basin_radius * (scale.pow(-2).sum() / 6).sqrt()
        gaps, nearest = torch.cdist(U / scale, U / scale).topk(
            min(len(y), 2 * d + 1), largest=False
        )
        around = y[nearest].sort().values
        height = y - around[:, (around.shape[-1] - 1) // 2]
        spikes = (y >= around[:, -1]) & (height > tuning.spike_height + 3 * leader.noise)
        spikes &= ((U - leader.point) / scale).norm(dim=-1) > radius / 2
        found = spikes.nonzero()[:, 0]
        found = found[y[found].argsort(descending=True, stable=True)]
        for place, row in zip(found.tolist(), rows[found].tolist(), strict=True):
            if self._visits[row] < d + 3:
                self._visits[row] += 1
                length = 0.8 * math.sqrt(3 / d) * radius.minimum(gaps[place, gaps.shape[-1] // 2])
                steps = U.new_empty(tuning.spike_candidates, d)
                near = (
                    U[place] + steps.uniform_(-1, 1, generator=request.generator) * scale * length
                )
                candidates = request.domain.snap((1 - (1 - near.abs()).abs()).clamp_(0, 1))
                return Site(surrogate.model, request.pending, candidates, baseline=U[place, None])
        return None


def emptiest(seen: Tensor, request: Request, tries: int) -> Tensor:
    """Of `tries` random points, the one farthest from those that are `seen` or pending."""
    if request.choices is None:
        U = request.domain.sample(tries, request.generator)
    else:
        count = len(request.choices)
        order = torch.randperm(count, generator=request.generator, device=seen.device)
        U = request.choices[order[:tries]]
    seen = seen[:: 1 + len(seen) // 4096]
    room = torch.cdist(U, seen).amin(-1) if len(seen) else torch.ones_like(U[:, 0])
    if request.pending is not None:
        apart = torch.cdist(U, request.pending).amin(-1)
        room = room.minimum(apart) + 1e-3 * apart
    return U[room.argmax(0, keepdim=True)][0]


def moved_into(domain: Domain, surrogate: Surrogate) -> Tensor:
    """Observed points, moved into a narrowed domain: what a point there has to improve on."""
    U = surrogate.results.U
    assert surrogate.model is not None
    sample = U[recent_and_spaced(len(U), surrogate.algorithm.tuning.sample_rows, U.device)]
    return domain.snap(torch.cat([surrogate.model.leader()[0][None], sample]))


def recent_and_spaced(count: int, each: int, device: torch.device) -> Tensor:
    """The last `each` indices below `count`, after as many of the earlier ones."""
    older = max(0, count - each)
    return torch.cat([spaced(older, each, device), torch.arange(older, count, device=device)])
