"""The fit to a sample on which the global model is built: the warps, the noise and lengthscales."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_gpei.models.algebra import NOISE, standardized
from botorch_gpei.models.cells.state import State
from botorch_gpei.models.cube_transform import CubeTransform
from botorch_gpei.models.factors import MeanTerm
from botorch_gpei.models.fit.coordinates import InputWarps
from botorch_gpei.models.fit.hyperparameters import Hyperparameters
from botorch_gpei.models.kernels import Matern52
from botorch_gpei.search.related.weights import Agreement, fitted_with

from .blocks import Block, Shifted, ShiftTerm, indicators, shifts_under
from .inputs import InputKinds
from .noise import NoiseFeatures
from .priors import (
    COLD_STEPS,
    INPUT_WARP,
    WARM_FROM,
    WARM_STEPS,
    expected_lengthscale,
    sample_prior,
)
from .results import Sample
from .warps import OutputWarp, compressions

SAMPLE_ROWS = 128  # results on which the warps and the first lengthscales are chosen
_FRESH_BELOW = 100  # results; until then two fresh starts compete with the last fit
_WARP_EVIDENCE = 2.0  # the log likelihood that each stronger compression must gain


@dataclass(frozen=True)
class GlobalFit:
    warp: OutputWarp
    transform: CubeTransform
    features: NoiseFeatures
    fit: Hyperparameters  # of one version
    state: State
    term: MeanTerm | None  # what the related runs and the blocks add to the mean
    agreement: Agreement | None
    logs: bool  # whether the wide ranges are on a log scale

    @property
    def noise_direction(self) -> Tensor | None:
        features = self.features
        return None if features.origin is None else self.fit.slopes[0, : len(features.columns)]

    def rows(self, sample: Sample) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Results as the model takes them: points, outputs, known variances and noise factors."""
        factor = self.fit.noise_factor(self.features(sample))[0]
        return self.transform(sample.U), *self.warp(sample.y, sample.filled_sem), factor


def fit_global(
    sample: Sample,
    linear: OutputWarp,
    kinds: InputKinds,
    exact: bool,
    earlier: GlobalFit | None,
    blocks: list[Block],
) -> GlobalFit:
    """Fit a GP under each compression of poor results and on each scale, and keep the likeliest."""
    U = sample.U
    n, d = U.shape
    warps = compressions(linear, sample.y, earlier.warp if earlier else None)
    fresh = 2 * (n < _FRESH_BELOW)
    own = len(warps)
    logs = [earlier is not None and earlier.logs] * own
    logs += [not logs[0]] * (kinds.log_stretch is not None) + logs[:1] * fresh
    warps += warps[:1] * (len(logs) - own)
    Y, var = (
        torch.stack(p) for p in zip(*(w(sample.y, sample.filled_sem) for w in warps), strict=True)
    )
    data, shift, scale = standardized(U, Y, var)
    even = kinds.even_noise or linear.averaged  # or a place that always fails would pass for noisy
    features = NoiseFeatures.of(sample.sem, None if even else U.mean(0), kinds.noisy)
    base = None if kinds.log_stretch is None else U.new_tensor(logs)[:, None] * kinds.log_stretch
    input_warps = InputWarps(kinds.ordered, base) if len(kinds.ordered) else None
    slopes = features.prior()
    stated = None if features.typical_sem is None else features.typical_sem / linear.unit / scale
    further = [INPUT_WARP] * len(kinds.ordered) + slopes
    prior = sample_prior(data, kinds, 1.0, further, stated, exact)
    values = prior.centre.clone()
    iterations = COLD_STEPS
    if earlier and n >= WARM_FROM and earlier.fit.slopes.shape[-1] == len(slopes):
        values[:own] = earlier.fit.values
        iterations = WARM_STEPS
    if fresh:  # a rugged function without noise can pass for a smooth one with it, and the reverse
        values[-2, NOISE] += 2.5
        values[-1, :d] -= 1.5
        values[-1, NOISE] -= 4
    start = Hyperparameters(Matern52(), values, d, input_warps)
    rest = data
    blocks = [block for block in blocks if len(block.codes) > 1]
    # The shift of a level would pass for disagreement. It is no term: as one, it did harm.
    shifted: Shifted = [*blocks, *kinds.levels]
    if shifted:
        shifts = shifts_under(start, shifted, data, features(sample), alike=True)
        rest = replace(data, y=data.y - shifts @ indicators(shifted, U).T)
    fit, loss, weights = fitted_with(
        kinds.related, U, start, rest, prior, iterations, features(sample)
    )
    fit = fit.unless_equal(data, prior)
    jacobians = [w.slope(sample.y).log().sum() - _WARP_EVIDENCE * w.strength for w in warps]
    best = int((loss + n * scale.log() - torch.stack(jacobians)).argmin())
    transform = CubeTransform()
    if input_warps:
        transform = CubeTransform(input_warps.of([best]).of_all(fit.warp_parameters[best], d))
    state = State.whole(fit.theta[best], shift[best], scale[best])
    term: MeanTerm | None = None if weights is None else weights.term(best, transform)
    if blocks:
        shifts = shifts_under(fit, blocks, data, features(sample), alike=False)
        term = ShiftTerm(blocks, shifts[best], term)
    agreement = None
    if kinds.related is not None:
        agreement = Agreement.of(kinds.related, U, data.y[best], expected_lengthscale(kinds, 1.0))
    return GlobalFit(
        warps[best], transform, features, fit.of([best]), state, term, agreement, logs[best]
    )
