"""The two ways between a `PartitionedGP` and its core, for the floors above."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass
from functools import cached_property

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.models import ModelList, ModelListGP
from botorch.models.model import Model
from gpytorch import settings
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from botorch_gpei.models.algebra import warn_of_tf32
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.interface.box import from_unit, sides, untransformed
from botorch_gpei.models.interface.data import check_points, only_scales
from botorch_gpei.models.interface.defaults import default_kernel
from botorch_gpei.models.interface.noise import learns_one_level
from botorch_gpei.models.kernels import Radial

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

    @cached_property
    def sides(self) -> Tensor:
        return sides(self.bounds)

    def to_unit(self, X: Tensor, name: str | None = None) -> Tensor:
        """With a `name` for its errors, `X` is checked as a user's argument."""
        warn_of_tf32(self.bounds)
        X = X if name is None else check_points(X, name, self.bounds)
        return (X - self.bounds[0]) / self.sides

    def from_unit(self, U: Tensor) -> Tensor:
        return from_unit(self.bounds, U)


def has_unit_view(model: Model) -> bool:
    """Whether it is a `PartitionedGP` of one output, whose transforms only shift and scale."""
    return _has_views(model) and model.num_outputs == 1


def unit_views(model: Model) -> list[UnitView] | None:
    """A view of each output of such a model, or of a list of them. None for any other model."""
    if type(model) in (ModelList, ModelListGP):
        parts = [unit_views(member) for member in model.models]
        return None if None in parts else [view for part in parts for view in part or ()]
    return model._cells.remembered(_views, model) if _has_views(model) else None


def _has_views(model: Model) -> bool:
    return isinstance(model, PartitionedGP) and model._followed().remembered(_is_plain, model)


def _is_plain(model: PartitionedGP) -> bool:
    """Whether the cores of its outputs say all that its `posterior` says."""
    modules = model.covar_module, model.mean_module, model.likelihood
    shapes = {getattr(each, "batch_shape", torch.Size()) for each in modules}
    if model.batch_shape or not shapes <= {torch.Size(), model._aug_batch_shape}:
        return False
    if model._imagined or type(model).posterior is not PartitionedGP.posterior:
        return False
    warp = getattr(model, "outcome_transform", None)
    if (
        not (warp is None or only_scales(warp))
        or settings.observation_nan_policy.value() != "ignore"
    ):
        return False
    likelihood = model.likelihood
    by_row = learns_one_level(likelihood) or type(likelihood) is FixedNoiseGaussianLikelihood
    transform = getattr(model, "input_transform", None)
    return by_row and untransformed(model._cells.frame.box, transform) is not None


def _views(model: PartitionedGP) -> list[UnitView]:
    cores = model._cores()
    return [UnitView(core, model._covered_box(), model._cells.frame.room) for core in cores]


def unit_view(model: Model) -> UnitView:
    if not has_unit_view(model):
        raise UnsupportedError("the model has a new transform; build the acquisition again")
    return model._cells.remembered(_views, model)[0]


def kernel_unit(model: PartitionedGP) -> Tensor | float:
    """For each transformed input, the length that the model's `covar_module` calls 1."""
    box = model._cells.frame.kernel_box
    return 1.0 if box is None else sides(box)


def as_botorch_model(core: UnitModel, noise_variance: float | None = None) -> PartitionedGP:
    """A `PartitionedGP` on the unit cube, with a copy of `core`.

    It has the fixed `noise_variance` if every row has.
    """
    core = deepcopy(core)
    U, y, var, factor = (column.clone() for column in core.data)
    assert isinstance(core.kernel, Radial)
    cube = torch.stack([U.new_zeros(U.shape[-1]), U.new_ones(U.shape[-1])])
    kernel = default_kernel(cube[1], torch.Size(), core.kernel)
    model = PartitionedGP(
        U[:0],
        y[:0, None],
        covar_module=kernel,
        bounds=cube,
        split=core.split,
        standardize=core.standardizes,
    )
    model.set_train_data(U, y, strict=False)
    model.likelihood.stated, model.likelihood.factor = var, factor
    if noise_variance is not None and (var == noise_variance).all():
        model.noise_variance = model._noise_variance = noise_variance
    model._cells.built = [core]
    model._cells.show(model)
    return model
