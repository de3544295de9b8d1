"""Which evaluated points are best, how sure that is, and what to expect at any other."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from botorch_gpei.search.surrogate.fitted import FittedSurrogate
from botorch_gpei.search.surrogate.front import Contenders, undominated
from botorch_gpei.search.surrogate.outcomes import Outcomes

from .estimates import OutcomeEstimates

Estimates = tuple[Tensor, Tensor, Tensor]  # n rows, and their `n x outcomes` means and errors


class Report:
    """The answers from the outcomes as they stand, each worked out when it is first needed."""

    def __init__(self, outcomes: Outcomes) -> None:
        self.outcomes, self.points, self.tuning = outcomes, outcomes.points, outcomes.tuning

    def predict(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """`n x outcomes` estimates and errors; NaN for an outcome that was never measured."""
        pairs = zip(self.outcomes.surrogates, self._estimates, strict=True)
        return _columns([a.predict(U) if a else surrogate.moments(U) for surrogate, a in pairs])

    @cached_property
    def best(self) -> Estimates:
        """For one objective: the best point that is safely feasible.

        Failing that, it is the one likeliest to be; and if none is feasible, the nearest miss.
        """
        surrogate, points = self.outcomes.surrogates[0], self.points
        rows = points.eligible.nonzero()[:, 0]
        if self.outcomes.plain and isinstance(surrogate, FittedSurrogate):
            if surrogate.repeats.exact:
                rows = points.Y.nan_to_num(-math.inf).argmax(0)
                y, limits = points.Y[rows], torch.finfo(points.Y.dtype)
                return rows, y, (limits.eps * y.abs()).clamp_min(limits.tiny)
            assert self._estimates[0] is not None
            row, mean, sem = self._estimates[0].best()
            return row.view(1), mean.view(1, 1), sem.view(1, 1)
        if self.outcomes.plain and surrogate.model and len(rows) == len(points):
            rows = (
                (points.U - surrogate.model.incumbent()[0]).abs().amax(-1).argmin(0, keepdim=True)
            )
        elif self._incumbent is not None and len(rows) > self.tuning.most_contenders:
            distance = (points.U[rows] - self._incumbent).norm(dim=-1)
            nearest = distance.topk(self.tuning.most_contenders, largest=False).indices
            rows = torch.cat([rows[nearest], self.outcomes.shortlist])
        mean, sem = self._at_results(rows)
        chance = self._log_feasibility(mean, sem)
        safe = chance >= math.log(self.tuning.feasible_chance)
        miss = (-mean[:, 1:] / mean[:, 1:].abs().amax(0)).clamp_min(0).nan_to_num().sum(-1)
        merit = torch.where(miss > 0, -math.inf, chance) if (miss == 0).any() else -miss
        merit = mean[:, 0].masked_fill(~safe, -math.inf) if safe.any() else merit
        best = merit.argmax(0, keepdim=True)
        return rows[best], mean[best], sem[best]

    @cached_property
    def front(self) -> Estimates:
        """The feasible points that no other beats, in rising order of the first objective.

        Those that are safely feasible are preferred, if there are any.
        """
        k = self.outcomes.objectives
        rows = self.best[0] if k == 1 else self.points.eligible.nonzero()[:, 0]
        mean, sem = self.best[1:] if k == 1 else self._at_results(rows)
        feasible = (mean[:, k:] >= 0).all(-1)
        safe = feasible & (
            self._log_feasibility(mean, sem) >= math.log(self.tuning.feasible_chance)
        )
        places = (safe if safe.any() else feasible).nonzero()[:, 0]
        places = places[undominated(mean[places, :k])]
        places = places[mean[places, 0].argsort(stable=True)]
        return rows[places], mean[places], sem[places]

    @cached_property
    def _incumbent(self) -> Tensor | None:
        """Where the local models belong, if not at each surrogate's own incumbent."""
        outcomes = self.outcomes
        if outcomes.objectives > 1 or not len(outcomes.shortlist):
            return None
        contenders = Contenders(outcomes.views(), 1, self.points.U[outcomes.shortlist])
        place = (
            front if len(front := contenders.front()) else contenders.miss.argmin(0, keepdim=True)
        )
        return outcomes.refined(contenders.U[place][0])

    @cached_property
    def _estimates(self) -> list[OutcomeEstimates | None]:
        """None for the paper's model, which answers for itself, and for one without results."""
        return [
            OutcomeEstimates(s, self._incumbent)
            if isinstance(s, FittedSurrogate) and s.model
            else None
            for s in self.outcomes.surrogates
        ]

    def _at_results(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        U, found = self.points.U[rows], []
        for i, surrogate in enumerate(self.outcomes.surrogates):
            mean, sem = surrogate.moments(U)
            if self._incumbent is not None and (estimates := self._estimates[i]):
                mean, sem = estimates.refine(U, mean, sem)
            if isinstance(surrogate, FittedSurrogate) and surrogate.repeats.exact:
                y = self.points.Y[rows, i]
                mean, sem = torch.where(y.isnan(), mean, y), sem * y.isnan()
            found.append((mean, sem))
        return _columns(found)

    def _log_feasibility(self, mean: Tensor, sem: Tensor) -> Tensor:
        k = self.outcomes.objectives
        z = torch.where((sem[:, k:] == 0) & (mean[:, k:] == 0), math.inf, mean[:, k:] / sem[:, k:])
        return torch.special.log_ndtr(z).nan_to_num(0.0, 0.0, -math.inf).sum(-1)


def _columns(pairs: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    means, errors = zip(*pairs, strict=True)
    return torch.stack(means, -1), torch.stack(errors, -1)
