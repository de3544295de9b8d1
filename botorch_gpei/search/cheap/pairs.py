"""The points that were evaluated at two levels, which show directly how far those agree."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from botorch_gpei.models.cells.cover import point_keys

_EARLY = 16  # cheap results. Later ones crowd near the top, where any two levels seem to disagree
_FEWEST = 3  # pairs, for a correlation
_MISLEADING = 0.6
_FAILURES = 4  # cheap evaluations without a result, after which none is expected


class Reading(NamedTuple):
    """How the models read the cheap results.

    Attributes:
        ignored: Whether they mislead or all fail, and are left out.
        lines: For each objective, the offset and the factor that give them the full level's scale.
    """

    ignored: bool = False
    lines: tuple[tuple[float, float], ...] = ()

    def aligned(self, Y: Tensor, sem: Tensor, full: Tensor) -> tuple[Tensor, Tensor]:
        offset, factor = self._by_entry(Y, full)
        return offset + factor * Y, factor * sem

    def restored(self, Y: Tensor, sem: Tensor, full: Tensor) -> tuple[Tensor, Tensor]:
        offset, factor = self._by_entry(Y, full)
        return (Y - offset) / factor, sem / factor

    def _by_entry(self, Y: Tensor, full: Tensor) -> tuple[Tensor, ...]:
        same = [(0.0, 1.0)] * Y.shape[-1]
        lines = Y.new_tensor([*self.lines, *same[len(self.lines) :]])
        return torch.where(full[:, None, None], Y.new_tensor(same), lines).unbind(-1)


class Pairs(NamedTuple):
    """Among the early cheap results.

    Attributes:
        correlation: Of the objectives at both levels, on average. None if the pairs are too few.
        lacking: The points at the full level that would make further pairs.
    """

    size: int
    lacking: Tensor
    correlation: float | None = None
    reading: Reading = Reading()

    @classmethod
    def among(cls, raised: Tensor, full: Tensor, Y: Tensor) -> Pairs:
        """`raised` has the results' points at the full level, and `full` marks those run there."""
        measured = ~Y.isnan().any(-1)
        early = (measured & ~full).nonzero()[:_EARLY, 0]
        keys = point_keys(raised)
        twins = (keys[early, None] == keys) & full
        paired = (twins & measured).any(-1)
        lacking, size = raised[early[~twins.any(-1)]], int(paired.sum())
        if not len(early) and (~full).sum() >= _FAILURES:
            return cls(size, lacking, reading=Reading(ignored=True))
        if size < _FEWEST:
            return cls(size, lacking)
        cheap, dear = Y[early[paired]], Y[(twins & measured)[paired].long().argmax(-1)]
        products = (cheap - cheap.mean(0)) * (dear - dear.mean(0))
        each = (products.sum(0) / (size - 1) / cheap.std(0) / dear.std(0)).nan_to_num(0, 0, 0)
        if (correlation := float(each.mean())) < _MISLEADING:
            return cls(size, lacking, correlation, Reading(ignored=True))
        factor = torch.where(each > _MISLEADING, dear.std(0) / cheap.std(0), 1.0)
        offset = dear.mean(0) - factor * cheap.mean(0)
        lines = tuple(zip(offset.tolist(), factor.tolist(), strict=True))
        return cls(size, lacking, correlation, Reading(lines=lines))
