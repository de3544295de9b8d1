"""Coordinates in which a stationary kernel fits better than it does on the plain unit cube."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


def bent(U: Tensor, bend: Tensor) -> Tensor:
    """A log scale for [0, 1] that stretches its low end exp(bend) times as much as its high end."""
    return (U * bend.expm1()).log1p_().div_(bend).clamp_(0, 1)


def nonzero(bend: Tensor) -> Tensor:
    """The formulas tend to the identity at zero, but cannot be evaluated there."""
    return torch.where(bend.abs() < 1e-5, 1e-5, bend)


@dataclass(frozen=True)
class Chart:
    """V = bent(U) @ matrix + offset. A part that is None is left out."""

    bend: Tensor | None = None
    matrix: Tensor | None = None
    inverse: Tensor | None = None
    offset: Tensor | float = 0.0

    def __call__(self, U: Tensor) -> Tensor:
        V = U if self.bend is None else bent(U, self.bend)
        return V if self.matrix is None else V @ self.matrix + self.offset

    def invert(self, V: Tensor) -> Tensor:
        """The nearest points of the cube, where `V` lies outside it."""
        if self.inverse is not None:
            V = ((V - self.offset) @ self.inverse).clamp_(0, 1)
        return V if self.bend is None else (V * self.bend).expm1_().div_(self.bend.expm1())
