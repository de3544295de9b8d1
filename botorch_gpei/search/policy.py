"""Which region and which omega each step takes, and the score that it maximises there."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from ..acquisition.omega import Schedule
from ..optim.candidates import best_candidate
from ..optim.cell_search import CellSearch, Effort
from .algorithms import Algorithm
from .domain import Domain
from .fitted import FittedSurrogate
from .regions import Axes, Everywhere, Request, Site, Spike, TrustRegion, emptiest
from .surrogate import Surrogate

_TRIES = 32  # random points, of which the emptiest is taken


class Policy:
    """The paper's loop: one random point, and then the acquisition's maximum over everything."""

    def __init__(self, algorithm: Algorithm) -> None:
        self.algorithm, self.everywhere = algorithm, Everywhere()

    def propose(self, surrogate: Surrogate, request: Request) -> Tensor:
        if not surrogate.informative:
            return emptiest(surrogate.results.U, request, 1 if request.pending is None else _TRIES)
        U = self._maximise(self.everywhere.site(surrogate, request), request)
        return emptiest(surrogate.results.U, request, _TRIES) if U is None else U

    def _effort(self, request: Request) -> Effort:
        return Effort(restarts=6, raw_samples=384, iterations=6)

    def _maximise(
        self,
        site: Site | None,
        request: Request,
        omega: float | None = None,
        least: float = -math.inf,
    ) -> Tensor | None:
        """The site's best point; None if it is pending or scores no more than `least`."""
        if site is None:
            return None
        model, pending, generator = site.model, site.pending, request.generator
        score = self.algorithm.score(model, pending, site.baseline, omega)
        if site.candidates is None:
            snap, effort = (
                None if request.domain.continuous else request.domain.snap,
                self._effort(request),
            )
            search = CellSearch(model, score, pending, effort, generator, site.box, snap, site.memo)
            U, value = search.best()
        else:
            U, value = best_candidate(model, score, pending, site.candidates, generator, site.box)
        return U if value > least and request.allows(U) else None


class CyclingPolicy(Policy):
    """`"auto"`: Sobol points, and then scaled EI over the regions of `Tuning.cycle` in turn.

    A step that finds nothing of worth in its region searches everywhere. If that has nothing left
    to give either, it follows up a spike or goes to an unexplored place.
    """

    def __init__(self, algorithm: Algorithm, domain: Domain, seed: int, budget: int | None) -> None:
        super().__init__(algorithm)
        self.tuning = algorithm.tuning
        self.trust_region, self.axes, self.spike = TrustRegion(), Axes(), Spike()
        count = min(2 * domain.free + 2, self.tuning.longest_design, max(2, (budget or 10**6) // 4))
        sobol = qmc.Sobol(domain.dim, rng=np.random.default_rng(seed))
        design = sobol.random_base2(math.ceil(math.log2(count)))[:count]
        self.design = torch.as_tensor(design, device=domain.bounds.device)

    def propose(self, surrogate: Surrogate, request: Request) -> Tensor:
        assert isinstance(surrogate, FittedSurrogate)
        U = None
        if request.step < len(self.design):
            planned = request.domain.snap(self.design[request.step])
            U = planned if request.choices is None and request.allows(planned) else None
        elif surrogate.informative and request.domain.free:
            U = self._step(surrogate, request)
        return emptiest(surrogate.results.U, request, _TRIES) if U is None else U

    def _step(self, surrogate: FittedSurrogate, request: Request) -> Tensor | None:
        algorithm, tuning, model = self.algorithm, self.tuning, surrogate.model
        assert algorithm.omega is not None and model is not None
        region, omega = tuning.cycle[request.step % len(tuning.cycle)]
        schedule = Schedule(algorithm.omega, None, algorithm.delta)
        omega = omega or schedule(model.gp, len(surrogate.results))
        U, least = None, tuning.min_ei_in_output_sd
        if region == "local":
            if site := self.trust_region.site(surrogate, request):
                converged = math.log(tuning.min_local_ei / float(site.model.scale))
                U = self._maximise(site, request, omega, converged)
        elif region == "axes":
            U = self._maximise(self.axes.site(surrogate, request), request, omega, math.log(least))
        elif region == "global_above_noise":
            # Under noise, EI at the leader fades only slowly. Were every step content with that,
            # a fit that is confident and wrong would never be put to the test.
            noise = float(surrogate.leader().noise / model.scale)
            least = max(least, tuning.min_ei_in_noise_sd * noise)
        if U is None:
            site = self.everywhere.site(surrogate, request)
            U = self._maximise(site, request, least=math.log(least))
        if U is None and tuning.spike_candidates:
            U = self._maximise(self.spike.site(surrogate, request), request, omega=1.0)
        return U

    def _effort(self, request: Request) -> Effort:
        """A point of a large batch costs more to place, and its exact place matters less."""
        tuning, crowded = self.tuning, request.pending is not None and len(request.pending) >= 8
        samples, iterations = tuning.raw_samples // (1 + crowded), tuning.iterations - crowded
        return Effort(tuning.restarts, samples, iterations, lazy=True)
