"""A `Search` kept in step with an Optuna study."""

from __future__ import annotations

import copy
import math
from typing import Any

import torch
from optuna.study import Study
from optuna.trial import FrozenTrial, TrialState

from botorch_gpei.loop.trial import Best
from botorch_gpei.search.search import MAX_PENDING, Search

from .conditions import Conditions, Usage
from .distributions import Column, contains, is_modelled, value_at
from .outcomes import Outcomes, completed, constraints_of
from .ranges import Ranges, Space
from .suggestions import suggested

Row = list[float]

_UNUSED = 0.5  # the position of a parameter that a trial did without
_REESTIMATE = 2  # pruned trials are estimated anew when the evidence has grown by this factor


class Mirror:
    """Turns one study's trials into rows, and feeds each to the search once.

    The search is built anew when the space, its conditions or the constraints change, or old
    estimates of pruned trials are due.

    Attributes:
        space: The ranges that the search keeps to.
        columns: Those of them that it models, in the order of a row.
    """

    def __init__(self, study: Study, seed: int, device: torch.device, algorithm: str) -> None:
        self._outcomes = Outcomes(study, model_constraints=algorithm == "auto")
        self._options: dict[str, Any] = {"algorithm": algorithm, "seed": seed}
        self._device = device
        self._ranges = Ranges()
        self._finished: list[FrozenTrial] = []  # in the order in which they were read
        self._numbers: set[int] = set()
        self._running: list[FrozenTrial] = []
        self._move_to({})

    def _move_to(self, space: Space) -> None:
        self.space = space
        self.columns = {
            name: Column(found)
            for name, found in space.items()
            if found is None or is_modelled(found)
        }
        self._conditions = Conditions(self.columns)
        self._noted = 0  # how many of the finished trials the conditions have seen
        self._restart()

    def _restart(self) -> None:
        self._constraints = self._outcomes.modelled
        self._stated = self._known_conditions()
        self._search: Search | None = None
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
                self._outcomes.note(trial)
            self._ranges.note(trial)

    def ranges(self) -> Space:
        return self._ranges.current()

    def update(self, space: Space) -> None:
        """Bring the search up to date with the trials read, on this space."""
        if space != self.space:
            self._move_to(space)
        self._conditions.note(
            [self._usage(t) for t in self._finished[self._noted :] if self._inside(t)]
        )
        self._noted = len(self._finished)
        evidence = self._outcomes.curves.evidence
        due = self._evidence is not None and any(
            now > 0 and now >= _REESTIMATE * then
            for now, then in zip(evidence, self._evidence, strict=True)
        )
        changed = self._stated != self._known_conditions()
        if due or changed or self._constraints != self._outcomes.modelled:
            self._restart()
        if not self.columns:
            return
        if self._search is None:
            self._search = self._new_search()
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

    def answer(self) -> list[Best]:
        """The completed trials that the model thinks best and feasible: one, or a front."""
        results = [seen for seen in self._observed if self._succeeded(*seen)]
        if self._search is None or not results:
            raise ValueError("there is no result yet in the current ranges, or nothing to choose")
        found = self._chosen(self._search, self._observed)
        if {best.number for best in found} - {
            trial.number for trial, _ in results
        }:  # an estimate is no answer
            self._observe(search := self._new_search(), results)
            found = self._chosen(search, results)
        return found

    def _chosen(self, search: Search, rows: list[tuple[FrozenTrial, Row]]) -> list[Best]:
        if (count := len(self._outcomes.maximize)) == 1:
            indices, names = [search.recommended_index()], ["value"]
            means, sems = (tensor[None] for tensor in search.recommend()[1:])
        else:
            indices, names = search.pareto_indices(), [f"values_{i}" for i in range(count)]
            _, means, sems = search.pareto()
        names += [f"constraints_{name}" for name in self._constraints]
        front = []
        for i, mean, sem in zip(indices, means.tolist(), sems.tolist(), strict=True):
            if not any(value > 0 for value in mean[count:]):
                outcomes, errors = (dict(zip(names, x, strict=True)) for x in (mean, sem))
                params, number = dict(rows[i][0].params), rows[i][0].number
                front.append(Best(params, mean[0], sem[0], number, outcomes, errors))
        return front

    def _known_conditions(self) -> dict[Any, Any]:
        return {name: found for name, found in self._conditions.found.items() if found}

    def _new_search(self) -> Search:
        listed, place = list(enumerate(self.columns.values())), list(self.columns).index
        grids = {i: grid for i, column in listed if (grid := column.grid) is not None}
        return Search(
            self._tensor([list(column.bounds) for _, column in listed]).T,
            maximize=self._outcomes.maximize,
            num_objectives=len(self._outcomes.maximize),
            discrete_dims={i: grids[i] for i, c in listed if i in grids and not c.categorical},
            cat_dims={i: grids[i] for i, c in listed if c.categorical},
            log_dims=[i for i, c in listed if c.log],
            conditions={
                place(name): {place(parent): allowed for parent, allowed in found.items()}
                for name, found in self._stated.items()
                if name in self.columns
            },
            **self._options,
        )

    def _observe(self, search: Search, rows: list[tuple[FrozenTrial, Row]]) -> None:
        if rows:
            X = self._tensor([row for _, row in rows])
            search.observe(X, self._tensor([self._results(*seen) for seen in rows]))

    def _results(self, trial: FrozenTrial, row: Row) -> Row:
        entries, active = dict(zip(self.columns, row, strict=True)), self._conditions.active
        idle = [name for name in self._constraints if not active(("constraint", name), entries)]
        return self._outcomes.row(trial, self._constraints, idle)

    def _succeeded(self, trial: FrozenTrial, row: Row) -> bool:
        return completed(trial) and math.isfinite(self._results(trial, row)[0])

    def _usage(self, trial: FrozenTrial) -> Usage:
        asked = {name: found for name, found in trial.distributions.items() if name in self.columns}
        entries = {n: self.columns[n].encode(trial.params[n], found) for n, found in asked.items()}
        names = [*asked, *(("constraint", name) for name in constraints_of(trial))]
        return Usage(names, entries, whole=trial.state == TrialState.COMPLETE)

    def _inside(self, trial: FrozenTrial) -> bool:
        params, asked = trial.params, trial.distributions
        return all(
            contains(self.space[n] or asked[n], params[n]) for n in self.space & params.keys()
        )

    def _row(self, trial: FrozenTrial) -> Row | None:
        """Where the trial lies, or None if outside the space or nowhere yet.

        One that is running, or stopped early, lies at its suggestion in the parameters that it has
        not asked for.
        """
        params, asked, positions = trial.params, trial.distributions, suggested(trial.system_attrs)
        if not (self._inside(trial) and any(n in params or n in positions for n in self.columns)):
            return None
        row = []
        for name, column in self.columns.items():
            position = positions.get(name, _UNUSED)
            if name not in params:
                row.append(
                    column.entry_at(_UNUSED if trial.state == TrialState.COMPLETE else position)
                )
            # On a grid of its own, many positions give one value: the search hears of the one it
            # chose, or it would keep trying the others.
            elif column.distribution is None and value_at(asked[name], position) == params[name]:
                row.append(position)
            else:
                row.append(column.encode(params[name], asked[name]))
        return row

    def _tensor(self, rows: list[Row]) -> torch.Tensor:
        return torch.tensor(rows, dtype=torch.float64, device=self._device)


def _snapshot(trial: FrozenTrial) -> FrozenTrial:
    """A copy of a running trial that its own thread cannot change under us."""
    trial = copy.copy(trial)
    params, asked = dict(trial.params), dict(trial.distributions)
    trial.distributions = {name: found for name, found in asked.items() if name in params}
    trial.params = {name: params[name] for name in trial.distributions}
    return trial
