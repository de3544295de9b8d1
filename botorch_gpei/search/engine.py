"""`Engine`: the one search behind every door."""

from __future__ import annotations

import math
import secrets
import warnings
from collections.abc import Callable, Mapping, Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_gpei._utils import checks
from botorch_gpei.models.partitioned import PartitionedGP
from botorch_gpei.models.tensor_table import chunks

from .algorithms import configure
from .cheap.costs import CostModel
from .cheap.levels import Levels
from .cheap.pairs import Pairs, Reading
from .domain.domain import Domain
from .domain.errors import NoAllowedChoice
from .policy.cheap import LevelChoice
from .policy.cycle import CyclingPolicy
from .policy.paper import PaperPolicy
from .policy.request import Request
from .problem import Problem
from .record import Record
from .related.runs import RelatedRun, check_size, related_run
from .report.gains import has_converged
from .report.importances import importances
from .report.recommendation import Report
from .report.weights import descriptor_weights, related_weights, reversed_runs
from .slips import unbelieved
from .surrogate.outcomes import Outcomes

MAX_PENDING = 16_384
_PAIRED = 1024  # the first results, among which pairs are sought
Policy = CyclingPolicy | PaperPolicy
Fixed = Mapping[int, float] | None


class Answer(NamedTuple):
    """Recommended points, the rows that they come from, and their estimates and errors."""

    rows: Tensor
    X: Tensor
    mean: Tensor
    sem: Tensor


class Engine:
    """Searches a `Problem`, on float64 tensors. `Search` describes the methods and the options.

    Attributes:
        related: The earlier runs that it has taken in.
        next_step, next_turn: The place of the next suggestion in the run, and in the cycle.
    """

    def __init__(
        self,
        problem: Problem,
        device: torch.device,
        *,
        algorithm: str = "auto",
        budget: int | None = None,
        seed: int | None = None,
        **settings: Any,
    ) -> None:
        self.domain = problem.domain(device)
        self.budget = None if budget is None else checks.whole("budget", budget)
        self.seed = secrets.randbits(63) if seed is None else checks.whole("seed", seed, 0)
        self._algorithm = configure(algorithm, self.budget, settings)
        if any(column.descriptors is not None for column in problem.columns):
            self._algorithm.check_fitted("descriptors")
        self.levels = Levels(problem.columns, self.domain)
        if self.levels:
            self._algorithm.check_fitted("fidelities or costs")
        most = None if self._algorithm.fitted else 1
        self.record = Record(self.domain.bounds, problem.maximize, most)
        self._reference = self.record.signed_reference(problem.ref_point)
        self.related: list[RelatedRun] = []
        self._reversed: set[int] = set()  # related runs of which a suggestion has warned
        self.next_step = 0
        self.next_turn: int | None = None
        self._state: tuple[Outcomes, Policy] | None = None  # as of the last suggestion
        self._preview: Outcomes | None = None  # a copy that has seen more since
        self._report: Report | None = None
        self._importances: Tensor | None = None
        self._costs: CostModel | None = None
        self._pairs: Pairs | None = None
        self.has_costs = False

    def model(self) -> PartitionedGP | None:
        with torch.inference_mode():
            model = self._current().surrogates[0].on_the_cube()
        return deepcopy(model)

    def suggest(
        self,
        q: int,
        *,
        X_pending: Tensor | None,
        fixed: Fixed,
        choices: Tensor | None,
        step: int | None,
    ) -> Tensor:
        q = checks.whole("q", q)
        domain = self.domain
        pending = domain.bounds[:0] if X_pending is None else domain.check(X_pending, "X_pending")
        if q + len(pending) > MAX_PENDING:
            raise ValueError(
                f"q = {q} and {len(pending)} pending points exceed the limit of {MAX_PENDING}"
            )
        if step is None:
            step = max(self.next_step, len(self.record) + len(pending))
        step = checks.whole("step", step, 0)
        if fixed:
            domain = domain.fixing(fixed)
        if choices is not None:
            choices = _allowed(domain, domain.check(choices, "choices"))
        with torch.inference_mode():
            X = self._suggest(range(step, step + q), domain, domain.encode(pending), choices)
        X = X.clone()
        for column, value in (fixed or {}).items():
            X[:, column] = value
        self.next_step = step + q
        return X

    def observe(
        self,
        X: Tensor,
        Y: Tensor,
        Yvar: Tensor | None = None,
        *,
        cost: Tensor | None = None,
        barred: Tensor | None = None,
    ) -> None:
        """Rows that are `barred` inform the models, and are never recommended."""
        X = self.domain.check(X, "X")
        if self._algorithm.split is None and len(self.record) + len(X) > self._algorithm.limit:
            raise ValueError(f"one GP has a limit of {self._algorithm.limit:,} results")
        if cost is not None:
            self._algorithm.check_fitted("fidelities or costs")
        fewest = max((run.Y.shape[-1] for run in self.related), default=0)
        self.record.add(X, Y, Yvar, cost, barred, fewest)
        self._costs = self._pairs = None
        self.has_costs |= cost is not None
        self._report = None
        self._importances = None

    def read_related(self, X: Tensor, Y: Tensor, name: str | None, others: int) -> RelatedRun:
        """A run for `relate`, checked as though there were so many `others`."""
        self._algorithm.check_fitted("related runs")
        self.domain.check_shape(X, "X")
        check_size(others + 1, len(X))
        return related_run(self.domain, self.record, name or str(others), X, Y)

    def relate(self, *runs: RelatedRun) -> None:
        self.related += runs
        self._state = self._preview = self._report = self._importances = None

    def best(self, fixed: Fixed, anywhere: bool = False) -> Answer:
        if self.record.objectives > 1:
            raise ValueError("with several objectives no one point is best; use pareto()")
        return self._answer("recommend", fixed, anywhere)

    def front(self, fixed: Fixed) -> Answer:
        return self._answer("pareto", fixed)

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        X = self.domain.check(X, "X")
        with torch.inference_mode():
            report = self._reported("predict")
            if (full := self.levels.is_full(X)).any():
                self._check_full_level("predict")
            mean, sem = report.predict(self.domain.encode_given(X))
            if self.levels:
                mean, sem = report.outcomes.reading.restored(mean, sem, full)
        return self.record.signs * mean, sem

    def importances(self) -> Tensor:
        if self._importances is None:
            self._check_full_level("importances")
            with torch.inference_mode():
                self._importances = importances(self._current(), self.levels.at_full)
        return self._importances

    def converged(self, tolerances: Sequence[float]) -> bool:
        if len(tolerances) != (objectives := self.record.objectives):
            raise ValueError(f"tolerance must hold one number for each of {objectives} objectives")
        tolerance = self.domain.bounds.new_tensor(
            [checks.positive("tolerance", x) for x in tolerances]
        )
        if not (self.has_results() and self.has_a_candidate()):
            return False
        with torch.inference_mode():
            return has_converged(self._reported("converged"), tolerance)

    def weights(self) -> dict[str, Tensor]:
        if not self.has_results():
            raise ValueError("there is no result yet: weights() needs one for each objective")
        outcomes = self._current()
        with torch.inference_mode():
            found = related_weights(outcomes), descriptor_weights(outcomes, self.domain)
        self._warn_of_reversed_runs(outcomes, set())
        return dict(zip(("related", "descriptors"), found, strict=True))

    @property
    def costs(self) -> CostModel:
        if self._costs is None:
            X, Y, _ = self.record.since(0)
            # A crash is quick, and says nothing of what a result would cost.
            known = self.record.costs.masked_fill(Y.isnan().all(-1), torch.nan)
            self._costs = CostModel(self.domain, self.levels, X, known)
        return self._costs

    def has_results(self) -> bool:
        outcomes = self._current()
        return all(s.model is not None for s in outcomes.surrogates[: outcomes.objectives])

    def knows_the_full_level(self) -> bool:
        if not self.levels:
            return True
        X, Y, _ = self.record.since(0)
        return bool((self.levels.is_full(X) & ~Y.isnan().all(-1)).any())

    def has_a_candidate(self) -> bool:
        return bool(self._current().recommendable.any())

    def warn_of_wild_results(self, name: Callable[[int], str]) -> None:
        """`name` words the place of a result for the user."""
        with torch.inference_mode():
            report = self._reported("recommend")
            rows = report.wild_rows
        for row in report.outcomes.unchecked:
            warnings.warn(
                f"the result of {name(row)} looks mistyped, and is set aside until a repeat "
                "confirms it. The next suggestion is that point",
                stacklevel=3,
            )
        for row in rows:
            warnings.warn(
                f"the result of {name(row)} is far better than its neighbours suggest, so "
                "estimates near it have wide errors: correct it, or evaluate that point again",
                stacklevel=3,
            )

    def _suggest(
        self, steps: range, domain: Domain, pending: Tensor, choices: Tensor | None
    ) -> Tensor:
        # Detached while it changes: after an interruption it is rebuilt, not left half done.
        state = self._state
        preview = self._preview
        self._state = None
        self._preview = None
        outcomes, policy = state or (None, None)
        withheld = None if outcomes is None else (outcomes.withheld, outcomes.reading)
        outcomes = self._updated(preview if self._is_current(preview) else outcomes)
        if policy is None or withheld != (outcomes.withheld, outcomes.reading):
            policy = self._new_policy()
        offered = None if choices is None else domain.encode(choices)

        self._warn_of_reversed_runs(outcomes, self._reversed)
        turn = self._turn(steps.start, outcomes)
        faces = outcomes.faces if outcomes.faces.failing else None
        at_full = self._at_full(domain.fixed) if self.levels else domain
        sliced = at_full.fixed != self.levels.full
        price = self.costs.price if self.has_costs and self.costs.varies else None

        def request(place: int, chosen: Sequence[Tensor]) -> Request:
            step = steps[place]
            points = torch.cat([pending, *(point[None] for point in chosen)])
            waiting = points if len(points) else None
            generator = self._generator(step)
            known = Request(
                step,
                turn + place,
                generator,
                domain,
                waiting,
                None,
                faces,
                sliced=sliced,
                price=price,
            )
            return known if offered is None else known.among(offered)

        if self.levels:
            assert isinstance(policy, CyclingPolicy)
            choice = LevelChoice(
                policy,
                outcomes,
                self.levels,
                self.costs,
                self._paired(),
                domain,
                at_full,
                self.budget,
            )
            U = choice.batch(request, len(steps))
        else:
            U = policy.batch(outcomes, request, len(steps))
        self._state = outcomes, policy
        self.next_turn = turn + len(steps)
        if choices is None or offered is None:
            X = domain.decode(U)
            if domain.size == math.inf:  # a repeat is the very same point, not a rounding of it
                for place, row in outcomes.repeated_rows(U):
                    X[place] = self.record.since(row)[0][0].clamp(*domain.bounds)
            return X
        nearest = [
            torch.cdist(part, offered, p=torch.inf).argmin(-1) for part in chunks(U, len(offered))
        ]
        return choices[torch.cat(nearest)]

    def _at_full(self, fixed: Fixed) -> Domain:
        """The part of the domain with these fixed features, and other fidelities at full."""
        if (features := self.levels.full | dict(fixed or {})) == self.levels.full:
            return self.levels.at_full
        part = self.domain.fixing(features)
        return self.levels.at_full if part.fixed == self.levels.full else part

    def _turn(self, step: int, outcomes: Outcomes) -> int:
        """The place of a step in the policy's cycle.

        Results that the search did not ask for, such as replicates, raise the step. Were they to
        take turns, some regions would never get one. A new search cannot know what was asked for,
        and takes that to be one result at each point.
        """
        if self.next_turn is None:
            return max(0, step - outcomes.repeats)
        return max(0, self.next_turn + min(0, step - self.next_step))

    def _new_policy(self) -> Policy:
        if self._algorithm.fitted:
            return CyclingPolicy(
                self._algorithm, self.domain, self.seed, self.budget, self._reference
            )
        return PaperPolicy(self._algorithm)

    def _is_current(self, outcomes: Outcomes | None) -> bool:
        return outcomes is not None and len(outcomes.points) == len(self.record)

    def _updated(self, outcomes: Outcomes | None) -> Outcomes:
        record, domain = self.record, self.domain
        X, Y, sem = record.since(0)
        alike = Y.masked_fill(~self.levels.is_full(X)[:, None], torch.nan) if self.levels else Y
        slips = [
            unbelieved(X, alike[:, i], sem[:, i])
            for i in range(record.objectives if self._algorithm.fitted else 0)
        ]
        withheld = [(row, i) for i, (rows, _) in enumerate(slips) for row in rows]
        reading = self._paired().reading if self.levels else Reading()
        # The first results tell how many outcomes there are.
        if (
            outcomes is None
            or not len(outcomes.points)
            or (withheld, reading) != (outcomes.withheld, outcomes.reading)
        ):
            outcomes = Outcomes(
                self._algorithm,
                domain,
                record.objectives,
                len(record.signs),
                self.related,
                self.levels,
            )
        outcomes.withheld, outcomes.reading = withheld, reading
        outcomes.unchecked = [row for _, rows in slips for row in rows]
        if (start := len(outcomes.points)) < len(X):
            allowed = domain.allows(X[start:]) & ~record.barred_since(start)
            raised = self.levels.raised(X[start:]) if self.levels else None
            U = domain.encode_given(X[start:])
            outcomes.observe(U, Y[start:], sem[start:], allowed, raised)
        return outcomes

    def _paired(self) -> Pairs:
        if self._pairs is None:
            X, Y, _ = (column[:_PAIRED] for column in self.record.since(0))
            objectives = Y[:, : self.record.objectives]
            self._pairs = Pairs.among(self.levels.raised(X), self.levels.is_full(X), objectives)
        return self._pairs

    def _current(self) -> Outcomes:
        """What all results teach, on a copy if need be: looking changes no run."""
        kept = None if self._state is None else self._state[0]
        for outcomes in (kept, self._preview):
            if outcomes is not None and self._is_current(outcomes):
                return outcomes
        with torch.inference_mode():
            self._preview = self._updated(deepcopy(kept))
        return self._preview

    def _reported(self, caller: str, needs_a_candidate: bool = False) -> Report:
        if not self.has_results():
            raise ValueError(f"there is no result yet: {caller}() needs one for each objective")
        if needs_a_candidate and not self.has_a_candidate():
            raise ValueError(f"there is no result yet at an allowed point: {caller}() needs one")
        self._report = self._report or Report(self._current())
        return self._report

    def _check_full_level(self, caller: str) -> None:
        if not self.knows_the_full_level():
            raise ValueError(
                f"there is no result yet at the full level of the fidelity: {caller}() needs one"
            )

    def _warn_of_reversed_runs(self, outcomes: Outcomes, told: set[int]) -> None:
        for place in reversed_runs(outcomes):
            if place not in told:
                told.add(place)
                warnings.warn(
                    f"the related run {self.related[place].name!r} points the wrong way: it was "
                    "good where these results are poor. The search allows for that; check its "
                    "direction",
                    stacklevel=3,
                )

    def _answer(self, caller: str, fixed: Fixed, anywhere: bool = False) -> Answer:
        part = self._at_full(fixed)
        domain = None if part is self.levels.at_full else part
        if part.fixed.items() >= self.levels.full.items():
            self._check_full_level(caller)
        observed = self.record.since(0)[0]
        with torch.inference_mode():
            report = self._reported(caller, needs_a_candidate=domain is None and not anywhere)
            if anywhere:
                found, X = report.anywhere(part, observed)
            elif domain is None:
                found = report.best if caller == "recommend" else report.front
                X = observed[found.rows]
            else:
                found, X = report.moved_into(domain, observed, single=caller == "recommend")
        return Answer(found.rows, X, self.record.signs * found.mean, found.sem)

    def _generator(self, step: int) -> torch.Generator:
        """Each step has a stream of its own, so a resumed run repeats no random choice."""
        seed = np.random.SeedSequence([self.seed, step]).generate_state(1)[0]
        return torch.Generator(self.domain.bounds.device).manual_seed(int(seed))


def _allowed(domain: Domain, choices: Tensor) -> Tensor:
    if not len(choices):
        raise ValueError("choices is empty")
    if not len(choices := choices[domain.allows(choices)]):
        raise NoAllowedChoice
    return choices
