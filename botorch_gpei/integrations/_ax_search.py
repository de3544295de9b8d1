"""One `Search`, kept in step with the trials of an Ax experiment."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from ax.core.arm import Arm
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.optimization_config import OptimizationConfig
from ax.core.search_space import SearchSpace
from torch import Tensor

from ..models.splits import split_from_json
from ..search.search import Search
from ._ax_space import Column, Row, columns_of, domain_arguments, encode, searchable

Key = tuple[int, str]  # a trial's index and an arm's name
Result = tuple[float | None, float | None]  # mean and variance; None is a failure, or unknown


@dataclass(frozen=True)
class Goal:
    """What is searched, and the weighted sum of metrics to maximise. A `Search` serves one goal."""

    columns: tuple[Column, ...]
    weights: tuple[tuple[str, float], ...]  # by the metric's signature

    @classmethod
    def of(cls, space: SearchSpace, config: OptimizationConfig | None) -> Goal | None:
        """None if a `Search` cannot pursue it."""
        if config is None or config.is_moo_problem or config.outcome_constraints:
            return None
        weights = tuple(config.objective.metric_weights)
        return cls(columns_of(space), weights) if searchable(space) else None


@dataclass
class Trials:
    """An experiment's arms, and how far each has come."""

    arms: dict[Key, Arm] = field(default_factory=dict)
    results: dict[Key, Result] = field(default_factory=dict)
    under_way: list[Key] = field(default_factory=list)  # with a part of a learning curve

    @classmethod
    def read(cls, experiment: Experiment, data: Data | None, goal: Goal) -> Trials:
        data = experiment.lookup_data() if data is None else data
        sums, curves = _weighted_sums(data, dict(goal.weights))
        trials = cls()
        for index, trial in experiment.trials.items():
            status = trial.status
            abandoned = trial.abandoned_arms
            for arm in trial.arms:
                trials.arms[key := (index, arm.name)] = arm
                if status.is_failed:
                    trials.results[key] = (None, None)
                elif status.is_running and key in curves:
                    trials.under_way.append(key)
                elif status.expecting_data and key in sums and arm not in abandoned:
                    trials.results[key] = sums[key]
        return trials


def _weighted_sums(data: Data, weights: Mapping[str, float]) -> tuple[dict[Key, Result], set[Key]]:
    """The objective of each arm that has all of its metrics, and the arms whose data have steps."""
    last: dict[tuple[int, str, str], tuple[float, Any]] = {}
    for row in data._data_rows:  # `data.df` would be built anew at each step
        if row.metric_signature in weights:
            step = math.inf if row.step is None or math.isnan(row.step) else row.step
            name = row.trial_index, row.arm_name, row.metric_signature
            if name not in last or step >= last[name][0]:
                last[name] = step, row
    totals: dict[Key, tuple[int, float, float]] = {}
    for (index, arm, metric), (_, row) in last.items():
        count, mean, variance = totals.get((index, arm), (0, 0.0, 0.0))
        weight = weights[metric]
        sem = math.nan if row.se is None else weight * row.se
        totals[index, arm] = count + 1, mean + weight * row.mean, variance + sem * sem
    sums = {
        key: (_finite(mean), _finite(variance))
        for key, (count, mean, variance) in totals.items()
        if count == len(weights)
    }
    return sums, {name[:2] for name, (step, _) in last.items() if step < math.inf}


def _finite(x: float) -> float | None:
    return x if math.isfinite(x) else None


class KeptSearch:
    """Gives its `Search` only the new results, and starts it again if an old one has changed."""

    def __init__(self, goal: Goal, settings: Mapping[str, Any], device: torch.device) -> None:
        self.goal, self.device = goal, device
        self.settings = {**settings, "split": split_from_json(settings["split"])}
        self.trials = Trials()
        self._restart()

    def _restart(self) -> None:
        columns = self.goal.columns
        bounds = self._tensor([[c.low for c in columns], [c.high for c in columns]])
        self.search = Search(bounds, **domain_arguments(columns), **self.settings)
        self._seen: dict[Key, Result] = {}
        self._observed: list[Key] = []  # those of `_seen` inside the space, in the search's order

    def _tensor(self, rows: Any) -> Tensor:
        return torch.tensor(rows, dtype=torch.float64, device=self.device)

    def catch_up(self, experiment: Experiment, data: Data | None) -> None:
        self.trials = trials = Trials.read(experiment, data, self.goal)
        if not self._seen.items() <= trials.results.items():
            self._restart()
        rows = {
            key: row
            for key in trials.results
            if key not in self._seen
            and (row := encode(self.goal.columns, trials.arms[key].parameters)) is not None
        }
        if rows:
            results = [[math.nan if x is None else x for x in trials.results[key]] for key in rows]
            Y, Yvar = self._tensor(results).split(1, -1)
            self.search.observe(self._tensor(list(rows.values())), Y, Yvar)
        self._seen = trials.results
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

    def recommend(self) -> tuple[Arm, float, float] | None:
        """The best arm, and the mean and the standard error of the weighted sum there."""
        if all(self._seen[key][0] is None for key in self._observed):
            return None
        _, mean, sem = self.search.recommend()
        arm = self.trials.arms[self._observed[self.search.recommended_index()]]
        return arm, float(mean[0]), float(sem[0])
