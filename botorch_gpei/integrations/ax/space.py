"""An Ax search space as the columns of a `Search`, one for each parameter that can vary."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ax.core.observation import ObservationFeatures
from ax.core.parameter import (
    ChoiceParameter,
    DerivedParameter,
    FixedParameter,
    ParameterType,
    RangeParameter,
)
from ax.core.search_space import SearchSpace
from ax.exceptions.core import UserInputError

Row = tuple[float, ...]
Linear = tuple[tuple[int, ...], tuple[float, ...], float]  # columns, weights and their least sum


@dataclass(frozen=True)
class Column:
    """A number stands for itself. One of `labels` stands for its position among them."""

    name: str
    low: float
    high: float
    log: bool = False
    levels: Sequence[float] | None = None
    labels: tuple[Any, ...] | None = None
    ordered: bool = True
    backfill: Any = None  # the value in trials that are older than the parameter
    when: tuple[int, tuple[float, ...]] | None = None  # a parent column, and its values that use it

    @classmethod
    def of(cls, p: RangeParameter | ChoiceParameter) -> Column:
        levels: Sequence[float] | None
        if isinstance(p, RangeParameter):
            whole = p.parameter_type is ParameterType.INT
            levels = range(int(p.lower), int(p.upper) + 1) if whole else None
            return cls(p.name, p.lower, p.upper, p.log_scale, levels, backfill=p.backfill_value)
        if p.is_ordered and p.is_numeric:
            levels = tuple(sorted(map(float, p.values)))
            low, high = levels[0], levels[-1]
            return cls(p.name, low, high, p.log_scale, levels, backfill=p.backfill_value)
        levels, labels = range(len(p.values)), tuple(p.values)
        return cls(p.name, 0, levels[-1], False, levels, labels, p.is_ordered, p.backfill_value)

    def encode(self, value: Any) -> float | None:
        """None if the parameter cannot take this value."""
        value = self.backfill if value is None else value
        if self.labels is not None:
            return float(self.labels.index(value)) if value in self.labels else None
        if value is None or isinstance(value, str) or not self.low <= value <= self.high:
            return None
        number = int(value) if value == int(value) else value  # a range finds an int at once
        return float(value) if self.levels is None or number in self.levels else None

    def decode(self, x: float) -> Any:
        return min(max(x, self.low), self.high) if self.labels is None else self.labels[round(x)]


def searchable(space: SearchSpace) -> bool:
    """Whether a `Search` can express everything that this space says."""
    special = ("is_fidelity", "is_task", "logit_scale")
    columns = columns_of(space)
    constrained = {name for c in space.parameter_constraints for name in c.constraint_dict}
    return (
        bool(columns)
        and constrained <= {column.name for column in columns if column.when is None}
        and not any(getattr(p, flag, False) for p in space.parameters.values() for flag in special)
    )


def columns_of(space: SearchSpace) -> tuple[Column, ...]:
    kinds = RangeParameter | ChoiceParameter
    columns = {n: Column.of(p) for n, p in space.parameters.items() if isinstance(p, kinds)}
    parents: dict[str, tuple[str, list[Any]]] = {}
    for name, p in space.parameters.items():
        for value, children in p.dependents.items() if p.is_hierarchical else ():
            for child in children:
                parents.setdefault(child, (name, []))[1].append(value)

    def when(name: str) -> Any:
        if name not in parents:
            return None
        parent, values = parents[name]
        if parent not in columns:  # it is fixed, so only its own condition counts
            return when(parent)
        return list(columns).index(parent), tuple(map(columns[parent].encode, values))

    return tuple(replace(column, when=when(name)) for name, column in columns.items())


def linear_constraints(
    space: SearchSpace, columns: Sequence[Column], equality: bool
) -> tuple[Linear, ...]:
    """Ax bounds its sums from above, and BoTorch from below."""
    place = [column.name for column in columns].index
    return tuple(
        (
            tuple(map(place, c.constraint_dict)),
            tuple(-float(w) for w in c.constraint_dict.values()),
            -float(c.bound),
        )
        for c in space.parameter_constraints
        if c.is_equality == equality
    )


def domain_arguments(columns: Sequence[Column]) -> dict[str, Any]:
    """The keywords of `Search` that describe these columns."""
    stepped = {i: column for i, column in enumerate(columns) if column.levels is not None}
    return {
        "discrete_dims": {i: c.levels for i, c in stepped.items() if c.ordered},
        "cat_dims": {i: c.levels for i, c in stepped.items() if not c.ordered},
        "log_dims": [i for i, column in enumerate(columns) if column.log],
        "conditions": {i: dict([c.when]) for i, c in enumerate(columns) if c.when is not None},
    }


def encode(columns: Sequence[Column], parameters: Mapping[str, Any]) -> Row | None:
    """None for a point outside the space."""
    row = [column.encode(parameters.get(column.name)) for column in columns]

    def active(i: int) -> bool:
        when = columns[i].when
        return when is None or (row[when[0]] in when[1] and active(when[0]))

    row = [x if active(i) else float(columns[i].low) for i, x in enumerate(row)]
    return None if None in row else tuple(x for x in row if x is not None)


def encode_fixed(columns: Sequence[Column], parameters: Mapping[str, Any]) -> dict[int, float]:
    fixed = {}
    for i, column in enumerate(columns):
        if column.name in parameters:
            if (x := column.encode(value := parameters[column.name])) is None:
                raise UserInputError(f"{column.name!r} is fixed at {value!r}, which it cannot take")
            fixed[i] = x
    return fixed


def decode(space: SearchSpace, columns: Sequence[Column], row: Sequence[float]) -> dict[str, Any]:
    """Every parameter of `space` that applies, with its own type."""
    values = {c.name: space[c.name].cast(c.decode(x)) for c, x in zip(columns, row, strict=True)}
    values |= {n: p.value for n, p in space.parameters.items() if isinstance(p, FixedParameter)}
    values = {
        name: p.compute(values) if isinstance(p, DerivedParameter) else values[name]
        for name, p in space.parameters.items()
    }
    if space.is_hierarchical:
        return dict(space.cast_observation_features(ObservationFeatures(values)).parameters)
    return values
