"""Scaled expected improvement in closed form."""

from __future__ import annotations

from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from botorch.utils.transforms import average_over_ensemble_models, t_batch_mode_transform
from torch import Tensor

from botorch_gpei._utils import checks

from .arguments import analytic_order, check_best_f, stock_positions
from .base import MomentAcquisition
from .baseline import baseline, check_points, device_of
from .bounds import Bounded, Bounds, check_bounds
from .gains.cores import CorePredictor, predictor_for, views_under
from .gains.goals import CellImprovement, Goal, Improvement
from .gains.plan import Plan
from .incumbent import Standing, check_incumbent
from .moments import is_gaussian
from .neighbourhood import Neighbourhood
from .omega import Omega, Schedule

_LEADERS = 32  # observed points around which an optimiser may start


class _ScaledImprovement(MomentAcquisition):
    X_baseline: Tensor | None
    _given_best: Tensor | None  # `best_f`, times the sign

    @stock_positions(analytic_order)
    def __init__(
        self,
        model: Model,
        X_baseline: Tensor | None = None,
        *,
        omega: Omega = "auto",
        horizon: int | None = None,
        delta: float = 0.05,
        incumbent: str = "global",
        maximize: bool = True,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
        best_f: float | Tensor | None = None,
        X_observed: Tensor | None = None,
        num_fantasies: int = 20,
        objective_index: int | None = None,
        constraints: Bounds | None = None,
    ) -> None:
        """It takes the arguments of `LogExpectedImprovement`, also when noisy or constrained.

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
                observations. Each pending point moves a cycle on by one turn.
            horizon: T for "polylog". The default is the number of observations.
            delta: The failure probability in "information_gain".
            incumbent: "global", or "cell" for one incumbent in each cell of a `PartitionedGP`.
            maximize: False to minimise.
            posterior_transform: Turns the model's outputs into one.
            X_pending: `p x d` points that are being evaluated.
            best_f: The value to improve on, in place of the best posterior mean.
            X_observed: BoTorch's other name for `X_baseline`.
            num_fantasies: Sets the cost of the stock noisy class. The closed form needs none.
            objective_index: The output to improve, of a model that has several.
            constraints: For other outputs, their (lower, upper) bounds; None is no bound. EI is
                multiplied by the chance that all hold, and the incumbent's means lie within them.
        """
        super().__init__(model, maximize, posterior_transform, objective_index is not None)
        checks.whole("num_fantasies", num_fantasies)
        self._schedule = Schedule(omega, horizon, delta)
        self.incumbent = check_incumbent(incumbent, model)
        if incumbent == "cell" and views_under(model, posterior_transform) is None:
            raise UnsupportedError('incumbent="cell" takes only a ScalarizedPosteriorTransform')
        if X_observed is not None and X_baseline is not None:
            raise TypeError("X_observed is another name for X_baseline; pass only one")
        if objective_index is not None and posterior_transform is not None:
            raise TypeError("objective_index and posterior_transform both say what to improve")
        self.objective_index = objective_index
        self.constraints = check_bounds(constraints, objective_index, model.num_outputs)
        given = None if best_f is None else self._sign * check_best_f(best_f, model, incumbent)
        self.register_buffer("_given_best", given, persistent=False)
        self.register_buffer("X_baseline", None, persistent=False)
        self.set_X_pending(X_pending)
        self.X_baseline = X_baseline if X_observed is None else X_observed

    @property
    def omega(self) -> float:
        """The factor in force."""
        return self._plan().turns[self._pending].omega

    @property
    def best_f(self) -> Tensor:
        """The value to improve on, in the user's sign and units."""
        if self._given_best is not None:
            return self._sign * self._given_best
        plan = self._plan()
        assert isinstance(plan.goal, Improvement | CellImprovement) and plan.leaders is not None
        best = plan.goal.best if isinstance(plan.goal, Improvement) else plan.goal.overall
        return self._sign * best.to(plan.leaders.dtype)

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "best_f":
            self._given_best = self._sign * check_best_f(value, self.model, self.incumbent)
            self._take_baseline(self.X_baseline)
        elif name == "X_baseline":
            self._take_baseline(value)
        else:
            super().__setattr__(name, value)

    def _take_baseline(self, points: Tensor | None) -> None:
        """Without one, the training points of our own models are read whenever they change."""
        followed = views_under(self.model, self.posterior_transform) is not None
        if points is not None:
            points = check_points("X_baseline", points, batches=not followed)
        if points is not None or not followed:
            points = baseline(self.model, points, needed=self._given_best is None)[0]
        super().__setattr__("X_baseline", points)
        self._follow_data()
        self._plan()  # what the model cannot serve raises here

    def _follow_data(self) -> None:
        self._shift = self._schedule.shift(self.model)

    def _new_plan(self) -> Plan:
        model, transform, schedule = self.model, self.posterior_transform, self._schedule
        device = device_of(model, self.X_baseline, self._given_best)
        outputs = 1 if self.objective_index is None else model.num_outputs
        bounded = Bounded.of(
            outputs, self.objective_index or 0, self._sign, self.constraints, device
        )
        predictor = predictor_for(model, transform, bounded.outcomes, schedule.looks_nearby)
        ours = isinstance(predictor, CorePredictor)
        points, observations = baseline(model, self.X_baseline, needed=False)
        contenders = points
        if isinstance(predictor, CorePredictor) and self.X_baseline is None:
            known = predictor.leaders(_LEADERS)
            contenders = points if known is None else known
        best, leaders = self._given_best, None
        if contenders is not None and (best is None or ours or schedule.looks_nearby):
            means = predictor.means(contenders)
            standing = Standing(means[:1], bounded.miss(means))
            best = standing.merits().amax(-1) if best is None else best
            leaders = standing.leaders(model, contenders)
        if best is None:
            raise ValueError(f"X_baseline needs a point: this {type(model).__name__} offers none")
        goal: Goal = Improvement(best.to(device, torch.float64), bounded.feasibility)
        if self.incumbent == "cell":
            assert isinstance(predictor, CorePredictor)
            goal = CellImprovement.among(predictor, self.X_baseline)
        turns = schedule.turns(model, observations, self._shift)
        if not schedule.looks_nearby or points is None or leaders is None:
            return Plan(predictor, goal, turns, leaders)
        around = Neighbourhood(model, points, leaders[..., :1, :])
        gaussian = ours or is_gaussian(model, points, transform)
        return Plan(predictor, goal, turns, leaders, around, gaussian)


class LogScaledExpectedImprovement(_ScaledImprovement):
    """log E max(0, f(x) - best_f) for f(x) ~ N(mu(x), omega^2 sigma(x)^2).

    Unless it is given, `best_f` is the best posterior mean at the observed points, so a lucky
    observation does not set the bar. The value and its gradient stay accurate far into the tail.

    Example:
        >>> acquisition = LogScaledExpectedImprovement(model)
        >>> X, _ = optimize_acqf(acquisition, bounds, q=1, num_restarts=10, raw_samples=512)
    """

    _log = True

    @t_batch_mode_transform(expected_q=1)
    @average_over_ensemble_models
    def forward(self, X: Tensor) -> Tensor:
        """The `b` values at `b x 1 x d` points."""
        return self._log_gains(X)[..., 0]


class ScaledExpectedImprovement(_ScaledImprovement):
    """`LogScaledExpectedImprovement` without the log. Far from any gain, it underflows."""

    @t_batch_mode_transform(expected_q=1)
    @average_over_ensemble_models
    def forward(self, X: Tensor) -> Tensor:
        """The `b` values at `b x 1 x d` points."""
        return self._log_gains(X)[..., 0].exp()
