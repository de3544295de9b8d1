"""Opening a stored run, whose space and constraints may have changed since it was written."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from botorch_gpei.loop.advice import advice
from botorch_gpei.loop.setup import Setup
from botorch_gpei.loop.space.parameters import Choice, Parameter
from botorch_gpei.loop.space.space import Space
from botorch_gpei.loop.trial import Trial

from .run_file import RunFile, StorageError


def read_run(file: RunFile, with_trials: bool = True) -> tuple[Setup, list[Trial]] | None:
    if (stored := file.read(with_trials)) is None:
        return None
    try:
        return Setup.from_json(stored[0], file.tables), stored[1]
    except (ValueError, TypeError, KeyError) as error:
        raise StorageError(f"{file.path} is damaged: {error}") from error


def keeping_the_unsaid(setup: Setup, stored: Setup, given: Mapping[str, Any]) -> Setup:
    """`setup`, with what is stored for each of the `given` keywords that the call left as None."""
    kept = {key: getattr(stored, key) for key, value in given.items() if value is None}
    try:
        return replace(setup, **kept)
    except ValueError as error:
        what = "fidelity does" if str(error).startswith("fidelity") else "constraints do"
        how = "it keeps them unless you pass others, or [] or {}"
        raise ValueError(f"the stored run's {what} not fit ({how}): {error}") from None


def resuming(setup: Setup, stored: Setup, seeded: bool) -> tuple[Setup, list[str]]:
    """`setup` as the continuation of a stored run of the same problem, and what has changed."""
    if setup.outcomes.objectives != stored.outcomes.objectives:
        raise ValueError(
            f"the stored run has direction={stored.direction!r}, not {setup.direction!r}"
        )
    kept = stored.space.parameters
    given = {n: _still_described(kind, kept.get(n)) for n, kind in setup.space.parameters.items()}
    for name in {**given, **kept}:
        new, old = given.get(name), kept.get(name)
        if type(new) is not type(old) or _when(new, kept) != _when(old, given):
            raise ValueError(
                f"the stored run has a different space: parameter {name!r} is "
                f"{old or 'absent'} there and {new or 'absent'} here. Ranges and choices may "
                "change; for more than that, start a new run"
                + advice(" and give it these records by add_table", " in another file")
            )
    differ = {
        "outcome_constraints": setup.outcomes.limits != stored.outcomes.limits,
        "parameter_constraints": {*setup.constraints.formulas} != {*stored.constraints.formulas},
    }
    constraints = {key: getattr(setup, key) for key in differ if differ[key]}
    resumed = replace(
        stored,
        space=Space({name: given[name] for name in kept}),
        algorithm=setup.algorithm,
        settings=setup.settings,
        seed=setup.seed if seeded else stored.seed,
        budget=setup.budget or stored.budget,
        fidelity=setup.fidelity,
        cost=setup.cost,
        **constraints,
    )
    changed = [name for name in kept if replace(given[name], when=kept[name].when) != kept[name]]
    notes = [f"{n!r} was {_shown(kept[n])} and is {_shown(given[n])}" for n in changed]
    for key, texts in constraints.items():
        notes.append(f"{key} were {list(getattr(stored, key))!r} and are {list(texts)!r}")
    headers = stored.to_json(), resumed.to_json()
    for key in ("fidelity", "cost"):
        was, now = (header.get(key) or None for header in headers)
        if was != now:
            notes.append(f"{key} was {was!r} and is {now!r}")
    return resumed, notes


def restarting(setup: Setup, stored: Setup, seeded: bool) -> Setup:
    """`setup` in place of a stored run that has no trials, and so nothing to lose."""
    return replace(setup, id=stored.id, seed=setup.seed if seeded else stored.seed)


def _still_described(new: Parameter, old: Parameter | None) -> Parameter:
    """A choice that comes without descriptors keeps the stored ones, if those cover it."""
    if not (isinstance(new, Choice) and isinstance(old, Choice)) or new.descriptors or new.ordered:
        return new
    if old.descriptors and all(map(old._holds, new.choices)):
        rows = old.descriptors.table[[*map(old._encode, new.choices)]]
        with suppress(ValueError):  # the rows that are left may be all alike
            return replace(new, descriptors=rows)._checked()
    return new


def _when(kind: Any, others: dict[str, Parameter]) -> dict[str, set[Any]]:
    """A condition, on those values of its parents that the other space has too."""
    return {
        parent: {(type(v), v) for v in values if parent in others and others[parent]._holds(v)}
        for parent, values in (kind.when or {}).items()
    }


def _shown(kind: Parameter) -> str:
    if isinstance(kind, Choice):
        described = (
            f" with the descriptors {kind.descriptors.digest[-8:]}" if kind.descriptors else ""
        )
        return f"one of {kind._shown}{described}" + (" in order" if kind.ordered else "")
    step = f" in steps of {kind.step}" if kind.step and repr(kind.step) != "1" else ""
    return f"[{kind.low}, {kind.high}]{step}" + (" on a log scale" if kind.log else "")
