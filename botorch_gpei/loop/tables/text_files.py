"""CSV files, with the separators with which people save them."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Collection, Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from botorch_gpei.loop.advice import option

from .reading import (
    HEADER_WITHIN,
    Grid,
    check_cells,
    check_rows,
    find_header,
    guarded,
    unguarded,
)

_SEPARATORS = ",;\t|"
_DIGITS = re.compile(r"\W*\d[\d\WeE]*\Z")  # a cell that may be a number, or a piece of one
_SAMPLE = 2**16  # characters that tell a file's form
_PADDING = 64  # empty cells at the end of a line, which only a spreadsheet's formatting leaves


def read_text(data: bytes, names: Collection[str], encoding: str, most: int) -> Grid:
    """`names` are the headers to look for."""
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        raise ValueError(
            f"it is not text in {error.encoding} (byte {error.start}); save it as 'CSV UTF-8' or "
            f"xlsx, or name its encoding, as in {option('encoding', 'cp1252')}"
        ) from None
    text = text.removeprefix("\ufeff").replace("\0", "")  # fixed-width exports pad with zeros
    separators, line = _SEPARATORS, 1
    if stated := re.match(r'"?sep=(.)"?[ \t]*(\r\n?|\n)', text):
        separators = stated[1]
        line = 2
        text = text[stated.end() :]
    length = len(text)
    text = _unpadded(text, separators)
    separator = max(separators, key=lambda each: _fit(text, each, names))
    start = _start(text, separator)
    place = find_header(start, names)[1]
    if '"' not in text and text.count("\n") > most:  # refuse before the slow part
        lines = text.splitlines()[place + 1 :]
        check_rows(sum(1 for each in lines if each.strip(f" {separator}")), most)
    check_cells(text.count(separator))
    reader = _reader(text, separator, strict=True)
    rows: list[Any] = []
    numbers = []
    try:
        header: list[str] = next(islice(reader, place, None), [])
        for number, row in enumerate(reader, line + place + 1):
            if any(row):
                rows.append([*map(unguarded, row)] if "'" in "".join(row) else row)
                numbers.append(number)
                check_rows(len(rows), most)
    except csv.Error as error:
        raise ValueError(f"line {line - 1 + reader.line_num}: {error}; check its quotes") from None
    if len(text) == length:  # a spreadsheet's padded rows are even
        _check_widths(header, rows, numbers, separator)
    titles = [cell for row in start[:place] for cell in row]
    return Grid([*map(unguarded, header)], rows, numbers, titles, separator)


def write_text(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """With a byte-order mark, without which Excel misreads UTF-8."""
    with path.open("w", encoding="utf-8-sig", errors="backslashreplace", newline="") as file:
        # Text is quoted, so that no other separator can start a cell inside it.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        for row in rows:
            writer.writerow([guarded(cell) if isinstance(cell, str) else cell for cell in row])


def _unpadded(text: str, separators: str) -> str:
    for separator in separators:
        if separator * _PADDING in text:
            run = rf"{re.escape(separator)}{{{_PADDING},}}(\r|\n|\Z)?"
            text = re.sub(run, lambda found: found[0] if found[1] is None else found[1], text)
    return text


def _reader(text: str, separator: str, strict: bool = False) -> Any:
    lines = io.StringIO(text, newline="")
    return csv.reader(lines, delimiter=separator, strict=strict)


def _start(text: str, separator: str) -> list[list[str]]:
    return list(islice(_reader(text[:_SAMPLE], separator), HEADER_WITHIN))


def _fit(text: str, separator: str, names: Collection[str]) -> tuple[int, int, int]:
    """The names that a separator shows, then how few rows outgrow the header, then its width."""
    rows = _start(text, separator)
    count, place = find_header(rows, names)
    width = len(rows[place]) if rows else 0
    return count, -sum(len(row) > width for row in rows[place:]), width


def _check_widths(header: list[str], rows: list[Any], numbers: list[int], separator: str) -> None:
    """Only a spare separator at the end of every row is harmless, and a note in words."""
    if all(len(row) <= len(header) for row in rows):
        return
    data = {n: row for n, row in zip(numbers, rows, strict=True) if any(map(_DIGITS.match, row))}
    even = len(set(map(len, data.values()))) == 1
    for number, row in data.items():
        if len(row) > len(header) and (not even or "".join(row[len(header) :]).strip()):
            raise ValueError(
                f"row {number} has {len(row)} cells, and the header {len(header)}; "
                f"a cell that holds {separator!r} must be in quotes"
            )
