"""`optimize_acqf_discrete`: BoTorch's function, without a pass over the pool for every pick."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import torch
from botorch import optim
from botorch.acquisition import AcquisitionFunction
from botorch.optim.optimize import _filter_infeasible, _filter_invalid
from torch import Tensor

from botorch_gpei.acquisition.base import plan_of
from botorch_gpei.acquisition.gains.plan import Gains, Plan
from botorch_gpei.models.interface.data import check_points
from botorch_gpei.models.tensor_table import chunks

from .greedy import greedy_batch

_FIRST_LOOK = 192  # choices that a pick scores afresh
_GROWTH = 6  # the factor on that number for each further look


def optimize_acqf_discrete(
    acq_function: AcquisitionFunction,
    q: int,
    choices: Tensor,
    max_batch_size: int = 2048,
    unique: bool = True,
    return_acq_values: bool = True,
    X_avoid: Tensor | None = None,
    inequality_constraints: list[tuple[Tensor, Tensor, float]] | None = None,
) -> tuple[Tensor, Tensor | None]:
    """`botorch.optim.optimize_acqf_discrete`, with its arguments and its answers.

    For an acquisition of ours on a `PartitionedGP`, or on a list of them, a later pick scores only
    the choices that may still win. Any other call goes to BoTorch's function as it is.
    """
    plan = plan_of(acq_function, q) if type(q) is int and q > 0 else None
    if plan is not None and _suits(plan, acq_function.X_pending, choices, max_batch_size):
        pool = choices if X_avoid is None or not unique else _filter_invalid(choices, X_avoid)
        if inequality_constraints is not None:
            pool = _filter_infeasible(pool, inequality_constraints)
        if len(pool) >= (q if unique else 1):  # BoTorch says what a smaller one lacks
            pending = acq_function.X_pending
            points = check_points(pool.detach(), "choices", plan.like)
            search = PoolSearch(plan, points, pending, unique)
            X, gains = greedy_batch(search.best, plan.after, pending, q)
            values = acq_function.value_of(gains).to(X).squeeze(0)
            return pool[torch.cat(search.picks)], values if return_acq_values else None
    others = max_batch_size, unique, return_acq_values, X_avoid, inequality_constraints
    return optim.optimize_acqf_discrete(acq_function, q, choices, *others)


def _suits(plan: Plan, pending: Tensor | None, choices: Any, max_batch_size: Any) -> bool:
    listed = isinstance(choices, Tensor) and choices.shape[1:] == plan.like.shape[1:]
    sized = type(max_batch_size) is int and max_batch_size > 0
    return listed and sized and (pending is None or pending.ndim == 2)


class PoolSearch:
    """Picks from `n x d` choices, after one pass of the model over them.

    A pick lowers variances and raises the bar, so an earlier value is a bound on the present one.
    Only the chance that a limit holds can rise. If the limit has one side, it can at most double.
    A narrow band or a concave objective can break that bound, and the pick is then a lesser one.
    """

    @torch.no_grad()
    def __init__(self, plan: Plan, X: Tensor, pending: Tensor | None, unique: bool) -> None:
        self.picks: list[Tensor] = []
        self._X, self._unique = X, unique
        self._moments = plan.predictor.given(pending).moments(X.unsqueeze(-2))
        self._slack = plan.goal.constraints * math.log(2)
        self._bounds: dict[tuple[float, bool], Tensor] = {}  # for each kind of turn
        self._squares: Tensor | None = None

    @torch.no_grad()
    def best(self, gains: Gains) -> tuple[Tensor, Tensor]:
        """The best choice that is left, and its value."""
        bounds, weights = self._bounds_for(gains), self._weights(gains)
        unweighted = replace(gains, nearness=None)
        hopes = bounds + weights
        if self._unique and self.picks:
            hopes.index_fill_(0, torch.cat(self.picks), -torch.inf)
        value, pick = hopes.new_full((1,), -torch.inf), hopes.new_zeros(1, dtype=torch.long)
        count = _FIRST_LOOK
        while hopeful := int((hopes > value).sum()):
            places = hopes.topk(min(count, hopeful), sorted=False).indices.sort().values
            found = unweighted.values(self._X[places])
            found.masked_fill_(found.isnan(), -torch.inf)
            bounds[places] = found + self._slack
            hopes.index_fill_(0, places, -torch.inf)
            value, best = torch.cat([value, found + weights[places]]).max(0, keepdim=True)
            pick, count = torch.cat([pick, places])[best], count * _GROWTH
        self.picks.append(pick)
        return self._X[pick][0], value[0]

    def _bounds_for(self, gains: Gains) -> Tensor:
        kind = gains.turns[0].omega, gains.turns[0].moves_on
        if kind not in self._bounds:
            rows = self._X.unsqueeze(-2), *(each.transpose(0, 1) for each in self._moments)
            pieces = zip(*(chunks(each, gains.goal.elements) for each in rows), strict=True)
            values = [
                gains.goal.log_gains(X, mean.transpose(0, 1), sd.transpose(0, 1), gains.omegas)
                for X, mean, sd in pieces
            ]
            self._bounds[kind] = torch.cat(values)[:, 0] + self._slack
        return self._bounds[kind]

    def _weights(self, gains: Gains) -> Tensor:
        if gains.nearness is None:
            return self._X.new_zeros(1).expand(len(self._X))
        if self._squares is None:
            self._squares = (self._X - gains.nearness.centre).square_()
        return gains.nearness.of_squares(self._squares)
