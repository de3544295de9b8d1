"""Constraints between parameters: from comparisons of names to what `Search` takes."""

from __future__ import annotations

import math
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from botorch_gpei.search.domain import constraints as search

from .expression import Comparison, Linear, quoted, read_constraints, refusal
from .parameters import Choice, Parameter
from .space import Space

_ROUNDING = 1e-12  # relative: sides that differ by less are equal
_CLEARANCE = 1e-7  # share of its range by which a sum of reals clears a strict bound


class Slack:
    """A comparison as a function of `... x d` points, at least zero where it holds."""

    batched = True

    def __init__(self, comparison: Comparison, space: Space) -> None:
        self.comparison, self.name = comparison, f"the constraint {quoted(comparison.text)}"
        self.columns = [space.columns[name] for name in comparison.names]
        self._kinds = [space.parameters[name] for name in comparison.names]

    def __call__(self, X: Tensor) -> Tensor:
        values = {}
        for name, column, kind in zip(
            self.comparison.names, self.columns, self._kinds, strict=True
        ):
            x = X[..., column]
            listed = isinstance(kind, Choice) and [*map(float, kind.choices)]  # type: ignore[arg-type]
            values[name] = X.new_tensor(listed)[x.round().long()] if listed else x
        greater, lesser = self.comparison.sides(values, X.new_tensor)
        slack, relation = greater - lesser, self.comparison.relation
        equal = slack.abs() <= _ROUNDING * greater.abs().minimum(lesser.abs())
        slack = -slack.abs() if relation == "==" else slack
        # Where a side is undefined, the comparison does not hold.
        return torch.where(equal, -1.0 if relation == ">" else 0.0, slack).nan_to_num(-1.0)


class Constraints:
    def __init__(self, texts: Any, space: Space) -> None:
        self.space = space
        self.texts, self.comparisons = read_constraints("parameter_constraints", texts)
        for comparison in self.comparisons:
            for name in comparison.names:
                if fault := _fault(name, space.parameters):
                    raise refusal(comparison.text, fault)
            if comparison.relation == "==" and self._linear(comparison) is None:
                raise refusal(comparison.text, "an equality must be linear, in Floats and Ints")

    def for_the_search(self) -> tuple[search.Linear | Slack, ...]:
        return tuple(map(self._for_the_search, self.comparisons))

    def _for_the_search(self, comparison: Comparison) -> search.Linear | Slack:
        if (linear := self._linear(comparison)) is None:
            return Slack(comparison, self.space)
        columns = tuple(self.space.columns[name] for name in linear.weights)
        rhs, equal = self._rhs(linear, comparison.relation), comparison.relation == "=="
        name = f"the constraint {quoted(comparison.text)}"
        return search.Linear(columns, tuple(linear.weights.values()), rhs, equal, name)

    def _linear(self, comparison: Comparison) -> Linear | None:
        """The search sees a choice as its place in the list, so no sum with one is linear."""
        listed = any(isinstance(self.space.parameters[n], Choice) for n in comparison.names)
        return None if listed else comparison.linear()

    def _rhs(self, linear: Linear, relation: str) -> float:
        """The bound on the weighted sum, if `linear` is to stand in this relation to zero."""
        terms: list[tuple[float, Any]] = [
            (weight, self.space.parameters[name]) for name, weight in linear.weights.items()
        ]
        varying = [(weight, kind) for weight, kind in terms if kind._columns]
        gridded = varying and all(kind.step for _, kind in varying)
        if relation != ">":
            return -linear.constant
        if not gridded:
            span = sum(abs(weight) * (kind.high - kind.low) for weight, kind in varying)
            return _CLEARANCE * (span or 1.0) - linear.constant
        # On grids the sum moves in multiples of the steps' greatest common divisor.
        steps = [Fraction(f"{weight * kind.step:.14g}") for weight, kind in varying]
        gap = math.gcd(*(s.numerator for s in steps)) / math.lcm(*(s.denominator for s in steps))
        start = sum(weight * kind.low for weight, kind in terms)
        return start + gap * (math.floor((-linear.constant - start) / gap + 1e-6) + 0.999)


def _fault(name: str, parameters: Mapping[str, Parameter]) -> str | None:
    if (kind := parameters.get(name)) is None:
        return f"unknown parameter {name!r}; the space has {list(parameters)}"
    if isinstance(kind, Choice) and not all(isinstance(c, int | float) for c in kind.choices):
        return f"parameter {name!r} has choices that are not numbers"
    return None
