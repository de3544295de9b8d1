"""Exact GP algebra for a padded batch of cells.

Notation: `k` cells, `n` training rows each, `m` queries each, `d` dimensions. Points `U` are on
the unit cube, `Z = U / lengthscale`, and outputs are standardised. All are float64. A padding row
has a zero `masked_outputscale` and a row of the identity in the factor `L`, so it changes nothing.

A cell's hyperparameters are one vector `theta`: `d` log lengthscales, the log outputscale, the
log noise variance and the constant mean.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .kernels import BaseKernel, Radial

LENGTHSCALE = slice(0, -3)
OUTPUTSCALE = -3
NOISE = -2
MEAN = -1

# Of squared surprises, which average 1: what passes for each row, and what more in all.
_USUAL_SURPRISE, _MOST_EXCESS = 4, 100
_STRIP = 64  # rows
NUGGET = 1e-11  # the least noise, as a share of the outputscale, at which a matrix factors safely


def log_noise_with_nugget(theta: Tensor) -> Tensor:
    """For `k` thetas, the log noise variances that need no nugget beside them."""
    return theta[:, NOISE].logaddexp(theta[:, OUTPUTSCALE] + math.log(NUGGET))


def rounding(y: Tensor) -> Tensor:
    """By how much `... x n` results may differ through rounding alone."""
    return 4 * torch.finfo(y.dtype).eps * y.abs().amax(-1)


def try_cholesky(K: Tensor) -> tuple[Tensor, Tensor]:
    """The factors of `k x n x n` matrices, and which failed. CUDA may report success on NaN."""
    L, info = torch.linalg.cholesky_ex(K)
    # A NaN anywhere in a factor spreads to its last entry.
    return L, (info > 0) | L[:, -1, -1].isnan()


def cholesky_with_jitter(K: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Factor `k x n x n` matrices. One that fails gets jitter, a growing share of its `scale`."""
    L, failed = try_cholesky(K)
    jitter = torch.zeros_like(scale)
    share = NUGGET
    while failed.any():
        if share > 100:
            raise ValueError("a cell's covariance is not finite, or far from positive definite")
        jitter = torch.where(failed, share * scale, jitter)
        L, failed = try_cholesky(K + jitter[:, None].expand(K.shape[:-1]).diag_embed())
        share *= 10
    return L, jitter


def whiten(L: Tensor, rows: Tensor) -> Tensor:
    """rows L^-T. For a few rows, BLAS solves twice as fast from the left as from the right."""
    return torch.linalg.solve_triangular(L, rows.mT, upper=False).mT


def inverse_of(L: Tensor) -> Tensor:
    """The inverses of the `k x n x n` matrices that have these Cholesky factors.

    LAPACK's routine needs half the work. On CUDA, that one loops over the batch and waits.
    """
    return _inverse_by_solving(L) if L.is_cuda else torch.cholesky_inverse(L)


def _inverse_by_solving(L: Tensor) -> Tensor:
    identity = torch.eye(L.shape[-1], dtype=L.dtype, device=L.device)
    root = torch.linalg.solve_triangular(L, identity, upper=False)
    return root.mT @ root


def believed(white: Tensor, first: Tensor) -> Tensor:
    """A mask of the `first` (`k`) rows of each cell, and of the next ones while they fit its GP.

    `white` (`k x n`) has each row's surprise given the rows before it, in deviations. Values that
    were learned in a flat or quiet place would make far too much of rows from another kind.
    """
    beyond = torch.arange(white.shape[-1], device=white.device) >= first.unsqueeze(-1)
    squares = white.square().clamp_max_(1e6).round_().long()  # CUDA sums floats in no fixed order
    excess = ((squares - _USUAL_SURPRISE) * beyond).cumsum(-1)
    return (excess > _MOST_EXCESS).cumsum(-1) == 0


@dataclass(frozen=True)
class Training:
    """The padded training rows of a batch of cells."""

    U: Tensor  # k x n x d
    y: Tensor  # k x n
    real: Tensor  # k x n, 1 for data and 0 for padding
    share: Tensor  # k x n, the factor on the cell's noise variance; 0 where the noise was given
    known: Tensor  # k x n, the noise variance where it was given, else 0
    scatter: Tensor  # k x n, the sum of squares of a row's replicates about their mean
    repeats: Tensor  # k x n, the degrees of freedom of that sum

    def of(self, cells: Tensor) -> Training:
        return Training(*(column[cells] for column in vars(self).values()))

    def without(self, rows: Tensor) -> Training:
        """With the rows of this `k x n` mask turned into padding."""
        U, *columns = vars(self).values()
        return Training(U, *(column.masked_fill(rows, 0.0) for column in columns))

    def joined(self) -> Training:
        """All the rows as one cell."""
        return Training(*(column.flatten(0, 1)[None] for column in vars(self).values()))

    def noise(self, theta: Tensor, floor: float) -> Tensor:
        """Each row's noise variance, plus `floor` outputscales; 1 for padding."""
        signal, noise = theta[:, OUTPUTSCALE, None].exp(), theta[:, NOISE, None].exp()
        return torch.where(self.real > 0, noise * self.share + self.known + floor * signal, 1.0)

    def covariance(self, base: Tensor, theta: Tensor, noise: Tensor) -> Tensor:
        """The covariance of the observations; `base`, the base kernel's matrix, is overwritten."""
        masked_outputscale = self.real * theta[:, OUTPUTSCALE, None].exp()
        K = base.mul_(masked_outputscale.unsqueeze(-1)).mul_(self.real.unsqueeze(-2))
        K.diagonal(dim1=-2, dim2=-1).add_(noise)
        return K

    def factor(self, kernel: BaseKernel, theta: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """The Cholesky factors of that covariance, and the jitter that each needed."""
        Z = self.U / theta[:, None, LENGTHSCALE].exp()
        K = self.covariance(_lower_triangle(kernel, Z), theta, noise)
        return cholesky_with_jitter(K, theta[:, OUTPUTSCALE].exp())


def _lower_triangle(kernel: BaseKernel, Z: Tensor) -> Tensor:
    """The kernel's matrices, of which a Cholesky factor needs no more than that.

    On a CPU, strips that fit in its cache are several times as fast as a wide matrix.
    """
    k, n, _ = Z.shape
    if n <= 4 * _STRIP or Z.device.type != "cpu" or not isinstance(kernel, Radial):
        return kernel(Z, Z)
    K = Z.new_zeros(k, n, n)
    for start in range(0, n, _STRIP):
        end = start + _STRIP
        K[:, start:end, :end] = kernel(Z[:, start:end], Z[:, :end])
    return K


def standardized(U: Tensor, Y: Tensor, var: Tensor) -> tuple[Training, Tensor, Tensor]:
    """`k x n` outputs, with known noise variances or NaN, as cells; and their shifts and scales."""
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
        repeats=torch.zeros_like(Y),
    )
    return data, shift[:, 0], scale[:, 0]
