"""The incumbent: the feasible point with the best posterior mean, or the front of such points."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from botorch.utils.multi_objective.pareto import is_non_dominated
from botorch.utils.transforms import is_ensemble
from torch import Tensor

from botorch_gpei._utils import checks
from botorch_gpei.models.view import has_unit_view


def check_incumbent(incumbent: str, model: Model) -> str:
    checks.one_of("incumbent", incumbent, ("global", "cell"))
    if incumbent == "cell" and not has_unit_view(model):
        raise UnsupportedError(
            'incumbent="cell" needs a PartitionedGP with one output, whose transforms only shift '
            f"and scale; got {type(model).__name__}"
        )
    return incumbent


def references(prior_mean: Tensor, best: Tensor, incumbent: str) -> Tensor:
    """What each cell must improve on, given its `best` mean. With none, that is its prior mean."""
    if incumbent == "global":
        best = best.max().expand_as(best)
    return torch.where(best.isinf(), prior_mean, best)


@dataclass(frozen=True)
class Standing:
    """How `n` points stand by their posterior means.

    Attributes:
        values: The `objectives x (model batch) x n` means, of which higher is better.
        miss: How far each point is from being feasible; None without constraints.
    """

    values: Tensor
    miss: Tensor | None = None

    def ranking(self) -> Tensor:
        """The feasible points by their summed means, and then the others by their miss."""
        order = self.values.sum(0).argsort(descending=True, stable=True)
        if self.miss is None:
            return order
        return order.gather(-1, self.miss.gather(-1, order).argsort(stable=True))

    def front(self) -> Tensor:
        """The places of the feasible points that no other one beats. Not for a batch of models."""
        if self.miss is None:
            return undominated(self.values.T)
        feasible = (self.miss == 0).nonzero()[:, 0]
        return feasible[undominated(self.values[:, feasible].T)]

    def merits(self) -> Tensor:
        """Of one objective: its means, and a value below them all where a point is not feasible.

        While no point is feasible, any feasible one therefore improves on the best merit.
        """
        values = self.values[0]
        if self.miss is None:
            return values
        floor = values.amin(-1) - extent(values)
        return torch.where(self.miss == 0, values, floor.unsqueeze(-1))

    def averaged(self, model: Model) -> Standing:
        """Over the members of the model, if it is an ensemble."""
        if not is_ensemble(model):
            return self
        return Standing(self.values.mean(-2), None if self.miss is None else self.miss.mean(-2))

    def leaders(self, model: Model, points: Tensor) -> Tensor:
        """The `(model batch) x n x d` points by their `ranking`."""
        order = self.averaged(model).ranking()
        batch = torch.broadcast_shapes(points.shape[:-2], order.shape[:-1])
        return points.expand(*batch, -1, -1).take_along_dim(order.expand(*batch, -1)[..., None], -2)


def extent(values: Tensor) -> Tensor:
    """A positive scale for `... x n` values: their range or, if they are equal, their size."""
    low, high = values.aminmax(dim=-1)
    return torch.where(high > low, high - low, torch.where(high != 0, high.abs(), 1.0))


def undominated(values: Tensor) -> Tensor:
    """The places of the `n x k` rows that no other row beats; of equal ones, the first."""
    if values.shape[-1] == 1 and len(values):
        return values[:, 0].argmax(0, keepdim=True)
    return is_non_dominated(values).nonzero()[:, 0]
