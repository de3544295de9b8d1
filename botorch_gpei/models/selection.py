"""Fitting one GP to several versions of the same outputs at once, and keeping the likeliest."""

from __future__ import annotations

import torch
from torch import Tensor

from .algebra import LENGTHSCALE, NOISE, Training
from .fitting import minimise
from .kernels import BaseKernel
from .priors import root_prior
from .state import State

_COLD_BELOW = 40  # observations; so few may mislead a fit, and starting afresh is cheap
_TWO_STARTS_BELOW = 100


def fit_likeliest(
    kernel: BaseKernel,
    U: Tensor,
    Y: Tensor,
    var: Tensor,
    penalty: Tensor,
    earlier: State | None,
    lengthscale: Tensor | None = None,
) -> tuple[int, State]:
    """The index of the best version, and the state of a one-cell model fitted to it.

    Args:
        U: `n x d` points on the unit cube.
        Y: `k x n`, the versions of their outputs. The first is the favourite.
        var: `k x n` known noise variances, or NaN.
        penalty: `k` terms added to minus the log posteriors, such as log Jacobians.
        earlier: A fit to start from.
        lengthscale: Without one, the lengthscales to start from.
    """
    versions = list(range(len(Y)))
    if second := len(U) < _TWO_STARTS_BELOW:
        versions.append(0)
        Y, var, penalty = (torch.cat([values, values[:1]]) for values in (Y, var, penalty))
    shift = Y.mean(-1, keepdim=True)
    scale = (Y - shift).square().mean(-1, keepdim=True).sqrt()
    scale = torch.where(scale > 1e-14 * shift.abs(), scale, 1.0)
    data = Training(
        U=U.expand(len(Y), -1, -1),
        y=(Y - shift) / scale,
        real=torch.ones_like(Y),
        share=var.isnan().to(Y),
        known=var.nan_to_num() / scale.square(),
        scatter=torch.zeros_like(Y),
    )
    prior = root_prior(data, stretch_only=False)
    start, iterations = prior.centre.clone(), 12
    if earlier is not None and len(U) >= _COLD_BELOW:
        start[:], iterations = earlier.theta, 4
    elif lengthscale is not None:
        start[:, LENGTHSCALE] = lengthscale.log()
    if second:  # a rugged function without noise can pass for a smooth one with it
        start[-1] = prior.centre[-1]
        start[-1, LENGTHSCALE] -= 1.5
        start[-1, NOISE] -= 4
    theta, loss = minimise(kernel, data, start, prior, iterations)
    best = int((loss + len(U) * scale[:, 0].log() + penalty).argmin())
    return versions[best], State.whole(theta[best], shift[best, 0], scale[best, 0])
