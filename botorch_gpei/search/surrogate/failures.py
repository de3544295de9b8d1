"""Stand-in results for failed evaluations, which steer the search away from them."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_gpei.models.tensor_table import chunks, recent_and_spaced

_NEIGHBOURS = 5
_RECALLED = 2048  # recent results, and as many older ones, among which they are sought


def impute(U: Tensor, y: Tensor, missing: Tensor) -> tuple[Tensor, Tensor]:
    """Poor values for the rows `missing`, and their errors. `y` has NaN for failures, but not only.

    A failure among successes may be bad luck. It gets the worst of its nearest successes, with a
    standard error so wide that it contradicts none of them. The more of its neighbours failed
    too, the closer it comes to the worst result of all, and the more it is believed.
    """
    successes = (~y.isnan()).nonzero()[:, 0]
    worst, best = y[successes].aminmax()
    worst = torch.where(worst < best, worst, worst - worst.abs().clamp_min(1.0))
    anyone = recent_and_spaced(len(U), _RECALLED, U.device)
    successes = successes[recent_and_spaced(len(successes), _RECALLED, U.device)]

    def nearest(part: Tensor, rows: Tensor) -> Tensor:
        distance = torch.cdist(U[part], U[rows])
        return y[rows[distance.topk(min(_NEIGHBOURS, len(rows)), largest=False).indices]]

    values, errors = [], []
    for part in chunks(missing, len(anyone)):
        share = (2 * nearest(part, anyone).isnan().to(y).mean(-1) - 2 / 3).clamp(0.02, 1)
        low, high = nearest(part, successes).aminmax(dim=-1)
        values.append(low * (1 - share) + worst * share)
        errors.append((high / 2 - values[-1] / 2) * (1 - 0.9 * share))
    return torch.cat(values), torch.cat(errors)
