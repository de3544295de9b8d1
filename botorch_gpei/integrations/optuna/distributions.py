"""Optuna's distributions as the columns of a `Search`.

A value's *position* is how far along its range it lies, from 0 to 1, on the range's own scale.
The values of a grid or a list of categories each own an interval of positions.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from botorch_gpei.search.domain.columns import Steps
from botorch_gpei.search.domain.descriptors import Descriptors
from botorch_gpei.search.domain.parameter import Column

Numeric = FloatDistribution | IntDistribution


def contains(distribution: BaseDistribution, value: Any) -> bool:
    """Optuna's own test refuses the values of a step that is fine beside the size of the range."""
    try:
        x = distribution.to_internal_repr(value)
    except (ValueError, TypeError):
        return False
    if not isinstance(distribution, FloatDistribution) or distribution.step is None:
        return distribution._contains(x)
    low, high = distribution.low, distribution.high
    steps = Steps(low, distribution.step, _last_index(distribution) + 1)
    return low <= x <= high and Column(low, high, levels=steps).has_level(x)


def position_of(distribution: BaseDistribution, value: Any) -> float:
    if _is_indexed(distribution):
        return (_index(distribution, value) + 0.5) / (_last_index(distribution) + 1)
    assert isinstance(distribution, Numeric)
    low, high = _ends(distribution)
    scaled = math.log(value) if distribution.log else value
    return min(max((scaled / 2 - low / 2) / (high / 2 - low / 2), 0.0), 1.0) if low < high else 0.5


def value_at(distribution: BaseDistribution, position: float) -> Any:
    if _is_indexed(distribution):
        last = _last_index(distribution)
        return _indexed(distribution, min(int(position * (last + 1)), last))
    assert isinstance(distribution, Numeric)
    low, high = _ends(distribution)
    value = low * (1 - position) + high * position
    value = math.exp(value) if distribution.log else value
    value = round(value) if isinstance(distribution, IntDistribution) else value
    return min(max(value, distribution.low), distribution.high)


@dataclass(frozen=True)
class Coding:
    """One parameter as the search sees it: a value, an index into a grid, or a position.

    Attributes:
        distribution: The parameter's range. None if each trial has its own, and the column then
            holds positions.
        descriptors: A row for each of its categories.
    """

    distribution: BaseDistribution | None
    descriptors: Descriptors | None = None

    @property
    def categorical(self) -> bool:
        return isinstance(self.distribution, CategoricalDistribution)

    @property
    def grid(self) -> range | None:
        """The column's allowed values, unless it is continuous."""
        if (exact := self._exact) is not None and _is_indexed(exact):
            return range(_last_index(exact) + 1)
        return range(exact.low, exact.high + 1) if isinstance(exact, IntDistribution) else None

    @property
    def bounds(self) -> tuple[float, float]:
        if (grid := self.grid) is not None:
            return grid[0], grid[-1]
        return (self._exact.low, self._exact.high) if isinstance(self._exact, Numeric) else (0, 1)

    def column(self, when: tuple[tuple[int, tuple[float, ...]], ...]) -> Column:
        log = getattr(self._exact, "log", False)
        return Column(*self.bounds, log, self.grid, not self.categorical, when, self.descriptors)

    def encode(self, value: Any, asked: BaseDistribution) -> float:
        """The entry for a value that a trial drew from `asked`."""
        if (exact := self._exact) is None:
            return position_of(self.distribution or asked, value)
        return _index(exact, value) if _is_indexed(exact) else value

    def foreign(self, value: Any) -> float | None:
        """The entry for a value of another study, which may lie outside the range; or None."""
        exact = self._exact
        if isinstance(exact, CategoricalDistribution):
            return _index(exact, value) if contains(exact, value) else None
        if not (isinstance(exact, Numeric) and isinstance(value, int | float)):
            return None
        return (value - exact.low) / (exact.step or 1) if _is_indexed(exact) else value

    def decode(self, entry: float) -> Any:
        assert self.distribution is not None
        if (exact := self._exact) is None:
            return value_at(self.distribution, entry)
        if _is_indexed(exact):
            return _indexed(exact, round(entry))
        low, high = self.bounds
        return min(max(entry if self.grid is None else round(entry), low), high)

    def entry_at(self, position: float) -> float:
        exact = self._exact
        return position if exact is None else self.encode(value_at(exact, position), exact)

    def position_of(self, entry: float) -> float:
        return entry if self._exact is None else position_of(self._exact, self.decode(entry))

    @property
    def _exact(self) -> BaseDistribution | None:
        """The distribution, unless the column holds positions, as for grids beyond float64."""
        found = self.distribution
        if isinstance(found, Numeric) and found.step is not None:
            return None if (found.high if found.log else _last_index(found)) > 2**52 else found
        return found


def _is_indexed(distribution: Any) -> bool:
    """Whether its values are categories, or evenly spaced on its own scale."""
    if isinstance(distribution, CategoricalDistribution):
        return True
    return distribution.step is not None and not distribution.log


def _last_index(distribution: Any) -> int:
    if isinstance(distribution, CategoricalDistribution):
        return len(distribution.choices) - 1
    return _index(distribution, distribution.high)


def _index(distribution: Any, value: Any) -> int:
    if isinstance(distribution, CategoricalDistribution):
        return int(distribution.to_internal_repr(value))
    if isinstance(distribution, IntDistribution):
        return (int(value) - distribution.low) // distribution.step
    return round((value - distribution.low) / distribution.step)


def _indexed(distribution: Any, index: int) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[index]
    if isinstance(distribution, IntDistribution):
        return distribution.low + index * distribution.step
    # In decimals, so that three steps of 0.05 make 0.15.
    value = Decimal(str(distribution.low)) + index * Decimal(str(distribution.step))
    return min(float(value), distribution.high)


def _ends(distribution: Numeric) -> tuple[float, float]:
    margin = 0.5 if isinstance(distribution, IntDistribution) else 0.0
    low, high = distribution.low - margin, distribution.high + margin
    return (math.log(low), math.log(high)) if distribution.log else (low, high)
