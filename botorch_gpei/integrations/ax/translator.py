"""From an Ax experiment to its `SyncedSearch`, and back."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from ax.core.auxiliary import AuxiliaryExperiment
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.optimization_config import OptimizationConfig
from ax.core.search_space import SearchSpace
from botorch.utils.multi_objective.hypervolume import infer_reference_point

from botorch_gpei.models.cells.splits import split_from_json
from botorch_gpei.search.synced import SyncedSearch

from .goal import Goal
from .knowledge import described, related_rows, transferable
from .space import Space
from .trials import Key, Metrics, RowMaker, Trials


class Translator:
    """The search for one goal, in Ax's terms."""

    def __init__(
        self,
        goal: Goal,
        sources: list[AuxiliaryExperiment],
        settings: Mapping[str, Any],
        device: torch.device,
    ) -> None:
        options = {**settings, "split": split_from_json(settings["split"])}
        options.pop("descriptors", None)  # the goal has them
        if goal.space.has_a_fidelity:  # the search makes its own design, and no end is planned
            options["budget"] = None
        self.goal = goal
        self.trials = Trials()
        self.synced = SyncedSearch[Key](goal.problem, device, options)
        self.sources = sources
        self.synced.relate(related_rows(sources, goal))
        self._maker = RowMaker(goal)

    @classmethod
    def of(
        cls,
        experiment: Experiment,
        data: Data | None,
        space: SearchSpace,
        config: OptimizationConfig,
        settings: Mapping[str, Any],
        device: torch.device,
        last: Translator | None,
    ) -> Translator | None:
        """One that has read the trials: the `last`, if it still serves. None if no search can."""
        trials = Trials.read(experiment, data)
        if (columns := Space.of(space, experiment.arms_by_name.values())) is None:
            return None
        columns = described(columns, space, settings.get("descriptors", {}))
        goal = Goal.of(columns, config, trials.means_of(experiment.status_quo))
        sources = transferable(experiment)
        if last is None or last.goal != goal or [*map(id, last.sources)] != [*map(id, sources)]:
            last = cls(goal, sources, settings, device)
        last.synced.replace(last._maker.rows(trials))
        last.trials = trials
        return last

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
        front = self.synced.engine.front(None).mean[:, : len(self.goal.objectives)]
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
        shares = self.synced.engine.importances().tolist()
        for outcome, row in zip(self.goal.outcomes, shares, strict=True):
            if [name for name, _ in outcome.weights] == [metric] and not math.isnan(row[0]):
                return dict(zip(names, row, strict=True))
        return None
