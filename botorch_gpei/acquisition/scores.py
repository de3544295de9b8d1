"""An acquisition on a `PartitionedGP`, reduced to a function of each cell's mean and deviation.

The cellwise search ranks and refines with these, in standardised units, and so can rescore a
cell's cached candidate without asking the model.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from .improvement import log_h


@dataclass(frozen=True)
class CellScore:
    """Log EI over `reference` with the deviation times `width`; or, with no `improvement`, UCB."""

    improvement: bool
    sign: float  # -1 when minimising; `reference` already carries it
    reference: Tensor  # cells x 1
    width: Tensor  # cells x 1

    def of(self, cells: Tensor) -> CellScore:
        return replace(self, reference=self.reference[cells], width=self.width[cells])

    def __call__(self, mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The score at `cells x m` moments, and its slopes in the mean and in the deviation."""
        gain, spread = self.sign * mean - self.reference, self.width * deviation
        if not self.improvement:
            return gain + spread, mean.new_full(mean.shape, self.sign), self.width.expand_as(mean)
        z = gain / spread
        value, slope = log_h(z)
        return value + spread.log(), self.sign * slope / spread, (1 - z * slope) / deviation
