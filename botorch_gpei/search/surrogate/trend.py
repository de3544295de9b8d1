"""The top of the broad bowl beneath a rugged function.

A GP with many results resolves every ripple, and its incumbent sits in the best ripple found. A
quadratic cannot follow ripples, so it averages them out and points to the middle of the bowl.
"""

from __future__ import annotations

import torch
from torch import Tensor

_RADII = 0.4, 0.2, 0.1, 0.05, 0.025  # deviations of the windows, in sides of the cube
_RESULTS_PER_TERM = 3.0  # the fewest that a fit needs


def trend_tops(U: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """The `k x d` tops of quadratics fitted in ever narrower windows, and the `k` windows' radii.

    Each window lies around the top before it. They end where too few results are left.
    """
    n, d = U.shape
    spacing = torch.cdist(U, U[:: 1 + n // 512]).topk(min(n, 3), largest=False).values[:, -1]
    centre = U[y.topk(max(1, n // 10)).indices].mean(0)
    tops = []
    for radius in _RADII:
        steps = (U - centre) / radius
        weights = (-steps.square().mean(-1)).exp()
        weights *= (spacing / (radius * d**0.5 / 2)).clamp_max(1) ** 2  # a crowd counts as a few
        if weights.sum() ** 2 <= _RESULTS_PER_TERM * (2 * d + 1) * weights.square().sum():
            break
        centre = (centre + radius * _top(steps, y, weights)).clamp(0, 1)
        tops.append(centre)
    return torch.stack(tops) if tops else U[:0], U.new_tensor(_RADII[: len(tops)])


def _top(steps: Tensor, y: Tensor, weights: Tensor) -> Tensor:
    """The step to the top of a quadratic without cross terms, within the window."""
    d = steps.shape[-1]
    terms = torch.cat([steps, steps.square(), torch.ones_like(steps[:, :1])], -1)
    weighted = terms.T * (weights / weights.sum())
    gram = weighted @ terms
    gram.diagonal().add_(1e-6)
    fit = torch.linalg.solve_ex(gram, weighted @ y).result
    slope = fit[:d]
    curvature = -2 * fit[d:-1]
    curvature = (curvature + curvature.mean()) / 2  # each alone is uncertain
    return slope / curvature.maximum(slope.abs()).clamp_min(1e-100)
