"""From an Ax experiment to its `SyncedSearch`, and back."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from botorch.utils.multi_objective.hypervolume import infer_reference_point

from botorch_gpei.models.cells.splits import split_from_json
from botorch_gpei.search.synced import SyncedSearch

from .goal import Goal
from .trials import Key, Metrics, RowMaker, Trials


class Translator:
    """The search for one goal, in Ax's terms."""

    def __init__(self, goal: Goal, settings: Mapping[str, Any], device: torch.device) -> None:
        options = {**settings, "split": split_from_json(settings["split"])}
        self.goal = goal
        self.trials = Trials()
        self.synced = SyncedSearch[Key](goal.problem, device, options)
        self._maker = RowMaker(goal)

    def read(self, trials: Trials) -> None:
        self.synced.replace(self._maker.rows(trials))
        self.trials = trials

    def suggest(
        self, n: int, pending: Iterable[Mapping[str, Any]], fixed: Mapping[str, Any], unlisted: int
    ) -> list[list[float]]:
        """`unlisted` counts the points that have been suggested, but are not yet in a trial."""
        space, arms = self.goal.space, self.trials.arms
        waiting = [*pending, *(arms[key].parameters for key in self.trials.unfinished)]
        points = [point for point in dict.fromkeys(map(space.encode, waiting)) if point is not None]
        return self.synced.suggest(n, len(arms) + unlisted, points, space.encode_fixed(fixed))

    def on_front(self, trials: Iterable[tuple[int, Mapping[str, Any]]]) -> list[Metrics]:
        """For each trial's index and point, the estimates if it is on the front, and else NaN."""
        goal, arms = self.goal, self.trials.arms
        front = {
            (key[0], goal.space.encode(arms[key].parameters)): goal.estimates(mean, sem)
            for key, _, mean, sem, _ in (self.synced.front() if self.synced.can_recommend else ())
        }
        off = {metric: (math.nan, math.nan) for o in goal.objectives for metric, _ in o.weights}
        return [front.get((index, goal.space.encode(point)), off) for index, point in trials]

    def reference_point(self) -> list[float] | None:
        """A value of each objective just behind the front; None while there is no front."""
        if not self.synced.can_recommend:
            return None
        front = self.synced.search.pareto()[1][:, : len(self.goal.objectives)]
        return infer_reference_point(front).tolist() if len(front) else None

    def predict(self, points: Iterable[Mapping[str, Any]]) -> list[Metrics]:
        """The estimates at each point; none for a point that the search knows nothing of."""
        rows = [self.goal.space.encode(point) for point in points]
        known = {row for row in rows if row is not None}
        if not known:
            return [{} for _ in rows]
        means, sems = self.synced.predict(list(known))
        found = dict(
            zip(known, map(self.goal.estimates, means.tolist(), sems.tolist()), strict=True)
        )
        return [{} if row is None else found[row] for row in rows]

    def importances(self, metric: str) -> dict[str, float] | None:
        """Each parameter's share; None unless the metric makes up a measured outcome alone."""
        names = [coding.name for coding in self.goal.space.codings]
        shares = self.synced.search.importances().tolist()
        for outcome, row in zip(self.goal.outcomes, shares, strict=True):
            if [name for name, _ in outcome.weights] == [metric] and not math.isnan(row[0]):
                return dict(zip(names, row, strict=True))
        return None
