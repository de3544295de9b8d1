"""Base kernels. A cell's covariance is outputscale * base(U / lengthscale, U' / lengthscale).

`A` and `B` are `... x m x d` and `... x n x d` points already divided by their lengthscales.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from gpytorch.kernels import Kernel
from torch import Tensor


class Radial(ABC):
    """A function of |a - b| that is 1 at 0, with its derivatives in closed form."""

    @abstractmethod
    def __call__(self, A: Tensor, B: Tensor) -> Tensor: ...

    @abstractmethod
    def with_slope(self, A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel k and the slope W for which dk / da = W (b - a). Not for autograd."""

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


def _squares(A: Tensor, B: Tensor, factor: float, offset: float = 0.0) -> Tensor:
    """factor |a - b|^2 + offset for all pairs, by one matrix product."""
    origin = B[..., :1, :].detach()  # centring keeps the expanded square accurate
    A, B = A - origin, B - origin
    a, b = (A * A).sum(-1, keepdim=True), (B * B).sum(-1, keepdim=True)
    left = torch.cat([A, a, torch.ones_like(a)], -1)
    right = torch.cat([B * -2, torch.ones_like(b), b + offset / factor], -1)
    return left @ (right * factor).mT


class Matern52(Radial):
    """(1 + r + r^2 / 3) exp(-r), with r = sqrt(5) |a - b|."""

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        r = _squares(A, B, 5).clamp_min_(1e-30).sqrt_()
        return torch.addcmul(r + 1, r, r, value=1 / 3) * r.neg().exp_()

    def with_slope(self, A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
        r = _squares(A, B, 5).clamp_min_(0).sqrt_()
        decay = r.neg().exp_()
        linear = torch.addcmul(decay, r, decay)
        return torch.addcmul(linear, r.square_(), decay, value=1 / 3), linear.mul_(5 / 3)


class RationalQuadratic(Radial):
    """(1 + |a - b|^2 / 4)^-2: as smooth as the RBF, but a mixture of many lengthscales."""

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        inverse = _squares(A, B, 0.25, 1.0).reciprocal_()
        return inverse * inverse

    def with_slope(self, A: Tensor, B: Tensor) -> tuple[Tensor, Tensor]:
        inverse = _squares(A, B, 0.25, 1.0).reciprocal_()
        k = inverse * inverse
        return k, inverse.mul_(k)


class GivenKernel:
    """Any GPyTorch kernel. Its own parameters stay as given, and it sees 0 as `origin`."""

    def __init__(self, module: Kernel, origin: Tensor) -> None:
        self.module, self.origin = module, origin

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        return self.module(A + self.origin, B + self.origin).to_dense()

    def diagonal(self, A: Tensor) -> Tensor:
        A = A.unsqueeze(-2)
        return self(A, A)[..., 0, 0]

    def with_slope(self, A: Tensor, B: Tensor) -> tuple[Tensor, None]:
        return self(A, B), None

    def lengthscale_terms(
        self, A: Tensor, slope: None, alpha: Tensor, inverse: Tensor
    ) -> tuple[Tensor, Tensor]:
        """As `Radial.lengthscale_terms`, by central differences."""
        step = torch.finfo(A.dtype).eps ** (1 / 3)
        products, traces = [], []
        for shift in step * torch.eye(A.shape[-1], dtype=A.dtype, device=A.device):
            longer = A * (-shift).exp()
            shorter = A * shift.exp()
            derivative = (self(longer, longer) - self(shorter, shorter)) / (2 * step)
            products.append(derivative @ alpha)
            traces.append((inverse * derivative).sum((-1, -2)))
        return torch.cat(products, -1), torch.stack(traces, -1)


BaseKernel = Radial | GivenKernel
