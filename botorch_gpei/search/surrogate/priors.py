"""The prior of a fit to a sample."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_gpei.models.algebra import LENGTHSCALE, MEAN, NOISE, Training
from botorch_gpei.models.fit.priors import Prior, limits
from botorch_gpei.models.fit.sample_fit import Fit

from .inputs import InputKinds

_SPAN = 5.0  # prior deviations, at which the further parameters are cut off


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
        exact: Whether the results are free of noise, so that only rough detail passes for it.
    """
    tuning, (k, _, d), new = kinds.tuning, data.U.shape, data.U.new_tensor
    theta = data.U.new_zeros(k, d + 3)
    reach = torch.where(kinds.unordered > 0, kinds.unordered * tuning.category_reach, extent)
    theta[:, LENGTHSCALE] = (tuning.lengthscale * math.sqrt(kinds.free) * reach).log()
    theta[:, NOISE], noise_spread = math.log(tuning.noise_share), tuning.noise_spread
    if exact:
        theta[:, NOISE] = math.log(tuning.exact_noise_share)
    elif stated is not None:
        theta[:, NOISE], noise_spread = 2 * stated.log().clamp(-14, 14), tuning.stated_noise_spread
    means = new([mean for mean, _ in slopes]).expand(k, -1).clone()
    centre = Fit(theta, theta.new_zeros(k, len(spreads)), means)
    shared, each, within = tuning.lengthscale_spreads
    covariance = shared**2 + each**2 * (kinds.owners == kinds.owners.unsqueeze(-1)).to(theta)
    covariance.diagonal().add_(within**2)
    further = new([*spreads, *(spread for _, spread in slopes)])
    rest = torch.cat([further, new([tuning.outputscale_spread, noise_spread])])
    precision = torch.block_diag(torch.linalg.inv_ex(covariance).inverse, rest.pow(-2).diag_embed())
    joined = centre.joined()
    lowest, highest = (
        torch.cat([ends[:, :d], joined[:, d:-3] + side * _SPAN * further, ends[:, d:]], -1)
        for ends, side in zip(limits(theta[:, :MEAN]), (-1, 1), strict=True)
    )
    return Prior(joined, precision, lowest, highest), centre
