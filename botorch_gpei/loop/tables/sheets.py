"""The round trip: pending trials written as a sheet, and that sheet read back with results."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from botorch_gpei.loop.history.trials import TrialHistory
from botorch_gpei.loop.space.parameters import Choice, Float, Parameter
from botorch_gpei.loop.space.space import Params
from botorch_gpei.loop.trial import Trial

from .cells import LOST_IN_PANDAS
from .files import PathLike, writable, write_file
from .layout import layout
from .numbers import ABSENT, BLANK, Fault, is_blank
from .reading import Reading, folded
from .records import Headers, Results, open_results

_SHOWN = 5e-6  # relative: the rounding of a number that a spreadsheet saves as it shows it
_FAR = 0.15  # of the ranges, on average: more than any weighing strays from its recipe


def destination(history: TrialHistory, path: PathLike) -> Path:
    """The path, unless a sheet cannot go there or would replace results that were never told."""
    if (path := writable(path)).exists() and _holds_untold_results(history, path):
        raise FileExistsError(
            f"{path} holds results that this run does not have: tell them, or use another name"
        )
    return path


def write_sheet(history: TrialHistory, path: PathLike) -> list[Trial]:
    path = destination(history, path)
    columns = layout(history.setup, history.metrics)
    pending = [trial for trial in history.trials if trial.state == "pending"]
    rows: list[list[Any]] = [["number", *columns.params.values(), *columns.values.values()]]
    for trial in pending:
        point = trial.params
        cells = [_written(point[name]) if name in point else None for name in columns.params]
        rows.append([trial.number, *cells, *[None] * len(columns.values), _run_id(history)])
    rows[0].append(columns.run)
    write_file(path, rows)
    return pending


def read_sheet(
    history: TrialHistory, rows: Any, value: Headers, sem: Headers, reading: Reading, amend: bool
) -> tuple[list[Trial], list[str]]:
    """The trials that a sheet changes, in their new states, and what its owner should be told."""
    results = open_results(rows, history, value, sem, reading, numbered=True)
    table, setup = results.table, history.setup
    olds = _trials(results, history)
    olds = {row: trial for row, trial in olds.items() if results.ends(row)}
    points = _points(results, history, olds)
    changed: dict[int, Trial] = {}
    for (row, old), point in zip(olds.items(), points, strict=True):
        new = results.trial(row, old.number, point)
        if (old := changed.get(old.number, old)).state != "pending":
            fault = _conflict(old, new)
            if fault and (not amend or old.number in changed):
                how = (
                    "the sheet has it twice" if old.number in changed else "amend=True corrects it"
                )
                raise ValueError(f"{table.label(row)}: trial {old.number} {fault}; {how}")
            if not fault and (
                old.state != "complete" or new.outcomes.keys() <= old.outcomes.keys()
            ):
                continue
            if new.state == "complete":  # outcomes may come in one after another
                sems = {name: s for name, s in old.sems.items() if name not in new.outcomes}
                values = old.outcomes | new.outcomes
                new = setup.outcomes.measured(old.number, point, values, sems | new.sems)
        changed[old.number] = new
    return list(changed.values()), results.notes


def _run_id(history: TrialHistory) -> str:
    return f"run-{history.setup.id[:12]}"


def _written(value: Any) -> Any:
    return "None" if value is None else value


def _holds_untold_results(history: TrialHistory, path: Path) -> bool:
    """A file that cannot be read as a sheet does, if it has the columns of one."""
    try:
        return bool(read_sheet(history, path, "value", "sem", Reading(), amend=False)[0])
    except ValueError:
        pass
    try:
        results = open_results(path, history, "value", "sem", Reading(), strict=False)
    except ValueError:
        return False
    return any(map(results.ends, results.rows))


def _trials(results: Results, history: TrialHistory) -> dict[int, Trial]:
    """The trial of each row."""
    table = results.table
    if (cells := results.cells["number"]) is None:
        if not results.rows:
            return {}
        raise table.lacking("number", "; add_table takes results that have no trial yet")
    ours = _run_id(history)
    ids = results.cells[results.layout.run]
    trials = {}
    numbers = table.notation.numbers(cells)
    for row in results.rows:
        if ids and not is_blank(ids[row]) and folded(str(ids[row])) != ours:
            cause = f"the sheet is from another run: it says {ids[row]!r}, and this is {ours!r}"
            raise table.error(row, results.layout.run, cause)
        if (number := numbers[row]) is BLANK:
            if results.ends(row):
                raise table.error(row, "number", "it is empty; add_table takes a new result")
        elif isinstance(number, Fault) or number % 1 or not 0 <= number < len(history.trials):
            raise table.error(row, "number", f"there is no trial {cells[row]!r}")
        else:
            trials[row] = history.trials[int(number)]
    return trials


def _points(results: Results, history: TrialHistory, olds: dict[int, Trial]) -> list[Params]:
    """What was really done: the trials' own values, except where a cell was edited."""
    table, space = results.table, history.setup.space
    planned = {row: trial.params for row, trial in olds.items()}
    columns: dict[str, list[Any] | None] = {}
    edited = set()
    for name, header in results.layout.params.items():
        given = results.cells[header]
        columns[name] = cells = list(given or [ABSENT] * len(table))
        for row, plan in planned.items():
            if name not in plan:
                continue
            if given is None or _is_as_written(cells[row], plan[name]):
                cells[row] = plan[name]
            else:
                edited.add(row)
    done = dict(zip(sorted(edited), table.points(space, columns, sorted(edited)), strict=True))
    for row, point in done.items():
        for name in point.keys() & planned[row].keys():
            if _is_rounded(space.parameters[name], point[name], planned[row][name]):
                point[name] = planned[row][name]
    points = list((planned | done).values())
    if results.cells[results.layout.run] is None:
        _check_resemblance(space.parameters, points, list(planned.values()))
    return points


def _is_as_written(cell: Any, value: Any) -> bool:
    text = str(_written(value))
    if is_blank(cell):
        return is_blank(text) or text in LOST_IN_PANDAS
    return str(cell) == text


def _is_rounded(kind: Parameter, value: Any, planned: Any) -> bool:
    if not isinstance(kind, Float):
        return False
    size = abs(planned) if kind.log else min(abs(planned) + 2e-4, kind.high - kind.low)
    return abs(value - planned) <= max(_SHOWN * size, 1e-14 * abs(planned))


def _check_resemblance(kinds: dict[str, Any], points: list[Params], plans: list[Params]) -> None:
    """Without the run's id, only its recipes tell a sheet from another run's."""

    def distance(name: str, a: Any, b: Any) -> float:
        if a == b or isinstance(kind := kinds[name], Choice):
            return float(a != b)
        if kind.log and min(a, b) > 0 and kind.low < kind.high:
            return abs(math.log(a / b)) / math.log(kind.high / kind.low)
        return abs(a - b) / ((kind.high - kind.low) or 1.0)

    far = 0
    for point, plan in zip(points, plans, strict=True):
        gaps = [distance(name, point[name], plan[name]) for name in point.keys() & plan.keys()]
        far += sum(gaps) > _FAR * len(gaps) and 2 * sum(map(bool, gaps)) > len(gaps)
    if far > max(1, len(points) / 2 - 0.5):
        raise ValueError(
            f"the sheet seems to be from another run: {far} of its {len(points)} results lie far "
            "from their trials. If that is what was done, use the sheet that write_table gives"
        )


def _conflict(old: Trial, new: Trial) -> str | None:
    """How a row contradicts a trial that is no longer pending."""
    if edited := [name for name, value in new.params.items() if old.params.get(name) != value]:
        return f"was told with {edited[0]}={old.params.get(edited[0])!r}"
    told, errors = old.outcomes, old.sems
    for name, value in new.outcomes.items():
        if name in told and not math.isclose(value, told[name], rel_tol=1e-12):
            return f"was told with {name}={told[name]!r}"
    for name, sem in new.sems.items():
        if name in told and not math.isclose(sem, errors.get(name, math.nan)):
            return f"was told with another sem for {name}"
    set_aside = old.state == "discarded" and new.outcomes.keys() <= told.keys()
    return None if set_aside or new.state == old.state else f"is {old.state}"
