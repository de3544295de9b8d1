"""The one EI formula, in logs: log rho(u, v) = log v + log h(u / v), h(z) = z Phi(z) + phi(z)."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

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
    fraction = (square + 7).reciprocal_().mul_(-6).add_(square).add_(3).reciprocal_()
    rest = torch.where(a > (60 if double else 10), fraction, 1 - a * mills)
    log_density = square.mul_(-0.5).sub_(_LOG_ROOT_TWO_PI)
    density = log_density.exp()
    below = z < 0
    above = torch.addcmul(z, density, rest)
    value = torch.where(below, log_density.add_(rest.log()), above.log())
    return value, torch.where(below, mills / rest, (1 - density * mills) / above)


class _LogH(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor) -> Tensor:
        value, slope = log_h(z)
        ctx.save_for_backward(slope)
        return value

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient * ctx.saved_tensors[0]


def log_expected_improvement(improvement: Tensor, deviation: Tensor) -> Tensor:
    """log E max(0, improvement + deviation * N(0, 1)), differentiable."""
    return _LogH.apply(improvement / deviation) + deviation.log()
