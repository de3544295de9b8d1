"""An acquisition while its model and its incumbent stand, and the scores of its next points."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_gpei.acquisition.improvement import differentiable
from botorch_gpei.acquisition.neighbourhood import Nearness, Neighbourhood
from botorch_gpei.acquisition.omega import Turn, Turns
from botorch_gpei.acquisition.scores import CellTerm
from botorch_gpei.models.tensor_table import chunks

from .cores import CorePredictor
from .goals import Goal
from .predictor import Predictor


@dataclass(frozen=True)
class Plan:
    """A goal, what predicts it, and the turns that its points take.

    Attributes:
        leaders: Observed points, the best first, around which an optimiser starts. Or None.
        around: What turns that look nearby go by; None if there are no such turns.
        conditions: Whether the posterior is Gaussian, so that the incumbent can count as known.
    """

    predictor: Predictor
    goal: Goal
    turns: Turns
    leaders: Tensor | None = None
    around: Neighbourhood | None = None
    conditions: bool = True

    @property
    def like(self) -> Tensor:
        """Points in the dtype and on the device of a model that is ours."""
        assert isinstance(self.predictor, CorePredictor)
        return self.predictor.like

    @torch.no_grad()
    def after(self, pending: Tensor | None, q: int = 1) -> Gains:
        """For the `q` points that follow the pending ones."""
        first = 0 if pending is None else pending.shape[-2]
        turns = [self.turns[first + j] for j in range(q)]
        goal, known = self.goal, pending if first else None
        if known is not None and goal.constraints:
            goal = goal.believing(known, *self.predictor.moments(known))
        elif known is not None:
            goal = goal.believing(known, self.predictor.means(known), None)
        # An optimum on a limit is reached by short steps from the incumbent, so those must pay.
        moves_on = any(turn.moves_on for turn in turns) and not goal.constraints
        if self.around is not None and self.conditions and moves_on:
            known = self.around.with_incumbent(known)
        omegas = self.predictor.outcomes.weights.new_tensor([turn.omega for turn in turns])
        nearness = None if self.around is None else self.around.nearness(turns)
        return Gains(self.predictor.given(known), goal, turns, omegas, nearness)


@dataclass(frozen=True)
class Gains:
    """The log of what each point of a batch is expected to add, weighted by its nearness."""

    predictor: Predictor
    goal: Goal
    turns: list[Turn]
    omegas: Tensor  # of those turns
    nearness: Nearness | None

    def __call__(self, X: Tensor) -> Tensor:
        """The `... x q` values at `... x q x d` points, in float64."""
        tracked = torch.is_grad_enabled() and X.requires_grad and X.numel()
        if tracked and self._has_slopes:
            columns = X.flatten(0, -2).T
            return differentiable(self._by_columns, columns).view(X.shape[:-1])
        value = self.goal.log_gains(X, *self.predictor.moments(X), self.omegas.to(X.device))
        if self.nearness is None:
            return value
        weight = self.nearness(X)  # the members of an ensemble share it
        return value + (weight if weight.ndim == value.ndim else weight.unsqueeze(-2))

    @torch.no_grad()
    def values(self, X: Tensor) -> Tensor:
        """Of any number of single `n x d` points."""
        pieces = chunks(X.unsqueeze(-2), self.goal.elements)
        return torch.cat([self(piece)[:, 0] for piece in pieces])

    def lengths(self) -> Tensor:
        """For each input of a model that is ours, a length over which the values change."""
        assert isinstance(self.predictor, CorePredictor)
        lengths = self.predictor.lengthscale
        return lengths if self.nearness is None else lengths.minimum(2 * self.nearness.widths[0])

    def with_gradient(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The values of single `n x d` points, and their gradients."""
        if not self._has_slopes:
            with torch.enable_grad():
                X = X.detach().requires_grad_()
                value = self(X.unsqueeze(-2))[:, 0]
                return value.detach(), torch.autograd.grad(value.sum(), X)[0]
        score = self.goal.score(X, self.turns[0].omega)
        assert isinstance(self.predictor, CorePredictor) and score is not None
        mean, deviation, pullback = self.predictor.linearised(X.unsqueeze(-2))
        values, *slopes = score(mean[..., 0], deviation[..., 0])
        value, gradient = values[0], pullback(*(each.unsqueeze(-1) for each in slopes))[:, 0]
        if self.nearness is None:
            return value, gradient
        weight, slope = self.nearness.with_gradient(X)
        return value + weight, gradient + slope

    def in_cells(self) -> tuple[CellTerm, Tensor | None] | None:
        """As a score of one core's standardised moments, with the known points on its cube."""
        predictor = self.predictor
        if not isinstance(predictor, CorePredictor) or predictor.outcomes.weights.numel() > 1:
            return None
        (view,), outcome = predictor.views, predictor.outcomes
        score = self.goal.in_cells(view.core.num_cells, self.turns[0].omega)
        if score is None or self.nearness is not None:
            return None
        reference = (score.reference - outcome.offset) / outcome.weights.abs()
        sign = float(outcome.weights.sign())
        score = replace(score, reference=reference, width=score.width.to(reference), sign=sign)
        return score, None if predictor.known is None else view.to_unit(predictor.known, "X")

    @property
    def blends(self) -> bool:
        """Whether the values differ from those `in_cells` near the borders."""
        assert isinstance(self.predictor, CorePredictor)
        return self.predictor.blend and self.predictor.views[0].core.num_cells > 1

    @property
    def needs_autograd(self) -> bool:
        return not (self._has_slopes and self.predictor.radial)  # type: ignore[attr-defined]

    @cached_property
    def _has_slopes(self) -> bool:
        if len(self.turns) > 1 or not isinstance(self.predictor, CorePredictor):
            return False
        return self.goal.score(self.predictor.like[:1], 1.0) is not None

    def _by_columns(self, columns: Tensor) -> tuple[Tensor, Tensor]:
        assert isinstance(self.predictor, CorePredictor)
        value, gradient = self.with_gradient(columns.T.to(self.predictor.like))
        return value, gradient.T
