"""The logic and arithmetic of a constraint, as data that can be worked out but never run."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

Program = tuple[tuple[str, Any], ...]  # postfix: ("number", 2.0), ("name", "a"), ("*", None)

OPERATIONS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}


@dataclass(frozen=True)
class Linear:
    """The sum of `constant` and of each name times its weight."""

    weights: Mapping[str, float]
    constant: float

    def times(self, factor: float) -> Linear:
        return Linear({n: w * factor for n, w in self.weights.items()}, self.constant * factor)

    def plus(self, other: Linear) -> Linear:
        sums = {n: self.weights.get(n, 0.0) + w for n, w in other.weights.items()}
        weights = {n: w for n, w in {**self.weights, **sums}.items() if w}
        return Linear(weights, self.constant + other.constant)


@dataclass(frozen=True)
class Comparison:
    """`greater` is ">=", ">", "==" or "!=" `lesser`. `text` is the constraint that it came from."""

    greater: Program
    relation: str
    lesser: Program
    text: str = field(compare=False)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(v for kind, v in self.greater + self.lesser if kind == "name"))

    @property
    def has_quotes(self) -> bool:
        return any(kind == "text" for kind, _ in self.greater + self.lesser)

    def negated(self) -> Comparison:
        relation = {">=": ">", ">": ">=", "==": "!=", "!=": "=="}[self.relation]
        return Comparison(self.lesser, relation, self.greater, self.text)

    def comparisons(self) -> list[Comparison]:
        return [self]

    def sides(
        self, values: Mapping[str, Any], number: Callable[[float], Any], apply: Callable[..., Any]
    ) -> tuple[Any, Any]:
        """Both sides at these values. `apply(sign, left, right)` does each operation."""
        leaves = {"name": values.__getitem__, "number": number}
        greater, lesser = _run(self.greater + self.lesser, leaves, apply)
        return greater, lesser

    def linear(self) -> Linear | None:
        """`greater - lesser`, if that is linear in the names."""
        if self.has_quotes:
            return None
        leaves = {"name": lambda n: Linear({n: 1.0}, 0.0), "number": lambda x: Linear({}, x)}
        return _run((*self.greater, *self.lesser, ("-", None)), leaves, _combine)[0]


@dataclass(frozen=True)
class Junction:
    """Parts that are joined by "and", if `every` one must hold, or else by "or"."""

    every: bool
    parts: tuple[Formula, ...]

    def negated(self) -> Junction:
        return Junction(not self.every, tuple(part.negated() for part in self.parts))

    def comparisons(self) -> list[Comparison]:
        return [comparison for part in self.parts for comparison in part.comparisons()]


Formula = Comparison | Junction


def joined(every: bool, parts: Iterable[Formula]) -> list[Formula]:
    """The parts of a junction, with those of its own kind opened up."""
    return [
        inner
        for part in parts
        for inner in (part.parts if isinstance(part, Junction) and part.every == every else [part])
    ]


def refusal(text: str, cause: str) -> ValueError:
    return ValueError(f"constraint {quoted(text)}: {cause}")


def quoted(text: str) -> str:
    return repr(text if len(text) < 100 else text[:80] + "...")


def _run(program: Program, leaves: Mapping[str, Any], apply: Callable[..., Any]) -> list[Any]:
    stack: list[Any] = []
    for kind, value in program:
        if kind in leaves:
            stack.append(leaves[kind](value))
        else:
            stack[-2:] = [apply(kind, *stack[-2:])]
    return stack


def _combine(sign: str, left: Linear | None, right: Linear | None) -> Linear | None:
    """One operation on linear forms. None stands for anything that is not linear."""
    if sign == "/" and right == Linear({}, 0.0):
        raise ValueError("it divides by zero")
    result = None if left is None or right is None else _linear(sign, left, right)
    for form in filter(None, (left, right, result)):
        if not all(map(math.isfinite, (form.constant, *form.weights.values()))):
            raise ValueError("a number in it is too large, or not real")
    return result


def _linear(sign: str, left: Linear, right: Linear) -> Linear | None:
    if sign in "+-":
        return left.plus(right if sign == "+" else right.times(-1.0))
    if right.weights:
        return right.times(left.constant) if sign == "*" and not left.weights else None
    if sign != "**":
        return left.times(right.constant if sign == "*" else 1 / right.constant)
    if left.weights:
        return left if right.constant == 1 else None
    try:
        return Linear({}, math.pow(left.constant, right.constant))
    except (OverflowError, ValueError):
        return Linear({}, math.nan)
