"""Base kernels. A cell's covariance is outputscale * base(U / lengthscale, U' / lengthscale).

`A` and `B` are `... x m x d` and `... x n x d` points already divided by their lengthscales.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor


class Radial(ABC):
    """A function of |a - b| that is 1 at 0, with its derivatives in closed form."""

    @abstractmethod
    def __call__(self, A: Tensor, B: Tensor) -> Tensor: ...

    @abstractmethod
    def with_slope(self, A: Tensor, B: Tensor | Targets) -> tuple[Tensor, Tensor]:
        """The kernel k and the slope W for which dk / da = W (b - a). Not for autograd."""

    def prior_mean(self, A: Tensor, constant: Tensor) -> Tensor:
        return constant

    def prior_variance(self, A: Tensor, outputscale: Tensor) -> Tensor:
        return outputscale

    def lengthscale_terms(
        self, A: Tensor, slope: Tensor, alpha: Tensor, inverse: Tensor, B: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """With D_j = dk / d log lengthscale_j: D_j alpha (`k x n x d`), tr(inverse D_j) (`k x d`).

        D_j is slope * (a_j - a_j')^2, and expanding the square avoids an `n x n x d` tensor. For a
        parameter that moves column `a_j` at the rate -`b_j`, it is slope (a_j - a_j') (b_j - b_j').
        """
        d = A.shape[-1]
        A = A - A[..., :1, :]
        B = A if B is None else B - B[..., :1, :]
        sums = slope @ (torch.cat([torch.ones_like(alpha), A, B, A * B], -1) * alpha)
        plain, by_a, by_b, by_both = sums.split([1, d, d, d], -1)
        weighted = inverse * slope
        trace = 2 * (A * (B * weighted.sum(-1, keepdim=True) - weighted @ B)).sum(-2)
        return A * (B * plain - by_b) - B * by_a + by_both, trace


class Targets:
    """`... x n x d` points, with their half of the squared distances kept for repeated queries."""

    def __init__(self, points: Tensor) -> None:
        self.points = points
        self.origin = points[..., :1, :].detach()  # centring keeps the expanded square accurate
        self._halves: dict[tuple[float, float], Tensor] = {}

    def half(self, factor: float, offset: float) -> Tensor:
        if (factor, offset) not in self._halves:
            B = self.points - self.origin
            b = (B * B).sum(-1, keepdim=True)
            half = torch.cat([B * -2.0, torch.ones_like(b), b + offset / factor], -1)
            self._halves[factor, offset] = (half * float(factor)).mT
        return self._halves[factor, offset]


def _targets(B: Tensor | Targets) -> Targets:
    return B if isinstance(B, Targets) else Targets(B)


def _squares(A: Tensor, B: Tensor | Targets, factor: float, offset: float = 0.0) -> Tensor:
    """factor |a - b|^2 + offset for all pairs, by one matrix product."""
    B = _targets(B)
    A = A - B.origin
    a = (A * A).sum(-1, keepdim=True)
    return torch.cat([A, a, torch.ones_like(a)], -1) @ B.half(factor, offset)


class Matern12(Radial):
    """exp(-r), with r = |a - b|. Its kink at 0 would magnify the rounding of `_squares`."""

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        return torch.cdist(A, B, compute_mode="donot_use_mm_for_euclid_dist").neg().exp()

    def with_slope(self, A: Tensor, B: Tensor | Targets) -> tuple[Tensor, Tensor]:
        r = torch.cdist(A, _targets(B).points, compute_mode="donot_use_mm_for_euclid_dist")
        k = r.neg().exp_()
        return k, torch.where(r > torch.finfo(r.dtype).eps ** (1 / 3), k / r, 0.0)


class Matern32(Radial):
    """(1 + r) exp(-r), with r = sqrt(3) |a - b|."""

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        r = _squares(A, B, 3).clamp_min_(1e-30).sqrt_()
        return (r + 1) * r.neg().exp_()

    def with_slope(self, A: Tensor, B: Tensor | Targets) -> tuple[Tensor, Tensor]:
        r = _squares(A, B, 3).clamp_min_(0).sqrt_()
        decay = r.neg().exp_()
        return torch.addcmul(decay, r, decay), decay.mul_(3)


class Matern52(Radial):
    """(1 + r + r^2 / 3) exp(-r), with r = sqrt(5) |a - b|."""

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        r = _squares(A, B, 5).clamp_min_(1e-30).sqrt_()
        return torch.addcmul(r + 1, r, r, value=1 / 3) * r.neg().exp_()

    def with_slope(self, A: Tensor, B: Tensor | Targets) -> tuple[Tensor, Tensor]:
        r = _squares(A, B, 5).clamp_min_(0).sqrt_()
        decay = r.neg().exp_()
        linear = torch.addcmul(decay, r, decay)
        return torch.addcmul(linear, r.square_(), decay, value=1 / 3), linear.mul_(5 / 3)


class RBF(Radial):
    """exp(-|a - b|^2 / 2)."""

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        return _squares(A, B, -0.5).exp_()

    def with_slope(self, A: Tensor, B: Tensor | Targets) -> tuple[Tensor, Tensor]:
        k = _squares(A, B, -0.5).exp_()
        return k, k.clone()


class RationalQuadratic(Radial):
    """(1 + |a - b|^2 / 4)^-2: as smooth as the RBF, but a mixture of many lengthscales."""

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        inverse = _squares(A, B, 0.25, 1.0).reciprocal_()
        return inverse * inverse

    def with_slope(self, A: Tensor, B: Tensor | Targets) -> tuple[Tensor, Tensor]:
        inverse = _squares(A, B, 0.25, 1.0).reciprocal_()
        k = inverse * inverse
        return k, inverse.mul_(k)


# By their smoothness, nu.
MATERN = {0.5: Matern12(), 1.5: Matern32(), 2.5: Matern52(), math.inf: RBF()}


class GivenPrior(ABC):
    """Any mean and covariance. All cells share them, and nothing about them is in closed form."""

    @abstractmethod
    def __call__(self, A: Tensor, B: Tensor) -> Tensor: ...

    @abstractmethod
    def prior_mean(self, A: Tensor, constant: Tensor) -> Tensor: ...

    def prior_variance(self, A: Tensor, outputscale: Tensor) -> Tensor:
        A = A.unsqueeze(-2)  # not every kernel gives its diagonal in every batch shape
        return self(A, A)[..., 0, 0] * outputscale


BaseKernel = Radial | GivenPrior
