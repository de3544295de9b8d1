"""Maximising a function that gives values and no gradients, over allowed points of the cube."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from botorch_gpei.models.tensor_table import chunks

from .ascent import Snap, ascend
from .starts import raw_samples

_CLIMBERS = 8
_LAPS = 3  # of an ascent and then random moves
_ITERATIONS = 12  # of an ascent
_MOVES, _RIVALS = 6, 24  # random moves in a lap, and the rivals of each kind in a move
_REACH = 0.3  # of a random move in the first lap; each later lap has this share of the last one's
_DIFFERENCE = 1e-6

Function = Callable[[Tensor], Tensor]  # from `n x d` points to their `n` values


def climb(
    function: Function, V: Tensor, smooth: Tensor, snap: Snap, generator: torch.Generator
) -> Tensor:
    """Good points, reached from the best of the allowed points `V`; the best of all is among them.

    Ascents by finite differences move the `smooth` columns. Random moves change the others too,
    and get past the kinks at which an ascent stops.
    """
    order = torch.randperm(len(V), generator=generator, device=V.device)
    groups = V[order].chunk(_CLIMBERS)
    V = torch.cat([group[function(group).argmax(0, keepdim=True)] for group in groups])[:, None]
    lower, upper = torch.zeros_like(V), torch.ones_like(V)
    moving = lower.bool().index_fill_(-1, smooth, True)
    passed = [V]
    for lap in range(1, _LAPS + 1):
        scale = upper * _REACH**lap
        if len(smooth):
            objective = partial(_with_gradient, function, smooth)
            V = ascend(objective, V, lower, upper, scale * moving, _ITERATIONS, snap)[0]
        for _ in range(_MOVES):
            rivals = snap(raw_samples(V, lower, upper, scale, 3, _RIVALS, generator).flatten(1, 2))
            values = function(rivals.flatten(0, 1)).view(len(V), -1)
            V = rivals.take_along_dim(values.argmax(-1)[:, None, None], 1)
            passed.append(V)
    return torch.cat(passed)[:, 0]


def _with_gradient(function: Function, smooth: Tensor, V: Tensor) -> tuple[Tensor, Tensor]:
    """At `k x m x d` points. Each difference is taken toward the middle of the cube."""
    flat = V.flatten(0, 1)
    steps = torch.where(flat[:, smooth] < 0.5, 1, -1).to(V) * _DIFFERENCE
    moved = flat[:, None].repeat(1, len(smooth), 1)
    moved[:, torch.arange(len(smooth), device=V.device), smooth] += steps
    points = torch.cat([flat[:, None], moved], 1).flatten(0, 1)
    values = torch.cat([function(part) for part in chunks(points, V.shape[-1])]).view(len(flat), -1)
    slopes = (values[:, 1:] - values[:, :1]) / steps
    gradient = torch.zeros_like(flat).index_copy_(1, smooth, slopes)
    return values[:, 0].view(V.shape[:-1]), gradient.view(V.shape)
