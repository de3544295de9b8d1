"""All the outcomes of a run: a surrogate for each, and the results that are in contention."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_gpei.models.tensor_table import Table, spaced
from botorch_gpei.search.algorithms import Algorithm
from botorch_gpei.search.domain.domain import Domain

from .fitted import FittedSurrogate
from .fixed import Surrogate
from .front import Contenders, OutcomeModel, thinned, undominated
from .inputs import InputKinds


class Points(Table):
    U: Tensor
    Y: Tensor  # objectives and then constraints, signed: higher is better, and above 0 feasible
    eligible: Tensor  # whether the domain allows the point, and it did not fail


class Outcomes:
    """Everything that is learned from the results.

    Attributes:
        plain: Whether there is one outcome and every point is allowed, so that the surrogate's own
            incumbent is the incumbent.
        shortlist: Otherwise, the rows that may be best. It is short, so a step's cost stays flat.
        incumbent: With one objective, the best feasible point that the local models last found.
    """

    def __init__(self, algorithm: Algorithm, domain: Domain, objectives: int, count: int) -> None:
        like, self.tuning = domain.encode(domain.bounds[:0]), algorithm.tuning
        kinds = InputKinds.of(domain, self.tuning)
        self.surrogates = [
            FittedSurrogate(algorithm, like, kinds, limit=i >= objectives)
            if algorithm.fitted
            else Surrogate(algorithm, like)
            for i in range(count)
        ]
        self._fitted = [s for s in self.surrogates if isinstance(s, FittedSurrogate)]
        self.objectives, self.plain = objectives, count == 1
        self.shortlist = like.new_zeros(0, dtype=torch.long)
        self.points = Points(U=like, Y=like.new_zeros(0, count), eligible=self.shortlist.bool())
        self.incumbent: Tensor | None = None
        self._builds = 0

    @property
    def fullest(self) -> Surrogate:
        """The surrogate that has seen the most results."""
        return max(self.surrogates, key=lambda surrogate: len(surrogate.results))

    @property
    def modelled(self) -> list[FittedSurrogate]:
        """The objectives' surrogates and those of the measured constraints; or none, too early."""
        found = [surrogate for surrogate in self._fitted if surrogate.model]
        return found if found[: self.objectives] == self.surrogates[: self.objectives] else []

    def views(self) -> list[OutcomeModel]:
        return [OutcomeModel(s.model, s.transform, s.warp) for s in self.modelled if s.model]

    def observe(self, U: Tensor, Y: Tensor, sem: Tensor, allowed: Tensor) -> None:
        start, missing = len(self.points), Y.isnan()
        failed = missing.all(-1)
        self.points.extend(len(U), U=U, Y=Y, eligible=allowed & ~failed)
        if self.objectives > 1:
            self._note_nadir(start)
        for i, surrogate in enumerate(self.surrogates):
            rows = slice(None) if Y.shape[-1] == 1 else (failed | ~missing[:, i]).nonzero()[:, 0]
            if len(seen := U[rows]):
                surrogate.observe(seen, Y[rows, i], sem[rows, i])
        self.plain = self.plain and bool(allowed.all())
        if not self.plain and (modelled := self.modelled):
            builds, before = sum(surrogate.builds for surrogate in modelled), self._builds
            self._builds = builds
            self._shorten(0 if builds != before else start)

    def repeated_rows(self, U: Tensor) -> list[tuple[int, int]]:
        """For each of `U` that has been tried, its place and that of the nearest result."""
        places = self._fitted[0].repeats.tried(U).nonzero()[:, 0].tolist() if self._fitted else []
        return [(i, int((self.points.U - U[i]).abs().amax(-1).argmin())) for i in places]

    def an_incumbent(self) -> Tensor:
        """A good point, found at little cost."""
        model, transform, _ = self.views()[0]
        return (
            transform.invert(model.incumbent()[0])
            if self.plain
            else self.points.U[self.shortlist[0]]
        )

    def refined(self, incumbent: Tensor) -> Tensor:
        """The local models' incumbent in place of the global one, if they can see both."""
        seen = self.incumbent is not None and self.modelled[0].sees_locally(incumbent)
        return self.incumbent if seen and self.incumbent is not None else incumbent

    def _note_nadir(self, start: int) -> None:
        new = spaced(len(self.points) - start, self.tuning.most_contenders, self.shortlist.device)
        Y = self.points.Y[torch.cat([self.shortlist, new + start])].nan_to_num(-torch.inf)
        Y = Y[(Y[:, self.objectives :] >= 0).all(-1), : self.objectives]
        if len(Y := Y[Y.isfinite().all(-1)]):
            for surrogate, worst in zip(
                self._fitted, Y[undominated(Y)].amin(0).tolist(), strict=False
            ):
                surrogate.nadir = worst

    def _shorten(self, start: int) -> None:
        """Let the rows from `start` on compete with the shortlist."""
        points, tuning = self.points, self.tuning
        new = points.eligible[start:].nonzero()[:, 0] + start
        if len(new) > tuning.most_contenders:  # too many to predict: go by their results first
            new = new[self._ranked(points.Y[new].nan_to_num(-1e100), 0.0, tuning.most_contenders)]
        rows = torch.cat([self.shortlist[self.shortlist < start], new])
        most = tuning.shortlist if self.objectives == 1 else tuning.front_points
        if len(rows) > most or (self.objectives == 1 and len(rows)):
            contenders = Contenders(self.views(), self.objectives, points.U[rows])
            rows = rows[self._ranked(contenders.mean.T, contenders.limits.T, most)]
        self.shortlist = rows

    def _ranked(self, values: Tensor, limits: Tensor | float, most: int) -> Tensor:
        """The best rows of `n x outcomes` values: the feasible by merit, the rest by their miss."""
        miss = (limits - values[:, self.objectives :]).clamp_min(0).sum(-1)
        feasible = (miss == 0).nonzero()[:, 0]
        merit = values[feasible, : self.objectives]
        if self.objectives == 1:
            best = merit[:, 0].topk(min(most, len(merit))).indices
        else:
            best = undominated(merit)
            best = best[spaced(len(best), 2 * most, best.device)]
            best = best[thinned(merit[best], most)]
        room = min(self.tuning.shortlist - len(feasible), len(miss) - len(feasible))
        nearly = miss.masked_fill(miss == 0, torch.inf).topk(max(0, room), largest=False).indices
        return torch.cat([feasible[best], nearly])
