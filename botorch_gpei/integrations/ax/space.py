"""An Ax search space as the columns and constraints of a `Problem`."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from ax.core.arm import Arm
from ax.core.observation import ObservationFeatures
from ax.core.parameter import (
    ChoiceParameter,
    DerivedParameter,
    FixedParameter,
    Parameter,
    ParameterType,
    RangeParameter,
)
from ax.core.search_space import SearchSpace
from ax.exceptions.core import UserInputError

from botorch_gpei.search.domain.columns import Steps
from botorch_gpei.search.domain.descriptors import Descriptors
from botorch_gpei.search.domain.parameter import Column
from botorch_gpei.search.domain.rules import Linear
from botorch_gpei.search.problem import Problem

_MOST_STEPS = 1e12  # of a grid of digits; a finer one is as good as continuous


@dataclass(frozen=True)
class Coding:
    """A number stands for itself. One of `labels` stands for its position among them."""

    name: str
    column: Column
    labels: tuple[Any, ...] | None = None
    backfill: Any = None  # the value in trials that are older than the parameter

    @classmethod
    def of(cls, p: Parameter, tried: Collection[Arm]) -> Coding | None:
        """None for one that is derived, or fixed and no `tried` point has another value of."""
        labels = None
        if isinstance(p, RangeParameter):
            column = Column(p.lower, p.upper, p.log_scale, _levels(p))
        elif isinstance(p, ChoiceParameter) and p.is_ordered and p.is_numeric:
            levels = tuple(sorted(map(float, p.values)))
            column = Column(levels[0], levels[-1], p.log_scale, levels)
        elif isinstance(p, ChoiceParameter):
            labels = tuple(p.values)
            column = Column(0, len(labels) - 1, False, range(len(labels)), p.is_ordered)
        elif isinstance(p, FixedParameter):
            earlier = (arm.parameters.get(p.name) for arm in tried)
            values = tuple(dict.fromkeys([p.value, *(x for x in earlier if x is not None)]))
            if len(values) == 1:
                return None
            if p.is_numeric:
                column = Column(p.value, p.value)
            else:
                labels = values
                column = Column(0, 0, False, tuple(range(len(values))), False)
        else:
            return None
        backfill = p.value if isinstance(p, FixedParameter) else p.backfill_value
        coding = cls(p.name, column, labels, backfill)
        return coding._as_fidelity(p.target_value) if p.is_fidelity else coding

    def _as_fidelity(self, target: Any) -> Coding:
        column, full = self.column, self.encode(target)
        if full is None or not (column.low <= full <= column.high and column.has_level(full)):
            raise UserInputError(
                f"{self.name!r} has the target_value {target!r}, which it cannot take"
            )
        return replace(self, column=column.as_fidelity(full, self.labels))

    def encode(self, value: Any) -> float | None:
        """None if the value has no entry. A number may lie outside the range."""
        value = self.backfill if value is None else value
        if self.labels is not None:
            return float(self.labels.index(value)) if value in self.labels else None
        return None if value is None or isinstance(value, str) else float(value)

    def decode(self, x: float) -> Any:
        if self.labels is not None:
            return self.labels[round(x)]
        return min(max(x, self.column.low), self.column.high)


@dataclass(frozen=True)
class Space:
    """The parameters that vary, or once did, and a problem with only their columns."""

    codings: tuple[Coding, ...]
    problem: Problem

    @classmethod
    def of(cls, space: SearchSpace, tried: Collection[Arm] = ()) -> Space | None:
        """None if a `Search` cannot express everything that the space says."""
        special = ("is_task", "logit_scale")
        if any(getattr(p, flag, False) for p in space.parameters.values() for flag in special):
            return None
        return cls.plain(space, tried)

    @classmethod
    def plain(cls, space: SearchSpace, tried: Collection[Arm] = ()) -> Space | None:
        """As `of`, but a logit-scaled or task parameter counts as an ordinary one."""
        codings = {n: c for n, p in space.parameters.items() if (c := Coding.of(p, tried))}
        columns = {n: replace(c.column, when=_when(space, codings, n)) for n, c in codings.items()}
        constrained = {name for c in space.parameter_constraints for name in c.constraint_dict}
        if not columns or not all(n in columns and not columns[n].when for n in constrained):
            return None
        # Ax bounds its sums from above, and BoTorch from below.
        constraints = tuple(
            Linear(
                tuple(map(list(columns).index, c.constraint_dict)),
                tuple(-float(weight) for weight in c.constraint_dict.values()),
                -float(c.bound),
                c.is_equality,
                name=str(c),
            )
            for c in space.parameter_constraints
        )
        return cls(tuple(codings.values()), Problem(tuple(columns.values()), constraints))

    @property
    def has_a_fidelity(self) -> bool:
        return any(column.full is not None for column in self.problem.columns)

    def described(self, tables: Mapping[str, Descriptors]) -> Space:
        """This space with descriptors for some choices, in the order of their columns' levels."""
        columns = list(self.problem.columns)
        for i, coding in enumerate(self.codings):
            if coding.name in tables:
                columns[i] = replace(
                    columns[i], log=False, ordered=False, descriptors=tables[coding.name]
                )
        return Space(self.codings, replace(self.problem, columns=tuple(columns)))

    def encode(self, parameters: Mapping[str, Any]) -> tuple[float, ...] | None:
        """None if an active parameter has no entry."""
        entries = [coding.encode(parameters.get(coding.name)) for coding in self.codings]
        point = []
        for i, (column, entry) in enumerate(zip(self.problem.columns, entries, strict=True)):
            if not self.problem.is_active(i, entries):
                entry = float(column.low)
            if entry is None or not (column.ordered or column.has_level(entry)):
                return None
            point.append(entry)
        return tuple(point)

    def on_the_levels(self, point: Sequence[float]) -> bool:
        return all(map(Column.has_level, self.problem.columns, point))

    def encode_fixed(self, parameters: Mapping[str, Any]) -> dict[int, float]:
        fixed = {}
        for i, coding in enumerate(self.codings):
            if coding.name in parameters:
                column = coding.column
                value = parameters[coding.name]
                x = coding.encode(value)
                if x is None or not (column.low <= x <= column.high and column.has_level(x)):
                    name = coding.name
                    raise UserInputError(f"{name!r} is fixed at {value!r}, which it cannot take")
                fixed[i] = x
        return fixed

    def decode(self, space: SearchSpace, point: Sequence[float]) -> dict[str, Any]:
        """Every parameter of `space` that applies, with its own type."""
        pairs = zip(self.codings, point, strict=True)
        values = {coding.name: space[coding.name].cast(coding.decode(x)) for coding, x in pairs}
        values |= {n: p.value for n, p in space.parameters.items() if isinstance(p, FixedParameter)}
        values = {
            name: p.compute(values) if isinstance(p, DerivedParameter) else values[name]
            for name, p in space.parameters.items()
        }
        if space.is_hierarchical:
            return dict(space.cast_observation_features(ObservationFeatures(values)).parameters)
        return values


def _levels(p: RangeParameter) -> range | Steps | None:
    if p.parameter_type is ParameterType.INT:
        return range(int(p.lower), int(p.upper) + 1)
    if p.digits is None or (steps := (p.upper - p.lower) * 10.0**p.digits) > _MOST_STEPS:
        return None
    return Steps(p.lower, 10.0**-p.digits, round(steps) + 1)  # Ax has rounded the ends


def _when(space: SearchSpace, codings: Mapping[str, Coding], name: str) -> Any:
    """The condition of a parameter: its parent's column, with the entries that use it."""
    for parent, p in space.parameters.items() if space.is_hierarchical else ():
        dependents = p.dependents if p.is_hierarchical else {}
        if values := [value for value, children in dependents.items() if name in children]:
            if isinstance(p, FixedParameter):  # only its own condition counts
                return _when(space, codings, parent)
            return ((list(codings).index(parent), tuple(map(codings[parent].encode, values))),)
    return ()
