"""Results that were rounded, such as readings of a display or accuracies on a small test set.

Their ties look like an exact function, which a fit would then follow up and down every step.
"""

from __future__ import annotations

from dataclasses import replace

from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.tensor_table import spaced

from .priors import Restrictions

_SAMPLE = 1024  # results
_FEWEST_LEVELS = 4  # fewer may be verdicts, or a plateau with a peak
_ON_THE_GRID = 0.01  # steps


def with_rounding_noise(rules: Restrictions, model: UnitModel) -> Restrictions:
    """If the results lie on a coarse, even grid, the noise is at least that of rounding to it.

    The grid must be coarse beside some input. A count on a few discrete inputs may be exact.
    """
    sample = spaced(model.num_observations, _SAMPLE, model.lower.device)
    U, y = (column[sample] for column in model.data[:2])
    levels = y.unique()
    if not (_FEWEST_LEVELS <= len(levels) <= len(y) / 2 and rules.leave_noise_free()):
        return rules
    finest_input = U.sort(0).values.diff(dim=0).count_nonzero(0).max() + 1
    gaps = levels.diff()
    step = gaps.min()
    steps = gaps / step
    if finest_input < 2 * len(levels) or (steps - steps.round()).abs().max() > _ON_THE_GRID:
        return rules
    lowest = rules.lowest.clone()
    lowest[-1].clamp_(min=((step / model.scale).square() / 12).log())
    return replace(rules, lowest=lowest)
