"""`PartitionedGP`: a `SingleTaskGP` that has an exact GP for each cell of a cover of its inputs."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from typing import Any, Self

import botorch
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.models.utils import gpt_posterior_settings
from botorch.posteriors import Posterior
from botorch.utils.types import DEFAULT
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.means import Mean
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from botorch_gpei._utils import checks

from .bases.conditioning import ConditioningGP
from .cells.splits import CapacitySplit, Split, check_split
from .fit.fitting import MAX_ITERATIONS
from .fit.stock_fit import newton_steps, stock_fit
from .interface import construction, outputs
from .interface.backends import Backend
from .interface.box import Bounds, first_box, sides, untransformed
from .interface.cell import Cell, cells_of
from .interface.data import as_columns, as_inputs, check_data, check_points, transformed
from .interface.defaults import default_kernel, default_standardize
from .interface.noise import is_fixed, with_fixed_noise
from .interface.record import Record
from .interface.watch import parameter_vector

_DEFAULT_SPLIT = CapacitySplit()  # told from an equal one that the user gives by its identity


class _Shadowable:
    """A property whose name a subclass may take for an attribute, as those of stock models do."""

    def __init__(self, getter: Callable[[Any], Any]) -> None:
        self._getter, self.__doc__ = getter, getter.__doc__

    def __get__(self, model: Any, owner: type) -> Any:
        return self if model is None else self._getter(model)


class PartitionedGP(ConditioningGP):
    """A `SingleTaskGP` that fits faster and, on many rows, has one exact GP for each cell.

    With a Matern or RBF kernel, `fit_gpytorch_mll` takes Newton steps. It chooses what predicts
    best: one GP, or cells with their own hyperparameters or with shared ones. Any other model is
    fitted by BoTorch's optimiser. It stays one GP up to 4,096 rows, and beyond that its cells share
    the modules.

    Args:
        train_X, train_Y, likelihood, mean_module, outcome_transform, input_transform: As in
            `SingleTaskGP`.
        train_Yvar: `n x m` noise variances. NaN means unknown.
        covar_module: Any kernel. The default is a scaled Matern 5/2.
        bounds: A `2 x d` box that all data must lie in, and that the cells cover. Without an
            `input_transform`, the model gets `Normalize(d, bounds=bounds)`.
        split: When cells split: `CapacitySplit`, `HypercubeSplit`, or None for one cell. If it is
            not given, the fit chooses.
        noise_variance: One `train_Yvar` for all rows, later ones included.
        standardize: False means `outcome_transform=None`.

    Example:
        >>> model = PartitionedGP(train_X, train_Y, input_transform=Normalize(d))
        >>> fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        >>> model.posterior(test_X).mean
    """

    _supports_batched_models = False  # Ax builds one model for each outcome

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        likelihood: Likelihood | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        outcome_transform: OutcomeTransform | Any = DEFAULT,
        input_transform: InputTransform | None = None,
        *,
        bounds: Tensor | None = None,
        split: Split = _DEFAULT_SPLIT,
        noise_variance: float | None = None,
        standardize: bool = True,
    ) -> None:
        like, m = construction.empty_like(train_X, train_Y)
        X, Y, Yvar = check_data(train_X, train_Y, train_Yvar, like, m, "train_")
        check_split(split)
        if noise_variance is not None:
            noise_variance = checks.positive("noise_variance", noise_variance)
            if likelihood is not None:
                raise ValueError("likelihood sets the noise, so noise_variance cannot")
        Yvar = with_fixed_noise(Yvar, train_Yvar, noise_variance, "train_")
        box = None if bounds is None else Bounds.of(bounds, X)
        if box is not None:
            box.check_inside(X, "train_")
            input_transform = box.normalize() if input_transform is None else input_transform
        if outcome_transform is DEFAULT:
            outcome_transform = default_standardize(Y) if standardize else None
        transforms = {"outcome_transform": outcome_transform, "input_transform": input_transform}
        for name, transform in transforms.items():
            construction.check_transform(name, transform, noise_variance)

        Z = construction.learn_inputs(input_transform, X)
        targets, stated = transformed(construction.ready_to_learn(outcome_transform, Y), Y, Yvar, Z)
        own_likelihood, own_kernel = likelihood is None, covar_module is None
        likelihood = construction.chosen_likelihood(likelihood, stated, bool(noise_variance))
        if covar_module is None:
            lengths = sides(first_box(Z, input_transform, box)).to(Z)
            covar_module = default_kernel(lengths, targets.shape[:-1])
        construction.check_kernel(covar_module, None if self._has_own_forward else Z.shape[-1])
        with botorch.settings.validate_input_scaling(False):  # the default kernel suits any range
            super().__init__(
                X, as_columns(targets, m), None, likelihood, covar_module, mean_module, None
            )
        for name, transform in transforms.items():
            if transform is not None:
                self.add_module(name, transform.train(name == "input_transform"))

        self.standardize, self.noise_variance = standardize, noise_variance
        self._noise_variance = noise_variance  # a subclass may have its own use for the public name
        self._bounds, self.split = box, split
        if own_likelihood and is_fixed(likelihood) and not self._snapshot().fits_by_newton:
            self.likelihood = FixedNoiseGaussianLikelihood(stated)  # BoTorch's fit needs its floor
        self._record = Record(parameter_vector(self), supplied=not own_kernel)

    # Properties.

    @property
    def split(self) -> Split:
        return _DEFAULT_SPLIT if self._split is ... else self._split

    @split.setter
    def split(self, split: Split) -> None:
        self._split = ... if split is _DEFAULT_SPLIT else check_split(split)
        self._clear_cache()

    @_Shadowable
    def bounds(self) -> Tensor:
        """The `2 x d` box: in the units of X, or of an input transform that is not affine."""
        return self._covered_box() if self._bounds is None else self._bounds.box

    @property
    def output_shift(self) -> Tensor:
        snapshot = self._derived().snapshot
        return snapshot.scaling[:, 0].view(snapshot.batch)

    @property
    def output_scale(self) -> Tensor:
        snapshot = self._derived().snapshot
        return snapshot.scaling[:, 1].view(snapshot.batch)

    @property
    def cells(self) -> list[Cell]:
        """A snapshot of every cell, with its `.bounds` and its `.gp`."""
        self._refuse_in_a_fantasy("cells")
        if self.num_outputs > 1:
            raise UnsupportedError("each output has its own cells: use subset_output([i]).cells")
        if self.batch_shape:
            raise UnsupportedError("each batch of the training data has its own cells")
        (core,) = self._derived().cores
        return cells_of(core, self._covered_box())

    def extra_repr(self) -> str:
        return f"observations={self._real_targets.shape[-1]}, split={self.split}"

    def _covered_box(self) -> Tensor:
        derivation = self._derived()
        plain = untransformed(derivation.box, derivation.snapshot.input_transform)
        return (derivation.box if plain is None else plain).to(self._real_targets)

    @property
    def _has_own_forward(self) -> bool:
        return getattr(self.forward, "__func__", None) is not PartitionedGP.forward

    # The prior and the posterior.

    def forward(self, x: Tensor) -> MultivariateNormal:
        may_have_cells = self._split is not None or self._record.cores is not None
        if not self.training and may_have_cells and vars(self)["train_inputs"] is not None:
            self._refuse_several_cells("prior", "model.posterior(X), model.cells[i].gp")
        return super().forward(x)

    def __call__(self, *inputs: Tensor, **options: Any) -> MultivariateNormal:
        if self.training or settings.prior_mode.on() or vars(self)["train_inputs"] is None:
            return super().__call__(*inputs, **options)
        Z = check_points(self._as_rows(inputs[0]), "X", self._real_inputs)
        backend = self.current_backend()
        with _gradients(backend, Z.requires_grad or settings.detach_test_caches.off()):
            normal = backend.posterior(Z, *inputs[1:], **options)
        self._owe_a_strategy()
        return normal

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """As in `SingleTaskGP`. Points in different cells are independent.

        `observation_noise=True` adds each cell's noise. Outside the box the nearest cell answers.
        """
        X, m = self._as_rows(X), self.num_outputs
        if self.training or any(each.training for each in self._modules.values()):
            self.eval()
        if m > 1 and output_indices is not None and list(output_indices) != list(range(m)):
            chosen = outputs.check_indices(output_indices, m)
            posterior = self._posterior_of(chosen, X, observation_noise)
        elif observation_noise is not False or (posterior := self._direct_posterior(X)) is None:
            return super().posterior(X, None, observation_noise, posterior_transform)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior, X=self.transform_inputs(X))

    def _posterior_of(self, chosen: list[int], X: Tensor, noise: bool | Tensor) -> Posterior:
        """`SingleTaskGP` cannot do this for one output, nor under an outcome transform."""
        Z = self.transform_inputs(X)
        with gpt_posterior_settings():
            inputs = as_inputs(Z, self.num_outputs)
            posterior = outputs.posterior_of(self._apply_noise(inputs, self(inputs), noise), chosen)
        if not hasattr(self, "outcome_transform"):
            return posterior
        return self.outcome_transform.subset_output(chosen).untransform_posterior(posterior, X=Z)

    def _direct_posterior(self, X: Tensor) -> Posterior | None:
        """None where the route through `__call__` has to serve."""
        special = botorch.settings.propagate_grads.on() or settings.prior_mode.on()
        if special or type(self).__call__ is not PartitionedGP.__call__:
            return None
        backend = self.current_backend()
        if not backend.has_direct_posterior:
            return None
        Z = check_points(self.transform_inputs(X), "X", self._real_inputs)
        self._owe_a_strategy()
        return backend.direct_posterior(Z)

    @property
    def prediction_strategy(self) -> Any:
        """Stock code calls `posterior`, and then reads this. So it is built when it is read."""
        if vars(self)["prediction_strategy"] is ...:
            self._refuse_several_cells("prediction_strategy", "model.cells[i].gp")
            self.prediction_strategy = None
            if self._imagined is None:  # GPyTorch would keep a factor for each fantasy
                with gpt_posterior_settings():
                    SingleTaskGP.__call__(self, self._real_inputs[..., :1, :].detach())
        return vars(self)["prediction_strategy"]

    @prediction_strategy.setter
    def prediction_strategy(self, strategy: Any) -> None:
        self.__dict__["prediction_strategy"] = strategy

    def _owe_a_strategy(self) -> None:
        if vars(self)["prediction_strategy"] is None:
            self.prediction_strategy = ...

    def _apply_noise(
        self, X: Tensor, mvn: MultivariateNormal, observation_noise: bool | Tensor = False
    ) -> MultivariateNormal:
        if observation_noise is False:
            return mvn
        backend = self.current_backend()
        tracked = isinstance(observation_noise, Tensor) and observation_noise.requires_grad
        with _gradients(backend, tracked or mvn.mean.requires_grad):
            if observation_noise is True and self._noise_variance is not None:
                observation_noise = self._fixed_noise()
            elif observation_noise is True and backend.snapshot.recognition.learns_noise:
                observation_noise = backend.learned_noise(X.to(mvn.mean))
            return super()._apply_noise(X, mvn, observation_noise)

    def _as_rows(self, X: Tensor) -> Tensor:
        """A 1-d tensor holds many points of one dimension, or one point of several."""
        if X.ndim != 1:
            return X
        return X.unsqueeze(-1 if self._real_inputs.shape[-1] == 1 else 0)

    def _refuse_several_cells(self, what: str, instead: str) -> None:
        if self.current_backend().has_several_cells:
            raise UnsupportedError(
                f"this PartitionedGP has several cells, and no one {what} describes them; "
                f"use {instead}, or a model with split=None"
            )

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy with only these outputs."""
        chosen = outputs.check_indices(idcs, self.num_outputs)
        if chosen == list(range(self.num_outputs)):
            return deepcopy(self)
        self._refuse_in_a_fantasy("subset_output")
        derivation, part = self._derived(), self._copy()
        gps = part._keep_outputs(chosen).tolist()
        states = [] if derivation.recorded is None else [derivation.cores.states[gp] for gp in gps]
        part._rebuild(derivation.box, states, derivation.supplied)
        return part

    # The fit.

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """Serve `fit_gpytorch_mll`, by Newton steps if those can do all that it asks."""
        self._refuse_in_a_fantasy("a fit")
        if hasattr(self, "input_transform") and self._real_targets.numel():
            self.train().transform_inputs(self._real_inputs.detach())  # a `Normalize` learns here
        steps = newton_steps(mll, options)
        if steps is not None and self.eval()._fit_by_newton(0.0, steps):
            return mll.eval()
        record, self._record = self._record, Record(self._record.parameters, supplied=True)
        try:
            mll = stock_fit(mll.train(), **options)
        except BaseException:  # BoTorch has put the modules back
            self._record = record
            self._clear_cache()
            raise
        self._write_record(self._snapshot(), None, True, self._real_targets.shape[-1])
        return mll

    def refit(self, growth: float, max_iterations: int) -> None:
        """`fit_partitioned_gp`, for checked arguments."""
        self._refuse_in_a_fantasy("a fit")
        if self._fit_by_newton(growth, max_iterations):
            return
        if self._real_targets.shape[-1] >= max(1, (1 + growth) * self._record.fitted_rows):
            options = {} if max_iterations == MAX_ITERATIONS else {"maxiter": max_iterations}
            mll = ExactMarginalLogLikelihood(self.likelihood, self)
            with torch.enable_grad():
                self.custom_fit(mll, optimizer_kwargs={"options": options} if options else None)

    def _fit_by_newton(self, growth: float, steps: int) -> bool:
        """False if Newton steps cannot learn all that the model has to."""
        derivation = self._derived()
        if derivation.snapshot.fits_by_newton:
            cores = derivation.cores_to_fit()
            try:
                cores.fit(derivation.snapshot, growth, steps)
            finally:
                self._write_record(derivation.snapshot, cores, supplied=False)
        return derivation.snapshot.fits_by_newton


def _gradients(backend: Backend, wanted: bool) -> torch.set_grad_enabled:
    return torch.set_grad_enabled(torch.is_grad_enabled() and (wanted or backend.needs_graph))


def fit_partitioned_gp(
    model: PartitionedGP, *, growth: float = 0.0, max_iterations: int = MAX_ITERATIONS
) -> PartitionedGP:
    """Fit the model's hyperparameters by MAP, in place, and return the model.

    The first Newton fit learns one GP on a sample of the data, redraws a `CapacitySplit` cover
    with its lengthscales, and centres each cell's prior on it. Later fits start from the current
    values. If no `split` was given, the first fit also chooses from how many rows to predict, and
    is made again once the data have doubled. A model that Newton steps cannot fit goes to
    BoTorch's optimiser, as a whole.

    Args:
        model: The model to fit.
        growth: If positive, refit only the cells whose observations have grown by this share
            since their last fit. Called with 0.1 after every update, it costs little.
        max_iterations: The most Newton steps for a cell. Any number but the default also limits
            the iterations of BoTorch's optimiser.
    """
    if not isinstance(model, PartitionedGP):
        raise TypeError(
            f"fit_partitioned_gp needs a PartitionedGP, got {type(model).__name__}; "
            "fit other models with botorch.fit.fit_gpytorch_mll"
        )
    model.refit(
        checks.non_negative("growth", growth), checks.whole("max_iterations", max_iterations)
    )
    return model
