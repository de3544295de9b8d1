"""The paper's loop: one random point, and then the acquisition's maximum over everything."""

from __future__ import annotations

import math

from torch import Tensor

from botorch_gpei.acquisition.scores import CellScore, beta, bound_score, improvement_score
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.optim.ascent import outside
from botorch_gpei.optim.candidates import best_candidate
from botorch_gpei.optim.cell_search import CellSearch, Effort, Memo
from botorch_gpei.search.algorithms import Algorithm
from botorch_gpei.search.surrogate.outcomes import Outcomes

from .design import maximin_point
from .request import Request, Requests, in_turn

_EFFORT = Effort(restarts=6, raw_samples=384, iterations=6)


class PaperPolicy:
    def __init__(self, algorithm: Algorithm) -> None:
        self.algorithm = algorithm
        self._memo = Memo()
        self._builds = 0

    def batch(self, outcomes: Outcomes, requests: Requests, count: int) -> Tensor:
        return in_turn(lambda request: self._propose(outcomes, request), requests, range(count))

    def _propose(self, outcomes: Outcomes, request: Request) -> Tensor:
        surrogate = outcomes.surrogates[0]
        if surrogate.model is None and request.pending is None:
            return maximin_point(surrogate.results, request, tries=1)
        point = None if surrogate.model is None else self._maximise(outcomes, request)
        if point is None or not request.allows(point):
            return maximin_point(surrogate.results, request)
        return point

    def _maximise(self, outcomes: Outcomes, request: Request) -> Tensor | None:
        surrogate = outcomes.surrogates[0]
        domain = request.domain
        model = surrogate.model
        pending = request.believed
        generator = request.generator
        assert model is not None
        if self._builds != surrogate.builds:  # the cells have new numbers
            self._memo = Memo()
            self._builds = surrogate.builds
        score = self._score(model, outcomes, request)
        if (U := request.choices) is None:
            snap = request.snap_in(surrogate.transform)
            V, value = CellSearch(
                model, score, pending, _EFFORT, generator, domain.box, snap, self._memo
            ).best()
            return domain.snap(V) if value > -math.inf else None
        if domain.box is not None and not len(U := U[~outside(U, *domain.box)]):
            return None
        index, value = best_candidate(model, score, pending, U, generator)
        return U[index][0] if value > -math.inf else None

    def _score(self, model: UnitModel, outcomes: Outcomes, request: Request) -> CellScore:
        algorithm = self.algorithm
        domain = request.domain
        points = outcomes.points
        if algorithm.omega is None:
            bounds = algorithm.rkhs_bound, algorithm.noise_bound
            return bound_score(1.0, beta(model.information_gain, *bounds, algorithm.delta))
        omega = algorithm.scheduled_omega(model, model.num_observations)
        best = model.best_means()
        incumbent = algorithm.incumbent
        if domain.box is not None or not outcomes.all_allowed:
            # Only what the domain allows may set the bar.
            U = points.U[points.eligible] if points.eligible.any() else points.U
            if outcomes.all_allowed:
                U = outcomes.spread_sample(model.incumbent()[0][None])
            best = model.means(domain.snap(U)).amax(0, True).expand_as(best)
            incumbent = "global"
        return improvement_score(model, 1.0, best, omega, incumbent, request.believed)
