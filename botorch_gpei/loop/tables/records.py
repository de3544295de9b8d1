"""Trials as the rows of a table, and back."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

from botorch_gpei.loop.advice import advice, mapping, option
from botorch_gpei.loop.history.trials import TrialHistory
from botorch_gpei.loop.outcomes import OutcomeDefinitions, may_mean, resembling
from botorch_gpei.loop.space.space import Params
from botorch_gpei.loop.space.values import ROUNDING
from botorch_gpei.loop.trial import State, Trial

from .layout import OWN, Layout, layout, run_id, text_columns
from .numbers import BLANK, FAILURE, Fault, is_blank, may_be_thousands
from .reading import FAILED, Reading, folded
from .table import MOST_ROWS, Table

_STATES = get_args(State)
Headers = str | Mapping[str, str] | None  # of the only objective, or of each outcome


def to_records(history: TrialHistory) -> list[dict[str, Any]]:
    """One flat dict a trial, with None for an inactive parameter or an unmeasured outcome."""
    values, errors, params, _ = columns = layout(history.setup, history.metrics)
    texts = text_columns(history.texts, columns)
    records = []
    for trial in history.trials:
        record: dict[str, Any] = {"number": trial.number, "state": trial.state}
        told = trial.outcomes
        sems = trial.sems
        point = trial.params
        for name in values:
            record[values[name]] = told.get(name)
            record[errors[name]] = sems.get(name)
        for name, column in texts.items():
            record[column] = trial.texts.get(name)
        record["reason"] = trial.reason
        records.append(record | {column: point.get(name) for name, column in params.items()})
    return records


class Results:
    """A table's results, row by row.

    Attributes:
        cells: Each header's cells, or None if the table lacks it.
        rows: Those that are neither empty nor notes.
        unread: The other columns, with their headers.
        states: What each row says of its state, if the table has such a column.
        notes: What the table's owner should be told.
    """

    def __init__(
        self,
        table: Table,
        columns: Layout,
        outcomes: OutcomeDefinitions,
        numbered: bool,
        known: Layout,
    ) -> None:
        """`known` has the run's own headers, which the caller may have replaced in `columns`."""
        self.table = table
        self.layout = columns
        self._outcomes = outcomes
        data = [*columns.params.values(), *columns.values.values()]
        numeric = [*data, *columns.errors.values()]
        written = columns.params.values() if numbered or table.has(columns.run) else ()
        self.cells = cells = table.take(columns.headers, numeric + ["number"] * numbered, written)
        self.unread = table.other_columns([*columns.headers, *known.headers]) if numbered else []
        state, self._reasons = (None if h in numeric else cells[h] for h in ("state", "reason"))
        self.states = _states(table, state)
        self.rows = table.without_notes(table.filled(map(cells.get, data + ["number"] * numbered)))
        if self.states:
            self.rows = sorted({*self.rows, *table.filled([self.states])})
        self._values = self._numbers(columns.values)
        self._errors = self._numbers(columns.errors)
        self._rows_noted: dict[str, list[int]] = {}
        absent = [h for n, h in columns.values.items() if n in outcomes.places and cells[h] is None]
        if self.rows and len(absent) == len(outcomes.places) and self.states is None:
            how = advice("value=", mapping("columns", absent[0], "HEADER"))
            raise table.lacking(absent[0], f"; name the column of results with {how}")
        for header, _ in table.other_columns([*columns.headers, *known.headers]) if absent else ():
            for name in absent if self.rows else ():
                if may_mean(folded(header), name):
                    how = f"give {mapping('columns', name, header)}, or add an empty column"
                    raise table.lacking(name, f"; if {header!r} is the one, {how}")
        self.notes = [f"the table has no column {h!r}, so that was not measured" for h in absent]
        self.notes = self.notes if self.rows else []

    def check_thousands(self) -> None:
        """Refuses a DataFrame in which pandas may have read 1.250 as 1.25, and not as 1250."""
        table = self.table
        if not (table.from_pandas and table.notation.commas) or table.reading.decimal:
            return
        for header in (*self.layout.params.values(), *self.layout.values.values()):
            if may_be_thousands(self.cells[header] or []):
                raise ValueError(
                    f"column {header!r} was read with decimal points, and others have commas. If "
                    "its points mark thousands, give the file's path in place of a DataFrame; if "
                    f"not, give {option('decimal', ',')}"
                )

    def note(self, row: int, remark: str) -> None:
        """Keeps a remark on a row, to be made once for all the rows that have it."""
        self._rows_noted.setdefault(remark, []).append(row)

    def all_notes(self) -> list[str]:
        notes = list(self.notes)
        for remark, (first, *others) in self._rows_noted.items():
            more = f" (and {len(others)} more)" if others else ""
            notes.append(f"{self.table.label(first)}{more} {remark}")
        return notes

    def values(self, row: int) -> dict[str, float]:
        return {name: cells[row] for name, cells in self._values if type(cells[row]) is not Fault}

    def sems(self, row: int, names: Collection[str]) -> dict[str, float]:
        sems = {n: c[row] for n, c in self._errors if n in names and type(c[row]) is not Fault}
        for name, sem in sems.items():
            if not 0 <= sem < math.inf:
                header = self.layout.errors[name]
                raise self.table.error(row, header, f"{sem} is not a standard error")
        return sems

    def has_result(self, row: int) -> bool:
        places = self._outcomes.places
        return any(cells[row] is not BLANK for name, cells in self._values if name in places)

    def ends(self, row: int) -> bool:
        """Whether a row has a result, or says that there will be none."""
        return self.has_result(row) or self.state(row) in ("failed", "discarded")

    def state(self, row: int) -> Any:
        return self.states[row] if self.states else None

    def trial(self, row: int, number: int, point: Params) -> Trial:
        """The trial that a row ends in. One that has no result, and has not failed, never ran."""
        values = self.values(row)
        trial = self._outcomes.measured(number, point, values, self.sems(row, values))
        state = self.state(row)
        failed = state == FAILED or any(cells[row] is FAILURE for _, cells in self._values)
        if state == "discarded" or not (failed or self.has_result(row)):
            trial = replace(trial, state="discarded", reason=None)
        elif failed:
            trial = replace(trial, state="failed", value=None, sem=None, reason="")
        if self._reasons and trial.state != "complete" and not is_blank(self._reasons[row]):
            trial = replace(trial, reason=str(self._reasons[row]))
        return trial

    def _numbers(self, headers: dict[str, str]) -> list[tuple[str, list[Any]]]:
        columns = ((name, self.cells[header]) for name, header in headers.items())
        read = [(n, self.table.notation.numbers(c)) for n, c in columns if c is not None]
        for name, column in read:
            for row in self.rows:
                if type(cell := column[row]) is Fault and cell is not BLANK and cell is not FAILURE:
                    raise self.table.error(row, headers[name], cell.cause)
        return read


def open_results(
    rows: Any,
    history: TrialHistory,
    value: Headers,
    sem: Headers,
    reading: Reading,
    numbered: bool = False,
    most: int = MOST_ROWS,
) -> Results:
    """A `numbered` table names its trials."""
    setup, outcomes = history.setup, history.setup.outcomes
    chosen = _chosen("value", value, outcomes), _chosen("sem", sem, outcomes)
    known = layout(setup, history.metrics)
    named = [header for headers in chosen for header in headers.values()]
    table = Table(rows, setup, reading=reading, more_headers=[*named, *known.headers], most=most)
    if len(table) and (absent := [header for header in named if not table.has(header)]):
        raise table.lacking(absent[0])
    metrics = [*history.metrics, *_named_metrics(reading, known)]
    if not numbered and all(map(table.has, OWN)):
        metrics += _recorded_metrics(table, [*known.headers, *named])
    columns = table.fitted(layout(setup, dict.fromkeys(metrics)))
    values = {n: h for n, h in columns.values.items() if n in outcomes.places or h not in named}
    values = {n: h for n, h in values.items() if n in outcomes.places or table.has(h)} | chosen[0]
    taken = [*columns.params.values(), *values.values()]
    if twice := [header for header in values.values() if taken.count(header) > 1]:
        how = f"name the results' with {advice('value=', '--columns')}"
        raise ValueError(f"column {twice[0]!r} cannot hold two things; {how}")
    errors = {n: h for n, h in columns.errors.items() if sem is not None and h not in taken}
    columns = columns._replace(values=values, errors=errors | chosen[1])
    return Results(table, columns, outcomes, numbered, known)


def new_trials(
    history: TrialHistory, rows: Any, value: Headers, sem: Headers, reading: Reading
) -> tuple[list[Trial], list[str]]:
    """A table's rows as the next trials, and what its owner should be told."""
    results = open_results(rows, history, value, sem, reading)
    table = results.table
    ours = run_id(history.setup)
    if any(folded(str(cell)) == ours for cell in results.cells[results.layout.run] or ()):
        how = advice("tell_table", "tell")
        raise ValueError(f"this is one of the run's own sheets, so record its results with {how}")
    numbers = history.next_numbers(len(results.rows))
    notes = table.doubts() + results.notes
    columns = {name: results.cells[header] for name, header in results.layout.params.items()}
    our_records = bool(results.states) and all(map(table.has, OWN))
    points = table.points(history.setup.space, columns, results.rows, any_choice=our_records)
    trials, empty = [], []
    for number, row, point in zip(numbers, results.rows, points, strict=True):
        state, has_result = results.state(row), results.has_result(row)
        if state == "pending" and has_result:
            cause = "it is pending, but has a result; tell_table finishes pending trials"
            raise table.error(row, "state", cause)
        if state == "complete" and not has_result:
            raise table.error(row, "state", "it is complete, but has no result")
        pending = state == "pending"
        trials.append(Trial(number, point) if pending else results.trial(row, number, point))
        if not state and trials[-1].state == "discarded":
            empty.append(row)
    results.check_thousands()
    if empty:
        notes.append(
            f"rows with no result are kept as discarded: {len(empty)}, from "
            f"{table.label(empty[0])}. Write {FAILED!r} for one that was run and gave none"
        )
    return trials, notes


def is_same_result(value: float, told: float | None) -> bool:
    """To the digits that survive a spreadsheet."""
    return told is not None and math.isclose(value, told, rel_tol=ROUNDING)


def _chosen(argument: str, given: Headers, outcomes: OutcomeDefinitions) -> dict[str, str]:
    """The headers that the caller has changed."""
    if given is None or given == argument:
        return {}
    if isinstance(given, str) and outcomes.sole is not None:
        return {outcomes.sole: given}
    if not isinstance(given, Mapping) or not all(isinstance(h, str) for h in given.values()):
        raise TypeError(f"{argument} must map some of {list(outcomes.places)} to their columns")
    return {outcomes.columns[outcomes.place(name)].name: header for name, header in given.items()}


def _named_metrics(reading: Reading, known: Layout) -> list[str]:
    """The names in `columns` that the run does not know yet."""
    names = [*known.headers, *known.params, *known.values]
    unnamed = [name for name in (*known.params, *known.values) if name not in reading.columns]
    metrics = [name for name in reading.columns if name not in names]
    for name in metrics:
        if meant := resembling(name, unnamed):
            given = f"{advice('columns', '--columns')} names {name!r}"
            raise ValueError(f"{given}, which is unknown; did you mean {meant!r}?")
    return metrics


def _recorded_metrics(table: Table, known: Sequence[str]) -> list[str]:
    """In `records()`, a further outcome shows by the column of standard errors beside it."""
    headers = [header for header in table.headers if header not in known]
    return [header for header in headers if f"{header}_sem" in headers]


def _states(table: Table, column: list[Any] | None) -> list[Any] | None:
    """None if the column is absent, or is about something else: it has none of our words."""
    words = [c if type(c) is str and c in _STATES else _word(c) for c in column or ()]
    if not any(word in _STATES for word in words):
        return None
    for row, word in enumerate(words):
        if word and word not in _STATES:
            raise table.error(row, "state", f"{word!r} is not one of {list(_STATES)}")
    return words


def _word(cell: Any) -> str | None:
    return None if is_blank(cell) else folded(str(cell))
