"""What a trial that was stopped early would have scored, had it run to the end."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

Reports = Mapping[Any, float]  # a trial's intermediate values, by step

_MAX_CURVES = 64  # the most curves that an estimate is compared with
_MIN_CURVES_FOR_SLOPE = 3
_REVISE = 2  # estimates are made again when the evidence has grown by this factor


class _Curve(NamedTuple):
    steps: np.ndarray
    values: np.ndarray
    final: float


class Curves:
    """The intermediate values of one outcome, which carry a stopped trial on to a final value.

    A stopped trial is taken to end as far behind the good completed trials as it was when it
    stopped, scaled by how the spread of the completed trials grew from there. That assumes nothing
    about the shape of a curve, nor that it is in the units of the final value.

    Args:
        sign: 1 if higher is better, else -1.
        averaged: Whether steps are problem instances, to be averaged, and not points in time.
        objective: Whether an estimate must not beat the best completed trial.
    """

    def __init__(self, sign: float, averaged: bool = False, objective: bool = True) -> None:
        self._sign = sign
        self._averaged = averaged
        self._objective = objective
        self._completed: list[_Curve] = []
        self._longest: list[_Curve] = []  # stands in until a trial has completed
        self._best = -math.inf
        self._estimates: dict[Hashable, float] = {}
        self._evidence_then = (0, 0)  # behind the oldest estimate

    def note_completed(self, reports: Reports, value: float) -> None:
        self._best = max(self._best, self._sign * value)
        steps, values = self._arrays(reports)
        if len(steps):
            self._completed.append(_Curve(steps, values, self._sign * value))

    def note_stopped(self, reports: Reports) -> None:
        steps, values = self._arrays(reports)
        if len(steps) > (len(self._longest[0].steps) if self._longest else 0):
            self._longest = [_Curve(steps, values, self._level(steps, steps, values))]

    def revise(self) -> bool:
        """Drop the estimates if they are due to be made again, and say whether they were."""
        pairs = zip(self._evidence(), self._evidence_then, strict=True)
        if not self._estimates or not any(now >= max(1, _REVISE * then) for now, then in pairs):
            return False
        self._estimates = {}
        return True

    def estimate(self, key: Hashable, reports: Reports) -> float:
        """The final value of a stopped trial that was noted, or NaN if there is no telling.

        It stays the same until `revise`, since a change makes the search start again.
        """
        if not self._estimates:
            self._evidence_then = self._evidence()
        if key not in self._estimates:
            self._estimates[key] = self._final_value(reports)
        return self._estimates[key]

    def _evidence(self) -> tuple[int, int]:
        """The number of completed curves, and until there is one the length of the longest."""
        stand_in = not self._completed and self._longest
        return len(self._completed), len(self._longest[0].steps) if stand_in else 0

    def _final_value(self, reports: Reports) -> float:
        if not reports or not math.isfinite(reports[max(reports)]):
            return math.nan
        if not (self._objective or self._completed):  # a part of a cost says nothing of the whole
            return math.nan
        steps, values = self._arrays(reports)
        curves = self._completed or self._longest
        curves = curves[:: math.ceil(len(curves) / _MAX_CURVES)]
        then = np.array([self._level(steps, curve.steps, curve.values) for curve in curves])
        final = np.array([curve.final for curve in curves])
        spread = len(curves) >= _MIN_CURVES_FOR_SLOPE and np.ptp(then) > 0 and np.ptp(final) > 0
        slope = final.std() / then.std() if spread else 1.0
        good = final >= np.median(final)
        lead = self._level(steps, steps, values) - then[good].mean()
        estimate = float(final[good].mean() + slope * lead)
        # A lead over the best counts against a trial, or the search would settle where nothing
        # completes.
        if self._objective and estimate > self._best > -math.inf:
            estimate = self._best - (estimate - self._best)
        return self._sign * estimate

    def _arrays(self, reports: Reports) -> tuple[np.ndarray, np.ndarray]:
        finite = sorted(item for item in reports.items() if np.isfinite(item[1]))
        steps, values = np.array(finite, dtype=float).reshape(-1, 2).T
        return steps, self._sign * values

    def _level(self, reached: np.ndarray, steps: np.ndarray, values: np.ndarray) -> float:
        """Where a curve stood after the steps `reached`."""
        return float(np.interp(reached if self._averaged else reached[-1:], steps, values).mean())
