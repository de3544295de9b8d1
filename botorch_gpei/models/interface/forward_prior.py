"""A model's own `forward`, as the prior that all the cells of one output share."""

from __future__ import annotations

from typing import Any

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.models import SingleTaskGP
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from botorch_gpei.models.kernels import GivenPrior

from .box import sides


class ForwardPrior(GivenPrior):
    """It takes points of the unit cube, and answers in standardised units.

    Args:
        model: A copy in eval mode that nothing changes.
        box: Where the cube lies among the inputs of its `forward`.
        batch, index: The model's batch of GPs, and this one's place in it.
        dtype: The model's.
    """

    def __init__(
        self,
        model: SingleTaskGP,
        box: Tensor,
        batch: torch.Size,
        index: tuple[int, ...],
        dtype: torch.dtype,
    ) -> None:
        self.model, self.box, self.dtype = model, box, dtype
        self.batch, self.index = batch, index

    def __call__(self, A: Tensor, B: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(A.shape[:-2], B.shape[:-2])
        m, n = A.shape[-2], B.shape[-2]
        if A is B:
            K = self._prior(A).lazy_covariance_matrix
        else:
            both = torch.cat([A.expand(*batch, -1, -1), B.expand(*batch, -1, -1)], -2)
            K = self._prior(both).lazy_covariance_matrix[..., :m, m:]
        return self._ours(K.to_dense()).reshape(*batch, m, n).to(A)

    def prior_mean(self, A: Tensor, constant: Tensor) -> Tensor:
        return self._ours(self._prior(A).mean).reshape(A.shape[:-1]) + constant

    def _prior(self, A: Tensor) -> MultivariateNormal:
        X = torch.addcmul(self.box[0], A, sides(self.box))
        # A kernel on tasks truncates its inputs, so whole numbers must come back from the cube.
        error = (X.round() - X).detach()
        X = X + error * (error.abs() <= 8 * torch.finfo(X.dtype).eps * self.box.abs().amax(0))
        count, rows = A.shape[:-2].numel(), A.shape[-2:]
        X = X.reshape(count, *[1] * len(self.batch), *rows).expand(count, *self.batch, *rows)
        prior = self.model.forward(X.to(self.dtype))
        if prior.batch_shape != X.shape[:-2]:
            raise UnsupportedError(
                "cells need modules with the data's batch shape; pass split=None"
            )
        return prior

    def _ours(self, values: Tensor) -> Tensor:
        return values.movedim(0, len(self.index))[self.index]

    def __deepcopy__(self, memo: dict[int, Any]) -> ForwardPrior:
        return self
