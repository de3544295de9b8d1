"""The local model's fit, along the parameters' own axes or along a valley that crosses them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_gpei.models.algebra import LENGTHSCALE, NOISE
from botorch_gpei.models.cells.state import State
from botorch_gpei.models.fit.sample_fit import (
    Fit,
    SmallRotations,
    fit_hyperparameters,
    noise_factor,
    standardized,
)
from botorch_gpei.models.kernels import Radial

from .inputs import InputKinds
from .noise import NoiseFeatures
from .priors import sample_prior
from .results import Sample


@dataclass(frozen=True)
class LocalFit:
    """A fit in the plain frame and, if there are enough results, one in a frame of learned axes.

    Each starts from its own predecessor, so the learned axes keep turning toward a valley even
    while the plain frame is still the likelier.
    """

    fit: Fit  # of one version or two
    rotations: Tensor  # the orthonormal axes of each, as columns
    rotated: bool  # whether the second was chosen
    state: State  # of the chosen one

    @property
    def axes(self) -> Tensor:
        return self.rotations[int(self.rotated)]

    @property
    def relative_noise(self) -> Tensor:
        """The deviation of the noise that grows with depth, as a share of that depth."""
        return (self.fit.slopes[int(self.rotated), -1] / 2).exp()

    def noise_factor(self, features: Tensor, extra: Tensor) -> Tensor:
        """Noise variances, as multiples of the best result's, with an `extra` deviation each."""
        base = self.state.theta[0, NOISE].exp() * self.state.scale.square()
        return (
            noise_factor(features, self.fit.slopes[int(self.rotated), :-1]) + extra.square() / base
        )


def fit_local(
    kernel: Radial,
    sample: Sample,
    steps: Tensor,
    gap: Tensor,
    features: NoiseFeatures,
    kinds: InputKinds,
    exact: bool,
    earlier: LocalFit | None,
) -> LocalFit:
    """`steps` lead from the incumbent to the points of the `sample`, in bent coordinates.

    The noise has a part that grows with `gap`.
    """
    tuning, (n, d), real = kinds.tuning, steps.shape, kinds.real
    pairs = len(real) * (len(real) - 1) // 2
    pairs *= pairs <= tuning.most_shears and n >= pairs + 2 * d
    k = 1 + bool(pairs)
    rotations = steps.new_ones(k, d).diag_embed()
    slopes = [
        *features.prior(tuning),
        (2 * math.log(tuning.relative_noise), tuning.relative_noise_spread),
    ]
    if earlier is not None and earlier.fit.slopes.shape[-1] != len(slopes):
        earlier = None
    lineage = [0, len(earlier.rotations) - 1][:k] if earlier else []
    if earlier:
        rotations = earlier.rotations[lineage]
    var = sample.doubt.square().expand(k, -1)
    data, shift, scale = standardized(steps @ rotations, sample.y.expand(k, -1), var)
    extent = (tuning.local_extent * steps.square().mean().sqrt()).clamp(1e-6, 1.0)
    stated = None if features.typical_sem is None else features.typical_sem / scale
    prior, start = sample_prior(data, kinds, extent, [tuning.shear] * pairs, slopes, stated, exact)
    prior.highest[:, -3] = 2 * math.log(tuning.most_relative_noise)
    iterations = tuning.cold_iterations
    if earlier and n >= tuning.cold_below:
        start.theta[:], start.slopes[:] = earlier.fit.theta[lineage], earlier.fit.slopes[lineage]
        iterations = tuning.warm_iterations
    shears = None
    if pairs:
        sources, columns = real[torch.triu_indices(len(real), len(real), 1, device=real.device)]
        size = (start.theta[:, columns] - start.theta[:, sources]).exp()
        size[0] = 0
        shears = SmallRotations(sources, columns, size)
    fit, loss = fit_hyperparameters(
        kernel, data, shears, features(sample), prior, start, iterations, gap / scale[0]
    )
    gain = float(loss[0] - loss[-1])
    if shears is not None and gain > 0:  # turn the second frame to the principal axes of its metric
        metric = (
            rotations[1] @ shears.matrix(fit.coordinates, d)[1] / fit.theta[1, LENGTHSCALE].exp()
        )
        axes, inverse_lengths, _ = torch.linalg.svd(metric[real[:, None], real])
        rotations[1, real[:, None], real], fit.theta[1, real] = axes, -inverse_lengths.log()
    elif shears is not None:
        fit, rotations = fit[[0, 0]], rotations[[0, 0]]
    rotated = gain > tuning.shear_evidence * pairs
    return LocalFit(
        fit, rotations, rotated, State.whole(fit.theta[int(rotated)], shift[0], scale[0])
    )
