"""`Search`: suggest, observe and recommend, on tensors."""

from __future__ import annotations

import math
import secrets
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_gpei._utils import checks
from botorch_gpei._utils.pickling import Cached, State, snapshot
from botorch_gpei.models.partitioned import PartitionedGP
from botorch_gpei.models.tensor_table import chunks
from botorch_gpei.search.domain.domain import Domain
from botorch_gpei.search.domain.errors import NoAllowedChoice
from botorch_gpei.search.policy.cycle import CyclingPolicy
from botorch_gpei.search.policy.paper import PaperPolicy
from botorch_gpei.search.policy.request import Request
from botorch_gpei.search.related.runs import RelatedRun, check_size, related_run
from botorch_gpei.search.report.importances import importances
from botorch_gpei.search.report.recommendation import Report
from botorch_gpei.search.report.weights import descriptor_weights, related_weights, reversed_runs
from botorch_gpei.search.surrogate.outcomes import Outcomes

from .algorithms import configure
from .record import Record
from .slips import unbelieved

MAX_PENDING = 16_384
Policy = CyclingPolicy | PaperPolicy


class Search(Cached):
    """Finds the best point of a noisy function, for loops that work on tensors.

    It lives on the device of `bounds` and answers in its dtype. A call that raises changes
    nothing, and only `observe`, `observe_related` and `suggest` affect later suggestions.

    Args:
        bounds: The `2 x d` box.
        maximize: False to minimise; or one of those for each objective.
        algorithm: "auto", or one of the paper's: "gp-ei", "modified-gp-ei", "improved-gp-ei" and
            "pi-gp-ucb".
        budget: The planned number of evaluations, if known.
        seed: Fixes the run.
        num_objectives: How many of the first columns of Y are objectives, up to four.
        ref_point: The worst value of interest of each objective. NaN or None means infer it.
        discrete_dims: Columns mapped to their allowed, ordered values. A `range` may be huge.
        cat_dims: Columns mapped to their allowed values, which have no order.
        log_dims: Columns that are searched on a log scale.
        inequality_constraints: Triples (indices, coefficients, rhs), each of which demands
            `sum(X[indices] * coefficients) >= rhs`.
        equality_constraints: Such triples, with `==`.
        nonlinear_inequality_constraints: Functions of one point (`d`) that are `>= 0` where it is
            allowed. One with the attribute `batched = True` takes `... x d` points, and one with
            the attribute `columns` reads only those.
        conditions: `{column: {parent: values}}`. The column is active only if each parent, a
            discrete or categorical column, is active and has one of the values. An inactive column
            makes no difference, and counts as 0 in a sum. A linear constraint does not apply where
            a condition shared by all its terms of one sign fails. Nor does a function where one
            of its `columns` is inactive.
        descriptors: Columns of `cat_dims` mapped to a row of numbers for each of their values, in
            the order of those. NaN is a missing entry. Such a column may have 10,000 values.
        settings: Changes to the algorithm's defaults, listed in docs/algorithms.md.

    Example:
        >>> search = Search(bounds)
        >>> for _ in range(25):
        ...     X = search.suggest(q=4)
        ...     search.observe(X, f(X).unsqueeze(-1))
        >>> x, mean, sem = search.recommend()
    """

    def __init__(
        self,
        bounds: Tensor,
        *,
        maximize: bool | Sequence[bool] = True,
        algorithm: str = "auto",
        budget: int | None = None,
        seed: int | None = None,
        num_objectives: int = 1,
        ref_point: Sequence[float] | Tensor | None = None,
        discrete_dims: Mapping[int, Any] | None = None,
        cat_dims: Mapping[int, Any] | None = None,
        log_dims: Collection[int] = (),
        inequality_constraints: Collection[tuple[Any, Any, float]] | None = None,
        equality_constraints: Collection[tuple[Any, Any, float]] | None = None,
        nonlinear_inequality_constraints: Collection[Any] | None = None,
        conditions: Mapping[int, Mapping[int, Any]] | None = None,
        descriptors: Mapping[int, Any] | None = None,
        **settings: Any,
    ) -> None:
        space = {
            "discrete_dims": discrete_dims,
            "cat_dims": cat_dims,
            "log_dims": log_dims,
            "inequality_constraints": inequality_constraints,
            "equality_constraints": equality_constraints,
            "nonlinear_inequality_constraints": nonlinear_inequality_constraints,
            "conditions": conditions,
            "descriptors": descriptors,
        }
        arguments = snapshot(space | {"bounds": bounds})
        self._domain = Domain(**arguments)
        self._budget = None if budget is None else checks.whole("budget", budget)
        self._seed = secrets.randbits(63) if seed is None else checks.whole("seed", seed, 0)
        self._algorithm = configure(algorithm, self._budget, settings)
        if descriptors:
            self._algorithm.check_fitted("descriptors")
        self._dtype = bounds.dtype
        most = None if self._algorithm.fitted else 1
        self._record = Record(self._domain.bounds, maximize, num_objectives, most)
        self._reference = self._record.signed_reference(ref_point)
        objectives = {
            "maximize": maximize,
            "num_objectives": num_objectives,
            "ref_point": ref_point,
        }
        run = {"algorithm": algorithm, "budget": self._budget, "seed": self._seed, **settings}
        self._arguments = arguments | snapshot(objectives) | run  # for a pickle
        self._related: list[RelatedRun] = []
        self._reversed: set[int] = set()  # related runs of which a suggestion has warned
        self._next_step = 0
        self._next_turn: int | None = None
        self._state: tuple[Outcomes, Policy] | None = None  # as of the last suggestion
        self._preview: Outcomes | None = None  # a copy that has seen more since
        self._report: Report | None = None
        self._importances: Tensor | None = None

    @property
    def model(self) -> PartitionedGP | None:
        """A copy of the first objective's model, or None before the first success.

        It maximises on the unit cube. Under "auto" its outputs are also scaled and warped.
        """
        with torch.inference_mode():
            model = self._current().surrogates[0].on_the_cube()
        return deepcopy(model)

    def suggest(
        self,
        q: int = 1,
        *,
        X_pending: Tensor | None = None,
        fixed_features: Mapping[int, float] | None = None,
        choices: Tensor | None = None,
        step: int | None = None,
    ) -> Tensor:
        """The `q x d` points to evaluate next, apart from each other and from those pending.

        Args:
            q: How many points.
            X_pending: `p x d` points that are being evaluated.
            fixed_features: Values for some columns.
            choices: `c x d` points, if only these can be evaluated.
            step: The number of the first point in the run, which fixes its random choices. For
                hosts that number their own trials; by default the search counts.
        """
        q = checks.whole("q", q)
        domain = self._domain
        pending = domain.bounds[:0] if X_pending is None else domain.check(X_pending, "X_pending")
        if q + len(pending) > MAX_PENDING:
            raise ValueError(
                f"q = {q} and {len(pending)} pending points exceed the limit of {MAX_PENDING}"
            )
        if step is None:
            step = max(self._next_step, len(self._record) + len(pending))
        step = checks.whole("step", step, 0)
        if fixed_features:
            domain = domain.fixing(fixed_features)
        if choices is not None:
            choices = _allowed(domain, domain.check(choices, "choices"))
        with torch.inference_mode():
            X = self._suggest(range(step, step + q), domain, domain.encode(pending), choices)
        X = X.clone()
        for column, value in (fixed_features or {}).items():
            X[:, column] = value
        self._next_step = step + q
        return X.to(self._dtype)

    def observe(self, X: Tensor, Y: Tensor, Yvar: Tensor | None = None) -> None:
        """Record results, whether or not they were suggested.

        Args:
            X: `n x d` points. One that breaks a constraint on X is never recommended.
            Y: Their `n x m` results: the objectives, and then any constraints, which hold at or
                below zero. NaN or infinity means not measured. A row with nothing else is a
                failure, which the search avoids.
            Yvar: The `n x m` variances of the noise. NaN means unknown.
        """
        X = self._domain.check(X, "X")
        if self._algorithm.split is None and len(self._record) + len(X) > self._algorithm.limit:
            raise ValueError(f"one GP has a limit of {self._algorithm.limit:,} results")
        self._record.add(X, Y, Yvar, max((run.Y.shape[-1] for run in self._related), default=0))
        self._report = None
        self._importances = None

    def observe_related(self, X: Tensor, Y: Tensor, *, name: str | None = None) -> None:
        """Take in one earlier run on a similar problem. Its points are never recommended.

        Args:
            X: `n x d` points, which may lie outside the bounds. NaN is a value that it lacks.
            Y: Their results in any units, with the columns that `observe` takes. Those of the
                constraints may be left out.
            name: What errors and warnings call it. The default is its number, from 0.
        """
        self._related.append(self._checked_related(X, Y, name, len(self._related)))
        self._state = self._preview = self._report = self._importances = None

    def recommend(
        self, *, fixed_features: Mapping[int, float] | None = None, anywhere: bool = False
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The observed point (`d`) that the model thinks best, its estimates and errors (`m`).

        Under constraints it is safely feasible by the model. If no point is, it is the nearest
        to being so, and a constraint's estimate may lie above zero. With `fixed_features`, the
        observed points are moved to those values, and compete by their estimates there.
        With `anywhere`, it is the best allowed point by `predict`, whether or not it was observed.
        """
        _, X, mean, sem = self._best(fixed_features, anywhere)
        self._warn_of_wild_results("row {}".format)
        return X[0], mean[0], sem[0]

    def recommended_index(self, *, fixed_features: Mapping[int, float] | None = None) -> int:
        """The place of the recommended point, in the order of observation, before any move."""
        return int(self._best(fixed_features)[0])

    def pareto(
        self, *, fixed_features: Mapping[int, float] | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The observed points on the feasible front by the model, their estimates and errors."""
        _, X, mean, sem = self._front(fixed_features)
        self._warn_of_wild_results("row {}".format)
        return X, mean, sem

    def pareto_indices(self, *, fixed_features: Mapping[int, float] | None = None) -> list[int]:
        """The places of those points, in the order of observation."""
        return self._front(fixed_features)[0].tolist()

    def predict(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The estimates of the true values at `n x d` points, and their errors: `n x m` each."""
        U = self._domain.encode_given(self._domain.check(X, "X"))
        with torch.inference_mode():
            mean, sem = self._reported("predict").predict(U)
        return (self._record.signs * mean).to(self._dtype), sem.to(self._dtype, copy=True)

    def importances(self) -> Tensor:
        """`m x d` shares: how much each column of X moves each outcome, by the model."""
        if self._importances is None:
            with torch.inference_mode():
                self._importances = importances(self._current(), self._domain)
        return self._importances.to(self._dtype, copy=True)

    def weights(self) -> dict[str, Tensor]:
        """How far each outcome's model believes what was known beforehand.

        Under "related" is an `m x runs` tensor: about 1 for a run that explains our results, 0 for
        a useless one, and negative for one that points the wrong way. Under "descriptors" is an
        `m x d` tensor: their share in the distance between a column's values. NaN means no entry.
        """
        if not self._has_results():
            raise ValueError("there is no result yet: weights() needs one for each objective")
        outcomes = self._current()
        with torch.inference_mode():
            found = related_weights(outcomes), descriptor_weights(outcomes, self._domain)
        self._warn_of_reversed_runs(outcomes, set())
        related, descriptors = (each.to(self._dtype, copy=True) for each in found)
        return {"related": related, "descriptors": descriptors}

    def _to_plain(self) -> State:
        X, Y, sem = self._record.since(0)
        return {
            "arguments": self._arguments,
            "related": [(r.name, r.X, r.Y * self._record.signs_of(r.Y)) for r in self._related],
            "observed": (X.clone(), Y * self._record.signs, sem.square()),
            "next step": self._next_step,
            "next turn": self._next_turn,
        }

    def _from_plain(self, state: State) -> None:
        Search.__init__(self, **state["arguments"])
        for name, X, Y in state.get("related", ()):
            self.observe_related(X, Y, name=name)
        self._record.add(*state["observed"])
        self._next_step, self._next_turn = state["next step"], state["next turn"]

    def _suggest(
        self, steps: range, domain: Domain, pending: Tensor, choices: Tensor | None
    ) -> Tensor:
        # Detached while it changes: after an interruption it is rebuilt, not left half done.
        state = self._state
        preview = self._preview
        self._state = None
        self._preview = None
        outcomes, policy = state or (None, None)
        withheld = None if outcomes is None else outcomes.withheld
        outcomes = self._updated(preview if self._is_current(preview) else outcomes)
        if policy is None or withheld != outcomes.withheld:
            policy = self._new_policy()
        offered = None if choices is None else domain.encode(choices)

        self._warn_of_reversed_runs(outcomes, self._reversed)
        turn = self._turn(steps.start, outcomes)
        faces = outcomes.faces if outcomes.faces.failing else None

        def request(place: int, chosen: Sequence[Tensor]) -> Request:
            step = steps[place]
            points = torch.cat([pending, *(point[None] for point in chosen)])
            waiting = points if len(points) else None
            generator = self._generator(step)
            known = Request(step, turn + place, generator, domain, waiting, None, faces)
            return known if offered is None else known.among(offered)

        U = policy.batch(outcomes, request, len(steps))
        self._state = outcomes, policy
        self._next_turn = turn + len(steps)
        if choices is None or offered is None:
            X = domain.decode(U)
            if domain.size == math.inf:  # a repeat is the very same point, not a rounding of it
                for place, row in outcomes.repeated_rows(U):
                    X[place] = self._record.since(row)[0][0].clamp(*domain.bounds)
            return X
        nearest = [
            torch.cdist(part, offered, p=torch.inf).argmin(-1) for part in chunks(U, len(offered))
        ]
        return choices[torch.cat(nearest)]

    def _turn(self, step: int, outcomes: Outcomes) -> int:
        """The place of a step in the policy's cycle.

        Results that the search did not ask for, such as replicates, raise the step. Were they to
        take turns, some regions would never get one. A new search cannot know what was asked for,
        and takes that to be one result at each point.
        """
        if self._next_turn is None:
            return max(0, step - outcomes.repeats)
        return max(0, self._next_turn + min(0, step - self._next_step))

    def _new_policy(self) -> Policy:
        if self._algorithm.fitted:
            return CyclingPolicy(
                self._algorithm, self._domain, self._seed, self._budget, self._reference
            )
        return PaperPolicy(self._algorithm)

    def _is_current(self, outcomes: Outcomes | None) -> bool:
        return outcomes is not None and len(outcomes.points) == len(self._record)

    def _updated(self, outcomes: Outcomes | None) -> Outcomes:
        record, domain = self._record, self._domain
        X, Y, sem = record.since(0)
        slips = [
            unbelieved(X, Y[:, i], sem[:, i])
            for i in range(record.objectives if self._algorithm.fitted else 0)
        ]
        withheld = [(row, i) for i, (rows, _) in enumerate(slips) for row in rows]
        # The first results tell how many outcomes there are.
        if outcomes is None or not len(outcomes.points) or withheld != outcomes.withheld:
            outcomes = Outcomes(
                self._algorithm, domain, record.objectives, len(record.signs), self._related
            )
        outcomes.withheld = withheld
        outcomes.unchecked = [row for _, rows in slips for row in rows]
        if (start := len(outcomes.points)) < len(X):
            allowed = domain.allows(X[start:]) & ~record.barred_since(start)
            outcomes.observe(domain.encode_given(X[start:]), Y[start:], sem[start:], allowed)
        return outcomes

    def _current(self) -> Outcomes:
        """What all results teach, on a copy if need be: looking changes no run."""
        kept = None if self._state is None else self._state[0]
        for outcomes in (kept, self._preview):
            if outcomes is not None and self._is_current(outcomes):
                return outcomes
        with torch.inference_mode():
            self._preview = self._updated(deepcopy(kept))
        return self._preview

    def _has_results(self) -> bool:
        outcomes = self._current()
        return all(s.model is not None for s in outcomes.surrogates[: outcomes.objectives])

    def _has_a_candidate(self) -> bool:
        return bool(self._current().points.eligible.any())

    def _reported(self, caller: str, needs_a_candidate: bool = False) -> Report:
        if not self._has_results():
            raise ValueError(f"there is no result yet: {caller}() needs one for each objective")
        if needs_a_candidate and not self._has_a_candidate():
            raise ValueError(f"there is no result yet at an allowed point: {caller}() needs one")
        self._report = self._report or Report(self._current())
        return self._report

    def _warn_of_wild_results(self, name: Callable[[int], str]) -> None:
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

    def _warn_of_reversed_runs(self, outcomes: Outcomes, told: set[int]) -> None:
        for place in reversed_runs(outcomes):
            if place not in told:
                told.add(place)
                warnings.warn(
                    f"the related run {self._related[place].name!r} points the wrong way: it was "
                    "good where these results are poor. The search allows for that; check its "
                    "direction",
                    stacklevel=3,
                )

    def _checked_related(self, X: Tensor, Y: Tensor, name: str | None, others: int) -> RelatedRun:
        self._algorithm.check_fitted("related runs")
        self._domain.check_shape(X, "X")
        check_size(others + 1, len(X))
        return related_run(self._domain, self._record, name or str(others), X, Y)

    def _best(
        self, fixed: Mapping[int, float] | None, anywhere: bool = False
    ) -> tuple[Tensor, ...]:
        if self._record.objectives > 1:
            raise ValueError("with several objectives no one point is best; use pareto()")
        return self._answer("recommend", fixed, anywhere)

    def _front(self, fixed: Mapping[int, float] | None) -> tuple[Tensor, ...]:
        return self._answer("pareto", fixed)

    def _answer(
        self, caller: str, fixed: Mapping[int, float] | None, anywhere: bool = False
    ) -> tuple[Tensor, ...]:
        """The rows of the chosen observations, their points, the estimates and their errors."""
        domain = self._domain.fixing(fixed) if fixed else None
        observed = self._record.since(0)[0]
        with torch.inference_mode():
            report = self._reported(caller, needs_a_candidate=domain is None and not anywhere)
            if anywhere:
                found, X = report.anywhere(domain or self._domain, observed)
            elif domain is None:
                found = report.best if caller == "recommend" else report.front
                X = observed[found.rows]
            else:
                found, X = report.moved_into(domain, observed, single=caller == "recommend")
        values = X, self._record.signs * found.mean, found.sem
        return found.rows, *(tensor.to(self._dtype, copy=True) for tensor in values)

    def _generator(self, step: int) -> torch.Generator:
        """Each step has a stream of its own, so a resumed run repeats no random choice."""
        seed = np.random.SeedSequence([self._seed, step]).generate_state(1)[0]
        return torch.Generator(self._domain.bounds.device).manual_seed(int(seed))


def _allowed(domain: Domain, choices: Tensor) -> Tensor:
    if not len(choices):
        raise ValueError("choices is empty")
    if not len(choices := choices[domain.allows(choices)]):
        raise NoAllowedChoice
    return choices
