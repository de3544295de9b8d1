"""The two ways between a `PartitionedGP` and its core, for the floors above."""

from __future__ import annotations

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.models import ModelList, ModelListGP
from botorch.models.model import Model

from .cells.unit import UnitModel
from .interface.box import sides, unit_cube
from .interface.defaults import default_kernel
from .interface.noise import RowLikelihood
from .interface.unit_view import UnitView
from .kernels import Radial
from .partitioned import PartitionedGP

__all__ = ["UnitView", "as_botorch_model", "has_unit_view", "unit_view", "unit_views"]


def unit_views(model: Model) -> list[UnitView] | None:
    """A view of each output of a `PartitionedGP`, or of a list of them.

    None for any other model, and where a transform does more than shift and scale.
    """
    if type(model) in (ModelList, ModelListGP):
        parts = [unit_views(member) for member in model.models]
        return None if None in parts else [view for part in parts for view in part or ()]
    if isinstance(model, PartitionedGP) and type(model).posterior is PartitionedGP.posterior:
        return model.current_backend().views
    return None


def has_unit_view(model: Model) -> bool:
    """Whether it is a `PartitionedGP` that has views, and one output."""
    return isinstance(model, PartitionedGP) and len(unit_views(model) or ()) == 1


def unit_view(model: Model) -> UnitView:
    if not (views := unit_views(model)):
        raise UnsupportedError("the model has a new transform; build the acquisition again")
    return views[0]


def as_botorch_model(core: UnitModel, noise_variance: float | None = None) -> PartitionedGP:
    """A `PartitionedGP` on the unit cube, with the data and the cells of `core`.

    It has the fixed `noise_variance` if every row has.
    """
    U, y, var, factor = core.data
    assert isinstance(core.kernel, Radial)
    cube, fixed = unit_cube(U), noise_variance is not None and bool((var == noise_variance).all())
    model = PartitionedGP(
        U,
        y.unsqueeze(-1),
        covar_module=default_kernel(sides(cube), torch.Size(), core.kernel),
        bounds=cube,
        split=core.split,
        noise_variance=noise_variance if fixed else None,
        standardize=core.standardizes or bool(core.shift != 0) or bool(core.scale != 1),
    )
    if not fixed:
        stated = var / model.output_scale.square()
        model.likelihood = RowLikelihood(model.likelihood, stated, factor.clone())
    return model.with_cells([core.state])
