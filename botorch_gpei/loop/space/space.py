"""A search space: named parameters, and their conversion to and from rows of numbers."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from botorch_gpei._utils import checks
from botorch_gpei.search.domain.descriptors import Descriptors
from botorch_gpei.search.domain.encoding import MAX_COLUMNS
from botorch_gpei.search.problem import Problem

from .conditions import parents_first, with_checked_condition
from .parameters import Choice, Float, Int, Parameter, Value
from .values import is_series

Params = dict[str, Value]
SpaceLike = Mapping[str, Parameter | tuple[float, float]]
_WEIGHING = 0.01  # of a range, or of the amount on a log scale
_KINDS = {"float": Float, "int": Int, "choice": Choice}


class Space:
    def __init__(self, space: SpaceLike) -> None:
        if not isinstance(space, Mapping) or not space:
            raise ValueError(
                f"the space must map at least one name to a Float, Int or Choice, got {space!r}"
            )
        self.parameters = {name: _checked(name, given) for name, given in space.items()}
        for name, kind in self.parameters.items():
            with _naming(name):
                self.parameters[name] = with_checked_condition(kind, self.parameters)
        self.columns = {name: column for column, name in enumerate(self.parameters)}
        self._order = parents_first(self.parameters)
        self._conditions = {
            name: {
                parent: set(map(self.parameters[parent]._encode, values))
                for parent, values in kind.when.items()
            }
            for name, kind in self.parameters.items()
            if kind.when
        }
        # Choices, and the parents of conditions: any other value of theirs means nothing here.
        self._listed = {name for name, kind in self.parameters.items() if isinstance(kind, Choice)}
        self._listed.update(*self._conditions.values())
        if (used := sum(p._columns for p in self.parameters.values())) > MAX_COLUMNS:
            raise ValueError(
                f"the space has {used} dimensions, and the limit is {MAX_COLUMNS} "
                "(an unordered Choice counts once for each of its choices)"
            )

    def accept(
        self, params: Mapping[str, Any], on_steps: bool = False, in_range: bool = True
    ) -> Params:
        """A checked copy of a user's parameters, in plain types and without the inactive ones."""
        if not isinstance(params, Mapping):
            raise TypeError(f"parameters must be a dict, got {type(params).__name__}")
        accepted: Params = {}
        missing = []
        for name in self._order:
            if not self._active(name, accepted):
                continue
            if name in params:
                accepted[name] = self._value(name, params[name], on_steps, in_range)
            else:
                missing.append(name)
        unknown = [name for name in params if name not in self.parameters]
        if missing or unknown:
            faults = {"missing": missing, "unknown": unknown}
            raise ValueError("; ".join(f"{k} parameters {v!r}" for k, v in faults.items() if v))
        return self._in_order(accepted)

    def accept_fixed(self, fixed: Mapping[str, Any]) -> Params:
        """A checked copy of values for some of the parameters."""
        fixed = dict(fixed) if is_series(fixed) else fixed
        if not isinstance(fixed, Mapping):
            raise TypeError(f"fixed must be a dict of parameters, got {type(fixed).__name__}")
        names = [checks.one_of("parameter", name, self.parameters) for name in fixed]
        accepted = {name: self._value(name, fixed[name]) for name in names}
        inactive = set()
        for name in self._order:
            for parent in self._conditions.get(name, ()):
                if parent in inactive or (
                    parent in accepted and not self._meets(name, parent, accepted)
                ):
                    inactive.add(name)
        if unused := [name for name in names if name in inactive]:
            raise ValueError(f"parameter {unused[0]!r} is inactive at the other fixed values")
        return accepted

    def takes(self, name: str, value: Any) -> bool:
        """Whether a value lies in its range. Steps bind only the parents of conditions."""
        kind = self.parameters[name]
        if isinstance(kind, Choice) or name in self._listed:
            return kind._holds(value)
        return (
            isinstance(value, int if isinstance(kind, Int) else int | float)
            and kind.low <= value <= kind.high
        )

    def holds(self, params: Params) -> bool:
        """Whether a stored point is inside. It may have left the ranges, but not the kinds."""
        kinds = self.parameters
        for name, value in params.items():
            if name not in kinds or not self.takes(name, value):
                break
        else:
            if self.has_the_active(params):
                return True
        for name, kind in (dict.fromkeys(params) | kinds).items():
            expected = Value if isinstance(kind, Choice) else int | float
            sound = isinstance(params[name], expected) if name in params else kind and kind.when
            if kind is None or not sound:
                raise ValueError(f"parameter {name!r} is {params.get(name, 'missing')!r}")
        return False

    def clamped(self, params: Params) -> Params:
        """The point with each `Float` moved into its range."""
        moved: dict[str, Any] = dict(params)
        for name, kind in self.parameters.items():
            if isinstance(kind, Float) and name in params:
                moved[name] = min(max(moved[name], kind.low), kind.high)
        return moved

    def is_weighing_of(self, made: Params, plan: Params) -> bool:
        """Whether the points differ only as weighed amounts stray from their recipe."""

        def is_close(kind: Parameter, value: Any, planned: Any) -> bool:
            if not isinstance(kind, Float):
                return bool(value == planned)
            size = planned if kind.log else kind.high - kind.low
            return bool(abs(value - planned) <= _WEIGHING * size)

        same = (is_close(self.parameters[name], made[name], plan[name]) for name in made)
        return made.keys() == plan.keys() and all(same)

    def can_encode(self, params: Params) -> bool:
        """Whether a stored point has a row of numbers, which may lie outside the ranges."""
        listed = (name for name in params if name in self._listed)
        held = all(self.parameters[name]._holds(params[name]) for name in listed)
        return held and self.has_the_active(params)

    def has_the_active(self, params: Params) -> bool:
        """Whether these known parameters are all those that are active, and no others."""
        if not self._conditions:
            return len(params) == len(self.parameters)
        return all((name in params) == self._active(name, params) for name in self._order)

    def active(self, params: Params) -> Params:
        """Those of these parameters whose conditions hold."""
        kept: Params = {}
        for name in self._order:
            if name in params and self._active(name, kept):
                kept[name] = params[name]
        return self._in_order(kept)

    def encode(self, params: Params) -> tuple[float, ...]:
        """A row of X. An absent parameter is put at its lowest, which the search ignores."""
        return tuple(
            kind._encode(params[name]) if name in params else kind._bounds[0]
            for name, kind in self.parameters.items()
        )

    def encode_foreign(self, params: Params) -> list[float | None]:
        """A row of X for a point of another run, with None for what has no entry here."""
        row: list[float | None] = []
        for name, kind in self.parameters.items():
            value = params.get(name)
            if isinstance(kind, Choice):
                row.append(kind._foreign(value) if name in params else None)
            else:
                row.append(float(value) if isinstance(value, int | float) else None)
        return row

    def decode(self, x: Sequence[float]) -> Params:
        pairs = zip(self.parameters.items(), x, strict=True)
        return self.active({name: kind._decode(number) for (name, kind), number in pairs})

    def decode_some(self, entries: Mapping[int, float]) -> Params:
        named = ((name, column) for name, column in self.columns.items() if column in entries)
        return {name: self.parameters[name]._decode(entries[column]) for name, column in named}

    def moved(self, params: Params, x: Sequence[float], fixed: Params) -> Params:
        """The point `x`, which the search has made from `params`. What it left alone is kept."""
        before = self.encode(params)
        columns = self.columns
        kept = {name: v for name, v in params.items() if x[columns[name]] == before[columns[name]]}
        return {name: (kept | fixed).get(name, value) for name, value in self.decode(x).items()}

    @cached_property
    def problem(self) -> Problem:
        """A problem with one column for each parameter, and nothing else yet."""
        columns = []
        for name, kind in self.parameters.items():
            parents = self._conditions.get(name, {}).items()
            when = tuple((self.columns[parent], tuple(sorted(at))) for parent, at in parents)
            columns.append(replace(kind._column, when=when))
        return Problem(tuple(columns))

    def draw(self, rng: np.random.Generator) -> Params:
        """A uniform point."""
        encoding = self.problem.encoding(torch.device("cpu"))
        return self.decode(encoding.decode(torch.from_numpy(rng.random(encoding.dim))).tolist())

    @property
    def tables(self) -> list[Descriptors]:
        return [c.descriptors for c in self.problem.columns if c.descriptors is not None]

    def to_json(self) -> list[dict[str, Any]]:
        """A table of descriptors is only named, by its digest."""
        words = {kind: word for word, kind in _KINDS.items()}
        entries = []
        for name, kind in self.parameters.items():
            entry = {field.name: getattr(kind, field.name) for field in fields(kind)}
            if (table := entry.pop("descriptors", None)) is not None:
                entry["descriptors"] = table.digest
            entries.append({"name": name, "kind": words[type(kind)], **entry})
        return entries

    @classmethod
    def from_json(cls, entries: list[dict[str, Any]], tables: Mapping[str, Descriptors]) -> Space:
        parameters = {}
        for entry in map(dict, entries):
            name, kind = entry.pop("name"), entry.pop("kind")
            if "descriptors" in entry:
                entry["descriptors"] = tables[entry["descriptors"]]
            parameters[name] = _KINDS[kind](**entry)
        return cls(parameters)

    def _value(self, name: str, value: Any, on_steps: bool = True, in_range: bool = True) -> Value:
        kind = self.parameters[name]
        try:
            if not (on_steps or isinstance(kind, Choice) or name in self._listed):
                value = kind._unrounded(value)
                if not in_range or self.takes(name, value):
                    return value
            return kind._accept(value)
        except ValueError as error:
            raise ValueError(f"parameter {name!r}: {error}") from None

    def _active(self, name: str, active: Params) -> bool:
        when = self._conditions.get(name)
        return not when or all(p in active and self._meets(name, p, active) for p in when)

    def _meets(self, name: str, parent: str, params: Params) -> bool:
        kind = self.parameters[parent]
        value = params[parent]
        return kind._holds(value) and kind._encode(value) in self._conditions[name][parent]

    def _in_order(self, params: Params) -> Params:
        return (
            {n: params[n] for n in self.parameters if n in params} if self._conditions else params
        )


def _checked(name: Any, given: Any) -> Parameter:
    if not isinstance(name, str):
        raise ValueError(f"a parameter's name must be a str, got {name!r}")
    if isinstance(given, tuple | list) and len(given) == 2:
        given = Float(*given)
    if not isinstance(given, Parameter):
        raise ValueError(
            f"parameter {name!r}: give a Float, an Int, a Choice or a (low, high) pair, "
            f"not {given!r}"
        )
    with _naming(name):
        return given._checked()


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"parameter {name!r}: {error}") from None
