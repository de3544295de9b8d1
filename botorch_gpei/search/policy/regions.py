"""Where each kind of step may look."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.cube_transform import CubeTransform
from botorch_gpei.models.tensor_table import recent_and_spaced
from botorch_gpei.optim.cell_search import Memo
from botorch_gpei.search.domain.domain import Domain
from botorch_gpei.search.surrogate.fitted import FittedSurrogate
from botorch_gpei.search.surrogate.fixed import Surrogate
from botorch_gpei.search.surrogate.local import LocalModel
from botorch_gpei.search.surrogate.results import Results
from botorch_gpei.search.tuning import Tuning

from .request import Request


@dataclass(frozen=True)
class Site:
    """A region's answer: the `candidates`, or all points, that lie in the `box`."""

    model: UnitModel  # the one that is accurate there
    transform: CubeTransform  # its coordinates, in which the box is given
    pending: Tensor | None  # the points that count as pending there
    candidates: Tensor | None
    box: Tensor | None = None
    incumbent: Tensor | None = None  # the mean to improve on; by default, the best observed point's
    memo: Memo | None = None


class Everywhere:
    """The whole domain. Its state is the best point that each cell last offered."""

    def __init__(self) -> None:
        self._memo, self._builds = Memo(), 0

    def site(self, surrogate: Surrogate, request: Request) -> Site:
        assert surrogate.model is not None
        if self._builds != surrogate.builds:
            self._memo, self._builds = Memo(), surrogate.builds
        site = Site(
            surrogate.model, surrogate.transform, request.believed, request.choices, memo=self._memo
        )
        if (box := request.domain.box) is None:
            return site
        moved = moved_into(request.domain, surrogate)
        return replace(
            site,
            box=site.transform(box),
            incumbent=site.model.means(site.transform(moved)).amax(0, True),
        )


class TrustRegion:
    """The box around the local model's best point that reaches a few clearly worse neighbours.

    A poor result inside the box shrinks it, and one lost in the noise does not.
    """

    def site(self, surrogate: FittedSurrogate, request: Request) -> Site:
        local, pending, domain = surrogate.local(), request.believed, request.domain
        points, means, best = local.ranked()
        box = trust_box(
            local, points, means[best] - means, points[best][0], domain.free, surrogate.tuning
        )
        if pending is not None:
            pending = pending[local.covers(pending)]
            pending = pending if len(pending) else None
        return Site(
            local.model,
            local.transform,
            pending,
            request.choices,
            box,
            means[best],
        )


def trust_box(
    local: LocalModel,
    V: Tensor,
    shortfall: Tensor,
    centre: Tensor,
    free: int,
    tuning: Tuning,
    times: float = 1.0,
) -> Tensor:
    """`times` the box that reaches a few of the points `V` whose `shortfall` is clear of noise."""
    cell = local.model.all_cells()
    lengthscale = local.model.lengthscale(cell)[0]
    distance = ((V - centre) / lengthscale).abs().amax(-1)
    worse = (shortfall > tuning.clear_of_noise * local.model.noise(cell)) & shortfall.isfinite()
    count = min(len(distance), int(tuning.worse_share * free) + 2)
    reach = torch.where(worse, distance, torch.inf).topk(count, largest=False).values[-1] * times
    return torch.stack([centre - reach * lengthscale, centre + reach * lengthscale]).clamp_(0, 1)


class Axes:
    """Copies of the incumbent, each with one parameter drawn afresh."""

    def site(self, surrogate: FittedSurrogate, request: Request) -> Site | None:
        model, domain, count = surrogate.model, request.domain, surrogate.tuning.axis_candidates
        if model is None or request.choices is not None:
            return None
        transform = surrogate.transform
        incumbent = transform.invert(model.incumbent()[0].unsqueeze(0))
        U = transform.invert(
            incumbent.new_empty(count, domain.dim).uniform_(generator=request.generator)
        )
        axis = torch.randint(domain.free, (count, 1), generator=request.generator, device=U.device)
        if model.num_cells > surrogate.tuning.one_axis_above:
            axis = axis[:1]
        U = torch.where(surrogate.kinds.owners == axis, U, incumbent)
        # Mark the incumbent pending, so that EI vanishes near it.
        pending = (
            incumbent if request.believed is None else torch.cat([request.believed, incumbent])
        )
        return Site(model, transform, pending, domain.snap(U))


class Spike:
    """Points around a result that stands far above its nearest neighbours, away from the incumbent.

    A smooth fit takes such a result for noise, but it may be the flank of a narrow peak. The state
    is how often each result has been followed up.
    """

    def __init__(self) -> None:
        self._visits: Counter[int] = Counter()

    def site(self, surrogate: FittedSurrogate, request: Request) -> Site | None:
        if (
            not (surrogate.model and surrogate.tuning.spike_candidates)
            or request.choices is not None
        ):
            return None
        results, tuning, model = surrogate.results, surrogate.tuning, surrogate.model
        incumbent, cell = surrogate.incumbent(surrogate.warp), model.incumbent()[1]
        rows = recent_and_spaced(len(results), tuning.spike_memory, incumbent.point.device)
        U, scale, d = (
            results.U[rows],
            model.lengthscale(cell)[0].clamp_max(1.0),
            len(incumbent.point),
        )
        y = surrogate.warp.linear().apply(results.filled[rows])
        radius = tuning.basin_radius * (scale.pow(-2).sum() / 6).sqrt()
        gaps, nearest = torch.cdist(U / scale, U / scale).topk(
            min(len(y), 2 * d + 1), largest=False
        )
        around = y[nearest].sort().values
        height = y - around[:, (around.shape[-1] - 1) // 2]
        spikes = (y >= around[:, -1]) & (height > tuning.spike_height + 3 * incumbent.noise)
        spikes &= ((U - incumbent.point) / scale).norm(dim=-1) > radius / 2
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
                mean = model.means(surrogate.transform(U[place, None]))
                return Site(
                    model, surrogate.transform, request.believed, candidates, incumbent=mean
                )
        return None


def maximin_point(results: Results, request: Request, tries: int) -> Tensor:
    """Of `tries` random points, the one farthest from those that are tried or pending.

    Room beside a failure counts for less, since that place is likely to fail as well.
    """
    if request.choices is None:
        U = request.domain.sample(tries, request.generator)
    else:
        U = request.shuffled_choices()[:tries]
    room = torch.ones_like(U[:, 0])
    if len(results):
        seen = results.sample(slice(None, None, 1 + len(results) // 4096))
        room, nearest = torch.cdist(U, seen.U).min(-1)
        room = torch.where(seen.doubt[nearest] > 0, room / 10, room)
    if request.pending is not None:
        apart = torch.cdist(U, request.pending).amin(-1)
        room = room.minimum(apart) + 1e-3 * apart
    return U[room.argmax(0, keepdim=True)][0]


def some_choices(incumbent: Tensor, request: Request, tuning: Tuning) -> Tensor:
    """Of too many choices to score: those nearest to the incumbent, and others at random."""
    U = request.choices
    assert U is not None
    nearest = (U - incumbent).norm(dim=-1).topk(tuning.nearest_choices, largest=False).indices
    lots = (
        torch.empty_like(U[:, 0]).uniform_(generator=request.generator).index_fill_(0, nearest, 2)
    )
    return U[lots.topk(tuning.listed_points).indices]


def moved_into(domain: Domain, surrogate: Surrogate) -> Tensor:
    """Observed points, moved into a narrowed domain: what a point there has to improve on."""
    U = surrogate.results.U
    assert surrogate.model is not None
    sample = U[recent_and_spaced(len(U), surrogate.algorithm.tuning.sample_rows, U.device)]
    return domain.snap(
        torch.cat([surrogate.transform.invert(surrogate.model.incumbent()[0][None]), sample])
    )
