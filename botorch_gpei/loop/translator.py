"""From an `Optimizer`'s plain values to its `SyncedSearch`, and back."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from botorch_gpei.search.domain.errors import NoAllowedChoice, NoAllowedPoint
from botorch_gpei.search.synced import Estimate, Row, SyncedSearch

from .history.related import Related
from .history.trials import TrialHistory
from .space.space import Params
from .trial import Best, Prediction, Trial


class Translator:
    """Answers from a history's trials, which the search is given when it is next needed."""

    def __init__(self, history: TrialHistory, device: torch.device) -> None:
        self.history, self.setup, self.device = history, history.setup, device
        self.space, self.outcomes = self.setup.space, self.setup.outcomes
        self._synced = SyncedSearch[int](self.setup.problem, device, self.setup.search_options())
        self._read = 0  # how many of the history's changes
        self._related: dict[str, Related] = {}  # those that have been read
        self._offered: tuple[list[Params], Tensor] | None = None
        _ = self._synced.engine  # built now, to refuse an empty region

    def synced(self) -> SyncedSearch[int]:
        changes, trials = self.history.changes, self.history.trials
        self._synced.update({number: self._row(trials[number]) for number in changes[self._read :]})
        self._read = len(changes)
        for name, related in self.history.related.items():
            if self._related.get(name) is not related:
                try:
                    self._synced.relate({name: related.rows(self.setup)})
                except ValueError as error:  # the run has changed since it was added
                    warnings.warn(f"{error}, so it is passed over", stacklevel=2)
                self._related[name] = related
        return self._synced

    def check_related(self, name: str, related: Related) -> None:
        self.synced().check_related({name: related.rows(self.setup)})

    def suggest(
        self, numbers: range, candidates: list[Params] | None, fixed: Params
    ) -> list[Params]:
        space = self.space
        synced = self.synced()
        features = self._features(fixed)
        pending = [space.encode(trial.params) for trial in self.history.waiting.values()]
        if candidates is not None and (not self._offered or self._offered[0] is not candidates):
            self._offered = candidates, synced.tensor([*map(space.encode, candidates)])
        choices = self._offered[1] if candidates and self._offered else None
        try:
            with _naming(fixed):
                rows = synced.suggest(len(numbers), numbers.start, pending, features, choices)
        except NoAllowedChoice:
            demands = f"the constraints and fixed={fixed}" if fixed else "the constraints"
            raise ValueError(f"none of the candidates obeys {demands}") from None
        return [*map(space.decode, rows)]

    def best(self, fixed: Params, anywhere: bool) -> Best:
        features = self._features(fixed)
        synced = self._informed("best", inside=not (fixed or anywhere))
        with _naming(fixed):
            found = synced.best_anywhere(features) if anywhere else synced.best(features)
        return self._as_best(found, fixed, anywhere)

    def pareto(self, fixed: Params) -> list[Best]:
        features = self._features(fixed)
        synced = self._informed("pareto", inside=not fixed)
        with _naming(fixed):
            front = [self._as_best(estimate, fixed) for estimate in synced.front(features)]
        return sorted(front, key=lambda best: best.mean, reverse=self.setup.problem.maximize[0])

    def predict(self, points: list[Params], name: str | None) -> list[Prediction]:
        place = self.outcomes.place(name)
        if not points:
            return []
        estimates = self._informed("predict").predict([*map(self.space.encode, points)])
        mean, sem = (tensor[:, place] for tensor in estimates)
        self._check_measured(mean.isnan().all(), place)
        return [*map(Prediction, self.outcomes.value(place, mean).tolist(), sem.tolist())]

    def importances(self, name: str | None) -> dict[str, float]:
        place = self.outcomes.place(name)
        shares = self._informed("importances").engine.importances()[place]
        self._check_measured(shares.isnan().any(), place)
        pairs = zip(self.space.parameters, shares.tolist(), strict=True)
        return dict(sorted(pairs, key=lambda pair: -pair[1]))

    def weights(self, name: str | None) -> dict[str, dict[str, float]]:
        place = self.outcomes.place(name)
        return self._informed("weights").weights(place, list(self.space.parameters))

    def levels(self) -> list[Params]:
        """The values of the fidelities among which the search chooses, the full ones first."""
        return [
            self.setup.costs.full,
            *map(self.space.decode_some, self._synced.engine.levels.cheap),
        ]

    def costs(self, trials: Sequence[Trial], unknown: float = 0.0) -> list[float]:
        """Each one's cost; or what it is expected to be; or, if nothing tells, `unknown`."""
        if not self.setup.costs:
            return [1.0] * len(trials)
        costs = [trial.cost or unknown for trial in trials]
        lacking = [
            i for i, t in enumerate(trials) if not t.cost and self.space.can_encode(t.params)
        ]
        if lacking and (synced := self.synced()).engine.costs.informed:
            points = [self.space.encode(trials[i].params) for i in lacking]
            for i, cost in zip(lacking, synced.expected_costs(points), strict=True):
                costs[i] = cost
        return costs

    def _row(self, trial: Trial) -> Row | None:
        if trial.state not in ("complete", "failed"):
            return None
        params = self.history.recipe_of(trial)
        if trial.number in self.history.outside and not self.space.can_encode(params):
            return None
        if trial.state == "complete" and trial.outcomes.keys().isdisjoint(self.outcomes.places):
            return None  # all that it measured has since lost its limit
        return Row(self.space.encode(params), *self.outcomes.row(trial), cost=trial.cost)

    def _features(self, fixed: Params) -> dict[int, float]:
        """Checked values of some parameters, by column."""
        if not fixed:
            return {}
        if broken := self.setup.broken_by([fixed], partial=True)[0]:
            raise ValueError(f"fixed={fixed} breaks {broken}")
        x = self.space.encode(fixed)
        columns = self.space.columns
        return {columns[name]: x[columns[name]] for name in fixed}

    def _informed(self, caller: str, inside: bool = False) -> SyncedSearch[int]:
        outside = self.history.outside if inside else ()
        if not any(t.state == "complete" and t.number not in outside for t in self.history.trials):
            need = "one successful trial" + (" inside the space" if outside else "")
            raise ValueError(f"there is no result yet: {caller}() needs {need}")
        return self.synced()

    def _as_best(self, estimate: Estimate[Any], fixed: Params, anywhere: bool = False) -> Best:
        places, number = self.outcomes.places, estimate.key
        if number is None:
            params = {name: fixed.get(name, x) for name, x in self.space.decode(estimate.x).items()}
        else:
            params = self.history.recipe_of(self.history.trials[number])
            moved = self.space.moved(params, estimate.x, fixed) if fixed or anywhere else params
            if moved != params:
                params, number = moved, None
        means = {name: self.outcomes.value(i, estimate.mean[i]) for name, i in places.items()}
        sems = {name: estimate.sem[i] for name, i in places.items()}
        return Best(
            params, estimate.mean[0], estimate.sem[0], number, means, sems, estimate.feasible
        )

    def _check_measured(self, unknown: Tensor, place: int) -> None:
        if unknown:
            name = self.outcomes.columns[place].name
            raise ValueError(f"outcome {name!r} has not been measured yet")


@contextmanager
def _naming(fixed: Params) -> Iterator[None]:
    """Words the lack of an allowed point with the user's own names."""
    try:
        yield
    except NoAllowedPoint as error:
        raise ValueError(f"with fixed={fixed}, {error.cause}") from None
