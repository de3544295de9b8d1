"""The surrogate of `"auto"`: a warp, a fitted global model, and a local one around the incumbent."""

from __future__ import annotations

import math
import warnings
from dataclasses import replace

import torch
from torch import Tensor

from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.fit.fitting import fit_grown, from_fit
from botorch_gpei.models.kernels import Matern52
from botorch_gpei.models.partitioned import PartitionedGP
from botorch_gpei.models.tensor_table import spaced
from botorch_gpei.models.view import as_botorch_model
from botorch_gpei.search.algorithms import Algorithm

from .drift import trend
from .fixed import Surrogate
from .global_fit import GlobalFit, fit_global
from .inputs import InputKinds
from .local import Incumbent, LocalModel
from .results import Repeats, Sample
from .warps import OutputWarp, around_limit, clipping


class FittedSurrogate(Surrogate):
    """Learns how to warp, weigh and fit one outcome's results, and when to do so again.

    Attributes:
        limit: Whether the outcome is a constraint, which holds above zero.
        nadir: With several objectives, the worst result on the front. No better one is compressed.
    """

    def __init__(self, algorithm: Algorithm, like: Tensor, kinds: InputKinds, limit: bool) -> None:
        super().__init__(algorithm, like)
        self.limit, self.nadir = limit, math.inf
        self.kinds, self.tuning, self.repeats = kinds, kinds.tuning, Repeats()
        self._global_fit: GlobalFit | None = None
        self._local: LocalModel | None = None
        self._twin: FittedSurrogate | None = None
        self._drifting = False
        # Numbers of results.
        self._built = self._local_built = self._local_checked = self._local_seen = 0

    @property
    def warp(self) -> OutputWarp:
        assert self._global_fit is not None
        return self._global_fit.warp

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
            if quiet != self.kinds.even_noise and (not quiet or self.contest(self.warp)[2]):
                self.kinds = replace(self.kinds, even_noise=quiet)
                self._global_fit = None
                self.model = self._rebuild()

    def moments(self, U: Tensor) -> tuple[Tensor, Tensor]:
        mean, deviation = super().moments(U)
        if self.model is None:
            return mean, deviation
        return self.warp.restore(mean, self.tuning.widening * deviation)

    def scaling(self, y: Tensor) -> OutputWarp:
        """The warp, without compression, that suits `y`, a version of all the results."""
        return around_limit(y) if self.limit else clipping(y, self.results.sem)

    def sees_locally(self, point: Tensor) -> bool:
        return self._local is not None and bool(self._local.covers(point))

    def incumbent(self, warp: OutputWarp, point: Tensor | None = None) -> Incumbent:
        """The best observed point, or the given one, with its noise in the units of `warp`."""
        if point is not None:
            assert self.model is not None
            if self._local is not None and self.sees_locally(point):
                near = self._local.incumbent()[0]
                return Incumbent(
                    point, near.metric, near.noise * (self._local.warp.unit / warp.unit)
                )
            return self._in_cell(point, self.model.locate(self.transform(point[None])), warp)
        incumbent, challenger, confirmed = self.contest(warp)
        return (
            incumbent._replace(point=challenger)
            if confirmed and challenger is not None
            else incumbent
        )

    def contest(self, warp: OutputWarp) -> tuple[Incumbent, Tensor | None, bool]:
        """The models' incumbent; a recent result clearly above it; and whether another one agrees.

        A cell may take fine structure for noise, where the local model has resolved it. So that
        model has the last word, unless the global incumbent lies beyond it and may be as good. Both
        may take a narrow peak for noise, which two results that agree on it refute.
        """
        assert self.model is not None
        V, cell, result = self.model.incumbent()
        incumbent = self._in_cell(self.transform.invert(V), cell, warp)
        level = warp.linear().apply(self.warp.invert(self.model.unstandardize(result)))
        if self._local is not None:
            (near, mean), own = self._local.incumbent(), self._local.warp
            near = near._replace(noise=incumbent.noise.minimum(near.noise * (own.unit / warp.unit)))
            mean = warp.linear().apply(own.invert(mean))
            if (mean - 2 * near.noise > level) | self._local.covers(incumbent.point):
                incumbent, level = near, mean
        recent = linear(self.results.sample(slice(-self.tuning.spike_memory, None)), warp)
        high, top = recent.y.max(0, keepdim=True)
        clear, point = self.tuning.clear_of_noise * incumbent.noise, recent.U[top][0]
        if high - level <= clear or len(recent.y) < 2:
            return incumbent, None, False
        low = recent.y[(recent.U - point).norm(dim=-1).topk(2, largest=False).indices].min()
        return incumbent, point, bool(low - level > clear.maximum(3 * (high - low)))

    def local(self, point: Tensor | None = None) -> LocalModel:
        """The model around the incumbent, or around `point`, brought up to date."""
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
            local = self.around_incumbent(
                self.results.sample(), self.warp, tuning.local_rows, point
            )
            self._local_built = self._local_checked = n
        self._local, self._local_seen = local, n
        return local

    def on_the_cube(self) -> PartitionedGP | None:
        """If the model has bent its inputs, this is its twin without the bends."""
        if self.transform.bend is None:
            return None if self.model is None else as_botorch_model(self.model)
        if self._twin is None:
            results, kinds = self.results, replace(self.kinds, ordered=self.kinds.ordered[:0])
            self._twin = FittedSurrogate(self.algorithm, results.U, kinds, self.limit)
            self._twin._drifting = True  # one warning is enough
            self._twin.observe(results.U, results.y, results.sem)
        return self._twin.on_the_cube()

    def around_incumbent(
        self, sample: Sample, warp: OutputWarp, rows: int, point: Tensor | None
    ) -> LocalModel:
        """A new local model of `sample`, in the linear units of `warp`."""
        earlier = None if self._local is None else self._local.local_fit
        results, incumbent, exact = (
            linear(sample, warp),
            self.incumbent(warp, point),
            self.repeats.exact,
        )
        assert self._global_fit is not None
        return LocalModel(
            results, warp.linear(), incumbent, self._global_fit, self.kinds, rows, exact, earlier
        )

    def _in_cell(self, point: Tensor, cell: Tensor, warp: OutputWarp) -> Incumbent:
        assert self.model is not None
        noise = self.model.noise(cell)[0] * self.model.scale * (self.warp.unit / warp.unit)
        return Incumbent(point, self.model.lengthscale(cell)[0].reciprocal().diag_embed(), noise)

    def _learn(self, start: int) -> None:
        results, tuning, global_fit = self.results, self.tuning, self._global_fit
        self._fill(start, self.warp.without_blunders if global_fit else None)
        sampled_whole = len(results) <= tuning.sample_rows
        growth = tuning.rebuild_growth if sampled_whole else tuning.late_rebuild_growth
        due = self._built < tuning.settled_after and len(results) >= self._built * growth
        due |= len(results) >= 2 * start > 0 and not sampled_whole  # as cheap as an update
        if not self.model or not global_fit or due or self.warp.outgrown_by(results.filled[start:]):
            self.model = self._rebuild()
        else:
            self.model.add(*global_fit.rows(results.sample(slice(start, None))))
        if not sampled_whole:
            effort = tuning.refit_growth, tuning.refit_iterations
            fit_grown(self.model, *effort, anchored=True, most=tuning.cells_fitted_at_once)

    def _rebuild(self) -> UnitModel:
        """Calibrate again on a sample, and draw a new cover with that fit's lengthscales."""
        results, tuning, earlier = self.results, self.tuning, self._global_fit
        self._fill(0, self.scaling(results.y).without_blunders)
        few = results.sample(spaced(len(results), tuning.sample_rows, results.U.device))
        warp = self.scaling(results.filled)
        warp = warp if warp.flat else replace(warp, top=min(warp.top, self.nadir))
        self._global_fit = fit = fit_global(few, warp, self.kinds, self.repeats.exact, earlier)
        self.transform, self.builds, self._built = fit.transform, self.builds + 1, len(results)
        if earlier is None or not 0.5 < warp.unit / earlier.warp.unit < 2:
            self._local_built = 0  # its clipping no longer suits the results
        self._check_drift(fit, few)
        data, split = fit.rows(results.sample()), self.algorithm.split
        return from_fit(fit.state, data, split, Matern52(), len(few.y))

    def _check_drift(self, global_fit: GlobalFit, sample: Sample) -> None:
        tuning = self.tuning
        if self._drifting or len(sample.y) < tuning.probe_after or self.limit or self.repeats.exact:
            return
        steps = sample.y[: tuning.probe_after].diff()
        if (steps >= 0).all() or (steps <= 0).all():  # a sorted table says nothing of time
            return
        change, errors = trend(global_fit, sample)
        if abs(errors) > tuning.drift_errors and abs(change) > tuning.least_drift:
            self._drifting = True
            warnings.warn(
                f"the results drift: at the same points, they have changed by about "
                f"{abs(change) * self.warp.unit:.2g} over {len(self.results)} evaluations. That "
                "misleads the search; remove the cause, or subtract the result of a control",
                stacklevel=2,
            )


def linear(sample: Sample, warp: OutputWarp) -> Sample:
    """The results scaled and clipped by `warp`, but not compressed."""
    sem, doubt = (torch.clamp_max(error / warp.unit, 1e50) for error in (sample.sem, sample.doubt))
    return Sample(sample.U, warp.linear().apply(sample.y), sem, doubt)
