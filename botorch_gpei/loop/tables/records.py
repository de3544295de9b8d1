"""Trials as the rows of a table, and back."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, get_args

from botorch_gpei.loop.outcomes import Outcomes
from botorch_gpei.loop.setup import Setup
from botorch_gpei.loop.trial import VALUE, State, Trial

from . import cells
from .cells import BLANK, Fault, folded, is_blank
from .table import Table

_STATES = get_args(State)
Headers = str | Mapping[str, str] | None  # of the only objective, or of each outcome


class Layout(NamedTuple):
    """The headers of each outcome, of its standard error, and of each parameter."""

    values: dict[str, str]
    errors: dict[str, str]
    params: dict[str, str]


def layout(parameters: Collection[str], outcomes: Collection[str]) -> Layout:
    taken = {"number", "state", "reason"}
    values = _columns({name: name for name in outcomes}, "outcomes.", taken)
    wanted = {name: "sem" if name == VALUE else f"{values[name]}_sem" for name in outcomes}
    errors = _columns(wanted, "outcomes.", taken)
    return Layout(values, errors, _columns({name: name for name in parameters}, "params.", taken))


def layout_in(table: Table, setup: Setup) -> Layout:
    """That of our records. A table of the user's own has no need of their prefixes."""
    ours = layout(setup.space.parameters, setup.outcomes.places)
    values, params = (
        {name: header if table.has(header) else name for name, header in headers.items()}
        for headers in (ours.values, ours.params)
    )
    return Layout(values, ours.errors, params)


def to_records(
    trials: Iterable[Trial], parameters: Collection[str], outcomes: Collection[str]
) -> list[dict[str, Any]]:
    """One flat dict a trial, with None for an inactive parameter or an unmeasured outcome."""
    values, errors, params = layout(parameters, outcomes)
    records = []
    for trial in trials:
        record: dict[str, Any] = {"number": trial.number, "state": trial.state}
        told, sems, point = trial.outcomes, trial.sems, trial.params
        for name in outcomes:
            record[values[name]], record[errors[name]] = told.get(name), sems.get(name)
        record["reason"] = trial.reason
        records.append(record | {column: point.get(name) for name, column in params.items()})
    return records


def from_records(
    table: Table, setup: Setup, first: int, value: Headers, sem: Headers
) -> tuple[list[Trial], list[str]]:
    """A table's trials, numbered from `first`, and what its owner should be told of it."""
    outcomes, (values, errors, params) = setup.outcomes, layout_in(table, setup)
    chosen = _chosen("value", value, outcomes), _chosen("sem", sem, outcomes)
    if len(table) and (absent := [h for c in chosen for h in c.values() if not table.has(h)]):
        raise table.lacking(absent[0])
    values |= chosen[0]
    taken = [*params.values(), *values.values()]
    if twice := [header for header in values.values() if taken.count(header) > 1]:
        raise ValueError(f"column {twice[0]!r} cannot hold two things; name the results' by value=")
    errors = {n: h for n, h in errors.items() if sem is not None and h not in taken} | chosen[1]
    wanted = {*taken, *errors.values()}
    own = [header for header in ("state", "reason") if header not in wanted]
    found = {header: table.column(header, wanted.union(own)) for header in (*wanted, *own)}
    states = _states(table, found["state"]) if "state" in own else None
    rows = table.filled([*(found[header] for header in taken), states])
    columns = {name: found[header] for name, header in params.items()}
    points = table.points(setup.space, columns, rows, bool(states) and table.has("number"))
    absent = [header for header in values.values() if found[header] is None]
    if rows and len(absent) == len(values) and states is None:
        raise table.lacking(absent[0], "; name the column of results by value=")
    told, sems = _numbers(table, found, values, rows), _numbers(table, found, errors, rows)
    reasons = found["reason"] if "reason" in own else None
    trials, empty = [], []
    for number, (row, point) in enumerate(zip(rows, points, strict=True), first):
        result = {name: column[row] for name, column in told if column[row] is not BLANK}
        known = {n: column[row] for n, column in sems if n in result and column[row] is not BLANK}
        for name, error in known.items():
            if not 0 <= error < float("inf"):
                raise table.error(row, errors[name], f"{error} is not a standard error")
        trial, state = outcomes.measured(number, point, result, known), states and states[row]
        if not state:
            empty += [] if result else [row]
        elif (state == "pending" and result) or (state == "complete" and not result):
            raise table.error(
                row, "state", f"it is {state}, but has {'a' if result else 'no'} result"
            )
        if state == "failed":
            trial = replace(trial, value=None, sem=None)
        if state and state != "complete":
            trial = replace(trial, state=state, reason="" if state == "failed" else None)
        if reasons and trial.state in ("failed", "discarded") and not is_blank(reasons[row]):
            trial = replace(trial, reason=str(reasons[row]))
        trials.append(trial)
    notes = [f"the table has no column {h!r}, so that was not measured" for h in absent if rows]
    given = {header: column for header in taken if (column := found[header])}
    if any(map(cells.has_decimal_commas, given.values())):
        notes += [
            f"column {header!r} was read with decimal points, and others with commas: if its "
            "points mark thousands, give pandas.read_csv thousands='.' and decimal=','"
            for header, column in given.items()
            if cells.may_be_thousands(column)
        ]
    if empty:
        notes.append(
            f"rows with no result count as failed: {len(empty)}, from {table.label(empty[0])}"
        )
    return trials, table.doubts + notes


def _chosen(argument: str, given: Headers, outcomes: Outcomes) -> dict[str, str]:
    """The headers that the caller has changed."""
    if given is None or given == argument:
        return {}
    if isinstance(given, str) and outcomes.sole is not None:
        return {outcomes.sole: given}
    if not isinstance(given, Mapping) or not all(isinstance(h, str) for h in given.values()):
        raise TypeError(f"{argument} must map some of {list(outcomes.places)} to their columns")
    return {outcomes.columns[outcomes.place(name)].name: header for name, header in given.items()}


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


def _numbers(
    table: Table, found: Mapping[str, Any], headers: dict[str, str], rows: Sequence[int]
) -> list[tuple[str, list[Any]]]:
    read = [(name, cells.numbers(found[h])) for name, h in headers.items() if found[h] is not None]
    for name, column in read:
        for row in rows:
            if type(cell := column[row]) is Fault and cell is not BLANK:
                raise table.error(row, headers[name], cell.cause)
    return read


def _columns(wanted: dict[str, str], prefix: str, taken: set[str]) -> dict[str, str]:
    """The wanted columns, with a prefix on any that is `taken`. They are then taken too."""
    clashes = [name for name, column in wanted.items() if column in taken]
    taken.update(wanted.values())
    for name in clashes:
        while wanted[name] in taken:
            wanted[name] = prefix + wanted[name]
        taken.add(wanted[name])
    return wanted
