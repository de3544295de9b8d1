"""The incumbent on a `PartitionedGP`: the best posterior mean at the observed points."""

from __future__ import annotations

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from .. import _checks
from ..models.algebra import MEAN
from ..models.partitioned import PartitionedGP
from ..models.queries import means


def check_incumbent(incumbent: str, model: Model) -> str:
    _checks.one_of("incumbent", incumbent, ("global", "cell"))
    if incumbent == "cell" and not isinstance(model, PartitionedGP):
        raise UnsupportedError(
            f'incumbent="cell" needs a PartitionedGP, got {type(model).__name__}'
        )
    return incumbent


@torch.no_grad()
def best_in_cells(model: PartitionedGP, sign: float, X: Tensor | None) -> Tensor:
    """Each cell's largest `sign` * standardised mean at `X`, or at its own points; else -inf."""
    bank = model._bank
    if X is None:
        return bank.cache.extremes[:, int(sign < 0)]
    U = model._to_unit(model._check_points(X, "X_baseline"))
    home = bank.partition.locate(U)
    nothing = torch.full_like(bank.cache.gain, -torch.inf)
    return nothing.scatter_reduce_(0, home, sign * means(bank, U, home), "amax")


def references(model: PartitionedGP, sign: float, best: Tensor, incumbent: str) -> Tensor:
    """What each cell must improve on. With no incumbent of its own, that is its prior mean."""
    if incumbent == "global":
        best = best.max().expand_as(best)
    return torch.where(best.isinf(), sign * model._bank.partition.cells.theta[:, MEAN], best)
