"""What the closed-form acquisitions share: direction, pending points and the batched path."""

from __future__ import annotations

from abc import abstractmethod

from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from ..models.partitioned import PartitionedGP
from ..models.queries import project
from .moments import check_points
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
        points = None if X_pending is None else check_points("X_pending", X_pending)
        self.X_pending = points if points is not None and len(points) else None

    @abstractmethod
    def _cell_score(self) -> CellScore:
        """This acquisition for the model as it is now. Only on the batched path."""

    def _unit_pending(self) -> Tensor | None:
        if self.X_pending is None:
            return None
        return self.model._to_unit(self.model._check_points(self.X_pending, "X_pending"))

    def _cell_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The gain over the cell's reference and the widened deviation, in the user's units."""
        bank, score = self.model._bank, self._cell_score()
        U = self.model._to_unit(self.model._check_points(X, "X")).reshape(-1, X.shape[-1])
        home = bank.partition.locate(U)
        mean, variance = project(bank, U, home, self._unit_pending())
        unit = abs(self._weight) * bank.scale.to(U)
        gain = (score.sign * mean - score.reference[home, 0]) * unit
        spread = variance.sqrt() * score.width[home, 0] * unit
        return gain.view(X.shape[:-2]), spread.view(X.shape[:-2])

    def _in_user_units(self, signed: Tensor) -> Tensor:
        """From signed, standardised outputs to sign * transform(f)."""
        bank = self.model._bank
        centre = self._weight * bank.shift + self._offset
        return (signed * (abs(self._weight) * bank.scale) + centre).to(signed)
