"""Coordinates in which a stationary kernel fits better than it does on the plain unit cube."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor


def log_warp(U: Tensor, stretch: Tensor) -> Tensor:
    """A log scale for [0, 1], which is exp(stretch) times as steep at 0 as at 1."""
    return (U * stretch.expm1()).log1p_().div_(stretch).clamp_(0, 1)


def nonzero(stretch: Tensor) -> Tensor:
    """The formulas tend to the identity at zero, but cannot be evaluated there."""
    return torch.where(stretch.abs() < 1e-5, 1e-5, stretch)


@dataclass(frozen=True)
class CubeTransform:
    """V = log_warp(U, stretch) @ matrix + offset. A part that is None is left out."""

    stretch: Tensor | None = None
    matrix: Tensor | None = None
    inverse: Tensor | None = None
    offset: Tensor | float = 0.0

    @classmethod
    def stacked(cls, transforms: Sequence[CubeTransform], like: Tensor) -> CubeTransform:
        """One map from `1 x m x d` points to their `k x m x d` images. It has no inverse."""
        zero = like.new_zeros(1, like.shape[-1])
        stretch = torch.stack(
            [nonzero(zero) if c.stretch is None else c.stretch + zero for c in transforms]
        )
        if all(transform.matrix is None for transform in transforms):
            return cls(stretch)
        identity = (zero[0] + 1).diag_embed()
        matrix = torch.stack([identity if c.matrix is None else c.matrix for c in transforms])
        return cls(
            stretch,
            matrix,
            None,
            torch.stack([transform.offset + zero for transform in transforms]),
        )

    def __call__(self, U: Tensor) -> Tensor:
        V = U if self.stretch is None else log_warp(U, self.stretch)
        return V if self.matrix is None else V @ self.matrix + self.offset

    def invert(self, V: Tensor) -> Tensor:
        """The nearest points of the cube, where `V` lies outside it."""
        if self.inverse is not None:
            V = ((V - self.offset) @ self.inverse).clamp_(0, 1)
        return V if self.stretch is None else (V * self.stretch).expm1_().div_(self.stretch.expm1())

    def pull(self, U: Tensor, gradient: Tensor) -> Tensor:
        """A gradient in V at the image of `U`, as one in U."""
        return (gradient if self.matrix is None else gradient @ self.matrix.mT) * self._slope(U)

    def push(self, U: Tensor, gradient: Tensor) -> Tensor:
        """The reverse of `pull`."""
        gradient = gradient / self._slope(U)
        return gradient if self.inverse is None else gradient @ self.inverse.mT

    def _slope(self, U: Tensor) -> Tensor | float:
        return 1.0 if self.stretch is None else 1 / (self.stretch * (U + 1 / self.stretch.expm1()))
