"""A core of a model, seen from the units of X."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from gpytorch import settings
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from botorch_gpei.models.cells.unit import UnitModel

from .box import from_unit, sides, untransformed
from .data import check_points
from .noise import learns_one_level
from .record import Derivation


@dataclass(frozen=True)
class UnitView:
    """The core of a model as it is now. It computes in float64, whatever the dtype of X.

    Attributes:
        box: What the core's unit cube stands for.
        bounds: The same in the dtype of X, or the user's bounds.
        room: The box that points must lie in, rounding included; None if any will do.
    """

    core: UnitModel
    box: Tensor
    bounds: Tensor
    room: Tensor | None

    @cached_property
    def sides(self) -> Tensor:
        return sides(self.box)

    def to_unit(self, X: Tensor, name: str | None = None) -> Tensor:
        """With a `name` for its errors, `X` is checked as a user's argument."""
        X = X if name is None else check_points(X, name, self.box)
        return (X - self.box[0]) / self.sides

    def from_unit(self, U: Tensor) -> Tensor:
        return from_unit(self.box, U).to(self.bounds)


def views_of(derivation: Derivation) -> list[UnitView] | None:
    """None unless the model has no batch, and its transforms only shift and scale."""
    snapshot, model = derivation.snapshot, derivation.snapshot.model
    modules = model.covar_module, model.mean_module, model.likelihood
    shapes = {getattr(each, "batch_shape", torch.Size()) for each in modules}
    if model.batch_shape or not shapes <= {torch.Size(), snapshot.batch}:
        return None
    if snapshot.warp is not None or settings.observation_nan_policy.value() != "ignore":
        return None
    fixed = type(model.likelihood) is FixedNoiseGaussianLikelihood
    box = untransformed(derivation.box, snapshot.input_transform)
    if box is None or not (fixed or learns_one_level(model.likelihood)):
        return None
    given = snapshot.bounds
    bounds, room = (box.to(snapshot.targets), None) if given is None else (given.box, given.room)
    return [UnitView(core, box, bounds, room) for core in derivation.cores]
