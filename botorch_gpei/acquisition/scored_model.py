"""A closed-form acquisition on a `PartitionedGP`, with its gradient, for BoTorch's optimisers."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from botorch_gpei.models.algebra import Factors
from botorch_gpei.models.cells.queries import by_cell
from botorch_gpei.models.tensor_table import add_at, chunks
from botorch_gpei.models.view import UnitView

from .scores import CellScore

_MOST_GATHERED = 32  # cells; the factors of so few are gathered once, and not at every call
_OVERLAP = 0.15  # the share of its sides by which a blended cell reaches into its neighbours


class ScoredModel:
    """A score of a model that is conditioned on `pending` unit points, while that model stands.

    Args:
        blend: Whether to mix the EIs of neighbouring cells near their border. Without that the
            score jumps there, and the line search of L-BFGS fails.
        weight: The centre and the widths, on the unit cube, of a Gaussian whose log is added.
    """

    def __init__(
        self,
        view: UnitView,
        score: CellScore,
        pending: Tensor | None,
        blend: bool = False,
        weight: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        self.view = view
        self.model = view.core
        self.score = score
        self.pending = pending
        self.blend = blend and view.core.num_cells > 1
        self.weight = weight
        self._all: Factors | None = None

    def __call__(self, X: Tensor) -> Tensor:
        """The score at `... x 1 x d` points, in standardised units."""
        if torch.is_grad_enabled() and X.requires_grad and X.numel():
            return _WithGradient.apply(X, self)
        return self.evaluate(X, gradient=False)[0]

    def evaluate(self, X: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        """The score, and its gradient in `X` if that is wanted."""
        U = self.view.to_unit(X, "X").reshape(-1, X.shape[-1])
        if not len(U):
            return U.new_zeros(X.shape[:-2]), X
        if self.blend:
            parts = [self._blended(part, gradient) for part in chunks(U, self.model.lower.numel())]
            value, slope = (torch.cat(pieces) for pieces in zip(*parts, strict=True))
        else:
            value, slope = self._in_cells(U, self.model.locate(U), gradient)
        if self.weight is not None:
            centre, width = self.weight
            steps = (U - centre).div_(width)
            value = value - torch.linalg.vecdot(steps, steps) / 2
            slope = slope - steps.div_(width)
        return value.view(X.shape[:-2]), (slope / self.view.sides).view(X.shape)

    def _in_cells(self, U: Tensor, home: Tensor, gradient: bool) -> tuple[Tensor, ...]:
        def answer(cells: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
            factors = self._factors(cells)
            score = self.score.of(cells) if self.model.num_cells > 1 else self.score
            if gradient:
                return factors.score_and_gradient(points, score)
            return factors.score(points, score), points

        return by_cell(self.model.cache, U, home, self.model.width, answer)

    def _blended(self, U: Tensor, gradient: bool) -> tuple[Tensor, Tensor]:
        """The log of a weighted mean of EI. A cell's weight falls from 1 at its border to 0."""
        lower, upper = self.model.lower, self.model.upper
        overlap = (_OVERLAP * (upper - lower)).clamp_min(1e-12)
        inside = U.clamp(0, 1).unsqueeze(-2)
        beyond = (inside - inside.clamp(lower, upper)) / overlap
        room = 1 - beyond.square().sum(-1)
        point, cell = (room > 0).nonzero().unbind(-1)
        value, slope = self._in_cells(U[point], cell, gradient)
        weight = room[point, cell].square()
        log_slope = -4 * (beyond[point, cell] / overlap[cell]) / room[point, cell, None]
        log_slope *= (U.clamp(0, 1) == U)[point]
        top = torch.full_like(U[:, 0], -torch.inf).scatter_reduce_(0, point, value, "amax")

        def mixed(weights: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor]:
            total = add_at(torch.zeros_like(top), point, weights)
            moved = add_at(torch.zeros_like(U), point, weights.unsqueeze(-1) * slopes)
            return total.log(), moved / total.unsqueeze(-1)

        above, rising = mixed(weight * (value - top[point]).exp(), slope + log_slope)
        below, falling = mixed(weight, log_slope)
        return top + above - below, rising - falling

    def _factors(self, cells: Tensor) -> Factors:
        if self.model.num_cells > _MOST_GATHERED:
            return self.model.factors(cells, self.pending)
        if self._all is None:
            self._all = self.model.factors(self.model.all_cells(), self.pending)
        return self._all if self.model.num_cells == 1 else self._all.of(cells)


class _WithGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor, scored: ScoredModel) -> Tensor:
        value, gradient = scored.evaluate(X, gradient=True)
        ctx.save_for_backward(gradient.to(X))
        return value

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, None]:
        (gradient,) = ctx.saved_tensors
        return outer[..., None, None].to(gradient) * gradient, None
