"""The loop's edge: trials in, tensors down to a `Search`, plain values out."""

from __future__ import annotations

import re
import sys

import torch
from torch import Tensor

from botorch_gpei.loop.history.trials import TrialHistory
from botorch_gpei.loop.space.outside import cleared, walls, widened
from botorch_gpei.loop.space.space import Params
from botorch_gpei.search.search import Search

from .trial import Best, Prediction, Trial


class Translator:
    """Answers from a ledger's trials, which the search is given when it is next needed.

    Attributes:
        space: That of the search: the run's own, widened to the results that lie near it.
    """

    def __init__(self, history: TrialHistory, device: torch.device) -> None:
        self.history, self.setup, self.device = history, history.setup, device
        self.space = self.setup.space
        self._search: Search | None = self._new_search()  # now, to refuse an empty region
        self._seen, self._edition = 0, history.edition
        self._offered: tuple[list[Params], Tensor] | None = None

    def search(self) -> Search:
        # Detached while it changes: after an interruption it is rebuilt, not fed twice.
        search, self._search, history = self._search, None, self.history
        if search is None or self._edition != history.edition:
            search, self._seen, self.space = None, 0, self.setup.space
        near = (
            self._point(t) for t in history.finished[self._seen :] if t.number in history.outside
        )
        space = widened(self.space, near)
        if search is None or space is not self.space:
            self.space, self._seen, self._edition, self._offered = space, 0, history.edition, None
            search = self._new_search()
        if new := history.finished[self._seen :]:
            Y, sem = self._tensor([*map(self.setup.outcomes.row, new)]).chunk(2, -1)
            Yvar = sem.square().clamp_max(sys.float_info.max)
            search.observe(self.points([*map(self._point, new)]), Y, Yvar)
        self._seen, self._search = len(self.history.finished), search
        return search

    def best(self) -> Best:
        search = self._informed("best")
        _, mean, sem = search.recommend()
        return self._best(search.recommended_index(), mean.tolist(), sem.tolist())

    def pareto(self) -> list[Best]:
        search = self._informed("pareto")
        _, mean, sem = search.pareto()
        front = map(self._best, search.pareto_indices(), mean.tolist(), sem.tolist())
        descending = next(iter(self.setup.outcomes.objectives.values())) == "maximize"
        return sorted(front, key=lambda best: best.mean, reverse=descending)

    def predict(self, points: list[Params], name: str | None) -> list[Prediction]:
        outcomes = self.setup.outcomes
        place = outcomes.place(name)
        if not points:
            return []
        mean, sem = (t[:, place] for t in self._informed("predict").predict(self.points(points)))
        if mean.isnan().all():
            raise ValueError(f"outcome {outcomes.columns[place].name!r} has not been measured yet")
        return [*map(Prediction, outcomes.value(place, mean).tolist(), sem.tolist())]

    def importances(self, name: str | None) -> dict[str, float]:
        outcomes = self.setup.outcomes
        place = outcomes.place(name)
        shares = self._informed("importances").importances()[place]
        if shares.isnan().any():
            raise ValueError(f"outcome {outcomes.columns[place].name!r} has not been measured yet")
        pairs = zip(self.setup.space.parameters, shares.tolist(), strict=True)
        return dict(sorted(pairs, key=lambda pair: -pair[1]))

    def suggest(
        self, numbers: range, candidates: list[Params] | None, fixed: Params
    ) -> list[Params]:
        space, constraints = self.setup.space, self.setup.constraints
        if fixed and (broken := constraints.broken_by(space.active(fixed))):
            raise ValueError(f"fixed={fixed} breaks the constraint {broken!r}")
        pending, x = [trial.params for trial in self.history.waiting.values()], space.encode(fixed)
        search = self.search()
        if candidates is not None and (not self._offered or self._offered[0] is not candidates):
            self._offered = candidates, self.points(candidates)
        try:
            X = search.suggest(
                len(numbers),
                X_pending=self.points(pending) if pending else None,
                fixed_features={space.columns[name]: x[space.columns[name]] for name in fixed},
                choices=self._offered[1] if candidates and self._offered else None,
                step=numbers.start,
            )
        except ValueError as error:
            raise self._reworded(error, fixed) from None
        return [space.decode(x) for x in X.tolist()]

    def points(self, points: list[Params]) -> Tensor:
        return self._tensor([*map(self.space.encode, points)])

    def _point(self, trial: Trial) -> Params:
        outside = trial.number in self.history.outside
        return cleared(self.setup.space, trial.params) if outside else trial.params

    def _informed(self, caller: str) -> Search:
        outside = self.history.outside
        complete = (t.number for t in self.history.finished if t.state == "complete")
        if not any(caller == "predict" or number not in outside for number in complete):
            need = "one successful trial" + (" inside the space" if outside else "")
            raise ValueError(f"there is no result yet: {caller}() needs {need}")
        return self.search()

    def _best(self, row: int, mean: list[float], sem: list[float]) -> Best:
        trial, outcomes = self.history.finished[row], self.setup.outcomes
        means = {name: outcomes.value(i, mean[i]) for name, i in outcomes.places.items()}
        sems = {name: sem[i] for name, i in outcomes.places.items()}
        feasible = all(entry <= 0 for entry in mean[len(outcomes.objectives) :])
        return Best(trial.params, mean[0], sem[0], trial.number, means, sems, feasible)

    def _new_search(self) -> Search:
        setup = self.setup
        signs = [word == "maximize" for word in setup.outcomes.objectives.values()]
        constraints = setup.constraints.search_arguments(self.device)
        if self.space is not setup.space:
            constraints.setdefault("inequality_constraints", []).extend(
                walls(setup.space, self.space)
            )
        try:
            return Search(
                **self.space.search_arguments(self.device),
                **constraints,
                maximize=signs,
                num_objectives=len(signs),
                algorithm=setup.algorithm,
                budget=setup.budget,
                seed=setup.seed,
                **setup.settings,
            )
        except ValueError as error:
            raise self._reworded(error, {}) from None

    def _reworded(self, error: ValueError, fixed: Params) -> ValueError:
        """A refusal of the search, in the words of the loop."""
        message = str(error).replace("choices", "candidates")
        message = re.sub(r"fixed_features( \{.*?\})?", lambda _: f"fixed={fixed}", message)
        message = self.setup.constraints.in_words(message)
        return error if message == str(error) else ValueError(message)

    def _tensor(self, rows: list[list[float]]) -> Tensor:
        return torch.tensor(rows, dtype=torch.float64, device=self.device)
