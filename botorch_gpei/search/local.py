"""One GP on the results around the leader, whatever cells they lie in.

Cells near an optimum shrink until noise swamps what each of them can see. The local model reaches
out until it holds enough results that stand clear of the noise, and pools them into a fixed number
of rows, so that its cost stays flat while its estimate keeps improving.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..models.fitting import fit_cells, from_fit
from ..models.kernels import Matern52, RationalQuadratic
from ..models.selection import fit_likeliest
from ..models.state import State
from ..models.table import chunks, spaced
from ..models.unit import UnitModel
from .tuning import Tuning


class Leader(NamedTuple):
    """The observed point with the best mean, and the lengthscales and noise deviation around it."""

    point: Tensor
    lengthscale: Tensor
    noise: Tensor


class LocalModel:
    """A one-cell `model` of the results `near` the leader, and their typical `noise` deviation.

    Args:
        U, y, var: All results, with their known noise variances or NaN.
        rows: The most rows in the model.
        earlier: A fit to start from.
    """

    def __init__(
        self,
        U: Tensor,
        y: Tensor,
        var: Tensor,
        leader: Leader,
        rows: int,
        tuning: Tuning,
        earlier: State | None = None,
    ) -> None:
        (n, d), kernel = U.shape, RationalQuadratic() if tuning.rq else Matern52()
        self.leader = leader
        distance, near = self.distance(U).topk(min(n, tuning.local_results), largest=False)
        deviation = torch.where(var[near].isnan(), leader.noise, var[near].sqrt())
        clear = (y[near] - y[near[: d + 2]].median()).abs() > tuning.clear_of_noise * deviation
        count = min(len(near), int((clear.cumsum(0) < 4 * d + 20).sum()) + 1)
        self.near = near[:count]
        self.radius = float(distance[count - 1]) if count < n else torch.inf
        U, y, var = U[self.near], y[self.near], var[self.near]
        few = spaced(count, max(tuning.sample_rows, rows // 2), U.device)
        anchors = spaced(count, rows, U.device)
        versions = y[None, few], var[None, few], y.new_zeros(1)
        _, state = fit_likeliest(kernel, U[few], *versions, earlier, leader.lengthscale)
        data = U[anchors], y[anchors], var[anchors]
        self.model = UnitModel(from_fit(state, data, None, kernel, len(few)))
        if count > rows:
            data = *self._pooled(U, y, U[anchors]), var
            self.model = UnitModel(from_fit(state, data, None, kernel, len(few)))
        if count > len(few):
            fit_cells(self.model.gp, self.model.all_cells(), 3)
        learned = self.model.noise(self.model.all_cells()) * self.model.scale
        self.noise = torch.where(var.isnan(), learned, var.sqrt()).median()

    def distance(self, U: Tensor) -> Tensor:
        return ((U - self.leader.point) / self.leader.lengthscale).norm(dim=-1)

    def update(self, U: Tensor, y: Tensor, var: Tensor) -> None:
        if len(inside := (self.distance(U) <= self.radius).nonzero()[:, 0]):
            self.model.add(U[inside], y[inside], var[inside])

    def _pooled(self, U: Tensor, y: Tensor, anchors: Tensor) -> tuple[Tensor, Tensor]:
        """Move each result to the middle of those with the same nearest anchor.

        They become replicates, which the model pools. The move is along the anchors' fit, and as it
        averages to zero in a group, that fit only has to be right about curvature.
        """
        cell = self.model.all_cells()
        scale, factors = self.model.lengthscale(cell), self.model.factors(cell)
        parts = chunks(U / scale, len(anchors))
        group = torch.cat([torch.cdist(part, anchors / scale).argmin(-1) for part in parts])
        index = group.unsqueeze(-1).expand_as(U)
        middles = anchors.scatter_reduce(0, index, U, "mean", include_self=False)
        points = chunks(torch.cat([U, middles]), len(anchors))
        fitted = torch.cat([factors.mean(part[None])[0] for part in points]) * self.model.scale
        return middles[group], y - fitted[: len(U)] + fitted[len(U) :][group]
