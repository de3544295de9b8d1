"""Maximising a score of several models at once, within one cell of each."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_gpei.models.cube_transform import CubeTransform
from botorch_gpei.models.factors import Factors, Score

from .ascent import Snap
from .starts import Effort, best_of_ascents


def maximise_jointly(
    cells: Sequence[Factors],
    transforms: Sequence[CubeTransform],
    score: Score,
    centres: Tensor,
    box: Tensor,
    effort: Effort,
    generator: torch.Generator,
    snap: Snap | None,
) -> tuple[Tensor, Tensor]:
    """The best point and its score. The cells are stacked, so more of them add few operations.

    The `c x d` centres, the `2 x d` box, `snap` and the answer are in the first's coordinates.
    """
    factors = Factors.stacked(cells)
    stacked = CubeTransform.stacked(transforms, box)
    first = transforms[0]

    def objective(V: Tensor) -> tuple[Tensor, Tensor]:
        U = first.invert(V)
        value, gradient = factors.score_and_gradient(stacked(U), score)
        return value, first.push(U, stacked.pull(U, gradient).sum(0, keepdim=True))

    def value_of(V: Tensor) -> Tensor:
        return factors.score(stacked(first.invert(V)), score)

    lower, upper = box[None, :1], box[None, 1:]
    scale = torch.minimum(cells[0].lengthscale, upper - lower)
    V, value = best_of_ascents(
        objective, value_of, centres[None], lower, upper, scale, effort, generator, snap
    )
    return V[0, 0], value[0]
