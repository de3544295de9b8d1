"""A `Search` kept in step with an Optuna study."""

from __future__ import annotations

import copy
import math
from typing import Any

import numpy as np
import torch
from optuna.pruners import WilcoxonPruner
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from ..loop.trial import Best
from ..search.search import MAX_PENDING, Search
from ._distributions import Column, contains, is_modelled, value_at
from ._pruned import Curves
from ._ranges import Ranges, Space
from ._suggestions import suggested

Row = list[float]

_REESTIMATE = 2  # pruned trials are estimated anew when the evidence has grown by this factor


class Mirror:
    """Turns one study's trials into rows, and feeds each to the search once.

    The search is built anew when the space changes, or old estimates of pruned trials are due.

    Attributes:
        space: The ranges that the search keeps to.
        columns: Those of them that it models, in the order of a row.
    """

    def __init__(self, study: Study, seed: int, device: torch.device, algorithm: str) -> None:
        maximize = study.direction == StudyDirection.MAXIMIZE
        self._options: dict[str, Any] = {"maximize": maximize, "algorithm": algorithm, "seed": seed}
        self._device = device
        self._curves = Curves(1 if maximize else -1, isinstance(study.pruner, WilcoxonPruner))
        self._ranges = Ranges()
        self._finished: list[FrozenTrial] = []  # in the order in which they were read
        self._numbers: set[int] = set()
        self._running: list[FrozenTrial] = []
        self._restart({})

    def _restart(self, space: Space) -> None:
        columns = {
            name: Column(found)
            for name, found in space.items()
            if found is None or is_modelled(found)
        }
        self._search = _new_search(columns, self._device, self._options) if columns else None
        self.space, self.columns = space, columns
        self._fed = 0  # how many of the finished trials
        self._observed: list[tuple[FrozenTrial, Row]] = []
        self._evidence: tuple[int, int] | None = None  # behind the oldest estimate

    def read(self, trials: list[FrozenTrial]) -> None:
        """Take in the study's trials, of which only the new and the running ones cost anything."""
        self._running = []
        for trial in [trial for trial in trials if trial.number not in self._numbers]:
            if trial.state == TrialState.RUNNING:
                trial = _snapshot(trial)
                self._running.append(trial)
            elif trial.state.is_finished():
                self._finished.append(trial)
                self._numbers.add(trial.number)
                if trial.state == TrialState.PRUNED:
                    self._curves.note_pruned(trial)
                elif math.isfinite(value := _result(trial)):
                    self._curves.note_completed(trial, value)
            self._ranges.note(trial)

    def ranges(self) -> Space:
        return self._ranges.current()

    def update(self, space: Space) -> None:
        """Bring the search up to date with the trials read, on this space."""
        evidence = self._curves.evidence
        due = self._evidence is not None and any(
            now > 0 and now >= _REESTIMATE * then
            for now, then in zip(evidence, self._evidence, strict=True)
        )
        if due or space != self.space:
            self._restart(space)
        if self._search is None:
            return
        rows = [(trial, self._row(trial)) for trial in self._finished[self._fed :]]
        new = [(trial, row) for trial, row in rows if row is not None]
        self._observe(self._search, new)
        self._observed += new
        self._fed = len(self._finished)
        if self._evidence is None and any(t.state == TrialState.PRUNED for t, _ in new):
            self._evidence = evidence

    def pending(self, number: int) -> list[Row]:
        """Where the running trials lie, other than this one."""
        rows = (self._row(trial) for trial in self._running if trial.number != number)
        return [row for row in rows if row is not None][1 - MAX_PENDING :]

    def suggest(self, number: int, pending: list[Row]) -> Row:
        assert self._search is not None
        X_pending = self._tensor(pending) if pending else None
        return self._search.suggest(X_pending=X_pending, step=number)[0].tolist()

    def best(self) -> Best:
        completed = [seen for seen in self._observed if math.isfinite(_result(seen[0]))]
        if self._search is None or not completed:
            raise ValueError("there is no result yet in the current ranges, or nothing to choose")
        search = self._search
        trial = self._observed[search.recommended_index()][0]
        if trial.state == TrialState.PRUNED:  # an estimate is no answer
            search = _new_search(self.columns, self._device, self._options)
            self._observe(search, completed)
            trial = completed[search.recommended_index()][0]
        _, mean, sem = search.recommend()
        return Best(dict(trial.params), mean.item(), sem.item(), trial.number)

    def _observe(self, search: Search, rows: list[tuple[FrozenTrial, Row]]) -> None:
        if rows:
            X = self._tensor([row for _, row in rows])
            search.observe(X, self._tensor([self._outcomes(trial) for trial, _ in rows]))

    def _outcomes(self, trial: FrozenTrial) -> Row:
        estimated = trial.state == TrialState.PRUNED and _feasible(trial)
        value = self._curves.estimate(trial) if estimated else _result(trial)
        return [value if math.isfinite(value) else math.nan]

    def _row(self, trial: FrozenTrial) -> Row | None:
        """Where the trial lies, or None if outside the space or nowhere yet.

        A parameter that it did not use keeps the position suggested for it, or gets a random one;
        the model then learns that it makes no difference there.
        """
        params, asked = trial.params, trial.distributions
        if not all(
            contains(self.space[n] or asked[n], params[n]) for n in self.space & params.keys()
        ):
            return None
        positions = suggested(trial.system_attrs)
        if not any(name in params or name in positions for name in self.columns):
            return None
        spare = np.random.default_rng([self._options["seed"], trial.number]).random(
            len(self.columns)
        )
        row = []
        for (name, column), fallback in zip(self.columns.items(), spare.tolist(), strict=True):
            position = positions.get(name, fallback)
            # On a grid of its own, many positions give one value: the search hears of the one it
            # chose, or it would keep trying the others.
            if name not in params or (
                column.distribution is None and value_at(asked[name], position) == params[name]
            ):
                row.append(column.entry_at(position))
            else:
                row.append(column.encode(params[name], asked[name]))
        return row

    def _tensor(self, rows: list[Row]) -> torch.Tensor:
        return torch.tensor(rows, dtype=torch.float64, device=self._device)


def _new_search(
    columns: dict[str, Column], device: torch.device, options: dict[str, Any]
) -> Search:
    listed = list(enumerate(columns.values()))
    bounds = torch.tensor([c.bounds for _, c in listed], dtype=torch.float64, device=device).T
    grids = {i: grid for i, column in listed if (grid := column.grid) is not None}
    return Search(
        bounds,
        discrete_dims={i: grids[i] for i, c in listed if i in grids and not c.categorical},
        cat_dims={i: grids[i] for i, c in listed if c.categorical},
        log_dims=[i for i, c in listed if c.log],
        **options,
    )


def _snapshot(trial: FrozenTrial) -> FrozenTrial:
    """A copy of a running trial that its own thread cannot change under us."""
    trial = copy.copy(trial)
    params, asked = dict(trial.params), dict(trial.distributions)
    trial.distributions = {name: found for name, found in asked.items() if name in params}
    trial.params = {name: params[name] for name in trial.distributions}
    return trial


def _feasible(trial: FrozenTrial) -> bool:
    return all(value <= 0 for value in (getattr(trial, "constraints", None) or {}).values())


def _result(trial: FrozenTrial) -> float:
    """The value of a trial that completed within its constraints, and otherwise NaN."""
    succeeded = trial.state == TrialState.COMPLETE and _feasible(trial)
    return trial.value if succeeded and trial.value is not None else math.nan
