"""Pathwise sampling: one Matheron path for each cell, for BoTorch's `draw_matheron_paths`."""

from __future__ import annotations

from functools import partial
from typing import Any, NoReturn

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.sampling.pathwise import (
    draw_kernel_feature_paths,
    gaussian_update,
    gen_kernel_features,
)
from botorch.sampling.pathwise.paths import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from gpytorch.kernels import MaternKernel
from torch import Tensor

from botorch_gpei.models.algebra import LENGTHSCALE, MEAN, OUTPUTSCALE
from botorch_gpei.models.cells.queries import Tiles
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.kernels import GivenKernel
from botorch_gpei.models.partitioned import PartitionedGP
from botorch_gpei.models.tensor_table import chunks

from .box import to_unit
from .data import check_points

_FEATURES = 1024  # as in BoTorch
_INSTEAD = "for Thompson sampling use botorch.generation.MaxPosteriorSampling on candidates"


class CellPaths:
    """`count` draws of one output: in each cell a prior path, moved onto the cell's data."""

    @torch.no_grad()
    def __init__(self, model: UnitModel, count: int, features: int) -> None:
        self.model = model
        cache = model.cache
        theta = model.state.theta
        self._features = _feature_map(model, features)
        self.weights = theta.new_empty(len(theta), features, count).normal_()
        self.weights *= (theta[:, OUTPUTSCALE, None, None] / 2).exp()
        self.updates = theta.new_zeros(len(theta), cache.width, count)
        for part in chunks(model.all_cells(), cache.width * (features + count)):
            data, factors = cache.training(part), cache.factors(part)
            noise = data.noise(theta[part], cache.floor) + cache.cells.jitter[part, None]
            prior = self._features(factors.Z) @ self.weights[part]
            drawn = prior + noise.sqrt().unsqueeze(-1) * torch.empty_like(prior).normal_()
            residual = ((data.y - factors.constant).unsqueeze(-1) - drawn) * data.real[..., None]
            self.updates[part, : prior.shape[-2]] = torch.cholesky_solve(residual, factors.L)

    def __call__(self, U: Tensor) -> Tensor:
        """`n x count` values at `n x d` points, in the units of the results."""
        model, theta = self.model, self.model.state.theta
        cells = model.cache.partition.cells
        tiles = Tiles(U, model.locate(U))
        values = []
        for cell, points in tiles.pieces((tiles.length + self.weights.shape[-1]) * _FEATURES):
            lengthscale = theta[cell, None, LENGTHSCALE].exp()
            Z = points / lengthscale
            cross = model.kernel(Z, model.cache.points(cells.members[cell]) / lengthscale)
            update = cross @ self.updates[cell] * theta[cell, OUTPUTSCALE, None, None].exp()
            prior = self._features(Z) @ self.weights[cell]
            values.append(theta[cell, MEAN, None, None] + prior + update)
        return model.unstandardize(tiles.by_point(values))


class PartitionedPaths(SamplePath):
    """Takes `... x q x d` points, whose batch broadcasts with the sample shape, as stock paths do.

    Several outputs come after the sample shape.
    """

    def __init__(self, model: PartitionedGP, sample_shape: torch.Size, features: int) -> None:
        super().__init__()
        model._refuse_in_a_fantasy("sample paths")
        frozen = model._lend()
        self.sample_shape = torch.Size(sample_shape)
        self._box = frozen._box
        self._paths = [
            CellPaths(out, self.sample_shape.numel(), features) for out in frozen._outputs
        ]
        self.input_transform = getattr(frozen, "input_transform", None)
        self.warp = frozen._warp

    def forward(self, x: Tensor) -> Tensor:
        U = to_unit(self._box, check_points(x, "X", self._box))
        m = len(self._paths)
        columns = []
        for i, paths in enumerate(self._paths):
            points = U.select(-3, i % U.shape[-3]) if m > 1 and U.ndim > 2 else U
            values = paths(points.reshape(-1, U.shape[-1])).view(*points.shape[:-1], -1)
            batch = torch.broadcast_shapes(points.shape[:-2], self.sample_shape)
            draw = torch.arange(values.shape[-1], device=U.device).view(*self.sample_shape, 1, 1)
            draw = draw.expand(*batch, U.shape[-2], 1)
            columns.append(values.expand(*batch, -1, -1).gather(-1, draw))
        Y = torch.cat(columns, -1)
        Y = Y if self.warp is None else self.warp.untransform(Y)[0]
        return Y.mT if m > 1 else Y[..., 0]

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The model is no ensemble, so there is nothing to set."""


def _feature_map(model: UnitModel, features: int) -> Any:
    """Random features of the base kernel, which all cells share after dividing by lengthscales."""
    like = model.lower
    if isinstance(model.kernel, GivenKernel):
        module = model.kernel.module
    else:
        module = MaternKernel(2.5).to(like).requires_grad_(False)
        module.lengthscale = like.new_ones(())
    try:
        return gen_kernel_features(module, num_inputs=like.shape[-1], num_outputs=features)
    except NotImplementedError as error:
        raise UnsupportedError(
            f"BoTorch has no random features for this covar_module ({error}); {_INSTEAD}"
        ) from None


@DrawMatheronPaths.register(PartitionedGP)
def _draw_paths(
    model: PartitionedGP, *, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> PartitionedPaths:
    features = _FEATURES
    if isinstance(prior_sampler, partial) and set(prior_sampler.keywords) == {"num_features"}:
        prior_sampler, features = prior_sampler.func, prior_sampler.keywords["num_features"]
    if prior_sampler is not draw_kernel_feature_paths:
        raise UnsupportedError("of a prior_sampler, a PartitionedGP honours only num_features")
    if update_strategy is not gaussian_update:
        raise UnsupportedError("a PartitionedGP takes no update_strategy")
    return PartitionedPaths(model, sample_shape, features)


@DrawKernelFeaturePaths.register(PartitionedGP)
def _refuse_prior_paths(model: PartitionedGP, **options: Any) -> NoReturn:
    raise UnsupportedError(
        "a PartitionedGP has no single prior to draw from; use draw_matheron_paths for its "
        "posterior, or draw from model.cells[i].gp"
    )
