"""A run's fidelities, and what each of its trials costs."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from botorch_gpei._utils import checks
from botorch_gpei.loop.space.parameters import Choice
from botorch_gpei.loop.space.space import Params, Space
from botorch_gpei.loop.space.values import plain
from botorch_gpei.search.cheap.levels import usual_share
from botorch_gpei.search.domain.parameter import Column

from .trial import Trial

Cost = str | Callable[[Params], float]
LOST_FUNCTION: Any = ...  # in place of a cost function, which a run file cannot keep


class Costs:
    """It is false for a run that has neither a fidelity nor a cost.

    Attributes:
        full: The fidelities, each with the value that counts.
        columns: Those of the space, with the fidelities marked.
    """

    def __init__(self, space: Space, fidelity: Any, cost: Cost | None) -> None:
        if not isinstance(fidelity, Mapping | None):
            raise TypeError(f"fidelity must map parameters to their full levels, got {fidelity!r}")
        try:
            self.full = space.accept_fixed(fidelity or {})
        except (TypeError, ValueError) as error:
            raise type(error)(f"fidelity: {error}") from None
        if not (isinstance(cost, str | None) or callable(cost) or cost is LOST_FUNCTION):
            raise TypeError(f"cost must be the name of a metric, or a function; got {cost!r}")
        if isinstance(cost, str) and cost in space.parameters:
            raise ValueError(f"cost={cost!r} is a parameter; name a metric, or give a function")
        self._space, self._cost = space, cost
        self.columns = tuple(map(self._marked, space.parameters, space.problem.columns))
        for name in self.full:
            if cost is None and not self.columns[space.columns[name]].has_amounts:
                raise ValueError(
                    f"the fidelity {name!r} is not a number, so it needs a cost: "
                    "the name of a reported metric, or a function of the parameters"
                )

    def __bool__(self) -> bool:
        return bool(self.full) or self._cost is not None

    @property
    def metric(self) -> str | None:
        return self._cost if isinstance(self._cost, str) else None

    def is_full(self, params: Params) -> bool:
        return all(params.get(name, value) == value for name, value in self.full.items())

    def foreseen(self, params: Params) -> float | None:
        """The cost of a point, if it is known before the evaluation."""
        if callable(self._cost):
            return checks.positive(f"the cost of {params}", plain(self._cost(dict(params))))
        if self._cost is not None or not self.full:
            return None
        x = self._space.encode(params)
        active = (self._space.columns[name] for name in self.full if name in params)
        return math.prod(usual_share(self.columns[i], x[i]) for i in active)

    def check(self, trial: Trial) -> None:
        """A success must have reported its cost, if that is a metric."""
        if (name := self.metric) is not None and trial.state == "complete":
            if name not in trial.outcomes:
                raise ValueError(f"the result of trial {trial.number} lacks its cost, {name!r}")
            checks.positive(f"the cost {name!r} of trial {trial.number}", trial.outcomes[name])

    def priced(self, trial: Trial, recorded: float | None) -> Trial:
        """The trial with its cost, or with None. `recorded` is what a cost function once gave."""
        if self.metric is not None:
            cost = trial.outcomes.get(self.metric)
        elif self._cost is LOST_FUNCTION or not self._space.can_encode(trial.params):
            cost = recorded
        else:
            cost = self.foreseen(trial.params)
        cost = cost if cost is not None and cost > 0 else None
        return trial if cost == trial.cost else replace(trial, cost=cost)

    def _marked(self, name: str, column: Column) -> Column:
        if name not in self.full:
            return column
        kind = self._space.parameters[name]
        labels = kind.choices if isinstance(kind, Choice) else None
        return column.as_fidelity(kind._encode(self.full[name]), labels)
