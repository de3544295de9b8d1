"""Exact GP algebra for a padded batch of cells.

Notation: `k` cells, `n` training rows each, `m` queries each, `d` dimensions. Points `U` are on
the unit cube, `Z = U / lengthscale`, and outputs are standardised. A padding row has a zero
`masked_outputscale` and a row of the identity in the Cholesky factor `L`, so it changes nothing.

A cell's hyperparameters are one vector `theta`: `d` log lengthscales, the log outputscale, the
log noise variance and the constant mean.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .kernels import BaseKernel, Radial

LENGTHSCALE = slice(0, -3)
OUTPUTSCALE = -3
NOISE = -2
MEAN = -1

# Of squared surprises, which average 1: what passes for each row, and what more in all.
_USUAL_SURPRISE, _MOST_EXCESS = 4, 100
_STRIP = 64  # rows

# (mean, deviation) -> the score, and its slopes in the mean and in the deviation
Score = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]


def nugget(dtype: torch.dtype) -> float:
    """The least noise, as a share of the outputscale, at which a cell's matrix factors safely."""
    return 1e-11 if dtype == torch.float64 else 2e-5


def log_noise_with_nugget(theta: Tensor) -> Tensor:
    """For `k` thetas, the log noise variances that need no nugget beside them."""
    return theta[:, NOISE].logaddexp(theta[:, OUTPUTSCALE] + math.log(nugget(theta.dtype)))


def rounding(y: Tensor) -> Tensor:
    """By how much `... x n` results may differ through rounding alone."""
    return 4 * torch.finfo(y.dtype).eps * y.abs().amax(-1)


def warn_of_tf32(like: Tensor) -> None:
    """TF32 keeps three digits of each factor, and the distances between close points need more."""
    exposed = like.dtype == torch.float32 and like.device.type != "cpu"
    if exposed and torch.backends.cuda.matmul.fp32_precision == "tf32":
        warnings.warn(
            "TF32 matrix products make a float32 PartitionedGP inaccurate; use float64, or call "
            'torch.set_float32_matmul_precision("highest")',
            stacklevel=1,  # one place, so that it is shown once
        )


def try_cholesky(K: Tensor) -> tuple[Tensor, Tensor]:
    """The factors of `k x n x n` matrices, and which failed. CUDA may report success on NaN."""
    L, info = torch.linalg.cholesky_ex(K)
    # A NaN anywhere in a factor spreads to its last entry.
    return L, (info > 0) | L[:, -1, -1].isnan()


def cholesky_with_jitter(K: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
    """Factor `k x n x n` matrices. One that fails gets jitter, a growing share of its `scale`."""
    warn_of_tf32(K)
    L, failed = try_cholesky(K)
    jitter = torch.zeros_like(scale)
    share = nugget(K.dtype)
    while len(retry := failed.nonzero()[:, 0]):
        if share > 100:
            raise ValueError("a cell's covariance is not finite, or far from positive definite")
        jitter[retry] = share * scale[retry]
        ridge = jitter[retry, None].expand(-1, K.shape[-1]).diag_embed()
        L[retry], failed[retry] = try_cholesky(K[retry] + ridge)
        share *= 10
    return L, jitter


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


class MeanTerm(Protocol):
    """A known function that is added to the constant means of all cells."""

    def __call__(self, U: Tensor, /) -> Tensor:
        """Its `k x m` values at `k x m x d` points."""

    def with_gradient(self, U: Tensor, /) -> tuple[Tensor, Tensor]: ...


@dataclass(frozen=True)
class _TermForEach:
    """For a batch whose cells belong to different models."""

    terms: Sequence[MeanTerm | None]

    def __call__(self, U: Tensor) -> Tensor:
        pairs = zip(self.terms, U.split(1), strict=True)
        return torch.cat([torch.zeros_like(u[..., 0]) if f is None else f(u) for f, u in pairs])

    def with_gradient(self, U: Tensor) -> tuple[Tensor, Tensor]:
        values, gradients = torch.zeros_like(U[..., 0]), torch.zeros_like(U)
        for i, term in enumerate(self.terms):
            if term is not None:
                values[i : i + 1], gradients[i : i + 1] = term.with_gradient(U[i : i + 1])
        return values, gradients


@dataclass(frozen=True)
class Means:
    """What a batch of cells needs for the posterior mean."""

    kernel: BaseKernel
    lengthscale: Tensor  # k x 1 x d
    outputscale: Tensor  # k x 1
    constant: Tensor  # k x 1
    Z: Tensor  # k x n x d
    masked_outputscale: Tensor  # k x 1 x n, the outputscale, or 0 for padding
    alpha: Tensor  # k x n x 1, K^-1 (y - the prior mean); sample paths have a column each
    term: MeanTerm | None = field(default=None, kw_only=True)

    def mean(self, U: Tensor) -> Tensor:
        """At `k x m x d` points: `k x m`."""
        return self.means(U).squeeze(-1)

    def means(self, U: Tensor) -> Tensor:
        """The same for each column of `alpha`."""
        Z = U / self.lengthscale
        means = self._means(Z, self.kernel(Z, self.Z) * self.masked_outputscale)
        return means if self.term is None else means + self.term(U).unsqueeze(-1)

    def _means(self, Z: Tensor, cross: Tensor) -> Tensor:
        return cross @ self.alpha + self.kernel.prior_mean(Z, self.constant).unsqueeze(-1)


@dataclass(frozen=True)
class Factors(Means):
    """What a batch of cells needs to answer any query."""

    L: Tensor  # k x n x n

    @classmethod
    def stacked(cls, parts: Sequence[Factors]) -> Factors:
        """One batch from single cells with the same kernel, padded to the widest."""
        n = max(part.L.shape[-1] for part in parts)
        pad = torch.nn.functional.pad
        columns = []
        for part in parts:
            more = n - part.L.shape[-1]
            L = pad(part.L, (0, more, 0, more))
            L.diagonal(dim1=-2, dim2=-1)[..., n - more :] = 1.0
            Z, alpha = (pad(rows, (0, 0, 0, more)) for rows in (part.Z, part.alpha))
            scalars = part.lengthscale, part.outputscale, part.constant
            columns.append((*scalars, Z, pad(part.masked_outputscale, (0, more)), alpha, L))
        terms = [part.term for part in parts]
        term = _TermForEach(terms) if any(terms) else None
        return cls(parts[0].kernel, *map(torch.cat, zip(*columns, strict=True)), term=term)

    def of(self, cells: Tensor) -> Factors:
        """The factors at these places of the batch."""
        tensors = {name: each for name, each in vars(self).items() if isinstance(each, Tensor)}
        return Factors(self.kernel, term=self.term, **{n: t[cells] for n, t in tensors.items()})

    def project(self, U: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For `k x m x d` points: the mean and variance (`k x m`), and V = k L^-T (`k x m x n`)."""
        Z = U / self.lengthscale
        mean, variance, V = self._project(Z, self.kernel(Z, self.Z))
        return mean if self.term is None else mean + self.term(U), variance, V

    def moments(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and standard deviation."""
        mean, variance, _ = self.project(U)
        return mean, variance.sqrt()

    def score(self, U: Tensor, score: Score) -> Tensor:
        return score(*self.moments(U))[0]

    def score_and_gradient(self, U: Tensor, score: Score) -> tuple[Tensor, Tensor]:
        """`score` of the moments at `U` (`k x m`), and its gradient in `U`."""
        if not isinstance(self.kernel, Radial):
            with torch.enable_grad():
                U = U.detach().requires_grad_()
                moments = self.moments(U)
                value, *slopes = score(*(moment.detach() for moment in moments))
                return value, torch.autograd.grad(moments, U, slopes)[0]
        Z = U / self.lengthscale
        base, slope = self.kernel.with_slope(Z, self.Z)
        mean, variance, V = self._project(Z, base)
        if self.term is not None:
            added, added_gradient = self.term.with_gradient(U)
            mean = mean + added
        deviation = variance.sqrt_()
        value, by_mean, by_deviation = score(mean, deviation)
        solved = solve_triangular(self.L, V, upper=False, left=False)
        pull = by_mean.unsqueeze(-1) * self.alpha.mT
        pull.addcmul_(solved, (by_deviation / deviation).unsqueeze(-1), value=-1)
        pull.mul_(slope).mul_(self.masked_outputscale)
        gradient = (pull @ self.Z).sub_(Z * pull.sum(-1, keepdim=True)).div_(self.lengthscale)
        if self.term is not None:
            gradient.addcmul_(by_mean.unsqueeze(-1), added_gradient)
        return value, gradient

    def condition_on_pending(self, U: Tensor, real: Tensor) -> Factors:
        """Condition on the posterior mean at `k x p x d` points, those with `real` (`k x p`) 1.

        The mean stays as it is and the variance vanishes there. This extends `L` by a block.
        """
        _, variance, V = self.project(U)
        Z = U / self.lengthscale
        V = V * real.unsqueeze(-1)
        masked = real * self.outputscale
        rest = self.kernel(Z, Z) * masked.unsqueeze(-1) * real.unsqueeze(-2) - V @ V.mT
        ridge = 1e-6 * variance + 0.01 * nugget(U.dtype) * self.outputscale
        rest.diagonal(dim1=-2, dim2=-1).add_(torch.where(real > 0, ridge, 1.0))
        corner, _ = cholesky_with_jitter(rest, self.outputscale[:, 0])
        top = torch.nn.functional.pad(self.L, (0, U.shape[-2]))
        return replace(
            self,
            Z=torch.cat([self.Z, Z], -2),
            masked_outputscale=torch.cat([self.masked_outputscale, masked.unsqueeze(-2)], -1),
            L=torch.cat([top, torch.cat([V, corner], -1)], -2),
            alpha=torch.nn.functional.pad(self.alpha, (0, 0, 0, U.shape[-2])),
        )

    def _project(self, Z: Tensor, base: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        cross = base * self.masked_outputscale
        V = solve_triangular(self.L.mT, cross, upper=True, left=False)
        prior = self.kernel.prior_variance(Z, self.outputscale)
        variance = (prior - torch.linalg.vecdot(V, V)).clamp_min(
            torch.finfo(Z.dtype).eps * self.outputscale
        )
        return self._means(Z, cross).squeeze(-1), variance, V
