"""The objectives and constraints of an Optuna study's trials, as the outcomes of a `Search`."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence

from optuna.pruners import WilcoxonPruner
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from botorch_gpei.integrations.curves import Curves


class StudyOutcomes:
    """Turns finished trials into rows of objectives, then constraints.

    Args:
        study: Whose directions and pruner count.
        model_constraints: False makes a failure of any trial that breaks a constraint.
    """

    def __init__(self, study: Study, model_constraints: bool) -> None:
        self.maximize = [direction == StudyDirection.MAXIMIZE for direction in study.directions]
        self.curves = Curves(
            1 if self.maximize[0] else -1, isinstance(study.pruner, WilcoxonPruner)
        )
        self._model_constraints = model_constraints
        self._signs: dict[str, set[int]] = {}  # of each constraint's finite values
        self._scales: dict[str, float] = {}  # the size of its first one that is not zero
        self._since: dict[str, int] = {}  # the number of the first trial that has it

    def note(self, trial: FrozenTrial) -> None:
        constraints = constraints_of(trial)
        for name, value in constraints.items():
            self._since[name] = min(trial.number, self._since.get(name, trial.number))
            if math.isfinite(value):
                self._signs.setdefault(name, set()).add((value > 0) - (value < 0))
                if value:
                    self._scales.setdefault(name, abs(value))
        if trial.state == TrialState.PRUNED:
            self.curves.note_stopped(trial.intermediate_values)
        elif completed(trial) and all(value <= 0 for value in constraints.values()):
            self.curves.note_completed(trial.intermediate_values, trial.values[0])

    @property
    def modelled(self) -> list[str]:
        """The constraints that get a model.

        One that stops at zero, like a flag, gets none: every feasible trial would lie on its edge.
        """
        signs = self._signs if self._model_constraints else {}
        return sorted(name for name, seen in signs.items() if -1 in seen or 0 not in seen)

    @property
    def unmodelled(self) -> dict[str, int]:
        """The other constraints, each with the number of the first trial that has it."""
        modelled = self.modelled
        return {name: since for name, since in self._since.items() if name not in modelled}

    def row(self, trial: FrozenTrial, names: Sequence[str], idle: Collection[str]) -> list[float]:
        """The outcomes, with the constraints `names`, of which `idle` do not apply to the trial."""
        values = unknown = [math.nan] * len(self.maximize)
        if completed(trial):
            values = trial.values
        elif trial.state == TrialState.PRUNED and len(values) == 1:
            values = [self.curves.estimate(trial.number, trial.intermediate_values)]
        given = constraints_of(trial)
        measured = {name: given[name] for name in names if math.isfinite(given.get(name, math.nan))}
        broken = {name for name, value in given.items() if not value <= 0}
        # A trial that stopped because it broke a constraint still tells where that one lies.
        if broken - measured.keys() or not (broken or all(map(math.isfinite, values))):
            return unknown + [math.nan] * len(names)
        held = {n: -self._scales[n] for n in names if n in idle or given.get(n) == -math.inf}
        return [*values, *((held | measured).get(name, math.nan) for name in names)]


def constraints_of(trial: FrozenTrial) -> dict[str, float]:
    if hasattr(trial, "constraints"):
        return trial.constraints or {}
    listed = trial.system_attrs.get("constraints") or ()  # where Optuna 4 keeps them
    return {str(place): value for place, value in enumerate(listed)}


def earlier_tries(trial: FrozenTrial) -> list[int]:
    """The trials of which this is a retry. They were cut off, through no fault of their point."""
    return trial.system_attrs.get("retry_history", [])


def completed(trial: FrozenTrial) -> bool:
    """Whether it ran to the end, with finite values."""
    return trial.state == TrialState.COMPLETE and all(map(math.isfinite, trial.values))
