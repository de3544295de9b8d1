"""The surrogate of `"auto"`: a warp, a fitted global model, and a local one around the leader."""

from __future__ import annotations

import math

from torch import Tensor

from ..models.fitting import fit_grown, from_fit
from ..models.kernels import Matern52
from ..models.state import State
from ..models.table import spaced
from ..models.unit import UnitModel
from .algorithms import Algorithm
from .local import Leader, LocalModel
from .surrogate import Surrogate
from .warp import Warp, clipping, fit_warp


class FittedSurrogate(Surrogate):
    def __init__(self, algorithm: Algorithm, like: Tensor) -> None:
        super().__init__(algorithm, like)
        self.tuning = algorithm.tuning
        self._fit: tuple[Warp, State] | None = None
        self._local: LocalModel | None = None
        self._local_noise = math.inf  # in the results' own units
        self._built = self._local_built = self._local_seen = 0  # numbers of results

    @property
    def warp(self) -> Warp:
        assert self._fit is not None
        return self._fit[0]

    @property
    def informative(self) -> bool:
        return self.model is not None and not self.warp.flat

    def leader(self) -> Leader:
        """The noise is in units of the warp."""
        assert self.model is not None
        centre, cell = self.model.leader()
        noise = self.model.noise(cell)[0] * self.model.scale
        # A cell may take fine structure for noise, where the local model has resolved it.
        noise = noise.clamp_max(self._local_noise / self.warp.unit)
        return Leader(centre, self.model.lengthscale(cell)[0], noise)

    def local(self) -> LocalModel:
        """The model around the leader, brought up to date."""
        results, n, tuning = self.results, len(self.results), self.tuning
        local, built, seen = self._local, self._local_built, self._local_seen
        due = n >= min(tuning.local_growth * built, built + tuning.local_patience)
        if local is not None and not due and n >= tuning.local_min_growth * built:
            due = bool(local.distance(self.leader().point) > tuning.local_drift * local.radius)
        if local is None or due:
            y, var = self.warp.linear()(results.filled, results.filled_sem)
            earlier = None if local is None else local.model.state
            local = LocalModel(results.U, y, var, self.leader(), tuning.local_rows, tuning, earlier)
            self._local_built, self._local_noise = n, float(local.noise) * self.warp.unit
        elif seen < n:
            y, var = self.warp.linear()(results.filled[seen:], results.filled_sem[seen:])
            local.update(results.U[seen:], y, var)
        self._local, self._local_seen = local, n
        return local

    def predict(self, U: Tensor) -> tuple[Tensor, Tensor]:
        mean, deviation = super().predict(U)
        low, high = (self.warp.invert(mean + side * deviation) for side in (-1, 1))
        return self.warp.invert(mean), high / 2 - low / 2

    def _learn(self, start: int) -> None:
        results, tuning = self.results, self.tuning
        self._fill(start, results.y if self._fit is None else self.warp.without_blunders(results.y))
        growth = tuning.rebuild_growth if start < tuning.sample_rows else tuning.late_rebuild_growth
        due = self._built < tuning.settled_after and len(results) >= self._built * growth
        if self.model is None or due or self.warp.outgrown_by(results.filled[start:]):
            self.model = self._rebuild()
        else:
            y, var = self.warp(results.filled[start:], results.filled_sem[start:])
            self.model.add(results.U[start:], y, var)
        fit_grown(self.model.gp, tuning.refit_growth, tuning.refit_iterations)

    def _rebuild(self) -> UnitModel:
        """Choose the warp again on a sample, and draw a new cover with that fit's lengthscales."""
        results, tuning = self.results, self.tuning
        self._fill(0, clipping(results.y, results.sem).without_blunders(results.y))
        U, y, sem = results.U, results.filled, results.filled_sem
        few = spaced(len(U), tuning.sample_rows, U.device)
        self._fit = fit_warp(U[few], y[few], sem[few], clipping(y, sem), self._fit, tuning)
        self._built, self._local_built, self.builds = len(U), 0, self.builds + 1
        data, split, most = (
            (U, *self.warp(y, sem)),
            self.algorithm.split,
            tuning.cells_fitted_at_once,
        )
        return UnitModel(from_fit(self._fit[1], data, split, Matern52(), len(few), most))
