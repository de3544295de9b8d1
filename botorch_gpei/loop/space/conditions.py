"""Parameters that exist only when others have certain values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

from .parameters import Float, Parameter, Value
from .values import plain

_MAX_VALUES = 10_000  # in one condition


def with_checked_condition(kind: Parameter, parameters: Mapping[str, Parameter]) -> Parameter:
    """`kind`, with each parent in its `when` mapped to a tuple of that parent's values."""
    if not isinstance(kind.when, Mapping | None):
        raise ValueError(f"when must map parameters to their values, got {kind.when!r}")
    when = {name: _values(name, given, parameters) for name, given in (kind.when or {}).items()}
    return replace(kind, when=dict(sorted(when.items())) or None)


def parents_first(parameters: Mapping[str, Parameter]) -> list[str]:
    graph = {name: list(kind.when or ()) for name, kind in parameters.items()}
    try:
        return list(TopologicalSorter(graph).static_order())
    except CycleError as error:
        circle = " -> ".join(map(repr, error.args[1]))
        raise ValueError(f"the conditions form a circle: {circle}") from None


def _values(name: Any, given: Any, parameters: Mapping[str, Parameter]) -> tuple[Value, ...]:
    if (parent := parameters.get(name)) is None:
        raise ValueError(f"when names the unknown parameter {name!r}")
    if isinstance(parent, Float) and parent.step is None:
        raise ValueError(f"when names {name!r}, a Float without a step")
    given = plain(given)
    values = {}
    for value in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        try:
            value = parent._accept(value)
        except ValueError as error:
            raise ValueError(f"when {name!r}: {error}") from None
        values[parent._encode(value)] = value
        if len(values) > _MAX_VALUES:
            raise ValueError(f"when {name!r}: the limit is {_MAX_VALUES:,} values")
    if not values:
        raise ValueError(f"when {name!r}: give at least one value")
    return tuple(values[number] for number in sorted(values))
