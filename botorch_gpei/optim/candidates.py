"""Maximising an acquisition over a given list of points."""

from __future__ import annotations

import torch
from torch import Tensor

from ..acquisition.base import MomentAcquisition
from ..models.queries import project


def best_candidate(
    acquisition: MomentAcquisition, U: Tensor, generator: torch.Generator, box: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The best of `c x d` unit points and its score: -inf if none lies in the `2 x d` box."""
    bank = acquisition.model._bank
    U = U[torch.randperm(len(U), generator=generator, device=U.device)]  # ties fall at random
    home = bank.partition.locate(U)
    mean, variance = project(bank, U, home, acquisition._unit_pending())
    values = acquisition._cell_score().of(home)(mean[:, None], variance.sqrt()[:, None])[0]
    if box is not None:
        values = values.masked_fill(((box[0] > U) | (box[1] < U)).any(-1, True), -torch.inf)
    value, index = values.max(0)
    return U[index][0], value[0]
