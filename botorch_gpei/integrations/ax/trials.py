"""One `Search`, kept in step with the trials of an Ax experiment."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from ax.core.arm import Arm
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.trial_status import TrialStatus
from torch import Tensor

from botorch_gpei.models.cells.splits import split_from_json
from botorch_gpei.search.search import Search

from .goal import Goal, Outcome
from .space import Linear, Row, domain_arguments, encode

Key = tuple[int, str]  # a trial's index and an arm's name
Metrics = dict[str, tuple[float, float]]  # mean and variance, by signature
Result = tuple[tuple[float | None, float | None], ...]  # the same by outcome; None is unknown

_STATES = {s: (s.is_failed, s.is_running, s.expecting_data) for s in TrialStatus}


@dataclass
class Trials:
    """An experiment's arms, and how far each has come."""

    arms: dict[Key, Arm] = field(default_factory=dict)
    metrics: dict[Key, Metrics] = field(default_factory=dict)
    failed: set[Key] = field(default_factory=set)
    running: set[Key] = field(default_factory=set)
    under_way: list[Key] = field(default_factory=list)  # with a part of a learning curve

    @classmethod
    def read(cls, experiment: Experiment, data: Data | None) -> Trials:
        metrics, curves = _latest(experiment.lookup_data() if data is None else data)
        trials = cls()
        for index, trial in experiment.trials.items():
            failed, running, expected = _STATES[trial.status]
            abandoned = trial.abandoned_arms
            for arm in trial.arms:
                trials.arms[key := (index, arm.name)] = arm
                if failed:
                    trials.failed.add(key)
                elif running and key in curves:
                    trials.under_way.append(key)
                elif expected and key in metrics and arm not in abandoned:
                    trials.metrics[key] = metrics[key]
                    if running:
                        trials.running.add(key)
        return trials

    def means_of(self, arm: Arm | None) -> dict[str, float]:
        """The mean of each metric over the trials of one arm."""
        values: dict[str, list[float]] = {}
        for key in [key for key in self.metrics if arm is not None and key[1] == arm.name]:
            for metric, (mean, _) in self.metrics[key].items():
                values.setdefault(metric, []).append(mean)
        return {metric: sum(found) / len(found) for metric, found in values.items()}

    def results(self, goal: Goal, earlier: Trials, known: dict[Key, Result]) -> dict[Key, Result]:
        """A finished arm may lack some outcomes. An objective that is not finite is a failure.

        What is `known` from `earlier` trials stands for the arms whose metrics are as they were.
        """
        outcomes, results = goal.outcomes, {}
        failure: Result = ((None, None),) * len(outcomes)
        for key in self.arms:
            metrics = self.metrics.get(key, {})
            if key in known and metrics == earlier.metrics.get(key):
                results[key] = known[key]
                continue
            sums = [_weighted_sum(outcome, metrics) for outcome in outcomes]
            if key in self.failed or (None, None) in sums[: len(goal.objectives)]:
                results[key] = failure
            elif all(sums) if key in self.running else any(sums):
                results[key] = tuple(found or (None, None) for found in sums)
        return results


def _latest(data: Data) -> tuple[dict[Key, Metrics], set[Key]]:
    """The last value of each metric of each arm, and the arms whose data have steps."""
    steps: dict[tuple[Key, str], float] = {}
    metrics: dict[Key, Metrics] = {}
    for row in data._data_rows:  # `data.df` would be built anew at each step
        step = math.inf if row.step is None or math.isnan(row.step) else row.step
        key, metric = (row.trial_index, row.arm_name), row.metric_signature
        if step >= steps.get((key, metric), step):
            steps[key, metric] = step
            variance = math.nan if row.se is None else row.se * row.se
            metrics.setdefault(key, {})[metric] = row.mean, variance
    return metrics, {key for (key, _), step in steps.items() if step < math.inf}


def _weighted_sum(outcome: Outcome, metrics: Metrics) -> tuple[float | None, float | None] | None:
    """None if a metric is missing."""
    mean, variance = -outcome.offset, 0.0
    for metric, weight in outcome.weights:
        if metric not in metrics:
            return None
        mean += weight * metrics[metric][0]
        variance += weight * weight * metrics[metric][1]
    if not math.isfinite(mean):
        return None, None
    return mean, variance if math.isfinite(variance) else None


class KeptSearch:
    """Gives its `Search` only the new results, and starts it again if an old one has changed."""

    def __init__(self, goal: Goal, settings: Mapping[str, Any], device: torch.device) -> None:
        self.goal, self.device = goal, device
        self.settings = {**settings, "split": split_from_json(settings["split"])}
        self.trials = Trials()
        self._restart()

    def _restart(self) -> None:
        goal, columns = self.goal, self.goal.columns
        bounds = self._tensor([[c.low for c in columns], [c.high for c in columns]])
        thresholds = [math.nan if x is None else x for x in goal.thresholds]
        self.search = Search(
            bounds,
            num_objectives=len(goal.objectives),
            ref_point=thresholds if len(thresholds) > 1 else None,
            inequality_constraints=[self._linear(c) for c in goal.inequalities],
            equality_constraints=[self._linear(c) for c in goal.equalities],
            **domain_arguments(columns),
            **self.settings,
        )
        self._seen: dict[Key, Result] = {}
        self._observed: list[Key] = []  # those of `_seen` inside the space, in the search's order

    def _tensor(self, rows: Any) -> Tensor:
        return torch.tensor(rows, dtype=torch.float64, device=self.device)

    def _linear(self, constraint: Linear) -> tuple[Tensor, Tensor, float]:
        columns, weights, least = constraint
        return torch.tensor(columns, device=self.device), self._tensor(weights), least

    def catch_up(self, trials: Trials) -> None:
        results = trials.results(self.goal, self.trials, self._seen)
        if not self._seen.items() <= results.items():
            self._restart()
        rows = {
            key: row
            for key in results
            if key not in self._seen
            and (row := encode(self.goal.columns, trials.arms[key].parameters)) is not None
        }
        if rows:
            told = np.array([results[key] for key in rows], dtype=float)  # None becomes NaN
            self.search.observe(self._tensor(list(rows.values())), *self._tensor(told).unbind(-1))
        self.trials, self._seen = trials, results
        self._observed += rows

    def suggest(
        self, n: int, pending: Iterable[Mapping[str, Any]], fixed: dict[int, float], unlisted: int
    ) -> list[Row]:
        """`unlisted` counts the points that have been suggested, but are not yet in a trial."""
        points = [*pending, *(self.trials.arms[key].parameters for key in self.trials.under_way)]
        rows = [row for p in points if (row := encode(self.goal.columns, p)) is not None]
        X = self.search.suggest(
            n,
            X_pending=self._tensor(list(dict.fromkeys(rows))) if rows else None,
            fixed_features=fixed or None,
            step=len(self.trials.arms) + unlisted,
        )
        return [tuple(row) for row in X.tolist()]

    @property
    def informed(self) -> bool:
        """Whether every objective has a result."""
        return all(
            any(self._seen[key][i][0] is not None for key in self._observed)
            for i in range(len(self.goal.objectives))
        )

    def recommend(self) -> tuple[Arm, Metrics, bool]:
        """The best arm, the estimates there, and whether they meet the constraints."""
        _, mean, sem = self.search.recommend()
        arm = self.trials.arms[self._observed[self.search.recommended_index()]]
        return arm, self.goal.estimates(mean.tolist(), sem.tolist()), bool((mean[1:] <= 0).all())

    def on_front(self, trials: Iterable[tuple[int, Mapping[str, Any]]]) -> list[Metrics]:
        """For each trial's index and point, the estimates if it is on the front, and else NaN."""
        goal, (_, means, sems) = self.goal, self.search.pareto()
        keys = [self._observed[row] for row in self.search.pareto_indices()]
        front = {
            (key[0], encode(goal.columns, self.trials.arms[key].parameters)): goal.estimates(*found)
            for key, *found in zip(keys, means.tolist(), sems.tolist(), strict=True)
        }
        off = {metric: (math.nan, math.nan) for o in goal.objectives for metric, _ in o.weights}
        return [front.get((index, encode(goal.columns, point)), off) for index, point in trials]

    def predict(self, points: Iterable[Mapping[str, Any]]) -> list[Metrics]:
        """The estimates at each point; none for a point outside the space."""
        rows = [encode(self.goal.columns, point) for point in points]
        if not (inside := [row for row in rows if row is not None]):
            return [{} for _ in rows]
        means, sems = self.search.predict(self._tensor(inside))
        found = map(self.goal.estimates, means.tolist(), sems.tolist())
        return [{} if row is None else next(found) for row in rows]
