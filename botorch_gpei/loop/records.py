"""Trials as the rows of a table."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

from .trial import VALUE, Trial


def to_records(
    trials: Iterable[Trial], parameters: Collection[str], outcomes: Collection[str]
) -> list[dict[str, Any]]:
    """One flat dict a trial, with None for an inactive parameter or an unmeasured outcome."""
    taken = {"number", "state", "reason"}
    values = _columns({name: name for name in outcomes}, "outcomes.", taken)
    wanted = {name: "sem" if name == VALUE else f"{values[name]}_sem" for name in outcomes}
    errors = _columns(wanted, "outcomes.", taken)
    params = _columns({name: name for name in parameters}, "params.", taken)
    records = []
    for trial in trials:
        record: dict[str, Any] = {"number": trial.number, "state": trial.state}
        told, sems, point = trial.outcomes, trial.sems, trial.params
        for name in outcomes:
            record[values[name]], record[errors[name]] = told.get(name), sems.get(name)
        record["reason"] = trial.reason
        records.append(record | {column: point.get(name) for name, column in params.items()})
    return records


def _columns(wanted: dict[str, str], prefix: str, taken: set[str]) -> dict[str, str]:
    """The wanted columns, with a prefix on any that is `taken`. They are then taken too."""
    clashes = [name for name, column in wanted.items() if column in taken]
    taken.update(wanted.values())
    for name in clashes:
        while wanted[name] in taken:
            wanted[name] = prefix + wanted[name]
        taken.add(wanted[name])
    return wanted
