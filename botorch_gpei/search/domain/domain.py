"""Which points are allowed: it samples, lists and snaps them."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from copy import copy
from typing import Any

import torch
from torch import Tensor

from . import listing
from .constraints import Constraints
from .encoding import Encoding
from .parameter import Column
from .projection import Projection
from .sampling import FeasibleSample

_RIVALS = 8  # for the place of a design's point that is not allowed
_LONGEST_DESIGN = 128  # later points are merely random


class Domain(Encoding):
    """The points of a cube that obey the constraints.

    Attributes:
        size: The number of points, which may be infinite. Where the constrained columns have
            too many combinations to list, it is an upper bound.
    """

    def __init__(
        self,
        columns: Sequence[Column],
        rules: Collection[Any],
        device: torch.device,
        dtype: torch.dtype,
        takes_any_step: bool,
    ) -> None:
        super().__init__(columns, device, dtype, takes_any_step)
        self.constraints = Constraints(self, dtype, rules)
        self._feasible: FeasibleSample | None = None
        self._last_parts: list[Domain] = []
        self._everything: Tensor | None = None
        self._find_points()

    @property
    def continuous(self) -> bool:
        """Whether every point of the box is allowed."""
        return self.free > 0 and not (self._varying or self.constraints or self.conditions)

    def allows(self, X: Tensor) -> Tensor:
        """Which of `... x d` points obey the constraints and have the fixed values, or nearly."""
        flat = X.detach().double().reshape(-1, self.d)
        allowed = self.constraints.nearly_met(flat.clamp(*self.bounds)).all(-1)
        if self.fixed:
            U = self.encode(flat)
            allowed &= (U - self.round(U)).abs().amax(-1) < 1e-6
        return allowed.view(X.shape[:-1])

    def snap(self, U: Tensor) -> Tensor:
        """Allowed points near `... x dim` points of the cube. Those that are allowed stay."""
        codes = self.round(U)
        if self._feasible is None:
            return codes
        codes = codes.reshape(-1, self.dim)
        project = self._feasible.project
        X = self.decode(codes)
        rows = (~self.constraints.met(X, clearly=project.has_reals).all(-1)).nonzero()[:, 0]
        if len(rows):
            moved, allowed = project(X[rows])
            if not allowed.all():
                lost = moved[~allowed].nan_to_num(0.5)
                moved[~allowed] = project.towards(lost, self.round(self._feasible.nearest(lost)))
            codes[rows] = moved
        return codes.view(U.shape)

    def making_room(self, X: Tensor, held: list[int]) -> Tensor:
        """`n x d` points, in which the columns that are not `held` give way to the constraints."""
        return X if self._feasible is None else self._feasible.project.making_room(X, held)

    def sample(self, count: int, generator: torch.Generator) -> Tensor:
        U = self.bounds.new_empty(count, self.dim).uniform_(generator=generator)
        if self._feasible is not None:
            outside = self._outside(U)
            U[outside] = self._feasible.draw(U[outside], generator)
        return self.snap(U)

    def spread(self, shares: Tensor) -> Tensor:
        """Points from `n x free` numbers in [0, 1), so that even numbers give even points."""
        U = self.evenly(shares)
        if self._feasible is None or not (outside := self._outside(U)).any():
            return self.snap(U)
        generator = torch.Generator(U.device).manual_seed(int(shares.sum().frac() * 2**31))
        rows = outside[:_LONGEST_DESIGN].nonzero()[:, 0]
        rivals = self.snap(self._feasible.draw(U[rows].repeat_interleave(_RIVALS, 0), generator))
        U[outside] = self._feasible.draw(U[outside], generator)
        U = self.snap(U)
        for row, candidates in zip(rows.tolist(), rivals.view(-1, _RIVALS, self.dim), strict=True):
            U[row] = self._feasible.farthest(candidates, U[~outside])
            outside[row] = False
        return U

    def everything(self) -> Tensor:
        """All the points of a domain whose `size` is finite."""
        if self._everything is None:
            X = listing.listed(self, self.constraints, range(self.d), math.inf)
            assert X is not None
            self._everything = self.encode(X)
        return self._everything.clone()

    def fixing(self, features: Mapping[int, float]) -> Domain:
        """The part of this domain in which some columns of X have these values, where active."""
        part = copy(self)
        part._last_parts = []
        part._hold(features)
        for known in self._last_parts:
            if known.fixed == part.fixed:
                return known
        part.constraints = self.constraints.within(part)
        part._find_points()
        self._last_parts = [*self._last_parts[-1:], part]  # a step with a fidelity takes two
        return part

    def _find_points(self) -> None:
        """Count the points, and find some that are allowed."""
        columns = listing.deciding(self, self.constraints)
        table = listing.listed(self, self.constraints, columns)
        if self.constraints:
            known = None if table is None else self.encode(table)
            if self._feasible is not None and self.fixed.keys().isdisjoint(columns):
                known = self.round(self._feasible.U)
            self._feasible = FeasibleSample(Projection(self, self.constraints), known)
        self.size = listing.count(self, table, columns)
        self._everything = None

    def _outside(self, U: Tensor) -> Tensor:
        return ~self.constraints.met(self.decode(self.round(U))).all(-1)
