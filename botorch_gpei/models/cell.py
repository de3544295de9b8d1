"""A cell as users see it: its box and its GPyTorch `ExactGP`."""

from __future__ import annotations

from copy import deepcopy
from functools import cached_property

import torch
from gpytorch import settings
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.means import ConstantMean
from gpytorch.models import ExactGP
from torch import Tensor

from .algebra import LENGTHSCALE, MEAN, OUTPUTSCALE
from .kernels import BaseKernel, GivenKernel


class CellGP(ExactGP):
    """One cell's GP, on the unit cube and in standardised outputs."""

    def __init__(
        self, U: Tensor, y: Tensor, noise: Tensor, theta: Tensor, kernel: BaseKernel
    ) -> None:
        with settings.min_fixed_noise(float_value=0.0, double_value=0.0):
            super().__init__(U, y, FixedNoiseGaussianLikelihood(noise))
        lengthscale, in_logs = theta[LENGTHSCALE].exp(), Positive(torch.exp, torch.log)
        if isinstance(kernel, GivenKernel):
            base, stretch = deepcopy(kernel.module), lengthscale
        else:
            base = MaternKernel(2.5, ard_num_dims=U.shape[-1], lengthscale_constraint=in_logs).to(U)
            base.lengthscale, stretch = lengthscale, torch.ones_like(lengthscale)
        self.register_buffer("stretch", stretch)
        self.mean_module = ConstantMean().to(U)
        self.mean_module.constant = theta[MEAN]
        self.covar_module = ScaleKernel(base, outputscale_constraint=in_logs).to(U)
        self.covar_module.outputscale = theta[OUTPUTSCALE].exp()
        self.eval()

    def forward(self, U: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(U), self.covar_module(U / self.stretch))


class Cell:
    """A snapshot of one cell of a `PartitionedGP`. Changing it does not change the model.

    Attributes:
        bounds: The `2 x d` box in the user's units.
        num_observations: How many observations lie in the box.
    """

    def __init__(
        self,
        bounds: Tensor,
        num_observations: int,
        arguments: tuple[Tensor, Tensor, Tensor, Tensor, BaseKernel],
    ) -> None:
        self.bounds, self.num_observations, self._arguments = bounds, num_observations, arguments

    @cached_property
    def gp(self) -> ExactGP | None:
        """The cell's GP, or None if it has no data. Own points come before those of the halo.

        Its inputs are scaled to the unit cube, its outputs are `(Y - output_shift) / output_scale`,
        and the replicates of a point are pooled into one row.
        """
        return CellGP(*self._arguments) if len(self._arguments[0]) else None

    def __repr__(self) -> str:
        return f"Cell(bounds={self.bounds.tolist()}, num_observations={self.num_observations})"
