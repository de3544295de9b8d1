"""Constraints between parameters: from formulas of names to what `Search` takes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import Any

import torch
from torch import Tensor

from botorch_gpei.search.domain import rules
from botorch_gpei.search.domain.parameter import Need

from .expression import OPERATIONS, Comparison, Formula, Junction, Linear, joined, quoted, refusal
from .parameters import Choice
from .parser import read_constraints
from .space import Space

_ROUNDING = 1e-12  # relative: sides that differ by less are equal
_CLEARANCE = 1e-7  # share of its range by which a sum of reals clears a strict bound
_CONSTANTS = {"True": True, "False": False, "None": None}


@dataclass(frozen=True)
class Term:
    """A part of a formula at some points. It is absent wherever one of its `needs` is not met."""

    value: Tensor
    needs: frozenset[Need] | None = None  # None for a constant


class Slack:
    """A comparison as a function of `... x d` points, at least zero where it holds.

    An absent part of a sum counts as 0. The comparison holds wherever a whole side is absent.
    """

    batched = True
    needed = ()

    def __init__(self, comparison: Comparison, space: Space, unless: rules.Logic | None) -> None:
        self.comparison, self.unless = comparison, unless
        self.name = _name(comparison)
        self._named = {name: space.columns[name] for name in comparison.names}
        self._needs = {name: space.problem.needs(i) for name, i in self._named.items()}
        parents = {parent for needs in self._needs.values() for parent, _ in needs}
        self.columns = sorted({*self._named.values(), *parents})
        self._tables = dict(_tables(comparison.names, space))

    def __call__(self, X: Tensor) -> Tensor:
        terms = {}
        for name, column in self._named.items():
            x = X[..., column]
            table = self._tables.get(column)
            value = X.new_tensor(table)[x.round().long()] if table else x
            terms[name] = Term(value, self._needs[name])
        sides = self.comparison.sides(terms, lambda x: Term(X.new_tensor(x)), partial(_combined, X))
        greater, lesser = (side.value for side in sides)
        slack = greater - lesser
        relation = self.comparison.relation
        equal = slack.abs() <= _ROUNDING * greater.abs().minimum(lesser.abs())
        slack = -slack.abs() if relation == "==" else slack
        # Where a side is undefined, the comparison does not hold.
        slack = torch.where(equal, -1.0 if relation == ">" else 0.0, slack).nan_to_num(-1.0)
        return _where_present(X, _combined(X, "*", *sides).needs, slack, 1.0)


def _combined(X: Tensor, sign: str, left: Term, right: Term) -> Term:
    """A sum needs only what all its parts need. Any other operation needs each operand."""
    needs = [term.needs for term in (left, right) if term.needs is not None]
    if sign in "+-" and len(needs) == 2:
        parts = (_where_present(X, term.needs, term.value, 0.0) for term in (left, right))
        return Term(OPERATIONS[sign](*parts), needs[0] & needs[1])
    value = OPERATIONS[sign](left.value, right.value)
    return Term(value, frozenset().union(*needs) if needs else None)


def _where_present(X: Tensor, needs: frozenset[Need] | None, value: Tensor, other: float) -> Tensor:
    for parent, values in needs or ():
        met = torch.isclose(X[..., parent, None], X.new_tensor(values), _ROUNDING).any(-1)
        value = torch.where(met, value, other)
    return value


class Sameness:
    """Two `Choice`s compared by "==" or "!=", as a function like `Slack`."""

    batched = True

    def __init__(self, comparison: Comparison, space: Space, unless: rules.Logic | None) -> None:
        self.unless = unless
        self.name = _name(comparison)
        self.columns = [space.columns[name] for name in comparison.names]
        self._wanted = comparison.relation == "=="
        kinds: list[Any] = [space.parameters[name] for name in comparison.names]
        first, second = (kind.choices for kind in kinds)
        if not set(first) & set(second):
            raise refusal(comparison.text, "the two parameters have no choice in common")
        codes = {choice: code for code, choice in enumerate([*first, *second])}
        self._codes = [[codes[choice] for choice in choices] for choices in (first, second)]

    def __call__(self, X: Tensor) -> Tensor:
        one, other = (
            X.new_tensor(codes)[X[..., column].round().long()]
            for column, codes in zip(self.columns, self._codes, strict=True)
        )
        return ((one == other) == self._wanted).to(X) - 1


Rule = rules.Linear | Slack | Sameness


class Constraints:
    """An "or" becomes its finest side, which applies unless one of the other sides holds."""

    def __init__(self, texts: Any, space: Space) -> None:
        self.space = space
        self.texts, self.formulas = read_constraints("parameter_constraints", texts)
        self.rules = tuple(rule for each in self.formulas for rule in self._rules(each, ()))

    def _rules(self, formula: Formula, others: tuple[Any, ...]) -> list[Rule]:
        """What must hold, unless one of the `others` does."""
        formula = self._opened(formula)
        if isinstance(formula, Comparison):
            return [self._rule(formula, rules.Logic(False, others) if others else None)]
        if formula.every:
            return [rule for part in formula.parts for rule in self._rules(part, others)]
        *rest, finest = sorted(joined(False, map(self._opened, formula.parts)), key=self._levels)
        if self._levels(rest[-1]) == math.inf:
            raise refusal(
                finest.comparisons()[0].text,
                "only one side of an 'or' may hold a Float without a step, and no '!=' may; "
                "give the others a step, or add a Choice that says which side applies",
            )
        return self._rules(finest, others + tuple(map(self._guard, rest)))

    def _guard(self, formula: Formula) -> Rule | rules.Logic:
        if isinstance(formula := self._opened(formula), Comparison):
            return self._rule(formula, None)
        return rules.Logic(formula.every, tuple(map(self._guard, formula.parts)))

    def _opened(self, formula: Formula) -> Formula:
        """Between numbers, "!=" means less or more."""
        if isinstance(formula, Junction) or formula.relation != "!=":
            return formula
        if self._matches(formula) or self._compares_words(formula):
            return formula
        more = replace(formula, relation=">")
        return Junction(False, (more, replace(more, greater=more.lesser, lesser=more.greater)))

    def _levels(self, formula: Formula) -> float:
        """The number of values of its finest parameter."""
        parameters = self.space.parameters
        counts = [0.0]
        for name in (name for each in formula.comparisons() for name in each.names):
            if isinstance(kind := parameters.get(name), Choice):
                counts.append(len(kind.choices))
            elif kind is not None and kind._columns:
                counts.append(kind._steps + 1 if kind.step else math.inf)
        return max(counts)

    def _rule(self, comparison: Comparison, unless: rules.Logic | None) -> Rule:
        name = _name(comparison)
        if table := self._matches(comparison):
            return rules.Linear(table[:1], (1.0,), 1.0, False, name, (table,), unless)
        if self._compares_words(comparison):
            return Sameness(comparison, self.space, unless)
        self._check_names(comparison)
        equal = comparison.relation == "=="
        if (linear := comparison.linear()) is None:
            if equal and self._levels(comparison) == math.inf:
                raise refusal(comparison.text, "an equality must be linear, or have only steps")
            return Slack(comparison, self.space, unless)
        columns = tuple(self.space.columns[name] for name in linear.weights)
        rhs = self._strict_bound(linear) if comparison.relation == ">" else -linear.constant
        tables = _tables(list(linear.weights), self.space)
        weights = tuple(linear.weights.values())
        return rules.Linear(columns, weights, rhs, equal, name, tables, unless, weighed=equal)

    def _matches(self, comparison: Comparison) -> tuple[int, tuple[float, ...]] | None:
        """For a Choice compared with one of its values: its column, and where that holds."""
        parameters = self.space.parameters
        sides = (comparison.greater, comparison.lesser)
        if comparison.relation not in ("==", "!=") or any(len(side) > 1 for side in sides):
            return None
        for ((word, name),), ((form, value),) in (sides, sides[::-1]):
            if word != "name" or not isinstance(kind := parameters.get(name), Choice):
                continue
            if form == "name" and (value in parameters or value not in _CONSTANTS):
                return None
            value = _CONSTANTS[value] if form == "name" else value
            found = [choice == value for choice in kind.choices]
            if form == "text" and not any(found):
                found = [str(choice) == value for choice in kind.choices]
            if form != "number" and not any(found):
                raise refusal(comparison.text, f"{value!r} is not one of {name!r}'s {kind._shown}")
            wanted = comparison.relation == "=="
            return self.space.columns[name], tuple(float(each == wanted) for each in found)
        return None

    def _compares_words(self, comparison: Comparison) -> bool:
        """Whether it has "==" or "!=" between two `Choice`s, with a choice that is no number."""
        kinds: list[Any] = [self.space.parameters.get(name) for name in comparison.names]
        return (
            comparison.relation in ("==", "!=")
            and len(comparison.greater + comparison.lesser) == len(kinds) == 2
            and all(isinstance(kind, Choice) for kind in kinds)
            and not all(map(_is_numeric, kinds))
        )

    def _check_names(self, comparison: Comparison) -> None:
        parameters = self.space.parameters
        for name in comparison.names:
            if name not in parameters:
                cause = f"unknown parameter {name!r}; the space has {list(parameters)}"
                raise refusal(comparison.text, f"{cause}. A choice goes in quotes")
        if comparison.has_quotes:
            raise refusal(comparison.text, "a quoted choice needs a Choice, and == or !=")
        for name in comparison.names:
            if not _is_numeric(parameters[name]):
                raise refusal(
                    comparison.text, f"parameter {name!r} has choices that are not numbers"
                )

    def _strict_bound(self, linear: Linear) -> float:
        """The least weighted sum at which `linear` is above zero."""
        terms: list[tuple[float, Any]] = [
            (weight, self.space.parameters[name]) for name, weight in linear.weights.items()
        ]
        varying = [(weight, kind) for weight, kind in terms if kind._columns]
        steps = [w * kind.step for w, kind in varying if getattr(kind, "step", None)]
        irregular = any(isinstance(kind, Choice) or kind.when for _, kind in terms)
        if irregular or not steps or len(steps) < len(varying):
            span = sum(abs(weight) * _span(kind) for weight, kind in varying)
            clearance = min([_CLEARANCE * (span or 1.0), *(abs(step) / 1000 for step in steps)])
            return clearance - linear.constant
        # On grids the sum moves in multiples of the steps' greatest common divisor.
        exact = [Fraction(f"{step:.14g}") for step in steps]
        gap = math.gcd(*(s.numerator for s in exact)) / math.lcm(*(s.denominator for s in exact))
        start = sum(weight * kind.low for weight, kind in terms)
        return start + gap * (math.floor((-linear.constant - start) / gap + 1e-6) + 0.999)


def _name(comparison: Comparison) -> str:
    return f"the constraint {quoted(comparison.text)}"


def _is_numeric(kind: Any) -> bool:
    return all(isinstance(choice, int | float) for choice in getattr(kind, "choices", ()))


def _span(kind: Any) -> float:
    ends = getattr(kind, "choices", None) or (kind.low, kind.high)
    return max(ends) - min(ends)


def _tables(names: list[str], space: Space) -> tuple[tuple[int, tuple[float, ...]], ...]:
    """The search sees a choice as its place in the list; these are the numbers behind them."""
    kinds: dict[int, Any] = {space.columns[name]: space.parameters[name] for name in names}
    return tuple(
        (column, tuple(map(float, kind.choices)))
        for column, kind in kinds.items()
        if hasattr(kind, "choices")
    )
