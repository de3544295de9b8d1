"""The modules that a `PartitionedGP` makes when it is given none.

They store their parameters as BoTorch's do, so that its checkpoints load. Their priors and limits
keep a gradient optimiser in bounds. The Newton fit has its own, and passes over those marked here.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from botorch.models.transforms.outcome import Standardize
from botorch.models.utils.gpytorch_modules import get_gaussian_likelihood_with_lognormal_prior
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.priors import LogNormalPrior
from torch import Tensor
from torch.nn import Module

from botorch_gpei.models.algebra import rounding
from botorch_gpei.models.fit.fitting import expected_lengthscale
from botorch_gpei.models.kernels import MATERN, Radial

DEFAULT_NOISE = 0.01  # before any fit, in standardised units


class DefaultKernel(ScaleKernel):
    """Stock code reads the lengthscale here or on `.base_kernel`."""

    @property
    def lengthscale(self) -> Tensor:
        return self.base_kernel.lengthscale

    @lengthscale.setter
    def lengthscale(self, value: Tensor) -> None:
        self.base_kernel.lengthscale = value

    @property
    def raw_lengthscale(self) -> Tensor:
        return self.base_kernel.raw_lengthscale

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **options: Any) -> Tensor:
        """GPyTorch's Matern has no second derivatives in a few points. The core's has."""
        base = self.base_kernel
        plain = type(base) is MaternKernel and base.nu == 2.5 and not any(options.values())
        if diag or not (plain and (x1.requires_grad or x2.requires_grad)):
            return super().forward(x1, x2, diag=diag, **options)
        K = MATERN[2.5](x1 / base.lengthscale, x2 / base.lengthscale)
        return K * self.outputscale[..., None, None]


def module_for(kernel: Radial, **options: Any) -> Kernel:
    """GPyTorch's module for a Matern or RBF kernel of the core."""
    nu = next(nu for nu, each in MATERN.items() if type(each) is type(kernel))
    return RBFKernel(**options) if nu == math.inf else MaternKernel(nu, **options)


def default_kernel(sides: Tensor, batch: torch.Size, kernel: Radial = MATERN[2.5]) -> DefaultKernel:
    """For inputs in a box with these `d` sides."""
    expected = expected_lengthscale(len(sides)) * sides
    prior = _log_normal(expected.log(), 1.0)
    base = module_for(kernel, ard_num_dims=len(sides), batch_shape=batch, lengthscale_prior=prior)
    prior = _log_normal(sides.new_zeros(()), 1.5)
    module = DefaultKernel(base, batch_shape=batch, outputscale_prior=prior).to(sides)
    module.lengthscale, module.outputscale = expected, sides.new_ones(())
    return module


def default_likelihood(like: Tensor, batch: torch.Size) -> GaussianLikelihood:
    likelihood = get_gaussian_likelihood_with_lognormal_prior(batch).to(like)
    likelihood.noise = like.new_full((), DEFAULT_NOISE)
    for part in likelihood.noise_covar.children():
        part.is_default = True
    return likelihood


def default_standardize(Y: Tensor) -> Standardize:
    """It scales results of any size, unless they differ by rounding alone."""
    least = 1e-30
    if Y.shape[-2] > 1:
        error = rounding(Y.detach().mT)
        least = max(least, float((2 * error * (Y.detach().std(-2) <= error)).max()))
    return Standardize(Y.shape[-1], batch_shape=Y.shape[:-2], min_stdv=least)


def is_default(prior_or_constraint: Any) -> bool:
    return getattr(prior_or_constraint, "is_default", False)


def move_priors(model: Module) -> None:
    """`.to()` moves the buffers of a log-normal prior, and not the normal that it computes with."""
    for prior in model.modules():
        if isinstance(prior, LogNormalPrior):
            prior.base_dist.loc, prior.base_dist.scale = prior._buffered_loc, prior._buffered_scale


def _log_normal(log_mode: Tensor, spread: float) -> LogNormalPrior:
    """It stays out of the `state_dict`, whose keys are then those of a kernel without priors."""
    prior = LogNormalPrior(log_mode + spread**2, torch.full_like(log_mode, spread), False)
    for name, buffer in list(prior.named_buffers()):
        prior.register_buffer(name, buffer, persistent=False)
    prior.is_default = True
    return prior
