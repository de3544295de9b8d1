"""Pathwise sampling with cells: one Matheron path for each."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.sampling.pathwise import gen_kernel_features
from botorch.sampling.pathwise.paths import SamplePath
from torch import Tensor

from botorch_gpei.models.algebra import LENGTHSCALE, OUTPUTSCALE
from botorch_gpei.models.cells.queries import Tiles
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.kernels import Radial
from botorch_gpei.models.tensor_table import chunks

from .box import to_unit
from .data import check_points, only_scales
from .defaults import module_for

FEATURES = 1024  # as in BoTorch


class CellPaths:
    """`count` draws of one output: in each cell a prior path, moved onto the cell's data.

    `features` maps points, divided by their cell's lengthscales, to random features of the kernel.
    """

    @torch.no_grad()
    def __init__(self, model: UnitModel, count: int, features: Any) -> None:
        self.model, self._features = model, features
        cache = model.cache
        theta = model.state.theta
        width = features(model.lower[:1]).shape[-1]
        self.weights = theta.new_empty(len(theta), width, count).normal_()
        self.weights *= (theta[:, OUTPUTSCALE, None, None] / 2).exp()
        self.updates = theta.new_zeros(len(theta), cache.width, count)
        for part in chunks(model.all_cells(), cache.width * (width + count)):
            data, factors = cache.training(part), cache.factors(part)
            noise = data.noise(theta[part], cache.floor) + cache.cells.jitter[part, None]
            prior = features(factors.Z) @ self.weights[part]
            drawn = prior + noise.sqrt().unsqueeze(-1) * torch.empty_like(prior).normal_()
            solved = torch.cholesky_solve(drawn * data.real[..., None], factors.L)
            self.updates[part, : prior.shape[-2]] = factors.alpha - solved

    def __call__(self, U: Tensor) -> Tensor:
        """`n x count` values at `n x d` points, in the units of the results."""
        model, theta = self.model, self.model.state.theta
        tiles = Tiles(U, model.locate(U))
        values = []
        for cell, points in tiles.pieces((tiles.length + self.weights.shape[-1]) * FEATURES):
            cells = model.cache.means(cell)
            moved = replace(cells, alpha=self.updates[cell, : cells.Z.shape[-2]]).means(points)
            Z = points / theta[cell, None, LENGTHSCALE].exp()
            values.append(moved + self._features(Z) @ self.weights[cell])
        return model.unstandardize(tiles.by_point(values))


class PartitionedPaths(SamplePath):
    """Takes `... x q x d` points, whose batch broadcasts with the sample shape, as stock paths do.

    Several outputs come after the sample shape. `model` is a copy that nothing changes.
    """

    def __init__(self, model: Any, sample_shape: torch.Size, features: int) -> None:
        super().__init__()
        if model.batch_shape or model._imagined or model._own_forward:
            raise UnsupportedError(
                "cells offer no sample paths for a batch of models, a fantasy or a subclass's own "
                "forward; use botorch.generation.MaxPosteriorSampling on candidates"
            )
        cores = model._cores()
        self.sample_shape = torch.Size(sample_shape)
        self._box = model._cells.frame.box
        count = self.sample_shape.numel()
        self._paths = [
            CellPaths(core, count, _feature_map(model, output, features))
            for output, core in enumerate(cores)
        ]
        self.input_transform = getattr(model, "input_transform", None)
        warp = getattr(model, "outcome_transform", None)
        self.warp = None if only_scales(warp) else warp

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


def _feature_map(model: Any, output: int, count: int) -> Any:
    sides = model._cells.frame.kernel_sides
    kernel = model._cells.recognition.kernel
    if isinstance(kernel, Radial):
        module = module_for(kernel).to(sides).requires_grad_(False)
        module.lengthscale = sides.new_ones(())
        return gen_kernel_features(module, num_inputs=len(sides), num_outputs=count)
    module = model.covar_module[output] if model.covar_module.batch_shape else model.covar_module
    features = gen_kernel_features(module, num_inputs=len(sides), num_outputs=count)
    return torch.nn.Sequential(_Times(sides), features)


class _Times(torch.nn.Module):
    def __init__(self, factor: Tensor) -> None:
        super().__init__()
        self.factor = factor

    def forward(self, Z: Tensor) -> Tensor:
        return Z * self.factor
