"""Geometry of a cover: half-open boxes that tile the unit cube, closed at its upper faces."""

from __future__ import annotations

from functools import cache

import numpy as np
import torch
from torch import Tensor

from botorch_gpei.models.tensor_table import chunks, piece_elements

# Cuts lie on a grid of this many steps a side, and points in one grid box count as replicates.
GRID = 1 << 20
_FEW_CELLS = 512  # up to here, every point is compared with every cell
_FEW_PIECES = 8  # of such comparisons, which cost a GPU less than the waits of another halving


def grid_index(U: Tensor) -> Tensor:
    return (U * GRID).long().clamp_(0, GRID - 1)


def point_keys(U: Tensor) -> Tensor:
    """A 64-bit hash of the grid box of each of `... x d` points."""
    return (grid_index(U) * _multipliers(U.shape[-1], U.device)).sum(-1)


@cache
def _multipliers(d: int, device: torch.device) -> Tensor:
    return torch.tensor(np.random.default_rng(0).integers(2**63, size=d) | 1, device=device)


def locate(lower: Tensor, upper: Tensor, U: Tensor) -> Tensor:
    """The home cell of each of `m x d` points. Those outside the cube go to the nearest cell."""
    U = U.detach().clamp(0, 1 - 0.5 / GRID)
    if len(lower) <= _FEW_CELLS or len(U) < 2:
        return _compare(lower, upper, U)
    low, high = U.aminmax(dim=0)
    near = ((lower <= high) & (upper > low)).all(-1).nonzero()[:, 0]
    small = min(len(near), len(U)) <= _FEW_CELLS
    if (
        small
        or U.numel() * len(near) <= _FEW_PIECES * piece_elements(U.device)
        or (low == high).all()
    ):
        return near[_compare(lower[near], upper[near], U)]
    # Halving the points also halves the cells that they may lie in.
    order = U[:, (high - low).argmax()].argsort()
    home = near.new_empty(len(U))
    for half in order.chunk(2):
        home[half] = near[locate(lower[near], upper[near], U[half])]
    return home


def _compare(lower: Tensor, upper: Tensor, U: Tensor) -> Tensor:
    U = U.unsqueeze(-2)
    inside = (((part >= lower) & (part < upper)).all(-1) for part in chunks(U, lower.numel()))
    return torch.cat([flags.max(-1).indices for flags in inside])


def gap(lower: Tensor, upper: Tensor, lengthscale: Tensor, U: Tensor) -> Tensor:
    """Distance in lengthscales from `k x d` boxes to `(k) x m x d` points: `k x m`, in float64."""
    U = U.mT.contiguous()  # with the points innermost this is several times faster
    outside = U.maximum(lower.unsqueeze(-1)).clamp_max_(upper.unsqueeze(-1)).sub_(U).double()
    return (lengthscale.double().pow(-2).unsqueeze(-2) @ outside.square_()).squeeze(-2).sqrt_()
