"""The surrogate of `"auto"`: a warp, a global model, and a local one around the incumbent."""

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
from botorch_gpei.search.related.weights import Agreement

from .blocks import Block, at_the_full_level, blocks_in
from .drift import drift
from .fixed import Surrogate
from .global_fit import SAMPLE_ROWS, GlobalFit, fit_global
from .inputs import InputKinds
from .local import CLEAR_OF_NOISE, Incumbent, LocalModel
from .results import Repeats, Sample
from .warps import LimitWarp, OutputWarp, around_limit, clipping

RECENT = 256  # results among which a narrow peak is sought
WIDENING = 1.25  # of a reported deviation, which takes the fitted hyperparameters as known
_QUIET_REPEATS = 0.2  # of the warp's unit; repeats that differ by less show no place to be noisy

# Models are built again when the results have grown by a factor.
_GROWTH = 1.15
_LATE_GROWTH = 1.6  # for the global model beyond its sample, where a rebuild costs more
_SETTLED = 700  # results; then its warps stay, since a change touches every cell
_CELL_GROWTH = 0.1  # the share by which a cell grows between fits
_CELL_STEPS = 4  # of Newton's method; its parent's fit is close
_CELLS_AT_ONCE = 32  # the best that are due; the rest wait until they grow again
_LOCAL_ROWS = 192  # into which the local model pools its results
_LOCAL_PATIENCE = 100  # results; the most between its rebuilds, so that long runs still follow
_LOCAL_MOVE = 0.7  # the share of its radius by which the incumbent may move before one
_MOVE_GROWTH = 1.04  # between checks of that, to bound their cost


class FittedSurrogate(Surrogate):
    """Learns how to warp, weigh and fit one outcome's results, and when to do so again.

    Attributes:
        limit: Whether the outcome is a constraint, which holds above zero.
        nadir: With several objectives, the worst result on the front. No better one is compressed.
        blocks: The categories whose values have come in turn, as plates do.
    """

    def __init__(self, algorithm: Algorithm, like: Tensor, kinds: InputKinds, limit: bool) -> None:
        super().__init__(algorithm, like)
        self.limit, self.nadir = limit, math.inf
        self.kinds = kinds
        self.repeats = Repeats(limit)
        self.blocks: list[Block] = []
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
    def agreement(self) -> Agreement | None:
        """With the related runs."""
        return None if self._global_fit is None else self._global_fit.agreement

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
            quiet = self.repeats.widest < _QUIET_REPEATS * self.warp.unit
            if quiet != self.kinds.even_noise and (not quiet or self.challenge(self.warp)[2]):
                self.kinds = replace(self.kinds, even_noise=quiet)
                self._global_fit = None
                self.model = self._rebuild()

    def moments(self, U: Tensor) -> tuple[Tensor, Tensor]:
        mean, deviation = super().moments(U)
        if self.model is None:
            return mean, deviation
        return self.warp.restore(mean, WIDENING * deviation)

    def scaling(self, y: Tensor) -> OutputWarp:
        """The warp, without compression, that suits `y`, a version of all the results."""
        if self.repeats.by_chance:
            return LimitWarp(0.0, max(map(abs, self.repeats.levels)), flat=False, averaged=True)
        return (around_limit if self.limit else clipping)(y, self.results.sem)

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
        incumbent, challenger, confirmed = self.challenge(warp)
        if confirmed and challenger is not None:
            return incumbent._replace(point=challenger)
        return incumbent

    def challenge(self, warp: OutputWarp) -> tuple[Incumbent, Tensor | None, bool]:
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
            near, mean = self._local.incumbent()
            own = self._local.warp
            near = near._replace(noise=incumbent.noise.minimum(near.noise * (own.unit / warp.unit)))
            mean = warp.linear().apply(own.invert(mean))
            if (mean - 2 * near.noise > level) | self._local.covers(incumbent.point):
                incumbent, level = near, mean
        recent = linear(self.results.sample(slice(-RECENT, None)), warp)
        high, top = recent.y.max(0, keepdim=True)
        clear = CLEAR_OF_NOISE * incumbent.noise
        point = recent.U[top][0]
        if high - level <= clear or len(recent.y) < 2:
            return incumbent, None, False
        low = recent.y[(recent.U - point).norm(dim=-1).topk(2, largest=False).indices].min()
        return incumbent, point, bool(low - level > clear.maximum(3 * (high - low)))

    def local(self, point: Tensor | None = None) -> LocalModel:
        """The model around the incumbent, or around `point`, brought up to date."""
        n = len(self.results)
        local = self._local
        built = self._local_built
        seen = self._local_seen
        if local is not None and seen < n:
            local.update(linear(self.results.sample(slice(seen, n)), local.warp))
        due = n >= min(_GROWTH * built, built + _LOCAL_PATIENCE)
        if local is not None and not due and n >= _MOVE_GROWTH * self._local_checked:
            self._local_checked = n
            centre, overtaken = point, False
            if centre is None:
                (centre, *_), _, overtaken = self.challenge(self.warp)
            due = overtaken or bool(local.distance(centre) > _LOCAL_MOVE * local.radius)
        if local is None or due:
            local = self.around_incumbent(self.results.sample(), self.warp, _LOCAL_ROWS, point)
            self._local_built = self._local_checked = n
        self._local, self._local_seen = local, n
        return local

    def on_the_cube(self) -> PartitionedGP | None:
        """If the model warps its inputs or has a mean term, this is its twin without those."""
        if self.transform.stretch is None and (self.model is None or self.model.term is None):
            return None if self.model is None else as_botorch_model(self.model)
        if self._twin is None:
            results = self.results
            kinds = replace(self.kinds, ordered=self.kinds.ordered[:0], log_stretch=None)
            kinds = replace(kinds, related=None, categories=(), levels=())
            self._twin = self.twin(results.U, results.y, results.sem, kinds)
        return self._twin.on_the_cube()

    def twin(self, U: Tensor, y: Tensor, sem: Tensor, kinds: InputKinds) -> FittedSurrogate:
        """A new surrogate of this outcome, which has seen only these results."""
        twin = FittedSurrogate(self.algorithm, U, kinds, self.limit)
        twin._drifting = True  # one warning is enough
        twin.observe(U, y, sem)
        return twin

    def around_incumbent(
        self, sample: Sample, warp: OutputWarp, rows: int, point: Tensor | None
    ) -> LocalModel:
        """A new local model of `sample`, in the linear units of `warp`."""
        earlier = None if self._local is None else self._local.local_fit
        results = linear(sample, warp)
        incumbent = self.incumbent(warp, point)
        exact = self.repeats.exact
        assert self._global_fit is not None
        return LocalModel(
            results, warp.linear(), incumbent, self._global_fit, self.kinds, rows, exact, earlier
        )

    def _in_cell(self, point: Tensor, cell: Tensor, warp: OutputWarp) -> Incumbent:
        assert self.model is not None
        noise = self.model.noise(cell)[0] * self.model.scale * (self.warp.unit / warp.unit)
        return Incumbent(point, self.model.lengthscale(cell)[0].reciprocal().diag_embed(), noise)

    def _learn(self, start: int) -> None:
        results, global_fit = self.results, self._global_fit
        self._fill(start, self.warp.without_blunders if global_fit else None)
        sampled_whole = len(results) <= SAMPLE_ROWS
        growth = _GROWTH if sampled_whole else _LATE_GROWTH
        due = self._built < _SETTLED and len(results) >= self._built * growth
        due |= len(results) >= 2 * start > 0 and not sampled_whole  # as cheap as an update
        due |= not all(block.has_run(results.U[start:]).any(-1).all() for block in self.blocks)
        if sampled_whole and (levels := self.kinds.levels):  # each full result tells of the levels
            due |= bool(at_the_full_level(levels, results.U[start:]).any())
        if not self.model or not global_fit or due or self.warp.outgrown_by(results.filled[start:]):
            self.model = self._rebuild()
        else:
            self.model.add(*global_fit.rows(results.sample(slice(start, None))))
        if not sampled_whole:
            fit_grown(self.model, _CELL_GROWTH, _CELL_STEPS, anchored=True, most=_CELLS_AT_ONCE)

    def _rebuild(self) -> UnitModel:
        """Fit again to a sample, and draw a new cover with that fit's lengthscales."""
        results, earlier = self.results, self._global_fit
        self._fill(0, self.scaling(results.y).without_blunders)
        few = results.sample(spaced(len(results), SAMPLE_ROWS, results.U.device))
        warp = self.scaling(results.filled)
        warp = warp if warp.flat else replace(warp, top=min(warp.top, self.nadir))
        self.blocks = blocks_in(results.U, self.kinds.categories)
        exact = self.repeats.exact
        self._global_fit = fit = fit_global(few, warp, self.kinds, exact, earlier, self.blocks)
        self.transform = fit.transform
        self.builds += 1
        self._built = len(results)
        if earlier is None or not 0.5 < warp.unit / earlier.warp.unit < 2:
            self._local_built = 0  # its clipping no longer suits the results
        self._check_drift(fit, few)
        data = fit.rows(results.sample())
        split = self.algorithm.split
        return from_fit(fit.state, data, split, Matern52(), len(few.y), fit.term)

    def _check_drift(self, global_fit: GlobalFit, sample: Sample) -> None:
        if self._drifting or self.limit or self.repeats.exact:
            return
        if change := drift(global_fit, sample, self.kinds.levels):
            self._drifting = True
            warnings.warn(
                f"the results drift: at the same points, they have changed by about "
                f"{abs(change) * self.warp.unit:.2g} over {len(self.results)} evaluations. That "
                "misleads the search; remove the cause, or subtract the result of a control",
                stacklevel=2,
            )


def linear(sample: Sample, warp: OutputWarp) -> Sample:
    """The results scaled and clipped by `warp`, but not compressed."""
    sem, filled_sem = (
        torch.clamp_max(error / warp.unit, 1e50) for error in (sample.sem, sample.filled_sem)
    )
    return Sample(sample.U, warp.linear().apply(sample.y), sem, filled_sem)
