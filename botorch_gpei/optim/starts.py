"""Raw samples, and ascents from the best of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .ascent import Snap, ascend, outside


@dataclass(frozen=True)
class Effort:
    """What a search spends on a cell, and which unchanged cells it looks at again.

    A `lazy` search visits the best few cells whose data changed, and one more: mostly the one
    whose old candidate scores highest, sometimes the one that has waited longest. Otherwise it
    visits every cell that changed or went stale, and the three best of the rest.
    """

    restarts: int
    raw_samples: int
    iterations: int
    lazy: bool = False
    tolerance: float = 0.0  # of `ascend`


def best_of_ascents(
    objective: Callable[[Tensor], tuple[Tensor, Tensor]],
    value_of: Callable[[Tensor], Tensor],
    centres: Tensor,
    lower: Tensor,
    upper: Tensor,
    scale: Tensor,
    effort: Effort,
    generator: torch.Generator | None,
    snap: Snap | None,
) -> tuple[Tensor, Tensor]:
    """In each of `k` boxes, the best point (`k x 1 x d`) and its value: -inf if none is allowed.

    The arguments are those of `ascend` and `raw_samples`.
    """
    k, each = len(centres), -(-effort.raw_samples // effort.restarts)
    U = raw_samples(centres, lower, upper, scale, effort.restarts, each, generator).flatten(1, 2)
    U = U if snap is None else snap(U)
    values = value_of(U)
    barred = values.isnan() | outside(U, lower, upper)
    top, pick = values.masked_fill(barred, -torch.inf).view(k, -1, each).max(-1)
    U = U.view(k, effort.restarts, each, -1).take_along_dim(pick[..., None, None], -2).squeeze(-2)
    U, values = ascend(
        objective, U, lower, upper, scale, effort.iterations, snap, value_of, effort.tolerance
    )
    value, pick = values.masked_fill(top.isneginf(), -torch.inf).max(-1)
    return U.take_along_dim(pick[:, None, None], -2), value


def raw_samples(
    centres: Tensor,
    lower: Tensor,
    upper: Tensor,
    scale: Tensor,
    groups: int,
    each: int,
    generator: torch.Generator | None,
) -> Tensor:
    """`k x groups x each x d` points of `k x 1 x d` boxes. The best of a group starts an ascent.

    Groups take turns in kind, so that the ascents differ: uniform in the box; close to one of the
    `k x c x d` centres; and a centre with a few coordinates drawn afresh, which finds what uniform
    points miss in many dimensions. The centres themselves lead the second group.
    """
    k, count, d = centres.shape
    draws = torch.rand(
        k, groups, each, 2 * d + 2, generator=generator, dtype=lower.dtype, device=lower.device
    )
    uniform, coin, size, share = draws.split([d, d, 1, 1], -1)
    lower = lower.unsqueeze(1)
    upper = upper.unsqueeze(1)
    scale = scale.unsqueeze(1)
    anywhere = torch.lerp(lower, upper, uniform * 1.04 - 0.02)  # maxima often lie on a face
    centre = centres[:, None, torch.arange(each, device=lower.device) % count]
    nearby = torch.addcmul(centre, (2 * uniform - 1) * scale, (size * -5).exp_())
    redrawn = coin <= coin.amin(-1, keepdim=True) + share.square() * min(0.5, 4 / d)
    kind = (torch.arange(groups, device=lower.device) % 3)[:, None, None]
    points = torch.where(kind == 1, nearby, torch.where((kind == 0) | redrawn, anywhere, centre))
    if groups > 1:
        points[:, 1, :count] = centres[:, :each]
    return points.clamp_(lower, upper)
