"""The posterior means of related runs, and their weighted sum as a term in a model's mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from botorch_gpei.models.cube_transform import CubeTransform, log_warp
from botorch_gpei.models.kernels import Matern52
from botorch_gpei.models.tensor_table import chunks

KERNEL = Matern52()


@dataclass(frozen=True)
class RelatedMeans:
    """For `k` runs, each a sum of kernels at `n` points, in the normal scores of its results.

    A run has a box of its own, which may reach beyond the unit cube. A point outside that box is
    answered from its nearest face. So a column in which the run never varies makes no difference.
    """

    runs: Tensor  # k, their places among all related runs
    low: Tensor  # k x 1 x dim
    span: Tensor  # k x 1 x dim, infinite where the box has no width
    stretch: Tensor  # k x 1 x dim, of the input warp
    lengthscale: Tensor  # k x 1 x dim
    Z: Tensor  # k x n x dim
    alpha: Tensor  # k x n x 1; 0 for padding
    constant: Tensor  # k x 1

    @classmethod
    def joined(cls, parts: Sequence[RelatedMeans]) -> RelatedMeans:
        n = max(part.Z.shape[-2] for part in parts)

        def padded(rows: Tensor) -> Tensor:
            return torch.nn.functional.pad(rows, (0, 0, 0, n - rows.shape[-2]))

        parts = [replace(part, Z=padded(part.Z), alpha=padded(part.alpha)) for part in parts]
        return cls(*map(torch.cat, zip(*(vars(part).values() for part in parts), strict=True)))

    def __len__(self) -> int:
        return len(self.runs)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __call__(self, U: Tensor) -> Tensor:
        """The `k x m` means at `m x dim` points of the unit cube."""
        parts = chunks(U, self.alpha.numel() + self.low.numel())
        sums = [KERNEL(self._scaled(self._inside(part)), self.Z) @ self.alpha for part in parts]
        return torch.cat(sums, -2).squeeze(-1) + self.constant

    def with_gradient(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The same, and their `k x m x dim` gradients."""
        inside = self._inside(U)
        Z = self._scaled(inside)
        base, slope = KERNEL.with_slope(Z, self.Z)
        pull = slope.mul_(self.alpha.mT)
        gradient = (pull @ self.Z - Z * pull.sum(-1, keepdim=True)) / self.lengthscale
        gradient = CubeTransform(self.stretch).pull(inside, gradient) / self.span
        gradient *= inside == (U - self.low) / self.span
        return (base @ self.alpha).squeeze(-1) + self.constant, gradient

    def _inside(self, U: Tensor) -> Tensor:
        return ((U - self.low) / self.span).clamp_(0, 1)

    def _scaled(self, inside: Tensor) -> Tensor:
        return log_warp(inside, self.stretch) / self.lengthscale


@dataclass(frozen=True)
class RelatedTerm:
    """A `MeanTerm` for a model with the coordinates of `transform`."""

    means: RelatedMeans
    weights: Tensor  # k
    centre: Tensor  # k, the means at which the term is zero
    transform: CubeTransform

    def __call__(self, V: Tensor) -> Tensor:
        return self._sum(self.means(self.transform.invert(V.flatten(0, -2)))).view(V.shape[:-1])

    def with_gradient(self, V: Tensor) -> tuple[Tensor, Tensor]:
        U = self.transform.invert(V.flatten(0, -2))
        means, gradients = self.means.with_gradient(U)
        gradient = self.transform.push(U, (self.weights[:, None, None] * gradients).sum(0))
        return self._sum(means).view(V.shape[:-1]), gradient.view(V.shape)

    def _sum(self, means: Tensor) -> Tensor:
        return self.weights @ (means - self.centre[:, None])
