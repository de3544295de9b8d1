"""The two ways between a `PartitionedGP` and its core, for the floors above."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.interface.box import from_unit, sides, to_unit
from botorch_gpei.models.interface.data import TrainingData, check_points

from .partitioned import PartitionedGP


@dataclass(frozen=True)
class UnitView:
    """The core of a model as it is now, and the box that its unit cube stands for.

    Attributes:
        room: The box that points must lie in, rounding included; None if any will do.
    """

    core: UnitModel
    bounds: Tensor
    room: Tensor | None

    def to_unit(self, X: Tensor, name: str | None = None) -> Tensor:
        """With a `name` for its errors, `X` is checked as a user's argument."""
        return to_unit(self.bounds, X if name is None else check_points(X, name, self.bounds))

    def from_unit(self, U: Tensor) -> Tensor:
        return from_unit(self.bounds, U)


def has_unit_view(model: Model) -> bool:
    """Whether it is a `PartitionedGP` of one output, whose transforms only shift and scale."""
    if not isinstance(model, PartitionedGP) or model.num_outputs > 1 or model._imagined:
        return False
    return model._plain_box is not None and model._warp is None


def unit_view(model: Model) -> UnitView:
    assert has_unit_view(model)
    model._follow_modules()
    room = None if model._bounds is None else model._padded(model._bounds)
    return UnitView(model._outputs[0], model.bounds, room)


def kernel_unit(model: PartitionedGP) -> Tensor:
    """For each transformed input, the length that the model's `covar_module` calls 1."""
    return sides(model._box) / sides(model._kernel_box(model._box))


def as_botorch_model(core: UnitModel) -> PartitionedGP:
    """A `PartitionedGP` on the unit cube, with a copy of `core`."""
    core = deepcopy(core)
    U, y, var, _ = core.data
    cube = torch.stack([U.new_zeros(U.shape[-1]), U.new_ones(U.shape[-1])])
    model = PartitionedGP(U[:0], y[:0, None], bounds=cube, split=core.split)
    model._data = TrainingData(X=U.clone(), Y=y[:, None].clone(), Yvar=var[:, None].clone())
    model._outputs = [core]
    return model
