"""The fit to a sample on which the global model is built: warp, bends, noise and lengthscales."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_gpei.models.algebra import LENGTHSCALE, NOISE
from botorch_gpei.models.cells.state import State
from botorch_gpei.models.cube_transform import CubeTransform, nonzero
from botorch_gpei.models.fit.sample_fit import (
    Fit,
    InputWarps,
    fit_hyperparameters,
    noise_factor,
    standardized,
)
from botorch_gpei.models.kernels import Matern52

from .inputs import InputKinds
from .noise import NoiseFeatures
from .priors import sample_prior
from .results import Sample
from .warps import OutputWarp, compressions


@dataclass(frozen=True)
class GlobalFit:
    warp: OutputWarp
    transform: CubeTransform
    features: NoiseFeatures
    fit: Fit  # of one version
    state: State

    @property
    def noise_direction(self) -> Tensor | None:
        origin = self.features.origin
        return None if origin is None else self.fit.slopes[0, : len(origin)]

    def rows(self, sample: Sample) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Results as the model takes them: points, outputs, known variances and noise factors."""
        factor = noise_factor(self.features(sample), self.fit.slopes[0])
        return self.transform(sample.U), *self.warp(sample.y, sample.doubt), factor


def fit_global(
    sample: Sample, linear: OutputWarp, kinds: InputKinds, exact: bool, earlier: GlobalFit | None
) -> GlobalFit:
    """Fit a GP under each compression of poor results, and keep the likeliest."""
    tuning, (n, d), U = kinds.tuning, sample.U.shape, sample.U
    warps = compressions(linear, sample.y, earlier.warp if earlier else None, tuning)
    fresh = 2 * (n < tuning.fresh_starts_below)
    warps += warps[:1] * fresh
    Y, var = (torch.stack(p) for p in zip(*(w(sample.y, sample.doubt) for w in warps), strict=True))
    data, shift, scale = standardized(U, Y, var)
    features = NoiseFeatures.of(sample.sem, None if kinds.even_noise else U.mean(0))
    bends = InputWarps(kinds.ordered) if len(kinds.ordered) and tuning.bend else None
    slopes = features.prior(tuning)
    stated = None if features.typical_sem is None else features.typical_sem / linear.unit / scale
    spreads = [tuning.bend] * len(kinds.ordered) if bends else []
    prior, start = sample_prior(data, kinds, 1.0, spreads, slopes, stated, exact)
    iterations = tuning.cold_iterations
    if earlier and n >= tuning.cold_below and earlier.fit.slopes.shape[-1] == len(slopes):
        warm, iterations = len(warps) - fresh, tuning.warm_iterations
        for new, old in zip(vars(start).values(), vars(earlier.fit).values(), strict=True):
            new[:warm] = old
    if fresh:  # a rugged function without noise can pass for a smooth one with it, and the reverse
        start.theta[-2, NOISE] += 2.5
        start.theta[-1, LENGTHSCALE] -= 1.5
        start.theta[-1, NOISE] -= 4
    columns = features(sample)
    fit, loss = fit_hyperparameters(Matern52(), data, bends, columns, prior, start, iterations)
    jacobians = [w.slope(sample.y).log().sum() - tuning.warp_evidence * w.strength for w in warps]
    best = int((loss + n * scale.log() - torch.stack(jacobians)).argmin())
    transform = CubeTransform()
    if bends:
        bend = U.new_zeros(d).index_copy(0, bends.columns, bends.bend(fit.coordinates[best]))
        transform = CubeTransform(nonzero(bend))
    state = State.whole(fit.theta[best], shift[best], scale[best])
    return GlobalFit(warps[best], transform, features, fit[[best]], state)
