"""The kind of parameter whose values are listed."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from botorch_gpei._utils.pickling import PlainPickle, State
from botorch_gpei.search.domain.columns import MAX_CATEGORIES
from botorch_gpei.search.domain.descriptors import MAX_DESCRIBED, Descriptors
from botorch_gpei.search.domain.parameter import Column

from .descriptors import for_choices
from .values import plain, stands_for

Value = float | int | str | bool | None
When = Mapping[str, Any] | None  # other parameters, each with the values that make this one active


def _identity(value: Value) -> tuple[type, Value]:
    """True, 1 and 1.0 are equal in Python, but are three choices."""
    return type(value), value


@dataclass(frozen=True, eq=False)
class Choice(PlainPickle):
    """One of `choices` (str, int, float, bool or None). `when` is as in `Float`.

    The model gives them no order, unless `ordered`: then they are evenly spaced, as listed.
    `descriptors` gives each a row of numbers, from which the model learns which are alike: a
    DataFrame with the choices as its index, or a mapping from them to their rows.
    """

    choices: Sequence[Value]
    ordered: bool = False
    when: When = None
    descriptors: Any = field(default=None, repr=False)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Choice) or self._identities != other._identities:
            return False
        return (self.ordered, self.when, self._table) == (other.ordered, other.when, other._table)

    def __hash__(self) -> int:
        return hash(self._identities)

    @cached_property
    def _identities(self) -> tuple[tuple[type, Value], ...]:
        return tuple(map(_identity, self.choices))

    @cached_property
    def _places(self) -> dict[tuple[type, Value], int]:
        return {identity: place for place, identity in enumerate(self._identities)}

    @cached_property
    def _table(self) -> Descriptors | None:
        if self.descriptors is None:
            return None
        return for_choices(self.descriptors, [*map(plain, self.choices)])

    def _to_plain(self) -> State:
        if isinstance(self.descriptors, Descriptors):
            return super()._to_plain() | {"descriptors": self.descriptors.table}
        return super()._to_plain()

    def _checked(self) -> Choice:
        if isinstance(self.choices, str | bytes | set | frozenset) or not hasattr(
            self.choices, "__len__"
        ):
            raise ValueError(f"choices must be a list or a tuple, got {self.choices!r}")
        if (
            not 0
            < len(self.choices)
            <= (MAX_CATEGORIES if self.descriptors is None else MAX_DESCRIBED)
        ):
            raise ValueError(
                f"give 1 to {MAX_CATEGORIES} choices, got {len(self.choices)}; "
                f"with descriptors the limit is {MAX_DESCRIBED:,}"
            )
        if not isinstance(plain(self.ordered), bool):
            raise ValueError(f"ordered must be True or False, got {self.ordered!r}")
        checked = Choice(tuple(map(plain, self.choices)), bool(self.ordered), self.when)
        for choice in checked.choices:
            if type(choice) not in (str, int, float, bool, type(None)) or choice != choice:
                raise ValueError(
                    f"a choice must be a str, int, float, bool or None, got {choice!r}"
                )
        if len(set(checked._identities)) < len(checked.choices):
            raise ValueError(f"choices repeat: {checked._shown}")
        if self.ordered and self.descriptors is not None:
            raise ValueError("give ordered=True or descriptors, not both; an order is a descriptor")
        return replace(checked, descriptors=replace(checked, descriptors=self.descriptors)._table)

    @property
    def _shown(self) -> str:
        """The choices, for a message."""
        more = len(self.choices) - MAX_CATEGORIES
        return f"{list(self.choices[:8])!r} and so on" if more > 0 else repr(list(self.choices))

    @property
    def _columns(self) -> int:
        """One column for each choice. Ordered ones need only one, and so do two."""
        if self._table is not None:
            return self._table.columns
        count = len(self.choices)
        return count if count > 2 and not self.ordered else int(count > 1)

    def _holds(self, value: Any) -> bool:
        return isinstance(value, Value) and _identity(value) in self._places

    def _accept(self, value: Any) -> Value:
        if isinstance(value := plain(value), Value):
            meant = value if value == value else None
            if self._holds(meant):
                return meant
            if equal := [choice for choice in self.choices if choice == meant]:
                return equal[0]
        if isinstance(value, float):
            floats = [choice for choice in self.choices if isinstance(choice, float)]
            close = [c for c in floats if math.isfinite(c) and stands_for(value, c, abs(c))]
            if len(close) == 1:
                return close[0]
        raise ValueError(f"{value!r} is not one of {self._shown}")

    @property
    def _bounds(self) -> tuple[float, float]:
        return 0, len(self.choices) - 1

    @property
    def _column(self) -> Column:
        levels = range(len(self.choices))
        return Column(*self._bounds, levels=levels, ordered=self.ordered, descriptors=self._table)

    def _encode(self, value: Any) -> float:
        return self._places[_identity(value)]

    def _foreign(self, value: Any) -> float | None:
        """The entry for a value of another run; None if it is no choice here."""
        try:
            return self._encode(self._accept(value))
        except ValueError:
            return None

    def _decode(self, number: float) -> Value:
        return self.choices[round(number)]
