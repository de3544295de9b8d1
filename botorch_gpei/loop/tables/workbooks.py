"""Excel workbooks, through openpyxl."""

from __future__ import annotations

import io
import math
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from botorch_gpei._utils import checks
from botorch_gpei._utils.extras import require
from botorch_gpei.loop.advice import advice

from .reading import HEADER_WITHIN, MAX_BYTES, Grid, check_cells, check_rows, find_header

_UNSAVED = "a formula that was saved without its result"
# What XML cannot hold or would change, and the text that looks like the escape for those.
_TO_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_ESCAPED = re.compile(r"_x([0-9A-Fa-f]{4})_")
_TITLE = "trials"
_LONGEST_CELL = 32_767  # characters
_DEFAULT_TITLE = re.compile(
    "Sheet|(Sheet|Feuil|Feuille|Tabelle|Tabellenblatt|Hoja|Foglio|Blad|Planilha|Лист|工作表) ?1"
)
# What LibreOffice adds to each page: centred, in some font, the sheet's name or the page's number.
_AUTOMATIC = (
    rb'&amp;C(&amp;(("|&quot;)[^"&<]*("|&quot;)|\d+|K\w{6}))*+(&amp;A|(Page |Seite )?&amp;P)<'
)
_LITERAL = re.compile(r'"[^"]*"|[\\_*].')  # text in a number format, which does not scale the value
_FORMULA = re.compile(rb"<(\w+:)?f[ >]")
# Cells that have only a format, and the end of their row if they reach it.
_EMPTY_CELLS = re.compile(rb"(?:<(?:\w+:)?c [^>]*(?:/>|></(?:\w+:)?c>)\s*)++(</(?:\w+:)?row>)?")
# The parts of a workbook that hold its cells, its looks and its bookkeeping.
_PLAIN_PART = re.compile(
    r"\[Content_Types\]\.xml|.*\.rels|.*/|(docProps|docMetadata|customXml|\[trash\])/.*"
    r"|xl/(workbook|styles|sharedStrings|calcChain|metadata)\.xml"
    r"|xl/(theme|worksheets|printerSettings|persons|tables)/.*"
)
_IN_A_SHEET = {
    "a formula": _FORMULA,
    "a link": re.compile(rb"<(\w+:)?hyperlink "),
    "a rule for what may be typed": re.compile(rb"<(\w+:)?dataValidation "),
    "a page header or footer": re.compile(
        rb"(Header|Footer)>(?!" + _AUTOMATIC + rb")[^<]+</(\w+:)?[oef]"
    ),
}


def read_workbook(data: bytes, names: Collection[str], sheet: str | None, most: int) -> Grid:
    """The named sheet, or the visible one whose header has most of the `names`."""
    openpyxl = require("openpyxl", "tables")
    with _reading():
        parts = _parts(data)
        has_formulas = any(map(_FORMULA.search, parts.values()))
        data = _trimmed(parts)
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
        title, place = _chosen(book, names, sheet)
        formulas = None
        if has_formulas:
            formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)[title]
        return _grid(_rows(book[title], formulas), place, most)


def other_contents(data: bytes, name: str) -> list[str]:
    """What a person has put into the workbook called `name`, beyond one sheet of values."""
    openpyxl = require("openpyxl", "tables")
    with _reading():
        parts = _parts(data)
        titles = openpyxl.load_workbook(io.BytesIO(data), read_only=True).sheetnames
    found = [f"the sheets {titles!r}"] if len(titles) > 1 else []
    for title in titles:
        if title not in (_TITLE, name) and not _DEFAULT_TITLE.fullmatch(title):
            found.append(f"a sheet named {title!r}")
    for part, content in parts.items():
        if part.startswith("xl/worksheets/"):
            found += [what for what, pattern in _IN_A_SHEET.items() if pattern.search(content)]
        elif not _PLAIN_PART.fullmatch(part) and not _is_empty_drawing(part, content):
            found.append(f"a comment, a chart or another object ({part})")
    return found


def write_workbook(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    book = require("openpyxl", "tables").Workbook()
    sheet = book.active
    sheet.title, sheet.freeze_panes = _TITLE, "B2"
    for number, row in enumerate(rows, 1):
        for column, value in enumerate(row, 1):
            cell = sheet.cell(number, column)
            if isinstance(value, str) or (isinstance(value, float) and math.isinf(value)):
                cell.value = _escaped(str(value))
                cell.data_type, cell.quotePrefix = "s", True  # text, even once it is edited
            else:
                cell.value = value
            if number == 1:
                sheet.column_dimensions[cell.column_letter].width = min(max(len(value), 11), 40) + 3
    book.save(path)


def _escaped(text: str) -> str:
    escaped = _TO_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", text)
    if len(escaped) > _LONGEST_CELL:
        raise ValueError(
            f"a workbook's cell holds {_LONGEST_CELL:,} characters, and the text that starts "
            f"{text[:20]!r} needs {len(escaped):,}; write a CSV file"
        )
    return escaped


@contextmanager
def _reading() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles that it passes over
            yield
    except (ValueError, MemoryError):
        raise
    except Exception as error:  # a damaged file fails in whatever part reads it first
        raise ValueError(f"it is not an xlsx workbook, or it is damaged: {error!r}") from None


def _parts(data: bytes) -> dict[str, bytes]:
    """The files in a workbook, unless they unpack past the limit."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
            raise ValueError(f"it unpacks to more than the limit of {MAX_BYTES >> 20} MB")
        parts = {}
        for member in archive.infolist():
            with archive.open(member) as part:
                content = part.read(member.file_size)
            if b"<!DOCTYPE" in content[:4096].replace(b"\0", b""):
                raise ValueError("it declares XML entities, which could unpack to any size")
            parts[member.filename] = content
    return parts


def _trimmed(parts: dict[str, bytes]) -> bytes:
    """A workbook without the empty cells that end its rows: openpyxl pads a row up to its last."""
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, _EMPTY_CELLS.sub(lambda found: found[1] or found[0], content))
    return packed.getvalue()


def _is_empty_drawing(part: str, content: bytes) -> bool:
    """Google Sheets saves one with every sheet."""
    return part.startswith("xl/drawings/drawing") and b"Anchor" not in content


def _chosen(book: Any, names: Collection[str], sheet: str | None) -> tuple[str, int]:
    """A sheet's title, and the place of its header."""
    titles = [each.title for each in book.worksheets if each.sheet_state == "visible"]
    if sheet is not None:
        titles = [checks.one_of("sheet", sheet, book.sheetnames)]
    found = {t: find_header([*islice(_rows(book[t]), HEADER_WITHIN)], names) for t in titles}
    most = max(count for count, _ in found.values())
    best = [title for title in titles if found[title][0] == most]
    if most and len(best) > 1:
        raise ValueError(
            f"the sheets {best!r} all fit; name one with {advice('sheet=', '--sheet')}"
        )
    return best[0], found[best[0]][1]


def _rows(sheet: Any, formulas: Any = None) -> Iterator[list[Any]]:
    """`formulas` is the same sheet, read for its formulas in place of their results."""
    for each in filter(None, (sheet, formulas)):
        each.reset_dimensions()  # a workbook may state any size
    written = None if formulas is None else formulas.iter_rows()
    count = 0
    for row in sheet.iter_rows():
        check_cells(count := count + len(row) + 1)
        values = [*map(_value, row)]
        for place, cell in enumerate(next(written) if written else ()):
            if cell.data_type == "f" and values[place] is None and row[place].data_type == "n":
                values[place] = _UNSAVED
        yield values


def _value(cell: Any) -> Any:
    if isinstance(value := cell.value, str):
        return _ESCAPED.sub(lambda found: chr(int(found[1], 16)), value)
    if type(value) in (int, float) and "%" in _LITERAL.sub("", cell.number_format or ""):
        return f"{100 * value:.12g}%"  # as it is shown
    return value


def _grid(rows: Iterator[list[Any]], place: int, most: int) -> Grid:
    titles = [cell for row in islice(rows, place) for cell in row]
    grid = Grid(next(rows, []), [], [], titles)
    for number, row in enumerate(rows, place + 2):
        if row.count(None) < len(row):
            grid.rows.append(row)
            grid.numbers.append(number)
            check_rows(len(grid.rows), most)
    return grid
