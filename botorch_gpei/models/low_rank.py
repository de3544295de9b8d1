"""The exact posterior of many rows under a kernel of low rank, such as a linear one.

Under such a kernel far rows say as much as near ones, so a cell's own rows are not enough. The
cells then take the posterior of all rows as their prior, and pass over those rows themselves.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .algebra import NOISE, NUGGET
from .cells.state import State
from .cells.unit import Data
from .kernels import GivenPrior
from .tensor_table import chunks, spaced

_ANCHORS = 256  # rows, whose kernel columns must span those of all rows
_UNEXPLAINED = 1e-3  # of a row's noise: the prior variance that they may leave
_PASSED_OVER = 1e8  # times its noise, for a row that the prior holds already


@dataclass(frozen=True)
class LowRankPosterior(GivenPrior):
    """The function is phi(x)' w, with standard normal w, plus a rest that is zero at the rows."""

    prior: GivenPrior
    anchors: Tensor
    basis: Tensor  # phi(x) = k(x, anchors) @ basis
    weights: Tensor  # the posterior mean of w
    root: Tensor  # of its covariance

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        first = self._features(A)
        second = first if B is A else self._features(B)
        rest = self.prior(A, B) - first @ second.mT
        return rest + (first @ self.root.to(A)) @ (second @ self.root.to(A)).mT

    def prior_mean(self, A: Tensor, constant: Tensor) -> Tensor:
        return self.prior.prior_mean(A, constant) + self._features(A) @ self.weights.to(A)

    def path_features(self, of_prior: Callable[[Tensor], Tensor], A: Tensor) -> Tensor:
        """Random features of this covariance, from those of the prior's."""
        features = self._features(A)
        rest = of_prior(A) - features @ (self.basis.T @ of_prior(self.anchors))
        return torch.cat([rest, features @ self.root], -1)

    def _features(self, A: Tensor) -> Tensor:
        return self.prior(A, self.anchors.to(A)) @ self.basis.to(A)


def absorbed(
    prior: GivenPrior, state: State, data: Data, precision: float
) -> tuple[GivenPrior, Data]:
    """A prior that holds the rows, and rows that add nothing. Unchanged if the rank is high.

    `precision` is the relative rounding of the prior's values.
    """
    U, y, var, factor = data
    anchors, theta = U[spaced(len(U), _ANCHORS, U.device)], state.theta[0]
    values, vectors = torch.linalg.eigh(prior(anchors, anchors))
    kept = values > 100 * precision * values[-1]
    if kept.all() or theta[:NOISE].any():
        return prior, data
    basis = vectors[:, kept] * values[kept].rsqrt()
    noise = torch.where(var.isnan(), theta[NOISE].exp() * factor, var / state.scale.square())
    residuals, noise = (y - state.shift) / state.scale, noise.clamp_min(NUGGET)
    information = torch.eye(basis.shape[-1], dtype=U.dtype, device=U.device)
    pull = torch.zeros_like(information[0])
    for rows in chunks(torch.arange(len(U), device=U.device), 4 * _ANCHORS):
        features = prior(U[rows], anchors) @ basis
        variance = prior.prior_variance(U[rows], noise.new_ones(()))
        rest = variance * (1 - 100 * precision) - features.square().sum(-1)
        if (rest > _UNEXPLAINED * noise[rows]).any():
            return prior, data
        weighted = features.T / noise[rows]
        information += weighted @ features
        pull += weighted @ (residuals[rows] - prior.prior_mean(U[rows], theta[-1]))
    values, vectors = torch.linalg.eigh(information)
    root = vectors * values.rsqrt()
    posterior = LowRankPosterior(prior, anchors, basis, root @ (root.T @ pull), root)
    return posterior, (U, y, var * _PASSED_OVER, factor * _PASSED_OVER)
