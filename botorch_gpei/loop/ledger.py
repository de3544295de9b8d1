"""A run's trials, in memory and in its file."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from .interrupts import uninterrupted
from .setup import Setup
from .storage import RunFile, StorageError
from .trial import Trial


class Ledger:
    """Trials reach the file, if there is one, before they are kept here.

    Attributes:
        trials: Every trial, in order of number.
        waiting: The pending trials inside the space, by number.
        finished: The complete and failed trials inside the space, in the order of their arrival.
    """

    def __init__(self, setup: Setup, file: RunFile | None, stored: Sequence[Trial] = ()) -> None:
        self.setup, self.file, self._limit = setup, file, setup.configured().limit
        self.trials: list[Trial] = []
        self.waiting: dict[int, Trial] = {}
        self.finished: list[Trial] = []
        self._outside: set[int] = set()
        for trial in stored:
            try:
                self._check_stored(trial)
            except (ValueError, TypeError) as error:
                path = file and file.path
                raise StorageError(f"{path} is damaged: trial {trial.number}: {error}") from error
            self._keep(trial)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle or a copy is detached from the file."""
        return self.__dict__ | {"file": None}

    def next_numbers(self, n: int) -> range:
        if len(self.trials) + n > self._limit:
            raise ValueError(f"{self.setup.algorithm!r} has a limit of {self._limit:,} trials")
        return range(len(self.trials), len(self.trials) + n)

    def pending(self, trial: Trial | int) -> Trial:
        """Our record of a trial that must still be pending."""
        number = trial.number if isinstance(trial, Trial) else trial
        if isinstance(number, bool) or not isinstance(number, Integral):
            raise TypeError(f"give a Trial or its number, got {trial!r}")
        ours = self.trials[number] if 0 <= number < len(self.trials) else None
        if isinstance(trial, Trial):
            same_run = vars(trial).get("_run", self.setup.id) == self.setup.id
            if ours is None or not same_run or ours.params != trial.params:
                raise ValueError(f"trial {number} belongs to another optimiser")
        if ours is None:
            raise ValueError(f"there is no trial {number}; {len(self.trials)} have been started")
        if ours.state != "pending":
            raise ValueError(f"trial {number} was already told: it is {ours.state}")
        return ours

    def record(self, *trials: Trial) -> list[Trial]:
        """Keep new trials, or new states of pending ones: all of them or none."""
        with uninterrupted():
            if self.file is not None:
                self.file.write(self.setup.to_json(), trials)
            for trial in trials:
                self._keep(trial)
        return list(trials)

    def _keep(self, trial: Trial) -> None:
        vars(trial)["_run"] = self.setup.id
        self.trials[trial.number : trial.number + 1] = [trial]
        self.waiting.pop(trial.number, None)
        if trial.number in self._outside or trial.state == "discarded":
            return
        if trial.state == "pending":
            self.waiting[trial.number] = trial
        else:
            self.finished.append(trial)

    def _check_stored(self, trial: Trial) -> None:
        for name in trial.outcomes:
            self.setup.outcomes.place(name)
        if not self.setup.space.holds(trial.params):
            self._outside.add(trial.number)
