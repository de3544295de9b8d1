"""The fit of a GP whose mean has a weighted sum of related runs' means, and so of those weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_gpei.models.algebra import Training
from botorch_gpei.models.cube_transform import CubeTransform
from botorch_gpei.models.fit.hyperparameters import Hyperparameters
from botorch_gpei.models.fit.priors import Prior

from .means import KERNEL, RelatedMeans, RelatedTerm

# A weight turns a run's normal scores into deviations of our results. These are the chances of
# the cases: no run helps; all do; one does; any may, also by pointing the wrong way.
_NONE, _ALL, _ONE, _ANY = 0.2, 0.45, 0.25, 0.1
_HELPFUL = 0.8, 0.4  # the mean and the deviation of the sum of the weights of runs that help
_ANY_SPREAD = 0.7
_BROAD_SIGNAL, _BROAD_NOISE = 0.4, 0.15  # shares of the variance that the runs need not explain
_PRIOR_RESULTS = 4  # what those shares are worth
_LEVEL_VARIANCE = 4.0  # of the constant mean, as in `Prior`


@dataclass(frozen=True)
class Weights:
    """For each version of a fit, the weights of `k` runs."""

    means: RelatedMeans
    centre: Tensor  # k, the runs' means over the fitted sample
    value: Tensor  # versions x k

    def term(self, version: int, transform: CubeTransform) -> RelatedTerm:
        return RelatedTerm(self.means, self.value[version], self.centre, transform)


class Agreement(NamedTuple):
    """The weight with which each run, by itself, explains the broad shape of the results.

    A fit's own weights fade once the results show finer detail than the runs do, however alike
    the problems are. These do not fade, and so are the ones to tell the user.
    """

    runs: Tensor
    value: Tensor
    deviation: Tensor
    spread: Tensor  # of each run's mean over our points

    @classmethod
    def of(cls, related: RelatedMeans, U: Tensor, y: Tensor, lengthscale: Tensor) -> Agreement:
        """For standardised results, under a GP of these lengthscales that is not fitted."""
        K = _BROAD_SIGNAL * KERNEL(U / lengthscale, U / lengthscale)
        K.diagonal().add_(_BROAD_NOISE)
        means = related(U)
        means = means - means.mean(-1, keepdim=True)
        columns = torch.stack([torch.ones_like(means), means, y.expand_as(means)], -1)
        white = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(K).L, columns, upper=False)
        value, deviation = _posterior(white / _misfit(white))
        spread = ((means.square().sum(-1) + 1) / len(y)).sqrt()  # one point has the expected spread
        return cls(related.runs, value[:, 0], deviation[:, 0], spread)

    @property
    def standardized(self) -> Tensor:
        """Like a correlation: 1 for a run that explains all that varies in our results."""
        return self.value * self.spread


def fitted_with(
    related: RelatedMeans | None,
    U: Tensor,
    start: Hyperparameters,
    data: Training,
    prior: Prior,
    iterations: int,
    features: Tensor,
) -> tuple[Hyperparameters, Tensor, Weights | None]:
    """`Hyperparameters.fitted`, on what the related runs leave unexplained at the points `U`.

    The weights are learned under the values of `start`, and again under the fitted ones.
    """
    if related is None:
        return *start.fitted(data, prior, iterations, features), None
    means = related(U)
    centre = means.mean(-1)
    basis = means.T - centre
    weights = _posterior(start.whitened(data, basis, features))[0]
    rest = replace(data, y=data.y - weights @ basis.T)
    fit, loss = start.fitted(rest, prior, iterations, features)
    weights = _posterior(fit.whitened(data, basis, features))[0]
    return fit, loss, Weights(related, centre, weights)


def _misfit(white: Tensor) -> Tensor:
    """For one run in each version: the deviation of the whitened results that it cannot explain.

    A few results say little of that, so it starts at 1.
    """
    known, y = white[..., :-1], white[..., -1:]
    gram = known.mT @ known
    gram.diagonal(dim1=-2, dim2=-1).add_(1 / _LEVEL_VARIANCE)
    left = y - known @ torch.linalg.solve_ex(gram, known.mT @ y).result
    freedom = max(0, y.shape[-2] - 2)
    return ((left.square().sum(-2, True) + _PRIOR_RESULTS) / (freedom + _PRIOR_RESULTS)).sqrt()


def _posterior(white: Tensor) -> tuple[Tensor, Tensor]:
    """The means and deviations of the weights, averaged over the cases by their evidence.

    `white` is `versions x n x (k + 2)`: ones, the runs' means and the results, each whitened.
    """
    products = white.mT @ white
    level = products[:, :1, :1] + 1 / _LEVEL_VARIANCE
    products = (products - products[:, :, :1] * products[:, :1] / level)[:, None, 1:, 1:]
    gram, pull = products[..., :-1, :-1], products[..., :-1, -1]
    chance, mean, spread = _cases(gram)
    # In the coordinates (weights - mean) / spread, each case has a standard normal prior.
    precision = gram * spread.unsqueeze(-1) * spread.unsqueeze(-2)
    precision.diagonal(dim1=-2, dim2=-1).add_(1)
    L = torch.linalg.cholesky_ex(precision).L
    covariance = torch.cholesky_inverse(L)
    left = pull - (gram @ mean.unsqueeze(-1)).squeeze(-1)
    step = (covariance @ (spread * left).unsqueeze(-1)).squeeze(-1)
    gain = (mean * (pull + left) + spread * left * step).sum(-1) / 2
    evidence = gain - L.diagonal(dim1=-2, dim2=-1).log().sum(-1)
    chance = (chance.log() + evidence).softmax(-1).unsqueeze(-1)
    each = mean + spread * step
    value = (chance * each).sum(-2)
    within = spread.square() * covariance.diagonal(dim1=-2, dim2=-1)
    variance = (chance * (within + (each - value.unsqueeze(-2)).square())).sum(-2)
    return value.nan_to_num(0.0, 0.0, 0.0), variance.sqrt()


def _cases(like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The chance of each case, and its `cases x k` means and deviations of the weights."""
    k = like.shape[-1]
    mean, spread = _HELPFUL
    ones = like.new_ones(1, k)
    alone = ones[0].diag_embed()
    chance = like.new_tensor([_NONE, _ALL, *[_ONE / k] * k, _ANY])
    means = torch.cat([0 * ones, ones * mean / k, alone * mean, 0 * ones])
    spreads = torch.cat([0 * ones, ones * spread / k**0.5, alone * spread, ones * _ANY_SPREAD])
    return chance, means, spreads
