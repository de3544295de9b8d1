"""The chance of passing a limit whose results pass or fail at random.

A regression cannot tell a rare failure from none, so this is a GP classifier with a probit link.
It is fitted by expectation propagation (Rasmussen and Williams, section 3.6), in the space of the
weights of some inducing points, and with all sites updated at once.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_gpei.models.kernels import Matern52
from botorch_gpei.models.tensor_table import chunks, recent_and_spaced
from botorch_gpei.search.surrogate.fitted import FittedSurrogate
from botorch_gpei.search.surrogate.priors import expected_lengthscale

_INDUCING = 48  # recent results, and as many older ones
_SAMPLE_ROWS = 128  # the same, for choosing the hyperparameters
_MOST_ROWS = 8192  # the same, for the estimates
_REACHES = 0.25, 0.5, 1.0, 2.0  # times the lengthscales
_SIGNALS = 1.0, 3.0, 10.0, 100.0  # latent deviations; at the last, the point decides the result
_MIXED = 6  # of the best fits
_TEMPERATURE = 2.0  # of their weights, since a run's results are far from independent
_SWEEPS, _DAMPING = 16, 0.6
_JITTER = 1e-8


class Kernels(NamedTuple):
    """A batch of hyperparameters."""

    lengthscale: Tensor  # k x 1 x d
    signal: Tensor  # k x 1 x 1, the latent deviation

    def of(self, places: Tensor) -> Kernels:
        return Kernels(self.lengthscale[places], self.signal[places])

    def features(self, U: Tensor, inducing: Tensor) -> tuple[Tensor, Tensor]:
        """The `k x n x m` features of these points, and the prior variance that they miss."""
        Z = inducing / self.lengthscale
        K = Matern52()(Z, Z)
        root = torch.linalg.cholesky(K + _JITTER * torch.ones_like(K[0, 0]).diag())
        cross = Matern52()(Z, U / self.lengthscale)
        features = torch.linalg.solve_triangular(root, cross, upper=False).mT
        unexplained = (1 - features.square().sum(-1)).clamp_min(0) * self.signal[..., 0].square()
        return self.signal * features, unexplained


class Weights(NamedTuple):
    """A batch of posteriors over the weights of some features."""

    mean: Tensor
    root: Tensor  # the Cholesky factor of the precision

    def latent(self, features: Tensor) -> tuple[Tensor, Tensor]:
        white = torch.linalg.solve_triangular(self.root, features.mT, upper=False)
        return (features @ self.mean)[..., 0], white.square().sum(-2)


class Chances:
    """A mixture of the few hyperparameters that best predict each result from the others."""

    def __init__(self, surrogate: FittedSurrogate) -> None:
        results, model = surrogate.results, surrogate.model
        assert model is not None
        self._failed, passed = sorted(surrogate.repeats.levels)
        self._span = passed - self._failed
        rows = (~results.y.isnan()).nonzero()[:, 0]
        rows = rows[recent_and_spaced(len(rows), _MOST_ROWS, rows.device)]
        U, signs = results.U[rows], results.y[rows].sign()
        self._inducing = U[recent_and_spaced(len(U), _INDUCING, U.device)]

        # The regression shows which inputs matter, but an edge makes its lengthscales too short.
        expected = expected_lengthscale(surrogate.kinds, 1.0)
        relative = model.lengthscale(model.all_cells()).log().mean(0) - expected.log()
        lengthscale = expected * (relative - relative.mean()).exp()
        reach, signal = torch.cartesian_prod(U.new_tensor(_REACHES), U.new_tensor(_SIGNALS)).T
        kernels = Kernels(reach[:, None, None] * lengthscale, signal[:, None, None])
        few = recent_and_spaced(len(U), _SAMPLE_ROWS, U.device)
        fit, kept = _propagated(*kernels.features(U[few], self._inducing), signs[few])[1].topk(
            _MIXED
        )
        self._shares = (fit / _TEMPERATURE).softmax(0)
        self._kernels = kernels.of(kept)
        self._weights = _propagated(*self._kernels.features(U, self._inducing), signs)[0]

    def predict(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The expected result. Each fit gives its median, and the move for one latent deviation."""
        parts = [self._latent(part) for part in chunks(U, 2 * _MIXED * _INDUCING)]
        mean, deviation = (torch.cat(each, -1) for each in zip(*parts, strict=True))
        chances, lower, upper = (torch.special.ndtr(mean + k * deviation) for k in (0, -1, 1))
        chance = self._shares @ chances
        errors = torch.maximum(chances - lower, upper - chances)
        error = (self._shares @ (errors.square() + (chances - chance).square())).sqrt()
        return self._failed + self._span * chance, self._span * error

    def _latent(self, U: Tensor) -> tuple[Tensor, Tensor]:
        features, unexplained = self._kernels.features(U, self._inducing)
        mean, variance = self._weights.latent(features)
        return mean, (variance + unexplained).sqrt()


def _propagated(features: Tensor, unexplained: Tensor, signs: Tensor) -> tuple[Weights, Tensor]:
    """The posteriors, and the log likelihood that each gives the results when they are left out."""
    precision, shift = torch.zeros_like(unexplained), torch.zeros_like(unexplained)
    identity = torch.ones_like(features[0, 0]).diag()
    for _ in range(_SWEEPS):
        root = torch.linalg.cholesky(identity + features.mT @ (precision[..., None] * features))
        weights = torch.cholesky_solve(features.mT @ shift[..., None], root)
        found = Weights(weights, root)
        mean, variance = found.latent(features)
        cavity_variance = variance / (1 - precision * variance).clamp_min(1e-9)
        cavity_mean = mean + cavity_variance * (precision * mean - shift)

        spread = (1 + unexplained + cavity_variance).sqrt()
        z = signs * cavity_mean / spread
        log_likelihood = torch.special.log_ndtr(z)
        hazard = (-z.square() / 2 - log_likelihood).exp() / math.sqrt(2 * math.pi)
        slope, curvature = signs * hazard / spread, hazard * (z + hazard) / spread.square()
        gain = 1 / (1 - cavity_variance * curvature)
        precision = precision.lerp(gain * curvature, _DAMPING)
        shift = shift.lerp(gain * (slope + cavity_mean * curvature), _DAMPING)
    return found, log_likelihood.sum(-1)
