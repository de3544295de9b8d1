"""How near to the incumbent a turn of `omega="auto"` looks: a smooth log weight on the points."""

from __future__ import annotations

import math
from typing import Any

import torch
from botorch.models.model import Model
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from botorch_gpei.models.interface.box import sides, to_unit
from botorch_gpei.models.interface.data import appended
from botorch_gpei.models.partitioned import PartitionedGP
from botorch_gpei.models.view import UnitView, kernel_unit

from .baseline import in_columns_of, main_member, without_task

_LONGEST = 2.0  # ranges of the data; a longer lengthscale would leave its input no limit
_NEIGHBOURS = 0.2  # the share of the observations that lie near the incumbent
_AXIS_NARROWING = 10.0  # of the coordinates that an axis turn holds


class Neighbourhood:
    """Distances from the incumbent, in lengthscales and after the model's input transform.

    A model without lengthscales has the ranges of its data in their place.

    Args:
        points: The `(model batch) x n x d` baseline points.
        best: The `(model batch)` places of the incumbents among them.
    """

    @torch.no_grad()
    def __init__(self, model: Model, points: Tensor, best: Tensor) -> None:
        self._member = member = main_member(model)
        batch = torch.broadcast_shapes(points.shape[:-2], best.shape)
        points = points.expand(*batch, -1, -1)
        best = best.expand(batch)[..., None, None]
        self._incumbent = points.take_along_dim(best, -2)
        Z = self._transformed(points)
        n, d = Z.shape[-2:]
        self._centre = Z.take_along_dim(best, -2)
        ranges = Z.amax(-2, keepdim=True) - Z.amin(-2, keepdim=True)
        ranges = torch.where(ranges > 0, ranges, 1.0)
        lengthscale = _lengthscale(member, d)
        lengths = ranges if lengthscale is None else lengthscale.to(Z).minimum(_LONGEST * ranges)
        distances = ((Z - self._centre) / lengths).norm(dim=-1)
        # Repeats of the incumbent are no neighbours, and would shrink the width to nothing.
        distances = torch.where(distances > 0, distances, distances.amax(-1, keepdim=True))
        count = min(n, max(d + 1, round(_NEIGHBOURS * n)))
        reach = distances.topk(count, largest=False).values[..., -1, None, None]
        self._width = lengths * torch.where(reach > 0, reach, 1.0) / math.sqrt(d)

    def with_incumbent(self, X: Tensor) -> Tensor:
        """`... x q x d` points, followed by the incumbent."""
        point = self._incumbent.to(X)
        if point.shape[-1] != X.shape[-1]:
            point = in_columns_of(self._member, point, X)
        return appended(X, point)

    def log_weight(self, X: Tensor, look: str, cycles: int) -> Tensor:
        """The log of a Gaussian around the incumbent at `... x q x d` points: `... x q`.

        It is a sum over the coordinates, so a fixed feature only adds a constant.
        """
        Z = self._transformed(X)
        return ((Z - self._centre.to(Z)) / self._widths(look, cycles).to(Z)).square().sum(-1) / -2

    def on_the_cube(self, view: UnitView, look: str, cycles: int) -> tuple[Tensor, Tensor]:
        """The centre and the widths of that Gaussian, for a model with this view."""
        box = self._transformed(view.bounds)
        return to_unit(box, self._centre), self._widths(look, cycles) / sides(box)

    def _widths(self, look: str, cycles: int) -> Tensor:
        """An axis turn frees one coordinate, the next in each cycle, and holds the others."""
        if look != "axis":
            return self._width
        d = self._width.shape[-1]
        free = torch.arange(d, device=self._width.device) == cycles % d
        return torch.where(free, torch.inf, self._width / _AXIS_NARROWING)

    def _transformed(self, X: Tensor) -> Tensor:
        """As the training points are: without perturbations, and without a task column."""
        X, plain = without_task(self._member, X)
        transform = getattr(self._member, "input_transform", None)
        return transform.preprocess_transform(X) if plain and transform is not None else X


def _lengthscale(model: Model, d: int) -> Tensor | None:
    """One for each input: the geometric mean over any batches, outputs and ensemble members."""
    kernel: Any = getattr(
        getattr(model, "model", model), "covar_module", None
    )  # a variational GP's too
    while isinstance(kernel, ScaleKernel):
        kernel = kernel.base_kernel
    lengthscale = getattr(kernel, "lengthscale", None)
    if lengthscale is None or lengthscale.shape[-1] not in (1, d) or kernel.active_dims is not None:
        return None
    lengthscale = lengthscale.reshape(-1, lengthscale.shape[-1]).log().mean(0).exp()
    return lengthscale * kernel_unit(model) if isinstance(model, PartitionedGP) else lengthscale
