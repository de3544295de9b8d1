"""Constraints written as text, read into logic and arithmetic. Nothing is run as code.

Python's own parser will not do: `yield` and `lambda` are good names here.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any

from .expression import Comparison, Formula, Junction, joined, refusal

MAX_LENGTH = 10_000  # characters
MAX_DEPTH = 50  # brackets, signs, negations and powers inside one another

Arithmetic = list[tuple[str, Any]]  # a program, while it is being read

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*|`(?:[^`]|``)*`)"
    r"""|(?P<text>"(?:[^"]|"")*"|'(?:[^']|'')*')"""
    r"|(?P<sign>\*\*|[<>=!]=|[-+*/()<>])|(?P<other>\S)"
)
_RELATIONS = ("<=", ">=", "==", "!=", "<", ">")
_HINTS = {
    "^": "write a power as **",
    "=": "write equality as ==",
    "`": "close the backtick",
    "&": "write and",
    "|": "write or",
    **dict.fromkeys("'\"", "close the quotes"),
}


def read_constraints(argument: str, texts: Any) -> tuple[tuple[str, ...], list[Formula]]:
    """A user's list of constraints, and all that must hold: a chain or an "and" gives several."""
    if isinstance(texts, str | bytes | Mapping) or not isinstance(texts, Iterable | None):
        raise TypeError(f'{argument} must be a list of texts, such as ["a <= 1"]; got {texts!r}')
    texts = () if texts is None else tuple(texts)
    formulas = []
    for text in texts:
        if not isinstance(text, str):
            raise TypeError(f'{argument} must hold texts, such as "a <= 1"; got {text!r}')
        try:
            formulas += joined(True, [_Parser(text).formula()])
        except ValueError as error:
            raise refusal(text, str(error)) from None
    return texts, formulas


class _Parser:
    """Recursive descent, with Python's order of operations."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise ValueError(f"it has {len(text):,} characters, and the limit is {MAX_LENGTH:,}")
        self.text = text
        self.tokens = list(_TOKEN.finditer(text))[::-1]

    def formula(self) -> Formula:
        found = self._junction(0, every=False)
        if self.tokens:
            raise self._unexpected()
        return _formula(found)

    def _junction(self, depth: int, every: bool) -> Formula | Arithmetic:
        """The words of logic are such only here, where no name could stand."""
        parts: list[Formula | Arithmetic] = []
        while not parts or self._take("and" if every else "or"):
            parts.append(self._negation(depth) if every else self._junction(depth, every=True))
        if len(parts) == 1:
            return parts[0]
        return Junction(every, tuple(joined(every, map(_formula, parts))))

    def _negation(self, depth: int) -> Formula | Arithmetic:
        _check_depth(depth)
        ahead = self.tokens[-2] if len(self.tokens) > 1 else None
        before_an_operand = ahead and (ahead.lastgroup != "sign" or ahead.group() == "(")
        if before_an_operand and self._take("not"):
            return _formula(self._negation(depth + 1)).negated()
        return self._chain(depth)

    def _chain(self, depth: int) -> Formula | Arithmetic:
        sides = [self._sum(depth)]
        relations = []
        while relation := self._take(*_RELATIONS):
            relations.append(relation)
            sides.append(self._sum(depth))
        if not relations:
            return sides[0]
        found = []
        programs = [tuple(_arithmetic(side, quotes=True)) for side in sides]
        for (left, right), relation in zip(pairwise(programs), relations, strict=True):
            greater, lesser = (right, left) if "<" in relation else (left, right)
            found.append(Comparison(greater, relation.replace("<", ">"), lesser, self.text))
            linear = found[-1].linear()
            if not (found[-1].names if linear is None else linear.weights):
                raise ValueError("it compares numbers alone, and depends on no name")
        return found[0] if len(found) == 1 else Junction(True, tuple(found))

    def _sum(self, depth: int) -> Formula | Arithmetic:
        found = self._product(depth)
        while sign := self._take("+", "-"):
            found = _operation(found, self._product(depth), sign)
        return found

    def _product(self, depth: int) -> Formula | Arithmetic:
        found = self._factor(depth)
        while sign := self._take("*", "/"):
            found = _operation(found, self._factor(depth), sign)
        return found

    def _factor(self, depth: int) -> Formula | Arithmetic:
        _check_depth(depth)
        if sign := self._take("+", "-"):
            return _operation([("number", 0.0)], self._factor(depth + 1), sign)
        found = self._atom(depth)
        return _operation(found, self._factor(depth + 1), "**") if self._take("**") else found

    def _atom(self, depth: int) -> Formula | Arithmetic:
        if self._take("("):
            found = self._junction(depth + 1, every=False)
            if not self._take(")"):
                raise self._unexpected()
            return found
        if not self.tokens or self.tokens[-1].lastgroup not in ("number", "name", "text"):
            raise self._unexpected()
        token = self.tokens.pop()
        word = token.group()
        kind = str(token.lastgroup)
        if kind == "number":
            return [(kind, float(word))]
        if self._take("("):
            raise ValueError(f"{word}(...) is a call, and only arithmetic is allowed")
        quote = word[0]
        return [(kind, word[1:-1].replace(2 * quote, quote) if quote in "`'\"" else word)]

    def _take(self, *signs: str) -> str | None:
        found = self.tokens and self.tokens[-1].group() in signs
        return self.tokens.pop().group() if found else None

    def _unexpected(self) -> ValueError:
        if not self.tokens:
            return ValueError("it ends too early")
        word = self.tokens[-1].group()
        place = self.tokens[-1].start() + 1
        rule = (
            "only arithmetic is allowed: names, numbers, + - * / ** and brackets, compared by "
            "<=, >=, ==, !=, < or >, and joined by and, or and not. "
            "Put an unusual name in backticks"
        )
        return ValueError(
            f"unexpected {word[:40]!r} at character {place}; {_HINTS.get(word, rule)}"
        )


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ValueError(f"it is nested too deeply; the limit is {MAX_DEPTH} levels")


def _formula(found: Formula | Arithmetic) -> Formula:
    if isinstance(found, list):
        raise ValueError("it compares nothing; use <=, >= or ==")
    return found


def _arithmetic(found: Formula | Arithmetic, quotes: bool = False) -> Arithmetic:
    if not isinstance(found, list):
        raise ValueError("a comparison is not a number; to count parts, give each a 0/1 Int")
    if found[0][0] == "text" and not quotes:
        raise ValueError("only arithmetic is allowed: a quoted choice needs == or != beside it")
    return found


def _operation(left: Formula | Arithmetic, right: Formula | Arithmetic, sign: str) -> Arithmetic:
    program = _arithmetic(left)
    program += [*_arithmetic(right), (sign, None)]
    return program
