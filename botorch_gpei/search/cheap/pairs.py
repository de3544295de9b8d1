"""The points that were evaluated at two levels, which show directly how far those agree."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from botorch_gpei.models.cells.cover import point_keys

_EARLY = 16  # cheap results. Later ones crowd near the top, where any two levels seem to disagree
_FEWEST = 3  # pairs, for a correlation
_MISLEADING = 0.6


class Pairs(NamedTuple):
    """Among the early cheap results.

    Attributes:
        correlation: Of the objectives at both levels, on average. None if the pairs are too few.
        lacking: The points at the full level that would make further pairs.
    """

    size: int
    correlation: float | None
    lacking: Tensor

    @classmethod
    def among(cls, raised: Tensor, full: Tensor, Y: Tensor) -> Pairs:
        """`raised` has the results' points at the full level, and `full` marks those run there."""
        measured = ~Y.isnan().any(-1)
        early = (measured & ~full).nonzero()[:_EARLY, 0]
        keys = point_keys(raised)
        twins = (keys[early, None] == keys) & full
        paired = (twins & measured).any(-1)
        lacking, size = raised[early[~twins.any(-1)]], int(paired.sum())
        if size < _FEWEST:
            return cls(size, None, lacking)
        sides = Y[early[paired]], Y[(twins & measured)[paired].long().argmax(-1)]
        cheap, dear = (side - side.mean(0) for side in sides)
        correlations = (cheap * dear).sum(0) / (cheap.norm(dim=0) * dear.norm(dim=0))
        return cls(size, float(correlations.nan_to_num(0.0).mean()), lacking)

    @property
    def mislead(self) -> bool:
        return self.correlation is not None and self.correlation < _MISLEADING
