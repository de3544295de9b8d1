"""The raw samples from which each cell's ascents start."""

from __future__ import annotations

import torch
from torch import Tensor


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
