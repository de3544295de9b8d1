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
    """If most results tie, on an even grid, the noise is at least that of rounding to it."""
    y = model.data[1]
    levels = y[spaced(len(y), _SAMPLE, y.device)].unique()
    mostly_tied = _FEWEST_LEVELS <= len(levels) <= min(model.num_rows, _SAMPLE) / 2
    if not (mostly_tied and rules.leave_noise_free()):
        return rules
    step = levels.diff().min()
    steps = levels.diff() / step
    if (steps - steps.round()).abs().max() > _ON_THE_GRID:
        return rules
    lowest = rules.lowest.clone()
    lowest[-1].clamp_(min=((step / model.scale).square() / 12).log())
    return replace(rules, lowest=lowest)
