"""The posterior of a padded batch of factored cells, and its gradient, in `algebra`'s notation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from .algebra import NUGGET, cholesky_with_jitter, whiten
from .kernels import BaseKernel, Radial, Targets

# (mean, deviation) -> the score, and its slopes in the mean and in the deviation
Score = Callable[[Tensor, Tensor], tuple[Tensor, Tensor, Tensor]]
# Those two slopes -> the gradient in the points
Pullback = Callable[[Tensor, Tensor], Tensor]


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

    def moments(self, U: Tensor, q: int = 1) -> tuple[Tensor, Tensor]:
        """The posterior mean and standard deviation.

        The points come in batches of `q`. Each deviation is what remains once the function is
        known at the earlier points of its batch.
        """
        mean, variance, V = self.project(U)
        if q == 1:
            return mean, variance.sqrt()
        Z = (U / self.lengthscale).reshape(-1, q, U.shape[-1])
        root = self._root(self.kernel(Z, Z), V, variance)
        return mean, root.diagonal(dim1=-2, dim2=-1).flatten(1)

    def score(self, U: Tensor, score: Score) -> Tensor:
        return score(*self.moments(U))[0]

    def score_and_gradient(self, U: Tensor, score: Score) -> tuple[Tensor, Tensor]:
        """`score` of the moments at `U` (`k x m`), and its gradient in `U`."""
        mean, deviation, pullback = self.linearised(U)
        value, by_mean, by_deviation = score(mean, deviation)
        return value, pullback(by_mean, by_deviation)

    def linearised(self, U: Tensor, q: int = 1) -> tuple[Tensor, Tensor, Pullback]:
        """The `moments`, and what turns slopes in them into a gradient in `U`."""
        if not isinstance(self.kernel, Radial):
            with torch.enable_grad():
                U = U.detach().requires_grad_()
                both = self.moments(U, q)
            mean, deviation = (moment.detach() for moment in both)
            return mean, deviation, lambda *by: torch.autograd.grad(both, U, by, True)[0]
        Z = U / self.lengthscale
        base, slope = self.kernel.with_slope(Z, self._targets)
        mean, variance, V = self._project(Z, base)
        if self.term is not None:
            added, added_gradient = self.term.with_gradient(U)
            mean = mean + added
        if q == 1:
            deviation = variance.sqrt_()
        else:
            batches = Z.unflatten(1, (-1, q))
            among, slope_among = self.kernel.with_slope(batches, batches)
            root = self._root(among, V, variance)
            deviation = root.diagonal(dim1=-2, dim2=-1).flatten(1)

        def pullback(by_mean: Tensor, by_deviation: Tensor) -> Tensor:
            pull = by_mean.unsqueeze(-1) * self.alpha.mT
            solved = solve_triangular(self.L.mT, V.mT, upper=True).mT
            if q == 1:
                pull.addcmul_(solved, (by_deviation / deviation).unsqueeze(-1), value=-1)
            else:
                G = _by_covariance(root, by_deviation * deviation)
                pull -= (G @ solved.unflatten(1, (-1, q))).flatten(1, 2)
            gradient = _attraction(pull.mul_(slope).mul_(self.masked_outputscale), Z, self.Z)
            if q > 1:
                G.mul_(slope_among).mul_(self.outputscale[..., None, None])
                gradient += _attraction(G, batches, batches).flatten(1, 2)
            gradient.div_(self.lengthscale)
            if self.term is not None:
                gradient.addcmul_(by_mean.unsqueeze(-1), added_gradient)
            return gradient

        return mean, deviation, pullback

    def condition_on_pending(self, U: Tensor, real: Tensor) -> Factors:
        """Condition on the posterior mean at `k x p x d` points, those with `real` (`k x p`) 1.

        The mean stays as it is and the variance vanishes there. This extends `L` by a block.
        """
        _, variance, V = self.project(U)
        Z = U / self.lengthscale
        V = V * real.unsqueeze(-1)
        masked = real * self.outputscale
        rest = self.kernel(Z, Z) * masked.unsqueeze(-1) * real.unsqueeze(-2) - V @ V.mT
        rest.diagonal(dim1=-2, dim2=-1).add_(torch.where(real > 0, self._ridge(variance), 1.0))
        corner, _ = cholesky_with_jitter(rest, self.outputscale[:, 0])
        top = torch.nn.functional.pad(self.L, (0, U.shape[-2]))
        return replace(
            self,
            Z=torch.cat([self.Z, Z], -2),
            masked_outputscale=torch.cat([self.masked_outputscale, masked.unsqueeze(-2)], -1),
            L=torch.cat([top, torch.cat([V, corner], -1)], -2),
            alpha=torch.nn.functional.pad(self.alpha, (0, 0, 0, U.shape[-2])),
        )

    @cached_property
    def _targets(self) -> Targets:
        return Targets(self.Z)

    def _ridge(self, variance: Tensor) -> Tensor:
        """The noise of a result that counts as exact."""
        return 1e-6 * variance + 0.01 * NUGGET * self.outputscale

    def _root(self, base: Tensor, V: Tensor, variance: Tensor) -> Tensor:
        """The `k x b x q x q` Cholesky factors of the batches' covariances, from their kernels."""
        k, q = len(V), base.shape[-1]
        V, outputscale = V.unflatten(1, (-1, q)), self.outputscale[..., None, None]
        K = base.view(k, -1, q, q) * outputscale - V @ V.mT
        K = K + self._ridge(variance).view(k, -1, q).diag_embed()
        scale = self.outputscale.expand(K.shape[:2]).flatten()
        return cholesky_with_jitter(K.flatten(0, 1), scale)[0].unflatten(0, (k, -1))

    def _project(self, Z: Tensor, base: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        cross = base * self.masked_outputscale
        V = whiten(self.L, cross)
        prior = self.kernel.prior_variance(Z, self.outputscale)
        variance = (prior - torch.linalg.vecdot(V, V)).clamp_min(
            torch.finfo(Z.dtype).eps * self.outputscale
        )
        return self._means(Z, cross).squeeze(-1), variance, V


def _attraction(weights: Tensor, A: Tensor, B: Tensor) -> Tensor:
    """For each a, the sum over all b of weight * (b - a)."""
    return (weights @ B).sub_(A * weights.sum(-1, keepdim=True))


def _by_covariance(root: Tensor, by_log_diagonal: Tensor) -> Tensor:
    """Twice the slope in K of a function of the logs of the diagonal of K's Cholesky `root`."""
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    inverse = solve_triangular(root, identity, upper=False)
    return inverse.mT @ (inverse * by_log_diagonal.view(*root.shape[:-1], 1))
