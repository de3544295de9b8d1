"""The posterior of one fitted GP at a few points, by the dense formulas on its core's factor.

An acquisition asks for it at every evaluation, and GPyTorch's lazy route costs several times more.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator
from torch import Tensor

from botorch_gpei.models.algebra import whiten
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.kernels import BaseKernel

from .interface.box import sides

_MOST_POINTS = 128  # of one batch; for more, a lazy covariance saves time and memory
_MOST_ELEMENTS = 1 << 22  # of the kernel between all points and the rows


@dataclass(frozen=True)
class DenseGP:
    """The only cell of a core. It answers in the units in which the core got its results."""

    kernel: BaseKernel
    corner: Tensor
    lengthscale: Tensor  # in the units of the transformed inputs
    rows: Tensor  # n x d, in lengthscales from the corner
    root: Tensor  # the Cholesky factor, over the outputscale and the output's unit
    weights: Tensor
    constant: Tensor
    variance: Tensor

    @classmethod
    @torch.inference_mode(False)
    @torch.no_grad()
    def of(cls, core: UnitModel, box: Tensor) -> DenseGP:
        factors = core.factors(core.all_cells())
        signal, scale = factors.outputscale[0], core.scale.to(box)
        return cls(
            kernel=factors.kernel,
            corner=box[0].clone(),
            lengthscale=factors.lengthscale[0, 0] * sides(box),
            rows=factors.Z[0],
            root=factors.L[0].div_(signal * scale),
            weights=factors.alpha[0, :, 0] * signal * scale,
            constant=core.unstandardize(factors.constant[0]),
            variance=signal * scale.square(),
        )

    def suits(self, X: Tensor) -> bool:
        elements = X.shape[:-1].numel() * len(self.rows)
        return 0 < elements <= _MOST_ELEMENTS and X.shape[-2] <= _MOST_POINTS

    def __call__(self, X: Tensor) -> MultivariateNormal:
        """At `... x q x d` transformed points."""
        Z, q = (X - self.corner) / self.lengthscale, X.shape[-2]
        if q == 1:
            cross = self.kernel(Z.flatten(0, -2), self.rows)
        else:
            others = torch.cat([self.rows.expand(*Z.shape[:-2], -1, -1), Z], -2)
            cross, among = self.kernel(Z, others).split([len(self.rows), q], -1)
            cross = cross.flatten(0, -2)
        mean = torch.addmv(self.constant, cross, self.weights).view(X.shape[:-1])
        V = whiten(self.root, cross).view(*X.shape[:-1], -1)
        if q == 1:
            least = torch.finfo(Z.dtype).eps * self.variance
            covariance = (self.variance - V.square().sum(-1, keepdim=True)).clamp_min(least)
        else:
            covariance = among * self.variance - V @ V.mT
        return MultivariateNormal(mean.to(X), DenseLinearOperator(covariance.to(X)))
