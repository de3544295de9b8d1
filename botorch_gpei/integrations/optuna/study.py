"""An Optuna study as the problem and the rows of a `SyncedSearch`."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from itertools import islice
from typing import Any

import torch
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from botorch_gpei.loop.trial import Best
from botorch_gpei.search.problem import Problem
from botorch_gpei.search.synced import Estimate, Row, SyncedSearch

from .conditions import Conditions, Usage
from .distributions import Coding, contains, value_at
from .knowledge import Knowledge
from .outcomes import StudyOutcomes, constraints_of, earlier_tries
from .ranges import Ranges, Space
from .suggestions import suggested

_UNUSED = 0.5  # the position of a parameter that a trial did without
_OVERTAKEN = 10  # later trials that must have finished, before a running one may count as dead


class StudyReader:
    """Reads each of one study's trials once, unless what their entries mean changes.

    Attributes:
        space: The ranges that the search keeps to.
        codings: Those of them that it models, in the order of a row.
    """

    def __init__(
        self, study: Study, seed: int, device: torch.device, algorithm: str, knowledge: Knowledge
    ) -> None:
        self._knowledge = knowledge
        self._study = study._storage, study._study_id
        self._outcomes = StudyOutcomes(study, model_constraints=algorithm == "auto")
        self._synced = SyncedSearch[int](
            Problem(()), device, {"algorithm": algorithm, "seed": seed}
        )
        self._ranges = Ranges()
        self._finished: dict[int, FrozenTrial] = {}  # in the order in which they were read
        self._running: list[FrozenTrial] = []
        self._retried: set[int] = set()
        self._edited: dict[str, int] = {}  # when each dependent range took its present form
        self._meaning: object = None  # of the rows that the search has
        self._translated = 0  # how many of the finished trials
        self._noted = 0  # how many of them the conditions have seen
        self._move_to({})

    def follows(self, study: Study, trials: list[FrozenTrial]) -> bool:
        """Whether this is still the same study. A name, and even an id, may be used again."""
        if self._study[0] is not study._storage or self._study[1] != study._study_id:
            return False
        last = next(reversed(self._finished.values()), None)
        if last is None or last.number >= len(trials):
            return last is None
        now = trials[last.number]
        return (now.datetime_complete, now.values) == (last.datetime_complete, last.values)

    def read(self, trials: list[FrozenTrial]) -> None:
        """Take in the study's trials, of which only the new and the running ones cost anything."""
        self._running = []
        for trial in [trial for trial in trials if trial.number not in self._finished]:
            if trial.state == TrialState.RUNNING:
                trial = _snapshot(trial)
                self._running.append(trial)
            elif trial.state.is_finished():
                self._finished[trial.number] = trial
                self._outcomes.note(trial)
            self._ranges.note(trial)
            self._retried.update(earlier_tries(trial))

    def ranges(self) -> Space:
        return self._ranges.current()

    def update(self, space: Space) -> None:
        """Bring the search up to date with the trials read, on this space."""
        edited = {name: self._ranges.last_edit(name) for name in space if space[name] is None}
        if space != self.space or edited != self._edited:
            self._move_to(space)
            self._edited = edited
        finished = list(self._finished.values())
        self._conditions.note([self._usage(t) for t in finished[self._noted :] if self._inside(t)])
        self._noted = len(finished)
        conditions = {name: found for name, found in self._conditions.found.items() if found}
        self._constraints = self._outcomes.modelled
        whole = any(trial.state == TrialState.COMPLETE for trial in finished)
        if whole:
            self._knowledge.check_names(space.keys())
        self._flags = self._outcomes.unmodelled
        related = whole and bool(self._knowledge.related)
        meaning = space, edited, conditions, self._constraints, self._flags, related
        if self._outcomes.curves.revise() or meaning != self._meaning:
            self._synced.describe(self._problem(conditions))
            self._synced.replace({})
            if self.codings and meaning != self._meaning:
                self._relate(whole)
            self._meaning, self._translated = meaning, 0
        self._synced.update({t.number: self._row(t) for t in finished[self._translated :]})
        self._synced.update(dict.fromkeys(self._retried))
        self._translated = len(finished)

    def pending(self, number: int) -> list[list[float]]:
        """Where the running trials lie, other than this one and any that seem dead."""
        others = (trial for trial in self._running if trial.number != number)
        points = (self._point(trial) for trial in others if not self._seems_dead(trial))
        return [point for point in points if point is not None]

    def suggest(
        self, number: int, pending: list[list[float]], fixed: Mapping[str, Any]
    ) -> list[float]:
        """`fixed` has the parameters whose values the trial will get, whatever is suggested."""
        features = {
            i: coding.encode(fixed[name], coding.distribution)
            for i, (name, coding) in enumerate(self.codings.items())
            if name in fixed and coding.distribution and contains(coding.distribution, fixed[name])
        }
        step = number - sum(earlier < number for earlier in self._retried)
        return self._synced.suggest(1, step, pending, features)[0]

    def answer(self) -> list[Best]:
        """The completed trials that the model thinks best and feasible: one, or a front."""
        if not self.codings or not self._synced.can_recommend:
            raise ValueError("there is no result yet in the current ranges, or nothing to choose")
        several = len(self._outcomes.maximize) > 1
        found = self._synced.front() if several else [self._synced.best()]
        return [self._as_best(estimate) for estimate in found if estimate.feasible]

    def weights(self, objective: int) -> dict[str, dict[str, float]]:
        if not self.codings:
            raise ValueError("there is no result yet, or nothing to choose")
        return self._synced.weights(objective, list(self.codings))

    def _seems_dead(self, trial: FrozenTrial) -> bool:
        """Whether many later trials have finished, and it has had twice the time of the longest."""
        latest = islice(reversed(self._finished.values()), 10 * _OVERTAKEN)
        later = [t for t in latest if t.number > trial.number and t.duration is not None]
        if len(later) < _OVERTAKEN or trial.datetime_start is None:
            return False
        now = max(t.datetime_complete for t in later if t.datetime_complete)
        return now - trial.datetime_start > 2 * max(
            t.duration for t in later if t.duration is not None
        )

    def _relate(self, whole: bool) -> None:
        """Until a trial has shown the `whole` space, a study may only seem to share none of it."""
        outcomes = self._outcomes.maximize, self._constraints
        for name, rows in self._knowledge.rows(self.codings, *outcomes).items():
            with nullcontext() if whole else suppress(ValueError):
                self._synced.relate({name: rows})

    def _move_to(self, space: Space) -> None:
        self.codings = {
            name: Coding(found, self._knowledge.descriptors(name, found))
            for name, found in space.items()
            if found is None or not found.single()
        }
        self.space = space
        self._conditions = Conditions(self.codings)
        self._noted = 0

    def _problem(self, conditions: Mapping[Any, Any]) -> Problem:
        place = list(self.codings).index
        columns = []
        for name, coding in self.codings.items():
            when = conditions.get(name, {}).items()
            columns.append(coding.column(tuple((place(parent), at) for parent, at in when)))
        return Problem(tuple(columns), maximize=tuple(self._outcomes.maximize))

    def _as_best(self, estimate: Estimate[int]) -> Best:
        count = len(self._outcomes.maximize)
        names = ["value"] if count == 1 else [f"values_{i}" for i in range(count)]
        names += [f"constraints_{name}" for name in self._constraints]
        means = dict(zip(names, estimate.mean, strict=True))
        sems = dict(zip(names, estimate.sem, strict=True))
        params = dict(self._finished[estimate.key].params)
        return Best(params, estimate.mean[0], estimate.sem[0], estimate.key, means, sems)

    def _row(self, trial: FrozenTrial) -> Row | None:
        if trial.number in self._retried or (point := self._point(trial)) is None:
            return None
        entries = dict(zip(self.codings, point, strict=True))
        active = self._conditions.active
        idle = [name for name in self._constraints if not active(("constraint", name), entries)]
        values = self._outcomes.row(trial, self._constraints, idle)
        y = tuple(value if math.isfinite(value) else None for value in values)
        failed = all(value is None for value in y)
        # No model says whether a trial meets a flag that the objective gained after it.
        late = (name for name, since in self._flags.items() if trial.number < since)
        unchecked = any(active(("constraint", name), entries) for name in late)
        sound = trial.state == TrialState.COMPLETE and not unchecked
        return Row(point, y, recommendable=failed or sound)

    def _usage(self, trial: FrozenTrial) -> Usage:
        asked = {name: found for name, found in trial.distributions.items() if name in self.codings}
        entries = {n: self.codings[n].encode(trial.params[n], found) for n, found in asked.items()}
        names = [*asked, *(("constraint", name) for name in constraints_of(trial))]
        return Usage(names, entries, whole=trial.state == TrialState.COMPLETE)

    def _inside(self, trial: FrozenTrial) -> bool:
        params, asked = trial.params, trial.distributions
        if any(name in params and trial.number < since for name, since in self._edited.items()):
            return False
        return all(
            contains(self.space[n] or asked[n], params[n]) for n in self.space & params.keys()
        )

    def _point(self, trial: FrozenTrial) -> list[float] | None:
        """Where the trial lies, or None if outside the space or nowhere yet.

        One that is running, or stopped early, lies at its suggestion in the parameters that it has
        not asked for.
        """
        params = trial.params
        asked = trial.distributions
        positions = suggested(trial.system_attrs)
        if not (self._inside(trial) and any(n in params or n in positions for n in self.codings)):
            return None
        point = []
        for name, coding in self.codings.items():
            position = positions.get(name, _UNUSED)
            if name not in params:
                complete = trial.state == TrialState.COMPLETE
                point.append(coding.entry_at(_UNUSED if complete else position))
            # On a grid of its own, many positions give one value: the search hears of the one it
            # chose, or it would keep trying the others.
            elif coding.distribution is None and value_at(asked[name], position) == params[name]:
                point.append(position)
            else:
                point.append(coding.encode(params[name], asked[name]))
        return point


def _snapshot(trial: FrozenTrial) -> FrozenTrial:
    """A copy of a running trial that its own thread cannot change under us."""
    trial = copy.copy(trial)
    params, asked = dict(trial.params), dict(trial.distributions)
    trial.distributions = {name: found for name, found in asked.items() if name in params}
    trial.params = {name: params[name] for name in trial.distributions}
    return trial
