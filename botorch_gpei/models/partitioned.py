"""`PartitionedGP`: independent exact GPs on the cells of a cover, behind BoTorch's `Model`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Parameter

from .. import _checks
from .algebra import NOISE, nugget, warn_of_tf32
from .cell import Cell
from .factor_cache import FactorCache
from .kernels import BaseKernel, GivenKernel, read_kernel
from .observations import Observations, check_bounds, check_data
from .partition import Partition
from .queries import joint_distribution
from .splits import CapacitySplit, Split, check_split
from .state import KEYS, State
from .stock import StockInterface

DEFAULT_NOISE = 0.01  # before any fit, in standardised units


class PartitionedGP(StockInterface):
    """One exact GP for each cell of a cover of `bounds`, all factored and queried as one batch.

    The constructor does not fit: the model predicts at once, with zero mean and the kernel as
    given. `fit_partitioned_gp` learns each cell's hyperparameters.

    Args:
        train_X: `n x d` points inside `bounds`.
        train_Y: `n x 1` observations.
        train_Yvar: `n x 1` noise variances. NaN means unknown for that row.
        bounds: The `2 x d` box. Kernels see it scaled to the unit cube.
        split: When cells split: `CapacitySplit`, `HypercubeSplit`, or None for one cell.
        covar_module: Any GPyTorch kernel. The default is Matern 5/2 with lengthscale 0.2.
        noise_variance: Fixes the noise, in units of Y squared. Not with `train_Yvar`.
        standardize: Whether the mean and the kernel describe Y scaled to zero mean and unit
            variance. The scaling is refreshed by the first fit and, until then, whenever the
            data have doubled.

    Example:
        >>> model = PartitionedGP(train_X, train_Y, bounds=bounds)
        >>> fit_partitioned_gp(model)
        >>> model.posterior(test_X).mean
    """

    bounds: Tensor
    _supports_batched_models = False  # Ax builds one model for each outcome

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        bounds: Tensor,
        split: Split = CapacitySplit(),  # noqa: B008 (frozen)
        covar_module: Kernel | None = None,
        noise_variance: float | None = None,
        standardize: bool = True,
    ) -> None:
        super().__init__()
        if not isinstance(train_X, Tensor) or train_X.dtype not in (torch.float32, torch.float64):
            raise TypeError("train_X must be a float32 or float64 tensor")
        if train_X.ndim != 2 or not train_X.shape[-1]:
            raise ValueError(f"train_X must have shape n x d, got {tuple(train_X.shape)}")
        check_bounds(bounds, train_X.shape[-1])
        if noise_variance is not None:
            noise_variance = _checks.positive("noise_variance", noise_variance)
        self.split, self.standardize = check_split(split), standardize
        self.noise_variance = noise_variance
        self.register_buffer("bounds", bounds.detach().to(train_X).clone(), persistent=False)
        # A float32 box must also hold the float64 points that were drawn from its decimal form.
        self._slack = 4 * max(torch.finfo(t.dtype).eps for t in (train_X, bounds * 1.0))
        data = self._check(train_X, train_Y, train_Yvar, "train_")
        self._kernel, scales = read_kernel(covar_module, self.bounds)
        if isinstance(self._kernel, GivenKernel):
            self.covar_module = self._kernel.module
        theta = torch.cat([scales.log(), scales.new_tensor([math.log(DEFAULT_NOISE), 0.0])])
        one = self.bounds.new_ones((), dtype=torch.float64)
        state = State.whole(theta, one * 0, one, fitted=False)
        self._rebuild(self._rescaled(state, data[1]), data)

    @classmethod
    def _assemble(
        cls,
        state: State,
        data: tuple[Tensor, ...],
        bounds: Tensor,
        split: Split,
        kernel: BaseKernel,
    ) -> Self:
        """A model with this state and these checked data. Cells made by splits are not fitted."""
        model = cls.__new__(cls)
        StockInterface.__init__(model)
        model.register_buffer("bounds", bounds.clone(), persistent=False)
        model.split, model.standardize, model.noise_variance = split, True, None
        model._slack, model._kernel = 4 * torch.finfo(bounds.dtype).eps, kernel
        model._rebuild(state, data)
        return model

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The observed points in the user's units, in train and eval mode alike."""
        return (self._data[0].clone(),)

    @property
    def train_targets(self) -> Tensor:
        """The `n` observations in the user's units."""
        return self._data[1].clone()

    @property
    def output_shift(self) -> Tensor:
        return self._cache.shift

    @property
    def output_scale(self) -> Tensor:
        return self._cache.scale

    @property
    def cells(self) -> list[Cell]:
        """A snapshot of every cell, with its `.bounds` and its `.gp`."""
        cache, table = self._cache, self._cache.partition.cells
        data, theta = cache.training(cache.partition.everything()), table.theta.clone()
        noise = data.noise(theta, cache.floor) + cache.cells.jitter.unsqueeze(-1)
        boxes = self._from_unit(torch.stack([table.lower, table.upper], 1))
        counts = zip(table.size.tolist(), table.observations.tolist(), strict=True)
        return [
            Cell(
                boxes[i], own, (data.U[i, :n], data.y[i, :n], noise[i, :n], theta[i], cache.kernel)
            )
            for i, (n, own) in enumerate(counts)
        ]

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at `... x q x d` points. Its covariance is lazy and block diagonal.

        `observation_noise=True` adds each cell's noise, or the mean of `train_Yvar` if that covers
        every row; a `... x q x 1` tensor adds itself. Outside `bounds` the nearest cell answers.
        """
        if output_indices not in (None, [0]):
            raise ValueError(f"PartitionedGP has one output, got output_indices={output_indices}")
        U = self._to_unit(self._check_points(X, "X"))
        normal = joint_distribution(self._cache, U)
        if observation_noise is not False:
            noise = self._noise(U) if observation_noise is True else observation_noise[..., 0]
            covariance = normal.lazy_covariance_matrix.add_diagonal(noise.expand(U.shape[:-1]))
            normal = MultivariateNormal(normal.mean, covariance)
        posterior = GPyTorchPosterior(normal)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def update(self, X: Tensor, Y: Tensor, Yvar: Tensor | None = None) -> Self:
        """Add `n x d` points and their `n x 1` results in place, keeping the hyperparameters.

        Only the cells that hold the points, or take them into their halos, are factored again.
        """
        X, y, var = self._check(X, Y, Yvar)
        if len(X):
            self._cache.add(X, self._unit_data(X), y, var)
            if self.standardize and not self._fitted and len(self._data[1]) >= 2 * self._scaled_at:
                self._rebuild(self._rescaled(self._state, self._data[1]), self._data)
        return self

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """A copy that also holds these results, under the same hyperparameters and scaling."""
        if kwargs:
            raise TypeError(f"condition_on_observations does not take {', '.join(kwargs)}")
        X, y, var = self._check(X, Y, noise)
        model = deepcopy(self)
        if len(X):
            model._cache.add(X, self._unit_data(X), y, var)
        return model

    def subset_output(self, idcs: list[int]) -> Self:
        if list(idcs) != [0]:
            raise ValueError(f"PartitionedGP has one output, got indices {idcs}")
        return deepcopy(self)

    def parameters(self, recurse: bool = True) -> Iterator[Parameter]:
        """Nothing here learns by autograd; Ax finds a model's device from its first parameter."""
        yield Parameter(self.bounds[:0], requires_grad=False)
        yield from super().parameters(recurse)

    def extra_repr(self) -> str:
        cells = len(self._cache.partition.cells)
        return f"observations={len(self._data[1])}, cells={cells}, split={self.split}"

    @property
    def _data(self) -> tuple[Tensor, ...]:
        given = self._cache.partition.data.given
        return given.X, given.y, given.var, given.factor

    @property
    def _state(self) -> State:
        cache, cells = self._cache, self._cache.partition.cells
        return State(
            cells.lower,
            cells.upper,
            cells.theta,
            cells.anchor,
            cache.shift,
            cache.scale,
            self._fitted,
        )

    def _rescaled(self, state: State, y: Tensor) -> State:
        """`state` with the output scaling that suits `y`, and with the fixed noise if any."""
        if self.standardize and len(y):
            y = y.double()
            shift = y[0] + (y - y[0]).mean()
            size = (y - shift).abs().max()  # dividing by it keeps squares from overflowing
            scale = ((y - shift) / size).std() * size if size > 0 else torch.ones_like(size)
            state = replace(state, shift=shift, scale=scale)
        if self.noise_variance is not None:
            state = replace(state, theta=state.theta.clone())
            state.theta[:, NOISE] = math.log(self.noise_variance) - 2 * state.scale.log()
        return state

    def _rebuild(self, state: State, data: tuple[Tensor, ...]) -> None:
        """Start again from this cover and these data. Cells split further if the rule demands."""
        X, *rest = (tensor.to(self.bounds) for tensor in data)
        partition = Partition(Observations(self.bounds), self.split, state)
        if len(X):
            partition.add(X, self._unit_data(X), *rest)
        floor = nugget(X.dtype) if state.fitted else 0.0
        shift, scale = state.shift.to(X.device), state.scale.to(X.device)
        cache = FactorCache(partition, self._kernel, shift, scale, floor)
        cache.refactor(partition.everything())
        self._cache, self._fitted, self._scaled_at = cache, state.fitted, len(X)

    def _check(
        self, X: Tensor, Y: Tensor, Yvar: Tensor | None, prefix: str = ""
    ) -> tuple[Tensor, Tensor, Tensor]:
        if Yvar is not None and self.noise_variance is not None:
            raise ValueError(f"noise_variance fixes the noise, so {prefix}Yvar must be None")
        return check_data(X, Y, Yvar, self.bounds, self._slack, prefix)

    def _check_points(self, X: Tensor, name: str) -> Tensor:
        d = self.bounds.shape[-1]
        if X.ndim < 2 or X.shape[-1] != d:
            raise ValueError(f"{name} must have shape ... x q x {d}, got {tuple(X.shape)}")
        if X.device != self.bounds.device:
            raise ValueError(f"{name} is on {X.device}, the model on {self.bounds.device}")
        if not X.isfinite().all():
            raise ValueError(f"{name} holds NaN or infinity")
        return X.to(self.bounds)

    def _to_unit(self, X: Tensor) -> Tensor:
        warn_of_tf32(self.bounds)
        width = self.bounds[1] - self.bounds[0]
        return (X - self.bounds[0]) / torch.where(width > 0, width, 1.0)

    def _unit_data(self, X: Tensor) -> Tensor:
        return self._to_unit(X).clamp_(0, 1)

    def _from_unit(self, U: Tensor) -> Tensor:
        return torch.lerp(self.bounds[0], self.bounds[1], U).clamp_(self.bounds[0], self.bounds[1])

    def _noise(self, U: Tensor) -> Tensor:
        var = self._data[2]
        return var.mean() if len(var) and not var.isnan().any() else self._learned_noise(U)

    def _observed_noise(self) -> Tensor:
        X, _, var, _ = self._data
        return torch.where(var.isnan(), self._learned_noise(self._unit_data(X)), var)

    def _fit(self) -> None:
        from .fitting import fit_partitioned_gp  # it imports this module

        fit_partitioned_gp(self)

    def _learned_noise(self, U: Tensor) -> Tensor:
        cache = self._cache
        home = cache.partition.locate(U.reshape(-1, U.shape[-1])).view(U.shape[:-1])
        return cache.partition.cells.theta[home, NOISE].exp() * cache.scale.square().to(U)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Serve `.to()`. Stock acquisitions call it on every evaluation, so no move is no work."""
        before = self.bounds
        if fn(before).dtype not in (torch.float32, torch.float64):
            raise TypeError("PartitionedGP needs float32 or float64")
        super()._apply(fn, recurse)
        if (self.bounds.dtype, self.bounds.device) != (before.dtype, before.device):
            self._slack = max(self._slack, 4 * torch.finfo(self.bounds.dtype).eps)
            self._restore(self._state)
        return self

    def _restore(self, state: State) -> None:
        scaled_at = self._scaled_at
        self._rebuild(state, self._data)
        self._scaled_at = scaled_at

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        for name, tensor in self._state.to_tensors(self.bounds).items():
            destination[prefix + name] = tensor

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
        own = {k.removeprefix(prefix): v for k, v in state_dict.items() if k.startswith(prefix)}
        known = (*KEYS, *self._modules)
        unexpected += [prefix + key for key in own if key.split(".")[0] not in known]
        if absent := [prefix + key for key in KEYS if key not in own]:
            missing += absent
            return
        state = State.from_tensors(own, self.bounds)
        if isinstance(self._kernel, GivenKernel):  # torch loads children later; factors need it now
            inner = {k.removeprefix("covar_module."): v for k, v in own.items() if "." in k}
            self.covar_module.load_state_dict(inner, strict=False)
        self._restore(state)
