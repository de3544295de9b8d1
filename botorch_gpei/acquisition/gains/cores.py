"""The moments of `PartitionedGP`s, straight from their cores and with gradients in closed form."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_gpei.models.cells.queries import Tiles
from botorch_gpei.models.factors import Factors, Pullback
from botorch_gpei.models.kernels import Radial
from botorch_gpei.models.tensor_table import add_at, chunks
from botorch_gpei.models.view import UnitView, unit_views

from .predictor import Outcomes, PosteriorPredictor, Predictor

_MOST_GATHERED = 32  # cells; the factors of so few are gathered once, and not at every call
_OVERLAP = 0.15  # the share of its sides by which a blended cell reaches into its neighbours

# The `outputs x b x q` means and deviations at `b x q x d` points, and their pullback.
Linearised = tuple[Tensor, Tensor, Pullback]


def views_under(model: Model, transform: PosteriorTransform | None) -> list[UnitView] | None:
    """The model's views, if the transform does no more than add up its outputs."""
    linear = transform is None or type(transform) is ScalarizedPosteriorTransform
    return unit_views(model) if linear else None


def predictor_for(
    model: Model, transform: PosteriorTransform | None, outcomes: Outcomes, blend: bool
) -> Predictor:
    """For these outcomes of the model's transformed outputs."""
    views = views_under(model, transform)
    if views is None:
        return PosteriorPredictor(outcomes=outcomes, model=model, transform=transform)
    shift, scale = (
        torch.stack([torch.stack([v.core.shift, v.core.scale]) for v in views]).double().T
    )
    outputs = Outcomes(scale.diag_embed(), shift.unsqueeze(-1))
    if transform is not None:
        offset = shift.new_full((1, 1), float(transform.offset))
        outputs = Outcomes(transform.weights.detach()[None], offset).of(outputs)
    return CorePredictor(outcomes=outcomes.of(outputs), views=views, blend=blend)


@dataclass(frozen=True, kw_only=True)
class CorePredictor(Predictor):
    """Its `outcomes` are sums of the cores' standardised outputs.

    Attributes:
        blend: Whether to mix the moments of neighbouring cells near their border. Without that
            they jump there, and a line search fails.
    """

    views: list[UnitView]
    blend: bool

    @torch.no_grad()
    def means(self, X: Tensor) -> Tensor:
        flat = X.flatten(0, -2)
        means = [view.core.means(view.to_unit(flat, "X")) for view in self.views]
        return self.outcomes.mean(torch.stack(means)).unflatten(1, X.shape[:-1])

    @property
    def like(self) -> Tensor:
        """Points in the dtype and on the device of the model."""
        return self.views[0].bounds

    @property
    def radial(self) -> bool:
        """Whether every kernel has its gradient in closed form."""
        return all(isinstance(view.core.kernel, Radial) for view in self.views)

    @property
    def lengthscale(self) -> Tensor:
        """In the units of X: the shortest over the outputs, each being the mean over its cells."""
        each = [
            view.core.lengthscale(view.core.all_cells()).mean(0) * view.sides for view in self.views
        ]
        return torch.stack(each).amin(0).to(self.like)

    def leaders(self, most: int) -> Tensor | None:
        """About `most` of the best observed points, if the cores know them without a query."""
        if self.outcomes.weights.numel() > 1:
            return None
        (view,) = self.views
        if not view.core.num_observations:
            return view.bounds.mean(0, keepdim=True)  # where the mean is the prior's
        return view.from_unit(view.core.best_points(most, float(self.outcomes.weights.sign()))[0])

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        batches = X.reshape(-1, *X.shape[-2:]).to(self.like)
        if not X.numel():
            mean = deviation = X.new_zeros(len(self.outcomes.weights), 0, dtype=torch.float64)
        elif torch.is_grad_enabled() and X.requires_grad:
            mean, deviation = _Moments.apply(batches, self)
        else:
            rows = X.shape[-2] * sum(view.core.width for view in self.views)
            pieces = [self._standardised(piece, False)[:2] for piece in chunks(batches, 8 * rows)]
            mean, deviation = (torch.cat(each, 1) for each in zip(*pieces, strict=True))
            mean, deviation = self.outcomes.mean(mean), self.outcomes.deviation(deviation)
        shape = len(mean), *X.shape[:-1]
        return mean.view(shape), deviation.view(shape)

    def linearised(self, X: Tensor) -> Linearised:
        mean, of_outputs, to_points = self._standardised(X, True)
        outcomes = self.outcomes
        if outcomes.weights.numel() == 1:  # the usual case, which needs no sums
            weight, size = outcomes.weights, outcomes.weights.abs()
            return (
                torch.addcmul(outcomes.offset, weight, mean),
                size * of_outputs,
                lambda a, b: to_points(weight * a, size * b),
            )
        deviation = outcomes.deviation(of_outputs)

        def pullback(by_mean: Tensor, by_deviation: Tensor) -> Tensor:
            by_mean = outcomes.weights.T @ by_mean.flatten(1)
            by_variance = outcomes.squares.T @ (by_deviation / deviation).flatten(1)
            by_deviation = by_variance.view_as(mean) * of_outputs
            return to_points(by_mean.view_as(mean), by_deviation)

        return outcomes.mean(mean), deviation, pullback

    def _standardised(self, X: Tensor, gradient: bool) -> Linearised:
        if len(self._parts) == 1:
            return self._parts[0](X, gradient)
        means, deviations, pullbacks = zip(
            *(part(X, gradient) for part in self._parts), strict=True
        )

        def pullback(by_mean: Tensor, by_deviation: Tensor) -> Tensor:
            each = zip(pullbacks, by_mean.split(1), by_deviation.split(1), strict=True)
            return torch.stack([pull(a, b) for pull, a, b in each]).sum(0)

        return torch.cat(means), torch.cat(deviations), pullback

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def _parts(self) -> list[_WholeGPs | _Cells]:
        cores = [view.core for view in self.views]
        alike = all(type(core.kernel) is type(cores[0].kernel) for core in cores)
        if alike and self.radial and all(c.num_cells == 1 for c in cores):
            return [_WholeGPs(self.views, self.known)]
        return [_Cells(view, self.known, self.blend) for view in self.views]


class _Moments(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, X: Tensor, predictor: CorePredictor) -> tuple[Tensor, Tensor]:
        mean, deviation, ctx.pullback = predictor.linearised(X.detach())
        return mean, deviation.clone()  # the pullback holds it, and must not hold the graph

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_mean: Tensor, by_deviation: Tensor) -> tuple[Tensor, None]:
        return ctx.pullback(by_mean, by_deviation), None


def _of_factors(factors: Factors, U: Tensor, q: int, gradient: bool) -> Linearised:
    return factors.linearised(U, q) if gradient else (*factors.moments(U, q), torch.add)


def _unit(view: UnitView, known: Tensor | None) -> Tensor | None:
    return None if known is None else view.to_unit(known, "X_pending")


class _WholeGPs:
    """Outputs of one cell each. They are stacked, so that more of them add no operation."""

    def __init__(self, views: list[UnitView], known: Tensor | None) -> None:
        each = [view.core.factors(view.core.all_cells(), _unit(view, known)) for view in views]
        self._factors = Factors.stacked(each) if len(each) > 1 else each[0]
        self._corner = torch.stack([view.box[:1] for view in views])
        self._sides = torch.stack([view.sides[None] for view in views])

    def __call__(self, X: Tensor, gradient: bool) -> Linearised:
        U = (X.flatten(0, 1) - self._corner).div_(self._sides)
        mean, deviation, to_cube = _of_factors(self._factors, U, X.shape[1], gradient)

        def pullback(by_mean: Tensor, by_deviation: Tensor) -> Tensor:
            slopes = to_cube(by_mean.flatten(1), by_deviation.flatten(1))
            return slopes.div_(self._sides).sum(0).view_as(X).to(X)

        shape = X.shape[:2]
        return mean.unflatten(1, shape), deviation.unflatten(1, shape), pullback


class _Cells:
    """One output. A cell answers for each whole batch that has a point within its reach."""

    def __init__(self, view: UnitView, known: Tensor | None, blend: bool) -> None:
        self._view, self._core, self._known = view, view.core, _unit(view, known)
        self._blend = blend and view.core.num_cells > 1
        few = view.core.num_cells <= _MOST_GATHERED
        self._all = view.core.factors(view.core.all_cells(), self._known) if few else None

    def __call__(self, X: Tensor, gradient: bool) -> Linearised:
        (b, q, d), cells = X.shape, self._core.num_cells
        U = self._view.to_unit(X)
        point, cell, share, log_slope = self._shares(U.view(-1, d))
        visits, visit = (point // q * cells + cell).unique(return_inverse=True)
        batch = visits // cells
        each, to_visits = self._in_cells(U[batch], visits % cells, gradient)
        each = each[visit, point % q]
        mixed = add_at(U.new_zeros(b * q, 2), point, share * each)

        def pullback(by_mean: Tensor, by_deviation: Tensor) -> Tensor:
            slopes = share * torch.stack([by_mean, by_deviation], -1).view(-1, 2)[point]
            by_visit = U.new_zeros(len(visits), q, 2).index_put_((visit, point % q), slopes)
            total = add_at(torch.zeros_like(U), batch, to_visits(by_visit))
            by_share = (slopes * (each - mixed[point])).sum(-1, keepdim=True)
            add_at(total.view(-1, d), point, by_share * log_slope)
            return total.div_(self._view.sides).to(X)

        mean, deviation = mixed.T.reshape(2, 1, b, q)
        return mean, deviation, pullback

    def _shares(self, U: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Pairs of a point and a cell, the cell's share in it, and the slope of its log weight.

        A blended cell's weight falls from 1 at its border to 0 outside.
        """
        if not self._blend:
            point = torch.arange(len(U), device=U.device)
            return point, self._core.locate(U), torch.ones_like(U[:, :1]), torch.zeros_like(U)
        lower, upper = self._core.lower, self._core.upper
        overlap = (_OVERLAP * (upper - lower)).clamp_min(1e-12)
        inside = U.clamp(0, 1)

        def beyond(points: Tensor, cells: Tensor | slice) -> Tensor:
            return (points - points.clamp(lower[cells], upper[cells])) / overlap[cells]

        pieces = chunks(inside.unsqueeze(-2), lower.numel())
        near = torch.cat([beyond(piece, slice(None)).square_().sum(-1) < 1 for piece in pieces])
        point, cell = near.nonzero().unbind(-1)
        steps = beyond(inside[point], cell)
        room = (1 - steps.square().sum(-1, keepdim=True)).clamp_min(torch.finfo(U.dtype).eps)
        weight = room.square()
        total = add_at(torch.zeros_like(U[:, :1]), point, weight)
        log_slope = -4 * steps / overlap[cell] / room * (inside == U)[point]
        return point, cell, weight / total[point], log_slope

    def _in_cells(self, U: Tensor, cells: Tensor, gradient: bool) -> tuple[Tensor, Any]:
        """For `v x q x d` batches, each in its cell: `v x q x 2` moments, and their pullback."""
        (_, q, d), rows = U.shape, self._core.width
        tiles = Tiles(U.flatten(1), cells)
        size = rows * (rows + q * tiles.length)
        answers = [
            _of_factors(self._factors(owners), batches.view(len(owners), -1, d), q, gradient)
            for owners, batches in tiles.pieces(size)
        ]
        moments = [torch.stack(answer[:2], -1).unflatten(1, (-1, q)) for answer in answers]

        def pullback(slopes: Tensor) -> Tensor:
            pieces = zip(answers, tiles.pieces(size, slopes.flatten(1)), strict=True)
            found = [pull(*by.view(len(by), -1, 2).unbind(-1)) for (*_, pull), (_, by) in pieces]
            return tiles.by_point([each.unflatten(1, (-1, q)) for each in found])

        return tiles.by_point(moments), pullback

    def _factors(self, cells: Tensor) -> Factors:
        if self._all is None:
            return self._core.factors(cells, self._known)
        return self._all.of(cells)
