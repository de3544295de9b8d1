"""Keeping a run within its `max_cost`."""

from __future__ import annotations

from botorch_gpei.loop.history.trials import TrialHistory
from botorch_gpei.loop.space.space import Params
from botorch_gpei.loop.translator import Translator
from botorch_gpei.loop.trial import Trial, was_run
from botorch_gpei.search.policy.cheap import FINISH

_UNKNOWN = 0.01  # of the limit: what a trial counts for, while no cost is known
_SECOND_TRIES = 8  # suggestions, among which one may cost little enough


class Spending:
    """No trial starts that is expected to take the run's cost above the limit."""

    def __init__(self, history: TrialHistory, translator: Translator, limit: float) -> None:
        self._history, self._translator, self.limit = history, translator, limit
        self._refused_at: int | None = None  # the number of changes when nothing was affordable

    def affordable(self, points: list[Params], running: list[Trial]) -> list[Params]:
        """Those of the points that fit in what is left, taken in their order."""
        return self._within(self._left(running), points)

    def suggest(self, count: int, fixed: Params, running: list[Trial]) -> list[Params]:
        """Up to `count` affordable points. The last part of the limit goes to the full level."""
        if self._refused_at == len(self._history.changes):
            return []
        left, full = self._left(running), self._history.setup.costs.full | fixed
        finishing = left <= FINISH * self.limit
        points = self._suggested(count, full if finishing else fixed)
        if full != fixed and not finishing:
            raised = self._history.setup.space.active(points[0] | full)
            if sum(self._expected([*points, raised])) > left:
                points = self._suggested(count, full)
        points = self._within(left, points)
        if not points:
            points = self._within(left, self._suggested(_SECOND_TRIES, full))[:count]
        if not points and not self._history.trials:
            raise ValueError(f"max_cost={self.limit:g} is less than the cost of one evaluation")
        self._refused_at = None if points else len(self._history.changes)
        return points

    def _within(self, left: float, points: list[Params]) -> list[Params]:
        kept = []
        for point, cost in zip(points, self._expected(points), strict=True):
            if cost <= left:
                kept.append(point)
                left -= cost
        return kept

    def _suggested(self, count: int, fixed: Params) -> list[Params]:
        start = len(self._history.trials)
        return self._translator.suggest(range(start, start + count), None, fixed)

    def _left(self, running: list[Trial]) -> float:
        trials = [*filter(was_run, self._history.trials), *running]
        spent = sum(self._translator.costs(trials, _UNKNOWN * self.limit))
        return self.limit * (1 + 1e-9) - spent

    def _expected(self, points: list[Params]) -> list[float]:
        costs = self._history.setup.costs
        plans = [Trial(0, point, cost=costs.foreseen(point)) for point in points]
        return self._translator.costs(plans, _UNKNOWN * self.limit)
