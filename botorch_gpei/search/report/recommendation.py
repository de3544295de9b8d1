"""Which evaluated points are best, how sure that is, and what to expect at any other."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_gpei.acquisition.incumbent import undominated
from botorch_gpei.models.cells.cover import point_keys
from botorch_gpei.models.tensor_table import chunks
from botorch_gpei.search.domain.domain import Domain
from botorch_gpei.search.surrogate.fitted import FittedSurrogate
from botorch_gpei.search.surrogate.outcomes import MOST_CONTENDERS, Outcomes

from .anywhere import finalists
from .outcome import OutcomeReport

_CHANCE = 0.95  # of being feasible, which a recommended point needs
_SAFE = math.log(_CHANCE)
UNTRIED = -1  # in place of a row


class Estimates(NamedTuple):
    """Some rows of the results, and their `n x outcomes` means and errors."""

    rows: Tensor
    mean: Tensor
    sem: Tensor

    def take(self, places: Tensor) -> Estimates:
        return Estimates(*(column[places] for column in self))


class Report:
    """The answers from the outcomes as they stand, each worked out when it is first needed."""

    def __init__(self, outcomes: Outcomes) -> None:
        self.outcomes = outcomes
        self.points = outcomes.points
        self.objectives = outcomes.objectives

    def predict(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """`n x outcomes` estimates and errors; NaN for an outcome that was never measured."""
        return _columns([each.predict(U) for each in self._each])

    @cached_property
    def best(self) -> Estimates:
        """For one objective."""
        outcomes, points = self.outcomes, self.points
        surrogate = outcomes.surrogates[0]
        if outcomes.plain and isinstance(surrogate, FittedSurrogate):
            if surrogate.repeats.exact:
                return self._at_results(points.Y.nan_to_num(-math.inf).argmax(0))
            return self._at_results(self._row_at(self._each[0].best()))
        rows = self._rows()
        if outcomes.plain and surrogate.model and len(rows) == len(points):
            distance = (points.U - surrogate.model.incumbent()[0]).abs().amax(-1)
            rows = distance.argmin(0, keepdim=True)
        elif self._incumbent is not None and len(rows) > MOST_CONTENDERS:
            distance = (points.U[rows] - self._incumbent).norm(dim=-1)
            nearest = distance.topk(MOST_CONTENDERS, largest=False).indices
            rows = torch.cat([rows[nearest], outcomes.shortlist])
        found = self._at_results(rows)
        return found.take(self._best_of(found))

    @cached_property
    def front(self) -> Estimates:
        if self.objectives == 1:
            return self.best.take(self._front_of(self.best))
        found = self._without_beaten(self._at_results(self._rows()))
        return found.take(self._front_of(found))

    def feasible_among(self, rows: Tensor) -> Estimates:
        """Those of these rows that may be recommended, and are feasible by their estimates."""
        rows = rows[self.outcomes.recommendable[rows]]
        if len(rows) > MOST_CONTENDERS:
            rows = rows[self.outcomes.likeliest(self.points.U[rows])]
        if not len(rows):
            return Estimates(rows, self.points.Y[:0], self.points.Y[:0])
        found = self._at_results(rows)
        return found.take(self._feasible(found))

    def moved_into(self, domain: Domain, X: Tensor, single: bool) -> tuple[Estimates, Tensor]:
        """The best, or the front, of the observed points `X` when given the fixed features.

        The second tensor holds the points as they were moved.
        """
        found, moved = self._moved(domain, X)
        if not len(moved):
            raise ValueError("there is no result yet that could be moved to the fixed values")
        places = self._best_of(found) if single else self._front_of(found)
        return self._with_whole_errors(found.take(places), domain, moved[places])

    def anywhere(self, domain: Domain, X: Tensor) -> tuple[Estimates, Tensor]:
        """The best allowed point for one objective, tried or not. `X` has the observed points."""
        known, moved = self._moved(domain, X)
        leader = domain.encode(moved[self._best_of(known)] if len(moved) else moved)
        failed = ~self.outcomes.answered() | (self._verdicts & (self.points.Y < 0)).any(-1)
        U = finalists(self.outcomes, domain, self._as_passed, _CHANCE, failed, leader)
        U = U[~torch.isin(point_keys(U), point_keys(self.points.U[self.points.eligible]))]
        if not len(U) + len(moved):
            raise ValueError("there is no allowed point yet that lies among successful results")
        new = Estimates(known.rows.new_full((len(U),), UNTRIED), *self._as_passed(U))
        found = Estimates(*map(torch.cat, zip(known, new, strict=True)))
        place = self._best_of(found)
        X = torch.cat([moved, domain.decode(U)])
        return self._with_whole_errors(found.take(place), domain, X[place])

    @cached_property
    def wild_rows(self) -> list[int]:
        """The first row at each point whose result is far better than its neighbours suggest."""
        points = [each.doubt.wild for each in self._each if each.doubt is not None]
        rows = {int(self._row_at(point)) for wild in points for point in wild}
        return sorted(row for row in rows if self.outcomes.at_the_full_level[row])

    def _row_at(self, point: Tensor) -> Tensor:
        """The first row with a result there, of which one that may be recommended comes first."""
        there = (point == self.points.U).all(-1)
        return (there * (1 + self.points.eligible)).argmax(0, keepdim=True)

    def _within_a_block(self, U: Tensor) -> tuple[Tensor, Tensor]:
        return _columns([each.within_a_block(U) for each in self._each])

    def _with_whole_errors(
        self, found: Estimates, domain: Domain, X: Tensor
    ) -> tuple[Estimates, Tensor]:
        sem = self.predict(domain.encode_given(X))[1] if len(X) else found.sem
        return found._replace(sem=sem), X

    def _as_passed(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """As `predict`, for points among passes, which count as passing every verdict."""
        mean, sem = self._within_a_block(U)
        mean = torch.where(self._verdicts, mean.clamp_min(0), mean)
        return mean, sem.masked_fill(self._verdicts, 0.0)

    def _moved(self, domain: Domain, X: Tensor) -> tuple[Estimates, Tensor]:
        """The estimates at the observed points when given the fixed features, and those points."""
        points = self.points
        moved = X.clone()
        moved[:, list(domain.fixed)] = X.new_tensor(list(domain.fixed.values()))
        stays = ((moved == X) | ~domain.active(X)).all(-1)
        rows = torch.where(stays, points.eligible, ~points.Y.isnan().all(-1)).nonzero()[:, 0]
        if not len(rows):
            return Estimates(rows, points.Y[:0], points.Y[:0]), X[:0]
        if len(rows) > MOST_CONTENDERS:
            rows = rows[self.outcomes.likeliest(domain.round(points.U[rows]))]
        stays = stays[rows, None]
        U = torch.where(stays, points.U[rows], domain.snap(points.U[rows]))
        moved = torch.where(stays, moved[rows], _decoded(domain, U, moved[rows]))
        found = Estimates(rows, *self._within_a_block(U))
        # A point that was evaluated stands for those that move onto it, and comes first in a tie.
        keys, stays = point_keys(U), stays[:, 0]
        others = ~torch.isin(keys, keys[stays])
        order = torch.cat([stays.nonzero(), others.nonzero()])[:, 0]
        return found.take(order), moved[order]

    def _rows(self) -> Tensor:
        """The rows that may be recommended. If any has all that counts measured, they all do."""
        eligible = self.outcomes.recommendable
        complete = eligible & self.outcomes.complete()
        return (complete if complete.any() else eligible).nonzero()[:, 0]

    def _best_of(self, found: Estimates) -> Tensor:
        """The place of the best point that is safely feasible.

        Failing that, it is the one likeliest to be; and if none is feasible, the nearest miss.
        """
        chance = self._log_feasibility(found)
        limits = found.mean[:, 1:]
        miss = (-limits / limits.abs().amax(0)).clamp_min(0).nan_to_num().sum(-1)
        if (chance >= _SAFE).any():
            merit = found.mean[:, 0].masked_fill(chance < _SAFE, -math.inf)
        elif (miss == 0).any():
            merit = chance.masked_fill(miss > 0, -math.inf)
        else:
            merit = -miss
        return merit.argmax(0, keepdim=True)

    def _front_of(self, found: Estimates) -> Tensor:
        """The places of the feasible points that no other beats, by rising first objective."""
        places = self._feasible(found)
        places = places[undominated(found.mean[places, : self.objectives])]
        return places[found.mean[places, 0].argsort(stable=True)]

    def _feasible(self, found: Estimates) -> Tensor:
        """The places of the safely feasible points; or, if there is none, of the feasible ones."""
        feasible = (found.mean[:, self.objectives :] >= 0).all(-1)
        safe = feasible & (self._log_feasibility(found) >= _SAFE)
        return (safe if safe.any() else feasible).nonzero()[:, 0]

    def _without_beaten(self, found: Estimates) -> Estimates:
        """Until noise is seen, a point whose result is beaten needs a clear lead by the model."""
        k = self.objectives
        if any(surrogate.repeats.noisy for surrogate in self.outcomes.measured[:k]):
            return found
        found = found.take(self._feasible(found))
        Y = self.points.Y[found.rows, :k]
        if not len(Y) or Y.isnan().any():
            return found
        rivals = undominated(Y)
        highest = (found.mean + 2 * found.sem)[rivals, :k]
        lowest = (found.mean - 2 * found.sem)[:, :k]
        beaten = []
        for part in chunks(torch.arange(len(Y), device=Y.device), k * len(rivals)):
            by_result = (Y[rivals] >= Y[part, None]).all(-1)
            beaten.append((by_result & (highest >= lowest[part, None]).all(-1)).any(-1))
        return found.take(~torch.cat(beaten).index_fill_(0, rivals, False))

    @cached_property
    def _incumbent(self) -> Tensor | None:
        """Where the local models belong, if not at each surrogate's own incumbent."""
        if self.objectives > 1 or not len(self.outcomes.shortlist):
            return None
        return self.outcomes.local_centre()

    @cached_property
    def _each(self) -> list[OutcomeReport]:
        return [OutcomeReport(surrogate, self._incumbent) for surrogate in self.outcomes.surrogates]

    @cached_property
    def _verdicts(self) -> Tensor:
        """Which outcomes are limits that only pass or fail."""
        return self.points.eligible.new_tensor([each.is_verdict for each in self._each])

    def _at_results(self, rows: Tensor) -> Estimates:
        return Estimates(rows, *self.predict(self.points.U[rows]))

    def _log_feasibility(self, found: Estimates) -> Tensor:
        mean, sem = found.mean[:, self.objectives :], found.sem[:, self.objectives :]
        z = torch.where((sem == 0) & (mean == 0), math.inf, mean / sem)
        return torch.special.log_ndtr(z).nan_to_num(0.0, 0.0, -math.inf).sum(-1)


def _decoded(domain: Domain, U: Tensor, near: Tensor) -> Tensor:
    """The points of `U`, with the entries of `near` wherever only rounding tells them apart."""
    X = domain.decode(U)
    same = (X - near).abs() <= 1e-12 * domain.bounds.abs().amax(0)
    return torch.where(same & domain.constraints.met(near).all(-1, keepdim=True), near, X)


def _columns(pairs: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    means, errors = zip(*pairs, strict=True)
    return torch.stack(means, -1), torch.stack(errors, -1)
