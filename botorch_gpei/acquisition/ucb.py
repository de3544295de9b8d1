"""The upper confidence bound of pi-GP-UCB, the baseline of the paper."""

from __future__ import annotations

import math

from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import t_batch_mode_transform
from torch import Tensor

from botorch_gpei._utils import checks
from botorch_gpei.models.partitioned import PartitionedGP
from botorch_gpei.models.view import UnitView

from .base import MomentAcquisition
from .moments import mean_and_deviation
from .omega import information_gain
from .scored_model import ScoredModel
from .scores import beta, bound_score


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
        super().__init__(model, maximize, posterior_transform, X_pending)
        self.rkhs_bound = checks.non_negative("rkhs_bound", rkhs_bound)
        self.noise_bound = checks.non_negative("noise_bound", noise_bound)
        self.delta = checks.probability("delta", delta)
        if not self._batched:
            if isinstance(model, PartitionedGP):
                raise UnsupportedError(
                    "only a ScalarizedPosteriorTransform, and input and outcome transforms that "
                    "shift and scale, keep the cells' bounds"
                )
            self._information_gain = information_gain(model)

    def _beta(self, information_gain: Tensor) -> Tensor:
        return beta(information_gain, self.rkhs_bound, self.noise_bound, self.delta)

    def _scored(self, view: UnitView) -> ScoredModel:
        width = self._beta(view.core.information_gain)
        score = bound_score(math.copysign(1, self._weight), width)
        return ScoredModel(view, score, self._unit_pending(view))

    @t_batch_mode_transform(expected_q=1)
    def forward(self, X: Tensor) -> Tensor:
        """The `b` values at `b x 1 x d` points."""
        if self._batched:
            view = self._view()
            return self._in_user_units(view, self._scored(view)(X))
        mean, deviation = mean_and_deviation(
            self.model, X, self.posterior_transform, self.X_pending
        )
        return self._sign * mean + self._beta(mean.new_tensor(self._information_gain)) * deviation
