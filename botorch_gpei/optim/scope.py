"""Where a score is maximised, and the one way to maximise a score of one model there."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_gpei.acquisition.scores import CellTerm
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.cube_transform import CubeTransform

from .ascent import Snap, outside
from .candidates import best_candidate
from .cell_search import CellSearch, Memo
from .starts import Effort


class Proposal(NamedTuple):
    point: Tensor  # on the unit cube
    score: float


@dataclass(frozen=True)
class Scope:
    """The `candidates` that lie in the `box`; or, without candidates, all its allowed points.

    Attributes:
        candidates: Points of the unit cube.
        box: In the model's coordinates. None is the whole cube.
        snap: Moves points, in the model's coordinates, onto allowed ones.
        settle: Does the same for the answer, on the unit cube.
        memo: What earlier searches of this scope found.
    """

    candidates: Tensor | None
    box: Tensor | None
    snap: Snap | None
    settle: Snap
    effort: Effort
    memo: Memo

    def listed(self, transform: CubeTransform) -> Tensor | None:
        """The candidates that lie in the box."""
        U = self.candidates
        return U if U is None or self.box is None else U[~outside(transform(U), *self.box)]


def maximise(
    model: UnitModel,
    transform: CubeTransform,
    score: CellTerm,
    pending: Tensor | None,
    scope: Scope,
    generator: torch.Generator,
) -> Proposal | None:
    """The best point of the scope, if it has any. `pending` is in the model's coordinates."""
    if (U := scope.listed(transform)) is None:
        V, value = CellSearch(
            model, score, pending, scope.effort, generator, scope.box, scope.snap, scope.memo
        ).best()
        return proposal(scope.settle(transform.invert(V)), value)
    if not len(U):
        return None
    index, value = best_candidate(model, score, pending, transform(U), generator)
    return proposal(U[index][0], value)


def proposal(point: Tensor, score: Tensor) -> Proposal | None:
    """None for a score of minus infinity or NaN, which means that no point was allowed."""
    value = float(score)
    return Proposal(point, value) if value > -math.inf else None
