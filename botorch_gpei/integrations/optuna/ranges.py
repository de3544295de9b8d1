"""Which range each parameter of an Optuna study has now.

Optuna records only the range that each trial asked for. A range that differs between trials was
either edited, and the latest one holds, or depends on a parameter suggested before it.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Sequence
from datetime import datetime
from itertools import groupby, takewhile
from typing import Any

import numpy as np
from optuna.distributions import BaseDistribution
from optuna.trial import FrozenTrial

from .distributions import Numeric
from .suggestions import suggested

Space = dict[str, BaseDistribution | None]  # None for a range that depends on another parameter

_MIN_SCHEDULE = 5  # so many ranges in a row, each end moving one way, are hardly chance
_MOST_EDITS = 3  # of a dependent range; with more stretches, it follows no simple rule
_ROUNDING = 1e-9  # relative


class Ranges:
    """The ranges that a study's trials have asked for."""

    def __init__(self) -> None:
        self._users: dict[str, dict[int, FrozenTrial]] = {}  # by parameter and trial number
        self._first: dict[str, BaseDistribution] = {}
        self._varying: set[str] = set()
        self._added: dict[str, BaseDistribution] = {}  # the latest range in an added trial
        self._latest_start = (-1, datetime.min)  # a trial's number, and when it began

    def note(self, trial: FrozenTrial) -> None:
        """Take in a trial, running or finished, in place of any earlier record of it."""
        if self._was_added(trial):
            self._added |= trial.distributions
            return
        if trial.datetime_start is not None:
            self._latest_start = max(self._latest_start, (trial.number, trial.datetime_start))
        for name, asked in trial.distributions.items():
            self._users.setdefault(name, {})[trial.number] = trial
            if self._first.setdefault(name, asked) != asked:
                self._varying.add(name)

    def _was_added(self, trial: FrozenTrial) -> bool:
        """Whether it took no time, or had ended before a trial with a lower number began."""
        (number, began), ended = self._latest_start, trial.datetime_complete
        if ended is None:
            return False
        instant = ended == trial.datetime_start and not suggested(trial.system_attrs)
        return instant or (trial.number > number and ended < began)

    def current(self) -> Space:
        """A trial that was made elsewhere counts only for names that the objective has not used."""
        space: Space = dict(sorted((self._added | self._first).items()))
        histories = {n: [t for _, t in sorted(self._users[n].items())] for n in self._varying}
        # Causes come first, so that each is settled before the ranges that may depend on it.
        for name in sorted(histories, key=lambda n: (len(_before(n, histories[n][-1])), n)):
            trials = histories[name]
            dependent = _is_dependent(name, trials, space)
            if not dependent and (since := self.last_edit(name)):
                dependent = _is_dependent(name, [t for t in trials if t.number >= since], space)
            space[name] = None if dependent else trials[-1].distributions[name]
        return space

    def last_edit(self, name: str) -> int:
        """The number of the first trial since a dependent range was last edited, or 0.

        It was edited if no one rule gives all the trials' ranges, but each of a few long stretches
        follows one.
        """
        trials = [trial for _, trial in sorted(self._users[name].items())]
        if not isinstance(self._first[name], Numeric):
            return 0
        starts: list[int] = []
        while trials and len(starts) <= _MOST_EDITS:
            start = _start_of_the_rule(name, trials)
            if starts and len(trials) - start < _MIN_SCHEDULE:
                return 0
            starts.append(trials[start].number)
            trials = trials[:start]
        return starts[0] if len(starts) > 1 and not trials else 0


def _start_of_the_rule(name: str, trials: list[FrozenTrial]) -> int:
    """From there on, the ranges are linear in the earlier parameters, or follow from one."""
    causes = [c for c in _before(name, trials[-1]) if all(c in trial.params for trial in trials)]
    X = np.array(
        [[t.distributions[c].to_internal_repr(t.params[c]) for c in causes] for t in trials]
    )
    ranges: list[Any] = [trial.distributions[name] for trial in trials]
    ends = np.array([(asked.low, asked.high) for asked in ranges], dtype=float)

    def is_linear(start: int) -> bool:
        terms = np.column_stack([X[start:], np.ones(len(X) - start)])
        fitted = terms @ np.linalg.lstsq(terms, ends[start:])[0]
        return np.allclose(fitted, ends[start:], 0, _ROUNDING * np.abs(ends).max())

    def is_monotone(start: int) -> bool:
        """Or each of a few values has its own range."""
        for x in X[start:].T:
            rises = np.diff(ends[start:][x.argsort()], axis=0)
            tied = np.diff(np.sort(x)) == 0
            one_way = ((rises >= 0).all(0) | (rises <= 0).all(0)).all()
            if not rises[tied].any() and (one_way or 2 * tied.sum() > len(x)):
                return True
        return start == len(X) - 1

    for follows, fewest in ((is_linear, len(causes) + 2), (is_monotone, 0)):
        start = 0 if follows(0) else bisect_left(range(len(X)), True, key=follows)
        if len(np.unique(X[start:], axis=0)) >= fewest:
            break
    return start


def _is_dependent(name: str, trials: list[FrozenTrial], space: Space) -> bool:
    """Whether ordering the trials by an earlier parameter groups the ranges as well as time."""
    in_time = _runs(name, trials)
    if not all(isinstance(asked, Numeric) for asked in in_time) or _is_schedule(in_time):
        return False
    for cause in _before(name, trials[-1]):
        # Two ranges that were edited together do not explain one another.
        now = space[cause]
        peers = [t for t in trials if cause in t.params and now in (None, t.distributions[cause])]
        values = {t.number: t.distributions[cause].to_internal_repr(t.params[cause]) for t in peers}
        by_cause = sorted(peers, key=lambda trial: values[trial.number])
        varies = len(set(values.values())) > 1
        grouped, timed = len(_runs(name, by_cause)), len(_runs(name, peers))
        if not varies or not 1 < grouped <= timed:
            continue
        # If time explains as much, each value of the cause must have its own range. Values that
        # never recur have that by default, and so cannot outweigh a single edit.
        pairs = {(values[t.number], t.distributions[name]) for t in peers}
        decides = len(pairs) == len(set(values.values()))
        single_edit = timed == 2 < len(peers) == len(pairs)
        if grouped < timed or (decides and not single_edit):
            return True
    return False


def _before(name: str, trial: FrozenTrial) -> list[str]:
    return list(takewhile(lambda other: other != name, trial.distributions))


def _runs(name: str, trials: Iterable[FrozenTrial]) -> list[BaseDistribution]:
    """The trials' ranges, with consecutive repeats left out."""
    return [asked for asked, _ in groupby(trial.distributions[name] for trial in trials)]


def _is_schedule(ranges: Sequence[Any]) -> bool:
    ends = [asked.low for asked in ranges], [asked.high for asked in ranges]
    return len(ranges) >= _MIN_SCHEDULE and all(sorted(end) in (end, end[::-1]) for end in ends)
