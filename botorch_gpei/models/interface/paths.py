"""Pathwise sampling with cells: one Matheron path for each."""

from __future__ import annotations

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from functools import partial

import torch
from botorch.sampling.pathwise import gen_kernel_features
from botorch.sampling.pathwise.paths import SamplePath
from torch import Tensor

from botorch_gpei.models.algebra import LENGTHSCALE, OUTPUTSCALE
from botorch_gpei.models.cells.queries import Tiles
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.low_rank import LowRankPosterior
from botorch_gpei.models.tensor_table import chunks

from .box import sides, to_unit
from .data import check_points
from .defaults import module_for
from .record import Derivation

FEATURES = 1024  # as in BoTorch


class CellPaths:
    """`count` draws of one output: in each cell a prior path, moved onto the cell's data.

    `features` maps points, divided by their cell's lengthscales, to random features of the kernel.
    """

    @torch.no_grad()
    def __init__(self, model: UnitModel, count: int, features: Callable[[Tensor], Tensor]) -> None:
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

    Several outputs come after the sample shape. The derivation's model must never change.
    """

    def __init__(self, derivation: Derivation, sample_shape: torch.Size, features: int) -> None:
        super().__init__()
        snapshot, count = derivation.snapshot, sample_shape.numel()
        self.sample_shape, self._box = sample_shape, derivation.cores.box
        self._paths = [
            CellPaths(core, count, _feature_map(derivation, output, features))
            for output, core in enumerate(derivation.cores)
        ]
        self.input_transform, self.warp = snapshot.input_transform, snapshot.warp
        self._dtype = snapshot.targets.dtype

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
        Y = torch.cat(columns, -1).to(self._dtype)
        Y = Y if self.warp is None else self.warp.untransform(Y)[0]
        return Y.mT if m > 1 else Y[..., 0]

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """The model is no ensemble, so there is nothing to set."""


def _feature_map(derivation: Derivation, output: int, count: int) -> Callable[[Tensor], Tensor]:
    lengths, kernel = sides(derivation.cores.box), derivation.snapshot.recognition.kernel
    if kernel is not None:
        module = module_for(kernel).to(lengths).requires_grad_(False)
        module.lengthscale = lengths.new_ones(())
        return gen_kernel_features(module, num_inputs=len(lengths), num_outputs=count)
    module = deepcopy(derivation.snapshot.model.covar_module).double()
    module = module[output] if module.batch_shape else module
    features = gen_kernel_features(module, num_inputs=len(lengths), num_outputs=count)
    of_prior, ours = partial(_stretched, features, lengths), derivation.cores.members[output].kernel
    return partial(ours.path_features, of_prior) if isinstance(ours, LowRankPosterior) else of_prior


def _stretched(features: Callable[[Tensor], Tensor], lengths: Tensor, Z: Tensor) -> Tensor:
    return features(Z * lengths)
