"""`Column`: one parameter, as every door describes it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from .columns import ON_A_STEP, Steps
from .descriptors import Descriptors

Need = tuple[int, tuple[float, ...]]  # a parent column, and the values that it must have
_NEAR = 0.5  # of a range; results further out would shrink the real range too much after scaling


@dataclass(frozen=True)
class Column:
    """One parameter, as a number.

    Attributes:
        low, high: The range of suggestions and recommendations.
        levels: The only values that may be suggested. They may reach beyond the range.
        ordered: False for categories.
        when: Parent columns, each with the values at which this one is active.
        descriptors: For categories, a row for each of the `levels`.
        full: For a fidelity, the entry that counts.
        amounts: For a fidelity whose entries are places in a list, the numbers that they stand for.
            It is empty if they stand for names.
    """

    low: float
    high: float
    log: bool = False
    levels: Sequence[float] | Steps | None = None
    ordered: bool = True
    when: tuple[Need, ...] = ()
    descriptors: Descriptors | None = None
    full: float | None = None
    amounts: tuple[float, ...] | None = None

    @property
    def has_amounts(self) -> bool:
        return self.ordered if self.amounts is None else bool(self.amounts)

    def has_level(self, x: float) -> bool:
        if isinstance(steps := self.levels, Steps):
            rounding = 4 * math.ulp(max(abs(x), abs(steps.start)))
            miss = abs(math.remainder(x - steps.start, steps.step))
            return miss <= ON_A_STEP * steps.step + rounding
        return steps is None or (int(x) if x == int(x) else x) in steps  # a range finds an int fast

    def is_near(self, x: float) -> bool:
        """Whether a result at `x` can inform the model. A single value has no range to shrink."""
        if self.log and x <= 0:
            return False
        if self.low == self.high or not self.ordered:
            return True
        if self.log:
            factor = math.exp(_NEAR * (math.log(self.high) - math.log(self.low)))
            return self.low / factor <= x <= self.high * factor
        room = _NEAR * self.high - _NEAR * self.low
        return self.low - room <= x <= self.high + room

    def widened(self, low: float, high: float) -> Column:
        """This column with a range that holds both values. Even steps go on as far."""
        if self.low <= low and high <= self.high:
            return self
        low = min(low, self.low)
        high = max(high, self.high)
        levels = self.levels
        if isinstance(levels, range):
            levels = Steps(levels.start, levels.step, len(levels))
        if isinstance(levels, Steps):
            levels = levels.covering(low, high, positive=self.log)
            low, high = min(low, levels.start), max(high, levels.last)
        elif levels is not None and self.ordered:
            levels = tuple(sorted({low, *levels, high}))
        return replace(self, low=low, high=high, levels=levels)

    def allowed(self, rounding: float) -> Sequence[float] | Steps | None:
        """The levels that the range `holds`."""
        if isinstance(self.levels, range | Steps | None):
            return self.levels
        return [x for x in self.levels if self.holds(x, rounding)]

    def holds(self, x: float, rounding: float) -> bool:
        """Whether `x` is in the range, or beyond it by no more than this share of its ends."""
        slack = rounding * max(abs(self.low), abs(self.high))
        return self.low - slack <= x <= self.high + slack

    def as_fidelity(self, full: float, labels: Sequence[Any] | None = None) -> Column:
        """This column with a full level. If it has `labels`, its entries are places among those."""
        if labels is None:
            return replace(self, full=full)
        numeric = all(type(x) in (int, float) and math.isfinite(x) for x in labels)
        return replace(self, full=full, amounts=tuple(labels) if numeric else ())
