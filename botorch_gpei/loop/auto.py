"""The `"auto"` strategy: scaled EI on a fitted `PartitionedGP`, over a cycle of regions."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from ..acquisition.analytic import LogScaledExpectedImprovement
from ..acquisition.omega import Schedule
from ..models.algebra import LENGTHSCALE, NOISE
from ..models.fitting import fit_partitioned_gp
from ..models.kernels import Matern52
from ..models.partitioned import PartitionedGP
from ..models.state import State
from ..models.table import spaced
from ..optim.search import Effort
from .algorithms import Algorithm
from .focus import Focus
from .recommendation import recommend
from .scouts import along_axes, around_rival
from .space import Space
from .strategy import Request, Strategy
from .warp import Warp, clipping, fit_warp

_LONGEST_DESIGN = 64
_SETTLED = 700  # results, after which the warp stays, since a change touches every cell
_FITTED_AT_ONCE = 256  # best cells of a new cover; the rest keep the sample's fit till they grow
_SPENT = 1e-3  # an EI, in deviations of the output, that is worth less than a look elsewhere
_LOST = 0.3  # an EI, in deviations of the noise, that is lost in it
_CONVERGED = math.log(1e-9)


class Auto(Strategy):
    """Sobol points, then each step maximises scaled EI over the region that `cycle` names.

    A step that finds nothing of worth in its region searches the whole space, and if that has
    nothing left to give either, it goes to an unexplored place.
    """

    # (region, omega), where None is the algorithm's omega
    cycle: tuple[tuple[str, float | None], ...] = (
        ("everywhere", None),
        ("focus", None),
        ("axes", None),
        ("focus", 1.0),
        ("afar", None),
        ("rival", None),
        ("focus", None),
        ("axes", None),
        ("everywhere", None),
        ("focus", 0.3),
    )

    def __init__(
        self,
        space: Space,
        algorithm: Algorithm,
        device: torch.device,
        seed: int,
        budget: int | None,
    ) -> None:
        super().__init__(space, algorithm, device)
        count = min(2 * space.free + 2, _LONGEST_DESIGN, max(2, (budget or 10**6) // 4))
        sobol = qmc.Sobol(space.dim, rng=np.random.default_rng(seed))
        design = sobol.random_base2(math.ceil(math.log2(count)))[:count]
        self.design = space.snap(torch.as_tensor(design, device=device))
        self.fit: tuple[Warp, State] | None = None
        self.focus: Focus | None = None
        self.focus_noise = math.inf  # in the results' own units
        self.built = self.focus_built = self.focus_seen = 0  # numbers of results

    @property
    def warp(self) -> Warp:
        assert self.fit is not None
        return self.fit[0]

    # Inference mode takes a fifth off a step. Its tensors cannot enter autograd; a copy's can.
    @torch.inference_mode()
    def observe(self, U: Tensor, y: Tensor, sem: Tensor, number: Tensor) -> None:
        super().observe(U, y, sem, number)

    @torch.inference_mode()
    def propose(self, request: Request) -> Tensor:
        U = None
        if request.number < len(self.design):
            if request.candidates is None and request.allows(self.design[request.number]):
                U = self.design[request.number]
        elif self.model is not None and not self.warp.flat and self.space.free:
            region, omega = self.cycle[request.number % len(self.cycle)]
            assert self.algorithm.omega is not None
            schedule = Schedule(self.algorithm.omega, None, self.algorithm.delta)
            omega = omega or schedule(self.model, len(self.results))
            if region == "focus":
                U = self._in_focus(request, omega)
            elif region == "axes":
                U = self._along_axes(request, omega)
            elif region == "rival":
                U = self._near_rival(request, spikes_only=False)
            if U is None and (region != "rival" or request.candidates is not None):
                acquisition = self.algorithm.acquisition(self.model, request.pending)
                U = self._maximise(acquisition, request, least=self._worthwhile(region))
                U = self._near_rival(request, spikes_only=True) if U is None else U
        return self.explore(request) if U is None else U

    @torch.inference_mode()
    def recommend(self) -> tuple[int, float, float]:
        results = self.results
        warp = clipping(results.y, results.sem)
        good = (~warp.without_blunders(results.y).isnan()).nonzero()[:, 0]
        y, var = warp(results.y[good], results.sem[good])
        centre, lengthscale, noise = self._leader()
        noise = noise * self.warp.unit / warp.unit
        row, mean, sem = recommend(results.U[good], y, var, centre, lengthscale, noise)
        return int(results.number[good[row]]), warp.top + mean * warp.unit, sem * warp.unit

    def unwarp(self, z: Tensor) -> Tensor:
        return self.warp.invert(z)

    def _effort(self, request: Request) -> Effort:
        """A point of a large batch costs more to place, and its exact place matters less."""
        if request.pending is not None and len(request.pending) >= 8:
            return Effort(restarts=3, raw_samples=96, iterations=2, lazy=True)
        return Effort(restarts=3, raw_samples=192, iterations=3, lazy=True)

    def _trusted(self) -> Tensor:
        return self.results.y if self.fit is None else self.warp.without_blunders(self.results.y)

    def _learn(self, start: int) -> None:
        results = self.results
        due = self.built < _SETTLED and len(results) >= self.built * (1.3 if start < 128 else 1.6)
        if self.model is None or due or self.warp.outgrown_by(results.filled[start:]):
            self._rebuild()
        else:
            y, var = self.warp(results.filled[start:, None], results.filled_sem[start:, None])
            self.model.update(results.U[start:], y, var)
        assert self.model is not None
        fit_partitioned_gp(self.model, growth=0.1, max_iterations=4)

    def _rebuild(self) -> None:
        """Choose the warp again on a sample, and draw a new cover with that fit's lengthscales."""
        results = self.results
        self._fill(0, clipping(results.y, results.sem).without_blunders(results.y))
        U, y, sem = results.U, results.filled, results.filled_sem
        few = spaced(len(U), 128, U.device)
        self.fit = fit_warp(U[few], y[few], sem[few], clipping(y, sem), self.fit)
        data = U, *self.warp(y, sem)
        split = self.algorithm.split
        self.model = PartitionedGP._assemble(self.fit[1], data, self.bounds, split, Matern52())
        cells = self.model._bank.partition.cells
        if len(cells) == 1:
            cells.fitted_at.fill_(len(few))
        poor = self.model._bank.cache.extremes[:, 0].argsort(descending=True)[_FITTED_AT_ONCE:]
        cells.fitted_at[poor] = cells.observations[poor]
        self.built, self.focus_built = len(U), 0

    def _leader(self) -> tuple[Tensor, Tensor, Tensor]:
        """The best observed point, and the lengthscales and the noise deviation around it."""
        assert self.model is not None
        centre, theta = self.model._bank.leader()
        noise = (theta[NOISE] / 2).exp() * self.model.output_scale
        # A cell may take fine structure for noise, where the focus has resolved it.
        return centre, theta[LENGTHSCALE].exp(), noise.clamp_max(self.focus_noise / self.warp.unit)

    def _worthwhile(self, region: str) -> float:
        """The log EI, in the model's units, that a step must promise to beat a look elsewhere.

        Under noise, EI at the leader fades only slowly. Were every step content with that, a fit
        that is confident and wrong would never be put to the test.
        """
        assert self.model is not None
        if region != "afar":
            return math.log(_SPENT)
        return math.log(max(_SPENT, _LOST * float(self._leader()[2] / self.model.output_scale)))

    def _in_focus(self, request: Request, omega: float) -> Tensor | None:
        results, n, focus = self.results, len(self.results), self.focus
        due = n >= min(1.15 * self.focus_built, self.focus_built + 100)
        if focus is not None and not due and n >= 1.04 * self.focus_built:
            due = bool(focus.distance(self._leader()[0]) > 0.7 * focus.radius)
        if focus is None or due:
            y, var = self.warp.linear()(results.filled, results.filled_sem)
            earlier = None if focus is None else focus.model._state
            focus = self.focus = Focus(results.U, y, var, *self._leader(), 192, earlier)
            self.focus_built, self.focus_noise = n, float(focus.noise) * self.warp.unit
        elif (seen := self.focus_seen) < n:
            y, var = self.warp.linear()(results.filled[seen:], results.filled_sem[seen:])
            focus.update(results.U[seen:], y, var)
        self.focus_seen = n
        pending = request.pending
        if pending is not None:
            pending = pending[focus.distance(pending) <= focus.radius]
        acquisition = LogScaledExpectedImprovement(focus.model, omega=omega, X_pending=pending)
        least = _CONVERGED - float(focus.model.output_scale.log())
        return self._maximise(acquisition, request, focus.trust_region(), least)

    def _along_axes(self, request: Request, omega: float) -> Tensor | None:
        if request.candidates is not None:
            return None
        leader = self._leader()[0].unsqueeze(0)
        # Believing the leader's mean leaves nothing to learn beside it.
        pending = leader if request.pending is None else torch.cat([request.pending, leader])
        candidates = along_axes(self.space, leader, request.generator)
        acquisition = LogScaledExpectedImprovement(self.model, omega=omega, X_pending=pending)
        request = replace(request, candidates=candidates, pending=pending)
        return self._maximise(acquisition, request, least=math.log(_SPENT))

    def _near_rival(self, request: Request, spikes_only: bool) -> Tensor | None:
        """EI with the rival as the incumbent."""
        if request.candidates is not None:
            return None
        results = self.results
        y = self.warp.linear()(results.filled, results.filled_sem)[0]
        found = around_rival(
            self.space, results.U, y, results.visits, self._leader(), request.generator, spikes_only
        )
        if found is None:
            return None
        acquisition = LogScaledExpectedImprovement(
            self.model, found[0], omega=1.0, X_pending=request.pending
        )
        return self._maximise(acquisition, replace(request, candidates=found[1]))
