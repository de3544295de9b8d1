"""Maximising an acquisition over a given list of points."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_gpei.acquisition.scores import CellTerm
from botorch_gpei.models.cells.unit import UnitModel


def best_candidate(
    model: UnitModel,
    score: CellTerm,
    pending: Tensor | None,
    U: Tensor,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor]:
    """The place (`1`) of the best of `c x d` unit points, and its score. Ties fall at random."""
    order = torch.randperm(len(U), generator=generator, device=U.device)
    home = model.locate(U := U[order])
    mean, deviation = model.moments(U, pending, home)
    value, index = score.of(home)(mean[:, None], deviation[:, None])[0].max(0)
    return order[index], value[0]
