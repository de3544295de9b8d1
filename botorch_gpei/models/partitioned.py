"""`PartitionedGP`: independent exact GPs on the cells of a cover, behind BoTorch's `Model`."""

from __future__ import annotations

from collections.abc import Iterator
from copy import deepcopy
from typing import Any, Self

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from botorch.utils.types import DEFAULT
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.means import Mean
from torch import Tensor
from torch.nn import Parameter

from botorch_gpei._utils import checks
from botorch_gpei.models.cells.splits import CapacitySplit, Split, check_split
from botorch_gpei.models.fit.fitting import MAX_ITERATIONS
from botorch_gpei.models.interface.box import check_bounds
from botorch_gpei.models.interface.cell import Cell, cells_of, fixed_noise
from botorch_gpei.models.interface.data import TrainingData, check_data, empty_like
from botorch_gpei.models.interface.fantasy import appended
from botorch_gpei.models.interface.modules import NAMES, Modules
from botorch_gpei.models.interface.persistence import Persistence


class PartitionedGP(Persistence):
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

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        likelihood: Likelihood | Any = None,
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
        self._outputs = []
        self._fantasies = []
        self._lent = False
        self._imagined = ()
        self.split = check_split(split)
        self.standardize = standardize
        if noise_variance is not None:
            noise_variance = checks.positive("noise_variance", noise_variance)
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
            Yvar = self._in_units_of(Y, noise.to(Y))
            likelihood = None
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
        X = self._with_imagined(self._data.X, 0)
        m = self.num_outputs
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
        m = self.num_outputs
        chosen = list(idcs)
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
    growth = checks.non_negative("growth", growth)
    model._fit(growth, checks.whole("max_iterations", max_iterations))
    return model
