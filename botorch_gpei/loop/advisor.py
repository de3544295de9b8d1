"""The loop's edge: trials in, tensors down to a `Search`, plain values out."""

from __future__ import annotations

import math
import sys

import torch
from torch import Tensor

from ..search.search import Search
from .setup import Setup
from .space import Params
from .trial import Best, Prediction, Trial


class Advisor:
    """Answers from the `finished` trials, which the search is given when it is next needed."""

    def __init__(self, setup: Setup, device: torch.device) -> None:
        self.setup, self.device = setup, device
        self.finished: list[Trial] = []
        self._search: Search | None = None
        self._seen = 0

    def search(self) -> Search:
        # Detached while it changes: after an interruption it is rebuilt, not fed twice.
        search, self._search = self._search, None
        if search is None:
            search, self._seen = self._new_search(), 0
        if new := self.finished[self._seen :]:
            rows = [[math.nan if v is None else v for v in (t.value, t.sem)] for t in new]
            Y, sem = self._tensor(rows).split(1, -1)
            Yvar = sem.square().clamp_max(sys.float_info.max)
            search.observe(self.points([trial.params for trial in new]), Y, Yvar)
        self._seen, self._search = len(self.finished), search
        return search

    def best(self) -> Best:
        search = self.search()
        trial, (_, mean, sem) = self.finished[search.recommended_index()], search.recommend()
        return Best(trial.params, float(mean), float(sem), trial.number)

    def predict(self, points: list[Params]) -> list[Prediction]:
        return [
            Prediction(*row)
            for row in torch.cat(self.search().predict(self.points(points)), -1).tolist()
        ]

    def suggest(
        self, numbers: range, pending: list[Params], candidates: list[Params] | None
    ) -> list[Params]:
        X = self.search().suggest(
            len(numbers),
            X_pending=self.points(pending) if pending else None,
            choices=None if candidates is None else self.points(candidates),
            step=numbers.start,
        )
        return [self.setup.space.decode(x) for x in X.tolist()]

    def points(self, points: list[Params]) -> Tensor:
        return self._tensor([self.setup.space.encode(params) for params in points])

    def _new_search(self) -> Search:
        setup = self.setup
        return Search(
            **setup.space.search_arguments(self.device),
            maximize=setup.direction == "maximize",
            algorithm=setup.algorithm,
            budget=setup.budget,
            seed=setup.seed,
            **setup.settings,
        )

    def _tensor(self, rows: list[list[float]]) -> Tensor:
        return torch.tensor(rows, dtype=torch.float64, device=self.device)
