"""Maximising a score of several models at once, within one cell of each."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_gpei.models.algebra import Factors, Score
from botorch_gpei.models.cube_transform import CubeTransform

from .ascent import Snap, ascend, outside
from .cell_search import Effort
from .starts import raw_samples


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

    lower, upper = box[None, :1], box[None, 1:]
    scale = torch.minimum(cells[0].lengthscale, upper - lower)
    each = -(-effort.raw_samples // effort.restarts)
    V = raw_samples(centres[None], lower, upper, scale, effort.restarts, each, generator)
    V = V.flatten(1, 2) if snap is None else snap(V.flatten(1, 2))
    values = score(*factors.moments(stacked(first.invert(V))))[0]
    values = values.masked_fill(values.isnan() | outside(V, lower, upper), -torch.inf)
    top, pick = values.view(1, -1, each).max(-1)
    V = V.view(1, effort.restarts, each, -1).take_along_dim(pick[..., None, None], -2).squeeze(-2)
    V, values = ascend(objective, V, lower, upper, scale, effort.iterations, snap)
    value, pick = values.masked_fill(top.isneginf(), -torch.inf).max(-1)
    return V[0, pick][0], value[0]
