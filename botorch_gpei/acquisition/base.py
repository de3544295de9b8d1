"""What the closed-form acquisitions share: direction, pending points and the batched path."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_gpei.models.view import UnitView, has_unit_view, unit_view

from .baseline import check_points
from .pickling import PlainAcquisition
from .scored_model import ScoredModel
from .scores import CellScore


class MomentAcquisition(PlainAcquisition, AnalyticAcquisitionFunction):
    """A function of the posterior mean and deviation that takes pending points into account.

    A pending point is believed to equal its posterior mean, which leaves no variance there.
    """

    X_pending: Tensor | None

    def __init__(
        self,
        model: Model,
        maximize: bool,
        posterior_transform: PosteriorTransform | None,
        X_pending: Tensor | None,
    ) -> None:
        super().__init__(model, posterior_transform)
        self.maximize = maximize
        # On a PartitionedGP, sign * transform(f) = weight * f + offset allows the batched path.
        self._sign = 1.0 if maximize else -1.0
        self._weight, self._offset = self._sign, 0.0
        if isinstance(posterior_transform, ScalarizedPosteriorTransform) and model.num_outputs == 1:
            self._weight *= float(posterior_transform.weights)
            self._offset = self._sign * float(posterior_transform.offset)
        elif posterior_transform is not None:
            self._weight = 0.0
        self._batched = has_unit_view(model) and self._weight != 0
        self.register_buffer("X_pending", None, persistent=False)
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        if X_pending is not None:
            X_pending = check_points("X_pending", X_pending, batches=not self._batched)
        empty = X_pending is None or not X_pending.shape[-2]
        super().__setattr__("X_pending", None if empty else X_pending)

    def __setattr__(self, name: str, value: Any) -> None:
        """Wrappers such as `FixedFeatureAcquisitionFunction` assign the pending points."""
        if name == "X_pending":
            self.set_X_pending(value)
        else:
            super().__setattr__(name, value)

    @abstractmethod
    def _scored(self, view: UnitView) -> ScoredModel:
        """This acquisition for the model as it is now. Only on the batched path."""

    def _view(self) -> UnitView:
        return unit_view(self.model)

    def _unit_pending(self, view: UnitView) -> Tensor | None:
        return None if self.X_pending is None else view.to_unit(self.X_pending, "X_pending")

    def _in_user_units(self, view: UnitView, signed: Tensor) -> Tensor:
        """From signed, standardised outputs to sign * transform(f)."""
        centre = self._weight * view.core.shift + self._offset
        return (signed * (abs(self._weight) * view.core.scale) + centre).to(signed)

    def _from_user_units(self, view: UnitView, value: Tensor) -> Tensor:
        centre = self._weight * view.core.shift + self._offset
        return ((value - centre) / (abs(self._weight) * view.core.scale)).to(view.bounds)


def as_cell_score(acquisition: AcquisitionFunction) -> tuple[CellScore, Tensor | None] | None:
    """The acquisition as a score of each cell's moments, with its pending points, if it is one."""
    ours = isinstance(acquisition, MomentAcquisition) and acquisition._batched
    # A user's subclass may have a `forward` that the inherited score does not describe.
    if not ours or type(acquisition).__module__ != "botorch_gpei":
        return None
    scored = acquisition._scored(acquisition._view())
    return (scored.score, scored.pending) if scored.weight is None else None
