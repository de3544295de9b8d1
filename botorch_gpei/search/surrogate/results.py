"""The results of one outcome, and what their repeats say."""

from __future__ import annotations

import math
from copy import copy
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_gpei.models.cells.cover import point_keys
from botorch_gpei.models.tensor_table import Table

_AGREEING = 4  # repeats that must agree, where different points tie as well
_ROUNDING = 1e-13  # relative; sums in another order differ by as much


class Sample(NamedTuple):
    """Results as a model sees them, with stand-ins for failures."""

    U: Tensor
    y: Tensor
    sem: Tensor  # as stated, or NaN
    filled_sem: Tensor  # the error of a stand-in; NaN for a real result

    def take(self, rows: Tensor | slice) -> Sample:
        return Sample(*(column[rows] for column in self))


class Results(Table):
    U: Tensor
    y: Tensor  # NaN for a failure
    sem: Tensor  # NaN if unknown
    filled: Tensor  # y, with stand-ins for failures
    filled_sem: Tensor

    def sample(self, rows: Tensor | slice = slice(None)) -> Sample:
        return Sample(self.U, self.filled, self.sem, self.filled_sem).take(rows)


class Repeats:
    """Which points have been tried, and whether trying one again gave the same result.

    Args:
        limit: Whether the results are a constraint's, which holds above zero.
    """

    def __init__(self, limit: bool) -> None:
        self._limit = limit
        self._first: dict[int, float] = {}  # a point's key -> its first result
        self._repeated: set[int] = set()
        self._barred: set[int] = set()  # points with a result that may not be recommended
        self._values: set[float] = set()
        self._worst = math.inf
        self._tied = False  # whether two points gave one result, other than the worst
        self._differed, self._stated_exact = False, True
        self._agreed = 0
        self.count = 0
        self.widest = 0.0  # the largest difference between a repeat and the first result
        self.stated = False  # whether any result came with a sem
        self.levels: set[float] = set()  # the first three distinct results

    def add(self, U: Tensor, y: Tensor, sem: Tensor) -> None:
        for key, value, error in zip(point_keys(U).tolist(), y.tolist(), sem.tolist(), strict=True):
            if len(self.levels) < 3 and not math.isnan(value):
                self.levels.add(value)
            self.stated |= error >= 0
            self._stated_exact &= error == 0 or math.isnan(value)
            self._differed |= error > 0
            if (first := self._first.get(key)) is not None:
                self.count += 1
                self._repeated.add(key)
                self.widest = max(self.widest, abs(value - first))
                self._agreed += abs(value - first) <= _ROUNDING * abs(first)
                self._differed |= abs(value - first) > _ROUNDING * abs(first)
                continue
            self._first[key] = value
            if not self._differed:
                self._tied |= value in self._values and value > self._worst
                self._values.add(value)
                self._worst = min(self._worst, value)

    def bar(self, U: Tensor) -> None:
        """Note that the results at these points may not be recommended."""
        self._barred.update(point_keys(U).tolist())

    def __deepcopy__(self, memo: dict[int, object]) -> Repeats:
        """The containers hold only numbers, which a deep copy would visit one by one."""
        twin = copy(self)
        vars(twin).update({name: copy(value) for name, value in vars(self).items()})
        return twin

    def tried(self, U: Tensor) -> Tensor:
        """Whether each of `... x dim` points has been evaluated.

        A barred result, such as that of a trial that was stopped early, leaves one more try.
        """
        found = [
            key in (self._repeated if key in self._barred else self._first)
            for key in point_keys(U).flatten().tolist()
        ]
        return torch.tensor(found, dtype=torch.bool, device=U.device).view(U.shape[:-1])

    def has_result(self, U: Tensor) -> Tensor:
        """Whether each of `n x dim` points has been evaluated, with any outcome."""
        found = [key in self._first for key in point_keys(U.detach()).tolist()]
        return torch.tensor(found, dtype=torch.bool, device=U.device)

    def repeated(self, point: Tensor) -> bool:
        return int(point_keys(point)) in self._repeated

    @property
    def exact(self) -> bool:
        """Whether the function is known to be free of noise."""
        agree = self._agreed > 0 and self.telling and not self.by_chance
        return not self._differed and (self._stated_exact or agree)

    @property
    def by_chance(self) -> bool:
        """Whether the limit is one on the chance of failing.

        It is if it lies between two results, which are 0 and 1, or have both come from one point.
        """
        if not self._limit or self.stated or len(self.levels) != 2:
            return False
        failed, passed = sorted(self.levels)
        return failed < 0 < passed and (self._differed or math.isclose(passed - failed, 1))

    @property
    def noisy(self) -> bool:
        """Whether the function is known to have noise."""
        return self._differed

    @property
    def telling(self) -> bool:
        """Whether the repeats are evidence: counts and rounded scores can agree by chance."""
        return self._differed or not self._tied or self._agreed >= _AGREEING
