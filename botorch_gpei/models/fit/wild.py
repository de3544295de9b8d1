"""One wild result, which a fit can take for noise or for part of the function.

The evidence often prefers to bend the function, which spoils it everywhere. A narrow peak looks
the same at first, so the bend stays if it predicts the other results clearly better.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_gpei.models.algebra import MEAN, NOISE, NUGGET, Training, inverse_of
from botorch_gpei.models.kernels import Radial

_FEWEST = 16  # rows; fewer do not show what is ordinary
_SUSPECT = 0.3  # of the rows: the squared surprise from which one of them rules a fit
_WILD = 8.0  # deviations by which it must miss a fit to the other rows
_CLEAR_LEAD = 0.5  # the share of the other rows' median error that a bend must stay below


def unbent(
    kernel: Radial, data: Training, theta: Tensor, refit: Callable[[Training, Tensor], Tensor]
) -> Tensor:
    """The fitted `theta`, or that of the other rows with enough noise to explain a wild one."""
    if (n := int(data.real.sum())) < _FEWEST:
        return theta
    errors, surprises = _left_out(kernel, data, theta)
    surprises = surprises.where(data.share > 0, 0.0)  # a stated noise is believed
    if not surprises.max() > _SUSPECT * n:
        return theta
    wild = surprises == surprises.max()
    noisy = refit(data.without(wild), theta).clone()
    misses, surprises = _left_out(kernel, data, noisy)
    if surprises[wild].min() < _WILD**2:
        return theta
    noisy[NOISE] = (noisy[NOISE].exp() + (misses.square() / data.share)[wild].sum() / n).log()
    both = torch.stack([errors, _left_out(kernel, data, noisy)[0]])[:, ~wild & (data.real > 0)]
    bent, even = both.abs().quantile(0.5, -1)
    return theta if bent <= _CLEAR_LEAD * even else noisy


def _left_out(kernel: Radial, data: Training, theta: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's error when it is predicted from the others, and its square in deviations."""
    thetas = theta.expand(len(data.y), -1)
    inverse = inverse_of(data.factor(kernel, thetas, data.noise(thetas, NUGGET))[0])
    alpha = (inverse @ ((data.y - theta[MEAN]) * data.real).unsqueeze(-1)).squeeze(-1)
    errors = alpha / inverse.diagonal(dim1=-2, dim2=-1)
    return errors, errors * alpha
