"""The surrogate of `"auto"`: a warp, a fitted global model, and a local one around the leader."""

from __future__ import annotations

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from ..models.fitting import fit_grown, from_fit
from ..models.kernels import Matern52
from ..models.partitioned import PartitionedGP
from ..models.table import spaced
from ..models.unit import UnitModel
from .algorithms import Algorithm
from .calibration import Calibration, calibrate
from .drift import trend
from .local import Leader, LocalModel
from .results import Repeats, Sample
from .setting import Setting
from .surrogate import Surrogate
from .warp import Warp, clipping


class FittedSurrogate(Surrogate):
    def __init__(self, algorithm: Algorithm, like: Tensor, setting: Setting) -> None:
        super().__init__(algorithm, like)
        self.setting, self.tuning, self.repeats = setting, setting.tuning, Repeats()
        self._calibration: Calibration | None = None
        self._local: LocalModel | None = None
        self._local_warp: Warp | None = None  # in whose units the local model works
        self._twin: FittedSurrogate | None = None
        self._drifting = False
        self._built = self._local_built = self._local_seen = 0  # numbers of results

    @property
    def warp(self) -> Warp:
        assert self._calibration is not None
        return self._calibration.warp

    @property
    def informative(self) -> bool:
        return self.model is not None and not self.warp.flat

    def observe(self, U: Tensor, y: Tensor, sem: Tensor) -> None:
        self._twin = None
        self.repeats.add(U, y, sem)
        super().observe(U, y, sem)
        # Noise that varies with the place can explain a narrow peak away. Results that agree on
        # such a peak rule that out, until a repeat shows that some place is noisy after all.
        if self.informative and self.repeats.count and self._calibration is not None:
            quiet = self.repeats.widest < self.tuning.quiet_repeats * self.warp.unit
            if quiet != self.setting.even_noise and (not quiet or self.contest(self.warp)[2]):
                self.setting = replace(self.setting, even_noise=quiet)
                self._calibration = None
                self.model = self._rebuild()

    def leader(self, warp: Warp) -> Leader:
        """The best observed point, with its noise in the units of `warp`."""
        leader, challenger, confirmed = self.contest(warp)
        return leader._replace(point=challenger) if confirmed and challenger is not None else leader

    def contest(self, warp: Warp) -> tuple[Leader, Tensor | None, bool]:
        """The models' leader; a recent result clearly above it; and whether another one agrees.

        A cell may take fine structure for noise, where the local model has resolved it. So that
        model has the last word, unless the global leader lies beyond it and may be as good. Both
        may take a narrow peak for noise, which two results that agree on it refute.
        """
        assert self.model is not None
        V, cell, result = self.model.leader()
        metric = self.model.lengthscale(cell)[0].reciprocal().diag_embed()
        noise = self.model.noise(cell)[0] * self.model.scale * (self.warp.unit / warp.unit)
        leader = Leader(self.chart.invert(V), metric, noise)
        level = warp.linear().apply(self.warp.invert(self.model.unstandardize(result)))
        if self._local is not None and (own := self._local_warp) is not None:
            near, mean = self._local.leader()
            near = near._replace(noise=noise.minimum(near.noise * (own.unit / warp.unit)))
            mean = warp.linear().apply(own.invert(mean))
            if (mean - 2 * near.noise > level) | self._local.covers(leader.point):
                leader, level = near, mean
        recent = linear(self.results.sample(slice(-self.tuning.spike_memory, None)), warp)
        high, top = recent.y.max(0, keepdim=True)
        clear, point = self.tuning.clear_of_noise * leader.noise, recent.U[top][0]
        if high - level <= clear or len(recent.y) < 2:
            return leader, None, False
        low = recent.y[(recent.U - point).norm(dim=-1).topk(2, largest=False).indices].min()
        return leader, point, bool(low - level > clear.maximum(3 * (high - low)))

    def local(self) -> LocalModel:
        """The model around the leader, brought up to date."""
        n, tuning = len(self.results), self.tuning
        local, warp, built, seen = (
            self._local,
            self._local_warp,
            self._local_built,
            self._local_seen,
        )
        if local is not None and warp is not None and seen < n:
            local.update(linear(self.results.sample(slice(seen, n)), warp))
        due = n >= min(tuning.local_growth * built, built + tuning.local_patience)
        if local is not None and not due and n >= tuning.local_min_growth * built:
            leader, _, overtaken = self.contest(self.warp)
            due = overtaken or bool(
                local.distance(leader.point) > tuning.local_drift * local.radius
            )
        if local is None or due:
            local = self.around_leader(self.results.sample(), self.warp, tuning.local_rows)
            self._local_built, self._local_warp = n, self.warp.linear()
        self._local, self._local_seen = local, n
        return local

    def on_the_cube(self) -> PartitionedGP | None:
        """If the model has bent its inputs, this is its twin without the bends."""
        if self.chart.bend is None:
            return super().on_the_cube()
        if self._twin is None:
            results, setting = self.results, replace(self.setting, ordered=self.setting.ordered[:0])
            self._twin = FittedSurrogate(self.algorithm, results.U, setting)
            self._twin._drifting = True  # one warning is enough
            self._twin.observe(results.U, results.y, results.sem)
        return self._twin.on_the_cube()

    def around_leader(self, sample: Sample, warp: Warp, rows: int) -> LocalModel:
        """A new local model of `sample`, in the linear units of `warp`."""
        earlier = None if self._local is None else self._local.frames
        results, leader, exact = linear(sample, warp), self.leader(warp), self.repeats.exact
        assert self._calibration is not None
        return LocalModel(results, leader, self._calibration, self.setting, rows, exact, earlier)

    def _learn(self, start: int) -> None:
        results, tuning, calibration = self.results, self.tuning, self._calibration
        self._fill(start, self.warp.without_blunders(results.y) if calibration else results.y)
        sampled_whole = len(results) <= tuning.sample_rows
        growth = tuning.rebuild_growth if sampled_whole else tuning.late_rebuild_growth
        due = self._built < tuning.settled_after and len(results) >= self._built * growth
        if (
            not self.model
            or not calibration
            or due
            or self.warp.outgrown_by(results.filled[start:])
        ):
            self.model = self._rebuild()
        else:
            self.model.add(*calibration.rows(results.sample(slice(start, None))))
        if not sampled_whole:
            fit_grown(self.model.gp, tuning.refit_growth, tuning.refit_iterations, anchored=True)

    def _rebuild(self) -> UnitModel:
        """Calibrate again on a sample, and draw a new cover with that fit's lengthscales."""
        results, tuning, earlier = self.results, self.tuning, self._calibration
        self._fill(0, clipping(results.y, results.sem).without_blunders(results.y))
        few = results.sample(spaced(len(results), tuning.sample_rows, results.U.device))
        warp = clipping(results.filled, results.sem)
        self._calibration = fit = calibrate(few, warp, self.setting, self.repeats.exact, earlier)
        self.chart, self.builds, self._built = fit.chart, self.builds + 1, len(results)
        if earlier is None or not 0.5 < warp.unit / earlier.warp.unit < 2:
            self._local_built = 0  # its clipping no longer suits the results
        self._check_drift(fit, few)
        data, split = fit.rows(results.sample()), self.algorithm.split
        most = tuning.cells_fitted_at_once
        return UnitModel(from_fit(fit.state, data, split, Matern52(), len(few.y), most))

    def _check_drift(self, calibration: Calibration, sample: Sample) -> None:
        tuning = self.tuning
        if self._drifting or len(sample.y) < tuning.probe_after or self.repeats.exact:
            return
        change, errors = trend(calibration, sample)
        if abs(errors) > tuning.drift_errors and abs(change) > tuning.least_drift:
            self._drifting = True
            warnings.warn(
                f"the results drift: at the same points, they have changed by about "
                f"{abs(change) * self.warp.unit:.2g} over {len(self.results)} evaluations. That "
                "misleads the search; remove the cause, or subtract the result of a control",
                stacklevel=2,
            )


def linear(sample: Sample, warp: Warp) -> Sample:
    """The results scaled and clipped by `warp`, but not compressed."""
    sem, doubt = (torch.clamp_max(error / warp.unit, 1e50) for error in (sample.sem, sample.doubt))
    return Sample(sample.U, warp.linear().apply(sample.y), sem, doubt)
