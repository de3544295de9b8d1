"""What BoTorch and GPyTorch ask of a model, answered from the cells of each output."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, NoReturn, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from botorch.models.gpytorch import BatchedMultiOutputGPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.models.utils import fantasize as fantasizing
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.sampling.base import MCSampler
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from gpytorch.models import GP
from linear_operator.operators import CatLinearOperator
from torch import Tensor

from botorch_gpei.models.cells.queries import joint_features, lazy_normal
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.fit.fitting import MAX_ITERATIONS

from .box import to_unit
from .data import check_points
from .fantasy import Fantasy
from .transforms import KINDS, only_scales

_NO_GRADIENTS = (
    "a PartitionedGP has no gradients of its marginal likelihood, since it fits each cell by "
    "Newton steps in closed form. Fit with fit_gpytorch_mll(mll) or fit_partitioned_gp(model), and "
    "predict with model.posterior(X), or model(X) in eval mode; to train by hand, use SingleTaskGP"
)
# These say what to do when an attempt fails or takes long. Ours is short, and always the same.
_ABOUT_ATTEMPTS = {
    "max_attempts",
    "max_retries",
    "pick_best_of_all_attempts",
    "warning_handler",
    "caught_exception_types",
    "sequential",
    "timeout_sec",
    "disp",
}


class StockInterface(BatchedMultiOutputGPyTorchModel, GP, FantasizeMixin):
    """The posterior, the fantasies and the fit of a `PartitionedGP`, in BoTorch's conventions.

    Noise that is passed as a tensor is in the units of the outcome transform, if there is one.
    """

    _outputs: list[UnitModel]
    _fantasies: list[Fantasy]  # one for each output, or none
    _box: Tensor  # of the transformed inputs
    _supports_batched_models = False  # Ax builds one model for each outcome

    @abstractmethod
    def _follow_modules(self) -> None:
        """Take over any hyperparameters that the user has set."""

    @abstractmethod
    def _fit(self, growth: float, max_iterations: int) -> None: ...

    @property
    def num_outputs(self) -> int:
        return len(self._outputs)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The joint posterior at `... x q x d` points. Its covariance is lazy and block diagonal.

        `observation_noise=True` adds each cell's noise, or the mean of `train_Yvar` if that covers
        every row; a `... x q x m` tensor adds itself. Outside the box the nearest cell answers.
        """
        m = self.num_outputs
        chosen = list(range(m)) if output_indices is None else list(output_indices)
        if not chosen or not all(-m <= i < m for i in chosen):
            raise ValueError(f"the model has {m} output(s), got output_indices={output_indices}")
        if self.training:
            self.eval()
        Z = self.transform_inputs(self._as_rows(X))
        U = self._to_unit(Z)
        normals = []
        for i in chosen:
            normal = lazy_normal(*self._features(i, U), self._outputs[i].kernel, U.shape[-1])
            if observation_noise is not False:
                noise = self._noise(i, U, None if observation_noise is True else observation_noise)
                covariance = normal.lazy_covariance_matrix
                covariance = covariance.add_diagonal(noise.expand(normal.mean.shape))
                normal = MultivariateNormal(normal.mean, covariance)
            normals.append(normal)
        if len(normals) > 1:
            normals = [MultitaskMultivariateNormal.from_independent_mvns(normals)]
        posterior = GPyTorchPosterior(normals[0])
        if (warp := self._warp) is not None:
            warp = warp if chosen == list(range(m)) else warp.subset_output(chosen)
            posterior = warp.untransform_posterior(posterior, X=Z)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=Z)

    def __call__(self, X: Tensor) -> MultivariateNormal:
        """In eval mode, the posterior at transformed inputs, in the outcome transform's units.

        Several outputs are the last batch dimension.
        """
        if self.training:
            raise UnsupportedError(_NO_GRADIENTS)
        U = self._to_unit(self._as_rows(X))
        m = self.num_outputs
        normals = []
        for i, output in enumerate(self._outputs):
            points = U.select(-3, i % U.shape[-3]) if m > 1 and U.ndim > 2 else U
            normal = lazy_normal(*self._features(i, points), output.kernel, U.shape[-1])
            if only_scales(getattr(self, "outcome_transform", None)):
                normal = (normal + -float(output.shift)) / float(output.scale)
            normals.append(normal)
        if m == 1:
            return normals[0]
        blocks = (normal.lazy_covariance_matrix.unsqueeze(-3) for normal in normals)
        mean = torch.stack([normal.mean for normal in normals], -2)
        return MultivariateNormal(mean, CatLinearOperator(*blocks, dim=-3, output_device=U.device))

    def forward(self, *inputs: Any, **options: Any) -> NoReturn:
        raise UnsupportedError(
            "a PartitionedGP has a prior for each cell, in model.cells[i].gp, and none for all of "
            "them; predict with model.posterior(X)"
        )

    def fantasize(
        self,
        X: Tensor,
        sampler: MCSampler,
        observation_noise: Tensor | None = None,
        **kwargs: Any,
    ) -> Self:
        """A batch of models, each given one draw of the results at `... x q x d` points."""
        if observation_noise is None:  # BoTorch would take the mean noise for that of each cell
            with fantasizing():
                U = self._to_unit(self.transform_inputs(X))
            noises = [out.noise_at(U) / self._noise_unit(i) for i, out in enumerate(self._outputs)]
            observation_noise = torch.stack(noises, -1)
        return super().fantasize(X, sampler, observation_noise, **kwargs)

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> Self:
        """Serve `ModelListGP`, which passes raw points and `... x n` transformed results."""
        if self.num_outputs > 1:
            raise UnsupportedError("with several outputs, call condition_on_observations")
        Y = targets.unsqueeze(-1)
        if (transform := getattr(self, "outcome_transform", None)) is not None:
            Y = transform.untransform(Y, X=inputs)[0]
            if inputs.ndim == 2 and Y.ndim == 3:  # `Standardize` has added a dimension
                Y = Y.squeeze(0)
        return self.condition_on_observations(
            inputs, Y, noise=None if noise is None else noise.unsqueeze(-1)
        )

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """Serve `fit_gpytorch_mll`, by `fit_partitioned_gp`."""
        if not isinstance(mll, ExactMarginalLogLikelihood):
            raise UnsupportedError(f"mll must be an ExactMarginalLogLikelihood: {_NO_GRADIENTS}")
        self._fit(0.0, _most_iterations(options))
        return mll.eval()

    def train(self, mode: bool = True) -> Self:
        """The transforms stay in eval mode: they learned from the data when they were given."""
        super().train(mode)
        for name in KINDS:
            if (transform := getattr(self, name, None)) is not None:
                transform.eval()
        return self

    def _set_transformed_inputs(self) -> None:
        """`train_inputs` looks at the mode itself, so a change of mode has nothing to do."""

    _revert_to_original_inputs = _set_transformed_inputs

    @property
    def _warp(self) -> OutcomeTransform | None:
        """The outcome transform, unless the cells' own output scaling does its work."""
        transform = self._modules.get("outcome_transform")
        return None if only_scales(transform) else transform

    def _as_rows(self, X: Tensor) -> Tensor:
        """A 1-d tensor holds many points of one dimension, or one point of several."""
        if X.ndim != 1:
            return X
        return X.unsqueeze(-1 if self._box.shape[-1] == 1 else 0)

    def _to_unit(self, Z: Tensor) -> Tensor:
        self._follow_modules()
        return to_unit(self._box, check_points(Z, "X", self._box))

    def _features(self, output: int, U: Tensor) -> tuple[Tensor, Tensor]:
        if self._fantasies:
            return self._fantasies[output].joint_features(U)
        return joint_features(self._outputs[output].cache, U)

    def _noise_unit(self, output: int) -> Tensor | float:
        """The variance, in the units of the cells' results, that the user calls 1."""
        scaled = only_scales(self._modules.get("outcome_transform"))
        return self._outputs[output].scale.square().to(self._box) if scaled else 1.0

    def _noise(self, output: int, U: Tensor, given: Tensor | None) -> Tensor:
        """The noise variances at `... x q x d` points, in the units of the cells' results."""
        if given is None:
            return self._outputs[output].noise_at(U)
        return given[..., output % given.shape[-1]].to(U) * self._noise_unit(output)


def _most_iterations(options: dict[str, Any]) -> int:
    """The limit on Newton steps that the options of `fit_gpytorch_mll` set."""
    options = dict(options)
    options |= options.pop("optimizer_kwargs", None) or {}
    options |= options.pop("options", None) or {}
    if options.get("optimizer") is fit_gpytorch_mll_scipy:  # the default
        del options["optimizer"]
    most = options.pop("maxiter", MAX_ITERATIONS)
    for name, value in options.items():
        if name not in _ABOUT_ATTEMPTS and value not in (None, {}):
            raise UnsupportedError(f"the fit cannot honour {name}: {_NO_GRADIENTS}")
    return min(most, MAX_ITERATIONS)
