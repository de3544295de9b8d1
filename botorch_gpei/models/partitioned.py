"""`PartitionedGP`: a `SingleTaskGP` that has an exact GP for each cell of a cover of its inputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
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
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.utils.types import DEFAULT
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.means import Mean
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from botorch_gpei._utils import checks
from botorch_gpei._utils.pickling import PlainPickle

from .cells.splits import CapacitySplit, Split, check_split
from .cells.unit import UnitModel
from .dense import DenseGP
from .fit.fitting import MAX_ITERATIONS
from .interface import conditioning, construction, outputs, pickling, storage
from .interface.box import Frame, check_bounds, to_unit, untransformed
from .interface.cell import Cell, cells_of
from .interface.cell_models import CellModels
from .interface.data import (
    Growth,
    as_columns,
    check_data,
    check_points,
    only_scales,
    real_rows,
    transformed,
)
from .interface.defaults import DefaultKernel, default_kernel, default_standardize, move_priors
from .interface.noise import is_fixed
from .interface.posterior import Imagined, OnDemand, WithImagined, cell_posterior, learned_noise
from .interface.stock_fit import newton_steps, stock_fit

_DEFAULT_SPLIT = CapacitySplit()  # told from an equal one that the user gives by its identity


class _Shadowable:
    """A property whose name a subclass may take for an attribute, as those of stock models do."""

    def __init__(self, getter: Callable[[Any], Any]) -> None:
        self._getter, self.__doc__ = getter, getter.__doc__

    def __get__(self, model: Any, owner: type) -> Any:
        return self if model is None else self._getter(model)


class PartitionedGP(PlainPickle, SingleTaskGP):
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
        bounds: A `2 x d` box that all data must lie in, and that the modules see as the unit cube.
            Without it, the box is that of a `Normalize` or of the data, and grows with them.
        split: When cells split: `CapacitySplit`, `HypercubeSplit`, or None for one cell. If it is
            not given, the fit chooses.
        noise_variance: Fixes the noise, in units of Y squared. Not with `train_Yvar`.
        standardize: Whether the default `outcome_transform` applies. With `bounds`, it is no
            module, all noise stays in units of Y squared, and the scaling is refreshed by the
            first Newton fit and, until then, whenever the data have doubled.

    Example:
        >>> model = PartitionedGP(train_X, train_Y, input_transform=Normalize(d))
        >>> fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        >>> model.posterior(test_X).mean
    """

    train_inputs: Any = WithImagined()
    _train_targets: Any = WithImagined()
    _original_train_inputs: Any = WithImagined()
    _imagined: Imagined | None = None
    _cells: CellModels = None  # type: ignore[assignment]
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
        Yvar = conditioning.with_fixed_noise(Yvar, train_Yvar, noise_variance, "train_")
        bounded = bounds is not None
        if bounds is not None:
            check_bounds(bounds, X.shape[-1])
        scales_itself = outcome_transform is DEFAULT and standardize and bounded
        if outcome_transform is DEFAULT:
            outcome_transform = default_standardize(Y) if standardize and not bounded else None
        transforms = {"outcome_transform": outcome_transform, "input_transform": input_transform}
        for name, transform in transforms.items():
            construction.check_transform(name, transform, noise_variance)

        Z = construction.learn_inputs(input_transform, X)
        frame = Frame.of(Z, input_transform, bounds)
        frame.check_inside(X, "train_")
        targets, stated = transformed(construction.ready_to_learn(outcome_transform, Y), Y, Yvar, Z)
        own_likelihood, own_kernel = likelihood is None, covar_module is None
        likelihood = construction.chosen_likelihood(
            likelihood, stated, bool(noise_variance), bounded
        )
        if covar_module is None:
            covar_module = default_kernel(frame.kernel_sides, targets.shape[:-1])
        else:
            d = None if self._own_forward else Z.shape[-1]
            covar_module = construction.checked_kernel(covar_module, d, bounded)
        mean_module = deepcopy(mean_module) if bounded else mean_module
        with botorch.settings.validate_input_scaling(False):  # the default kernel suits any range
            super().__init__(
                X, as_columns(targets, m), None, likelihood, covar_module, mean_module, None
            )
        for name, transform in transforms.items():
            if transform is not None:
                self.add_module(name, transform.train(name == "input_transform"))

        self.standardize, self.noise_variance = standardize, noise_variance
        self._noise_variance = noise_variance  # a subclass may have its own use for the public name
        self._growth = Growth()
        scaling = construction.first_scaling(targets, scales_itself)
        self._cells = CellModels(
            frame, ... if split is _DEFAULT_SPLIT else split, scales_itself, scaling
        )
        self._cells.supplied = not own_kernel
        if own_likelihood and is_fixed(likelihood) and not self._followed().fits_by_newton:
            self.likelihood = FixedNoiseGaussianLikelihood(stated)  # BoTorch's fit needs its floor
        if self._followed().fits_by_newton and split not in (None, _DEFAULT_SPLIT):
            self._cores()

    # What the model holds.

    @property
    def split(self) -> Split:
        return _DEFAULT_SPLIT if self._cells.split is ... else self._cells.split

    @split.setter
    def split(self, split: Split) -> None:
        self._cells.split = ... if split is _DEFAULT_SPLIT else check_split(split)
        self._cells.doubt()

    @_Shadowable
    def bounds(self) -> Tensor:
        """The `2 x d` box: in the units of X, or of an input transform that is not affine."""
        return self._covered_box()

    def _covered_box(self) -> Tensor:
        frame, transform = self._followed().frame, getattr(self, "input_transform", None)
        if frame.bounds is not None:
            return frame.bounds
        box = (frame if self._cells.built else frame.around(real_rows(self)[0], transform)).box
        plain = untransformed(box, transform)
        return box if plain is None else plain

    @property
    def output_shift(self) -> Tensor:
        return self._followed().output_scaling(self)[:, 0].view(self._cells.recognition.batch)

    @property
    def output_scale(self) -> Tensor:
        return self._followed().output_scaling(self)[:, 1].view(self._cells.recognition.batch)

    @property
    def cells(self) -> list[Cell]:
        """A snapshot of every cell, with its `.bounds` and its `.gp`."""
        self._refuse_in_a_fantasy("cells")
        if self.num_outputs > 1:
            raise UnsupportedError("each output has its own cells: use subset_output([i]).cells")
        if self.batch_shape:
            raise UnsupportedError("each batch of the training data has its own cells")
        (core,) = self._cores()
        box = self._cells.frame.box
        affine = untransformed(box, getattr(self, "input_transform", None)) is not None
        return cells_of(core, self._covered_box() if affine else box)

    def extra_repr(self) -> str:
        return f"observations={vars(self)['_train_targets'].shape[-1]}, split={self.split}"

    # The prior and the posterior.

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The modules' prior. With `bounds`, they see the unit cube and standardised results."""
        cells = self._cells
        if not self.training and cells.several and self._has_several_cells():
            raise UnsupportedError(
                "this PartitionedGP has several cells, and no one prior describes its posterior; "
                "use model.posterior(X), model.cells[i].gp, or a model with split=None"
            )
        if cells.frame.kernel_box is None:
            return super().forward(x)
        U = to_unit(cells.frame.kernel_box, self.transform_inputs(x) if self.training else x)
        batch = vars(self)["_train_targets"].shape[:-1]
        shift, scale = cells.scaling.to(U).expand(batch.numel(), 2).T.reshape(2, *batch, 1)
        covariance = self.covar_module(U) * scale.square().unsqueeze(-1)
        return MultivariateNormal(self.mean_module(U) * scale + shift, covariance)

    def __call__(self, *inputs: Tensor, **options: Any) -> MultivariateNormal:
        if self.training or settings.prior_mode.on() or vars(self)["train_inputs"] is None:
            return super().__call__(*inputs, **options)
        Z = check_points(self._as_rows(inputs[0]), "X", vars(self)["train_inputs"][0])
        with self._gradients(Z, wanted=settings.detach_test_caches.off()):
            if self._is_one_gp() and (self._cells.left_to_stock or self._tracks_data):
                return super().__call__(Z, *inputs[1:], **options)
            if inputs[1:] or options:
                raise UnsupportedError("cells pass nothing but the points on to forward")
            self._owe_a_strategy()
            return cell_posterior(self._cells, self._imagined, Z)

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
        if m > 1 and output_indices is not None and list(output_indices) != list(range(m)):
            chosen = outputs.check_indices(output_indices, m)
            return outputs.posterior_of(self, chosen, X, observation_noise, posterior_transform)
        if self.training or any(each.training for each in self._modules.values()):
            self.eval()
        modes = botorch.settings.propagate_grads, settings.prior_mode
        plain = observation_noise is False and not any(mode.on() for mode in modes)
        dense = self._followed().remembered(PartitionedGP._dense_gp, self) if plain else None
        if dense is None:
            return super().posterior(X, None, observation_noise, posterior_transform)
        Z = self.transform_inputs(X)
        if Z.ndim < 2 or not dense.suits(Z):
            return super().posterior(X, None, False, posterior_transform)
        posterior = GPyTorchPosterior(dense(check_points(Z, "X", dense.corner)))
        self._owe_a_strategy()
        warp = self._modules.get("outcome_transform")
        if warp is not None and not only_scales(warp):  # the core holds its results unscaled
            posterior = warp.untransform_posterior(posterior, X=Z)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=Z)

    def _dense_gp(self) -> DenseGP | None:
        """None unless the model is one GP that its core describes in full."""
        cells = self._cells
        single = len(cells.built) == 1 and not cells.several and not cells.recognition.batch
        plain = cells.recognition.closed_form and type(self).__call__ is PartitionedGP.__call__
        if not (single and plain) or self._imagined or self._tracks_data:
            return None
        return DenseGP.of(cells.built[0], cells.frame.box)

    def _owe_a_strategy(self) -> None:
        """Stock code calls `posterior`, and then reads the `prediction_strategy` that it leaves."""
        if vars(self)["prediction_strategy"] is None:
            self.prediction_strategy = ...

    def _build_strategy(self) -> None:
        """A batch of fantasies gets none, since GPyTorch would keep a factor for each member."""
        if self._has_several_cells():
            raise UnsupportedError(
                "this PartitionedGP has several cells, and no one prediction_strategy describes "
                "them; use model.cells[i].gp, or a model with split=None"
            )
        self.prediction_strategy = None
        if not self._imagined:
            with gpt_posterior_settings():
                SingleTaskGP.__call__(self, self.train_inputs[0][..., :1, :].detach())

    prediction_strategy: Any = OnDemand(_build_strategy)

    def _apply_noise(
        self, X: Tensor, mvn: MultivariateNormal, observation_noise: bool | Tensor = False
    ) -> MultivariateNormal:
        if observation_noise is False:
            return mvn
        tracked = isinstance(observation_noise, Tensor) and observation_noise.requires_grad
        with self._gradients(mvn.mean, wanted=tracked):
            if observation_noise is True:
                observation_noise = self._noise_at(X.to(mvn.mean))
            return super()._apply_noise(X, mvn, observation_noise)

    def _noise_at(self, Z: Tensor) -> Tensor | bool:
        """The noise of new results, or True to leave it to the likelihood."""
        if self._noise_variance is not None:
            return conditioning.fixed_noise_of(self, Z)
        if not self._followed().recognition.learns_noise:
            return True
        if not self._is_one_gp():
            return learned_noise(self._cells, Z, self.num_outputs)
        level = self.likelihood.noise.clone()  # a view would need gradients even where none are on
        return as_columns(level.expand(*self._cells.recognition.batch, 1), self.num_outputs)

    # New results.

    def update(self, X: Tensor, Y: Tensor, Yvar: Tensor | None = None) -> Self:
        """Add `n x d` points and their `n x m` results in place, keeping the hyperparameters.

        Only the cells that hold the points, or take them into their halos, are factored again.
        """
        self._refuse_in_a_fantasy("update")
        conditioning.update(self, X, Y, Yvar)
        return self

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """A model that also holds these results, under the same hyperparameters and scaling.

        With batch dimensions, it is a batch of models, in which no cell splits.
        """
        return conditioning.conditioned(self, X, Y, noise, kwargs)

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, *, transformed: bool = False, **kwargs: Any
    ) -> Self:
        """As in GPyTorch, for points that have yet to pass the input transform.

        That is how `ModelListGP` passes them.
        """
        if transformed:
            return conditioning.fantasy_of_one_gp(self, inputs, targets, kwargs)
        return conditioning.conditioned_on_targets(self, inputs, targets, **kwargs)

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy with only these outputs."""
        chosen = outputs.check_indices(idcs, self.num_outputs)
        if chosen == list(range(self.num_outputs)):
            return deepcopy(self)
        self._refuse_in_a_fantasy("subset_output")
        return outputs.subset(self, chosen)

    # The fit.

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """Serve `fit_gpytorch_mll`, by Newton steps if those can do all that it asks."""
        self._refuse_in_a_fantasy("a fit")
        mll.train()
        if self.train_targets.numel():  # a `Normalize` learns from the data as they are now
            self.transform_inputs(self.train_inputs[0].detach())
        steps = newton_steps(mll, options)
        if steps is not None and self.eval()._followed().fits_by_newton:
            self._cells.fit(self, 0.0, steps)
            return mll.eval()
        cells, self._cells = self._cells, self._cells.blank(self._cells.split)
        self._cells.supplied = True
        try:
            mll = stock_fit(mll, **options)
        except BaseException:  # BoTorch has put the modules back
            self._cells = cells
            raise
        self._followed().fitted_rows = self.train_targets.shape[-1]
        return mll

    # Keeping the cells in step.

    @property
    def _own_forward(self) -> bool:
        return getattr(self.forward, "__func__", None) is not PartitionedGP.forward

    @property
    def _tracks_data(self) -> bool:
        state = vars(self)
        return state["train_inputs"][0].requires_grad or state["_train_targets"].requires_grad

    def _followed(self) -> CellModels:
        self._cells.follow(self)
        return self._cells

    def _cores(self) -> list[UnitModel]:
        return self._followed().cores(self)

    def _is_one_gp(self) -> bool:
        """Whether the stock code gives the posterior. If not, the cores are ready to."""
        cells = self._followed()
        if self._imagined or not cells.one_gp:
            cells.cores(self)
        return cells.one_gp and not self._imagined

    def _has_several_cells(self) -> bool:
        return not self._is_one_gp() and self._cells.several

    def _gradients(self, values: Tensor, wanted: bool) -> Any:
        """Newton's hyperparameters need no gradients, so those alone do not start a graph."""
        wanted = wanted or self._imagined is not None or self._tracks_data or values.requires_grad
        wanted = wanted or not self._followed().recognition.closed_form
        return torch.set_grad_enabled(torch.is_grad_enabled() and wanted)

    def _as_rows(self, X: Tensor) -> Tensor:
        """A 1-d tensor holds many points of one dimension, or one point of several."""
        if X.ndim != 1:
            return X
        return X.unsqueeze(-1 if self._cells.frame.box.shape[-1] == 1 else 0)

    def _refuse_in_a_fantasy(self, what: str) -> None:
        if self._imagined:
            raise UnsupportedError(f"a batch of fantasy models with cells does not offer {what}")

    def _copy_with(self, cells: CellModels) -> Self:
        """A copy with modules of its own. It shares the data, which nothing changes in place."""
        state = vars(self)
        data = *state["train_inputs"], state["_train_targets"], state.get("_original_train_inputs")
        memo = {id(each): each for each in (*data, *self._cells.built)}
        return deepcopy(self, memo | {id(self._cells): cells})

    def _twin(self) -> Self:
        """A copy that also shares the cells, until either model changes them."""
        twin = self._copy_with(self._followed().lent())
        twin._cells.recognise(twin, twin._cells.frame.box)
        twin._cells.settle(twin)
        return twin

    @staticmethod
    def _validate_tensor_args(*tensors: Any, **options: Any) -> None:
        """Our own checks come first, and float32 needs no warning."""

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self._cells.doubt()

    def _revert_to_original_inputs(self) -> None:
        if not self._imagined:
            super()._revert_to_original_inputs()

    def set_train_data(self, *args: Any, **kwargs: Any) -> None:
        self._refuse_in_a_fantasy("set_train_data")
        super().set_train_data(*args, **kwargs)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in construction.KINDS and self._cells is not None:
            if construction.replace_transform(self, name, value):
                fit_partitioned_gp(self)
        else:
            super().__setattr__(name, value)

    # Moving, saving and loading.

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:
        """Serve `.to()`, which stock acquisitions call at every evaluation."""
        if self._cells is None:
            return super()._apply(fn)
        before = self._cells.frame.box
        after = fn(before)
        if after.dtype not in (torch.float32, torch.float64):
            raise TypeError("PartitionedGP needs float32 or float64")
        moves = (after.dtype, after.device) != (before.dtype, before.device)
        if moves:
            self._followed()
        imagined, self._imagined = self._imagined, None
        super()._apply(fn)
        if moves:
            move_priors(self)
            if self._original_train_inputs is not None:
                self._original_train_inputs = fn(self._original_train_inputs)
            self._cells.move(self, after)
        self._imagined = imagined.moved(fn) if imagined and moves else imagined
        return self

    def _to_plain(self) -> dict[str, Any]:
        return pickling.to_plain(self)

    def _from_plain(self, state: dict[str, Any]) -> None:
        pickling.from_plain(self, state)

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        assign: bool = False,
        keep_transforms: bool = True,
    ) -> Any:
        """Load a checkpoint of ours from any release, or of a `SingleTaskGP` with such modules."""
        stock_default = "covar_module.raw_lengthscale" in state_dict
        if strict and stock_default and type(self.covar_module) is DefaultKernel:
            raise RuntimeError(
                "the state_dict has a kernel without a ScaleKernel, and this model's is a scaled "
                "Matern; for a default SingleTaskGP's, build the model with covar_module="
                "botorch.models.utils.gpytorch_modules.get_covar_module_with_dim_scaled_prior(d)"
            )
        if assign:
            self.to(next(value for value in state_dict.values() if value.is_floating_point()))
        self._keeps_transforms = keep_transforms
        try:
            result = torch.nn.Module.load_state_dict(self, state_dict, strict, assign)
        finally:
            del self._keeps_transforms
        if keep_transforms and hasattr(self, "input_transform"):
            self.input_transform.eval()
        return result

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        cells = self._followed()
        if self._is_one_gp() and (cells.supplied or not cells.fits_by_newton):
            return  # the modules say all
        cells.cores(self)
        destination.update({prefix + key: value for key, value in storage.save(cells).items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Tensor],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        *others: Any,
    ) -> None:
        self._refuse_in_a_fantasy("load_state_dict")
        own = storage.entries(state_dict, prefix)
        stored = dict(own)
        absent = storage.load(self, stored, getattr(self, "_keeps_transforms", True))
        missing += [prefix + key for key in absent]
        for key in own:
            del state_dict[prefix + key]
        state_dict.update({prefix + key: value for key, value in stored.items()})
        super()._load_from_state_dict(state_dict, prefix, metadata, strict, missing, *others)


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
    growth = checks.non_negative("growth", growth)
    max_iterations = checks.whole("max_iterations", max_iterations)
    model._refuse_in_a_fantasy("a fit")
    cells = model._followed()
    if cells.fits_by_newton:
        cells.fit(model, growth, max_iterations)
    elif model.train_targets.shape[-1] >= max(1, (1 + growth) * cells.fitted_rows):
        options = {} if max_iterations == MAX_ITERATIONS else {"maxiter": max_iterations}
        mll = ExactMarginalLogLikelihood(model.likelihood, model)
        with torch.enable_grad():
            model.custom_fit(mll, optimizer_kwargs={"options": options} if options else None)
    return model
