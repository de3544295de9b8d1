"""Maximising an acquisition over a given list of points."""

from __future__ import annotations

import torch
from torch import Tensor

from ..acquisition.scores import CellScore
from ..models.unit import UnitModel


def best_candidate(
    model: UnitModel,
    score: CellScore,
    pending: Tensor | None,
    U: Tensor,
    generator: torch.Generator,
    box: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The best of `c x d` unit points and its score: -inf if none lies in the `2 x d` box."""
    U = U[torch.randperm(len(U), generator=generator, device=U.device)]  # ties fall at random
    home = model.locate(U)
    mean, deviation = model.moments(U, pending, home)
    values = score.of(home)(mean[:, None], deviation[:, None])[0]
    if box is not None:
        values = values.masked_fill(((box[0] > U) | (box[1] < U)).any(-1, True), -torch.inf)
    value, index = values.max(0)
    return U[index][0], value[0]
