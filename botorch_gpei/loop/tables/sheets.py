"""The round trip: pending trials written as a sheet, and that sheet read back with results."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from botorch_gpei.loop.advice import advice, option
from botorch_gpei.loop.history import review
from botorch_gpei.loop.history.trials import TrialHistory
from botorch_gpei.loop.space.space import Params
from botorch_gpei.loop.trial import Trial

from . import mixups
from .files import PathLike, write_file
from .layout import layout, run_id
from .numbers import BLANK, Fault, is_blank
from .reading import Reading, folded
from .recipes import Recipes, written
from .records import Headers, Results, is_same_result, open_results
from .replacing import destination


def write_sheet(history: TrialHistory, path: PathLike, overwrite: bool = False) -> list[Trial]:
    if history.file is not None:
        history.file.check_current()
    path = destination(history, path, overwrite)
    columns = layout(history.setup, history.metrics)
    # A trial with edited amounts has been made already, and needs a row for its result.
    shown = {trial.number for trial in history.allowed_pending()} | history.replaced.keys()
    pending = [t for t in history.trials if t.state == "pending" and t.number in shown]
    rows: list[list[Any]] = [["number", *columns.params.values(), *columns.values.values()]]
    for trial in pending:
        point = trial.params
        cells = [written(point[name]) if name in point else None for name in columns.params]
        rows.append([trial.number, *cells, *[None] * len(columns.values), run_id(history.setup)])
    rows[0].append(columns.run)
    write_file(path, rows)
    return pending


def read_sheet(
    history: TrialHistory, rows: Any, value: Headers, sem: Headers, reading: Reading, amend: bool
) -> tuple[list[Trial], list[str]]:
    """The trials that a sheet changes, in their new states, and what its owner should be told."""
    results = open_results(rows, history, value, sem, reading, numbered=True)
    trials = _trials(results, history)
    results.notes += mixups.about_headers(results, history.setup.space, trials)
    points = _points(results, history, trials)
    results.check_thousands()
    mixups.check_rows(results, history, trials, points)
    changed: dict[int, Trial] = {}
    for row, point in points.items():
        number = trials[row].number
        old = changed.get(number, trials[row])
        if results.ends(row):
            new = results.trial(row, number, point)
        elif (new := _without_a_result(results, history, row, old, point, amend)) is old:
            continue
        if old.state == "pending" and number not in changed:
            fault = _reversal(history, new)
        else:
            fault = _conflict(old, new)
        if fault and (not amend or number in changed):
            twice = "the sheet has it twice; for repeated readings, give their mean in one row"
            how = twice if number in changed else f"{option('amend')} takes the sheet's instead"
            raise ValueError(f"{results.table.label(row)}: trial {number} {fault}; {how}")
        new = replace(_merged(history, old, new, corrects=bool(fault)), texts=old.texts)
        if new != old:
            changed[number] = new
    news = list(changed.values())
    return news, results.all_notes() + review.about_reversals(history, news)


def _trials(results: Results, history: TrialHistory) -> dict[int, Trial]:
    """The trial of each row."""
    table = results.table
    if (cells := results.cells["number"]) is None:
        if not results.rows:
            return {}
        how = "; add_table takes results that have no trial yet"
        raise table.lacking("number", advice(how, "; it says which trial a row is"))
    ours = run_id(history.setup)
    ids = results.cells[results.layout.run] or [None] * len(table)
    trials = {}
    numbers = table.notation.numbers(cells)
    for row in results.rows:
        if (has_id := not is_blank(ids[row])) and folded(str(ids[row])) != ours:
            cause = f"the sheet is from another run: it says {ids[row]!r}, and this is {ours!r}"
            raise table.error(row, results.layout.run, cause)
        if trial := history.numbered(numbers[row]):
            trials[row] = trial
        elif numbers[row] is BLANK:
            if results.ends(row):
                how = advice("add_table takes a new result", "give it the number of its trial")
                raise table.error(row, "number", f"it is empty; {how}")
            results.note(row, "was passed over, since it has no number")
        elif isinstance(numbers[row], Fault) and trials and not has_id and _is_remark(results, row):
            results.note(row, "was passed over, since it is no trial")
        else:
            raise table.error(row, "number", f"there is no trial {cells[row]!r}")
    return trials


def _is_remark(results: Results, row: int) -> bool:
    """Whether a row with a label for its number lacks a result or a recipe, like one of means."""
    columns = [*filter(None, map(results.cells.get, results.layout.params.values()))]
    has_recipe = not columns or any(results.table.is_value(column[row]) for column in columns)
    return not (has_recipe and results.ends(row))


def _points(results: Results, history: TrialHistory, trials: dict[int, Trial]) -> dict[int, Params]:
    """What each row says was really done. A row with no result holds up no other."""
    columns = {name: results.cells[header] for name, header in results.layout.params.items()}
    recipes = Recipes(results.table, history.setup.space, columns)
    points = {}
    for row, trial in trials.items():
        plans = history.points_of(trial.number)
        try:
            points[row] = recipes.point(row, plans)
        except ValueError:
            if results.ends(row):
                raise
            results.note(row, "was passed over, since its parameters cannot be read")
            continue
        for name in recipes.unused(row, points[row], plans):
            results.note(row, f"has a value for {name!r}, which is inactive there and was not read")
    return points


def _without_a_result(
    results: Results, history: TrialHistory, row: int, old: Trial, point: Params, amend: bool
) -> Trial:
    """`old`, with the amounts and the metrics of a row that has no result."""
    plans = history.points_of(old.number)
    pending = old.state == "pending"
    if point not in plans or (point != plans[0] and pending and amend):
        old = replace(old, params=point)
    elif point != plans[0] and pending:
        how = f"{option('amend')} takes the sheet's instead"
        results.note(row, f"has amounts that were since changed, and the newer ones stay; {how}")
    if not (metrics := {n: v for n, v in results.values(row).items() if math.isfinite(v)}):
        return old
    if pending:
        results.note(row, f"has no result yet, so its {next(iter(metrics))} was not recorded")
        return old
    sems = old.sems | results.sems(row, metrics)
    return replace(old, outcomes=old.outcomes | metrics, sems=sems)


def _reversal(history: TrialHistory, new: Trial) -> str | None:
    """How a row takes back an edit of a pending trial, as an older copy of the sheet would."""
    now, *earlier = history.points_of(new.number)
    for name, value in new.params.items():
        if now.get(name) != value and any(name in p and p[name] == value for p in earlier):
            return f"was changed from {name}={value!r} to {now.get(name)!r}"
    return None


def _conflict(old: Trial, new: Trial) -> str | None:
    """How a row contradicts what a trial was told."""
    if edited := [name for name, value in new.params.items() if old.params.get(name) != value]:
        return f"was told with {edited[0]}={old.params.get(edited[0])!r}"
    told, errors = old.outcomes, old.sems
    for name, value in new.outcomes.items():
        if name in told and not is_same_result(value, told[name]):
            return f"was told with {name}={told[name]!r}"
    for name, sem in new.sems.items():
        if name in told and not math.isclose(sem, errors.get(name, math.nan)):
            return f"was told with another sem for {name}"
    set_aside = old.state == "discarded" and new.outcomes.keys() <= told.keys()
    return None if set_aside or old.state in (new.state, "pending") else f"is {old.state}"


def _merged(history: TrialHistory, old: Trial, new: Trial, corrects: bool) -> Trial:
    """Outcomes may come in one after another, so those that a row leaves empty stay."""
    if old.state == "pending":
        return new
    if not corrects:  # keep the digits that were told
        values = new.outcomes | old.outcomes
        sems = new.sems | old.sems
        if old.state != "complete":
            reason = new.reason if new.reason and not old.reason else old.reason
            return replace(old, outcomes=values, sems=sems, reason=reason)
    elif new.state == "complete":
        values = old.outcomes | new.outcomes
        changed = [n for n, v in new.outcomes.items() if not is_same_result(v, old.outcomes.get(n))]
        sems = {name: sem for name, sem in old.sems.items() if name not in changed} | new.sems
    else:
        return new
    return history.setup.outcomes.measured(old.number, new.params, values, sems)
