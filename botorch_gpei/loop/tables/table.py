"""A user's table, from a file, a DataFrame or a list of dicts: its columns, and its points."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Mapping, Sequence, Sized
from itertools import chain, islice
from typing import Any

from botorch_gpei.loop.advice import advice, mapping, option
from botorch_gpei.loop.setup import Setup
from botorch_gpei.loop.space.space import Params, Space
from botorch_gpei.loop.space.values import is_frame, is_series, plain

from . import cells
from .files import is_path, read_file
from .layout import Layout, layout
from .numbers import ABSENT, FAILURE, Fault, Notation, is_blank
from .reading import Grid, Reading, check_cells, check_rows, folded

MOST_ROWS = 1_000_000
_UNITS_WITHIN = 3  # rows from the header


def listed(rows: Iterable[Any], most: int = MOST_ROWS) -> list[Any]:
    """Reads an iterator no further than the limit of rows."""
    taken = list(islice(rows, most + 1))
    check_rows(len(taken), most)
    return taken


class Table:
    """Errors name a row as its owner would: by its number in a file, its index, or its place.

    Args:
        label: The form of a row's name.
        more_headers: Those that a file may have, beside the names of the run.
        most: The limit of rows.

    Attributes:
        separator: That of a text file, and None for any other table.
        titles: What a file has above its header.
    """

    def __init__(
        self,
        rows: Any,
        setup: Setup,
        label: str = "row {}",
        reading: Reading | None = None,
        more_headers: Collection[str] = (),
        most: int = MOST_ROWS,
    ) -> None:
        self._label = label
        self.reading = reading or Reading()
        self._takes_keywords = reading is not None
        self.notation = Notation()
        self.from_pandas = is_frame(rows)
        self._frame = rows if self.from_pandas else None
        self.separator: str | None = None
        self.titles: list[Any] = []
        self._unnamed: list[list[Any]] = []
        self._data: list[list[Any]] = []  # the columns of parameters and results
        kinds = setup.space.parameters.values()
        choices = [str(choice) for kind in kinds for choice in getattr(kind, "choices", ())]
        self._choices = set(map(folded, choices))
        self._of_labels = {  # the point in a label such as "1.10" is no decimal mark
            spelling
            for (name, header), kind in zip(layout(setup).params.items(), kinds, strict=True)
            if any(isinstance(choice, str) for choice in getattr(kind, "choices", ()))
            for spelling in (name, header)
        }
        self._labels: Sequence[Any]
        self._columns: list[tuple[Any, Any]]
        if is_path(rows):
            names = [*layout(setup).headers, *more_headers, *self.reading.columns.values()]
            self._from_grid(read_file(rows, names, self.reading, most))
            if not any(map(self.has, names)):
                raise self.lacking(next(iter(setup.space.parameters)))
        elif isinstance(rows, Mapping | bytes) or not isinstance(rows, Iterable):
            kind = type(rows).__name__
            raise TypeError(f"give a path, a DataFrame or a list of dicts, got {kind}")
        else:
            check_rows(len(rows) if isinstance(rows, Sized) else 0, most)
            if is_frame(rows):
                self._from_frame(rows)
            else:
                self._from_dicts(listed(rows, most))
        if skip := self.reading.skip:
            self._labels = self._labels[skip:]
            self._columns = [(header, list(column)[skip:]) for header, column in self._columns]
            self._unnamed = [column[skip:] for column in self._unnamed]
        self._rename()

    @property
    def headers(self) -> list[str]:
        return [str(header) for header, _ in self._columns]

    def __len__(self) -> int:
        return len(self._labels)

    def has(self, name: str) -> bool:
        return any(folded(str(header)) == folded(name) for header, _ in self._columns)

    def fitted(self, ours: Layout) -> Layout:
        """That layout without the prefixes, of which a table of the user's own has no need."""
        values, params = (
            {name: header if self.has(header) else name for name, header in headers.items()}
            for headers in (ours.values, ours.params)
        )
        return ours._replace(values=values, params=params)

    def take(
        self, headers: list[str], data: list[str], written: Collection[str] = ()
    ) -> dict[str, list[Any] | None]:
        """The cells under each header.

        The `data` among them show the table's notation. Of those, we have `written` some.
        """
        found = {header: self._column(header, set(headers)) for header in headers}
        columns = {header: column for header in data if (column := found[header])}
        written = self._of_labels.union(written)
        typed = [column for header, column in columns.items() if header not in written]
        ours = [column for header, column in columns.items() if header in written]
        self._data = typed + ours
        self.notation = Notation.of(typed, ours, self.separator, self.reading)
        return found

    def other_columns(self, headers: Collection[str]) -> list[tuple[str, list[Any]]]:
        """The columns beside these, with their headers. One that has no header gets ""."""
        known = set(map(folded, headers))
        named = [(str(h), list(c)) for h, c in self._columns if folded(str(h)) not in known]
        return named + [("", column) for column in self._unnamed]

    def _column(self, name: str, wanted: Collection[str]) -> list[Any] | None:
        """The cells under `name`, however it is spelt. `wanted` are all the names in use."""
        key = folded(name)
        found = []
        alike = [other for other in wanted if folded(other) == key]
        headers = self.headers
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

    def without_notes(self, rows: Sequence[int]) -> Sequence[int]:
        """A note lies below the first row of data. It has only words, and leaves a cell empty."""
        wordy = rows
        for column in self._data:
            wordy = [row for row in wordy if not self.is_value(column[row])]
        first = min(set(rows).difference(wordy), default=len(self))
        notes = {row for row in wordy if row > first and any(is_blank(c[row]) for c in self._data)}
        return [row for row in rows if row not in notes] if notes else rows

    def is_value(self, cell: Any) -> bool:
        """Whether a cell is a number, a choice or a failure, rather than empty or other text."""
        if is_blank(cell):
            return False
        number = self.notation.number(cell)
        return type(number) is float or number is FAILURE or folded(str(cell)) in self._choices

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
            kind = space.parameters[name]
            column = columns[name]
            given = [column[row] for row in rows] if column else [ABSENT] * len(rows)
            read = cells.values(kind, given, self.notation, any_choice)
            for row, point, cell, value in zip(rows, points, given, read, strict=True):
                if kind.when and not space._active(name, point):
                    # Under a parent's value that the space has lost, it may have been active.
                    known = all(space.takes(p, point[p]) for p in kind.when if p in point)
                    if known or is_blank(cell) or type(value) is Fault:
                        continue
                if type(value) is Fault:
                    raise self.error(row, name, value.cause)
                point[name] = value
        return [*map(space._in_order, points)]

    def label(self, row: int) -> str:
        return self._label.format(repr(plain(self._labels[row])))

    def error(self, row: int, column: str, cause: str) -> ValueError:
        if row < _UNITS_WITHIN and all(map(self._may_be_units, range(row + 1))):
            skip = f"pass over it with {option('skip', self.reading.skip + row + 1)}"
            cause += f". If this row holds units, {skip if self._takes_keywords else 'delete it'}"
        return ValueError(f"{self.label(row)}, column {column!r}: {cause}")

    def lacking(self, name: str, how: str | None = None) -> ValueError:
        headers = [header for header, _ in self._columns]
        if how is None:
            named = f"; give its header with {mapping('columns', name, 'HEADER')}"
            how = named if self._takes_keywords else ""
        if self._frame is not None and len(headers) == 1 and re.search("[;\t|,]", str(headers[0])):
            how = "; give the file's path, or give pandas.read_csv its sep="
        return ValueError(f"the table has no column {name!r}, only {headers[:30]!r}{how}")

    def doubts(self, of_results: bool = True) -> list[str]:
        """Where lines end in a spare separator, pandas shifts each cell under the header before.

        The first cells then make an index without a name, and the last column is empty. Whole
        numbers there may also be what is left of the index of frames that were joined or filtered.
        """
        if (frame := self._frame) is None or not frame.size or "reason" in frame.columns:
            return []
        index = frame.index
        if index.names[0] is not None or not frame.iloc[:, -1].isna().all():
            return []
        whole = index.dtype.kind == "i"
        if whole and (index.min() == 0 or not of_results):
            return []
        doubt = (
            "the cells may be shifted, as when a file's rows are longer than its header: if so "
            "give pandas.read_csv index_col=False, and if not call reset_index(drop=True)"
        )
        rising = whole and 2 * (index[1:] > index[:-1]).sum() >= len(index)
        if index.dtype.kind == "f" or index.nlevels > 1 or not (index.is_unique or rising):
            raise ValueError(doubt)
        return [doubt]

    def _may_be_units(self, row: int) -> bool:
        """Whether at least half of what a row has is text. A unit such as "1" is a number."""
        values = [self.is_value(c[row]) for c in self._data if not is_blank(c[row])]
        return bool(values) and 2 * sum(values) <= len(values)

    def _from_grid(self, grid: Grid) -> None:
        """A header that comes again, as between plates, is no row."""
        header = list(grid.header)
        kept = [place for place, row in enumerate(grid.rows) if row != header]
        self._labels = [grid.numbers[place] for place in kept]
        self.separator = grid.separator
        self.titles = [cell for cell in grid.titles if not is_blank(cell)]
        rows = [grid.rows[place] for place in kept]
        named = {i: name for i, name in enumerate(header) if not is_blank(name)}
        wide = (row for row in rows if len(row) > len(named) or len(named) < len(header))
        unnamed = {i for row in wide for i, c in enumerate(row) if c not in (None, "")} - {*named}
        check_cells(len(rows) * (len(named) + len(unnamed)))
        columns = {i: [r[i] if i < len(r) else None for r in rows] for i in (*named, *unnamed)}
        self._columns = [(name, columns[i]) for i, name in named.items()]
        self._unnamed = [columns[i] for i in sorted(unnamed)]

    def _from_frame(self, frame: Any) -> None:
        self._labels = index = frame.index
        named = [(name, i) for i, name in enumerate(index.names) if name is not None]
        self._columns = [*frame.items(), *((n, index.get_level_values(i)) for n, i in named)]

    def _from_dicts(self, rows: Iterable[Any]) -> None:
        dicts = [row.to_dict() if is_series(row) else row for row in rows]
        self._labels = range(len(dicts))
        for place, row in enumerate(dicts):
            if not isinstance(row, Mapping):
                raise TypeError(f"{self.label(place)} must be a dict, got {type(row).__name__}")
        headers = dict.fromkeys(chain.from_iterable(dicts))
        self._columns = [(key, [row.get(key, ABSENT) for row in dicts]) for key in headers]

    def _rename(self) -> None:
        """Puts the columns that the user has pointed to under the run's own names."""
        if not (renames := self.reading.columns) or not len(self):
            return
        theirs = set(renames.values())
        renamed = [(name, self._column(header, theirs)) for name, header in renames.items()]
        for name, column in renamed:
            if column is None:
                raise self.lacking(renames[name], f"; {advice('columns', '--columns')} names it")
        gone = set(map(folded, theirs)) | set(map(folded, renames))
        self._columns = renamed + [(h, c) for h, c in self._columns if folded(str(h)) not in gone]
