"""Scaled expected improvement by Monte Carlo: batches, objectives and outcome constraints."""

from __future__ import annotations

from collections.abc import Callable

import torch
from botorch.acquisition.logei import LogImprovementMCAcquisitionFunction
from botorch.acquisition.objective import MCAcquisitionObjective, PosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import PosteriorList
from botorch.sampling.base import MCSampler
from botorch.sampling.normal import NormalMCSampler
from botorch.utils.safe_math import log_fatplus
from torch import Tensor

from ..models.unit import UnitModel
from .baseline import baseline, check_points, one_at_a_time
from .incumbent import check_incumbent
from .moments import centre, centres_at
from .omega import Omega, Schedule

_SMOOTHING = 1e-6  # of max(0, .), as a share of the objective's range over the baseline


class qLogScaledExpectedImprovement(LogImprovementMCAcquisitionFunction):
    """log E max(0, max_j g(mu_j + omega (f_j - mu_j)) - best_f) for a batch of q points.

    `best_f` is the best objective g of the posterior mean, among the baseline points whose mean is
    feasible. While none is, it lies below the worst of them by their range, so that any feasible
    point improves and the search is led by the probability of feasibility. Constraints see the
    samples as they are, without omega. Under an outcome transform that gives no mean, the median
    stands in for it. With `omega="cyclic"`, each point of the batch takes the next turn.

    The arguments are those of `LogScaledExpectedImprovement`, and:

    Args:
        sampler: Draws the samples. The default is BoTorch's.
        objective: Turns samples of the outputs into one number.
        constraints: Functions of `... x q x m` samples that are at most 0 where feasible.
        eta: The temperature of the smoothed feasibility indicator.
    """

    X_baseline: Tensor
    _best: Tensor
    _references: Tensor | None
    _unit: Tensor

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
        sampler: MCSampler | None = None,
        objective: MCAcquisitionObjective | None = None,
        constraints: list[Callable[[Tensor], Tensor]] | None = None,
        eta: Tensor | float = 1e-3,
    ) -> None:
        super().__init__(
            model,
            sampler=sampler,
            objective=objective,
            posterior_transform=posterior_transform,
            X_pending=None if X_pending is None else check_points("X_pending", X_pending),
            constraints=constraints or None,
            eta=eta,
        )
        self.incumbent, self.maximize = check_incumbent(incumbent, model), maximize
        self._sign = 1.0 if maximize else -1.0
        if X_baseline is not None:
            X_baseline = check_points("X_baseline", X_baseline, batches=incumbent != "cell")
        points, self._observations = baseline(model, X_baseline)
        self._schedule = Schedule(omega, horizon, delta)
        self.omega = self._schedule(model, self._observations)
        self.register_buffer("X_baseline", points, persistent=False)
        with torch.no_grad():
            self._set_incumbent(points)

    @property
    def best_f(self) -> Tensor:
        """The incumbent over all cells, in the objective's sign and units."""
        return self._sign * self._best

    def _set_incumbent(self, points: Tensor) -> None:
        X = one_at_a_time(self.model, points)
        means = centres_at(self.model, X, self.posterior_transform).unsqueeze(0)
        values = self._sign * self.objective(means, X=X).mean(0)[..., 0]  # a learned one samples
        feasible = torch.ones_like(values, dtype=torch.bool)
        for constraint in self._constraints or []:
            feasible &= (constraint(means)[0] <= 0).all(-1)
        worst, top = values.aminmax(dim=0)
        unit = torch.where(top > worst, top - worst, torch.where(top != 0, top.abs(), 1.0))
        values = torch.where(feasible, values, worst - unit)
        references = None
        if self.incumbent == "cell":
            model = UnitModel(self.model)
            self._cover = model.stamp
            prior = model.unstandardize(model.prior_mean).to(values)[None, :, None, None]
            middles = model.from_unit((model.lower + model.upper) / 2).unsqueeze(-2)
            if self.posterior_transform is not None:
                prior = self.posterior_transform.evaluate(prior, middles).unsqueeze(-1)
            references = self._sign * self.objective(prior, X=middles)[0, :, 0]
            references.scatter_reduce_(0, self._homes(points), values, "amax", include_self=False)
        for name, tensor in [
            ("_best", values.amax(0)),
            ("_unit", unit),
            ("_references", references),
        ]:
            self.register_buffer(name, tensor, persistent=False)

    def _homes(self, X: Tensor) -> Tensor:
        model = UnitModel(self.model)
        if self._cover is not model.stamp:
            raise UnsupportedError("the model has changed; build the acquisition again")
        return model.locate(model.to_unit(X).reshape(-1, X.shape[-1])).view(X.shape[:-1])

    def _omegas(self, q: int, samples: Tensor) -> Tensor | float:
        """Omega for each of `q` points, which end with the pending ones, shaped for `samples`."""
        if self._schedule.omega != "cyclic":
            return self.omega
        pending = 0 if self.X_pending is None else self.X_pending.shape[-2]
        turns = [(pending + j) % q for j in range(q)]
        omegas = [self._schedule(self.model, self._observations, turn) for turn in turns]
        outputs = len(getattr(self.model, "target_shape", [1]))  # a HigherOrderGP has several
        values_a_point = samples.shape[-1 - outputs] // q
        return samples.new_tensor(omegas).repeat_interleave(values_a_point).view(-1, *[1] * outputs)

    def _get_samples_and_objectives(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The samples, and the improvement of the scaled ones over the incumbent."""
        posterior = self.model.posterior(X, posterior_transform=self.posterior_transform)
        if isinstance(posterior, PosteriorList) and isinstance(self.sampler, NormalMCSampler):
            raise UnsupportedError(
                f"one {type(self.sampler).__name__} cannot sample this list of models; leave "
                "`sampler` out, pass a ListSampler, or put Gaussian models in a ModelListGP"
            )
        samples = self.get_posterior_samples(posterior)
        scaled = torch.lerp(centre(posterior), samples, self._omegas(X.shape[-2], samples))
        best = (
            self._best[..., None] if self._references is None else self._references[self._homes(X)]
        )
        return samples, self._sign * self.objective(scaled, X=X) - best

    def _sample_forward(self, obj: Tensor) -> Tensor:
        unit = self._unit.unsqueeze(-1)
        return log_fatplus(obj / unit, tau=_SMOOTHING) + unit.log()
