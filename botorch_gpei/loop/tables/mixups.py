"""Signs that a sheet's cells are not where they belong: rows renumbered, or headers renamed."""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from botorch_gpei.loop.advice import advice, mapping
from botorch_gpei.loop.history.trials import TrialHistory
from botorch_gpei.loop.outcomes import may_mean
from botorch_gpei.loop.space.parameters import Choice, Parameter
from botorch_gpei.loop.space.space import Params, Space
from botorch_gpei.loop.trial import Trial

from .numbers import Fault, is_blank
from .reading import folded
from .recipes import Recipes
from .records import Results

# Gaps between values, as shares of a parameter's range.
_SAME = 1e-5  # what a spreadsheet's rounding leaves
_WEIGHED = 0.02  # how far an amount strays from its recipe
_FAR = 0.15  # on average: more than any weighing strays
_NEIGHBOURS = 8  # trials with which an edited row is compared
_FEWEST_SORTED = 3  # values in a new order, before a column counts as sorted by itself


def check_rows(
    results: Results, history: TrialHistory, trials: Mapping[int, Trial], done: Mapping[int, Params]
) -> None:
    """Refuses edits that a slip explains better. `trials` and `done` are each row's own."""
    space = history.setup.space
    edited = {r: p for r, p in done.items() if p not in history.points_of(trials[r].number)}
    if not edited:
        return
    others = _other_trials(results, history, trials, edited)
    in_place = {trial.number for row, trial in trials.items() if row not in others}
    has_run_id = results.cells[results.layout.run] is not None
    for row, numbers in others.items():
        if displaced := [number for number in numbers if number not in in_place]:
            own = trials[row].number
            twice = sum(trial.number == own for trial in trials.values()) > 1
            raise ValueError(
                f"{results.table.label(row)}: trial {own} "
                + ("is on the sheet twice, and here " if twice else "")
                + f"has the recipe of trial {displaced[0]}, so the row seems to be another "
                "trial's. Give each row the number that it was written with"
                + ("" if has_run_id else ", unless the sheet is from another run")
            )
    if not has_run_id:
        told = [row for row in done if row in edited or results.ends(row)]
        _check_run(space, [(done[row], trials[row].params) for row in told])
    _check_columns(results, space, [(point, trials[row].params) for row, point in done.items()])


def about_headers(results: Results, space: Space, trials: Mapping[int, Trial]) -> list[str]:
    """Of columns that are not read, and seem to hold amounts or results.

    It is an error if both the header and the cells of one say that it replaces a parameter's.
    """
    table, layout = results.table, results.layout
    is_our_sheet = results.cells[layout.run] is not None
    notes = []
    for header, column in results.unread:
        what = f"column {header!r}" if header else "a column with no header"
        plans = {row: trial.params for row, trial in trials.items() if not is_blank(column[row])}
        for name in space.parameters:
            named = may_mean(folded(header), name)
            lacking = results.cells[layout.params[name]] is None
            if not (named or lacking):
                continue
            has_edits, alike = _compare(Recipes(table, space, {name: column}), space, name, plans)
            how = mapping("columns", name, header) if header else f"it the header {name!r}"
            if lacking and named and alike:
                raise table.lacking(name, f"; if {what} is the one, give {how}")
            if named and alike and name not in table.reading.columns:
                other = mapping("columns", name, layout.params[name])
                raise ValueError(
                    f"if {what} has the {name} that was used, give {how}; if not, {other}"
                )
            if alike or (has_edits and (named or is_our_sheet)):
                notes.append(f"{what} was not read: if it has the {name} that was used, give {how}")
        if any(isinstance(table.notation.number(column[row]), float) for row in plans):
            notes += [
                f"{what} was not read: results go under {layout.values[name]!r}, and their "
                f"standard errors under {layout.errors.get(name, 'sem')!r}"
                for name in layout.values
                if may_mean(folded(header), name)
            ]
    return notes


def _compare(
    recipes: Recipes, space: Space, name: str, plans: Mapping[int, Params]
) -> tuple[bool, bool]:
    """Whether a column has other values for `name` than planned; and whether most are near, too."""
    planned = {row: plan[name] for row, plan in plans.items() if name in plan}
    edits = {r: recipes.value(r, name) for r, v in planned.items() if not recipes.shows(r, name, v)}
    kind = space.parameters[name]
    gaps = [_gap(kind, v, planned[row]) for row, v in edits.items() if not isinstance(v, Fault)]
    near = len(planned) - len(edits) + sum(gap <= _WEIGHED for gap in gaps)
    return bool(gaps), bool(edits) and 2 * near >= len(planned)


def _other_trials(
    results: Results,
    history: TrialHistory,
    trials: Mapping[int, Trial],
    edited: Mapping[int, Params],
) -> dict[int, list[int]]:
    """For each edited row that has other trials' recipe, their numbers."""
    space = history.setup.space
    on_sheet = {trial.number for trial in trials.values()}
    values = {item for row in edited for item in results.values(row).items()}
    numbers, places = [], []
    for trial in history.trials:
        # A finished trial's recipe may be run again. With its result, it is that trial's row.
        is_open = trial.state == "pending" or trial.number in on_sheet
        if is_open or not values.isdisjoint(trial.outcomes.items()):
            for point in history.points_of(trial.number):
                numbers.append(trial.number)
                places.append(_places(space, point))
    rows = np.array([_places(space, point) for point in edited.values()])
    nearest = KDTree(places).query(rows, _NEIGHBOURS, p=math.inf, distance_upper_bound=_WEIGHED)
    exact: dict[int, list[int]] = {}
    weighed: dict[int, list[int]] = {}
    strayed = 0
    for row, place, gaps, found in zip(edited, rows, *nearest, strict=True):
        own_gap = np.abs(place - _places(space, trials[row].params)).max()
        strayed += own_gap > 2 * _WEIGHED
        for gap, index in zip(gaps, found, strict=True):
            if gap <= _SAME < own_gap:
                exact.setdefault(row, []).append(numbers[index])
            elif gap <= _WEIGHED and own_gap > 2 * _WEIGHED:
                weighed.setdefault(row, []).append(numbers[index])
    # By chance, a few of many edited rows land near another trial.
    return weighed | exact if 2 * len(weighed | exact) >= strayed else exact


def _check_run(space: Space, pairs: list[tuple[Params, Params]]) -> None:
    """Without the run's id, only its recipes tell a sheet from another run's."""
    far = 0
    for point, plan in pairs:
        gaps = [_gap(space.parameters[n], point[n], plan[n]) for n in point.keys() & plan.keys()]
        far += sum(gaps) > _FAR * len(gaps) and 2 * sum(map(bool, gaps)) > len(gaps)
    if far > max(1, len(pairs) / 2 - 0.5):
        raise ValueError(
            f"the sheet seems to be from another run: {far} of its {len(pairs)} rows lie far from "
            "their trials. If that is what was done, use the sheet that "
            f"{advice('write_table', 'ask')} gives"
        )


def _check_columns(results: Results, space: Space, pairs: list[tuple[Params, Params]]) -> None:
    """Refuses two headers that were swapped, and a column that was sorted without its rows."""
    headers = results.layout.params
    changed = {}
    for name, kind in space.parameters.items():
        if not isinstance(kind, Choice):  # a few choices soon match by chance
            cells = [(point.get(name), plan.get(name)) for point, plan in pairs]
            changed[name] = [(new, old) for new, old in cells if new != old]
    for name, edits in changed.items():
        new, old = ({edit[side] for edit in edits} for side in (0, 1))
        if len(new) >= _FEWEST_SORTED and new == old:
            raise ValueError(
                f"column {headers[name]!r} has the planned values in another order: it seems to "
                "have been sorted without the rest of its rows"
            )
    for one, other in combinations([name for name in changed if len(changed[name]) > 1], 2):
        if all((p.get(one), p.get(other)) == (q.get(other), q.get(one)) for p, q in pairs):
            raise ValueError(
                f"the columns {headers[one]!r} and {headers[other]!r} have each other's planned "
                "values: their headers seem to be swapped"
            )


def _places(space: Space, point: Params) -> list[float]:
    """An inactive parameter lies a whole range below the lowest value."""
    kinds = space.parameters.items()
    return [_place(kind, point[name]) if name in point else -1.0 for name, kind in kinds]


def _place(kind: Parameter, value: Any) -> float:
    """Where a value lies: from 0 to 1 within a range, and a whole step apart for choices."""
    if isinstance(kind, Choice):
        return kind._encode(value) if kind._holds(value) else len(kind.choices)
    if kind.log and value > 0 and kind.low < kind.high:
        return (math.log(value) - math.log(kind.low)) / math.log(kind.high / kind.low)
    return min(max((value - kind.low) / ((kind.high - kind.low) or 1.0), -1e9), 1e9)


def _gap(kind: Parameter, one: Any, other: Any) -> float:
    return min(abs(_place(kind, one) - _place(kind, other)), 1.0)
