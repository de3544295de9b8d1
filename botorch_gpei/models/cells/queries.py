"""Posteriors at scattered points: sort them by cell, answer all cells at once, sort back."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial

import torch
from linear_operator import LinearOperator
from linear_operator.operators import KernelLinearOperator
from torch import Tensor

from botorch_gpei.models.algebra import LENGTHSCALE, OUTPUTSCALE
from botorch_gpei.models.kernels import BaseKernel
from botorch_gpei.models.tensor_table import chunks

from .factor_cache import FactorCache

_LARGEST_TILE = 2048


class Tiles:
    """`m x d` points sorted by their `home` cells into tiles of equal length.

    A cell may have several tiles, so a crowded cell pads no other.
    """

    def __init__(self, U: Tensor, home: Tensor) -> None:
        cells, slot, counts = home.unique(return_inverse=True, return_counts=True)
        self.length = length = min(-(-len(U) // len(cells)), _LARGEST_TILE)
        tiles = (counts + (length - 1)) // length
        order = slot.argsort(stable=True)
        start = (tiles.cumsum(0) - tiles) * length - (counts.cumsum(0) - counts)
        self._place = torch.empty_like(order)
        self._place[order] = start[slot[order]] + torch.arange(len(U), device=U.device)
        self._owner = cells.repeat_interleave(tiles)
        self._points = self._tiled(U)

    def pieces(self, elements_each: int, *values: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """The cells (`k`) and points (`k x length x d`) of as many tiles as fit in memory.

        `values` have a row for each point, and take the place of the points.
        """
        tiled = [*map(self._tiled, values)] or [self._points]
        return zip(*(chunks(each, elements_each) for each in (self._owner, *tiled)), strict=True)

    def by_point(self, answers: Sequence[Tensor]) -> Tensor:
        """The answers for all the pieces, in the order of the points."""
        return torch.cat(list(answers)).flatten(0, 1)[self._place]

    def _tiled(self, rows: Tensor) -> Tensor:
        padded = rows.new_zeros(len(self._owner) * self.length, rows.shape[-1])
        return padded.index_copy(0, self._place, rows).view(len(self._owner), self.length, -1)


def project(
    cache: FactorCache, U: Tensor, home: Tensor, pending: Tensor | None = None, joint: bool = False
) -> tuple[Tensor, ...]:
    """Standardised mean and variance at `m x d` points and, if `joint`, their `m x n` rows of V."""
    if not len(U):
        return (U.new_zeros(0), U.new_zeros(0), U.new_zeros(0, cache.width))[: 2 + joint]
    n = cache.width + (0 if pending is None else len(pending))

    def answer(cells: Tensor, points: Tensor) -> tuple[Tensor, ...]:
        mean, variance, V = cache.factors(cells, pending).project(points)
        if joint:
            return mean, variance, torch.nn.functional.pad(V, (0, n - V.shape[-1]))
        return mean, variance

    return by_cell(cache, U, home, n, answer)


def by_cell(
    cache: FactorCache,
    U: Tensor,
    home: Tensor,
    rows: int,
    answer: Callable[[Tensor, Tensor], tuple[Tensor, ...]],
) -> tuple[Tensor, ...]:
    """Answers for `m x d` points, from a function of `k` cells and `k x length x d` points.

    `rows` is the most that a cell's factor has.
    """
    if len(cache.cells) == 1 and len(U) <= _LARGEST_TILE:
        return tuple(part[0] for part in answer(home[:1], U[None]))
    tiles = Tiles(U, home)
    answers = [answer(*piece) for piece in tiles.pieces(rows * (rows + tiles.length))]
    return tuple(tiles.by_point(pieces) for pieces in zip(*answers, strict=True))


def means(cache: FactorCache, U: Tensor, home: Tensor) -> Tensor:
    """The standardised mean alone, which needs no Cholesky factor."""
    if not len(U):
        return U.new_zeros(0)
    return by_cell(cache, U, home, cache.width, lambda cells, at: (cache.means(cells).mean(at),))[0]


def joint_features(cache: FactorCache, U: Tensor) -> tuple[Tensor, Tensor]:
    """The standardised mean at `... x q x d` points, and their features for `covariance`."""
    flat = U.reshape(-1, U.shape[-1])
    home = cache.partition.locate(flat)
    mean, _, V = project(cache, flat, home, joint=True)
    theta = cache.partition.cells.theta[home]
    amplitude = (theta[:, OUTPUTSCALE, None] / 2).exp()
    Z = flat / theta[:, LENGTHSCALE].exp()
    features = torch.cat([home.unsqueeze(-1).to(U), amplitude, Z, V], -1)
    return mean.view(U.shape[:-1]), features.view(*U.shape[:-1], features.shape[-1])


def lazy_covariance(
    features: Tensor, kernel: BaseKernel, d: int, dtype: torch.dtype
) -> LinearOperator:
    """Among points of `d` dimensions. It is computed on demand, and only then rounded."""
    kind = _Float32Operator if dtype == torch.float32 else KernelLinearOperator
    return kind(features, features, covar_func=partial(covariance, kernel=kernel, d=d, dtype=dtype))


class _Float32Operator(KernelLinearOperator):
    """Its features are float64, since a covariance is a small difference of their products."""

    dtype = torch.float32


def covariance(
    first: Tensor, second: Tensor, kernel: BaseKernel, d: int, dtype: torch.dtype = torch.float64
) -> Tensor:
    """Between points with these features. Those of different cells are independent."""
    sizes = [1, 1, d, first.shape[-1] - d - 2]
    home, amplitude, Z, V = first.split(sizes, -1)
    other_home, other_amplitude, other_Z, other_V = second.split(sizes, -1)
    prior = amplitude * other_amplitude.mT * kernel(Z, other_Z)
    return ((prior - V @ other_V.mT) * (home == other_home.mT)).to(dtype)
