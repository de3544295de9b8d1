"""A cell as users see it: its box and its GPyTorch `ExactGP`."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import ScaleKernel
from gpytorch.means import ConstantMean
from gpytorch.models import ExactGP
from linear_operator import to_linear_operator
from torch import Tensor

from botorch_gpei.models.algebra import LENGTHSCALE, MEAN, OUTPUTSCALE
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.kernels import BaseKernel, GivenPrior
from botorch_gpei.models.low_rank import LowRankPosterior

from .box import from_unit
from .defaults import module_for
from .forward_prior import ForwardPrior
from .noise import fixed_noise


class CellGP(ExactGP):
    """One cell's GP, on the unit cube and in standardised outputs."""

    def __init__(self, U: Tensor, y: Tensor, noise: Tensor, theta: Tensor, kernel: Any) -> None:
        super().__init__(U, y, fixed_noise(noise))
        self._theta, self._kernel = theta, kernel
        given = kernel.prior if isinstance(kernel, LowRankPosterior) else kernel
        if isinstance(given, ForwardPrior):
            self.covar_module = given.model.covar_module
            self.mean_module = given.model.mean_module
        else:
            self.covar_module = ScaleKernel(module_for(kernel, ard_num_dims=U.shape[-1])).to(U)
            self.covar_module.base_kernel.lengthscale = theta[LENGTHSCALE].exp()
            self.covar_module.outputscale = theta[OUTPUTSCALE].exp()
            self.mean_module = ConstantMean().to(U)
            self.mean_module.constant = theta[MEAN]
        self.eval()

    def forward(self, U: Tensor) -> MultivariateNormal:
        if not isinstance(self._kernel, GivenPrior):
            return MultivariateNormal(self.mean_module(U), self.covar_module(U))
        Z = U / self._theta[LENGTHSCALE].exp()
        covariance = to_linear_operator(self._kernel(Z, Z) * self._theta[OUTPUTSCALE].exp())
        return MultivariateNormal(self._kernel.prior_mean(Z, self._theta[MEAN]), covariance)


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
        self.bounds = bounds
        self.num_observations = num_observations
        self._arguments = arguments

    @cached_property
    def gp(self) -> ExactGP | None:
        """The cell's GP, or None if it has no data. Own points come before those of the halo.

        Its inputs are scaled to the unit cube, its outputs are `(Y - output_shift) / output_scale`,
        and the replicates of a point are pooled into one row.
        """
        return CellGP(*self._arguments) if len(self._arguments[0]) else None

    def __repr__(self) -> str:
        return f"Cell(bounds={self.bounds.tolist()}, num_observations={self.num_observations})"


def cells_of(core: UnitModel, box: Tensor) -> list[Cell]:
    """Snapshots of the core's cells, in the dtype of the `box` that its unit cube stands for."""
    cache, table = core.cache, core.cache.partition.cells
    data = cache.training(core.all_cells())
    noise = data.noise(table.theta, cache.floor) + cache.cells.jitter.unsqueeze(-1)
    corners = torch.stack([table.lower, table.upper], 1)
    U, y, noise, theta, corners = (
        each.to(box, copy=True) for each in (data.U, data.y, noise, table.theta, corners)
    )
    boxes = from_unit(box, corners).clamp_(box[0], box[1])
    counts = zip(cache.sizes(core.all_cells()).tolist(), table.observations.tolist(), strict=True)
    return [
        Cell(boxes[i], own, (U[i, :n], y[i, :n], noise[i, :n], theta[i], cache.kernel))
        for i, (n, own) in enumerate(counts)
    ]
