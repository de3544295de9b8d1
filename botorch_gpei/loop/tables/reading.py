"""What a user may say about how to read a table, and what the readers of files share."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

from botorch_gpei._utils import checks

MAX_BYTES = 256 * 2**20  # of a file, and of a workbook once it is unpacked
MAX_CELLS = 2**25
HEADER_WITHIN = 100  # rows from the top of a file
FAILED = "failed"  # in place of a result

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u2060"))
_FORMULA = re.compile(r"'*(\s*[-=+@\uff0d\uff1d\uff0b\uff20]|[\t\r\n])")


@dataclass(frozen=True)
class Reading:
    """The keywords of `add_table` and `tell_table`, which describe them."""

    columns: Mapping[str, str] = field(default_factory=dict)
    meanings: Mapping[str, Any] = field(default_factory=dict)
    skip: int = 0
    decimal: str | None = None
    sheet: str | None = None
    encoding: str = "utf-8-sig"

    def __post_init__(self) -> None:
        for name in ("columns", "meanings"):
            given = getattr(self, name)
            if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
                raise TypeError(f"{name} must be a dict with texts as its keys, got {given!r}")
        if not all(isinstance(header, str) for header in self.columns.values()):
            raise TypeError(f"columns must map names to headers, got {self.columns!r}")
        for text, meaning in self.meanings.items():
            if not (isinstance(meaning, Real | None) or meaning == FAILED):
                raise ValueError(f"meanings[{text!r}] must be a number, None or {FAILED!r}")
        checks.whole("skip", self.skip, 0)
        if self.decimal is not None:
            checks.one_of("decimal", self.decimal, (".", ","))
        try:
            "".encode(self.encoding)
        except (LookupError, TypeError):
            raise ValueError(f"unknown encoding {self.encoding!r}; try one like 'cp1252'") from None


class Grid(NamedTuple):
    """A file's header and the rows under it, each with its number as a spreadsheet shows it."""

    header: Sequence[Any]
    rows: list[Sequence[Any]]
    numbers: list[int]
    titles: list[Any]  # the cells above the header
    separator: str | None = None  # of a text file


def folded(text: str) -> str:
    """Text without its letter case, its stray spaces and any guard against formulas."""
    text = unguarded(text)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text).translate(_INVISIBLE)
    return " ".join(text.casefold().split())


def guarded(text: str) -> str:
    """With an apostrophe in front, if a spreadsheet would take it for a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unguarded(text: str) -> str:
    return text[1:] if text[:1] == "'" and _FORMULA.match(text) else text


def find_header(rows: Sequence[Sequence[Any]], names: Collection[str]) -> tuple[int, int]:
    """How many of the names the likeliest header has, and its place. Titles may lie above it."""
    wanted = set(map(folded, names))
    texts = [{folded(str(cell)) for cell in row if cell is not None} - {""} for row in rows]
    merits = [(len(wanted & row), bool(row)) for row in texts]
    best = max(merits, default=(0, False))
    return best[0], merits.index(best) if merits else 0


def check_rows(count: int, most: int) -> None:
    if count > most:
        raise ValueError(f"the table has more than {most:,} rows, which is the limit")


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(f"it has more than {MAX_CELLS:,} cells, which is the limit")
