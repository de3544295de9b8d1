"""What BoTorch's lists, fitting and path sampling ask of a GP, beyond its posterior."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, NoReturn

from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from gpytorch import settings
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor


class StockInterface(Model, GP):
    """The base of `PartitionedGP` that lets it stand in `ModelListGP` and `fit_gpytorch_mll`."""

    @abstractmethod
    def _observed_noise(self) -> Tensor:
        """The noise variance of each observation, in the user's units."""

    @abstractmethod
    def _fit(self) -> None:
        """Learn the hyperparameters in place."""

    @property
    def likelihood(self) -> FixedNoiseGaussianLikelihood:
        """A snapshot whose `.noise` is each observation's variance, in units of Y squared."""
        with settings.min_fixed_noise(float_value=0.0, double_value=0.0):
            return FixedNoiseGaussianLikelihood(self._observed_noise())

    def custom_fit(self, mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
        """Serve `fit_gpytorch_mll`, by `fit_partitioned_gp`."""
        if given := [name for name, value in options.items() if value is not None]:
            raise UnsupportedError(
                f"a PartitionedGP's fit takes no {', '.join(given)}; "
                "call fit_partitioned_gp(model, max_iterations=...)"
            )
        self._fit()
        return mll.eval()

    def forward(self, *inputs: Any, **options: Any) -> NoReturn:
        raise UnsupportedError(
            "a PartitionedGP is not called like one GP: predict with model.posterior(X), and fit "
            "with fit_partitioned_gp(model)"
        )


@DrawMatheronPaths.register(StockInterface)
@DrawKernelFeaturePaths.register(StockInterface)
def _refuse_paths(model: StockInterface, **options: Any) -> NoReturn:
    raise UnsupportedError(
        "a PartitionedGP has no single kernel to draw paths from; for Thompson sampling use "
        "botorch.generation.MaxPosteriorSampling(model)(candidates, num_samples)"
    )
