"""What an Ax experiment asks for, in the terms of a `Search`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ax.adapter.transforms.derelativize import derelativize_bound
from ax.core.optimization_config import OptimizationConfig
from ax.core.outcome_constraint import OutcomeConstraint
from ax.core.types import ComparisonOp
from ax.exceptions.core import DataRequiredError, UnsupportedError

from botorch_gpei.search.problem import Problem
from botorch_gpei.search.record import MAX_OBJECTIVES

from .space import Space


@dataclass(frozen=True)
class Outcome:
    """A weighted sum of metrics, less an offset: an objective to maximise, or a constraint."""

    weights: tuple[tuple[str, float], ...]  # by the metric's signature
    offset: float = 0.0

    @classmethod
    def of(cls, constraint: OutcomeConstraint, baseline: Mapping[str, float]) -> Outcome:
        """At or below zero where the constraint holds. `baseline` has the status quo's metrics."""
        weights, bound = constraint.metric_weights, constraint.bound
        if constraint.relative:
            level = sum(weight * baseline.get(metric, math.nan) for metric, weight in weights)
            if not math.isfinite(level):
                raise DataRequiredError(
                    f"{constraint.expression!r} is relative, and the baseline has no result for "
                    "it; attach a baseline and complete its trial"
                )
            bound = float(derelativize_bound(bound, level))
        sign = 1 if constraint.op == ComparisonOp.LEQ else -1
        return cls(tuple((metric, sign * weight) for metric, weight in weights), sign * bound)


@dataclass(frozen=True)
class Goal:
    """What is searched, and for what. A `Search` serves one goal."""

    space: Space
    objectives: tuple[Outcome, ...]
    constraints: tuple[Outcome, ...]
    thresholds: tuple[float | None, ...]  # the least that is of use, for each objective

    @classmethod
    def of(cls, space: Space, config: OptimizationConfig, baseline: Mapping[str, float]) -> Goal:
        objectives = objectives_of(config)
        limits = [Outcome.of(c, baseline) for c in getattr(config, "objective_thresholds", ())]
        return cls(
            space,
            objectives,
            tuple(Outcome.of(c, baseline) for c in config.outcome_constraints),
            tuple(_threshold(objective, limits) for objective in objectives),
        )

    @property
    def outcomes(self) -> tuple[Outcome, ...]:
        return self.objectives + self.constraints

    @property
    def problem(self) -> Problem:
        maximize = (True,) * len(self.objectives)
        reference = self.thresholds if len(maximize) > 1 else None
        return replace(self.space.problem, maximize=maximize, ref_point=reference)

    def estimates(self, means: list[float], sems: list[float]) -> dict[str, tuple[float, float]]:
        """The mean and variance of each metric that makes up an outcome alone, by signature."""
        found: dict[str, tuple[float, float]] = {}
        for outcome, mean, sem in zip(self.outcomes, means, sems, strict=True):
            if len(outcome.weights) == 1 and math.isfinite(mean):
                ((metric, weight),) = outcome.weights
                found.setdefault(metric, ((mean + outcome.offset) / weight, (sem / weight) ** 2))
        return found


def objectives_of(config: Any) -> tuple[Outcome, ...]:
    signatures = config.objective.metric_name_to_signature
    sums = config.objective._parsed[1]  # `metric_weights` does not say where each objective ends
    if len(sums) > MAX_OBJECTIVES:
        raise UnsupportedError(
            f"botorch-gpei takes at most {MAX_OBJECTIVES} objectives, and this experiment has "
            f"{len(sums)}; weigh some into one, or make them outcome constraints"
        )
    return tuple(Outcome(tuple((signatures[n], w) for n, w in terms)) for terms in sums)


def _threshold(objective: Outcome, limits: Iterable[Outcome]) -> float | None:
    for limit in limits:
        if len(objective.weights) == 1 and objective.weights[0][0] == limit.weights[0][0]:
            return objective.weights[0][1] * limit.offset / limit.weights[0][1]
    return None
