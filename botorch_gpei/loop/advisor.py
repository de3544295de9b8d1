"""The loop's edge: trials in, tensors down to a strategy, plain values out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import deepcopy

import numpy as np
import torch
from torch import Tensor

from ..models.partitioned import PartitionedGP
from .auto import Auto
from .setup import Setup
from .space import Params
from .strategy import Request, Strategy
from .trial import Best, Trial


class Advisor:
    """Answers from the finished trials. Everything here can be rebuilt from them.

    Only `suggest` moves the strategy on. Looking at `current` or `best` in between works on a copy,
    so a run makes the same suggestions whether or not anyone watches it.
    """

    def __init__(self, setup: Setup, device: torch.device) -> None:
        self.setup, self.device = setup, device
        self.sign = 1.0 if setup.direction == "maximize" else -1.0
        self.finished: list[Trial] = []
        self._strategy: Strategy | None = None
        self._preview: Strategy | None = None
        self._model: tuple[int, PartitionedGP | None] | None = None
        self._best: tuple[int, tuple[int, float, float]] | None = None

    def current(self) -> Strategy:
        """A strategy that has seen every finished trial. Do not change it."""
        for strategy in (self._strategy, self._preview):
            if strategy is not None and len(strategy.results) == len(self.finished):
                return strategy
        self._preview = self._updated(deepcopy(self._strategy))
        return self._preview

    def model(self) -> PartitionedGP | None:
        if self._model is None or self._model[0] != len(self.finished):
            self._model = len(self.finished), deepcopy(self.current().model)
        return self._model[1]

    @torch.no_grad()
    def best(self, trials: Sequence[Trial]) -> Best:
        if self._best is None or self._best[0] != len(self.finished):
            self._best = len(self.finished), self.current().recommend()
        number, mean, sem = self._best[1]
        return Best(trials[number].params, self.sign * mean, sem, number)

    @torch.no_grad()
    def suggest(
        self, numbers: range, pending: list[Params], candidates: list[Params] | None
    ) -> list[Params]:
        """Parameters for new trials, each chosen with the ones before it pending."""
        space = self.setup.space
        # Detached while it changes: after an interruption it is rebuilt, not left half done.
        strategy, preview, self._strategy, self._preview = self._strategy, self._preview, None, None
        fresh = preview is not None and len(preview.results) == len(self.finished)
        strategy = self._updated(preview if fresh else strategy)
        self._model = None
        waiting = self._points(pending)
        offered = None if candidates is None else self._points(candidates)
        suggestions = []
        for number in numbers:
            pool = offered
            if offered is not None and len(waiting):  # repeat a pending design only if all are
                free = torch.cdist(offered, waiting, p=math.inf).amin(-1) > 0
                pool = offered[free] if free.any() else offered
            request = Request(
                number, self._generator(number), waiting if len(waiting) else None, pool
            )
            U = strategy.propose(request)
            if candidates is None or offered is None:
                suggestions.append(space.decode(U.tolist()))
            else:
                suggestions.append(candidates[int((offered - U).abs().amax(-1).argmin())])
            waiting = torch.cat([waiting, self._points(suggestions[-1:])])
        self._strategy = strategy
        return suggestions

    @torch.no_grad()
    def _updated(self, strategy: Strategy | None) -> Strategy:
        setup = self.setup
        if strategy is None:
            algorithm = setup.configured()
            if algorithm.fitted:
                strategy = Auto(setup.space, algorithm, self.device, setup.seed, setup.budget)
            else:
                strategy = Strategy(setup.space, algorithm, self.device)
        if new := self.finished[len(strategy.results) :]:
            rows = [[math.nan if v is None else v for v in (t.value, t.sem, t.number)] for t in new]
            y, sem, number = torch.tensor(rows, dtype=torch.float64, device=self.device).unbind(-1)
            U = self._points([trial.params for trial in new])
            strategy.observe(U, self.sign * y, sem, number.long())
        return strategy

    def _points(self, points: list[Params]) -> Tensor:
        space = self.setup.space
        unit = [space.encode(params) for params in points]
        return torch.tensor(unit, dtype=torch.float64, device=self.device).view(-1, space.dim)

    def _generator(self, number: int) -> torch.Generator:
        """Each trial has a stream of its own, so a resumed run repeats no random choice."""
        seed = np.random.SeedSequence([self.setup.seed, number]).generate_state(1)[0]
        return torch.Generator(self.device).manual_seed(int(seed))
