"""A warning for results that change with time, which the search would put down to the points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch

from botorch_gpei.models.algebra import LENGTHSCALE, NUGGET, standardized
from botorch_gpei.models.kernels import Matern52

from .blocks import LevelGap, indicators
from .global_fit import GlobalFit
from .results import Sample

_FEWEST = 18  # results
_ERRORS = 4.0  # standard errors of a trend that earn a warning
_LEAST = 0.2  # in the warp's units; converging on a rough optimum looks like a smaller trend
_ANY_GAP = 100.0  # the variance of the shift of a cheap level, in that of the results


def drift(global_fit: GlobalFit, sample: Sample, levels: Sequence[LevelGap]) -> float:
    """The change of the warped results from first to last, if it is clear and large; else 0."""
    if len(sample.y) < _FEWEST:
        return 0.0
    steps = sample.y[:_FEWEST].diff()
    if (steps >= 0).all() or (steps <= 0).all():  # a sorted table says nothing of time
        return 0.0
    change, errors = trend(global_fit, sample, levels)
    return change if abs(errors) > _ERRORS and abs(change) > _LEAST else 0.0


def trend(global_fit: GlobalFit, sample: Sample, levels: Sequence[LevelGap]) -> tuple[float, float]:
    """The change of the warped results from first to last, and that in its standard errors.

    It is the generalised least squares estimate of a line in time, beside the fitted GP.
    """
    V, y, var, factor = global_fit.rows(sample)
    theta = global_fit.state.theta
    data, _, scale = standardized(V, y[None], var[None])
    if (term := global_fit.term) is not None:
        data = replace(data, y=data.y - term(data.U))
    Z = data.U / theta[:, None, LENGTHSCALE].exp()
    noise = replace(data, share=data.share * factor).noise(theta, NUGGET)
    K = data.covariance(Matern52()(Z, Z), theta, noise)[0]
    if levels:  # cheap results come early, so the gap between two levels would pass for drift
        marks = indicators(levels, sample.U)
        K += _ANY_GAP * marks @ marks.T
    time = torch.linspace(0, 1, len(y), dtype=y.dtype, device=y.device)
    columns = torch.stack([torch.ones_like(time), time, data.y[0]], -1)
    white = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(K).L, columns, upper=False)
    products = white.T @ white
    products = products - products[:, :1] * products[:1] / products[0, 0]
    change = products[1, 2] / products[1, 1]
    return float(change * scale), float(change * products[1, 1].sqrt())
