"""A user's table, a DataFrame or a list of dicts: its columns by name, and its rows as points."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

from botorch_gpei.loop.space.space import Params, Space
from botorch_gpei.loop.space.values import is_frame, is_series, plain

from . import cells
from .cells import ABSENT, Fault, folded, is_blank


class Table:
    """Errors name a row as its owner would: by a frame's index, or by its place in a list."""

    def __init__(self, rows: Any, word: str = "row") -> None:
        self.word, self.doubts = word, list[str]()
        self._labels: Sequence[Any]
        if is_frame(rows):
            self.doubts = _doubts(rows)
            self._labels = rows.index
            named = [(n, i) for i, n in enumerate(rows.index.names) if n is not None]
            self._columns = [
                *rows.items(),
                *((n, rows.index.get_level_values(i)) for n, i in named),
            ]
            return
        if isinstance(rows, Mapping | str | bytes) or not isinstance(rows, Iterable):
            raise TypeError(f"give a DataFrame or a list of dicts, got {type(rows).__name__}")
        rows = [row.to_dict() if is_series(row) else row for row in rows]
        for place, row in enumerate(rows):
            if not isinstance(row, Mapping):
                raise TypeError(f"{word} {place} must be a dict, got {type(row).__name__}")
        self._labels = range(len(rows))
        headers = dict.fromkeys(chain.from_iterable(rows))
        self._columns = [(key, [row.get(key, ABSENT) for row in rows]) for key in headers]

    def __len__(self) -> int:
        return len(self._labels)

    def has(self, name: str) -> bool:
        return any(folded(str(header)) == folded(name) for header, _ in self._columns)

    def column(self, name: str, wanted: Collection[str]) -> list[Any] | None:
        """The cells under `name`, however it is spelt. `wanted` are all the names in use."""
        key, found = folded(name), []
        alike = [other for other in wanted if folded(other) == key]
        headers = [str(header) for header, _ in self._columns]
        for header, (_, column) in zip(headers, self._columns, strict=True):
            # pandas calls the second "x" of a file "x.1".
            again = re.fullmatch(r"(.*)\.[1-9]", header)
            spelt = again[1] if again and again[1] in headers and header not in wanted else header
            exact = spelt if spelt in alike else spelt.strip()
            if folded(spelt) != key or (exact != name and exact in alike):
                continue
            if len(alike) > 1 and exact != name:
                raise ValueError(f"column {header!r} is ambiguous: it may be any of {alike!r}")
            found.append((header, column if isinstance(column, list) else column.tolist()))
        if len(found) < 2:
            return found[0][1] if found else None
        merged = []
        for row, given in enumerate(zip(*(column for _, column in found), strict=True)):
            filled = [cell for cell in given if not is_blank(cell)]
            if any(cell != filled[0] for cell in filled):
                twins = [header for header, _ in found]
                raise self.error(row, name, f"it is ambiguous: the columns {twins!r} differ")
            merged.append(next(iter(filled or [c for c in given if c is not ABSENT]), ABSENT))
        return merged

    def filled(self, columns: Iterable[list[Any] | None]) -> Sequence[int]:
        """The rows that have something in one of these columns."""
        rows = range(len(self))
        empty: Sequence[int] = rows
        for column in filter(None, columns):
            empty = [row for row in empty if is_blank(column[row])]
        return sorted(set(rows).difference(empty)) if empty else rows

    def points(
        self,
        space: Space,
        columns: Mapping[str, list[Any] | None],
        rows: Sequence[int],
        any_choice: bool = False,
    ) -> list[Params]:
        """These rows as points, which may lie outside the space."""
        for name, kind in space.parameters.items():
            if columns[name] is None and not kind.when and len(self):
                raise self.lacking(name)
        points: list[Params] = [{} for _ in rows]
        for name in space._order:
            kind, column = space.parameters[name], columns[name] or [ABSENT] * len(self)
            read = cells.values(kind, column, any_choice)
            for row, point in zip(rows, points, strict=True):
                if kind.when and not space._active(name, point):
                    # Under a parent's value that the space has lost, it may have been active.
                    known = all(
                        space.parameters[p]._holds(point[p]) for p in kind.when if p in point
                    )
                    if known or is_blank(column[row]) or type(read[row]) is Fault:
                        continue
                if type(value := read[row]) is Fault:
                    raise self.error(row, name, value.cause)
                point[name] = value
        return [*map(space._in_order, points)]

    def label(self, row: int) -> str:
        return f"{self.word} {plain(self._labels[row])!r}"

    def error(self, row: int, column: str, cause: str) -> ValueError:
        return ValueError(f"{self.label(row)}, column {column!r}: {cause}")

    def lacking(self, name: str, advice: str = "") -> ValueError:
        headers = [header for header, _ in self._columns]
        if len(headers) == 1 and re.search("[;\t|,]", str(headers[0])):
            advice = "; give pandas.read_csv the file's sep="
        return ValueError(f"the table has no column {name!r}, only {headers[:30]!r}{advice}")


def _doubts(frame: Any) -> list[str]:
    """Where lines end in a spare separator, pandas shifts each cell under the header before.

    The first cells then make an index without a name, and the last column is empty. Distinct
    whole numbers there may also be what is left of the index of a frame that was filtered.
    """
    index = frame.index
    if index.names[0] is not None or not frame.size or not frame.iloc[:, -1].isna().all():
        return []
    if (index.dtype.kind == "i" and index.min() == 0) or "reason" in frame.columns:
        return []
    doubt = (
        "the cells may be shifted, as when a file's rows are longer than its header: if so give "
        "pandas.read_csv index_col=False, and if not call reset_index(drop=True)"
    )
    if index.dtype.kind == "f" or index.nlevels > 1 or not index.is_unique:
        raise ValueError(doubt)
    return [doubt]
