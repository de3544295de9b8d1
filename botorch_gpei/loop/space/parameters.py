"""The kinds of parameter, and how each value maps to a number for the search."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from botorch_gpei._utils import checks
from botorch_gpei._utils.pickling import PlainPickle
from botorch_gpei.search.domain.columns import MAX_CATEGORIES, ON_A_STEP, Steps
from botorch_gpei.search.domain.parameter import Column

from .choice import Choice, Value, When
from .values import plain, stands_for

MAX_CHOICES = MAX_CATEGORIES
_LARGEST_INT = 2**53  # beyond it, float64 cannot tell neighbours apart
_FINEST_STEP = 1e-12  # as a share of the bounds' size


def _integer(name: str, value: Any) -> int:
    value = plain(value)
    if checks.finite(name, value) != int(value) or abs(value) > _LARGEST_INT:
        raise ValueError(f"{name} must be a whole number of at most 2**53 in size, got {value!r}")
    return int(value)


def _check_range(low: float, high: float, log: bool) -> None:
    if low > high:
        raise ValueError(f"low ({low}) is above high ({high})")
    if log and low <= 0:
        raise ValueError(f"log=True needs low > 0, got {low}")


def _allowed(kind: Float | Int, value: Any) -> Any:
    if not kind.low <= value <= kind.high:
        raise ValueError(f"{value!r} is out of range [{kind.low}, {kind.high}]")
    if not kind._on_grid(value):
        raise ValueError(f"{value} is off the grid that starts at {kind.low}, step {kind.step}")
    return value


@dataclass(frozen=True)
class Float(PlainPickle):
    """A real number in [low, high], searched on a log scale if `log`.

    With `step` it is one of low, low + step, ... up to high. With `when`, such as
    `{"booster": ["gbtree", "dart"]}`, it exists only where other parameters have those values.
    Like the other kinds, it is checked when a space is built, so that errors can name it.
    """

    low: float
    high: float
    log: bool = False
    step: float | None = None
    when: When = field(default=None, hash=False)

    def _checked(self) -> Float:
        low, high = checks.finite("low", plain(self.low)), checks.finite("high", plain(self.high))
        _check_range(low, high, self.log)
        step = None if self.step is None else checks.positive("step", plain(self.step))
        if step is not None and step < _FINEST_STEP * max(abs(low), abs(high)):
            raise ValueError(f"step {step} is too fine for [{low}, {high}]; leave it out")
        return Float(low, high, bool(self.log), step, self.when)

    @cached_property
    def _decimals(self) -> tuple[Fraction, Fraction]:
        """`low` and `step` as they were typed, so that three steps of 0.05 make 0.15."""
        return Fraction(repr(self.low)), Fraction(repr(self.step))

    @cached_property
    def _steps(self) -> int:
        low, step = self._decimals
        return math.floor((Fraction(repr(self.high)) - low) / step + Fraction(ON_A_STEP))

    @property
    def _columns(self) -> int:
        return int(self._steps > 0 if self.step else self.low < self.high)

    def _unrounded(self, value: Any) -> float:
        """A number, put on the bound or the grid point from which rounding has moved it."""
        value = checks.finite("the value", plain(value))
        if self.step and abs(steps := (value - self.low) / self.step) < _LARGEST_INT:
            index = round(steps)
            low, step = self._decimals
            near = self._decode(value) if 0 <= index <= self._steps else float(low + index * step)
            if abs(value - near) <= ON_A_STEP * self.step or stands_for(value, near, 0):
                return near
        elif not self.low <= value <= self.high:
            end = min(max(value, self.low), self.high)
            if stands_for(value, end, end if self.log else self.high / 2 - self.low / 2):
                return end
        return value

    def _on_grid(self, value: float) -> bool:
        if not self.step:
            return True
        rounding = 4 * math.ulp(max(abs(value), abs(self.low)))
        off = abs(math.remainder(value - self.low, self.step))
        return off <= max(2 * ON_A_STEP * self.step, rounding)

    def _holds(self, value: Any) -> bool:
        inside = isinstance(value, float | int) and self.low <= value <= self.high
        return inside and (not self.step or self._on_grid(value))

    def _accept(self, value: Any) -> float:
        return _allowed(self, self._unrounded(value))

    @property
    def _bounds(self) -> tuple[float, float]:
        """The lowest and the highest suggestion."""
        return self.low, self.low + self._steps * self.step if self.step else self.high

    @property
    def _column(self) -> Column:
        levels = Steps(self.low, self.step, self._steps + 1) if self.step else None
        return Column(self.low, max(self.high, self._bounds[1]), self.log, levels)

    def _encode(self, value: Any) -> float:
        if self.step and self.low <= value <= self.high and self._on_grid(value):
            return self.low + self._index(value, self.step) * self.step
        return value

    def _decode(self, number: float) -> float:
        if not self.step:
            return min(max(number, self.low), self.high)
        low, step = self._decimals
        value = float(low + self._index(number, self.step) * step)
        return self.high if self.high - value <= ON_A_STEP * self.step and self._steps else value

    def _index(self, number: float, step: float) -> int:
        return round(min(max((number - self.low) / step, 0), self._steps))


@dataclass(frozen=True)
class Int(PlainPickle):
    """One of low, low + step, ... up to high, on a log scale if `log`. `when` is as in `Float`."""

    low: int
    high: int
    step: int = 1
    log: bool = False
    when: When = field(default=None, hash=False)

    def _checked(self) -> Int:
        low, high = _integer("low", self.low), _integer("high", self.high)
        _check_range(low, high, self.log)
        return Int(low, high, checks.whole("step", plain(self.step)), bool(self.log), self.when)

    @property
    def _steps(self) -> int:
        return (self.high - self.low) // self.step

    @property
    def _columns(self) -> int:
        return int(self._steps > 0)

    @property
    def _bounds(self) -> tuple[float, float]:
        return self.low, self.low + self._steps * self.step

    @property
    def _column(self) -> Column:
        return Column(self.low, self.high, self.log, range(self.low, self.high + 1, self.step))

    def _unrounded(self, value: Any) -> int:
        whole = round(number := checks.finite("the value", plain(value)))
        rounded = (
            number != whole and abs(number - whole) <= ON_A_STEP**2 * max(abs(whole), 1) < 1e-3
        )
        return _integer("the value", whole if rounded else value)

    def _on_grid(self, value: int) -> bool:
        return not (value - self.low) % self.step

    def _holds(self, value: Any) -> bool:
        return isinstance(value, int) and self.low <= value <= self.high and self._on_grid(value)

    def _accept(self, value: Any) -> int:
        return _allowed(self, self._unrounded(value))

    def _encode(self, value: Any) -> float:
        return float(value)

    def _decode(self, number: float) -> int:
        index = round((round(number) - self.low) / self.step)
        return self.low + self.step * min(self._steps, max(0, index))


Parameter = Float | Int | Choice


def place(parameter: Parameter, value: Value) -> float:
    """Where a value lies on an axis: a number at itself, and a choice at its index or NaN."""
    if isinstance(parameter, Choice):
        return parameter._encode(value) if parameter._holds(value) else math.nan
    return float(value)  # type: ignore[arg-type]


def spread(parameter: Parameter, count: int) -> list[Any]:
    """Distinct values from end to end: every choice, or at most `count` numbers."""
    if isinstance(parameter, Choice):
        return list(parameter.choices)
    low, high = parameter._bounds
    shares = np.linspace(0, 1, count)
    numbers = (
        np.geomspace(low, high, count) if parameter.log else (1 - shares) * low + shares * high
    )
    return sorted({parameter._decode(number) for number in numbers.clip(low, high).tolist()})
