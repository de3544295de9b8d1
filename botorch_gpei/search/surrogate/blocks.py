"""What shifts all results alike: a category such as the plate or the day, or a cheap level."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_gpei.models.algebra import Training
from botorch_gpei.models.factors import MeanTerm
from botorch_gpei.models.fit.hyperparameters import Hyperparameters
from botorch_gpei.search.cheap.levels import Levels
from botorch_gpei.search.domain.domain import Domain

_SMALLEST = 4  # results in a block, on average
_RETURNS = 2  # times as many changes of value as the values need, for results that come late
_SHIFT = 1.0  # the prior deviation of a shift, in deviations of the results
_LEVEL_VARIANCE = 4.0  # of the constant mean


class Block(NamedTuple):
    columns: slice  # of the unit cube
    codes: Tensor  # of the values that have been run

    def has_run(self, U: Tensor) -> Tensor:
        """`... x values`: which of those values each point has."""
        return (U[..., None, self.columns] - self.codes).abs().amax(-1) < 1e-6

    def marks(self, U: Tensor) -> Tensor:
        return self.has_run(U).to(U)


class LevelGap(NamedTuple):
    """A fidelity. Its shift grows with the distance from the full level.

    Attributes:
        width: That distance, for the farthest of the cheap levels that the search uses.
    """

    columns: slice
    full: Tensor
    width: float

    @classmethod
    def of(cls, domain: Domain, levels: Levels, column: int) -> LevelGap:
        values = domain.bounds.new_tensor([each[column] for each in (levels.full, *levels.cheap)])
        codes = torch.stack([domain.code_of(column, value) for value in values[:, None]])
        width = float((codes - codes[0]).norm(dim=-1).max())
        return cls(domain.slices[column], codes[0], width or 1.0)

    def marks(self, U: Tensor) -> Tensor:
        return (U[..., self.columns] - self.full).abs()


Shifted = Sequence[Block | LevelGap]


def blocks_in(U: Tensor, categories: Sequence[slice]) -> list[Block]:
    """The categories whose values come in stretches. Those that a search chooses never do."""
    found = []
    for columns in categories:
        codes = U[:, columns]
        changes = codes.diff(dim=0).any(-1)
        if int(changes.sum()) * _SMALLEST <= _RETURNS * len(U):
            values = torch.cat([codes[:1], codes[1:][changes]]).unique(dim=0)
            if len(values) * _SMALLEST <= len(U) and changes.sum() <= _RETURNS * (len(values) - 1):
                found.append(Block(columns, values))
    return found


def at_the_full_level(levels: Sequence[LevelGap], U: Tensor) -> Tensor:
    return indicators(levels, U).sum(-1) < 1e-6


def indicators(blocks: Shifted, U: Tensor) -> Tensor:
    return torch.cat([block.marks(U) for block in blocks], -1)


def shifts_under(
    fit: Hyperparameters, blocks: Shifted, data: Training, features: Tensor, alike: bool
) -> Tensor:
    """The `versions x values` posterior means of the shifts, by generalised least squares.

    With `alike`, the GP takes all blocks to have one function, and so explains none of a shift.

    A cheap level may only lower the results. If its best points turn out worse in full, that is
    what a misleading level would show, and it is left to the kernel.
    """
    marks, U = indicators(blocks, data.U[0]), data.U.clone()
    for block in blocks if alike else ():
        U[..., block.columns] = 0
    white = fit.whitened(replace(data, U=U), marks, features)
    basis, y = white[..., :-1], white[..., -1:]
    prior = torch.full_like(basis[0, 0], _SHIFT**-2)
    prior[0] = 1 / _LEVEL_VARIANCE
    shifts = torch.linalg.solve_ex(basis.mT @ basis + prior.diag(), basis.mT @ y).result[:, 1:, 0]
    parts = shifts.split([block.marks(U[0, 0]).shape[-1] for block in blocks], -1)
    for block, part in zip(blocks, parts, strict=True):
        if isinstance(block, LevelGap):
            part.clamp_max_(0)
    return shifts


@dataclass(frozen=True)
class ShiftTerm:
    """A `MeanTerm` that adds the shifts to another. A value that was never run has none."""

    blocks: Sequence[Block]
    shifts: Tensor
    other: MeanTerm | None

    def __call__(self, V: Tensor) -> Tensor:
        shift = indicators(self.blocks, V) @ self.shifts
        return shift if self.other is None else shift + self.other(V)

    def with_gradient(self, V: Tensor) -> tuple[Tensor, Tensor]:
        shift = indicators(self.blocks, V) @ self.shifts
        if self.other is None:
            return shift, torch.zeros_like(V)
        value, gradient = self.other.with_gradient(V)
        return shift + value, gradient
