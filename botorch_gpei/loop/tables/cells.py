"""The cells of a column, as people's files leave them, read as a parameter's values."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

from botorch_gpei.loop.outcomes import resembling
from botorch_gpei.loop.space.parameters import Choice, Float, Int, Parameter, Value
from botorch_gpei.loop.space.values import plain, stands_for

from .numbers import ABSENT, BLANK, Fault, Notation, is_blank
from .reading import folded, unguarded

LOST_IN_PANDAS = frozenset(
    {"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "None", "NULL", "null"}
)
_CASED = (
    re.compile(r"(?!(No|NO|On|ON|Ok|OK)$)([A-Z][a-z]?|[-\d()\[\]=#+.])+"),  # but no plain answer
    re.compile(r"(?=.*1.*1)(\[\w[^]]*]|Cl|Br|[BCNOPSFIbcnops\d()=#@+/\\.%-])+"),
)


def values(kind: Parameter, cells: list[Any], notation: Notation, any_choice: bool) -> list[Any]:
    """A parameter's values, in or out of its range, with a `Fault` for each other cell.

    `any_choice` lets through a word that is not among the choices, unless it seems a lone typo.
    """
    if isinstance(kind, Choice):
        words = {cell for cell in cells if isinstance(cell, str)}
        lost = [] if "" in words else [c for c in kind.choices if c in LOST_IN_PANDAS - words]
        read = _each(lambda cell: _choice(kind, cell, notation, lost, any_choice), cells)
        return _without_typos(kind, read) if any_choice else read
    numbers = notation.numbers(cells)
    if kind.step:
        return _each(lambda number: _in_kind(kind, number), numbers)
    low, high = kind.low, kind.high
    return [x if type(x) is float and low <= x <= high else _in_kind(kind, x) for x in numbers]


def _without_typos(kind: Choice, read: list[Any]) -> list[Any]:
    """Names that differ in their digits, as those of a series do, are no typos."""
    faults = {}
    words = [choice for choice in kind.choices if isinstance(choice, str)]
    for word, count in Counter(value for value in read if isinstance(value, str)).items():
        meant = resembling(word, words) if count == 1 and not kind._holds(word) else None
        if meant and re.findall(r"\d+", word) == re.findall(r"\d+", meant):
            faults[word] = Fault(f"{word!r} is not one of {kind._shown}; did you mean {meant!r}?")
    return [faults.get(value, value) for value in read] if faults else read


def _each(read: Callable[[Any], Any], cells: list[Any]) -> list[Any]:
    """Reads equal cells once."""
    cached = lru_cache(maxsize=None, typed=True)(read)
    return [cached(cell) if isinstance(cell, Value) else read(cell) for cell in cells]


def _in_kind(kind: Float | Int, number: float | Fault) -> float | Fault:
    if isinstance(number, Fault):
        return number
    try:
        return kind._unrounded(number)
    except ValueError as error:
        return Fault(str(error))


def _choice(
    kind: Choice, cell: Any, notation: Notation, lost: list[str], any_choice: bool
) -> Value | Fault:
    """`lost` are the choices that pandas may have turned into NaN."""
    if cell is ABSENT:
        return BLANK
    from_pandas = cell is not None and not isinstance(cell, str)
    if is_blank(cell := plain(cell)) and from_pandas and lost:
        advice = "give the file's path, or give pandas.read_csv keep_default_na=False"
        return Fault(f"the cell is empty, or pandas took {lost[0]!r} for empty; {advice}")
    with suppress(ValueError):
        return kind._accept(cell)
    if is_blank(cell):
        if blanks := [choice for choice in kind.choices if is_blank(choice)]:
            return blanks[0]
        return BLANK
    text = folded(str(cell))
    number = notation.number(cell)
    matches = [choice for choice in kind.choices if folded(str(choice)) == text]
    if isinstance(number, float) and not (matches and isinstance(cell, str)):
        listed = (
            (c, float(c) if isinstance(c, bool) else Notation().number(c)) for c in kind.choices
        )
        matches = [c for c, n in listed if isinstance(n, float) and stands_for(number, n, abs(n))]
    if len(matches) > 1:
        return Fault(f"{cell!r} is ambiguous: it may be any of {matches!r}")
    if matches and not _differ_by_case(unguarded(str(cell)).strip(), str(matches[0])):
        return matches[0]
    if matches and not any_choice:
        return Fault(f"{cell!r} is not a choice, and may be another substance than {matches[0]!r}")
    if all(type(choice) in (int, float) for choice in kind.choices):
        if isinstance(number, Fault):
            return number
        whole = number.is_integer() and all(type(choice) is int for choice in kind.choices)
        return int(number) if whole else number
    if any_choice and isinstance(cell, Value):
        return cell
    return Fault(f"{cell!r} is not one of {kind._shown}")


def _differ_by_case(one: str, other: str) -> bool:
    """Whether both are formulas, as Co and CO are, or both the SMILES of a ring."""
    return one != other.strip() and any(
        form.fullmatch(one) and form.fullmatch(other) for form in _CASED
    )
