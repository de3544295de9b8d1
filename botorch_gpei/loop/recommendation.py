"""Which evaluated point `"auto"` recommends, and how sure it is of the value there."""

from __future__ import annotations

import math

from torch import Tensor

from .focus import Focus
from .strategy import moments

_ROWS = 384
_CAUTION = 0.5  # posterior deviations taken off each mean before the best is picked
_WIDENING = 1.25  # of the posterior deviation, which takes the fitted hyperparameters as known
_EXACT = 0.1  # of the focus's noise; a leader with less than this is free of noise


def recommend(
    U: Tensor, y: Tensor, var: Tensor, centre: Tensor, lengthscale: Tensor, noise: Tensor
) -> tuple[int, float, float]:
    """The row to recommend, the estimate there and its standard error. Arguments as for `Focus`."""
    focus = Focus(U, y, var, centre, lengthscale, noise, _ROWS)
    U, y = U[focus.near], y[focus.near]
    mean, deviation = moments(focus.model, U)
    if noise < _EXACT * focus.noise and var.isnan().all():
        # What the focus calls noise is detail that it cannot resolve, and the results can.
        best = int(y.argmax())
        return int(focus.near[best]), float(y[best]), float(focus.noise)
    best = int((mean - _CAUTION * deviation).argmax())
    # A smooth fit shaves a sharp peak, which shows in the residuals of the nearest results.
    distance = ((U - U[best]) / lengthscale).norm(dim=-1)
    nearest = distance.topk(math.ceil(math.sqrt(len(y)) / 3), largest=False).indices
    weight = 1 / (var[nearest].nan_to_num() + focus.noise.square()).clamp_min(1e-200)
    misfit = ((y - mean)[nearest] * weight).sum() / weight.sum()
    return (
        int(focus.near[best]),
        float(mean[best]),
        float(misfit.hypot(_WIDENING * deviation[best])),
    )
