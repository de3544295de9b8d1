"""The paper's policy, and how any policy maximises its score over a region."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_gpei.optim.ascent import outside
from botorch_gpei.optim.candidates import best_candidate
from botorch_gpei.optim.cell_search import CellSearch, Effort
from botorch_gpei.search.algorithms import Algorithm
from botorch_gpei.search.surrogate.outcomes import Outcomes

from .regions import Everywhere, Site, maximin_point
from .request import Request

# From a place in a batch, and the points chosen so far, to what is known there.
Requests = Callable[[int, Tensor], Request]
TRIES = 32  # random points, of which the emptiest is taken


class Offer(NamedTuple):
    point: Tensor
    score: float  # in the standardised units of the model that gave it


class Policy:
    """The paper's loop: one random point, and then the acquisition's maximum over everything."""

    def __init__(self, algorithm: Algorithm) -> None:
        self.algorithm, self.everywhere = algorithm, Everywhere()

    def propose(self, outcomes: Outcomes, request: Request) -> Tensor:
        if not (surrogate := outcomes.fullest).informative:
            return maximin_point(
                surrogate.results, request, 1 if request.pending is None else TRIES
            )
        site, points = self.everywhere.site(surrogate, request), outcomes.points
        if not outcomes.plain:  # results that the domain does not allow must not set the bar
            U = points.U[points.eligible] if points.eligible.any() else points.U
            site = replace(site, incumbent=site.model.means(request.domain.snap(U)).amax(0, True))
        offer = self._maximise(site, request)
        return offer.point if offer else maximin_point(surrogate.results, request, TRIES)

    def batch(self, outcomes: Outcomes, requests: Requests, count: int) -> Tensor:
        """`count` points, each chosen with the ones before it pending."""
        return self._in_turn(outcomes, requests, range(count))

    def _in_turn(self, outcomes: Outcomes, requests: Requests, places: Iterable[int]) -> Tensor:
        points = outcomes.points.U[:0]
        for place in places:
            points = torch.cat([points, self.propose(outcomes, requests(place, points))[None]])
        return points

    def _effort(self, request: Request) -> Effort:
        return Effort(restarts=6, raw_samples=384, iterations=6)

    def _maximise(
        self,
        site: Site | None,
        request: Request,
        omega: float | None = None,
        least: float = -math.inf,
    ) -> Offer | None:
        """The site's best point; None if that is not allowed or scores no more than `least`."""
        if site is None:
            return None
        model, transform, generator = site.model, site.transform, request.generator
        pending = None if site.pending is None else transform(site.pending)
        score = self.algorithm.score(model, pending, site.incumbent, omega)
        if (U := site.candidates) is None:
            effort, snap = self._effort(request), request.snap_in(transform)
            search = CellSearch(model, score, pending, effort, generator, site.box, snap, site.memo)
            V, value = search.best()
            U = request.domain.snap(transform.invert(V))
        else:
            if site.box is not None and not len(U := U[~outside(transform(U), *site.box)]):
                return None
            index, value = best_candidate(model, score, pending, transform(U), generator)
            U = U[index][0]
        offer = Offer(U, float(value))
        return offer if offer.score > least and request.allows(U) else None
