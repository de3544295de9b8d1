"""Posteriors at scattered points: sort them by cell, answer all cells at once, sort back."""

from __future__ import annotations

from functools import partial

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import KernelLinearOperator
from torch import Tensor

from .algebra import LENGTHSCALE, MEAN, OUTPUTSCALE
from .factor_cache import FactorCache
from .kernels import BaseKernel
from .table import chunks

_LARGEST_TILE = 2048


def project(
    cache: FactorCache, U: Tensor, home: Tensor, pending: Tensor | None = None, joint: bool = False
) -> tuple[Tensor, ...]:
    """Standardised mean and variance at `m x d` points and, if `joint`, their `m x n` rows of V.

    The points of a cell fill tiles of equal length, so a crowded cell pads no other.
    """
    if not len(U):
        return (U.new_zeros(0), U.new_zeros(0), U.new_zeros(0, cache.width))[: 2 + joint]
    if len(cache.cells) == 1 and len(U) <= _LARGEST_TILE and not joint:
        return tuple(moment[0] for moment in cache.factors(home[:1], pending).project(U[None])[:2])
    cells, slot, counts = home.unique(return_inverse=True, return_counts=True)
    length = min(-(-len(U) // len(cells)), _LARGEST_TILE)
    tiles = (counts + (length - 1)) // length
    order = slot.argsort(stable=True)
    start = (tiles.cumsum(0) - tiles) * length - (counts.cumsum(0) - counts)
    place = torch.empty_like(order)
    place[order] = start[slot[order]] + torch.arange(len(U), device=U.device)
    owner = cells.repeat_interleave(tiles)
    padded = U.new_zeros(len(owner) * length, U.shape[-1]).index_copy(0, place, U)
    padded = padded.view(len(owner), length, -1)
    n = cache.width + (0 if pending is None else len(pending))
    answers = []
    for part in chunks(torch.arange(len(owner), device=U.device), n * (n + length)):
        mean, variance, V = cache.factors(owner[part], pending).project(padded[part])
        rest = (torch.nn.functional.pad(V, (0, n - V.shape[-1])),) if joint else ()
        answers.append((mean, variance, *rest))
    return tuple(torch.cat(pieces).flatten(0, 1)[place] for pieces in zip(*answers, strict=True))


def means(cache: FactorCache, U: Tensor, home: Tensor) -> Tensor:
    """The standardised mean alone, which needs no Cholesky factor."""
    cells, rows = cache.partition.cells, cache.partition.data.rows
    if len(cells) == 1 and 0 < len(U) <= _LARGEST_TILE:
        return cache.factors(home[:1]).mean(U[None])[0]
    answers = []
    for part in chunks(torch.arange(len(U), device=U.device), cache.width * U.shape[-1]):
        theta, mean = cells.theta[home[part]], cells.theta[home[part], MEAN]
        if len(rows):  # alpha is zero in the padding
            lengthscale = theta[:, None, LENGTHSCALE].exp()
            Z = rows.U[cells.members[home[part]]] / lengthscale
            cross = cache.kernel(U[part, None] / lengthscale, Z)[:, 0]
            mean = (
                mean + (cross * cache.cells.alpha[home[part]]).sum(-1) * theta[:, OUTPUTSCALE].exp()
            )
        answers.append(mean)
    return torch.cat(answers)


def joint_distribution(cache: FactorCache, U: Tensor) -> MultivariateNormal:
    """The posterior at `... x q x d` points in the user's units, with a lazy covariance."""
    flat = U.reshape(-1, U.shape[-1])
    home = cache.partition.locate(flat)
    mean, _, V = project(cache, flat, home, joint=True)
    theta, scale = cache.partition.cells.theta[home], cache.scale.to(U)
    amplitude = (theta[:, OUTPUTSCALE, None] / 2).exp() * scale
    columns = [home.unsqueeze(-1).to(U), amplitude, flat / theta[:, LENGTHSCALE].exp(), V * scale]
    features = torch.cat(columns, -1)
    features = features.view(*U.shape[:-1], features.shape[-1])
    covariance = partial(_covariance, kernel=cache.kernel, d=U.shape[-1])
    return MultivariateNormal(
        (mean * scale + cache.shift.to(U)).view(U.shape[:-1]),
        KernelLinearOperator(features, features, covar_func=covariance),
    )


def _covariance(first: Tensor, second: Tensor, kernel: BaseKernel, d: int) -> Tensor:
    """Block diagonal: points of different cells are independent."""
    sizes = [1, 1, d, first.shape[-1] - d - 2]
    home, amplitude, Z, V = first.split(sizes, -1)
    other_home, other_amplitude, other_Z, other_V = second.split(sizes, -1)
    prior = amplitude * other_amplitude.mT * kernel(Z, other_Z)
    return (prior - V @ other_V.mT) * (home == other_home.mT)
