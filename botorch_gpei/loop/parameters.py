"""The kinds of parameter, and how each value maps to a number for the search."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from .. import _checks
from ..search.axes import MAX_CATEGORIES

Value = float | int | str | bool | None
When = Mapping[str, Any] | None  # other parameters, each with the values that make this one active
MAX_CHOICES = MAX_CATEGORIES
_LARGEST_INT = 2**53  # beyond it, float64 cannot tell neighbours apart
_FINEST_STEP = 1e-12  # as a share of the bounds' size
_OFF_GRID = 1e-6  # the share of a step that is put down to rounding


def plain(value: Any) -> Any:
    """NumPy scalars, and arrays and tensors of one element, as Python values."""
    if isinstance(value, np.generic | np.ndarray | Tensor) and math.prod(value.shape) == 1:
        return value.item()
    return value


def _integer(name: str, value: Any) -> int:
    value = plain(value)
    if _checks.finite(name, value) != int(value) or abs(value) > _LARGEST_INT:
        raise ValueError(f"{name} must be a whole number of at most 2**53 in size, got {value!r}")
    return int(value)


def _check_range(low: float, high: float, log: bool) -> None:
    if low > high:
        raise ValueError(f"low ({low}) is above high ({high})")
    if log and low <= 0:
        raise ValueError(f"log=True needs low > 0, got {low}")


def _check_inside(value: float, low: float, high: float) -> None:
    if not low <= value <= high:
        raise ValueError(f"{value!r} is out of range [{low}, {high}]")


@dataclass(frozen=True)
class Float:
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
        low, high = _checks.finite("low", plain(self.low)), _checks.finite("high", plain(self.high))
        _check_range(low, high, self.log)
        step = None if self.step is None else _checks.positive("step", plain(self.step))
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
        return math.floor((Fraction(repr(self.high)) - low) / step + Fraction(_OFF_GRID))

    @property
    def _columns(self) -> int:
        return int(self._steps > 0 if self.step else self.low < self.high)

    def _accept(self, value: Any) -> float:
        value = _checks.finite("the value", plain(value))
        nearest = self._decode(value)
        if self.step and abs(value - nearest) <= max(_OFF_GRID * self.step, 4 * math.ulp(value)):
            return nearest
        _check_inside(value, self.low, self.high)
        if self.step:
            raise ValueError(f"{value} is off the grid that starts at {self.low}, step {self.step}")
        return value

    @property
    def _bounds(self) -> tuple[float, float]:
        return self.low, self._encode(self.high)

    def _encode(self, value: Any) -> float:
        return self.low + self._index(value, self.step) * self.step if self.step else value

    def _decode(self, number: float) -> float:
        if not self.step:
            return number
        low, step = self._decimals
        value = float(low + self._index(number, self.step) * step)
        return self.high if self.high - value <= _OFF_GRID * self.step and self._steps else value

    def _index(self, number: float, step: float) -> int:
        return round(min(max((number - self.low) / step, 0), self._steps))


@dataclass(frozen=True)
class Int:
    """One of low, low + step, ... up to high, on a log scale if `log`. `when` is as in `Float`."""

    low: int
    high: int
    step: int = 1
    log: bool = False
    when: When = field(default=None, hash=False)

    def _checked(self) -> Int:
        low, high = _integer("low", self.low), _integer("high", self.high)
        _check_range(low, high, self.log)
        return Int(low, high, _checks.whole("step", plain(self.step)), bool(self.log), self.when)

    @property
    def _steps(self) -> int:
        return (self.high - self.low) // self.step

    @property
    def _columns(self) -> int:
        return int(self._steps > 0)

    @property
    def _bounds(self) -> tuple[float, float]:
        return self.low, self.low + self._steps * self.step

    def _accept(self, value: Any) -> int:
        value = _integer("the value", value)
        _check_inside(value, self.low, self.high)
        if (value - self.low) % self.step:
            raise ValueError(f"{value} is off the grid that starts at {self.low}, step {self.step}")
        return value

    def _encode(self, value: Any) -> float:
        return float(value)

    def _decode(self, number: float) -> int:
        index = round((round(number) - self.low) / self.step)
        return self.low + self.step * min(self._steps, max(0, index))


def _identity(value: Value) -> tuple[type, Value]:
    """True, 1 and 1.0 are equal in Python, but are three choices."""
    return type(value), value


@dataclass(frozen=True, eq=False)
class Choice:
    """One of `choices` (str, int, float, bool or None). `when` is as in `Float`.

    The model gives them no order, unless `ordered`: then they are evenly spaced, as listed.
    """

    choices: Sequence[Value]
    ordered: bool = False
    when: When = None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Choice) or self._identities != other._identities:
            return False
        return (self.ordered, self.when) == (other.ordered, other.when)

    def __hash__(self) -> int:
        return hash(self._identities)

    @cached_property
    def _identities(self) -> tuple[tuple[type, Value], ...]:
        return tuple(map(_identity, self.choices))

    def _checked(self) -> Choice:
        if isinstance(self.choices, str | bytes | set | frozenset) or not hasattr(
            self.choices, "__len__"
        ):
            raise ValueError(f"choices must be a list or a tuple, got {self.choices!r}")
        if not 0 < len(self.choices) <= MAX_CHOICES:
            raise ValueError(f"give 1 to {MAX_CHOICES} choices, got {len(self.choices)}")
        if not isinstance(plain(self.ordered), bool):
            raise ValueError(f"ordered must be True or False, got {self.ordered!r}")
        checked = Choice(tuple(map(plain, self.choices)), bool(self.ordered), self.when)
        for choice in checked.choices:
            if type(choice) not in (str, int, float, bool, type(None)) or choice != choice:
                raise ValueError(
                    f"a choice must be a str, int, float, bool or None, got {choice!r}"
                )
        if len(set(checked._identities)) < len(checked.choices):
            raise ValueError(f"choices repeat: {checked.choices!r}")
        return checked

    @property
    def _columns(self) -> int:
        """One column for each choice. Ordered ones need only one, and so do two."""
        count = len(self.choices)
        return count if count > 2 and not self.ordered else int(count > 1)

    def _accept(self, value: Any) -> Value:
        value = plain(value)
        if isinstance(value, Value):
            equal = [choice for choice in self.choices if choice == value]
            if matches := [choice for choice in equal if type(choice) is type(value)] or equal:
                return matches[0]
        raise ValueError(f"{value!r} is not one of {list(self.choices)!r}")

    @property
    def _bounds(self) -> tuple[float, float]:
        return 0, len(self.choices) - 1

    def _encode(self, value: Any) -> float:
        return self._identities.index(_identity(value))

    def _decode(self, number: float) -> Value:
        return self.choices[round(number)]


Parameter = Float | Int | Choice


def place(parameter: Parameter, value: Value) -> float:
    """Where a value lies on an axis: a number at itself, and a choice at its index."""
    return parameter._encode(value)


def spread(parameter: Parameter, count: int) -> list[Any]:
    """Distinct values from end to end: every choice, or at most `count` numbers."""
    if isinstance(parameter, Choice):
        return list(parameter.choices)
    (low, high), shares = parameter._bounds, np.linspace(0, 1, count)
    numbers = (
        np.geomspace(low, high, count) if parameter.log else (1 - shares) * low + shares * high
    )
    return sorted({parameter._decode(number) for number in numbers.clip(low, high).tolist()})
