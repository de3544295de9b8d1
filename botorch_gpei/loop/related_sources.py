"""Reads a related run from what a user gives: a table, a run file or another run's history."""

from __future__ import annotations

import os
from collections.abc import Mapping
from itertools import count
from typing import Any

from botorch_gpei.loop.history.related import Related
from botorch_gpei.loop.history.resuming import read_run
from botorch_gpei.loop.history.run_file import RunFile, StorageError, is_database
from botorch_gpei.loop.history.trials import TrialHistory
from botorch_gpei.loop.space.parameters import Choice
from botorch_gpei.loop.space.space import Params, Space
from botorch_gpei.loop.tables import cells
from botorch_gpei.loop.tables.files import is_path
from botorch_gpei.loop.tables.numbers import BLANK, Fault
from botorch_gpei.loop.tables.reading import Reading
from botorch_gpei.loop.tables.records import Headers, Results, open_results
from botorch_gpei.search.related.runs import MAX_ROWS

from .advice import advice, mapping
from .outcomes import OutcomeDefinitions, may_mean
from .trial import Trial


def read_related(
    history: TrialHistory, source: Any, value: Headers, sem: Headers, reading: Reading
) -> tuple[Related, list[str]]:
    """The run, and what its owner should be told."""
    if is_path(source) and is_database(source):
        if (stored := read_run(file := RunFile(source))) is None:
            raise StorageError(f"{file.path} holds no run")
        source = TrialHistory(stored[0], None, stored[1])
    notes = []
    objectives: Mapping[str, str | None]
    if isinstance(source, TrialHistory):
        if (value, sem, reading) != ("value", "sem", Reading()):
            raise ValueError("the options for reading a table do not apply to a run or a run file")
        if source.setup.id == history.setup.id and source.trials == history.trials:
            raise ValueError("a run cannot be related to itself")
        objectives, trials = source.setup.outcomes.objectives, source.trials
    else:
        results = open_results(source, history, value, sem, reading, most=MAX_ROWS)
        notes = results.table.doubts() + results.notes
        objectives = dict.fromkeys(history.setup.outcomes.objectives)
        trials = _trials(history.setup.space, results)
        results.check_thousands()
    ended = (trial for trial in trials if trial.state in ("complete", "failed"))
    related = Related(dict(objectives), [_numbered(trial, i) for i, trial in enumerate(ended)])
    _check_outcomes(history.setup.outcomes, related)
    return related, notes + _about_parameters(history.setup.space, related)


def default_name(source: Any, related: Related, known: Mapping[str, Related]) -> str:
    """The name that these results have already; or the path; or that of a run which has since
    grown into this one; or a number.
    """
    for name, other in known.items():
        if other == related:
            return name
    if is_path(source):
        return os.fspath(source)
    for name, other in known.items():
        if other.trials and other.trials == related.trials[: len(other.trials)]:
            return name
    return next(name for i in count(1) if (name := f"run {i}") not in known)


def _check_outcomes(ours: OutcomeDefinitions, related: Related) -> None:
    """Refuses a run that has none of our outcomes, or one of them under a like name."""
    matches = related.matches(ours)
    lacking = [name for name, theirs in matches.items() if theirs not in related.outcomes]
    spare = [name for name in related.outcomes if name not in matches.values()]
    alike = any(may_mean(theirs, name) for theirs in spare for name in lacking)
    if alike or (spare and len(lacking) == len(matches)):
        how = mapping("columns", lacking[0], "HEADER")
        raise ValueError(
            f"the related run has {spare!r}, but no {lacking!r}: give its records as a table, "
            f"with {how}"
        )


def _numbered(trial: Trial, number: int) -> Trial:
    results = trial.value, trial.sem, trial.reason, trial.outcomes, trial.sems
    return Trial(number, trial.params, trial.state, *results)


def _trials(space: Space, results: Results) -> list[Trial]:
    """Any column may be absent, any cell empty, and a choice one that this run does not have."""
    table = results.table
    rows = [row for row in results.rows if results.ends(row)]
    columns = {name: results.cells[header] for name, header in results.layout.params.items()}
    if rows and not any(columns.values()):
        how = f"; a related run must share a parameter: {_renaming(next(iter(columns)))}"
        raise table.lacking(next(iter(columns)), how)
    points: list[Params] = [{} for _ in rows]
    for name, column in columns.items():
        if column is None:
            continue
        given = [column[row] for row in rows]
        read = cells.values(space.parameters[name], given, table.notation, any_choice=True)
        for row, point, entry in zip(rows, points, read, strict=True):
            if type(entry) is not Fault:
                point[name] = entry
            elif entry is not BLANK and not space.parameters[name].when:
                raise table.error(row, name, entry.cause)
    return [results.trial(row, 0, point) for row, point in zip(rows, points, strict=True)]


def _about_parameters(space: Space, related: Related) -> list[str]:
    """A misspelt header or choice would otherwise pass for one that the run did without."""
    notes = []
    given = {name for trial in related.trials for name in trial.params}
    if lacking := [name for name in space.parameters if name not in given]:
        notes.append(f"the related run lacks {lacking!r}, and says nothing of those")
    for name, kind in space.parameters.items():
        empty = sum(name not in trial.params for trial in related.trials)
        if empty and name in given and not kind.when:
            notes.append(f"{empty} rows of the related run have no {name!r}, and count as average")
        if isinstance(kind, Choice):
            values = dict.fromkeys(t.params[name] for t in related.trials if name in t.params)
            if unknown := [value for value in values if kind._foreign(value) is None]:
                notes.append(f"{name!r} has no choice such as the related run's {unknown[:3]!r}")
    return notes


def _renaming(name: str) -> str:
    return f"{advice('give', 'name')} its header with {mapping('columns', name, 'HEADER')}"
