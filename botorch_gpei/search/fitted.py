"""The surrogate of `"auto"`: a warp, a fitted global model, and a local one around the leader."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from ..models.fitting import fit_grown, from_fit
from ..models.kernels import Matern52
from ..models.partitioned import PartitionedGP
from ..models.table import spaced
from ..models.unit import UnitModel
from ..models.view import as_botorch_model
from .algorithms import Algorithm
from .calibration import Calibration, calibrate
from .drift import trend
from .local import Leader, LocalModel
from .results import Repeats, Sample
from .setting import Setting
from .surrogate import Surrogate
from .warp import Warp, around_limit, clipping


class FittedSurrogate(Surrogate):
    """Learns how to warp, weigh and fit one outcome's results, and when to do so again.

    Attributes:
        limit: Whether the outcome is a constraint, which holds above zero.
        nadir: With several objectives, the worst result on the front. No better one is compressed.
    """

    def __init__(self, algorithm: Algorithm, like: Tensor, setting: Setting, limit: bool) -> None:
        super().__init__(algorithm, like)
        self.limit, self.nadir = limit, math.inf
        self.setting, self.tuning, self.repeats = setting, setting.tuning, Repeats()
        self._calibration: Calibration | None = None
        self._local: LocalModel | None = None
        self._twin: FittedSurrogate | None = None
        self._drifting = False
        # Numbers of results.
        self._built = self._local_built = self._local_checked = self._local_seen = 0

    @property
    def warp(self) -> Warp:
        assert self._calibration is not None
        return self._calibration.warp

    @property
    def informative(self) -> bool:
        return self.model is not None and not self.warp.flat

    def observe(self, U: Tensor, y: Tensor, sem: Tensor) -> None:
        self._twin = None
        repeats = self.repeats.count
        self.repeats.add(U, y, sem)
        super().observe(U, y, sem)
        # Noise that varies with the place can explain a narrow peak away. Results that agree on
        # such a peak rule that out, until a repeat shows that some place is noisy after all.
        if self.informative and self.repeats.count > repeats:
            quiet = self.repeats.widest < self.tuning.quiet_repeats * self.warp.unit
            if quiet != self.setting.even_noise and (not quiet or self.contest(self.warp)[2]):
                self.setting = replace(self.setting, even_noise=quiet)
                self._calibration = None
                self.model = self._rebuild()

    def moments(self, U: Tensor) -> tuple[Tensor, Tensor]:
        mean, deviation = super().moments(U)
        if self.model is None:
            return mean, deviation
        return self.warp.restore(mean, self.tuning.widening * deviation)

    def scaling(self, y: Tensor) -> Warp:
        """The warp, without compression, that suits `y`, a version of all the results."""
        return around_limit(y) if self.limit else clipping(y, self.results.sem)

    def sees_locally(self, point: Tensor) -> bool:
        return self._local is not None and bool(self._local.covers(point))

    def leader(self, warp: Warp, point: Tensor | None = None) -> Leader:
        """The best observed point, or the given one, with its noise in the units of `warp`."""
        if point is not None:
            assert self.model is not None
            if self._local is not None and self.sees_locally(point):
                near = self._local.leader()[0]
                return Leader(point, near.metric, near.noise * (self._local.warp.unit / warp.unit))
            return self._in_cell(point, self.model.locate(self.chart(point[None])), warp)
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
        leader = self._in_cell(self.chart.invert(V), cell, warp)
        level = warp.linear().apply(self.warp.invert(self.model.unstandardize(result)))
        if self._local is not None:
            (near, mean), own = self._local.leader(), self._local.warp
            near = near._replace(noise=leader.noise.minimum(near.noise * (own.unit / warp.unit)))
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

    def local(self, point: Tensor | None = None) -> LocalModel:
        """The model around the leader, or around `point`, brought up to date."""
        n, tuning = len(self.results), self.tuning
        local, built, seen = self._local, self._local_built, self._local_seen
        if local is not None and seen < n:
            local.update(linear(self.results.sample(slice(seen, n)), local.warp))
        due = n >= min(tuning.local_growth * built, built + tuning.local_patience)
        if local is not None and not due and n >= tuning.local_min_growth * self._local_checked:
            self._local_checked = n
            centre, overtaken = point, False
            if centre is None:
                (centre, *_), _, overtaken = self.contest(self.warp)
            due = overtaken or bool(local.distance(centre) > tuning.local_drift * local.radius)
        if local is None or due:
            local = self.around_leader(self.results.sample(), self.warp, tuning.local_rows, point)
            self._local_built = self._local_checked = n
        self._local, self._local_seen = local, n
        return local

    def on_the_cube(self) -> PartitionedGP | None:
        """If the model has bent its inputs, this is its twin without the bends."""
        if self.chart.bend is None:
            return None if self.model is None else as_botorch_model(self.model)
        if self._twin is None:
            results, setting = self.results, replace(self.setting, ordered=self.setting.ordered[:0])
            self._twin = FittedSurrogate(self.algorithm, results.U, setting, self.limit)
            self._twin._drifting = True  # one warning is enough
            self._twin.observe(results.U, results.y, results.sem)
        return self._twin.on_the_cube()

    def around_leader(
        self, sample: Sample, warp: Warp, rows: int, point: Tensor | None
    ) -> LocalModel:
        """A new local model of `sample`, in the linear units of `warp`."""
        earlier = None if self._local is None else self._local.frames
        results, leader, exact = linear(sample, warp), self.leader(warp, point), self.repeats.exact
        assert self._calibration is not None
        return LocalModel(
            results, warp.linear(), leader, self._calibration, self.setting, rows, exact, earlier
        )

    def _in_cell(self, point: Tensor, cell: Tensor, warp: Warp) -> Leader:
        assert self.model is not None
        noise = self.model.noise(cell)[0] * self.model.scale * (self.warp.unit / warp.unit)
        return Leader(point, self.model.lengthscale(cell)[0].reciprocal().diag_embed(), noise)

    def _learn(self, start: int) -> None:
        results, tuning, calibration = self.results, self.tuning, self._calibration
        self._fill(start, self.warp.without_blunders if calibration else None)
        sampled_whole = len(results) <= tuning.sample_rows
        growth = tuning.rebuild_growth if sampled_whole else tuning.late_rebuild_growth
        due = self._built < tuning.settled_after and len(results) >= self._built * growth
        due |= len(results) >= 2 * start > 0 and not sampled_whole  # as cheap as an update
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
            effort = tuning.refit_growth, tuning.refit_iterations
            fit_grown(self.model, *effort, anchored=True, most=tuning.cells_fitted_at_once)

    def _rebuild(self) -> UnitModel:
        """Calibrate again on a sample, and draw a new cover with that fit's lengthscales."""
        results, tuning, earlier = self.results, self.tuning, self._calibration
        self._fill(0, self.scaling(results.y).without_blunders)
        few = results.sample(spaced(len(results), tuning.sample_rows, results.U.device))
        warp = self.scaling(results.filled)
        warp = warp if warp.flat else replace(warp, top=min(warp.top, self.nadir))
        self._calibration = fit = calibrate(few, warp, self.setting, self.repeats.exact, earlier)
        self.chart, self.builds, self._built = fit.chart, self.builds + 1, len(results)
        if earlier is None or not 0.5 < warp.unit / earlier.warp.unit < 2:
            self._local_built = 0  # its clipping no longer suits the results
        self._check_drift(fit, few)
        data, split = fit.rows(results.sample()), self.algorithm.split
        return from_fit(fit.state, data, split, Matern52(), len(few.y))

    def _check_drift(self, calibration: Calibration, sample: Sample) -> None:
        tuning = self.tuning
        if self._drifting or len(sample.y) < tuning.probe_after or self.limit or self.repeats.exact:
            return
        steps = sample.y[: tuning.probe_after].diff()
        if (steps >= 0).all() or (steps <= 0).all():  # a sorted table says nothing of time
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
