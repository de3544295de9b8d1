"""Candidates that look for a better basin than the leader's."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..models.table import spaced
from .space import Space

_ALONG_AXES = 96
_AROUND_RIVAL = 16  # few, since the fit was made on the leader's basin and may be wrong here
_RECALLED = 256  # recent results, and as many older ones, among which rivals are sought
_APART = 0.4  # of the distance between two random points; closer ones count as one basin


def along_axes(space: Space, leader: Tensor, generator: torch.Generator) -> Tensor:
    """Copies of the leader, each with one parameter drawn afresh."""
    U = leader.new_empty(_ALONG_AXES, space.dim).uniform_(generator=generator)
    chosen = torch.randint(space.free, (_ALONG_AXES, 1), generator=generator, device=U.device)
    return space.snap(torch.where(torch.tensor(space.owners, device=U.device) == chosen, U, leader))


def around_rival(
    space: Space,
    U: Tensor,
    y: Tensor,
    visits: Tensor,
    leader: tuple[Tensor, Tensor, Tensor],
    generator: torch.Generator,
    spikes_only: bool,
) -> tuple[Tensor, Tensor] | None:
    """The best result that may lie in a better basin than the leader's, and candidates around it.

    That is either the top of a little-visited basin, or a spike: a result far above its nearest
    neighbours, which a smooth fit takes for noise but which may be the flank of a narrow peak.

    Args:
        y: The results, on a scale where the ordinary ones span about 2.
        visits: How often each result has been the rival. It is counted up here.
        leader: The best point, and the lengthscales and the noise deviation around it.
    """
    (n, d), (centre, lengthscale, noise) = U.shape, leader
    recent = torch.arange(max(0, n - _RECALLED), n, device=U.device)
    rows = torch.cat([spaced(max(0, n - _RECALLED), _RECALLED, U.device), recent])
    U, y, scale = U[rows], y[rows], lengthscale.clamp_max(1.0)
    radius = _APART * (scale.pow(-2).sum() / 6).sqrt()
    distance, away = torch.cdist(U / scale, U / scale), ((U - centre) / scale).norm(dim=-1) / radius
    gaps, nearest = distance.topk(min(len(y), 2 * d + 1), largest=False)
    spikes = (y >= y[nearest].amax(-1)) & (y - y[nearest].median(-1).values > 0.1 + 3 * noise)
    chosen = spikes & (visits[rows] < d + 3) & (away > 0.5)
    if not spikes_only:
        near = distance < radius
        tops = ~(near & (y > y.unsqueeze(-1))).any(-1) & (near.sum(-1) < 4 * (d + 1))
        chosen |= tops & (away > 1)
    if not chosen.any():
        return None
    rival = torch.where(chosen, y, -torch.inf).argmax(0, keepdim=True)
    visits[rows[rival]] += 1
    length = 0.8 * radius.minimum(gaps[rival, gaps.shape[-1] // 2])
    steps = U.new_empty(_AROUND_RIVAL, d).uniform_(-1, 1, generator=generator)
    mirrored = 1 - (1 - (U[rival] + steps * scale * length * math.sqrt(3 / d)).abs()).abs()
    return U[rival], space.snap(mirrored.clamp_(0, 1))
