"""What a user should be told about trials that are about to be recorded."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from botorch_gpei.loop.advice import advice
from botorch_gpei.loop.space.space import Params
from botorch_gpei.loop.trial import VALUE, Trial
from botorch_gpei.search.slips import EARLY, RECENT, mistyped

from .trials import TrialHistory, as_saved

_NEARLY_ALL = 0.8


def about_points(history: TrialHistory, trials: Iterable[Trial]) -> list[str]:
    """Of those that lie outside the space, or break a constraint."""
    setup, space = history.setup, history.setup.space
    points: list[Params] = []
    inside: dict[int, Params] = {}
    for trial in trials:
        if trial.state == "discarded":
            continue
        if space.holds(recipe := history.recipe_of(trial)):
            inside[trial.number] = recipe
        else:
            points.append(recipe)
    notes = []
    if points:
        rows = (space.encode(point) for point in points if space.can_encode(point))
        near = sum(map(space.problem.is_near, rows))
        strays = {n: v for p in reversed(points) for n, v in p.items() if not space.takes(n, v)}
        examples = ", ".join(f"{name}={value!r}" for name, value in strays.items())
        notes.append(
            f"trials outside the space ({examples}) are kept and never recommended: {near} near "
            f"enough to inform the model, and {len(points) - near} left out of it"
        )
    names = setup.broken_by([*inside.values()], weighed=True)
    if broken := [(number, name) for number, name in zip(inside, names, strict=True) if name]:
        more = f", and {len(broken) - 1} more trials break one" if len(broken) > 1 else ""
        notes.append(
            f"trial {broken[0][0]} breaks {broken[0][1]}{more}: such a result informs "
            "the model, and is never recommended"
        )
    return notes


def about_results(history: TrialHistory, new: Sequence[Trial]) -> list[str]:
    """Of results that look mistyped, the first time that they do."""
    before = {trial.number: trial for trial in history.trials[:EARLY] + history.trials[-RECENT:]}
    after = before | {trial.number: trial for trial in new}
    if history.setup.costs.full:  # a cheap level may have a scale of its own
        is_full = history.setup.costs.is_full
        before, after = ({n: t for n, t in s.items() if is_full(t.params)} for s in (before, after))
    notes = []
    for name in history.setup.outcomes.places:
        if suspects := _mistyped(after.values(), name):
            for number, value in sorted(suspects - _mistyped(before.values(), name)):
                what = "the result" if name == VALUE else name
                notes.append(
                    f"trial {number} has {what} {value:g}, far from all the others: "
                    f"if it is mistyped, {advice('amend()', 'tell --amend')} corrects it"
                )
    return notes


def without_copies(history: TrialHistory, new: list[Trial]) -> tuple[list[Trial], list[str]]:
    """A table's trials without those that the run has already, and what to say of that.

    Replicates can agree by chance. Rows are copies if they agree with nearly all the trials at
    their points, and in several different results.
    """
    if not history.trials:
        return new, []
    known: dict[frozenset[Any], list[Trial]] = {}
    for trial in new:
        if (point := as_saved(trial.params)) not in known:
            known[point] = history.at_the_point_of(trial)
    earlier = [trial for there in known.values() for trial in there]
    unmatched = Counter(map(_content, earlier))
    rest, copies = list[Trial](), list[Trial]()
    for trial in new:
        unmatched[content := _content(trial)] -= 1
        (copies if unmatched[content] >= 0 else rest).append(trial)
    comparable = min(len(earlier), sum(bool(known[as_saved(trial.params)]) for trial in new))
    different = len({as_saved(trial.outcomes) for trial in copies})
    notes = []
    if len(copies) >= max(2, _NEARLY_ALL * comparable) and different >= min(3, len(new)):
        notes.append(f"{len(copies)} rows are in the run already, and were passed over")
        numbers = history.next_numbers(len(rest))
        new = [replace(trial, number=number) for trial, number in zip(rest, numbers, strict=True)]
    elif copies:
        notes.append(
            f"{len(copies)} rows, from trial {copies[0].number}, equal earlier trials and count "
            "as replicates: if they are copies, discard() them"
        )
    there = (old for trial in rest for old in known[as_saved(trial.params)])
    if pending := sorted({old.number for old in there if old.state == "pending"}):
        notes.append(
            f"{len(pending)} rows match pending trials, from trial {pending[0]}, which stay "
            "pending: tell_table finishes those, where add_table makes new ones"
        )
    return new, notes


def _content(trial: Trial) -> tuple[Any, ...]:
    return as_saved(trial.params), as_saved(trial.outcomes), trial.state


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


def _mistyped(trials: Iterable[Trial], name: str) -> set[tuple[int, float]]:
    told = [
        (trial.number, value)
        for trial in trials
        if trial.state == "complete" and (value := trial.outcomes.get(name)) is not None
    ]
    return {told[place] for place in mistyped([value for _, value in told])}
