"""Whether a new sheet may replace a file: only if the run holds all that is in it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from botorch_gpei._utils.text import shortened
from botorch_gpei.loop.advice import advice, option
from botorch_gpei.loop.history.trials import TrialHistory
from botorch_gpei.loop.trial import Trial

from .files import PathLike, beside_the_cells, writable
from .layout import Layout, layout, run_id
from .numbers import BLANK, FAILURE, Notation, is_blank
from .reading import folded
from .recipes import Recipes
from .records import is_same_result
from .table import Table

# The sheet may have been told with either `decimal`.
_NOTATIONS = [Notation({".": points, ",": not points}) for points in (True, False)]
_QUOTED = 60  # characters of a cell, in an error


def destination(history: TrialHistory, path: PathLike, overwrite: bool = False) -> Path:
    """The path, unless a sheet cannot go there or something in the file there would be lost."""
    if not (path := writable(path)).exists():
        return path
    if history.file and history.file.path.exists() and path.samefile(history.file.path):
        raise FileExistsError(f"{path} is the run file itself; write the sheet to another name")
    if overwrite or not path.stat().st_size:
        return path
    try:
        found = next(_not_in_the_run(history, path), None)
    except (ValueError, OSError) as error:
        found = f"it cannot be read as a sheet of this run ({error})"
    if found:
        raise FileExistsError(
            f"{path} was not replaced: {found}. Write to another name, or give "
            f"{option('overwrite')} to lose what is in it"
        )
    return path


def _not_in_the_run(history: TrialHistory, path: Path) -> Iterator[str]:
    """Each reason to keep the file."""
    for part in beside_the_cells(path):
        yield f"it has {part}"
    columns = layout(history.setup, history.metrics)
    table = Table(path, history.setup, more_headers=columns.headers)
    for title in table.titles:
        yield f"it has {_quoted(title)} above its header"
    for header, column in table.other_columns(columns.headers):
        if header:
            yield f"it has a column {_quoted(header)}, which this run does not keep"
        for row in table.filled([column]):
            yield f"{table.label(row)} has {_quoted(column[row])} under no header"
    cells = table.take(columns.headers, [*columns.params.values(), *columns.values.values()])
    numbers, ids = cells["number"], cells[columns.run]
    rows = table.filled(cells.values())
    if numbers is None or ids is None or (rows and not table.filled([ids])):
        yield f"without 'number' and {columns.run!r}, nothing shows that it is a sheet of this run"
        return
    sheet = _Sheet(history, table, columns, cells)
    for row in rows:
        if not is_blank(ids[row]) and folded(str(ids[row])) != run_id(history.setup):
            yield f"{table.label(row)} has {_quoted(ids[row])}, which is not this run's id"
        elif (trial := history.numbered(table.notation.number(numbers[row]))) is None:
            cell = next(c[row] for c in cells.values() if c and not is_blank(c[row]))
            yield f"{table.label(row)} has {_quoted(cell)}, and is no trial of this run"
        else:
            yield from sheet.untold(row, trial)


class _Sheet:
    """Compares a row of one of our sheets with its trial."""

    def __init__(
        self,
        history: TrialHistory,
        table: Table,
        columns: Layout,
        cells: dict[str, list[Any] | None],
    ) -> None:
        self._history = history
        self._table = table
        self._columns = columns
        self._cells = cells
        params = {name: cells[header] for name, header in columns.params.items()}
        self._recipes = Recipes(table, history.setup.space, params)

    def untold(self, row: int, trial: Trial) -> Iterator[str]:
        columns = self._columns
        typed = {h: c[row] for h, c in self._cells.items() if c and not is_blank(c[row])}
        untold = [
            ("results", header)
            for headers, told in ((columns.values, trial.outcomes), (columns.errors, trial.sems))
            for name, header in headers.items()
            if header in typed and not _is_told(typed[header], told.get(name), trial)
        ]
        has_results = not typed.keys().isdisjoint(columns.values.values())
        plans = self._history.points_of(trial.number)
        for name, header in columns.params.items():
            # Beside a result, an earlier amount may be a correction that is yet to be told.
            known = plans[:1] if has_results and name in plans[0] else plans
            values = [plan[name] for plan in known if name in plan]
            if header in typed and not self._is_planned(row, name, typed[header], values):
                untold.append(("amounts", header))
        if "state" in typed and folded(str(typed["state"])) not in (trial.state, "pending"):
            untold.append(("a state", "state"))
        if "reason" in typed and str(typed["reason"]) != trial.reason:
            untold.append(("a reason", "reason"))
        for what, header in untold:
            yield (
                f"it holds {what} that this run does not have ({self._table.label(row)}, column "
                f"{header!r}: {_quoted(typed[header])}), which {advice('tell_table', 'tell')} "
                "can record"
            )

    def _is_planned(self, row: int, name: str, cell: Any, values: list[Any]) -> bool:
        if not values:  # an inactive parameter, for which R writes NA
            return Notation().number(cell) is BLANK
        return any(self._recipes.shows(row, name, value) for value in values)


def _is_told(cell: Any, told: float | None, trial: Trial) -> bool:
    for number in (notation.number(cell) for notation in _NOTATIONS):
        if number is BLANK:
            return True
        if number is FAILURE or number in (math.inf, -math.inf):
            return trial.state in ("failed", "discarded")
        if isinstance(number, float) and is_same_result(number, told):
            return True
    return False


def _quoted(cell: Any) -> str:
    return repr(shortened(str(cell), _QUOTED))
