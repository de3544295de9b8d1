"""The prior of a fit to a sample."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_gpei.models.algebra import LENGTHSCALE, MEAN, NOISE, Training
from botorch_gpei.models.fit.priors import Prior, limits
from botorch_gpei.models.fit.sample_fit import Fit

from .inputs import InputKinds

# Spreads are deviations of logs.
_LENGTHSCALE = 0.3  # ranges, times the root of the number of parameters
_CATEGORY_REACH = 2.2  # a change of category is like a step of 1 / this in a range
_LENGTHSCALE_SPREADS = 0.8, 0.6, 0.25  # shared by all, by a parameter, and of one column
_OUTPUTSCALE_SPREAD = 1.5  # with more, a few results can all pass for noise
_NOISE = 0.02, 3.5  # share of the variance, and a wide spread: exact functions are common
_EXACT_NOISE = 1e-5  # the share that is left to roughness, if the results are exact
_SPAN = 5.0  # prior deviations, at which the further parameters are cut off

WARM_FROM = 30  # results; fewer may mislead a fit, so the next one starts afresh
COLD_STEPS, WARM_STEPS = 10, 6  # of Newton's method, from the prior and from the last fit


def sample_prior(
    data: Training,
    kinds: InputKinds,
    extent: Tensor | float,
    spreads: list[float],
    slopes: list[tuple[float, float]],
    stated: Tensor | None,
    exact: bool,
) -> tuple[Prior, Fit]:
    """The prior for standardised data, and its centre.

    The log lengthscales deviate by an amount that all share, plus one for each parameter, plus a
    small one for each column, so that a category costs about as much to learn as a number.

    Args:
        extent: The share of each range that the points cover.
        spreads: The deviations of the parameters of the coordinates.
        slopes: The mean and deviation of each slope of the log noise.
        stated: For each version, the typical stated noise deviation.
        exact: Whether the results are free of noise, so that only roughness passes for it.
    """
    k, _, d = data.U.shape
    new = data.U.new_tensor
    theta = data.U.new_zeros(k, d + 3)
    reach = torch.where(kinds.unordered > 0, kinds.unordered * _CATEGORY_REACH, extent)
    theta[:, LENGTHSCALE] = (_LENGTHSCALE * math.sqrt(kinds.free) * reach).log()
    noise_share, noise_spread = _NOISE
    theta[:, NOISE] = math.log(noise_share)
    if exact:
        theta[:, NOISE] = math.log(_EXACT_NOISE)
    elif stated is not None:
        theta[:, NOISE] = 2 * stated.log().clamp(-14, 14)
        noise_spread = 1.0
    means = new([mean for mean, _ in slopes]).expand(k, -1).clone()
    centre = Fit(theta, theta.new_zeros(k, len(spreads)), means)
    shared, each, within = _LENGTHSCALE_SPREADS
    covariance = shared**2 + each**2 * (kinds.owners == kinds.owners.unsqueeze(-1)).to(theta)
    covariance.diagonal().add_(within**2)
    further = new([*spreads, *(spread for _, spread in slopes)])
    rest = torch.cat([further, new([_OUTPUTSCALE_SPREAD, noise_spread])])
    precision = torch.block_diag(torch.linalg.inv_ex(covariance).inverse, rest.pow(-2).diag_embed())
    joined = centre.joined()
    lowest, highest = (
        torch.cat([ends[:, :d], joined[:, d:-3] + side * _SPAN * further, ends[:, d:]], -1)
        for ends, side in zip(limits(theta[:, :MEAN]), (-1, 1), strict=True)
    )
    return Prior(joined, precision, lowest, highest), centre
