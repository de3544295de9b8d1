"""Stand-in results for failed evaluations, which steer the search away from them."""

from __future__ import annotations

import torch
from torch import Tensor

from ..models.table import chunks

_NEIGHBOURS = 5


def impute(U: Tensor, y: Tensor, start: int) -> tuple[Tensor, Tensor]:
    """`y` from `start` on, with a poor value for each NaN, and the errors of those values.

    A failure among successes may be bad luck. It gets the worst of its nearest successes, with a
    standard error so wide that it contradicts none of them. The more of its neighbours failed
    too, the closer it comes to the worst result of all, and the more it is believed.
    """
    values, errors = y[start:].clone(), torch.full_like(y[start:], torch.nan)
    missing = values.isnan().nonzero()[:, 0]
    if not len(missing):
        return values, errors
    failed = y.isnan()
    good = y[~failed]
    worst, best = good.aminmax()
    worst = torch.where(worst < best, worst, worst - worst.abs().clamp_min(1.0))
    for part in chunks(missing, len(U)):
        distance = torch.cdist(U[start + part], U)
        nearest = distance.topk(min(_NEIGHBOURS, len(U)), largest=False).indices
        share = (2 * failed[nearest].to(y).mean(-1) - 2 / 3).clamp(0.02, 1)
        nearest = distance[:, ~failed].topk(min(_NEIGHBOURS, len(good)), largest=False).indices
        low, high = good[nearest].aminmax(dim=-1)
        values[part] = low * (1 - share) + worst * share
        errors[part] = (high / 2 - values[part] / 2) * (1 - 0.9 * share)
    return values, errors
