"""The cells of a column, as people's files leave them, read as numbers or choices."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple

from botorch_gpei.loop.space.parameters import Choice, Float, Int, Parameter, Value
from botorch_gpei.loop.space.values import plain, stands_for

ABSENT = object()  # the cell of a dict that lacks the key
_NOTHING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "none", "null"})
_LOST_IN_PANDAS = frozenset(
    {"NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "None", "NULL", "null"}
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060"))
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # one and a quarter, or 1250
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([, '])\d{3}(\1\d{3})*(\.\d*)?")
_DECIMAL_COMMA = re.compile(r"[-+]?(\d+|[1-9]\d{0,2}([. '])\d{3}(\2\d{3})*),\d+(e[-+]?\d+)?")


class Fault(NamedTuple):
    """A cell that cannot be read. It is an error only if its row needs it."""

    cause: str


BLANK = Fault("the cell is empty")


def folded(text: str) -> str:
    """Text without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFC", text).translate(_INVISIBLE).casefold().split())


def is_blank(cell: Any) -> bool:
    cell = plain(cell)
    if isinstance(cell, str):
        return not folded(cell)
    return cell is None or cell is ABSENT or (isinstance(cell, float) and cell != cell)


def has_decimal_commas(cells: list[Any]) -> bool:
    texts = (cell for cell in cells if isinstance(cell, str) and "," in cell)
    return any(_DECIMAL_COMMA.fullmatch(folded(text)) for text in texts)


def may_be_thousands(cells: list[Any]) -> bool:
    """Whether these floats are what pandas makes of whole numbers written as 1.250 and 300."""
    if not all(isinstance(cell, float) for cell in cells):
        return False
    broken = [abs(cell) for cell in cells if cell % 1 > 0]
    return bool(broken) and all(1 < cell < 1000 and round(cell, 3) == cell for cell in broken)


def numbers(cells: list[Any]) -> list[Any]:
    """Floats, with a `Fault` for each other cell."""
    commas = has_decimal_commas(cells)
    read = _remembering(lambda cell: _number(cell, commas))
    return [cell if type(cell) is float and cell == cell else read(cell) for cell in cells]


def values(kind: Parameter, cells: list[Any], any_choice: bool) -> list[Any]:
    """A parameter's values, in or out of its range, with a `Fault` for each other cell.

    `any_choice` lets through a word that is not among the choices.
    """
    if isinstance(kind, Choice):
        words = {cell for cell in cells if isinstance(cell, str)}
        lost = [] if "" in words else [c for c in kind.choices if c in _LOST_IN_PANDAS - words]
        return [*map(_remembering(lambda cell: _choice(kind, cell, lost, any_choice)), cells)]
    read = _remembering(lambda number: _in_kind(kind, number))
    if kind.step:
        return [*map(read, numbers(cells))]
    low, high = kind.low, kind.high
    return [x if type(x) is float and low <= x <= high else read(x) for x in numbers(cells)]


def _remembering(read: Callable[[Any], Any]) -> Callable[[Any], Any]:
    known: dict[tuple[type, Any], Any] = {}

    def remembered(cell: Any) -> Any:
        if not isinstance(cell, Value):
            return read(cell)
        if (key := (type(cell), cell if cell == cell else None)) not in known:
            known[key] = read(cell)
        return known[key]

    return remembered


def _number(cell: Any, commas: bool = False) -> float | Fault:
    """`commas` says that the column has decimal commas, which makes "1.250" doubtful."""
    if is_blank(cell := plain(cell)):
        return BLANK
    if isinstance(cell, Real) and not isinstance(cell, bool):
        try:
            return float(cell)
        except OverflowError:
            return math.inf
    if not isinstance(cell, str):
        return Fault(f"{cell!r} is not a number")
    text = folded(cell).replace("\u2212", "-").replace("\u2019", "'")
    if text in _NOTHING:
        return BLANK
    if _EITHER.fullmatch(text) and (commas or "," in text):
        either = f"{re.sub('[.,]', '', text)} or {float(text.replace(',', '.'))}"
        advice = "give pandas.read_csv its thousands= or decimal="
        return Fault(f"{cell!r} is ambiguous: it may be {either}; {advice}")
    if _GROUPED.fullmatch(text):
        text = re.sub("[, ']", "", text)
    elif _DECIMAL_COMMA.fullmatch(text):
        text = re.sub("[. ']", "", text).replace(",", ".")
    if _NUMBER.fullmatch(text):
        return float(text)
    if text.endswith("%"):
        return Fault(f"{cell!r} is ambiguous: it may be a percentage or a share; drop the sign")
    return Fault(f"{cell!r} is not a number")


def _in_kind(kind: Float | Int, number: float | Fault) -> float | Fault:
    if isinstance(number, Fault):
        return number
    try:
        return kind._unrounded(number)
    except ValueError as error:
        return Fault(str(error))


def _choice(kind: Choice, cell: Any, lost: list[str], any_choice: bool) -> Value | Fault:
    """`lost` are the choices that pandas may have turned into NaN."""
    if (cell := plain(cell)) is ABSENT:
        return BLANK
    if lost and isinstance(cell, float) and cell != cell:
        advice = "give pandas.read_csv keep_default_na=False"
        return Fault(f"the cell is empty, or pandas took {lost[0]!r} for empty; {advice}")
    with suppress(ValueError):
        return kind._accept(cell)
    if is_blank(cell):
        if blanks := [choice for choice in kind.choices if is_blank(choice)]:
            return blanks[0]
        return BLANK
    text, number = folded(str(cell)), _number(cell)
    matches = [choice for choice in kind.choices if folded(str(choice)) == text]
    if isinstance(number, float) and not (matches and isinstance(cell, str)):
        listed = ((c, float(c) if isinstance(c, bool) else _number(c)) for c in kind.choices)
        matches = [c for c, n in listed if isinstance(n, float) and stands_for(number, n, abs(n))]
    if len(matches) > 1:
        return Fault(f"{cell!r} is ambiguous: it may be any of {matches!r}")
    if matches:
        return matches[0]
    if all(type(choice) in (int, float) for choice in kind.choices):
        if isinstance(number, Fault):
            return number
        whole = number.is_integer() and all(type(choice) is int for choice in kind.choices)
        return int(number) if whole else number
    if any_choice and isinstance(cell, Value):
        return cell
    return Fault(f"{cell!r} is not one of {list(kind.choices)!r}")
