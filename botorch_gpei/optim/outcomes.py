"""Maximising the search's score of any number of outcomes: over a list, in a box, or many times."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import torch
from torch import Tensor

from botorch_gpei.acquisition.hypervolume import LogGainOverCorner
from botorch_gpei.acquisition.scores import (
    CellTerm,
    Indifference,
    LogFeasibility,
    LogImprovement,
    Term,
    improvement_score,
)
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.cube_transform import CubeTransform
from botorch_gpei.models.tensor_table import chunks

from .ascent import Snap
from .joint import maximise_jointly
from .scope import Proposal, Scope, maximise, proposal

_RIVALS, _ROUNDS = 8, 2  # of a tournament
_MOST_ITERATIONS = 14


class TransformedModel(Protocol):
    """A model, and the way from the unit cube to its coordinates."""

    @property
    def model(self) -> UnitModel: ...

    @property
    def transform(self) -> CubeTransform: ...


@dataclass(frozen=True)
class Acquisition:
    """Log scaled EI plus the log chance of feasibility, on one model for each outcome.

    Points `V` are in the first model's coordinates. The objectives come first, and are conditioned
    on the `pending` points: once their EI vanishes there, so does the whole score.
    """

    models: Sequence[TransformedModel]
    corners: Tensor  # objectives x c, to improve on; with no corner, only feasibility counts
    feasibility: LogFeasibility
    omega: float
    by_cell: bool  # for one outcome: whether each cell has an incumbent of its own
    pending: Tensor | None
    generator: torch.Generator
    price: Callable[[Tensor], Tensor] | None = None  # taken from `values`; an ascent ignores it

    @cached_property
    def score(self) -> Term:
        if not self.corners.shape[-1]:
            return Indifference(len(self.corners)) + self.feasibility
        return LogGainOverCorner(self.corners, self.omega) + self.feasibility

    def moments(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The `outcomes x n` means and deviations at points of the unit cube."""
        pairs = [
            each.model.moments(each.transform(U), self._pending(i))
            for i, each in enumerate(self.models)
        ]
        means, deviations = zip(*pairs, strict=True)
        return torch.stack(means), torch.stack(deviations)

    def values(self, U: Tensor) -> Tensor:
        width = len(self.models) * self.corners.shape[-1]
        means, deviations = (chunks(moment.T, width) for moment in self.moments(U))
        parts = [self.score(a.T, b.T)[0][0] for a, b in zip(means, deviations, strict=True)]
        values = torch.cat(parts) if self.price is None else torch.cat(parts) - self.price(U)
        return values.nan_to_num(-torch.inf, torch.inf, -torch.inf)

    def best(self, scope: Scope, starts: Tensor) -> Proposal | None:
        """The best point of the scope, if it has any.

        One outcome is searched in all its cells. Several have different covers, so they are
        searched in the cells that hold the first of the `starts`, which lie on the unit cube.
        """
        first = self.models[0]
        if len(self.models) == 1 and (self.price is None or scope.candidates is None):
            pending = self._pending(0)
            score = self._in_cells(first.model, pending)
            return maximise(first.model, first.transform, score, pending, scope, self.generator)
        if (U := scope.listed(first.transform)) is None:
            V, value = self._best_in_shared_cells(scope, starts)
            return proposal(scope.settle(first.transform.invert(V)), value)
        if not len(U):
            return None
        value, index = self.values(U).max(0, keepdim=True)
        return proposal(U[index][0], value[0])

    def best_near_each(
        self, V: Tensor, reach: Tensor, snap: Snap, barred: Callable[[Tensor], Tensor] | None
    ) -> Tensor:
        """For each of `q x d` centres, the winner of a tournament of points within its `reach`.

        The same few tensor operations score all tournaments, however many there are. `snap`,
        `barred` and the answer are on the unit cube.
        """
        transform = self.models[0].transform
        d = V.shape[-1]
        winners = []
        for part in chunks(torch.arange(len(V), device=V.device), _RIVALS * d):
            best, radius = V[part, None], reach[part, None]
            for later in range(_ROUNDS):
                steps = V.new_empty(len(part), _RIVALS, d).uniform_(-1, 1, generator=self.generator)
                if later:  # the winner so far defends its place
                    steps[:, 0] = 0
                U = snap(transform.invert(torch.addcmul(best, steps, radius).clamp_(0, 1)))
                values = self.values(U.flatten(0, 1)).view(U.shape[:-1])
                if barred is not None:
                    values.masked_fill_(barred(U), -torch.inf)
                U = U.take_along_dim(values.argmax(-1)[:, None, None], -2)
                best = transform(U)
                radius = radius / 2
            winners.append(U[:, 0])
        return torch.cat(winners)

    def _in_cells(self, model: UnitModel, pending: Tensor | None) -> CellTerm:
        """The score of one outcome, in the form that the cellwise search takes."""
        if self.by_cell:
            return improvement_score(model, model.best_means(), self.omega, "cell", pending)
        return LogImprovement.over(self.corners.expand(model.num_cells, 1), self.omega)

    def _best_in_shared_cells(self, scope: Scope, starts: Tensor) -> tuple[Tensor, Tensor]:
        cells = [each.model.locate(each.transform(starts[:1])) for each in self.models]
        box = self._shared_box(cells, scope.box, starts[0])
        factors = [
            each.model.factors(cell, self._pending(i))
            for i, (each, cell) in enumerate(zip(self.models, cells, strict=True))
        ]
        # An ascent learns about one edge in each iteration.
        iterations = min(scope.effort.iterations + len(self.models), _MOST_ITERATIONS)
        effort = replace(scope.effort, iterations=iterations)
        between = (starts + starts.roll(1, 0)) / 2
        transforms = [each.transform for each in self.models]
        centres = transforms[0](torch.cat([starts, between])).clamp(*box)
        return maximise_jointly(
            factors, transforms, self.score, centres, box, effort, self.generator, scope.snap
        )

    def _pending(self, outcome: int) -> Tensor | None:
        if self.pending is None or outcome >= len(self.corners):
            return None
        return self.models[outcome].transform(self.pending)

    def _shared_box(self, cells: list[Tensor], box: Tensor | None, inside: Tensor) -> Tensor:
        """The part of the box that lies in all these cells, which share the point `inside`."""
        transform = self.models[0].transform
        if box is None:
            box = torch.stack([torch.zeros_like(inside), torch.ones_like(inside)])
        for each, cell in zip(self.models, cells, strict=True):
            if each.model.num_cells > 1:
                faces = torch.cat([each.model.lower[cell], each.model.upper[cell]])
                box = box.clamp(*transform(each.transform.invert(faces)))
        return box
