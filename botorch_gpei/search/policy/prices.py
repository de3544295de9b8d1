"""Cheaper points in place of those that a step has found, where costs differ between points."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_gpei.optim.outcomes import Acquisition

from .request import Request

_RIVALS, _ROUNDS = 128, 3
_CHANGED = 0.25  # the chance that a rival differs in a parameter
_LEAST_SAVING = 0.1  # in price; less may be an error of the cost model
_DESIGN_RIVALS = 3
_DESIGN_SAVING = 0.25  # in price, for which an even design is given up


def cheaper_nearby(
    point: Tensor, acquisition: Acquisition, request: Request, owners: Tensor, box: Tensor | None
) -> Tensor:
    """The point; or one with a few parameters changed that promises more for its price.

    Args:
        owners: The parameter of each column.
        box: In the coordinates of the first model.
    """
    assert request.price is not None and request.tried is not None
    transform = acquisition.models[0].transform
    for _ in range(_ROUNDS):
        changed = request.uniform(_RIVALS, request.domain.free)[:, owners] < _CHANGED
        U = request.sample(_RIVALS).lerp(point, request.uniform(_RIVALS, 1).square())
        U = torch.where(changed, U, point)
        U = request.snap(U if box is None else transform.invert(transform(U).clamp(*box)))
        saving = request.price(point[None]) - request.price(U)
        U = torch.cat([point[None], U[(saving > _LEAST_SAVING) & ~request.tried(U)]])
        point = U[acquisition.values(U).argmax(0, keepdim=True)][0]
    return point


def cheaper_design_point(point: Tensor, request: Request) -> Tensor:
    """The planned point, unless one of a few random ones is clearly cheaper."""
    if request.price is None:
        return point
    U = torch.cat([point[None], request.sample(_DESIGN_RIVALS)])
    price = request.price(U)
    price[1:] += _DESIGN_SAVING
    return U[price.argmin(0, keepdim=True)][0]
