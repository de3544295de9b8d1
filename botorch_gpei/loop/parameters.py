"""The kinds of parameter, and how each maps to columns of the unit cube."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from .. import _checks

Value = float | int | str | bool | None
MAX_CHOICES = 256
_LARGEST_INT = 2**53  # beyond it, float64 cannot tell neighbours apart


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


def _to_unit(value: float, low: float, high: float, log: bool) -> float:
    if log:
        value, low, high = math.log(value), math.log(low), math.log(high)
    span = high / 2 - low / 2  # halves cannot overflow
    return min(1.0, max(0.0, (value / 2 - low / 2) / span)) if span else 0.5


def _from_unit(u: float, low: float, high: float, log: bool) -> float:
    if not 0 < u < 1:
        return low if u <= 0 else high
    if log:
        return min(high, max(low, math.exp((1 - u) * math.log(low) + u * math.log(high))))
    return min(high, max(low, (1 - u) * low + u * high))


@dataclass(frozen=True)
class Float:
    """A real number in [low, high], searched on a log scale if `log`.

    Like the other kinds, it is checked when a space is built, so that errors can name it.
    """

    low: float
    high: float
    log: bool = False

    def _checked(self) -> Float:
        low, high = _checks.finite("low", plain(self.low)), _checks.finite("high", plain(self.high))
        _check_range(low, high, self.log)
        return Float(low, high, bool(self.log))

    @property
    def _columns(self) -> int:
        return int(self.low < self.high)

    def _accept(self, value: Any) -> float:
        value = _checks.finite("the value", plain(value))
        _check_inside(value, self.low, self.high)
        return value

    def _encode(self, value: Any) -> list[float]:
        return [_to_unit(value, self.low, self.high, self.log)] if self._columns else []

    def _decode(self, unit: Sequence[float]) -> float:
        return _from_unit(unit[0], self.low, self.high, self.log) if unit else self.low


@dataclass(frozen=True)
class Int:
    """One of low, low + step, ... up to high, searched on a log scale if `log`."""

    low: int
    high: int
    step: int = 1
    log: bool = False

    def _checked(self) -> Int:
        low, high = _integer("low", self.low), _integer("high", self.high)
        _check_range(low, high, self.log)
        return Int(low, high, _checks.whole("step", plain(self.step)), bool(self.log))

    @property
    def _steps(self) -> int:
        return (self.high - self.low) // self.step

    @property
    def _columns(self) -> int:
        return int(self._steps > 0)

    @property
    def _padded(self) -> tuple[float, float]:
        """The range with half a step added at each end, so that the ends get their fair share."""
        low = max(self.low - self.step / 2, self.low / 2) if self.log else self.low - self.step / 2
        return low, self.low + (self._steps + 0.5) * self.step

    def _accept(self, value: Any) -> int:
        value = _integer("the value", value)
        _check_inside(value, self.low, self.high)
        if (value - self.low) % self.step:
            raise ValueError(f"{value} is off the grid that starts at {self.low}, step {self.step}")
        return value

    def _encode(self, value: Any) -> list[float]:
        return [_to_unit(value, *self._padded, self.log)] if self._columns else []

    def _decode(self, unit: Sequence[float]) -> int:
        value = _from_unit(unit[0], *self._padded, self.log) if unit else self.low
        return self.low + self.step * min(
            self._steps, max(0, round((value - self.low) / self.step))
        )

    def _snap(self, U: Tensor) -> Tensor:
        """`_encode(_decode(U))` for a tensor of this parameter's column."""
        low, high = map(math.log, self._padded) if self.log else self._padded
        value = U * (high - low) + low
        index = (((value.exp() if self.log else value) - self.low) / self.step).round()
        value = index.clamp(0, self._steps) * self.step + self.low
        return ((value.log() if self.log else value) - low) / (high - low)


def _identity(value: Value) -> tuple[type, Value]:
    """True, 1 and 1.0 are equal in Python, but are three choices."""
    return type(value), value


@dataclass(frozen=True, eq=False)
class Choice:
    """One of `choices` (str, int, float, bool or None). The model gives them no order."""

    choices: Sequence[Value]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Choice) and self._identities == other._identities

    def __hash__(self) -> int:
        return hash(self._identities)

    @property
    def _identities(self) -> tuple[tuple[type, Value], ...]:
        return tuple(map(_identity, self.choices))

    def _checked(self) -> Choice:
        if isinstance(self.choices, str | bytes | set | frozenset) or not hasattr(
            self.choices, "__len__"
        ):
            raise ValueError(f"choices must be a list or a tuple, got {self.choices!r}")
        if not 0 < len(self.choices) <= MAX_CHOICES:
            raise ValueError(f"give 1 to {MAX_CHOICES} choices, got {len(self.choices)}")
        checked = Choice(tuple(map(plain, self.choices)))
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
        """One column for each choice. Two choices have no order anyway, and need only one."""
        return len(self.choices) if len(self.choices) > 2 else len(self.choices) - 1

    def _accept(self, value: Any) -> Value:
        value = plain(value)
        if isinstance(value, Value):
            equal = [choice for choice in self.choices if choice == value]
            if matches := [choice for choice in equal if type(choice) is type(value)] or equal:
                return matches[0]
        raise ValueError(f"{value!r} is not one of {list(self.choices)!r}")

    def _encode(self, value: Any) -> list[float]:
        index = self._identities.index(_identity(value))
        return [float(index == i) for i in range(len(self.choices))][len(self.choices) <= 2 :]

    def _decode(self, unit: Sequence[float]) -> Value:
        if len(unit) < 2:
            return self.choices[bool(unit) and unit[0] > 0.5]
        return self.choices[max(range(len(unit)), key=unit.__getitem__)]

    def _snap(self, U: Tensor) -> Tensor:
        if U.shape[-1] == 1:
            return (U > 0.5).to(U)
        return U.new_zeros(U.shape).scatter_(-1, U.argmax(-1, keepdim=True), 1.0)


Parameter = Float | Int | Choice
