"""Bounds at which evaluations fail, as where the objective takes the logarithm of a zero.

A smooth model cannot learn that a bound fails while the points just inside it succeed. So the
failures and successes on each face of the cube are counted.
"""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_gpei.search.domain.domain import Domain

from .inputs import InputKinds

_ON_A_FACE = 1e-12  # of a range; a projection leaves as much rounding
_INWARD = 1e-4  # the share of the way to the middle by which a continuous value leaves its bound
_LEVEL_FAILURES = 2  # more than successes, before the end of a stepped range is given up
_RETRY = 16  # results, doubled for each such failure; then that end is tried again


class Faces:
    """The faces to keep off. Each `2 x dim` table has the lower faces, and then the upper ones.

    Leaving a continuous bound costs next to nothing, and a formula that fails at one often fails
    at others. So once such bounds have more failures than the inside of the cube, only those with
    more successes than failures are still trusted. A face's successes cancel its failures.

    The end of a stepped range may be the best value, and is left only for failures of its own.

    Attributes:
        failing: Whether there is any face to keep off.
    """

    def __init__(self, domain: Domain, kinds: InputKinds) -> None:
        self._ends = domain.bounds.new_tensor([[0.0], [1.0]]).repeat(1, domain.dim)
        self._next = self._ends.clone()  # the levels beside the ends
        self._balance = torch.zeros_like(self._ends)  # successes less failures
        self._real = self._balance[0].bool().index_fill_(0, kinds.real, True)
        self._stepped = self._balance[0].bool().index_fill_(0, kinds.ordered, True) & ~self._real
        ordered = set(kinds.ordered.tolist())
        for i, grid in domain.grids.items():
            if grid.columns and (column := domain.slices[i].start) in ordered:
                places = self._ends.new_tensor([0, grid.count - 1, 1, grid.count - 2])
                self._ends[:, column], self._next[:, column] = grid.encode(grid.at(places)).chunk(2)
        self._results = 0
        self._failures_inside = self._balance.new_zeros(())  # those on no face
        self._avoided = self._balance.bool()
        self.failing = False

    def observe(self, U: Tensor, failed: Tensor) -> None:
        self._results += len(U)
        on = self._on(U)
        self._balance += (on * (1 - 2 * failed[:, None, None])).sum(0)
        self._failures_inside += (failed & ~on.flatten(1).any(-1)).sum()
        if self._balance.min() >= 0:
            self.failing = False
            return
        excess = -self._balance
        blamed = (excess.clamp_min(0) * self._real).sum() > self._failures_inside
        real = self._real & (excess >= 0) & blamed
        recent = self._results < _RETRY * excess.exp2()
        self._avoided = real | (self._stepped & (excess >= _LEVEL_FAILURES) & recent)
        self.failing = bool(self._avoided.any())

    def on_a_failing_level(self, U: Tensor) -> Tensor:
        """Whether each of `... x dim` points lies at an avoided end of a stepped range."""
        return (self._on(U) & self._avoided & self._stepped).flatten(-2).any(-1)

    def leave(self, U: Tensor, middle: Tensor, domain: Domain) -> Tensor:
        """Allowed points, moved off the avoided faces. `middle` is the mean of the domain's."""
        if not self.failing:
            return U
        lower, upper = (self._on(U) & self._avoided).unbind(-2)
        level = torch.where(lower, self._next[0], self._next[1])
        U = torch.where((lower | upper) & self._stepped, level, U)
        moving = (lower | upper) & self._real
        if domain.constraints:  # their columns move together, which keeps an equality
            columns = domain.sources.new_tensor(domain.constraints.columns)
            tied = torch.isin(domain.sources, columns) & self._real
            moving |= tied & (moving & tied).any(-1, keepdim=True)
        return domain.snap(torch.where(moving, U.lerp(middle, _INWARD), U))

    def _on(self, U: Tensor) -> Tensor:
        return (U.unsqueeze(-2) - self._ends).abs_() <= _ON_A_FACE
