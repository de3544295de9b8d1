"""What the search expects of a function before it fits a sample."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_gpei.models.algebra import Training
from botorch_gpei.models.fit.priors import LOG_NOISE_SHARE, Prior, Spreads, first_prior

from .inputs import InputKinds

_LENGTHSCALE = 0.3  # ranges, times the root of the number of parameters
_CATEGORY_REACH = 2.2  # a change of category is like a step of 1 / this in a range
_SPREADS = Spreads(each=0.6, within=0.25)
_LEVEL_GAP = 0.5  # lengthscales from the full level to a cheap one: a correlation of 0.83
_EXACT_NOISE = 1e-5  # the share of the variance that is left to roughness, if results are exact
_FLAT = 0.5  # a standardised sample has a deviation of 1, unless all its results are equal

INPUT_WARP = 0.0, 0.45  # a mean and a deviation: most ranges need no warp, and a few a strong one
WARM_FROM = 30  # results; fewer may mislead a fit, so the next one starts afresh
COLD_STEPS, WARM_STEPS = 10, 6  # of Newton's method, from the prior and from the last fit


def sample_prior(
    data: Training,
    kinds: InputKinds,
    extent: Tensor | float,
    further: list[tuple[float, float]],
    stated: Tensor | None,
    exact: bool,
) -> Prior:
    """The prior of a first fit, for standardised data.

    Args:
        extent: The share of each range that the points cover.
        further: The mean and deviation of each parameter of the warp and of the noise model.
        stated: For each version, the typical stated noise deviation.
        exact: Whether the results are free of noise, so that only roughness passes for it.
    """
    lengthscale = expected_lengthscale(kinds, extent).log()
    noise: Tensor | float = math.log(_EXACT_NOISE) if exact else LOG_NOISE_SHARE
    spreads = _SPREADS
    if stated is not None and not exact:
        noise, spreads = 2 * stated.log().clamp(-14, 14), replace(spreads, noise=1.0)
    return first_prior(data, lengthscale, spreads, noise, kinds.groups, further, _FLAT)


def expected_lengthscale(kinds: InputKinds, extent: Tensor | float) -> Tensor:
    reach = torch.where(kinds.unordered > 0, kinds.unordered * _CATEGORY_REACH, extent)
    lengthscale = _LENGTHSCALE * math.sqrt(kinds.free) * reach
    for gap in kinds.levels:
        lengthscale[gap.columns] = gap.width / _LEVEL_GAP
    return lengthscale
