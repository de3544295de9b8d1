"""Cells as numbers, whichever marks a table uses for decimals and thousands."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

from botorch_gpei.loop.advice import advice, mapping, option
from botorch_gpei.loop.space.values import plain

from .reading import FAILED, Reading, folded

ABSENT = object()  # the cell of a dict that lacks the key
_NOTHING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "none", "null"})
_SIGNS = {0x2212: "-", 0x2019: "'"} | {
    0xFEE0 + code: chr(code) for code in range(33, 127)
}  # full width
_NUMBER = re.compile(r"[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf|infinity)")
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # one and a quarter, or 1250
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([, '])\d{3}(\1\d{3})*(\.\d*)?")
_DECIMAL_COMMA = re.compile(
    r"[-+]?((\d*|[1-9]\d{0,2}([. '])\d{3}(\3\d{3})*),\d+(e[-+]?\d+)?|[1-9]\d{0,2}(\.\d{3}){2,})"
)


class Fault(NamedTuple):
    """A cell that cannot be read. It is an error only if its row needs it."""

    cause: str


BLANK = Fault("the cell is empty")
FAILURE = Fault(f"only a result can be {FAILED!r}")


def is_blank(cell: Any) -> bool:
    cell = plain(cell)
    if isinstance(cell, str):
        return not (cell.strip() if cell.isascii() else folded(cell))
    return cell is None or cell is ABSENT or (isinstance(cell, float) and cell != cell)


@dataclass(frozen=True)
class Notation:
    """How a table writes its numbers.

    Attributes:
        is_decimal: Whether the mark in "1.250", and in "1,250", is the decimal one, where known.
        commas: Whether some cell has a decimal comma.
    """

    is_decimal: Mapping[str, bool] = field(default_factory=lambda: {".": True})
    meanings: Mapping[str, Any] = field(default_factory=dict)
    commas: bool = False

    @classmethod
    def of(
        cls,
        typed: Sequence[list[Any]],
        written: Sequence[list[Any]],
        separator: str | None,
        reading: Reading,
    ) -> Notation:
        """Only a text file is known to have one notation throughout, so only it settles a doubt.

        A person has `typed` some columns. The decimal points in those that we have `written` say
        nothing about that person's habits.
        """
        columns = [*typed, *written]
        has_floats = any(type(c) is float and c % 1 > 0 for column in columns for c in column)
        commas = _shows_decimal(",", columns)
        points = _shows_decimal(".", typed)
        if reading.decimal:
            mark: str | None = reading.decimal
        elif separator == ",":
            mark = "." if points and not commas else None
        else:
            mark = "," if separator and commas and not points else None
        is_decimal = {each: each == mark for each in ".,"} if mark else {}
        # Text beside real numbers is what a reader with the other notation has left unread.
        suspect = has_floats or separator not in (",", None) or any(map(_has_hundreds, typed))
        if not (mark or commas or (suspect and not points)):
            is_decimal["."] = True
        meanings = {folded(text): meaning for text, meaning in reading.meanings.items()}
        return cls(is_decimal, meanings, commas)

    def numbers(self, cells: list[Any]) -> list[Any]:
        """Floats, with a `Fault` for each other cell."""
        return [c if type(c) is float and c == c else self.number(c) for c in cells]

    def number(self, cell: Any) -> float | Fault:
        if isinstance(cell := plain(cell), str):
            return self._from_text(cell)
        if is_blank(cell):
            return BLANK
        if not isinstance(cell, Real) or isinstance(cell, bool):
            return Fault(f"{cell!r} is not a number")
        try:
            return float(cell)
        except OverflowError:
            return math.inf

    def _from_text(self, cell: str) -> float | Fault:
        if (text := folded(cell)) in self.meanings:
            meaning = self.meanings[text]
            return FAILURE if meaning == FAILED else self.number(meaning)
        text = _plain_signs(text)
        if either := _EITHER.fullmatch(text):
            whole = text.replace(either[1], "")
            broken = text.replace(",", ".")
            if (decimal := self.is_decimal.get(either[1])) is None:
                how = f"name the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}"
                return Fault(f"{cell!r} is ambiguous: it may be {whole} or {float(broken)}; {how}")
            return float(broken if decimal else whole)
        if _NUMBER.fullmatch(text):
            return float(text)
        if _GROUPED.fullmatch(text):
            return float(re.sub("[, ']", "", text))
        if _DECIMAL_COMMA.fullmatch(text):
            return float(re.sub("[. ']", "", text).replace(",", "."))
        if text in _NOTHING or text == FAILED:
            return FAILURE if text == FAILED else BLANK
        if text.endswith("%"):
            return Fault(f"{cell!r} is ambiguous: it may be a percentage or a share; drop the sign")
        how = advice(f"meanings={{{cell!r}: ...}}", mapping("meanings", cell, "VALUE"))
        return Fault(
            f"{cell!r} is not a number; say what it means with {how}, which takes a number, "
            f"{advice('None', 'nothing')} for not measured, or {FAILED!r}"
        )


def may_be_thousands(cells: list[Any]) -> bool:
    """Whether these floats are what pandas makes of whole numbers written as 1.250 and 300."""
    if not all(isinstance(cell, float) for cell in cells):
        return False
    broken = [abs(cell) for cell in cells if cell % 1 > 0]
    return bool(broken) and all(1 < cell < 1000 and round(cell, 3) == cell for cell in broken)


def _has_hundreds(column: list[Any]) -> bool:
    """Whether a 1.250 in this column would stand beside whole numbers such as 870."""
    texts = {cell.strip() for cell in column if type(cell) is str}
    return any(len(text) == 3 and text.isdigit() for text in texts) and any(
        map(_EITHER.fullmatch, texts)
    )


def _plain_signs(text: str) -> str:
    return text if text.isascii() else text.translate(_SIGNS)


def _shows_decimal(mark: str, columns: Sequence[list[Any]]) -> bool:
    texts = {cell for column in columns for cell in column if type(cell) is str and mark in cell}
    return any(_decimal_mark(text) == mark for text in texts)


def _decimal_mark(cell: str) -> str | None:
    """The decimal mark that a cell shows beyond doubt."""
    if _EITHER.fullmatch(text := _plain_signs(folded(cell))):
        return None
    if _NUMBER.fullmatch(text) or _GROUPED.fullmatch(text):
        return "."
    return "," if _DECIMAL_COMMA.fullmatch(text) else None
