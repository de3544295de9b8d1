"""One GP on the results around the leader, whatever cells they lie in.

Cells near an optimum shrink until noise swamps what each of them can see. The focus reaches out
until it holds enough results that stand clear of the noise, and pools them into a fixed number of
rows, so that its cost stays flat while its estimate keeps improving.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ..models.algebra import LENGTHSCALE, NOISE
from ..models.fitting import fit_cells
from ..models.kernels import BaseKernel, RationalQuadratic
from ..models.partitioned import PartitionedGP
from ..models.selection import fit_likeliest
from ..models.state import State
from ..models.table import chunks, spaced

_CLEAR = 5.0  # noise deviations from the leader's level, beyond which a result tells of the shape
_MOST = 16_384  # results


class Focus:
    """A one-cell `model` of the results `near` to `centre`, and their typical `noise` deviation.

    Args:
        U, y, var: All results, with their known noise variances or NaN.
        lengthscale: Measures the distance from `centre`.
        noise: The noise's standard deviation around `centre`.
        rows: The most rows in the model.
        earlier: A fit to start from.
    """

    kernel: BaseKernel = RationalQuadratic()

    def __init__(
        self,
        U: Tensor,
        y: Tensor,
        var: Tensor,
        centre: Tensor,
        lengthscale: Tensor,
        noise: Tensor,
        rows: int,
        earlier: State | None = None,
    ) -> None:
        n, d = U.shape
        self.centre, self.lengthscale = centre, lengthscale
        distance, near = self.distance(U).topk(min(n, _MOST), largest=False)
        deviation = torch.where(var[near].isnan(), noise, var[near].sqrt())
        clear = (y[near] - y[near[: d + 2]].median()).abs() > _CLEAR * deviation
        count = min(len(near), int((clear.cumsum(0) < 4 * d + 20).sum()) + 1)
        self.near, self.radius = (
            near[:count],
            float(distance[count - 1]) if count < n else torch.inf,
        )
        U, y, var = U[self.near], y[self.near], var[self.near]
        few, anchors = spaced(count, max(128, rows // 2), U.device), spaced(count, rows, U.device)
        _, state = fit_likeliest(
            self.kernel, U[few], y[None, few], var[None, few], y.new_zeros(1), earlier, lengthscale
        )
        bounds, data = torch.cat([state.lower, state.upper]), (U[anchors], y[anchors], var[anchors])
        self.model = PartitionedGP._assemble(state, data, bounds, None, self.kernel)
        if count > rows:
            self.model._rebuild(state, (*self._pooled(U, y, U[anchors]), var))
        if count > len(few):
            self.model._bank.partition.cells.fitted_at.fill_(len(few))  # so that it starts warm
            fit_cells(self.model, self.model._bank.partition.everything(), 3)
        learned = (self.model._state.theta[0, NOISE] / 2).exp() * self.model.output_scale
        self.noise = torch.where(var.isnan(), learned, var.sqrt()).median()

    def distance(self, U: Tensor) -> Tensor:
        return ((U - self.centre) / self.lengthscale).norm(dim=-1)

    def update(self, U: Tensor, y: Tensor, var: Tensor) -> None:
        inside = (self.distance(U) <= self.radius).nonzero()[:, 0]
        self.model.update(U[inside], y[inside, None], var[inside, None])

    def trust_region(self) -> Tensor:
        """The box around the best point that reaches its first few clearly worse neighbours.

        A poor result inside the box shrinks it, and one lost in the noise does not.
        """
        bank = self.model._bank
        centre, theta = bank.leader()
        members, means = (part[0] for part in bank.own_means(bank.partition.everything(), 1.0))
        lengthscale = theta[LENGTHSCALE].exp()
        distance = ((bank.partition.data.rows.U[members] - centre) / lengthscale).abs().amax(-1)
        worse = (means.max() - means > _CLEAR * self.noise / bank.scale) & means.isfinite()
        count = min(len(distance), len(centre) // 2 + 2)
        reach = torch.where(worse, distance, torch.inf).kthvalue(count).values * lengthscale
        return torch.stack([centre - reach, centre + reach]).clamp_(0, 1)

    def _pooled(self, U: Tensor, y: Tensor, anchors: Tensor) -> tuple[Tensor, Tensor]:
        """Move each result to the middle of those with the same nearest anchor.

        They become replicates, which the model pools. The move is along the anchors' fit, and as it
        averages to zero in a group, that fit only has to be right about curvature.
        """
        scale = self.model._state.theta[0, LENGTHSCALE].exp()
        parts = chunks(U / scale, len(anchors))
        group = torch.cat([torch.cdist(part, anchors / scale).argmin(-1) for part in parts])
        index = group.unsqueeze(-1).expand_as(U)
        middles = anchors.scatter_reduce(0, index, U, "mean", include_self=False)
        factors = self.model._bank.factors(self.model._bank.partition.everything())
        points = chunks(torch.cat([U, middles]), len(anchors))
        fitted = (
            torch.cat([factors.mean(part[None])[0] for part in points]) * self.model.output_scale
        )
        return middles[group], y - fitted[: len(U)] + fitted[len(U) :][group]
