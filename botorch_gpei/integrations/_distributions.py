"""Optuna's distributions as this package's parameters."""

from __future__ import annotations

from typing import Any

from optuna.distributions import (
    BaseDistribution,
    CategoricalDistribution,
    FloatDistribution,
    IntDistribution,
)

from ..loop.parameters import MAX_CHOICES, Choice, Float, Int, Parameter


def hull(first: BaseDistribution | None, second: BaseDistribution) -> BaseDistribution | None:
    """A distribution that holds the values of both, or None if their grids or kinds differ."""
    if first is None or first == second:
        return first
    if isinstance(first, FloatDistribution | IntDistribution) and type(first) is type(second):
        other: Any = second
        steps = 0 if first.step is None else (other.low - first.low) / first.step
        if (first.log, first.step) == (other.log, other.step) and abs(steps - round(steps)) < 1e-8:
            low, high = min(first.low, other.low), max(first.high, other.high)
            return type(first)(low, high, log=first.log, step=first.step)  # type: ignore[arg-type]
    return None


def to_parameter(distribution: BaseDistribution | None) -> Parameter | None:
    """Categories and stepped floats become indices. None for what the model cannot take."""
    if distribution is None or distribution.single():
        return None
    if isinstance(distribution, CategoricalDistribution):
        count = len(distribution.choices)
        return Choice(range(count)) if count <= MAX_CHOICES else None
    if isinstance(distribution, IntDistribution):
        wide = max(abs(distribution.low), abs(distribution.high)) > 2**53
        return (
            None
            if wide
            else Int(distribution.low, distribution.high, distribution.step, distribution.log)
        )
    assert isinstance(distribution, FloatDistribution)
    if distribution.step is None:
        return Float(distribution.low, distribution.high, distribution.log)
    return Int(0, round((distribution.high - distribution.low) / distribution.step))


def to_ours(distribution: BaseDistribution, value: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return int(distribution.to_internal_repr(value))
    if isinstance(distribution, FloatDistribution) and distribution.step is not None:
        return round((value - distribution.low) / distribution.step)
    return value


def to_theirs(distribution: BaseDistribution, value: Any) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.choices[value]
    if isinstance(distribution, FloatDistribution) and distribution.step is not None:
        return min(distribution.low + value * distribution.step, distribution.high)
    return value
