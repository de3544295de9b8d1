"""Conditioning the joint posterior on batches of imagined results, with the cover fixed."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from botorch_gpei.models.algebra import cholesky_with_jitter
from botorch_gpei.models.cells.queries import covariance, joint_features
from botorch_gpei.models.cells.unit import UnitModel

from .data import appended


@dataclass(frozen=True)
class Imagined:
    """Rows that a batch of fantasies adds to the real ones, laid out as the model's own.

    Attributes:
        X, Z: The points before and after the input transform.
        noise: The variances of the `targets`.
    """

    X: Tensor
    Z: Tensor
    targets: Tensor
    noise: Tensor

    def then(self, later: Imagined) -> Imagined:
        pairs = vars(self).values(), vars(later).values()
        return Imagined(*map(joined, *pairs, (-2, -2, -1, -1)))

    def moved(self, move: Callable[[Tensor], Tensor]) -> Imagined:
        return Imagined(*map(move, vars(self).values()))

    def __deepcopy__(self, memo: dict[int, Any]) -> Imagined:
        return self  # its tensors may be part of a graph, which cannot be copied


def joined(old: Tensor, new: Tensor, dim: int) -> Tensor:
    """Points (`dim` -2) or values (-1), in their common batch shape."""
    if dim == -2:
        return appended(old, new)
    return appended(old.unsqueeze(-1), new.unsqueeze(-1)).squeeze(-1)


class Fantasy:
    """One GP, given standardised `y` with the variances `noise` at `... x p x d` points `U`.

    `y` may have more batch dimensions than `U` and `noise`, which then share one factor. A result
    informs its own cell only, and gradients flow to all three tensors.
    """

    def __init__(self, model: UnitModel, U: Tensor, y: Tensor, noise: Tensor) -> None:
        self.model = model
        mean, self._features = joint_features(model.cache, U)
        K = self._with(self._features)
        K = K + noise.diag_embed()
        self._L = _cholesky(K)
        self._white = solve_triangular(self._L, (y - mean).unsqueeze(-1), upper=False)

    def joint_features(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """As `queries.joint_features`. What the results explain becomes further features."""
        mean, features = joint_features(self.model.cache, U)
        explained = solve_triangular(self._L, self._with(features), upper=False).mT
        mean = mean + (explained @ self._white).squeeze(-1)
        features = features.expand(*explained.shape[:-1], -1)
        features = torch.cat([features, explained], -1)
        return mean, features.expand(*mean.shape, -1)

    def _with(self, features: Tensor) -> Tensor:
        """The covariance of the imagined points with those that have these features."""
        batch = torch.broadcast_shapes(self._features.shape[:-2], features.shape[:-2])
        if not self._features.shape[-2]:  # a decoupled fantasy may leave an output out
            return features.new_zeros(*batch, 0, features.shape[-2])
        first, second = (each.expand(*batch, -1, -1) for each in (self._features, features))
        return covariance(first, second, self.model.kernel, self.model.lower.shape[-1])


def _cholesky(K: Tensor) -> Tensor:
    """A differentiable factor of `... x p x p` matrices, each with the jitter that it needs."""
    if not K.numel():
        return K
    flat = K.detach().reshape(-1, *K.shape[-2:])
    size = flat.diagonal(dim1=-2, dim2=-1).abs().amax(-1).clamp_min(torch.finfo(K.dtype).tiny)
    jitter = cholesky_with_jitter(flat, size)[1].view(*K.shape[:-2], 1)
    return torch.linalg.cholesky_ex(K + jitter.expand(K.shape[:-1]).diag_embed()).L
