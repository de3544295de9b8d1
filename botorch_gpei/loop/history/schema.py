"""The tables of a run file, and a trial as one of their rows. See docs/storage.md."""

from __future__ import annotations

import json
import math
from typing import Any, get_args

from botorch_gpei.loop.trial import VALUE, State, Trial

from .related import Related

_COLUMNS = "number, params, state, value, sem, reason, outcomes, cost"
READ_TRIALS = f"SELECT {_COLUMNS} FROM trials ORDER BY number"
KEEP_TRIAL = (
    f"INSERT INTO replaced_trials SELECT ?, {_COLUMNS} FROM trials"
    " WHERE number = ? AND (state != 'pending' OR params != ?)"
)
READ_REPLACED = f"SELECT {_COLUMNS} FROM replaced_trials ORDER BY revision"
WRITE_TRIAL = "INSERT OR REPLACE INTO trials VALUES (?, ?, ?, ?, ?, ?, ?, ?)"
KEEP_HEADER = "INSERT INTO replaced_headers SELECT ?, header FROM run WHERE header NOT IN ('', ?)"
WRITE_HEADER = "UPDATE run SET revision = ?, header = ?"
HAS_TABLE = "SELECT 1 FROM descriptors WHERE digest = ?"
READ_TABLES = "SELECT digest, numbers, choices FROM descriptors, run WHERE instr(header, digest)"
WRITE_TABLE = "INSERT INTO descriptors VALUES (?, ?, ?)"
READ_RELATED = "SELECT name, objectives, trials FROM related ORDER BY rowid"
WRITE_RELATED = "INSERT INTO related VALUES (?, ?, ?, ?)"

_STATES = get_args(State)


def to_row(trial: Trial) -> tuple[Any, ...]:
    values = trial.outcomes
    sems = trial.sems
    outcomes = None
    if trial.texts or values.keys() != (set() if trial.value is None else {VALUE}):
        results = trial.texts | values
        outcomes = json.dumps({name: [value, sems.get(name)] for name, value in results.items()})
    reason = None if trial.reason is None else json.dumps(trial.reason)  # carries lone surrogates
    params = json.dumps(trial.params)
    return trial.number, params, trial.state, trial.value, trial.sem, reason, outcomes, trial.cost


def to_trial(place: int, row: tuple[Any, ...]) -> Trial:
    number, params, state, value, sem, reason, outcomes, cost = row
    if number != place:
        raise ValueError(f"trial {place} is missing")
    named = {} if outcomes is None else dict(json.loads(outcomes))
    texts = {name: pair[0] for name, pair in named.items() if isinstance(pair[0], str)}
    named = {name: pair for name, pair in named.items() if name not in texts}
    pairs = [*named.values(), *([] if value is None else [(value, sem)])]
    sound = state in _STATES and all(_is_result(*pair) for pair in pairs)
    if not sound or (state == "complete" and not pairs) or (state == "pending" and pairs):
        raise ValueError(f"trial {number} has state {state!r} and the results {pairs!r}")
    if cost is not None and not (_is_result(cost, None) and cost > 0):
        raise ValueError(f"trial {number} has the cost {cost!r}")
    values = {name: pair[0] for name, pair in named.items()} or None
    sems = {name: pair[1] for name, pair in named.items() if pair[1] is not None} or None
    reason = reason and json.loads(reason)
    return Trial(number, json.loads(params), state, value, sem, reason, values, sems, texts, cost)


def related_to_row(name: str, related: Related) -> tuple[str, ...]:
    """Its trials are kept without their costs."""
    rows = [to_row(trial)[:-1] for trial in related.trials]
    return (*map(json.dumps, (name, related.objectives, rows)),)


def to_related(row: tuple[str, ...]) -> tuple[str, Related]:
    name, objectives, trials = map(json.loads, row)
    trials = [to_trial(place, (*each, None)) for place, each in enumerate(trials)]
    return str(name), Related(dict(objectives), trials)


def _is_result(value: Any, sem: Any) -> bool:
    known = isinstance(sem, float) and 0 <= sem < math.inf
    return isinstance(value, float) and math.isfinite(value) and (sem is None or known)
