"""The paper's loop: one random point, and then the acquisition's maximum over everything."""

from __future__ import annotations

from torch import Tensor

from botorch_gpei.acquisition.scores import CellTerm, beta, bound_score, improvement_score
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.optim.cell_search import Memo
from botorch_gpei.optim.greedy import in_turn
from botorch_gpei.optim.scope import maximise
from botorch_gpei.optim.starts import Effort
from botorch_gpei.search.algorithms import Algorithm
from botorch_gpei.search.surrogate.outcomes import Outcomes

from .design import maximin_point
from .request import Request, Requests

_EFFORT = Effort(restarts=6, raw_samples=384, iterations=6)


class PaperPolicy:
    def __init__(self, algorithm: Algorithm) -> None:
        self.algorithm = algorithm
        self._memo = Memo()

    def batch(self, outcomes: Outcomes, requests: Requests, count: int) -> Tensor:
        return in_turn(lambda request: self._propose(outcomes, request), requests, range(count))

    def _propose(self, outcomes: Outcomes, request: Request) -> Tensor:
        surrogate = outcomes.surrogates[0]
        if (model := surrogate.model) is None:
            if request.pending is None:
                return maximin_point(surrogate.results, request, tries=1)
            return maximin_point(surrogate.results, request)
        transform = surrogate.transform
        memo = self._memo.for_build(surrogate.builds)
        scope = request.scope(transform, request.choices, request.domain.box, _EFFORT, memo)
        score = self._score(model, outcomes, request)
        found = maximise(model, transform, score, request.believed, scope, request.generator)
        if found is None or not request.allows(found.point):
            return maximin_point(surrogate.results, request)
        return found.point

    def _score(self, model: UnitModel, outcomes: Outcomes, request: Request) -> CellTerm:
        algorithm = self.algorithm
        domain = request.domain
        points = outcomes.points
        if algorithm.omega is None:
            bounds = algorithm.rkhs_bound, algorithm.noise_bound
            return bound_score(beta(model.information_gain, *bounds, algorithm.delta))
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
        return improvement_score(model, best, omega, incumbent, request.believed)
