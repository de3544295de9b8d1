"""The upper confidence bound of pi-GP-UCB, the baseline of the paper."""

from __future__ import annotations

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_gpei._utils import checks
from botorch_gpei.models.partitioned import PartitionedGP
from botorch_gpei.models.view import has_unit_view

from .base import MomentAcquisition
from .baseline import device_of
from .gains.cores import CorePredictor, predictor_for
from .gains.goals import CellBound, ConfidenceBound
from .gains.plan import Plan
from .gains.predictor import Outcomes
from .omega import Turn, Turns, information_gain
from .scores import beta


class PartitionedUpperConfidenceBound(MomentAcquisition):
    """mu(x) + beta sigma(x), with beta = B + R sqrt(2 (gamma + 1 + ln(1 / delta))) in each cell.

    This is pi-GP-UCB (Janz, Burt and Gonzalez, 2020), where gamma is the information gain of the
    cell's own points. Any other exact single-output GP counts as one cell.

    Args:
        model: A `PartitionedGP`, or an exact single-output GP.
        rkhs_bound: B, a bound on the function's RKHS norm.
        noise_bound: R, the sub-Gaussian constant of the noise.
        delta: The failure probability.
        maximize: False gives -mu(x) + beta sigma(x).
        posterior_transform: A `ScalarizedPosteriorTransform` of the one output.
        X_pending: `p x d` points that are being evaluated.
    """

    def __init__(
        self,
        model: Model,
        *,
        rkhs_bound: float = 1.0,
        noise_bound: float = 1.0,
        delta: float = 0.05,
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, maximize, posterior_transform)
        self.rkhs_bound = checks.non_negative("rkhs_bound", rkhs_bound)
        self.noise_bound = checks.non_negative("noise_bound", noise_bound)
        self.delta = checks.probability("delta", delta)
        self.set_X_pending(X_pending)
        self._plan()  # what the model cannot serve raises here

    def value_of(self, log_gain: Tensor) -> Tensor:
        return log_gain

    def _new_plan(self) -> Plan:
        model, turns = self.model, Turns((Turn(1.0),))
        sign = torch.full((1, 1), self._sign, device=device_of(model))
        predictor = predictor_for(model, self.posterior_transform, Outcomes.weighted(sign), False)
        bounds = self.rkhs_bound, self.noise_bound, self.delta
        if isinstance(predictor, CorePredictor) and has_unit_view(model):
            (view,) = predictor.views
            return Plan(
                predictor, CellBound(view, beta(view.core.information_gain, *bounds)), turns
            )
        if isinstance(model, PartitionedGP):
            raise UnsupportedError(
                "only a ScalarizedPosteriorTransform, and input and outcome transforms that "
                "shift and scale, keep the cells' bounds"
            )
        gain = predictor.outcomes.offset.new_tensor(information_gain(model))
        return Plan(predictor, ConfidenceBound(beta(gain, *bounds)), turns)

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """The `b` values at `b x 1 x d` points."""
        return self._log_gains(X)[..., 0]
