"""Scaled expected hypervolume improvement, for several objectives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from botorch.acquisition.logei import TAU_MAX, TAU_RELU
from botorch.acquisition.multi_objective.base import MultiObjectiveMCAcquisitionFunction
from botorch.acquisition.multi_objective.logei import qLogExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import (
    GenericMCMultiOutputObjective,
    IdentityMCMultiOutputObjective,
    MCMultiOutputObjective,
    WeightedMCMultiOutputObjective,
)
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from botorch.sampling.base import MCSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from botorch.utils.multi_objective.box_decompositions.box_decomposition import BoxDecomposition
from botorch.utils.safe_math import logmeanexp
from botorch.utils.transforms import is_ensemble, match_batch_shape, t_batch_mode_transform
from torch import Tensor

from .arguments import hypervolume_order, stock_positions
from .base import PlainAcquisition
from .baseline import baseline, check_points, device_of, one_at_a_time
from .gains.cores import predictor_for
from .gains.goals import Hypervolume
from .gains.limits import Limits
from .gains.plan import Plan
from .gains.predictor import Outcomes
from .hypervolume import Boxes
from .incumbent import Standing
from .moments import centre
from .omega import Omega, Schedule, Turns
from .sampling import baseline_centres, closed_form_outputs, draws_for, each_output, seed_of

Constraint = Callable[[Tensor], Tensor]


class qLogScaledExpectedHypervolumeImprovement(
    PlainAcquisition, MultiObjectiveMCAcquisitionFunction
):
    """The log of the hypervolume that a result is expected to add to the front of posterior means.

    Omega scales the deviation of each objective. The expectation is exact for independent normal
    objectives. It is multiplied by the chance that the constraints hold, which omega leaves alone.

    With `omega="auto"`, the default, the value of a batch is the mean over its points of the log
    of what each adds to the means of those before it. With any other omega, a batch is sampled
    jointly, as `qLogExpectedHypervolumeImprovement` does it. So are outputs that are correlated or
    not normal, objectives that do more than pick and weigh outputs, and limits on the objectives.

    Example:
        >>> acquisition = qLogScaledExpectedHypervolumeImprovement(model, ref_point, train_X)
        >>> X, _ = optimize_acqf(acquisition, bounds, q=2, num_restarts=10, raw_samples=512)
    """

    _log = True
    X_baseline: Tensor | None
    _ranges: Tensor | None  # of each constraint over the baseline

    @stock_positions(hypervolume_order)
    def __init__(
        self,
        model: Model,
        ref_point: Sequence[float] | Tensor,
        X_baseline: Tensor | None = None,
        *,
        omega: Omega = "auto",
        horizon: int | None = None,
        partitioning: BoxDecomposition | None = None,
        sampler: MCSampler | None = None,
        objective: MCMultiOutputObjective | None = None,
        constraints: list[Constraint] | None = None,
        X_pending: Tensor | None = None,
        eta: Tensor | float | None = None,
        fat: bool = True,
        tau_relu: float = TAU_RELU,
        tau_max: float | None = None,
        alpha: float = 0.0,
        incremental_nehvi: bool = True,
        prune_baseline: bool = False,
        cache_pending: bool = True,
        max_iep: int = 0,
        cache_root: bool | None = None,
        marginalize_dim: int | None = None,
    ) -> None:
        """It takes the arguments of `qLogNoisyExpectedHypervolumeImprovement`, by position too.

        Args:
            ref_point: For each objective, the worst value of interest. All are maximised.
            X_baseline: The `n x d` points whose feasible posterior means make the front. The
                default is the model's training points.
            omega, horizon: As in `LogScaledExpectedImprovement`. "auto" cycles the factor alone.
            partitioning: A front of your own, in place of the baseline's.
            eta: The temperature of the smoothed feasibility indicator, in the units of a
                constraint. The default suits those units.
            fat, tau_relu, tau_max: Smooth a batch that is sampled jointly.
            alpha: If positive, the front is approximated, which is faster for many objectives.
            incremental_nehvi: Whether one point scores only what it adds to the pending ones.
            prune_baseline, cache_pending, max_iep, cache_root, marginalize_dim: These save the
                stock class time in sampling the baseline, which is not sampled here.
        """
        if X_baseline is not None and partitioning is not None:
            raise TypeError("X_baseline and partitioning both give the front; pass only one")
        if len(ref_point) < 2:
            raise ValueError("ref_point needs at least two objectives")
        X_pending = None if X_pending is None else check_points("X_pending", X_pending, False)
        super().__init__(model, sampler, objective, None, X_pending=X_pending)
        self.constraints, self.eta, self.fat = constraints or None, eta, fat
        self.tau_relu, self.tau_max = tau_relu, tau_max
        self.incremental_nehvi = incremental_nehvi and partitioning is None
        self._schedule, self._from_baseline = Schedule(omega, horizon, 0.05), partitioning is None
        if X_baseline is not None:
            X_baseline = check_points("X_baseline", X_baseline, batches=False)
        points, self._observations = baseline(model, X_baseline, needed=partitioning is None)
        reference = torch.as_tensor(ref_point, dtype=torch.float64, device=device_of(model, points))
        if not reference.isfinite().all():
            raise ValueError("ref_point holds NaN or infinity")
        self.register_buffer("ref_point", reference.detach().clone())
        self.register_buffer("X_baseline", points, persistent=False)
        self.register_buffer("_ranges", None, persistent=False)
        self._shift, self._seed = self._schedule.shift(model), seed_of(sampler)
        self._outputs = 0  # of the closed form
        if points is not None:
            standing, means = self._remembered("standing", self._standing)
            self._ranges = None if self._limits is None else self._limits.ranges_over(means)
            if self._is_exact(means):
                self._outputs = closed_form_outputs(model, points, None)
        if partitioning is None:
            boxes = Boxes.above(standing.values.T[standing.front()], reference, alpha)
        elif partitioning.num_outcomes != len(reference):
            raise ValueError(_MISMATCH.format(len(reference), partitioning.num_outcomes))
        else:
            boxes = Boxes.of(partitioning)
        if boxes.lower.ndim > 3:
            raise UnsupportedError("a batch of fronts needs qLogExpectedHypervolumeImprovement")
        self.register_buffer("_edges", torch.stack(boxes).to(reference), persistent=False)
        self._turns()  # an omega that the model cannot serve raises here

    @property
    def omega(self) -> float:
        """The factor in force, on the deviation of each objective."""
        return self._remembered("turns", self._turns)[self._pending].omega

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """The `b` values of `b x q x d` batches."""
        in_turn = self._in_turn(X.shape[-2])
        value = self._log_gains(X) if in_turn else self._sampled_jointly(X).unsqueeze(-1)
        return (logmeanexp(value, -2) if is_ensemble(self.model) else value).mean(-1)

    def plan(self, q: int = 1) -> Plan | None:
        return self._plan() if self._in_turn(q) else None

    def _in_turn(self, q: int) -> bool:
        alone = q == 1 and (self.incremental_nehvi or not self._pending)
        return self._outputs > 0 and (alone or self._schedule.looks_nearby)

    @property
    def _limits(self) -> Limits | None:
        if self.constraints is None:
            return None
        return Limits(self.constraints, self.eta, self.fat, self._ranges)

    def _turns(self) -> Turns:
        turns = self._schedule.turns(self.model, self._observations, self._shift)
        return turns.shared(len(self.ref_point)) if self._schedule.looks_nearby else turns

    def _standing(self) -> tuple[Standing, Tensor]:
        """Of the baseline, with the means of its outputs. An ensemble has one front for all."""
        assert self.X_baseline is not None
        means = baseline_centres(self.model, self.X_baseline, None)[None]
        X = one_at_a_time(self.model, self.X_baseline)
        values = self.objective(means, X=X)[0, ..., 0, :].movedim((0, -1), (-1, 0))
        miss = None if self._limits is None else self._limits.miss(means)[0].amax(-1).movedim(0, -1)
        standing = Standing(values.double(), miss).averaged(self.model)
        if standing.values.ndim > 2:
            raise UnsupportedError("a batch of models needs qLogExpectedHypervolumeImprovement")
        if len(values) != len(self.ref_point):
            raise ValueError(_MISMATCH.format(len(self.ref_point), len(values)))
        return standing, means

    def _is_exact(self, means: Tensor) -> bool:
        """Whether the objectives are distinct outputs, on which no constraint depends."""
        if type(self.objective) not in (
            IdentityMCMultiOutputObjective,
            WeightedMCMultiOutputObjective,
        ):
            return False
        uses = (self._weights(means.shape[-1]) != 0).sum(0)
        moved = [means + step * uses * (means.abs().amax() + 1) for step in (-9, 9)]
        apart = (torch.equal(f(each), f(means)) for f in self.constraints or () for each in moved)
        return bool(uses.max() <= 1) and all(apart)

    def _weights(self, outputs: int) -> Tensor:
        """Of each output in each objective."""
        return self.objective(
            torch.eye(outputs, dtype=torch.float64, device=self.ref_point.device)
        ).T

    def _new_plan(self) -> Plan:
        assert self.X_baseline is not None
        weights, limits, device = self._weights(self._outputs), self._limits, self.ref_point.device
        goal = Hypervolume(Boxes(*self._edges.double()))
        if limits is not None:
            weights = torch.cat([weights, each_output(self._outputs, device).weights])
            draws = draws_for(self.sampler, self._outputs, self._seed, device)
            goal = Hypervolume(goal.boxes, limits, draws)
        predictor = predictor_for(
            self.model, None, Outcomes.weighted(weights), self._schedule.looks_nearby
        )
        standing = self._remembered("standing", self._standing)[0]
        front = standing.front()
        leaders = self.X_baseline[front if len(front) else standing.ranking()]
        return Plan(predictor, goal, self._turns(), leaders)

    def _sampled_jointly(self, X: Tensor) -> Tensor:
        """The stock class gets the scaled samples and the plain ones side by side."""
        if self.X_pending is not None:
            X = torch.cat([X, match_batch_shape(self.X_pending, X)], -2)
        posterior = self.model.posterior(X)
        samples = self.get_posterior_samples(posterior)
        both = torch.cat([torch.lerp(centre(posterior), samples, self.omega), samples], -1)
        return self._remembered("stock", partial(self._stock, X))._compute_log_qehvi(both, X)

    def _stock(self, like: Tensor) -> qLogExpectedHypervolumeImprovement:
        """Its defaults are those of the stock class that has a baseline, or of the other."""
        eta, tau_max = (1e-3, 1e-3) if self._from_baseline else (1e-2, TAU_MAX)
        reference = self.ref_point.to(like)
        stock = qLogExpectedHypervolumeImprovement(
            self.model,
            reference,
            FastNondominatedPartitioning(reference, reference[None][:0]),
            objective=GenericMCMultiOutputObjective(partial(_of_half, self.objective, 0)),
            constraints=self.constraints and [partial(_of_half, f, 1) for f in self.constraints],
            eta=eta if self._limits is None else self._limits.temperatures(eta),
            fat=self.fat,
            tau_relu=self.tau_relu,
            tau_max=self.tau_max or tau_max,
        )
        edges = self._edges[..., 0].mT.to(like).contiguous()
        stock.cell_lower_bounds, stock.cell_upper_bounds = edges
        return stock


_MISMATCH = (
    "The dimensionality of the reference point must match the number of outcomes. "
    "Got ref_point with {} elements, but expected {}."
)


def _of_half(function: Callable[..., Tensor], half: int, both: Tensor, **others: Any) -> Tensor:
    return function(both.chunk(2, -1)[half], **others)
