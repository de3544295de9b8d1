"""Telling an outage, in which every evaluation raises, from a part of the space that fails."""

from __future__ import annotations

from collections.abc import Sequence

from botorch_gpei.loop.trial import Trial

_SHORTEST = 5  # errors in a row
_BY_CHANCE = 1e-4  # a streak that is rarer than this, at the run's rate of failures, is suspect


class Streak:
    """The errors since the last result. Once they are suspect, a good point is tried again.

    Attributes:
        trials: Those that raised the errors.
        control: The number of the trial that repeats a good point, once it has started.
    """

    def __init__(self, earlier: Sequence[Trial]) -> None:
        self.trials: list[Trial] = []
        self.control: int | None = None
        self._failures = sum(trial.state == "failed" for trial in earlier)
        self._successes = sum(trial.state == "complete" for trial in earlier)

    def note(self, trial: Trial, raised: bool) -> None:
        if raised:
            self.trials.append(trial)
            return
        self._failures += len(self.trials) + (trial.state == "failed")
        self._successes += trial.state == "complete"
        self.trials, self.control = [], None

    @property
    def is_suspect(self) -> bool:
        rate = (self._failures + 1) / (self._failures + self._successes + 2)
        count = len(self.trials)
        return self._successes > 0 and count >= _SHORTEST and rate**count < _BY_CHANCE

    @property
    def is_an_outage(self) -> bool:
        return any(trial.number == self.control for trial in self.trials)
