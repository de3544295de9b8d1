"""Comparisons written as text, read into arithmetic on names and numbers. Nothing is run as code.

Python's own parser will not do: `yield` and `lambda` are good names here.
"""

from __future__ import annotations

import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

MAX_LENGTH = 10_000  # characters
MAX_DEPTH = 50  # brackets, signs and powers inside one another

Program = tuple[tuple[str, Any], ...]  # postfix: ("number", 2.0), ("name", "a"), ("*", None)

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*|`(?:[^`]|``)*`)|(?P<sign>\*\*|[<>=]=|[-+*/()<>])|(?P<other>\S)"
)
_RELATIONS = ("<=", ">=", "==", "<", ">")
_OPERATIONS = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "**": operator.pow,
}
_HINTS = {"^": "write a power as **", "=": "write equality as ==", "`": "close the backtick"}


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
    """`greater` is ">=", ">" or "==" `lesser`. `text` is the constraint that it came from."""

    greater: Program
    relation: str
    lesser: Program
    text: str = field(compare=False)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(v for kind, v in self.greater + self.lesser if kind == "name"))

    def sides(self, values: Mapping[str, Any], number: Callable[[float], Any]) -> tuple[Any, Any]:
        """Both sides at these values, in the arithmetic of whatever `number` returns."""
        leaves = {"name": values.__getitem__, "number": number}
        greater, lesser = _run(self.greater + self.lesser, leaves, _apply)
        return greater, lesser

    def linear(self) -> Linear | None:
        """`greater - lesser`, if that is linear in the names."""
        leaves = {"name": lambda n: Linear({n: 1.0}, 0.0), "number": lambda x: Linear({}, x)}
        return _run((*self.greater, *self.lesser, ("-", None)), leaves, _combine)[0]


def read_constraints(argument: str, texts: Any) -> tuple[tuple[str, ...], list[Comparison]]:
    """A user's list of constraints, and the comparisons in them: a chain gives several."""
    if isinstance(texts, str | bytes | Mapping) or not isinstance(texts, Iterable | None):
        raise TypeError(f'{argument} must be a list of texts, such as ["a <= 1"]; got {texts!r}')
    texts, comparisons = () if texts is None else tuple(texts), []
    for text in texts:
        if not isinstance(text, str):
            raise TypeError(f'{argument} must hold texts, such as "a <= 1"; got {text!r}')
        try:
            comparisons += _Parser(text).comparisons()
        except ValueError as error:
            raise refusal(text, str(error)) from None
    return texts, comparisons


def refusal(text: str, cause: str) -> ValueError:
    return ValueError(f"constraint {quoted(text)}: {cause}")


def quoted(text: str) -> str:
    return repr(text if len(text) < 100 else text[:80] + "...")


class _Parser:
    """Recursive descent, with Python's order of operations."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"it has {len(text):,} characters, and the limit is {MAX_LENGTH:,}")
        self.text, self.tokens = text, list(_TOKEN.finditer(text))[::-1]

    def comparisons(self) -> list[Comparison]:
        sides, relations = [tuple(self._sum(0))], []
        while relation := self._take(*_RELATIONS):
            relations.append(relation)
            sides.append(tuple(self._sum(0)))
        if self.tokens:
            raise self._unexpected()
        if not relations:
            raise ValueError("it compares nothing; use <=, >= or ==")
        found = []
        for (left, right), relation in zip(pairwise(sides), relations, strict=True):
            greater, lesser = (right, left) if "<" in relation else (left, right)
            found.append(Comparison(greater, relation.replace("<", ">"), lesser, self.text))
            if (linear := found[-1].linear()) is not None and not linear.weights:
                raise ValueError("it compares numbers alone, and depends on no name")
        return found

    def _sum(self, depth: int) -> list[tuple[str, Any]]:
        program = self._product(depth)
        while sign := self._take("+", "-"):
            program += [*self._product(depth), (sign, None)]
        return program

    def _product(self, depth: int) -> list[tuple[str, Any]]:
        program = self._factor(depth)
        while sign := self._take("*", "/"):
            program += [*self._factor(depth), (sign, None)]
        return program

    def _factor(self, depth: int) -> list[tuple[str, Any]]:
        if depth > MAX_DEPTH:
            raise ValueError(f"it is nested too deeply; the limit is {MAX_DEPTH} levels")
        if sign := self._take("+", "-"):
            return [("number", 0.0), *self._factor(depth + 1), (sign, None)]
        program = self._atom(depth)
        return [*program, *self._factor(depth + 1), ("**", None)] if self._take("**") else program

    def _atom(self, depth: int) -> list[tuple[str, Any]]:
        if self._take("("):
            program = self._sum(depth + 1)
            if not self._take(")"):
                raise self._unexpected()
            return program
        if not self.tokens or self.tokens[-1].lastgroup not in ("number", "name"):
            raise self._unexpected()
        token = self.tokens.pop()
        word = token.group()
        if token.lastgroup == "number":
            return [("number", float(word))]
        if self._take("("):
            raise ValueError(f"{word}(...) is a call, and only arithmetic is allowed")
        return [("name", word[1:-1].replace("``", "`") if word[0] == "`" else word)]

    def _take(self, *signs: str) -> str | None:
        found = self.tokens and self.tokens[-1].group() in signs
        return self.tokens.pop().group() if found else None

    def _unexpected(self) -> ValueError:
        if not self.tokens:
            return ValueError("it ends too early")
        word, place = self.tokens[-1].group(), self.tokens[-1].start() + 1
        rule = (
            "only arithmetic is allowed: names, numbers, + - * / ** and brackets, compared by "
            "<=, >=, ==, < or >. Put an unusual name in backticks"
        )
        return ValueError(
            f"unexpected {word[:40]!r} at character {place}; {_HINTS.get(word, rule)}"
        )


def _run(program: Program, leaves: Mapping[str, Any], apply: Callable[..., Any]) -> list[Any]:
    stack: list[Any] = []
    for kind, value in program:
        if kind in leaves:
            stack.append(leaves[kind](value))
        else:
            stack[-2:] = [apply(kind, *stack[-2:])]
    return stack


def _apply(sign: str, left: Any, right: Any) -> Any:
    return _OPERATIONS[sign](left, right)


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
