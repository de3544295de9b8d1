"""What the closed-form acquisitions share: direction, pending points and the batched path."""

from __future__ import annotations

from abc import abstractmethod

from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from ..models.partitioned import PartitionedGP
from ..models.unit import UnitModel
from .baseline import check_points
from .scores import CellScore


class MomentAcquisition(AnalyticAcquisitionFunction):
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
        self._batched = isinstance(model, PartitionedGP) and self._weight != 0
        self.register_buffer("X_pending", None, persistent=False)
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        if X_pending is not None:
            X_pending = check_points("X_pending", X_pending, batches=not self._batched)
        self.X_pending = X_pending if X_pending is not None and X_pending.shape[-2] else None

    @abstractmethod
    def _cell_score(self) -> CellScore:
        """This acquisition for the model as it is now. Only on the batched path."""

    def _unit_pending(self) -> Tensor | None:
        if self.X_pending is None:
            return None
        return UnitModel(self.model).to_unit(self.X_pending, "X_pending")

    def _cell_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The excess over the cell's reference and the widened deviation, in the user's units."""
        model, score = UnitModel(self.model), self._cell_score()
        U = model.to_unit(X, "X").reshape(-1, X.shape[-1])
        home = model.locate(U)
        mean, deviation = model.moments(U, self._unit_pending(), home)
        unit = abs(self._weight) * model.scale.to(U)
        excess = (score.sign * mean - score.reference[home, 0]) * unit
        spread = deviation * score.width[home, 0] * unit
        return excess.view(X.shape[:-2]), spread.view(X.shape[:-2])

    def _in_user_units(self, signed: Tensor) -> Tensor:
        """From signed, standardised outputs to sign * transform(f)."""
        centre = self._weight * self.model.output_shift + self._offset
        return (signed * (abs(self._weight) * self.model.output_scale) + centre).to(signed)


def as_cell_score(acquisition: AcquisitionFunction) -> tuple[CellScore, Tensor | None] | None:
    """The acquisition as a score of each cell's moments, with its pending points, if it is one."""
    ours = isinstance(acquisition, MomentAcquisition) and acquisition._batched
    # A user's subclass may have a `forward` that the inherited score does not describe.
    if ours and type(acquisition).__module__.startswith("botorch_gpei."):
        return acquisition._cell_score(), acquisition._unit_pending()
    return None
