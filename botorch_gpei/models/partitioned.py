"""`PartitionedGP`: independent exact GPs on the cells of a cover, behind BoTorch's `Model`."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from copy import copy, deepcopy
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from botorch.utils.types import DEFAULT
from gpytorch import Module
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.means import Mean
from torch import Tensor
from torch.nn import Parameter

from .. import _checks
from . import transforms
from .box import check_bounds, first_box, hull, to_unit, untransformed
from .cell import Cell, cells_of, fixed_noise
from .data import TrainingData, check_data, empty_like
from .fantasy import Fantasy, appended
from .fitting import MAX_ITERATIONS, fit
from .kernels import BaseKernel, GivenKernel, Matern52
from .modules import NAMES, Modules, first_theta
from .splits import CapacitySplit, Split, check_split
from .state import State, entries, load_outputs, save_outputs
from .stock import StockInterface
from .unit import Data, UnitModel


class PartitionedGP(StockInterface):
    """One exact GP for each cell of a cover of the inputs, all factored and queried as one batch.

    It takes the arguments of `SingleTaskGP`. The constructor does not fit: `fit_gpytorch_mll` or
    `fit_partitioned_gp` learns each cell's hyperparameters.

    Args:
        train_X: `n x d` points.
        train_Y: `n x m` observations. Several outputs are independent.
        train_Yvar: `n x m` noise variances. NaN means unknown.
        likelihood: A `GaussianLikelihood`, whose constraint limits each cell's noise; or a
            `FixedNoiseGaussianLikelihood`.
        covar_module: Any GPyTorch kernel. The default is Matern 5/2. Each cell learns a factor for
            each input and one for the output, within the kernel's constraints.
        mean_module: A `ConstantMean`, which each cell learns, or a `ZeroMean`.
        outcome_transform: As in BoTorch. The default standardises.
        input_transform: As in BoTorch, unless it learns by autograd.
        bounds: A `2 x d` box that all data must lie in, and that kernels see as the unit cube.
            Without it, the box is that of a `Normalize` or of the data, and grows with them.
        split: When cells split: `CapacitySplit`, `HypercubeSplit`, or None for one cell.
        noise_variance: Fixes the noise, in units of Y squared. Not with `train_Yvar`.
        standardize: Whether the default `outcome_transform` applies. With `bounds`, it is no
            module, all noise stays in units of Y squared, and the scaling is refreshed by the
            first fit and, until then, whenever the data have doubled.

    Example:
        >>> model = PartitionedGP(train_X, train_Y, input_transform=Normalize(d))
        >>> fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        >>> model.posterior(test_X).mean
    """

    _bounds: Tensor | None  # as given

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
        split: Split = CapacitySplit(),  # noqa: B008 (frozen)
        noise_variance: float | None = None,
        standardize: bool = True,
    ) -> None:
        super().__init__()
        self._data = empty_like(train_X, train_Y)
        self._outputs, self._fantasies, self._lent = [], [], False
        self._imagined: tuple[Tensor, ...] = ()  # the fantasies' points, results and noise
        self.split, self.standardize = check_split(split), standardize
        if noise_variance is not None:
            noise_variance = _checks.positive("noise_variance", noise_variance)
        self.noise_variance = noise_variance
        self._slack = 4 * torch.finfo(train_X.dtype).eps
        if bounds is not None:
            check_bounds(bounds, train_X.shape[-1])
            # A float32 box must also hold the float64 points drawn from its decimal form.
            self._slack = max(self._slack, 4 * torch.finfo((bounds * 1.0).dtype).eps)
            bounds = bounds.detach().to(train_X).clone()
        self.register_buffer("_bounds", bounds, persistent=False)
        self.register_buffer("_box", None, persistent=False)
        if likelihood is not None and (train_Yvar is not None or noise_variance is not None):
            raise ValueError("likelihood sets the noise, so train_Yvar and noise_variance cannot")
        X, Y, Yvar = self._check(train_X, train_Y, train_Yvar, "train_")

        self._scales_itself = outcome_transform is DEFAULT and standardize and bounds is not None
        if outcome_transform is DEFAULT:
            wanted = standardize and bounds is None
            outcome_transform = Standardize(Y.shape[-1], min_stdv=1e-30) if wanted else None
        self._set_transforms(input_transform, outcome_transform, X, Y)
        if type(likelihood) is FixedNoiseGaussianLikelihood and not likelihood.second_noise_covar:
            noise = likelihood.noise.detach().reshape(-1, len(Y)).T.expand_as(Y)
            Yvar, likelihood = self._in_units_of(Y, noise.to(Y)), None
        self._data.extend(len(X), X=X, Y=Y, Yvar=Yvar)
        self._hyperparameters = Modules(Y.shape[-1], shared=bounds is None)
        self._start(dict(zip(NAMES, (covar_module, likelihood, mean_module), strict=True)))

    # What the model holds.

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(*(part.shape[:-2] for part in self._imagined))

    @property
    def bounds(self) -> Tensor:
        """The `2 x d` box: in the units of X, or of an input transform that is not affine."""
        if self._bounds is not None:
            return self._bounds
        return self._box if self._plain_box is None else self._plain_box

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """As in `SingleTaskGP`: transformed in eval mode, and repeated for several outputs."""
        X = self._original_train_inputs
        return (
            self.input_transform.preprocess_transform(X) if self._has_transformed_inputs else X,
        )

    @property
    def train_targets(self) -> Tensor:
        """The `n` or `m x n` observations, after any outcome transform."""
        Y = self._with_imagined(self._data.Y, 1)
        if hasattr(self, "outcome_transform"):
            Y = self.outcome_transform(Y, X=self._data.X)[0]
        return Y.mT if self.num_outputs > 1 else Y[..., 0]

    @property
    def output_shift(self) -> Tensor:
        return torch.stack([output.shift for output in self._outputs]).squeeze(0)

    @property
    def output_scale(self) -> Tensor:
        return torch.stack([output.scale for output in self._outputs]).squeeze(0)

    @property
    def covar_module(self) -> Kernel:
        """The kernel of the cell that holds the highest mean. Values set on it go to all cells."""
        return self._module("covar_module")

    @property
    def mean_module(self) -> Mean:
        return self._module("mean_module")

    @property
    def likelihood(self) -> Likelihood:
        """The noise of that cell; or, with `train_Yvar` or `bounds`, a snapshot of each row's."""
        learned = self.noise_variance is None and self._data.Yvar.isnan().all()
        if "likelihood" in self._hyperparameters.present or (learned and self._bounds is None):
            return self._module("likelihood")
        noises = []
        for i, output in enumerate(self._outputs):
            U, _, var, _ = output.data
            noise = torch.where(var.isnan(), output.learned_noise_at(U), var)
            noises.append(noise / self._noise_unit(i))
        return fixed_noise(torch.stack(noises).squeeze(0))

    @property
    def cells(self) -> list[Cell]:
        """A snapshot of every cell, with its `.bounds` and its `.gp`."""
        self._refuse_in_a_fantasy("cells")
        if self.num_outputs > 1:
            raise UnsupportedError("each output has its own cells: use subset_output([i]).cells")
        self._follow_modules()
        return cells_of(self._outputs[0], self._box if self._plain_box is None else self.bounds)

    def parameters(self, recurse: bool = True) -> Iterator[Parameter]:
        """Nothing here learns by autograd; Ax finds a model's device from its first parameter."""
        yield Parameter(self._box[:0], requires_grad=False)
        yield from super().parameters(recurse)

    def extra_repr(self) -> str:
        cells = sum(output.num_cells for output in self._outputs)
        return f"observations={len(self._data)}, cells={cells}, split={self.split}"

    @property
    def _has_transformed_inputs(self) -> bool:
        return not self.training and hasattr(self, "input_transform")

    @property
    def _original_train_inputs(self) -> Tensor:
        X, m = self._with_imagined(self._data.X, 0), self.num_outputs
        return X if m == 1 else X.unsqueeze(-3).expand(*X.shape[:-2], m, -1, -1)

    def _with_imagined(self, real: Tensor, place: int) -> Tensor:
        if not self._imagined:
            return real.clone()
        return appended(real, self._imagined[place]).expand(*self.batch_shape, -1, -1)

    # New results.

    def update(self, X: Tensor, Y: Tensor, Yvar: Tensor | None = None) -> Self:
        """Add `n x d` points and their `n x m` results in place, keeping the hyperparameters.

        Only the cells that hold the points, or take them into their halos, are factored again.
        """
        self._add(*self._check(X, Y, Yvar))
        for output in self._outputs:
            doubled = output.num_observations >= max(1, 2 * output.scaled_at)
            if output.standardizes and not output.fitted and doubled:
                output.rebuild(output.rescaled_state(), output.data)
        self._show()
        return self

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """A model that also holds these results, under the same hyperparameters and scaling.

        With batch dimensions, it is a batch of models that condition the joint posterior.
        """
        if kwargs:
            raise TypeError(f"condition_on_observations does not take {', '.join(kwargs)}")
        if self._imagined or max(getattr(part, "ndim", 0) for part in (X, Y)) > 2:
            return self._imagine(X, Y, noise)
        X, Y, Yvar = self._check(X, Y, noise)
        model = deepcopy(self)
        model._add(X, Y, Yvar if noise is None else self._in_units_of(Y, Yvar))
        model._show()
        return model

    def subset_output(self, idcs: list[int]) -> Self:
        """A copy with only these outputs."""
        m, chosen = self.num_outputs, list(idcs)
        if not chosen or not all(-m <= i < m for i in chosen):
            raise ValueError(f"the model has {m} output(s), got indices {idcs}")
        if chosen == list(range(m)):
            return deepcopy(self)
        self._refuse_in_a_fantasy("subset_output")
        self._follow_modules()
        model = deepcopy(self)
        data = model._data
        model._data = TrainingData(X=data.X, Y=data.Y[:, chosen], Yvar=data.Yvar[:, chosen])
        model._outputs = [deepcopy(self._outputs[i]) for i in chosen]
        model._hyperparameters = model._hyperparameters.subset(chosen)
        if hasattr(model, "outcome_transform"):
            model._modules["outcome_transform"] = model.outcome_transform.subset_output(chosen)
        model._show()
        return model

    def _check(
        self, X: Tensor, Y: Tensor, Yvar: Tensor | None, prefix: str = ""
    ) -> tuple[Tensor, Tensor, Tensor]:
        if Yvar is not None and self.noise_variance is not None:
            raise ValueError(f"noise_variance fixes the noise, so {prefix}Yvar must be None")
        room = None if self._bounds is None else self._padded(self._bounds)
        return check_data(X, Y, Yvar, self._data, room, prefix)

    def _padded(self, box: Tensor) -> Tensor:
        """The box, widened by as much as rounding may overshoot it."""
        margin = self._slack * box.abs().amax(0)
        return torch.stack([box[0] - margin, box[1] + margin])

    def _in_units_of(self, Y: Tensor, noise: Tensor) -> Tensor:
        """Noise variances in the outcome transform's units, as variances of `Y`."""
        if (transform := getattr(self, "outcome_transform", None)) is None:
            return noise
        return transform.untransform(transform(Y)[0], noise)[1]

    def _add(self, X: Tensor, Y: Tensor, Yvar: Tensor) -> None:
        self._refuse_in_a_fantasy("update")
        Z, warped, var = self._transformed(X, Y, Yvar)
        self._follow_modules()
        if not len(X):
            return
        self._take_back()
        self._data.extend(len(X), X=X, Y=Y, Yvar=Yvar)
        if not self._holds(self._box, Z):
            self._restore(self._box, [output.state for output in self._outputs])
            return
        for output, data in zip(self._outputs, self._unit_data(Z, warped, var), strict=True):
            output.add(*data)

    def _imagine(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> Self:
        if Y.ndim < 2 or Y.shape[-2:] != (X.shape[-2], self.num_outputs):
            shape = f"... x {X.shape[-2]} x {self.num_outputs}"
            raise ValueError(f"Y must have shape {shape}, got {tuple(Y.shape)}")
        if not Y.isfinite().all():
            raise ValueError("Y holds NaN or infinity")
        Z = self._for_training(X)
        U = self._to_unit(Z)
        noises = [self._noise(i, U, noise) for i in range(self.num_outputs)]
        var = torch.stack(noises, -1)
        new = X.to(U), Y.to(U), var.expand(*var.shape[:-2], U.shape[-2], -1)
        model = self._lend()
        model._imagined = tuple(map(appended, self._imagined, new)) or new
        model._condition()
        return model

    def _condition(self) -> None:
        X, Y, noise = self._imagined
        Z = self._for_training(X)
        U = to_unit(self._box, Z)
        Y = Y if self._warp is None else self._warp(Y, X=Z)[0]
        self._fantasies = [
            Fantasy(output, U, Y[..., i], noise[..., i]) for i, output in enumerate(self._outputs)
        ]

    def _for_training(self, X: Tensor) -> Tensor:
        transform = self._modules.get("input_transform")
        return X if transform is None else transform.preprocess_transform(X)

    def _refuse_in_a_fantasy(self, what: str) -> None:
        if self._imagined:
            raise UnsupportedError(f"a batch of fantasy models does not offer {what}")

    def _lend(self) -> Self:
        """A model that shares our cells at no cost. We copy them before we next change them."""
        self._follow_modules()
        model = copy(self)
        model._modules, model._buffers = copy(self._modules), copy(self._buffers)
        self._lent = model._lent = True
        return model

    def _take_back(self) -> None:
        if self._lent:
            self._outputs, self._data = deepcopy((self._outputs, self._data))
            self._lent = False

    # Building the cells.

    def _set_transforms(self, inputs: Any, outcomes: Any, X: Tensor, Y: Tensor) -> None:
        given = dict(zip(transforms.KINDS, (inputs, outcomes), strict=True))
        for name, transform in given.items():
            transforms.check_transform(name, transform)
        if self.noise_variance and outcomes is not None and not transforms.only_scales(outcomes):
            raise ValueError("noise_variance is in units of Y, which outcome_transform warps")
        # One that the model already has keeps what it learned.
        new = (None if self._modules.get(name) is each else each for name, each in given.items())
        transforms.learn(next(new), next(new), X, Y)
        for name, transform in given.items():
            self._modules.pop(name, None)
            if transform is not None:
                self._modules[name] = transform

    def _transformed(self, X: Tensor, Y: Tensor, Yvar: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        inputs = self._modules.get("input_transform")
        return transforms.transform_data(inputs, self._warp, X, Y, Yvar)

    def _all_transformed(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._transformed(self._data.X, self._data.Y, self._data.Yvar)

    def _unit_data(self, Z: Tensor, Y: Tensor, Yvar: Tensor) -> list[Data]:
        U = to_unit(self._box, Z).clamp_(0, 1)
        return [(U, y, var, torch.ones_like(y)) for y, var in zip(Y.T, Yvar.T, strict=True)]

    def _holds(self, box: Tensor, Z: Tensor) -> bool:
        return bool((Z.clamp(*self._padded(box)) == Z).all())

    def _set_box(self, box: Tensor) -> None:
        self._box = box
        self._plain_box = untransformed(box, self._modules.get("input_transform"))

    def _kernel_box(self, box: Tensor) -> Tensor:
        """Where the unit cube lies for the user's kernel: with `bounds`, it sees just that."""
        return box if self._bounds is None else torch.stack([box[0] * 0, box[0] * 0 + 1])

    def _start(self, modules: Mapping[str, Module | None]) -> None:
        """Make unfitted cells from the data, the transforms and the modules."""
        Z, Y, Yvar = self._all_transformed()
        inputs = self._modules.get("input_transform")
        if self._bounds is None:
            box = first_box(Z, inputs)
        elif inputs is None:
            box = self._bounds
        else:
            corners = inputs.preprocess_transform(self._bounds)
            box = hull(corners, Z) if corners.isfinite().all() else first_box(Z, inputs)
        for name, module in modules.items():
            if module is not None:
                self._hyperparameters.give(name, module, box)
        self._set_box(box)
        given, seen = self._hyperparameters, self._kernel_box(box)
        outcomes, outputs = self._modules.get("outcome_transform"), []
        for i, data in enumerate(self._unit_data(Z, Y, Yvar)):
            kernel, theta = given.read(given.present, i, seen, Matern52(), first_theta(box)[None])
            one = box.new_ones((), dtype=torch.float64)
            state = State.whole(theta[0], one * 0, one, fitted=False)
            if transforms.only_scales(outcomes):
                shift, scale = outcomes.means[0, i].double(), outcomes.stdvs[0, i].double()
                state = replace(state, shift=shift, scale=scale)
            elif self._scales_itself:
                state = state.scaled_for(data[1])
            outputs.append(self._output(state, data, kernel))
        self._outputs = outputs
        given.remember()

    def _output(self, state: State, data: Data, kernel: BaseKernel) -> UnitModel:
        rescales = self._scales_itself and "outcome_transform" not in self._modules
        return UnitModel(state, data, self.split, kernel, rescales, self.noise_variance)

    def _restore(
        self, box: Tensor, states: list[State], kernels: list[BaseKernel] | None = None
    ) -> None:
        """Make the cells of these states, which cover `box`. The box grows to hold the data."""
        Z, Y, Yvar = self._all_transformed()
        if not self._holds(box, Z):
            old, box = box, hull(box, Z)
            states = [state.extended(*to_unit(box, old)) for state in states]
        self._set_box(box)
        earlier, self._outputs = self._outputs, []
        kernels = kernels or [output.kernel for output in earlier]
        rows = zip(earlier, states, self._unit_data(Z, Y, Yvar), kernels, strict=True)
        for before, state, data, kernel in rows:
            if isinstance(kernel, GivenKernel):
                kernel = GivenKernel(deepcopy(kernel.module).to(box), self._kernel_box(box)[0])
            self._outputs.append(self._output(state, data, kernel))
            self._outputs[-1].scaled_at = before.scaled_at

    # Hyperparameters.

    def _fit(self, growth: float, max_iterations: int) -> None:
        self._refuse_in_a_fantasy("a fit")
        self._follow_modules()
        self._take_back()
        box = self._kernel_box(self._box)
        for i, output in enumerate(self._outputs):
            rules = self._hyperparameters.restrictions(i, output.kernel, box)
            fit(output, growth, max_iterations, rules)
        self._show()

    def _module(self, name: str) -> Module:
        if name not in self._hyperparameters.present:
            self._follow_modules()
            self._hyperparameters.make(name, self._box)
            self._show()
        return self._hyperparameters.present[name]

    def _show(self) -> None:
        if self._hyperparameters.present:
            kernels = [output.kernel for output in self._outputs]
            self._hyperparameters.show(kernels, self._best_thetas(), self._kernel_box(self._box))

    def _best_thetas(self) -> list[Tensor]:
        return [output.state.theta[output.best_means().argmax()] for output in self._outputs]

    def _follow_modules(self) -> None:
        if self._imagined or not (names := self._hyperparameters.edited()):
            return
        box, states, kernels = self._kernel_box(self._box), [], []
        for i, output in enumerate(self._outputs):
            state = output.state
            kernel, theta = self._hyperparameters.read(names, i, box, output.kernel, state.theta)
            states.append(replace(state, theta=theta))
            kernels.append(kernel)
        self._restore(self._box, states, kernels)
        self._hyperparameters.remember()

    def __setattr__(self, name: str, value: Any) -> None:
        """A module or a transform that is assigned later takes effect at once."""
        if name in NAMES:
            self._refuse_in_a_fantasy(f"another {name}")
            self._hyperparameters.give(name, value, self._box)
            self._follow_modules()
        elif name in transforms.KINDS:
            self._replace_transform(name, value)
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if name in transforms.KINDS:
            self._replace_transform(name, None)
        else:
            super().__delattr__(name)

    def _replace_transform(self, name: str, transform: Any) -> None:
        """The cells stay if they see the same data. Otherwise they are made, and fitted, again."""
        trial = self._lend()
        wanted = {kind: self._modules.get(kind) for kind in transforms.KINDS} | {name: transform}
        trial._set_transforms(*wanted.values(), self._data.X, self._data.Y)
        unchanged = torch.equal(trial._all_transformed()[0], self._all_transformed()[0])
        if name == "input_transform" and unchanged:
            trial._set_box(self._box)
        else:
            self._refuse_in_a_fantasy(f"another {name}")
            trial._scales_itself &= name == "input_transform"
            trial._start({})
            if self._outputs[0].fitted:
                trial._fit(0.0, MAX_ITERATIONS)
        vars(self).update(vars(trial))

    # Moving and storing.

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Serve `.to()`. Stock acquisitions call it on every evaluation, so no move is no work."""
        before, after = self._box, fn(self._box)
        if after.dtype not in (torch.float32, torch.float64):
            raise TypeError("PartitionedGP needs float32 or float64")
        if (after.dtype, after.device) == (before.dtype, before.device):
            return self
        self._follow_modules()
        if self._lent:  # the models that share these must stay where they are
            self._modules, self._hyperparameters = deepcopy((self._modules, self._hyperparameters))
        super()._apply(fn, recurse)
        self._slack = max(self._slack, 4 * torch.finfo(after.dtype).eps)
        data = self._data
        self._data = TrainingData(X=fn(data.X), Y=fn(data.Y), Yvar=fn(data.Yvar))
        for module in self._hyperparameters.present.values():
            module.to(after)
        self._hyperparameters.remember()
        self._restore(after, [output.state for output in self._outputs])
        if self._imagined:
            self._imagined = tuple(map(fn, self._imagined))
            self._condition()
        return self

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        assign: bool = False,
        keep_transforms: bool = True,
    ) -> Any:
        """Take over a cover, its hyperparameters and its transforms, and keep the data."""
        if not keep_transforms and self._modules:
            raise UnsupportedError("keep_transforms must be True: the cells rest on the transforms")
        return torch.nn.Module.load_state_dict(self, state_dict, strict, assign)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._follow_modules()
        stored = save_outputs([(out.state, out.kernel) for out in self._outputs], self._box)
        destination.update({prefix + name: tensor for name, tensor in stored.items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Tensor],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:
        self._refuse_in_a_fantasy("load_state_dict")
        own = entries(state_dict, prefix)
        kernels = [output.kernel for output in self._outputs]
        expected = save_outputs([(out.state, out.kernel) for out in self._outputs], self._box)
        strangers = [key for key in own if key not in expected]
        unexpected += [prefix + key for key in strangers if key.split(".")[0] not in self._modules]
        if absent := [key for key in expected if key not in own]:
            missing += [prefix + key for key in absent]
            if any("covar_module." not in key for key in absent):
                return
        box, states, kernels = load_outputs(own, kernels, self._box, self._bounds is not None)
        if self._lent:
            self._modules = deepcopy(self._modules)
        if transforms.only_scales(self._modules.get("outcome_transform")):
            shift, scale = (
                torch.stack([getattr(s, n) for s in states]) for n in ("shift", "scale")
            )
            for name, tensor in transforms.scaling_buffers(shift, scale).items():
                key = f"outcome_transform.{name}"
                own[key] = state_dict[prefix + key] = tensor
        for name, transform in self._modules.items():  # torch loads them later; we need them now
            transform.load_state_dict(entries(own, f"{name}."), strict=False)
        self._restore(box, states, kernels)
        self._show()


@torch.no_grad()
def fit_partitioned_gp(
    model: PartitionedGP, *, growth: float = 0.0, max_iterations: int = MAX_ITERATIONS
) -> PartitionedGP:
    """Fit every cell's hyperparameters by MAP, in place, and return the model.

    The first fit learns one GP on a sample of the data, redraws a `CapacitySplit` cover with its
    lengthscales, and centres each cell's prior on it. Later fits start from the current values.
    With a given `covar_module`, each cell learns a factor for each of its inputs and one for its
    output. A `noise_variance` stays fixed.

    Args:
        model: The model to fit.
        growth: If positive, refit only the cells whose observations have grown by this share
            since their last fit. Called with 0.1 after every update, it costs little.
        max_iterations: The most Newton steps for a cell.
    """
    if not isinstance(model, PartitionedGP):
        raise TypeError(
            f"fit_partitioned_gp needs a PartitionedGP, got {type(model).__name__}; "
            "fit other models with botorch.fit.fit_gpytorch_mll"
        )
    growth = _checks.non_negative("growth", growth)
    model._fit(growth, _checks.whole("max_iterations", max_iterations))
    return model
