"""Scaled expected improvement in closed form."""

from __future__ import annotations

import math
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import (
    average_over_ensemble_models,
    is_ensemble,
    t_batch_mode_transform,
)
from torch import Tensor

from botorch_gpei._utils import checks
from botorch_gpei.models.view import UnitView

from .arguments import analytic_order, check_best_f, stock_positions
from .base import MomentAcquisition
from .baseline import baseline, check_points, observed_points
from .improvement import log_expected_improvement
from .incumbent import check_incumbent, references
from .moments import is_gaussian, mean_and_deviation, means_at
from .neighbourhood import Neighbourhood
from .omega import Omega, Schedule, Turn
from .scored_model import ScoredModel
from .scores import improvement_score


class _ScaledImprovement(MomentAcquisition):
    X_baseline: Tensor | None
    _given_best: Tensor | None  # `best_f`, times the sign
    _best: Tensor

    @stock_positions(analytic_order)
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
        best_f: float | Tensor | None = None,
        X_observed: Tensor | None = None,
        num_fantasies: int = 20,
    ) -> None:
        """It takes the arguments of `LogExpectedImprovement` and its noisy form, by position too.

        Args:
            model: A model with a Gaussian posterior. A `PartitionedGP` is followed through its
                updates; with any other model, build the acquisition again when the data change.
            X_baseline: The `n x d` points among which the incumbent is the best posterior mean.
                The default is the model's training points: each batch's own, and of a
                `MultiTaskGP` those of its output tasks.
            omega: The factor on the standard deviation: "auto", which cycles the factor and how
                near to the incumbent a step looks; a positive number; "polylog", sqrt(ln T ln ln T)
                and at least 1; "cyclic", which takes "polylog", 1 and 0.3 in turn;
                "information_gain", sqrt(gamma + 1 + ln(1 / delta)); or a function of the number of
                observations. A cycle goes by the number of observed and pending points.
            horizon: T for "polylog". The default is the number of observations.
            delta: The failure probability in "information_gain".
            incumbent: "global", or "cell" for one incumbent in each cell of a `PartitionedGP`.
            maximize: False to minimise.
            posterior_transform: Turns the model's outputs into one.
            X_pending: `p x d` points that are being evaluated.
            best_f: The value to improve on, in place of the best posterior mean.
            X_observed: BoTorch's other name for `X_baseline`.
            num_fantasies: Sets the cost of the stock noisy class. The closed form needs none.
        """
        super().__init__(model, maximize, posterior_transform, None)
        checks.whole("num_fantasies", num_fantasies)
        self._schedule = Schedule(omega, horizon, delta)
        self.incumbent = check_incumbent(incumbent, model)
        if incumbent == "cell" and not self._batched:
            raise UnsupportedError('incumbent="cell" takes only a ScalarizedPosteriorTransform')
        if X_observed is not None and X_baseline is not None:
            raise TypeError("X_observed is another name for X_baseline; pass only one")
        X_baseline = X_baseline if X_observed is None else X_observed
        given = None if best_f is None else self._sign * check_best_f(best_f, model, incumbent)
        self.register_buffer("_given_best", given, persistent=False)
        for name in ("X_baseline", "_best"):
            self.register_buffer(name, None, persistent=False)
        self._find_incumbent(X_baseline)
        self.set_X_pending(X_pending)
        self._omega: float | None = self.omega  # a schedule that the model cannot serve raises here

    @property
    def omega(self) -> float:
        """The factor in force."""
        if self._batched:
            self._follow_model(self._view())
        return self._current_omega()

    @property
    def best_f(self) -> Tensor:
        """The value to improve on, in the user's sign and units."""
        if self._given_best is not None:
            return self._sign * self._given_best
        if not self._batched:
            return self._sign * self._best
        view = self._view()
        self._follow_model(view)
        best = references(view.core, self._direction, self._in_cells, "global")
        return self._sign * self._in_user_units(view, best.max())

    def __setattr__(self, name: str, value: Any) -> None:
        """Stock loops assign a new `best_f` or baseline to the acquisition that they have."""
        if name == "best_f":
            self._given_best = self._sign * check_best_f(value, self.model, self.incumbent)
            self._find_incumbent(self.X_baseline)
        elif name == "X_baseline":
            self._find_incumbent(value)
        else:
            super().__setattr__(name, value)

    def _find_incumbent(self, points: Tensor | None) -> None:
        """The cells' incumbent is left to `_follow_model`, since they may yet change."""
        best = self._given_best
        if points is not None:
            points = check_points("X_baseline", points, batches=not self._batched)
        self._observations = 0
        if points is not None or not self._batched:
            points, self._observations = baseline(self.model, points, needed=best is None)
        if best is None and points is not None and not self._batched:
            best = self._signed_means(points).amax(0)
        self._buffers["X_baseline"], self._buffers["_best"] = points, best
        self._seen: object = None
        self._neighbourhood: Neighbourhood | None = None

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Believe the posterior mean at these points; it also competes for the incumbent."""
        super().set_X_pending(X_pending)
        self._score: ScoredModel | None = None
        self._believed = self._omega = None
        if self.X_pending is not None and not self._batched:
            self._believed = self._signed_means(self.X_pending).amax(0)

    @property
    def _direction(self) -> float:
        """On the batched path: 1 if a higher output of the model is better, else -1."""
        return math.copysign(1, self._weight)

    @property
    def _pending(self) -> int:
        return 0 if self.X_pending is None else self.X_pending.shape[-2]

    @property
    def _turn(self) -> tuple[Turn, int]:
        return self._schedule.turn(self._observations + self._pending)

    def _current_omega(self) -> float:
        if self._omega is None:
            self._omega = self._schedule(self.model, self._observations, self._pending)
        return self._omega

    def _signed_means(self, X: Tensor) -> Tensor:
        return self._sign * means_at(self.model, X, self.posterior_transform)

    def _follow_model(self, view: UnitView) -> None:
        model = view.core
        if self._seen is model.stamp:
            return
        if self._given_best is not None:
            self._in_cells = self._from_user_units(view, self._given_best).expand(model.num_cells)
        else:
            U = None if self.X_baseline is None else view.to_unit(self.X_baseline, "X_baseline")
            self._in_cells = model.best_means(self._direction, U)
        self._observations, self._seen = model.num_observations, model.stamp
        self._omega = self._score = self._neighbourhood = None

    def _scored(self, view: UnitView) -> ScoredModel:
        self._follow_model(view)
        if self._score is None:
            model = view.core
            omega = self._current_omega()
            pending = self._unit_pending(view)
            score = improvement_score(
                model, self._direction, self._in_cells, omega, self.incumbent, pending
            )
            known = self._known_points(view.bounds)
            known = None if known is None else view.to_unit(known)
            weight, (turn, cycles) = None, self._turn
            if turn.look != "anywhere" and (around := self._around_the_incumbent()) is not None:
                weight = around.on_the_cube(view, turn.look, cycles)
            self._score = ScoredModel(view, score, known, self._schedule.looks_nearby, weight)
            self._log_unit = math.log(abs(self._weight)) + model.scale.log().to(view.bounds)
        return self._score

    def _known_points(self, like: Tensor) -> Tensor | None:
        """The pending points and, in a turn that moves on from it, the incumbent."""
        if not self._turn[0].moves_on or (around := self._around_the_incumbent()) is None:
            return self.X_pending
        pending = like.new_zeros(0, like.shape[-1]) if self.X_pending is None else self.X_pending
        return around.with_incumbent(pending.to(like)) if self._gaussian else self.X_pending

    def _log_improvement(self, X: Tensor) -> Tensor:
        """`b x (model batch)` values, with one for each member of an ensemble."""
        if self._batched:
            return self._scored(self._view())(X) + self._log_unit
        known = self._known_points(X)
        mean, deviation = mean_and_deviation(self.model, X, self.posterior_transform, known)
        best = self._best.to(mean)
        best = best if self._believed is None else best.maximum(self._believed.to(mean))
        excess = self._sign * mean - best
        value = log_expected_improvement(excess, self._current_omega() * deviation)
        turn, cycles = self._turn
        if turn.look == "anywhere" or (around := self._around_the_incumbent()) is None:
            return value
        weight = around.log_weight(X, turn.look, cycles)
        return value + (weight if is_ensemble(self.model) else weight[..., 0])

    @torch.no_grad()
    def _around_the_incumbent(self) -> Neighbourhood | None:
        if self._neighbourhood is not None:
            return self._neighbourhood
        points = observed_points(self.model) if self.X_baseline is None else self.X_baseline
        if points is None or not points.shape[-2]:
            return None
        if not self._batched:
            means = self._signed_means(points)
            best = (means.mean(-1) if is_ensemble(self.model) else means).argmax(0)
        elif self.X_baseline is None:  # the cells know their best points
            view = self._view()
            distance = (view.to_unit(points) - view.core.incumbent(self._direction)[0]).abs()
            best = distance.amax(-1).argmin()
        else:
            view = self._view()
            best = (self._direction * view.core.means(view.to_unit(points))).argmax()
        self._gaussian = self._batched or is_gaussian(self.model, points, self.posterior_transform)
        self._neighbourhood = Neighbourhood(self.model, points, best)
        return self._neighbourhood


class LogScaledExpectedImprovement(_ScaledImprovement):
    """log E max(0, f(x) - best_f) for f(x) ~ N(mu(x), omega^2 sigma(x)^2).

    Unless it is given, `best_f` is the best posterior mean at the observed points, so a lucky
    observation does not set the bar. The value and its gradient stay accurate far into the tail.

    Example:
        >>> acquisition = LogScaledExpectedImprovement(model, omega="auto")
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
