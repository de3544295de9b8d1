"""Scaled expected improvement for batches, objectives and outcome constraints.

With `omega="auto"` and independent normal outputs, a batch is scored by a `Plan`. Any other batch
is sampled jointly, here.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition.logei import TAU_MAX, TAU_RELU, LogImprovementMCAcquisitionFunction
from botorch.acquisition.monte_carlo import SampleReducingMCAcquisitionFunction
from botorch.acquisition.objective import (
    ConstrainedMCObjective,
    GenericMCObjective,
    IdentityMCObjective,
    LinearMCObjective,
    MCAcquisitionObjective,
    PosteriorTransform,
)
from botorch.acquisition.utils import repeat_to_match_aug_dim
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import PosteriorList
from botorch.sampling.base import MCSampler
from botorch.sampling.normal import NormalMCSampler
from botorch.utils.safe_math import log_fatplus, log_softplus, logmeanexp
from botorch.utils.transforms import is_ensemble, t_batch_mode_transform
from torch import Tensor

from botorch_gpei._utils import checks
from botorch_gpei.models.view import unit_view

from .arguments import check_best_f, monte_carlo_order, stock_positions
from .base import PlainAcquisition
from .baseline import baseline, check_points, device_of, one_at_a_time
from .gains.cores import predictor_for
from .gains.goals import Goal, Improvement
from .gains.limits import Limits
from .gains.plan import Plan
from .gains.predictor import Outcomes
from .gains.sampled import SampledImprovement
from .incumbent import Standing, check_incumbent, extent
from .moments import centre
from .neighbourhood import Neighbourhood
from .omega import Omega, Schedule, Turn
from .sampling import baseline_centres, closed_form_outputs, draws_for, each_output, seed_of

_SMOOTHING = 1e-6  # of max(0, .), as a share of the objective's range over the baseline


class _SampledImprovement(PlainAcquisition, SampleReducingMCAcquisitionFunction):
    X_baseline: Tensor | None
    _best: Tensor
    _references: Tensor | None  # one for each cell
    _tau: Tensor
    _ranges: Tensor | None  # of each constraint over the baseline

    @stock_positions(monte_carlo_order)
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
        sampler: MCSampler | None = None,
        objective: MCAcquisitionObjective | None = None,
        constraints: list[Callable[[Tensor], Tensor]] | None = None,
        eta: Tensor | float | None = None,
        best_f: float | Tensor | None = None,
        fat: bool = True,
        tau_max: float = TAU_MAX,
        tau_relu: float | None = None,
        incremental: bool = False,
        prune_baseline: bool = True,
        cache_root: bool | None = None,
        marginalize_dim: int | None = None,
    ) -> None:
        """It takes the arguments of `qLogExpectedImprovement` and its noisy form, by position too.

        The others are those of `LogScaledExpectedImprovement`.

        Args:
            sampler: Draws the samples. The default is BoTorch's. The closed form takes only their
                number and their seed, for an objective or constraints that are callables.
            objective: Turns samples of the outputs into one number.
            constraints: Functions of `... x q x m` samples that are at most 0 where feasible.
            eta: The temperature of the smoothed feasibility indicator, in the units of a
                constraint. The default suits those units.
            fat: Whether the smoothed maxima and indicators have fat tails. The stock log classes
                have them by default, and the stock classes without the log never do.
            tau_max: The temperature of the log form's maximum over a batch.
            tau_relu: That of max(0, .). The default is a millionth of the objective's range over
                the baseline; with `best_f`, it is BoTorch's.
            incremental: Whether to score only what the batch adds to the pending points.
            prune_baseline, cache_root, marginalize_dim: These save the stock noisy classes time
                in sampling the baseline, which is not sampled here.
        """
        if isinstance(objective, ConstrainedMCObjective):  # omega must not widen its constraints
            if constraints:
                raise ValueError("pass constraints or a ConstrainedMCObjective, not both")
            constraints, eta = objective.constraints, objective.eta
            objective = GenericMCObjective(objective.objective)
        smooth_maximum = {"tau_max": checks.positive("tau_max", float(tau_max))}
        super().__init__(
            model,
            sampler=sampler,
            objective=objective,
            posterior_transform=posterior_transform,
            X_pending=None if X_pending is None else check_points("X_pending", X_pending),
            constraints=constraints or None,
            eta=eta,
            fat=fat,
            **(smooth_maximum if self._log else {}),
        )
        self.incumbent = check_incumbent(incumbent, model)
        self.maximize = maximize
        self.incremental = incremental
        self._sign = 1.0 if maximize else -1.0
        if X_baseline is not None:
            X_baseline = check_points("X_baseline", X_baseline, batches=incumbent != "cell")
        points, self._observations = baseline(model, X_baseline, needed=best_f is None)
        self._schedule = Schedule(omega, horizon, delta)
        self._shift = self._schedule.shift(model)
        self.omega = self._schedule.turns(model, self._observations, self._shift)[0].omega
        self._outputs = self._seed = 0  # of the closed form
        if self._schedule.looks_nearby and incumbent != "cell":
            self._outputs = closed_form_outputs(model, points, posterior_transform)
            self._seed = seed_of(sampler)
        self._choose_reductions()
        self.register_buffer("X_baseline", points, persistent=False)
        for name in ("_best", "_references", "_tau", "_ranges"):
            self.register_buffer(name, None, persistent=False)
        if points is not None and (best_f is None or (constraints and eta is None)):
            self._find_incumbent(points)
        if best_f is not None:
            self._best = self._sign * check_best_f(best_f, model, incumbent)
            tau_relu = TAU_RELU if tau_relu is None else tau_relu
        if tau_relu is not None:
            self._tau = self._best.new_tensor(checks.positive("tau_relu", float(tau_relu)))

    @property
    def best_f(self) -> Tensor:
        """The incumbent over all cells, in the objective's sign and units."""
        return self._sign * self._best

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "best_f":
            self._memory.clear()
            name = "_best"
            value = self._sign * check_best_f(value, self.model, self.incumbent)
        super().__setattr__(name, value)

    @t_batch_mode_transform()
    def forward(self, X: Tensor) -> Tensor:
        """The `b` values of `b x q x d` batches."""
        if not self._outputs:
            return super().forward(X)
        return self.value_of(self._log_gains_in_closed_form(X).mean(-1))

    def plan(self, q: int = 1) -> Plan | None:
        return self._plan() if self._outputs else None

    def _choose_reductions(self) -> None:
        if self._schedule.looks_nearby:  # each point's samples are averaged before it is weighted
            self._q_reduction, self._sample_reduction = self._mean_over_new_points, torch.positive

    def _from_plain(self, state: dict[str, Any]) -> None:
        super()._from_plain(state)
        self._choose_reductions()
        if self._references is not None:
            self._cover = unit_view(self.model).core.stamp

    def _find_incumbent(self, points: Tensor) -> None:
        standing, means = self._remembered("standing", self._standing)
        merits, limits = standing.merits(), self._limits
        self._best = merits.amax(-1)
        self._tau = _SMOOTHING * extent(standing.values[0])
        self._ranges = None if limits is None else limits.ranges_over(means)
        if self.incumbent == "cell":
            self._references = self._best_in_cells(points, merits)

    def _standing(self) -> tuple[Standing, Tensor]:
        """Of the baseline, with the means of its outputs."""
        assert self.X_baseline is not None
        means = baseline_centres(self.model, self.X_baseline, self.posterior_transform)
        X = one_at_a_time(self.model, self.X_baseline)
        values = self.objective(means[None], X=X).mean(0)[..., 0]  # a learned objective samples
        miss = None if self._limits is None else self._limits.miss(means[None])[0].amax(-1)
        values = self._sign * values.movedim(0, -1)
        return Standing(values[None], None if miss is None else miss.movedim(0, -1)), means[None]

    def _surroundings(self) -> tuple[Tensor | None, Neighbourhood | None]:
        """The baseline with its best point first, and the neighbourhood of that point."""
        if (points := self.X_baseline) is None:
            return None, None
        leaders = self._remembered("standing", self._standing)[0].leaders(self.model, points)
        return leaders, Neighbourhood(self.model, points, leaders[..., :1, :])

    @property
    def _limits(self) -> Limits | None:
        if self._constraints is None:
            return None
        return Limits(self._constraints, self._eta, self._fat, self._ranges)

    def _new_plan(self) -> Plan:
        model, objective, limits = self.model, self.objective, self._limits
        device = device_of(model, self.X_baseline)
        best, outcomes = self._best.to(device, torch.float64), each_output(self._outputs, device)
        goal: Goal
        if limits is None and type(objective) in (IdentityMCObjective, LinearMCObjective):
            weights = getattr(objective, "weights", outcomes.weights[0]).to(device)
            goal, outcomes = Improvement(best), Outcomes.weighted(self._sign * weights[None])
        else:
            draws = draws_for(self.sampler, self._outputs, self._seed, device)
            tau, fat = self._tau.to(best), bool(self._fat)
            goal = SampledImprovement(best, objective, self._sign, limits, draws, tau, fat)
        predictor = predictor_for(model, self.posterior_transform, outcomes, blend=True)
        turns = self._schedule.turns(model, self._observations, self._shift)
        return Plan(predictor, goal, turns, *self._surroundings())

    def _log_gains_in_closed_form(self, X: Tensor) -> Tensor:
        gains = self._log_gains(X)
        return logmeanexp(gains, -2) if is_ensemble(self.model) else gains

    def _best_in_cells(self, points: Tensor, values: Tensor) -> Tensor:
        """Each cell's best value; with no point, the objective of its prior mean."""
        view = unit_view(self.model)
        model, self._cover = view.core, view.core.stamp
        prior = model.unstandardize(model.prior_mean).to(values)[None, :, None, None]
        middles = view.from_unit((model.lower + model.upper) / 2).unsqueeze(-2)
        if self.posterior_transform is not None:
            prior = self.posterior_transform.evaluate(prior, middles).unsqueeze(-1)
        best = self._sign * self.objective(prior, X=middles)[0, :, 0]
        return best.scatter_reduce_(0, self._homes(points), values, "amax", include_self=False)

    def _homes(self, X: Tensor) -> Tensor:
        view = unit_view(self.model)
        if self._cover is not view.core.stamp:
            raise UnsupportedError("the model has changed; build the acquisition again")
        return view.core.locate(view.to_unit(X).reshape(-1, X.shape[-1])).view(X.shape[:-1])

    @property
    def _q_dim(self) -> int:
        """The dimension of the samples that runs over the points. The outputs follow it."""
        return -1 - len(getattr(self.model, "target_shape", [1]))  # a HigherOrderGP has several

    def _turn_after(self, others: int) -> Turn:
        if len(self._schedule.cycle) == 1:
            return Turn(self.omega)
        return self._schedule.turns(self.model, self._observations, self._shift)[others]

    def _draw(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior's centre, and its samples."""
        posterior = self.model.posterior(X, posterior_transform=self.posterior_transform)
        if isinstance(posterior, PosteriorList) and isinstance(self.sampler, NormalMCSampler):
            raise UnsupportedError(
                f"one {type(self.sampler).__name__} cannot sample this list of models; leave "
                "`sampler` out, pass a ListSampler, or put Gaussian models in a ModelListGP"
            )
        samples = self.get_posterior_samples(posterior)
        return centre(posterior), samples

    def _excess(self, X: Tensor, scaled: Tensor) -> Tensor:
        """How far the objective of the scaled samples lies above the incumbent."""
        if self._references is None:
            best = self._best[..., None]
        else:
            best = self._references[self._homes(X)]
        return self._sign * self.objective(scaled, X=X) - best.to(scaled)

    def _get_samples_and_objectives(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The samples, and the excess of the scaled ones. `X` ends with the pending points."""
        middle, samples = self._draw(X)
        q = X.shape[-2]
        omegas = [self._turn_after((self._pending + j) % q).omega for j in range(q)]
        omega: Tensor | float = omegas[0]
        if len(set(omegas)) > 1:
            values_a_point = samples.shape[self._q_dim] // q
            omega = samples.new_tensor(omegas).repeat_interleave(values_a_point)
            omega = omega.view(-1, *[1] * (-1 - self._q_dim))
        return samples, self._excess(X, torch.lerp(middle, samples, omega))

    def _sample_forward(self, obj: Tensor) -> Tensor:
        """The log of max(0, .), smoothed."""
        tau = self._tau.to(obj).unsqueeze(-1)
        return (log_fatplus if self._fat else log_softplus)(obj / tau, tau=1.0) + tau.log()

    def _log_feasibility(self, samples: Tensor, excess: Tensor) -> Tensor:
        if (limits := self._limits) is None:
            return torch.zeros_like(excess)
        return limits.log_indicator(repeat_to_match_aug_dim(samples, excess))

    def _non_reduced_forward(self, X: Tensor) -> Tensor:
        """A value for each point, the pending ones too. Wrappers weigh these, and reduce them."""
        if self._outputs:
            value = self._log_gains_in_closed_form(X[..., : X.shape[-2] - self._pending, :])
        elif self._schedule.looks_nearby:
            value = self._log_gains_in_turn(X)
        else:
            value = self._log_samples(X)
        value = torch.nn.functional.pad(value, (0, X.shape[-2] - value.shape[-1]), value=-torch.inf)
        return self.value_of(value)

    def _mean_over_new_points(self, values: Tensor) -> Tensor:
        values = values[..., : values.shape[-1] - self._pending]
        if self._log:
            return values.mean(-1)
        return values.clamp_min(torch.finfo(values.dtype).tiny).log().mean(-1).exp()

    def _log_samples(self, X: Tensor) -> Tensor:
        samples, excess = self._get_samples_and_objectives(X)
        feasibility = self._log_feasibility(samples, excess)
        new = X.shape[-2] - self._pending
        if self.incremental and self._pending:
            bar = (excess.clamp_min(0) * feasibility.exp())[..., new:].amax(-1, keepdim=True)
            excess = excess[..., :new] - bar
            feasibility = feasibility[..., :new]
        return self._sample_forward(excess) + feasibility

    def _log_gains_in_turn(self, X: Tensor) -> Tensor:
        """For each new point, the log of its weighted EI over the pending and the earlier points.

        In a maximum over the batch, a point with a small weight would have no gradient to follow.
        """
        around, pending = self._remembered("surroundings", self._surroundings)[1], self._pending
        turns = [self._turn_after(others) for others in range(pending, X.shape[-2])]
        if around is None:
            middle, samples = self._draw(X)
            rest = samples - middle
        else:
            middle, samples, rest = self._beside_the_incumbent(around.with_incumbent(X))
        gains = {}
        for omega, moves_on in {(turn.omega, turn.moves_on) for turn in turns}:
            scaled = middle + omega * (rest if moves_on else samples - middle)
            gains[omega, moves_on] = self._sampled_gains(samples, self._excess(X, scaled))
        columns = [gains[turn.omega, turn.moves_on][..., j] for j, turn in enumerate(turns)]
        value = torch.stack(columns, -1)
        nearness = None if around is None else around.nearness(turns)
        return value if nearness is None else value + nearness(X[..., : len(turns), :])

    def _beside_the_incumbent(self, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`_draw` at all points but the last, and those deviations conditioned on the last."""
        middle, samples = self._draw(X)
        dim = self._q_dim
        draws = tuple(range(len(self.sample_shape)))
        others = X.shape[-2] - 1
        count = samples.shape[dim] // X.shape[-2] * others
        deviation = samples - middle
        own = deviation.narrow(dim, 0, count)
        last = deviation.narrow(dim, count, count // others)
        last = torch.cat([last] * others, dim)
        size = last.square().sum(draws).clamp_min(torch.finfo(last.dtype).tiny ** 0.5)
        rest = own - last * ((own * last).sum(draws) / size)
        return middle.narrow(dim, 0, count), samples.narrow(dim, 0, count), rest

    def _sampled_gains(self, samples: Tensor, excess: Tensor) -> Tensor:
        """The log of the mean gain of each new point over the pending and the earlier points."""
        pending = self._pending
        new = excess.shape[-1] - pending
        feasibility = self._log_feasibility(samples, excess)
        reached = (excess.clamp_min(0) * feasibility.exp()).roll(pending, -1).cummax(-1).values
        bar = torch.nn.functional.pad(reached, (1, 0))[..., pending:-1]
        gain = self._sample_forward(excess[..., :new] - bar) + feasibility[..., :new]
        gain = logmeanexp(gain, tuple(range(len(self.sample_shape))))
        return logmeanexp(gain, -2) if is_ensemble(self.model) else gain


class qLogScaledExpectedImprovement(_SampledImprovement, LogImprovementMCAcquisitionFunction):
    """log E max(0, max_j g(mu_j + omega (f_j - mu_j)) - best_f) for a batch of q points.

    Unless it is given, `best_f` is the best objective g of the posterior mean, among the baseline
    points whose mean is feasible. While none is, it lies below the worst of them by their range, so
    that any feasible point improves and the search is led by the probability of feasibility.
    Constraints see the samples as they are, without omega. Under an outcome transform that gives no
    mean, the median stands in for it.

    In a cycle, each point of the batch takes the next turn. With `omega="auto"`, the default, the
    value is the mean over the points of the log of what each adds to those before it. On a Gaussian
    model, those are believed to equal their means, and no batch is sampled jointly.
    """


class qScaledExpectedImprovement(_SampledImprovement):
    """`qLogScaledExpectedImprovement` without the log, for loops that divide EI by a cost."""
