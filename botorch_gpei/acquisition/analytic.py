"""Scaled expected improvement in closed form."""

from __future__ import annotations

import math

from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import average_over_ensemble_models, t_batch_mode_transform
from torch import Tensor

from ..models.unit import UnitModel
from .base import MomentAcquisition
from .baseline import baseline, check_points
from .improvement import log_expected_improvement
from .incumbent import check_incumbent, references
from .moments import mean_and_deviation, means_at
from .omega import Omega, Schedule
from .scores import CellScore, improvement_score


class _ScaledImprovement(MomentAcquisition):
    X_baseline: Tensor | None
    _best: Tensor

    def __init__(
        self,
        model: Model,
        X_baseline: Tensor | None = None,
        *,
        omega: Omega = "polylog",
        horizon: int | None = None,
        delta: float = 0.05,
        incumbent: str = "global",
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        """
        Args:
            model: A model with a Gaussian posterior. A `PartitionedGP` is followed through its
                updates; with any other model, build the acquisition again when the data change.
            X_baseline: The `n x d` points among which the incumbent is the best posterior mean.
                The default is the model's training points: each batch's own, and of a
                `MultiTaskGP` those of its output tasks.
            omega: The factor on the standard deviation: a positive number; "polylog",
                sqrt(ln T ln ln T) and at least 1; "cyclic", which takes "polylog", 1 and 0.3 in
                turn, by the number of observed and pending points; "information_gain",
                sqrt(gamma + 1 + ln(1 / delta)); or a function of the number of observations.
            horizon: T for "polylog". The default is the number of observations.
            delta: The failure probability in "information_gain".
            incumbent: "global", or "cell" for one incumbent in each cell of a `PartitionedGP`.
            maximize: False to minimise.
            posterior_transform: Turns the model's outputs into one.
            X_pending: `p x d` points that are being evaluated.
        """
        super().__init__(model, maximize, posterior_transform, None)
        self._schedule = Schedule(omega, horizon, delta)
        self.incumbent = check_incumbent(incumbent, model)
        if incumbent == "cell" and not self._batched:
            raise UnsupportedError('incumbent="cell" takes only a ScalarizedPosteriorTransform')
        if X_baseline is not None:
            X_baseline = check_points("X_baseline", X_baseline, batches=not self._batched)
        if X_baseline is not None or not self._batched:
            X_baseline, self._observations = baseline(model, X_baseline)
        self.register_buffer("X_baseline", X_baseline, persistent=False)
        self._seen: object = None
        if not self._batched:
            assert X_baseline is not None
            self.register_buffer("_best", self._best_mean(X_baseline), persistent=False)
        self.set_X_pending(X_pending)
        self._omega: float | None = self.omega  # a schedule that the model cannot serve raises here

    @property
    def omega(self) -> float:
        """The factor in force."""
        self._follow_model()
        if self._omega is None:
            pending = 0 if self.X_pending is None else self.X_pending.shape[-2]
            self._omega = self._schedule(self.model, self._observations, pending)
        return self._omega

    @property
    def best_f(self) -> Tensor:
        """The best posterior mean at the baseline points, in the user's sign and units."""
        if not self._batched:
            return self._sign * self._best
        self._follow_model()
        sign = math.copysign(1, self._weight)
        best = references(UnitModel(self.model), sign, self._in_cells, "global")
        return self._sign * self._in_user_units(best.max())

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Believe the posterior mean at these points; it also competes for the incumbent."""
        super().set_X_pending(X_pending)
        self._score: CellScore | None = None
        self._believed = self._omega = None
        if self.X_pending is not None and not self._batched:
            self._believed = self._best_mean(self.X_pending)

    def _best_mean(self, X: Tensor) -> Tensor:
        return (self._sign * means_at(self.model, X, self.posterior_transform)).amax(0)

    def _follow_model(self) -> None:
        if self._batched and self._seen is not (model := UnitModel(self.model)).stamp:
            U = None if self.X_baseline is None else model.to_unit(self.X_baseline, "X_baseline")
            self._observations, self._omega = model.num_observations, None
            self._in_cells = model.best_means(math.copysign(1, self._weight), U)
            self._seen, self._score = model.stamp, None

    def _cell_score(self) -> CellScore:
        self._follow_model()
        if self._score is None:
            model, sign = UnitModel(self.model), math.copysign(1, self._weight)
            self._score = improvement_score(
                model, sign, self._in_cells, self.omega, self.incumbent, self._unit_pending()
            )
        return self._score

    def _log_improvement(self, X: Tensor) -> Tensor:
        if self._batched:
            return log_expected_improvement(*self._cell_moments(X))
        mean, deviation = mean_and_deviation(
            self.model, X, self.posterior_transform, self.X_pending
        )
        best = self._best if self._believed is None else self._best.maximum(self._believed.to(mean))
        return log_expected_improvement(self._sign * mean - best, self.omega * deviation)


class LogScaledExpectedImprovement(_ScaledImprovement):
    """log E max(0, f(x) - best_f) for f(x) ~ N(mu(x), omega^2 sigma(x)^2).

    `best_f` is the best posterior mean at the observed points, so a lucky observation does not
    set the bar. The value and its gradient stay finite and accurate far into the tail.

    Example:
        >>> acquisition = LogScaledExpectedImprovement(model)
        >>> X, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=10, raw_samples=512)
    """

    _log = True

    @t_batch_mode_transform(expected_q=1)
    @average_over_ensemble_models
    def forward(self, X: Tensor) -> Tensor:
        """The `b` values at `b x 1 x d` points."""
        return self._log_improvement(X)


class ScaledExpectedImprovement(_ScaledImprovement):
    """`LogScaledExpectedImprovement` without the log. It underflows, so optimise the log form."""

    @t_batch_mode_transform(expected_q=1)
    @average_over_ensemble_models
    def forward(self, X: Tensor) -> Tensor:
        """The `b` values at `b x 1 x d` points."""
        return self._log_improvement(X).exp()
