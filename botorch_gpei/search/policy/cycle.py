"""The policy of `"auto"`: which region and which omega each step takes."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from botorch_gpei.acquisition.omega import Schedule
from botorch_gpei.optim.cell_search import Effort
from botorch_gpei.search.algorithms import Algorithm
from botorch_gpei.search.domain.domain import Domain
from botorch_gpei.search.surrogate.fitted import FittedSurrogate
from botorch_gpei.search.surrogate.outcomes import Outcomes

from .batch import Batch, fill
from .paper import TRIES, Offer, Policy, Requests
from .regions import Axes, Spike, TrustRegion, maximin_point, some_choices
from .repeats import best_repeat, noise_probe
from .request import Request
from .step import JointStep

_LONGEST_SOBOL = 1 << 16  # points; a longer run starts the sequence again


class CyclingPolicy(Policy):
    """`"auto"`: Sobol points, and then scaled EI over the regions of `Tuning.cycle` in turn.

    A step that finds nothing of worth in its region searches everywhere. If that has nothing left
    to give either, it follows up a spike or goes to an unexplored place. Regions offer only new
    points: a repeat has to earn its place by what it could change.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        domain: Domain,
        seed: int,
        budget: int | None,
        reference: Tensor | None,
    ) -> None:
        super().__init__(algorithm)
        self.reference = reference
        self.tuning = tuning = algorithm.tuning
        self.trust_region, self.axes, self.spike = TrustRegion(), Axes(), Spike()
        count = min(2 * domain.free + 2, tuning.longest_design, max(2, (budget or 10**6) // 4))
        self.seed = seed
        self.design = self._sobol(domain, 0, count)

    def batch(self, outcomes: Outcomes, requests: Requests, count: int) -> Tensor:
        """A large batch has a few ordinary steps, and all its other points come in one pass."""
        if count <= (tuning := self.tuning).longest_turn:
            return super().batch(outcomes, requests, count)
        request = self._prepared(outcomes, requests(0, outcomes.points.U[:0]))
        if not self._informed(outcomes, request):
            if request.choices is None:
                return fill(request, self._sobol(request.domain, request.step, count), count)
            return fill(request, request.shuffled_choices(), count)
        places = [(turn - request.step) % len(tuning.cycle) for turn in tuning.batch_turns]
        first = self._in_turn(outcomes, requests, places)
        request = self._prepared(outcomes, requests(count - 1, first))
        omega = self._scheduled(outcomes.modelled[0])
        batch = Batch(JointStep(outcomes, request, self.reference), omega, first[:2])
        return torch.cat([first, batch.points(count - len(first))])

    def _sobol(self, domain: Domain, start: int, count: int) -> Tensor:
        sobol = qmc.Sobol(max(1, domain.free), rng=np.random.default_rng(self.seed))
        start %= _LONGEST_SOBOL
        shares = sobol.random_base2(math.ceil(math.log2(start + count)))[start : start + count]
        return domain.spread(torch.as_tensor(shares, device=domain.bounds.device))

    def _prepared(self, outcomes: Outcomes, request: Request) -> Request:
        """The request, knowing what was tried, and with a small domain as a list of choices."""
        surrogate, domain = outcomes.fullest, request.domain
        assert isinstance(surrogate, FittedSurrogate)
        request = replace(request, tried=surrogate.repeats.tried)
        listed = request.choices is None and domain.size <= self.tuning.listed_points
        return request.among(domain.everything()) if listed else request

    def _informed(self, outcomes: Outcomes, request: Request) -> bool:
        """Whether the design is over, and the models have something to say."""
        if request.step < len(self.design) or not request.domain.free:
            return False
        contested = outcomes.plain or len(outcomes.shortlist) > 0
        return contested and any(surrogate.informative for surrogate in outcomes.modelled)

    def propose(self, outcomes: Outcomes, request: Request) -> Tensor:
        surrogate = outcomes.fullest
        assert isinstance(surrogate, FittedSurrogate)
        planned = request.step < len(self.design) and request.choices is None
        request, informed = self._prepared(outcomes, request), self._informed(outcomes, request)
        if planned and request.allows(U := request.domain.snap(self.design[request.step])):
            return U
        probing = informed and (request.step + 1) % self.tuning.probe_period == 0
        if probing and (again := noise_probe(outcomes, request)) is not None:
            return again
        old = None
        if request.choices is not None:
            tried = surrogate.repeats.tried(request.choices)
            old, new = request.choices[tried], request.choices[~tried]
            request = replace(request, choices=new) if len(new) else replace(request, tried=None)
            if informed and len(new) > self.tuning.listed_points:
                few = some_choices(outcomes.an_incumbent(), request, self.tuning)
                request = replace(request, choices=few)
        point = None
        if informed and outcomes.plain:
            offer = self._step(surrogate, request, old)
            point = offer.point if offer else None
        elif informed:
            step = JointStep(outcomes, request, self.reference)
            point = step.propose(*self._turn(outcomes.modelled[0], request))
        return maximin_point(surrogate.results, request, TRIES) if point is None else point

    def _turn(self, surrogate: FittedSurrogate, request: Request) -> tuple[str, float]:
        """This step's region and omega. Fixed features away from the incumbent get the whole slice."""
        region, omega = self.tuning.cycle[request.step % len(self.tuning.cycle)]
        if request.domain.box is not None:
            region = region if region == "local" and _leads_in(surrogate, request) else "fixed"
        return region, omega or self._scheduled(surrogate)

    def _scheduled(self, surrogate: FittedSurrogate) -> float:
        assert self.algorithm.omega is not None and surrogate.model is not None
        schedule = Schedule(self.algorithm.omega, None, self.algorithm.delta)
        return schedule(surrogate.model, len(surrogate.results))

    def _step(
        self, surrogate: FittedSurrogate, request: Request, old: Tensor | None
    ) -> Offer | None:
        tuning, model = self.tuning, surrogate.model
        region, omega = self._turn(surrogate, request)
        assert model is not None
        if request.tried is None:  # no new point is left
            found = best_repeat(surrogate, model, surrogate.transform, request.choices, omega)
            return found and Offer(*found)
        offer, least = None, tuning.min_ei_in_output_sd
        if region == "local":
            site = self.trust_region.site(surrogate, request)
            converged = math.log(tuning.min_local_ei / float(site.model.scale))
            offer = self._maximise(site, request, omega, converged)
            found = best_repeat(surrogate, site.model, site.transform, old, omega)
            if found and found[1] > (offer.score if offer else math.log(least)):
                offer = Offer(*found)
        elif region == "axes":
            lines = self.axes.site(surrogate, request)
            offer = self._maximise(lines, request, omega, math.log(least))
        elif region == "spike":
            offer = self._maximise(self.spike.site(surrogate, request), request, omega=1.0)
        if region in ("global_above_noise", "spike"):
            # Under noise, EI at the incumbent fades only slowly. Were every step content with that,
            # a fit that is confident and wrong would never be put to the test.
            noise = float(surrogate.incumbent(surrogate.warp).noise / model.scale)
            least = max(least, tuning.min_ei_in_noise_sd * noise)
        if offer is None and request.domain.box is not None:
            # Even a small gain is welcome here, since the best of this slice may be untried.
            return self._maximise(self.everywhere.site(surrogate, request), request, omega)
        if offer is None:
            site = self.everywhere.site(surrogate, request)
            own = omega if region.startswith("global") else None
            offer = self._maximise(site, request, own, math.log(least))
        if offer is None and region != "spike":
            offer = self._maximise(self.spike.site(surrogate, request), request, omega=1.0)
        return offer

    def _effort(self, request: Request) -> Effort:
        """A point of a large batch costs more to place, and its exact place matters less."""
        tuning, crowded = self.tuning, request.pending is not None and len(request.pending) >= 8
        samples, iterations = tuning.raw_samples // (1 + crowded), tuning.iterations - crowded
        return Effort(tuning.restarts, samples, iterations, lazy=True)


def _leads_in(surrogate: FittedSurrogate, request: Request) -> bool:
    incumbent = surrogate.incumbent(surrogate.warp).point
    return bool((request.domain.snap(incumbent) - incumbent).abs().max() < 1e-6)
