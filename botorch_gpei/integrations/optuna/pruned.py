"""What a pruned Optuna trial would have scored, had it run to the end."""

from __future__ import annotations

import math

import numpy as np
from optuna.trial import FrozenTrial

_MAX_CURVES = 64  # the most curves that an estimate is compared with
_MIN_CURVES_FOR_SLOPE = 3


class Curves:
    """The intermediate values of a study, which carry a pruned trial on to a final value.

    A pruned trial is taken to end as far behind the good completed trials as it was when it
    stopped, scaled by how the spread of the completed trials grew from there. That assumes nothing
    about the shape of a curve, nor that it is in the units of the final value.

    Args:
        sign: 1 if the study maximises, -1 if it minimises.
        averaged: Whether steps are problem instances, to be averaged, and not points in time.
    """

    def __init__(self, sign: float, averaged: bool) -> None:
        self._sign, self._averaged = sign, averaged
        self._completed: list[tuple[np.ndarray, np.ndarray, float]] = []  # steps, values, final
        self._longest: list[tuple[np.ndarray, np.ndarray, float]] = []  # stand in until then
        self._best = -math.inf

    @property
    def evidence(self) -> tuple[int, int]:
        """The number of completed curves, and until there is one the length of the longest."""
        stand_in = not self._completed and self._longest
        return len(self._completed), len(self._longest[0][0]) if stand_in else 0

    def note_completed(self, trial: FrozenTrial, value: float) -> None:
        self._best = max(self._best, self._sign * value)
        steps, values = self._curve(trial)
        if len(steps):
            self._completed.append((steps, values, self._sign * value))

    def note_pruned(self, trial: FrozenTrial) -> None:
        steps, values = self._curve(trial)
        if len(steps) > (len(self._longest[0][0]) if self._longest else 0):
            self._longest = [(steps, values, self._level(steps, steps, values))]

    def estimate(self, trial: FrozenTrial) -> float:
        """The final value of a pruned trial that was noted. NaN if it diverged or reported none."""
        if trial.last_step is None or not math.isfinite(trial.intermediate_values[trial.last_step]):
            return math.nan
        steps, values = self._curve(trial)
        curves = self._completed or self._longest
        curves = curves[:: math.ceil(len(curves) / _MAX_CURVES)]
        then = np.array([self._level(steps, *curve[:2]) for curve in curves])
        final = np.array([curve[2] for curve in curves])
        spread = len(curves) >= _MIN_CURVES_FOR_SLOPE and np.ptp(then) > 0 and np.ptp(final) > 0
        slope = final.std() / then.std() if spread else 1.0
        good = final >= np.median(final)
        lead = self._level(steps, steps, values) - then[good].mean()
        estimate = float(final[good].mean() + slope * lead)
        # A trial that was stopped while ahead is no answer either: its lead counts against it, or
        # the search would settle where nothing completes.
        if estimate > self._best > -math.inf:
            estimate = self._best - (estimate - self._best)
        return self._sign * estimate

    def _curve(self, trial: FrozenTrial) -> tuple[np.ndarray, np.ndarray]:
        reports = sorted(item for item in trial.intermediate_values.items() if np.isfinite(item[1]))
        steps, values = np.array(reports, dtype=float).reshape(-1, 2).T
        return steps, self._sign * values

    def _level(self, reached: np.ndarray, steps: np.ndarray, values: np.ndarray) -> float:
        """Where a curve stood after the steps `reached`."""
        return float(np.interp(reached if self._averaged else reached[-1:], steps, values).mean())
