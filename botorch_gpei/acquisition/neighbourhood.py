"""How near to the incumbent a turn of `omega="auto"` looks: a smooth log weight on the points."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from botorch.models.model import Model
from gpytorch.kernels import ScaleKernel
from torch import Tensor

from botorch_gpei.models.interface.box import sides
from botorch_gpei.models.tensor_table import spaced
from botorch_gpei.models.view import unit_views

from .baseline import MOST_ROWS, joined, main_member, without_task
from .omega import Turn

_LONGEST = 2.0  # ranges of the data; a longer lengthscale would leave its input no limit
_NEIGHBOURS = 0.2  # the share of the observations that lie near the incumbent
_AXIS_NARROWING = 10.0  # of the coordinates that an axis turn holds
_TAIL = 3.0  # the weight falls as this power of the squared distance


@dataclass(frozen=True)
class Nearness:
    """The log weights of the `q` points of a batch: -3 log(1 + r^2 / 6), plus a constant.

    Close to the centre that is a Gaussian. Its tails are heavy, so that EI decides among points
    that are all far away, as in a pool or in a trust region elsewhere.

    Attributes:
        widths: `q x d`, and infinite in the coordinates that are free.
        level: Gives a typical observed point the weight 1, so that EI without the log keeps a size
            on which an optimiser can work.
        transform: From X to the coordinates of the centre, if those differ.
    """

    centre: Tensor
    widths: Tensor
    level: Tensor
    transform: Callable[[Tensor], Tensor] | None

    def __call__(self, X: Tensor) -> Tensor:
        Z = X if self.transform is None else self.transform(X)
        return self.level + _log_weight(((Z - self.centre) / self.widths).square().sum(-1))

    def of_squares(self, squares: Tensor) -> Tensor:
        """For single points, from their `n x d` squared offsets from the centre."""
        return self.level + _log_weight(squares @ self.widths[0].pow(-2))

    def with_gradient(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """At single `n x d` points, without a transform."""
        steps = (X - self.centre).div_(self.widths)
        room = torch.linalg.vecdot(steps, steps).div_(2 * _TAIL).add_(1.0)
        gradient = steps.div_(self.widths).div_(-room.unsqueeze(-1))
        return torch.sub(self.level, room.log_(), alpha=_TAIL), gradient


def _log_weight(squares: Tensor) -> Tensor:
    return -_TAIL * (squares / (2 * _TAIL)).log1p()


class Neighbourhood:
    """Distances from the incumbent, in lengthscales and after the model's input transform.

    A model without lengthscales has the ranges of its data in their place.

    Args:
        points: The `(model batch) x n x d` baseline points.
        incumbent: `(model batch) x 1 x d`.
    """

    @torch.no_grad()
    def __init__(self, model: Model, points: Tensor, incumbent: Tensor) -> None:
        self._member = member = main_member(model)
        self._incumbent = incumbent
        self._input_transform: Callable[[Tensor], Tensor] | None = partial(_transformed, member)
        lengthscale = _lengthscale(member, _transformed(member, incumbent).shape[-1])
        if (views := unit_views(member)) is not None:  # its transform only shifts and scales
            box, self._input_transform = views[0].bounds, None
            stretch = sides(_transformed(member, box)) / views[0].sides
            lengthscale = None if lengthscale is None else lengthscale / stretch
        points = points[..., spaced(points.shape[-2], MOST_ROWS, points.device), :]
        Z, self._centre = (
            self._input_transform(X) if self._input_transform else X for X in (points, incumbent)
        )
        steps, (n, d) = Z - self._centre, Z.shape[-2:]
        ranges = steps.amax(-2, keepdim=True) - steps.amin(-2, keepdim=True)
        ranges = torch.where(ranges > 0, ranges, 1.0)
        lengths = ranges if lengthscale is None else lengthscale.to(Z).minimum(_LONGEST * ranges)
        distances = (steps / lengths).norm(dim=-1)
        # Repeats of the incumbent are no neighbours, and would shrink the width to nothing.
        distances = torch.where(distances > 1e-6, distances, distances.amax(-1, keepdim=True))
        count = min(n, max(d + 1, round(_NEIGHBOURS * n)))
        reach = distances.topk(count, largest=False).values[..., -1, None, None]
        self._width = lengths * torch.where(reach > 1e-6, reach, 1.0) / math.sqrt(d)
        self._typical = steps.square().mean(-2, keepdim=True).sqrt()

    def with_incumbent(self, X: Tensor | None) -> Tensor:
        """`... x q x d` points, followed by the incumbent."""
        return self._incumbent if X is None else joined(self._member, X, self._incumbent)

    def nearness(self, turns: Sequence[Turn]) -> Nearness | None:
        """For points that take these turns. None if all of them look anywhere."""
        if all(turn.look == "anywhere" for turn in turns):
            return None
        widths = torch.cat([self._widths(turn) for turn in turns], -2)
        level = -_log_weight((self._typical / widths).square().sum(-1))
        return Nearness(self._centre, widths, level, self._input_transform)

    def _widths(self, turn: Turn) -> Tensor:
        """An axis turn frees one coordinate, the next in each cycle, and holds the others."""
        if turn.look != "axis":
            return self._width if turn.look == "near" else torch.full_like(self._width, torch.inf)
        d = self._width.shape[-1]
        free = torch.arange(d, device=self._width.device) == turn.lap % d
        return torch.where(free, torch.inf, self._width / _AXIS_NARROWING)


def _transformed(model: Model, X: Tensor) -> Tensor:
    """As the training points are: without perturbations, and without a task column."""
    X, plain = without_task(model, X)
    transform = getattr(model, "input_transform", None)
    return transform.preprocess_transform(X) if plain and transform is not None else X


def _lengthscale(model: Model, d: int) -> Tensor | None:
    """One for each input: the geometric mean over any batches, outputs and ensemble members."""
    gp = getattr(model, "model", model)  # a variational model wraps its GP
    kernel: Any = getattr(gp, "covar_module", None)
    while isinstance(kernel, ScaleKernel):
        kernel = kernel.base_kernel
    lengthscale = getattr(kernel, "lengthscale", None)
    if lengthscale is None or lengthscale.shape[-1] not in (1, d) or kernel.active_dims is not None:
        return None
    return lengthscale.reshape(-1, lengthscale.shape[-1]).log().mean(0).exp()
