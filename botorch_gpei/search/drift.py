"""A warning for results that change with time, which the search would put down to the points."""

from __future__ import annotations

from dataclasses import replace

import torch

from ..models.algebra import LENGTHSCALE, nugget
from ..models.kernels import Matern52
from ..models.survey import standardized
from .calibration import Calibration
from .results import Sample


def trend(calibration: Calibration, sample: Sample) -> tuple[float, float]:
    """The change of the warped results from first to last, and that in its standard errors.

    It is the generalised least squares estimate of a line in time, beside the fitted GP.
    """
    V, y, var, factor = calibration.rows(sample)
    theta = calibration.state.theta
    data, _, scale = standardized(V, y[None], var[None])
    Z = data.U / theta[:, None, LENGTHSCALE].exp()
    noise = replace(data, share=data.share * factor).noise(theta, nugget(y.dtype))
    K = data.covariance(Matern52()(Z, Z), theta, noise)[0]
    time = torch.linspace(0, 1, len(y), dtype=y.dtype, device=y.device)
    columns = torch.stack([torch.ones_like(time), time, data.y[0]], -1)
    white = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(K).L, columns, upper=False)
    products = white.T @ white
    products = products - products[:, :1] * products[:1] / products[0, 0]
    change = products[1, 2] / products[1, 1]
    return float(change * scale), float(change * products[1, 1].sqrt())
