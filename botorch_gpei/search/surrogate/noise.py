"""How the noise differs between results: its log variance is linear in a few of their features.

A stated `sem` is one such feature. It is evidence, not fact: one made from a few draws is often far
too small, so the residuals decide how far to follow it, in each direction from the typical one.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from .results import Sample

_BY_PLACE = 7.0  # the prior deviation of the log variance's change across the box
# Prior means and deviations of slopes.
_BY_KNOWN_PLACE = 1.0, 0.15  # the local model follows the global one
_BY_SEM = (
    (0.8, 0.4),  # believing a large sem costs little
    (0.3, 0.4),  # believing a small one can cost the run
    (0.0, 3.0),  # results without one may be of another kind
)
_SMALLEST_SEM = -4.0  # the log of its share of the typical one, below which all count alike


@dataclass(frozen=True)
class NoiseFeatures:
    """All features are 0 for a result with a typical `sem` at the `origin`.

    Attributes:
        typical_sem: The median of the positive ones, or None if there are none.
        origin: None if the noise is the same everywhere.
        columns: Those along which it may change. A category's effects would pass for its noise.
        direction: If it is known, the slope of the log noise variance along each column.
    """

    typical_sem: Tensor | None
    origin: Tensor | None
    columns: Tensor
    direction: Tensor | None

    @classmethod
    def of(
        cls, sem: Tensor, origin: Tensor | None, columns: Tensor, direction: Tensor | None = None
    ) -> NoiseFeatures:
        stated = sem[sem > 0]
        typical = stated.sort().values[len(stated) // 2] if len(stated) else None
        return cls(typical, origin if len(columns) else None, columns, direction)

    def __call__(self, sample: Sample) -> Tensor:
        """`n x f`. The logs are doubled, so that a slope of 1 takes a `sem` at its word."""
        place = (
            sample.U[:, :0] if self.origin is None else (sample.U - self.origin)[:, self.columns]
        )
        if self.direction is not None:
            place = place @ self.direction.unsqueeze(-1)
        if self.typical_sem is None:
            return place
        stated = sample.sem > 0
        ratio = torch.where(stated, (sample.sem / self.typical_sem).log(), 0.0)
        parts = 2 * ratio.clamp(0, 50), 2 * ratio.clamp(_SMALLEST_SEM, 0), (~stated).to(ratio)
        return torch.cat([place, torch.stack(parts, -1)], -1)

    def prior(self) -> list[tuple[float, float]]:
        """The mean and deviation of each slope."""
        d = 0 if self.origin is None else len(self.columns)
        slopes = [(0.0, _BY_PLACE / d**0.5) for _ in range(d)]
        if self.direction is not None:
            slopes = [_BY_KNOWN_PLACE]
        if self.typical_sem is not None:
            slopes += _BY_SEM
        return slopes
