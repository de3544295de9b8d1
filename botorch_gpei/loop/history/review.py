"""What a user should be told about trials that are about to be recorded."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from botorch_gpei.loop.advice import advice
from botorch_gpei.loop.setup import Setup
from botorch_gpei.loop.trial import VALUE, Trial

from .trials import TrialHistory

_EARLY, _RECENT = 20, 40  # trials with which a result is compared; the early ones are from all over
_FEWEST = 7, 11  # other results, before one counts as too large, and as too small
_ALIKE = 2.5  # the factor within which results are alike
_SLIP = 5, 2000  # factors that a misplaced decimal mark explains; a larger one is a penalty


def about_points(setup: Setup, trials: Iterable[Trial]) -> list[str]:
    """Of those that lie outside the space, or break a constraint."""
    space = setup.space
    outside: list[Trial] = []
    inside: list[Trial] = []
    for trial in trials:
        if trial.state != "discarded":
            (inside if space.holds(trial.params) else outside).append(trial)
    notes = []
    if points := [trial.params for trial in outside]:
        rows = (space.encode(point) for point in points if space.can_encode(point))
        near = sum(map(space.problem.is_near, rows))
        strays = {n: v for p in reversed(points) for n, v in p.items() if not space.takes(n, v)}
        examples = ", ".join(f"{name}={value!r}" for name, value in strays.items())
        notes.append(
            f"trials outside the space ({examples}) are kept and never recommended: {near} near "
            f"enough to inform the model, and {len(points) - near} left out of it"
        )
    names = setup.broken_by([trial.params for trial in inside], weighed=True)
    if broken := [(trial, name) for trial, name in zip(inside, names, strict=True) if name]:
        more = f", and {len(broken) - 1} more trials break one" if len(broken) > 1 else ""
        notes.append(
            f"trial {broken[0][0].number} breaks {broken[0][1]}{more}: such a result informs "
            "the model, and is never recommended"
        )
    return notes


def about_results(history: TrialHistory, new: Sequence[Trial]) -> list[str]:
    """Of results that look mistyped, the first time that they do."""
    before = {trial.number: trial for trial in history.trials[:_EARLY] + history.trials[-_RECENT:]}
    after = before | {trial.number: trial for trial in new}
    notes = []
    for name in history.setup.outcomes.places:
        goal = history.setup.outcomes.objectives.get(name)
        if suspects := _mistyped(after.values(), name, goal):
            for number, value in sorted(suspects - _mistyped(before.values(), name, goal)):
                what = "the result" if name == VALUE else name
                notes.append(
                    f"trial {number} has {what} {value:g}, far from all the others: "
                    f"if it is mistyped, {advice('amend()', 'tell --amend')} corrects it"
                )
    return notes


def about_doubles(history: TrialHistory, new: Sequence[Trial]) -> list[str]:
    """Of new trials that the run seems to hold already."""
    twins = [old for trial in new if (old := history.twin_of(trial))]
    notes = []
    if pending := [old.number for old in twins if old.state == "pending"]:
        notes.append(
            f"{len(pending)} rows match pending trials, from trial {pending[0]}, which stay "
            "pending: tell_table finishes those, where add_table makes new ones"
        )
    if told := [old.number for old in twins if old.state != "pending"]:
        notes.append(
            f"{len(told)} rows are doubles of trials that the run has already, from trial "
            f"{told[0]}: if this table was added twice, discard() the new ones"
        )
    return notes


def about_reversals(history: TrialHistory, new: Sequence[Trial]) -> list[str]:
    """Of changes that undo a correction, as an older copy of a sheet would."""
    notes = []
    for trial in new:
        if earlier := history.replaced.get(trial.number):
            old = history.trials[trial.number]
            changes = _facts(trial).items() - _facts(old).items()
            if any(changes & _facts(each).items() for each in earlier):
                notes.append(f"an earlier correction is undone in {what_is_replaced(old, trial)}")
    return notes


def what_is_replaced(old: Trial, new: Trial) -> str | None:
    """As in "trial 3: yield 21.1 -> 211.0", or None if `new` only adds to `old`."""
    after = _facts(new) | {("state", "state"): new.state}
    before = _facts(old)
    if old.state != "pending":
        before["state", "state"] = old.state
    changes = [
        f"{key[1]} {value!r} -> {repr(after[key]) if key in after else 'nothing'}"
        for key, value in before.items()
        if key not in after or after[key] != value
    ]
    return f"trial {old.number}: {', '.join(changes)}" if changes else None


def _facts(trial: Trial) -> dict[tuple[str, str], Any]:
    """What was said of a trial, by kind and name. Its results imply "pending" and "complete"."""
    facts: dict[tuple[str, str], Any] = {("parameter", n): v for n, v in trial.params.items()}
    facts |= {("outcome", name): value for name, value in trial.outcomes.items()}
    facts |= {("sem", f"sem of {name}"): sem for name, sem in trial.sems.items()}
    if trial.state in ("failed", "discarded"):
        facts["state", "state"] = trial.state
    return facts


def _mistyped(trials: Iterable[Trial], name: str, goal: str | None) -> set[tuple[int, float]]:
    """One or two results that are several times the size of the others, which are alike.

    Or a small part of it, unless that is what the search is trying for.
    """
    told = (
        (trial.outcomes.get(name), trial.number) for trial in trials if trial.state == "complete"
    )
    results = sorted((abs(value), number, value) for value, number in told if value is not None)
    sizes = [size for size, _, _ in results]
    least, most = _SLIP
    for count in (1, 2):
        if len(others := sizes[:-count]) < count * _FEWEST[0] or len(set(others)) < 4:
            break
        alike = others[len(others) // 5] > others[-1] / _ALIKE
        if alike and least * others[-1] < sizes[-count] < most * others[-1]:
            return {(number, value) for _, number, value in results[-count:]}
        others = sizes[count:]
        sought = goal == ("minimize" if results[-1][2] > 0 else "maximize")
        alike = len(others) >= count * _FEWEST[1] and others[0] > others[-1] / _ALIKE
        if alike and not sought and others[0] / most < sizes[count - 1] < others[0] / least:
            return {(number, value) for _, number, value in results[:count]}
    return set()
