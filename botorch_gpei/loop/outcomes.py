"""A run's named outcomes: its objectives and limits, and their columns in the search's Y."""

from __future__ import annotations

import math
import re
import sys
from collections.abc import Collection, Mapping
from dataclasses import replace
from difflib import get_close_matches
from numbers import Real
from typing import Any, NamedTuple

from botorch_gpei._utils import checks
from botorch_gpei.loop.space.expression import Junction, refusal
from botorch_gpei.loop.space.parser import read_constraints
from botorch_gpei.loop.space.space import Params
from botorch_gpei.loop.space.values import is_series, plain
from botorch_gpei.search.record import MAX_OBJECTIVES

from .trial import VALUE, Trial

Direction = str | Mapping[str, str]


class Column(NamedTuple):
    """A column of Y, which holds `sign * (outcome - bound)`."""

    name: str
    sign: float = 1.0
    bound: float = 0.0


class OutcomeDefinitions:
    """What a run measures.

    Attributes:
        objectives: Names mapped to "maximize" or "minimize".
        limits: Names mapped to the lowest and highest value allowed, which may be infinite.
        columns: The objectives, and then one column for each finite limit.
        places: Every outcome's name, mapped to its first column.
    """

    def __init__(self, direction: Direction, texts: Any, parameters: Collection[str]) -> None:
        self.objectives = _objectives(direction)
        self.texts, comparisons = read_constraints("outcome_constraints", texts)
        self.limits: dict[str, tuple[float, float]] = {}
        for comparison in comparisons:
            if isinstance(comparison, Junction) or comparison.relation == "!=":
                advice = "report whether it holds as an outcome of its own, with 0 or 1"
                raise refusal(
                    comparison.comparisons()[0].text, f"a limit takes no 'or' or '!='; {advice}"
                )
            text = comparison.text
            linear = comparison.linear()
            for name in comparison.names:
                if name in parameters and name not in self.objectives:
                    raise refusal(text, f"{name!r} is a parameter; use parameter_constraints")
            if linear is None or len(linear.weights) != 1:
                advice = "report a combination of outcomes under a name of its own"
                raise refusal(text, f"compare one outcome with a number; {advice}")
            if comparison.relation == "==":
                raise refusal(text, "an outcome cannot be held equal; give a range: 1 <= y <= 2")
            ((name, weight),) = linear.weights.items()
            bound = 0.0 - linear.constant / weight
            low, high = self.limits.get(name, (-math.inf, math.inf))
            low, high = (max(low, bound), high) if weight > 0 else (low, min(high, bound))
            if low >= high:
                raise refusal(text, f"it leaves {name!r} no range, from {low:g} up to {high:g}")
            self.limits[name] = low, high
        self.columns = [Column(name) for name in self.objectives] + [
            Column(name, sign, bound)
            for name, ends in self.limits.items()
            for sign, bound in zip((-1.0, 1.0), ends, strict=True)
            if math.isfinite(bound)
        ]
        self.places: dict[str, int] = {}
        for place, column in enumerate(self.columns):
            self.places.setdefault(column.name, place)
        self.sole = self.columns[0].name if len(self.objectives) == 1 else None

    def place(self, name: str | None) -> int:
        """The column of an outcome. None means the only objective."""
        if name is None and self.sole is None:
            raise ValueError(f"there are several objectives; name one of {list(self.places)}")
        return 0 if name is None else self.places[checks.one_of("outcome", name, self.places)]

    def tolerances(self, given: Any) -> list[float]:
        """A user's tolerance, as one for each objective."""
        named = given if isinstance(given, Mapping) else {self.sole: given}
        if named.keys() != self.objectives.keys():
            raise ValueError(f"tolerance must map each of {list(self.objectives)} to a number")
        return [checks.positive("tolerance", plain(named[name])) for name in self.objectives]

    def finished(self, trial: Trial, result: Any, sem: Any) -> Trial:
        """`trial` with a result. It has failed if no outcome was measured, or one is infinite.

        A name that is neither an objective nor limited is a metric, which is only recorded.
        """
        values = {}
        sems = {}
        texts = trial.texts
        result = _unpacked(result)
        for name, (value, error) in self._named(result, sem, trial.outcomes).items():
            value, error = plain(value), plain(error)
            of = f" for {name!r}" if isinstance(result, Mapping) else ""
            if name not in self.places and not isinstance(value, Real | None):
                texts[name] = str(value)
                continue
            if value is not None and not isinstance(value, Real):
                raise TypeError(f"a result{of} must be one number or None, got {value!r}")
            if value is None or value != value:
                continue
            if _infinite(value):
                values[name] = -math.inf if value < 0 else math.inf
                continue
            values[name] = float(value)
            if error is not None and not (isinstance(error, float) and math.isnan(error)):
                sems[name] = checks.non_negative(f"sem{of}", error)
        return replace(self.measured(trial.number, trial.params, values, sems, result), texts=texts)

    def check_names(self, names: Collection[str], measured: Collection[str]) -> None:
        """Refuses a longer name for an outcome that these lack, and that was never `measured`."""
        for wanted in self.places:
            if wanted not in names and wanted not in measured:
                for name in names:
                    if name not in self.places and may_mean(name, wanted):
                        raise ValueError(
                            f"the result has {name!r}, but no {wanted!r}. Rename it; or, if it is "
                            f"something else, add {wanted!r}: None"
                        )

    def amended(self, trial: Trial, result: Any, sem: Any) -> Trial:
        """`trial` with a corrected result. Outcomes that the correction does not name stay."""
        result = _unpacked(result)
        named = self._named(result, sem, trial.outcomes)
        new = self.finished(trial, result, sem)
        if new.state == "failed" and not isinstance(result, Mapping):
            return new
        kept = {name: (value, trial.sems.get(name)) for name, value in trial.outcomes.items()}
        return self.finished(trial, kept | named, None)

    def measured(
        self,
        number: int,
        params: Params,
        values: dict[str, float],
        sems: dict[str, float],
        told: Any = None,
    ) -> Trial:
        """A finished trial, from checked numbers and the result as it was `told`."""
        modelled = [value for name, value in values.items() if name in self.places]
        finite = {name: value for name, value in values.items() if math.isfinite(value)}
        sems = {name: sem for name, sem in sems.items() if name in finite}
        if modelled and all(map(math.isfinite, modelled)):
            sole: Any = self.sole
            value, sem = values.get(sole), sems.get(sole)
            return Trial(number, params, "complete", value, sem, None, finite, sems)
        reason = f"the result was {plain((values or None) if told is None else told)}"[:200]
        return Trial(number, params, "failed", None, None, reason, finite, sems)

    def row(self, trial: Trial) -> tuple[tuple[float | None, ...], tuple[float | None, ...]]:
        """A finished trial's row of Y, and the variances. None is unknown."""
        values, sems = (trial.outcomes, trial.sems) if trial.state == "complete" else ({}, {})
        y = tuple(
            sign * (values[name] - bound) if name in values else None
            for name, sign, bound in self.columns
        )
        errors = (sems.get(column.name) for column in self.columns)
        return y, tuple(sem and min(sem * sem, sys.float_info.max) for sem in errors)

    def value(self, place: int, entry: Any) -> Any:
        """An entry of Y, in its outcome's own units."""
        return self.columns[place].sign * entry + self.columns[place].bound

    def breaks_a_limit(self, values: Mapping[str, float]) -> bool:
        limits = self.limits.items()
        return any(n in values and not low <= values[n] <= high for n, (low, high) in limits)

    def _named(self, result: Any, sem: Any, earlier: Collection[str]) -> dict[str, Any]:
        """Names mapped to a value and its standard error. The trial has the `earlier` already."""
        if not isinstance(result, Mapping):
            result = plain(result)
            failure = result is None or (isinstance(result, float) and not math.isfinite(result))
            if self.sole is None and not failure:
                raise TypeError(f"a result must be a dict of {list(self.places)}, got {result!r}")
            return {self.columns[0].name: (result, sem)}
        if sem is not None:
            raise TypeError(
                "with a dict of outcomes, give each sem in a pair: {name: (value, sem)}"
            )
        lacking = [name for name in self.places if name not in result]
        nothing_known = len(lacking) == len(self.places) and not earlier
        for name in result:
            if name not in earlier and (
                nothing_known or not isinstance(name, str) or resembling(name, lacking)
            ):
                checks.one_of("outcome", name, self.places)
        names = dict.fromkeys([*(name for name in self.places if name in result), *result])
        return {name: _with_sem(result[name]) for name in names}


def resembling(name: str, names: Collection[str]) -> str | None:
    """The one of `names` of which `name` may be a misspelling."""
    by_letters = {other.casefold(): other for other in names}
    found = get_close_matches(name.casefold().strip(), by_letters, 1, cutoff=0.74)
    return by_letters[found[0]] if found else None


def may_mean(text: str, name: str) -> bool:
    """Whether a text has the name as a word, or is a misspelling of it."""
    word = rf"(?<![^\W\d_]){re.escape(name.casefold())}(?![^\W\d_])"
    return bool(re.search(word, text.casefold()) or resembling(text, [name]))


def _with_sem(given: Any) -> tuple[Any, Any]:
    is_pair = isinstance(given, tuple | list) and len(given) == 2 and not isinstance(given[0], str)
    return (given[0], given[1]) if is_pair else (given, None)


def _unpacked(result: Any) -> Any:
    """A Series of named outcomes as a dict."""
    named = is_series(result) and all(isinstance(name, str) for name in result.index)
    return dict(result) if named else result


def _infinite(value: Any) -> bool:
    return abs(value) > sys.float_info.max  # `math.isinf` overflows on a huge int


def _objectives(direction: Direction) -> dict[str, str]:
    named = dict(direction) if isinstance(direction, Mapping) else {VALUE: direction}
    if not 1 <= len(named) <= MAX_OBJECTIVES:
        raise ValueError(f"give 1 to {MAX_OBJECTIVES} objectives, got {len(named)}")
    for name, word in named.items():
        if not isinstance(name, str):
            raise ValueError(f"an objective's name must be a str, got {name!r}")
        checks.one_of("direction", word, ("maximize", "minimize"))
    return named
