"""The trials of an Ax experiment as the rows of a `SyncedSearch`."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from ax.core.arm import Arm
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.trial_status import TrialStatus

from botorch_gpei.integrations.curves import Curves
from botorch_gpei.search.synced import Row

from .goal import Goal, Outcome

Key = tuple[int, str]  # a trial's index and an arm's name
Metrics = dict[str, tuple[float, float]]  # mean and variance, by signature
Steps = dict[float, Metrics]  # what was reported at each step

_STATES = {s: (s.is_failed, s.is_running, s.expecting_data) for s in TrialStatus}


@dataclass
class Trials:
    """An experiment's arms, and how far each has come.

    Attributes:
        metrics: The latest results of the arms whose results count.
        unfinished: Arms that are not to be suggested again, though Ax does not list them as pending
            once they have data: those that are abandoned, or part of the way along a curve.
    """

    arms: dict[Key, Arm] = field(default_factory=dict)
    metrics: dict[Key, Metrics] = field(default_factory=dict)
    steps: dict[Key, Steps] = field(default_factory=dict)
    failed: set[Key] = field(default_factory=set)
    running: set[Key] = field(default_factory=set)
    stopped: set[Key] = field(default_factory=set)
    unfinished: list[Key] = field(default_factory=list)

    @classmethod
    def read(cls, experiment: Experiment, data: Data | None) -> Trials:
        latest, steps = _by_arm(experiment.lookup_data() if data is None else data)
        trials = cls(steps=steps)
        for index, trial in experiment.trials.items():
            failed, running, expected = _STATES[status := trial.status]
            abandoned = trial.arms if status is TrialStatus.ABANDONED else trial.abandoned_arms
            for arm in trial.arms:
                trials.arms[key := (index, arm.name)] = arm
                if failed:
                    trials.failed.add(key)
                elif arm in abandoned or (running and key in steps):
                    trials.unfinished.append(key)
                elif expected and key in latest:
                    trials.metrics[key] = latest[key]
                    if running:
                        trials.running.add(key)
                    elif status is TrialStatus.EARLY_STOPPED:
                        trials.stopped.add(key)
        return trials

    def means_of(self, arm: Arm | None) -> dict[str, float]:
        """The mean of each metric over the trials of one arm."""
        values: dict[str, list[float]] = {}
        for key in [key for key in self.metrics if arm is not None and key[1] == arm.name]:
            for metric, (mean, _) in self.metrics[key].items():
                values.setdefault(metric, []).append(mean)
        return {metric: sum(found) / len(found) for metric, found in values.items()}


class RowMaker:
    """Makes the rows for one goal. An arm is translated again only if its state has changed."""

    def __init__(self, goal: Goal) -> None:
        self.goal = goal
        self._known: dict[Key, tuple[object, Row | None]] = {}
        self._curves = [Curves(1) for _ in goal.objectives]
        self._curves += [Curves(-1, objective=False) for _ in goal.constraints]

    def rows(self, trials: Trials) -> dict[Key, Row]:
        for key in trials.arms:
            flags = key in trials.failed, key in trials.running, key in trials.stopped
            state = trials.metrics.get(key), flags
            if key not in self._known or self._known[key][0] != state:
                self._known[key] = state, self._row(trials, key)
                self._note_curves(trials, key)
        rows = {key: row for key in trials.arms if (row := self._known[key][1]) is not None}
        for curves in self._curves:
            curves.revise()
        for key in trials.stopped & trials.steps.keys() & rows.keys():
            rows[key] = self._carried_on(rows[key], key, trials.steps[key])
        return rows

    def _row(self, trials: Trials, key: Key) -> Row | None:
        """A finished arm may lack some outcomes. An objective that is not finite is a failure."""
        goal = self.goal
        if (point := goal.space.encode(trials.arms[key].parameters)) is None:
            return None
        sums = [weighted_sum(outcome, trials.metrics.get(key, {})) for outcome in goal.outcomes]
        if key in trials.failed or (None, None) in sums[: len(goal.objectives)]:
            return Row(point, (None,) * len(sums))
        if not (all(sums) if key in trials.running else any(sums)):
            return None
        y, variance = zip(*(found or (None, None) for found in sums), strict=True)
        return Row(
            point, y, variance, key not in trials.stopped and goal.space.on_the_levels(point)
        )

    def _note_curves(self, trials: Trials, key: Key) -> None:
        row = self._known[key][1]
        if row is None or key not in trials.metrics or key in trials.running:
            return
        for outcome, curves, value in zip(self.goal.outcomes, self._curves, row.y, strict=True):
            reports = _reports(outcome, trials.steps.get(key, {}))
            if key in trials.stopped:
                curves.note_stopped(reports)
            elif value is not None and reports:
                curves.note_completed(reports, value)

    def _carried_on(self, row: Row, key: Key, steps: Steps) -> Row:
        """A stopped arm's row, with an estimate of the final value of each curve."""
        y = []
        for outcome, curves, value in zip(self.goal.outcomes, self._curves, row.y, strict=True):
            if value is not None and (reports := _reports(outcome, steps)):
                value = curves.estimate(key, reports)
            y.append(None if value is None or math.isnan(value) else value)
        return row._replace(y=tuple(y))


def _by_arm(data: Data) -> tuple[dict[Key, Metrics], dict[Key, Steps]]:
    """The last value of each metric of each arm, and all values of the arms that report steps."""
    last: dict[tuple[Key, str], float] = {}
    latest: dict[Key, Metrics] = {}
    steps: dict[Key, Steps] = {}
    for row in data._data_rows:  # `data.df` would be built anew at each step
        step = math.inf if row.step is None or math.isnan(row.step) else row.step
        key = (row.trial_index, row.arm_name)
        metric = row.metric_signature
        result = row.mean, math.nan if row.se is None else row.se * row.se
        if step >= last.get((key, metric), step):
            last[key, metric] = step
            latest.setdefault(key, {})[metric] = result
        if step < math.inf:
            steps.setdefault(key, {}).setdefault(step, {})[metric] = result
    on_a_curve = {key for (key, _), step in last.items() if step < math.inf}
    return latest, {key: steps[key] for key in on_a_curve}


def _reports(outcome: Outcome, steps: Mapping[float, Metrics]) -> dict[float, float]:
    sums = {step: weighted_sum(outcome, metrics) for step, metrics in steps.items()}
    return {step: found[0] for step, found in sums.items() if found and found[0] is not None}


def weighted_sum(outcome: Outcome, metrics: Metrics) -> tuple[float | None, float | None] | None:
    """The mean and the variance, each None if unknown; or None if a metric is missing."""
    mean = -outcome.offset
    variance = 0.0
    for metric, weight in outcome.weights:
        if metric not in metrics:
            return None
        mean += weight * metrics[metric][0]
        variance += weight * weight * metrics[metric][1]
    if not math.isfinite(mean):
        return None, None
    return mean, variance if math.isfinite(variance) else None
