"""The incumbent on a `PartitionedGP`: the best posterior mean at the observed points."""

from __future__ import annotations

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from botorch_gpei._utils import checks
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.view import has_unit_view


def check_incumbent(incumbent: str, model: Model) -> str:
    checks.one_of("incumbent", incumbent, ("global", "cell"))
    if incumbent == "cell" and not has_unit_view(model):
        raise UnsupportedError(
            'incumbent="cell" needs a PartitionedGP with one output, whose transforms only shift '
            f"and scale; got {type(model).__name__}"
        )
    return incumbent


def references(model: UnitModel, sign: float, best: Tensor, incumbent: str) -> Tensor:
    """What each cell must improve on, given its `best` mean. With none, that is its prior mean."""
    if incumbent == "global":
        best = best.max().expand_as(best)
    return torch.where(best.isinf(), sign * model.prior_mean, best)
