"""Where an evaluation succeeds but leaves an outcome unmeasured."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_gpei.models.tensor_table import Table, recent_and_spaced
from botorch_gpei.search.algorithms import Algorithm

from .fitted import RECENT, FittedSurrogate
from .inputs import InputKinds

_EVIDENCE = 3.0  # standard errors by which the gaps must cluster
_STILL = 1.0  # the same from then on, since results that crowd along the edge disagree
_BLUR = 0.6  # the error of a mark of 1 or -1; an exact edge would need tiny lengthscales


class Marks(Table):
    """One for each evaluation that succeeded."""

    row: Tensor  # among the points of the run
    complete: Tensor


class Missing:
    """A model stays unsure where it gets no results, and so draws the search there for ever.

    If the gaps cluster, "every outcome is measured" becomes a constraint of its own. Gaps that
    fall anywhere, as for an outcome that is measured now and then, change nothing.

    Attributes:
        by_place: Whether the gaps cluster.
        surrogate: The constraint, which is up to date only then.
    """

    def __init__(self, algorithm: Algorithm, like: Tensor, kinds: InputKinds) -> None:
        self.surrogate = FittedSurrogate(algorithm, like, kinds, limit=True)
        self.by_place = False
        rows = like.new_zeros(0, dtype=torch.long)
        self._marks = Marks(row=rows, complete=rows.bool())
        self._ever: Tensor | None = None  # which outcomes have been measured
        self._any_gap = False

    def observe(self, U: Tensor, rows: Tensor, missing: Tensor) -> None:
        """`U` has all the run's points, and `missing` marks the gaps in its new `rows`.

        An outcome is missed only after its first result.
        """
        if not len(rows):
            return
        ever = (~missing).cumsum(0) > 0
        ever = ever if self._ever is None else ever | self._ever
        self._ever = ever[-1]
        complete = ~(missing & ever).any(-1)
        marks = self._marks
        marks.extend(len(rows), row=rows, complete=complete)
        self._any_gap |= not complete.all()
        needed = _STILL if self.by_place else _EVIDENCE
        self.by_place = self._any_gap and _clustering(U, marks) > needed
        if self.by_place:
            start = len(self.surrogate.results)
            y = 2 * marks.complete[start:].to(U) - 1
            self.surrogate.observe(U[marks.row[start:]], y, torch.full_like(y, _BLUR))


def _clustering(points: Tensor, marks: Marks) -> float:
    """How many standard errors more often than by chance nearest neighbours have the same mark."""
    places = recent_and_spaced(len(marks), RECENT, points.device)
    U = points[marks.row[places]]
    complete = marks.complete[places].to(U)
    distance = torch.cdist(U, U).fill_diagonal_(torch.inf)
    centred = complete - complete.mean()
    correlation = centred @ centred[distance.argmin(-1)] / centred.square().sum()
    return float(correlation) * (len(U) / 1.6) ** 0.5  # most neighbours are mutual
