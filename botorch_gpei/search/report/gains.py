"""What the later part of a run has gained, which tells whether going on is likely to pay."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_gpei.models.tensor_table import chunks

from .recommendation import Report

_FEWEST = 30, 4  # results, and more for each parameter; a shorter run stalls by chance
_QUIET = 0.4  # the last share of the run, in which the best must have gained little
_QUIET_IN_NOISE = 0.75  # the same, while its standard error exceeds the tolerance
_MOST_ERROR = 2.0  # tolerances; under a larger standard error, the gain could go unseen
_LITTLE = 0.5  # of the tolerance


def has_converged(report: Report, tolerance: Tensor) -> bool:
    """Whether an early result came close to each of today's best, all by today's estimates.

    Only results at the full level count, and only feasible ones compete.
    """
    outcomes, k = report.outcomes, report.objectives
    rows = outcomes.at_the_full_level.nonzero()[:, 0]
    least, each = _FEWEST
    if len(rows) < least + each * (outcomes.kinds.free - len(outcomes.kinds.levels)):
        return False
    if any(each.model is None for each in outcomes.surrogates) or not len(report.front.rows):
        return False
    best, sem = report.front.mean[:, :k], report.front.sem[:, :k]
    error = (sem.quantile(0.5, 0) / tolerance).max()
    if error > _MOST_ERROR:
        return False
    quiet = _QUIET if error < 1 else _QUIET_IN_NOISE
    early = report.feasible_among(rows[: int((1 - quiet) * len(rows))]).mean[:, :k]
    if not len(early):
        return False
    bars = best - _LITTLE * tolerance
    reached = [(early > part[:, None]).all(-1).any(-1) for part in chunks(bars, early.numel())]
    return bool(torch.cat(reached).all())
