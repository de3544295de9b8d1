"""Coordinates in which a stationary kernel fits better than it does on the plain unit cube."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


def log_warp(U: Tensor, bend: Tensor) -> Tensor:
    """A log scale for [0, 1] that stretches its low end exp(bend) times as much as its high end."""
    return (U * bend.expm1()).log1p_().div_(bend).clamp_(0, 1)


def nonzero(bend: Tensor) -> Tensor:
    """The formulas tend to the identity at zero, but cannot be evaluated there."""
    return torch.where(bend.abs() < 1e-5, 1e-5, bend)


@dataclass(frozen=True)
class CubeTransform:
    """V = bent(U) @ matrix + offset. A part that is None is left out."""

    bend: Tensor | None = None
    matrix: Tensor | None = None
    inverse: Tensor | None = None
    offset: Tensor | float = 0.0

    @classmethod
    def stacked(cls, transforms: Sequence[CubeTransform], like: Tensor) -> CubeTransform:
        """One chart from `1 x m x d` points to their `k x m x d` images. It has no inverse."""
        zero = like.new_zeros(1, like.shape[-1])
        bend = torch.stack([nonzero(zero) if c.bend is None else c.bend + zero for c in transforms])
        if all(transform.matrix is None for transform in transforms):
            return cls(bend)
        identity = (zero[0] + 1).diag_embed()
        matrix = torch.stack([identity if c.matrix is None else c.matrix for c in transforms])
        return cls(
            bend, matrix, None, torch.stack([transform.offset + zero for transform in transforms])
        )

    def __call__(self, U: Tensor) -> Tensor:
        V = U if self.bend is None else log_warp(U, self.bend)
        return V if self.matrix is None else V @ self.matrix + self.offset

    def invert(self, V: Tensor) -> Tensor:
        """The nearest points of the cube, where `V` lies outside it."""
        if self.inverse is not None:
            V = ((V - self.offset) @ self.inverse).clamp_(0, 1)
        return V if self.bend is None else (V * self.bend).expm1_().div_(self.bend.expm1())

    def pull(self, U: Tensor, gradient: Tensor) -> Tensor:
        """A gradient in V at the image of `U`, as one in U."""
        return (gradient if self.matrix is None else gradient @ self.matrix.mT) * self._slope(U)

    def push(self, U: Tensor, gradient: Tensor) -> Tensor:
        """The reverse of `pull`."""
        gradient = gradient / self._slope(U)
        return gradient if self.inverse is None else gradient @ self.inverse.mT

    def _slope(self, U: Tensor) -> Tensor | float:
        return 1.0 if self.bend is None else 1 / (self.bend * (U + 1 / self.bend.expm1()))
