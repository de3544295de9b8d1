"""The local model's fit, along the parameters' own axes or along a valley that crosses them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_gpei.models.algebra import NOISE, OUTPUTSCALE, standardized
from botorch_gpei.models.cells.state import State
from botorch_gpei.models.fit.coordinates import SmallRotations
from botorch_gpei.models.fit.hyperparameters import Hyperparameters
from botorch_gpei.models.kernels import Radial

from .inputs import InputKinds
from .noise import NoiseFeatures
from .priors import COLD_STEPS, WARM_FROM, WARM_STEPS, sample_prior
from .results import Sample

MOST_RELATIVE_NOISE = 0.3  # of the gap; near 1, poor results would pass for noise altogether
_RELATIVE_NOISE = 2 * math.log(0.01), 2.0  # the prior mean and deviation of its log variance
_EXTENT = 5.0  # the prior's range, in deviations of the points
_ROTATION_SPREAD = 0.5  # of each turn of the axes, in lengthscales, at one rebuild
_MOST_PAIRS = 66  # of axes that may turn: those of 12 parameters


@dataclass(frozen=True)
class LocalFit:
    """A fit along the parameters' axes and, with enough results, one along learned axes.

    Each starts from its own predecessor, so the learned axes keep turning toward a valley even
    while the first fit is still the likelier.
    """

    fit: Hyperparameters  # of one version or two
    rotations: Tensor  # the orthonormal axes of each, as columns
    rotated: bool  # whether the second was chosen
    state: State  # of the chosen one

    @property
    def axes(self) -> Tensor:
        return self.rotations[int(self.rotated)]

    @property
    def relative_noise(self) -> Tensor:
        """The deviation of the noise that grows with the gap to the best, as a share of it."""
        return (self.fit.slopes[int(self.rotated), -1] / 2).exp()

    def noise_factor(self, features: Tensor, extra: Tensor) -> Tensor:
        """Noise variances, as multiples of the best result's, with an `extra` deviation each."""
        base = self.state.theta[0, NOISE].exp() * self.state.scale.square()
        return self.fit.noise_factor(features)[int(self.rotated)] + extra.square() / base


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
    """`steps` lead from the incumbent to the points of the `sample`, after the input warp.

    The noise has a part that grows with `gap`.
    """
    n, d = steps.shape
    real = kinds.real
    pairs = len(real) * (len(real) - 1) // 2
    pairs *= pairs <= _MOST_PAIRS and n >= pairs + 2 * d
    k = 1 + bool(pairs)
    rotations = steps.new_ones(k, d).diag_embed()
    slopes = [*features.prior(), _RELATIVE_NOISE]
    if earlier is not None and earlier.fit.slopes.shape[-1] != len(slopes):
        earlier = None
    lineage = [0, len(earlier.rotations) - 1][:k] if earlier else []
    if earlier:
        rotations = earlier.rotations[lineage]
    var = sample.filled_sem.square().expand(k, -1)
    data, shift, scale = standardized(steps @ rotations, sample.y.expand(k, -1), var)
    extent = (_EXTENT * steps.square().mean().sqrt()).clamp(1e-6, 1.0)
    stated = None if features.typical_sem is None else features.typical_sem / scale
    further = [(0.0, _ROTATION_SPREAD)] * pairs + slopes
    prior = sample_prior(data, kinds, extent, further, stated, exact)
    prior.highest[:, -3] = 2 * math.log(MOST_RELATIVE_NOISE)
    values = prior.centre.clone()
    iterations = COLD_STEPS
    if earlier and n >= WARM_FROM:  # all but the rotation, which is now in the axes
        old, tail = earlier.fit.values[lineage], OUTPUTSCALE - len(slopes)
        values[:, :d], values[:, tail:] = old[:, :d], old[:, tail:]
        iterations = WARM_STEPS
    turns = None
    if pairs:
        sources, columns = real[torch.triu_indices(len(real), len(real), 1, device=real.device)]
        size = (values[:, columns] - values[:, sources]).exp()
        size[0] = 0
        turns = SmallRotations(sources, columns, size)
    start = Hyperparameters(kernel, values, d, turns)
    fit, loss = start.fitted(data, prior, iterations, features(sample), gap / scale[0])
    gain = float(loss[0] - loss[-1])
    if turns is not None and gain > 0:  # turn the second fit to the principal axes of its metric
        metric = rotations[1] @ turns.matrix(fit.warp_parameters, d)[1] / fit.values[1, :d].exp()
        axes, inverse_lengths, _ = torch.linalg.svd(metric[real[:, None], real])
        rotations[1, real[:, None], real], fit.values[1, real] = axes, -inverse_lengths.log()
    elif turns is not None:
        fit, rotations = fit.of([0, 0]), rotations[[0, 0]]
    rotated = gain > pairs  # each pair of axes must gain 1 in log likelihood
    state = State.whole(fit.theta[int(rotated)], shift[0], scale[0])
    return LocalFit(fit, rotations, rotated, state)
