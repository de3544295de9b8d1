"""All the outcomes of a run: a surrogate for each, and the results that are in contention."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from botorch_gpei.acquisition.incumbent import undominated
from botorch_gpei.models.tensor_table import Table, recent_and_spaced, spaced
from botorch_gpei.search.algorithms import Algorithm
from botorch_gpei.search.cheap.levels import Levels
from botorch_gpei.search.cheap.pairs import Reading
from botorch_gpei.search.domain.domain import Domain
from botorch_gpei.search.related.runs import RelatedRun, means_of

from .faces import Faces
from .fitted import RECENT, FittedSurrogate
from .fixed import Surrogate
from .front import Contenders, OutcomeModel, shortlisted
from .global_fit import SAMPLE_ROWS
from .inputs import InputKinds
from .local import LocalModel
from .missing import Missing

MOST_CONTENDERS = 4096  # results that are predicted at once, after a long history
_SHORTLIST = 32  # results that stay in contention for one objective
_FRONT = 256  # the same for several; gaps finer than that add little hypervolume


class Points(Table):
    U: Tensor
    Y: Tensor  # objectives and then constraints, signed: higher is better, and above 0 feasible
    eligible: Tensor  # whether it may be recommended


class Raised(Table):
    U: Tensor  # a result's point, moved to the full level
    full: Tensor  # whether it was there already


class Outcomes:
    """Everything that is learned from the results.

    Attributes:
        all_allowed: Whether every result lies at a point that may be recommended.
        shortlist: Unless the run is `plain`, the rows that may be best. It is short, so a step's
            cost stays flat.
        withheld: The row and column of each result that looks mistyped, and counts as missing.
        unchecked: Those of their rows whose points have not been repeated.
        reading: What is done to cheap results before the surrogates see them.
    """

    def __init__(
        self,
        algorithm: Algorithm,
        domain: Domain,
        objectives: int,
        count: int,
        related: Sequence[RelatedRun],
        levels: Levels,
    ) -> None:
        like = domain.encode(domain.bounds[:0])
        self.kinds = kinds = InputKinds.of(domain, levels)
        self.related = tuple(related)
        self.surrogates = [
            FittedSurrogate(
                algorithm, like, replace(kinds, related=means_of(related, i)), i >= objectives
            )
            if algorithm.fitted
            else Surrogate(algorithm, like)
            for i in range(count)
        ]
        self._fitted = [s for s in self.surrogates if isinstance(s, FittedSurrogate)]
        self._missing = Missing(algorithm, like, kinds)
        self.faces = Faces(domain, kinds)
        self.objectives = objectives
        self.all_allowed = True
        self.withheld: list[tuple[int, int]] = []
        self.reading = Reading()
        self.unchecked: list[int] = []
        self.shortlist = like.new_zeros(0, dtype=torch.long)
        self.points = Points(U=like, Y=like.new_zeros(0, count), eligible=self.shortlist.bool())
        self._raised = Raised(U=like.clone(), full=self.shortlist.bool()) if levels else None
        self._local_incumbent: Tensor | None = None
        self._builds = self._failures = 0

    @property
    def plain(self) -> bool:
        """Whether the one surrogate's own incumbent is the incumbent, which saves a shortlist."""
        return self.all_allowed and len(self.surrogates) == 1 and self._raised is None

    @property
    def raised(self) -> Tensor:
        """The results' points at the full level, which is where they compete."""
        return self.points.U if self._raised is None else self._raised.U

    @property
    def at_the_full_level(self) -> Tensor:
        if self._raised is None:
            return torch.ones_like(self.points.eligible)
        return self._raised.full

    @property
    def num_full(self) -> int:
        """How many results lie at the full level."""
        return len(self.points) if self._raised is None else int(self._raised.full.sum())

    @property
    def recommendable(self) -> Tensor:
        return self.points.eligible & self.at_the_full_level

    @property
    def fullest(self) -> Surrogate:
        """The surrogate that has seen the most results."""
        return max(self.surrogates, key=lambda surrogate: len(surrogate.results))

    @property
    def repeats(self) -> int:
        """How many results lie at the point of an earlier one."""
        return max((surrogate.repeats.count for surrogate in self._fitted), default=0)

    @property
    def measured(self) -> list[FittedSurrogate]:
        """The objectives' surrogates and those of the measured constraints; or none, too early."""
        found = [surrogate for surrogate in self._fitted if surrogate.model]
        return found if found[: self.objectives] == self.surrogates[: self.objectives] else []

    @property
    def modelled(self) -> list[FittedSurrogate]:
        """Those, and the constraint that keeps the search from where outcomes go missing."""
        found = self.measured
        return [*found, self._missing.surrogate] if found and self._missing.by_place else found

    @property
    def informative(self) -> bool:
        """Whether the models have anything to say about where to go."""
        has_incumbent = self.plain or len(self.shortlist) > 0
        return has_incumbent and any(surrogate.informative for surrogate in self.measured)

    def models(self) -> list[OutcomeModel]:
        return [OutcomeModel(s.model, s.transform, s.warp) for s in self.modelled if s.model]

    def observe(
        self, U: Tensor, Y: Tensor, sem: Tensor, allowed: Tensor, raised: Tensor | None
    ) -> None:
        """With fidelities, `raised` holds the points as moved to the full level."""
        start = len(self.points)
        if self._raised is not None and raised is not None:
            self._raised.extend(len(U), U=raised, full=(raised - U).abs().amax(-1) < 1e-6)
            Y, sem = self.reading.aligned(Y, sem, self._raised.full[start:])
        Y = Y.clone()
        for row, column in self.withheld:
            if row >= start:
                Y[row - start, column] = torch.nan
        missing = Y.isnan()
        failed = missing.all(-1)
        eligible = allowed & ~failed
        told = failed[:, None] | ~missing  # the rows that each surrogate gets
        if self.reading.ignored:
            full = self.at_the_full_level[start:]
            eligible, told = eligible & full, told & full[:, None]
        self.points.extend(len(U), U=U, Y=Y, eligible=eligible)
        self._failures += int(failed.sum())
        self.faces.observe(U, failed)
        if self.objectives > 1:
            self._note_nadir(start)
        all_told = Y.shape[-1] == 1 and not self.reading.ignored
        for i, surrogate in enumerate(self.surrogates):
            rows = slice(None) if all_told else told[:, i].nonzero()[:, 0]
            if len(seen := U[rows]):
                surrogate.observe(seen, Y[rows, i], sem[rows, i])
        if Y.shape[-1] > 1:
            rows = (~failed).nonzero()[:, 0]
            self._missing.observe(self.points.U, start + rows, missing[rows])
        if not allowed.all():
            self.all_allowed = False
            for surrogate in self._fitted:
                surrogate.repeats.bar(U[~allowed])
        if not self.plain and (modelled := self.modelled):
            builds = sum(surrogate.builds for surrogate in modelled)
            self._shorten(start if builds == self._builds else 0)
            self._builds = builds

    def tried(self, U: Tensor) -> Tensor:
        fullest = self.fullest
        assert isinstance(fullest, FittedSurrogate)
        return fullest.repeats.tried(U)

    def among_failures(self, point: Tensor) -> bool:
        """Whether the evaluations nearest to the point have all failed."""
        count = 2 * len(point) + 2  # fewer would seldom surround it, and often be bad luck
        if self._failures < count:
            return False
        rows = recent_and_spaced(len(self.points), MOST_CONTENDERS, point.device)
        nearest = (self.points.U[rows] - point).norm(dim=-1).topk(count, largest=False)
        return bool(self.points.Y[rows[nearest.indices]].isnan().all())

    def repeated_rows(self, U: Tensor) -> list[tuple[int, int]]:
        """For each of `U` that has been tried, its place and that of the nearest result."""
        places = self.tried(U).nonzero()[:, 0].tolist() if self._fitted else []
        return [(place, self._nearest_twin(U[place])) for place in places]

    def complete(self) -> Tensor:
        """Which rows have every objective; and every constraint, if the place explains a gap."""
        counted = [s.model is not None and self._missing.by_place for s in self.surrogates]
        counted[: self.objectives] = [True] * self.objectives
        return ~self.points.Y[:, counted].isnan().any(-1)

    def answered(self) -> Tensor:
        """Which rows neither failed, nor lie where an outcome goes missing."""
        return self.complete() if self._missing.by_place else ~self.points.Y.isnan().all(-1)

    def contenders(self, margin: float, most: int, domain: Domain | None = None) -> Contenders:
        """The points that may be best by the global models, moved into a domain with a box.

        A plain run, which has no shortlist, gives `most` good points from all over.
        """
        models = self.models()
        if self.plain:
            contenders = Contenders.best_of(models[0], most)
        else:
            U = self.raised[self.shortlist]
            contenders = Contenders.at(models, self.objectives, U, margin)
        if domain is None or domain.box is None:
            return contenders
        U = domain.snap(self.spread_sample(contenders.U))
        return Contenders.at(models, self.objectives, U, margin)

    def spread_sample(self, first: Tensor) -> Tensor:
        """These points, and then observed ones from all through the run."""
        U = self.points.U
        return torch.cat([first, U[recent_and_spaced(len(U), SAMPLE_ROWS, U.device)]])

    def local_contenders(self, margin: float, domain: Domain) -> tuple[LocalModel, Contenders]:
        """For one objective: its local model, and the points that may be best by the local ones."""
        centre = None if self.plain else self.local_centre(margin)
        local = self.modelled[0].local(centre)
        # A local model would follow each single failure of a chance.
        limits = (s if s.repeats.by_chance else s.local(centre) for s in self.modelled[1:])
        models = [OutcomeModel(m.model, m.transform, m.warp) for m in (local, *limits) if m.model]
        if centre is None:
            V, means, best = local.ranked()
            U = local.transform.invert(V[best])
            return local, Contenders(models, 1, U, means[best][None])
        points = self.points
        U = torch.cat(
            [self.raised[self.shortlist], self.raised[-RECENT:][points.eligible[-RECENT:]]]
        )
        U = U[(U - centre).norm(dim=-1).topk(min(len(U), 2 * _SHORTLIST), largest=False).indices]
        if domain.box is not None:
            return local, Contenders.at(models, 1, domain.snap(U), margin)
        contenders = Contenders.at(models, 1, U, margin)
        self._local_incumbent = contenders.incumbent
        return local, contenders

    def local_centre(self, margin: float = 0.0) -> Tensor:
        """The global models' incumbent; or the local ones', if they can see both."""
        incumbent = self.contenders(margin, 1).incumbent
        if self._local_incumbent is not None and self.modelled[0].sees_locally(incumbent):
            return self._local_incumbent
        return incumbent

    def incumbent(self) -> Tensor:
        """The best observed point by the models, or one from the middle of the front."""
        surrogate = self.modelled[0]
        return surrogate.incumbent(surrogate.warp).point if self.plain else self.best_results(1)[0]

    def best_results(self, most: int) -> Tensor:
        """Leading points, exactly as they were observed."""
        if self.plain:
            y = self.points.Y[:, 0].nan_to_num(-torch.inf, neginf=-torch.inf)
            return self.points.U[y.argsort(descending=True, stable=True)[:most]]
        found = self.contenders(0.0, 1)
        return found.U[found.ranking(most)]

    def challenger(self) -> Tensor | None:
        """A lone result so far above the incumbent that the models do not believe it."""
        if not self.plain:
            return None
        surrogate = self.modelled[0]
        _, point, confirmed = surrogate.challenge(surrogate.warp)
        return None if confirmed else point

    def likeliest(self, U: Tensor) -> Tensor:
        """The places of those of too many points that the global models put first."""
        means = torch.stack([s.moments(U)[0] for s in self.surrogates], -1).nan_to_num()
        return shortlisted(means, 0.0, self.objectives, MOST_CONTENDERS, _SHORTLIST)

    def _nearest_twin(self, point: Tensor) -> int:
        """The first column rules out most rows of a long run, at a part of the cost."""
        U = self.points.U
        rows = ((U[:, 0] - point[0]).abs() < 1e-4).nonzero()[:, 0]
        return int(rows[(U[rows] - point).abs().amax(-1).argmin()])

    def _note_nadir(self, start: int) -> None:
        new = spaced(len(self.points) - start, MOST_CONTENDERS, self.shortlist.device)
        Y = self.points.Y[torch.cat([self.shortlist, new + start])].nan_to_num(-torch.inf)
        Y = Y[(Y[:, self.objectives :] >= 0).all(-1), : self.objectives]
        if len(Y := Y[Y.isfinite().all(-1)]):
            worst = Y[undominated(Y)].amin(0).tolist()
            for surrogate, value in zip(self._fitted, worst, strict=False):
                surrogate.nadir = value

    def _shorten(self, start: int) -> None:
        """Let the rows from `start` on compete with the shortlist."""
        points, k = self.points, self.objectives
        new = points.eligible[start:].nonzero()[:, 0] + start
        if len(new) > MOST_CONTENDERS:  # too many to predict: go by their results first
            Y = points.Y[new].nan_to_num(-1e100)
            new = new[shortlisted(Y, 0.0, k, MOST_CONTENDERS, _SHORTLIST)]
        rows = torch.cat([self.shortlist[self.shortlist < start], new])
        most = _SHORTLIST if k == 1 else _FRONT
        if len(rows) > most:
            found = Contenders.at(self.models(), k, self.raised[rows])
            rows = rows[shortlisted(found.mean.T, found.limits.T, k, most, _SHORTLIST)]
        self.shortlist = rows
