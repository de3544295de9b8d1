"""The one EI formula, in logs: log rho(u, v) = log v + log h(u / v), h(z) = z Phi(z) + phi(z)."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

Slopes = tuple[Tensor, Tensor, Tensor]  # a value, and its slopes in two arguments
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def log_h(z: Tensor) -> tuple[Tensor, Tensor]:
    """log h(z) and its derivative Phi(z) / h(z), accurate for any z. Not for autograd.

    With a = |z| and the Mills ratio R = Phi(-a) / phi(a): h(-a) = phi(a) (1 - a R), and
    h(a) = a + h(-a). For large a, 1 - a R cancels, and its continued fraction takes over.
    """
    double = z.dtype == torch.float64
    a = z.abs().clamp_max_(1e150 if double else 1e18)
    square = a * a
    mills = torch.special.erfcx(a * math.sqrt(0.5)).mul_(math.sqrt(math.pi / 2))
    fraction = (square + 7.0).reciprocal_().mul_(-6.0).add_(square).add_(3.0).reciprocal_()
    rest = torch.where(a > (60.0 if double else 10.0), fraction, torch.rsub(a * mills, 1.0))
    log_density = square.mul_(-0.5).sub_(_LOG_ROOT_TWO_PI)
    density = log_density.exp()
    below = z < 0.0
    above = torch.addcmul(z, density, rest)
    value = torch.where(below, log_density.add_(rest.log()), above.log())
    return value, torch.where(below, mills / rest, torch.rsub(density * mills, 1.0) / above)


def log_improvement(excess: Tensor, deviation: Tensor, omega: Tensor | float) -> Slopes:
    """log E max(0, excess + omega * deviation * N(0, 1)), with its slopes in the first two."""
    spread = omega * deviation
    z = excess / spread
    value, slope = log_h(z)
    by_excess = slope / spread
    return value.add_(spread.log_()), by_excess, z.mul_(slope).neg_().add_(1.0).div_(deviation)


def log_difference(larger: Tensor, smaller: Tensor) -> Slopes:
    """log(exp(larger) - exp(smaller)), with its slopes in both."""
    rest = (smaller - larger).clamp_max_(-torch.finfo(larger.dtype).eps).expm1_().neg_()
    by_larger = rest.reciprocal()
    return rest.log_().add_(larger), by_larger, 1 - by_larger


def differentiable(function: Callable[..., tuple[Tensor, ...]], *inputs: Tensor) -> Tensor:
    """The value of a function that also returns its slope in each input, as a node for autograd.

    A slope has the value's dimensions last.
    """
    return _WithSlopes.apply(function, *inputs)


class _WithSlopes(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: Callable[..., tuple[Tensor, ...]], *inputs: Tensor) -> Tensor:
        value, *slopes = function(*inputs)
        ctx.save_for_backward(*slopes)
        return value

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor | None, ...]:
        return None, *(outer * slope for slope in ctx.saved_tensors)


def log_expected_improvement(improvement: Tensor, deviation: Tensor) -> Tensor:
    """log E max(0, improvement + deviation * N(0, 1)), differentiable."""
    return differentiable(partial(log_improvement, omega=1.0), improvement, deviation)
