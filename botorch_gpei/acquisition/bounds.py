"""The `constraints` of `LogConstrainedExpectedImprovement`: bounds on some of a model's outputs."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from .gains.predictor import Outcomes
from .scores import LogBetween, LogFeasibility, Term

Bounds = Mapping[int, tuple[float | None, float | None]]


@dataclass(frozen=True)
class Bounded:
    """An objective and limited outputs, as outcomes of which higher is better or which lie between.

    The objective comes first, then the outputs with one bound, and then those with two.
    """

    outcomes: Outcomes
    lower: Tensor  # limits x 1, times the sign
    upper: Tensor  # for those that have two bounds

    @classmethod
    def of(
        cls, outputs: int, objective: int, sign: float, bounds: Bounds, device: torch.device
    ) -> Bounded:
        above = [(i, 1.0, low) for i, (low, high) in bounds.items() if _only(low, high)]
        below = [(i, -1.0, -high) for i, (low, high) in bounds.items() if _only(high, low)]  # type: ignore[operator]
        both = {i: pair for i, pair in bounds.items() if None not in pair}
        rows = [(objective, sign, 0.0), *above, *below, *((i, 1.0, both[i][0]) for i in both)]
        weights = [[s * (j == i % outputs) for j in range(outputs)] for i, s, _ in rows]
        columns = weights, [row[2:] for row in rows[1:]], [pair[1:] for pair in both.values()]
        matrix, lower, upper = (
            torch.tensor(c, dtype=torch.float64, device=device) for c in columns
        )
        return cls(Outcomes.weighted(matrix), lower.view(-1, 1), upper.view(-1, 1))

    @property
    def feasibility(self) -> Term | None:
        single, lower = self.lower.tensor_split([len(self.lower) - len(self.upper)])
        between = LogBetween((lower + self.upper) / 2, (self.upper - lower) / 2)
        return LogFeasibility(single) + between if len(single) else between or None

    def miss(self, means: Tensor) -> Tensor | None:
        """How far points with these `outcomes x ... x n` means are from being feasible."""
        if not len(self.lower):
            return None
        limited = means[1:].flatten(1)
        over = limited[len(limited) - len(self.upper) :] - self.upper
        return torch.cat([self.lower - limited, over]).clamp_min(0).sum(0).view_as(means[0])


def _only(bound: float | None, other: float | None) -> bool:
    return bound is not None and other is None


def check_bounds(constraints: Bounds | None, objective: int | None, outputs: int) -> Bounds:
    """A copy in which an infinite bound is None. The errors are those of the stock class."""
    if constraints is None:
        constraints = {}
    elif not isinstance(constraints, Mapping):
        raise TypeError(
            "constraints must map an output to its (lower, upper) bounds; "
            "for callables, use qLogScaledExpectedImprovement"
        )
    elif not constraints:
        raise ValueError("There must be at least one constraint.")
    elif objective is None:
        raise TypeError("constraints need an objective_index")
    for index in (objective or 0, *constraints):
        if not -outputs <= index < outputs:
            raise ValueError(f"the model has {outputs} output(s), and so none with index {index}")
    checked = {}
    for index, pair in constraints.items():
        low, high = (far if b is None else float(b) for b, far in zip(pair, _NONE, strict=True))
        if index % outputs == (objective or 0) % outputs:
            raise ValueError("Output corresponding to objective should not be a constraint.")
        if not low < high:
            raise ValueError("Upper bound is less than the lower bound.")
        checked[index] = None if math.isinf(low) else low, None if math.isinf(high) else high
    return checked


_NONE = -math.inf, math.inf
