"""The noise of each training row, in whichever likelihood a model has.

Tensors are laid out as `train_targets` are, and are in their units squared.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from botorch.exceptions.errors import UnsupportedError
from gpytorch import settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from .defaults import default_likelihood


class RowLikelihood(GaussianLikelihood):
    """Noise that is stated for some rows, and is a multiple of a learned level for the others.

    Attributes:
        stated: Each row's variance, or NaN.
        factor: On the learned level, for each row.
        by_row: Whether `noise` gives each row's variance. One that began as a level stays one.
    """

    def __init__(
        self,
        learned: GaussianLikelihood,
        stated: Tensor,
        factor: Tensor | None = None,
        by_row: bool = True,
    ) -> None:
        super().__init__()
        self.noise_covar, self.by_row = learned.noise_covar, by_row
        factor = torch.ones_like(stated) if factor is None else factor
        self.register_buffer("stated", stated, persistent=False)
        self.register_buffer("factor", factor, persistent=False)
        self.train(learned.training)

    @property
    def noise(self) -> Tensor:
        level = self.noise_covar.noise
        return self._of_rows(level.detach()) if self.by_row else level

    @noise.setter
    def noise(self, level: Tensor) -> None:
        self.noise_covar.initialize(noise=level)

    def _of_rows(self, level: Tensor) -> Tensor:
        return torch.where(self.stated.isnan(), level * self.factor, self.stated)

    def _shaped_noise_covar(
        self, shape: torch.Size, *inputs: Any, noise: Tensor | None = None
    ) -> DiagLinearOperator:
        """As in GPyTorch's fixed noise, points are taken for the training rows by their number."""
        if noise is None:
            level = self.noise_covar.noise
            noise = self._of_rows(level) if shape[-1] == self.stated.shape[-1] else level
        return DiagLinearOperator(noise.expand(torch.broadcast_shapes(noise.shape, shape)))


def fixed_noise(noise: Tensor) -> FixedNoiseGaussianLikelihood:
    """A likelihood with just these variances, which GPyTorch would raise to a floor."""
    with settings.min_fixed_noise(float_value=0.0, double_value=0.0):
        return FixedNoiseGaussianLikelihood(noise, batch_shape=noise.shape[:-1])


def with_fixed_noise(
    variances: Tensor, given: Tensor | None, fixed: float | None, prefix: str = ""
) -> Tensor:
    """The `variances` of new rows, or the model's `noise_variance` for each."""
    if fixed is not None and given is not None:
        raise ValueError(f"noise_variance fixes the noise, so {prefix}Yvar must be None")
    return variances if fixed is None else torch.full_like(variances, fixed)


def learns_one_level(likelihood: Likelihood) -> bool:
    """Whether all that it learns is one noise variance for each output."""
    gaussian = type(likelihood) in (GaussianLikelihood, RowLikelihood)
    return gaussian and type(likelihood.noise_covar) is HomoskedasticNoise


def is_fixed(likelihood: Likelihood) -> bool:
    fixed = type(likelihood) is FixedNoiseGaussianLikelihood
    return fixed and likelihood.second_noise_covar is None


def stated_noise(likelihood: Likelihood) -> Tensor | None:
    """The variances that the user stated, with NaN for other rows; None if it holds none."""
    if isinstance(likelihood, FixedNoiseGaussianLikelihood):
        return likelihood.noise_covar.noise
    return likelihood.stated if isinstance(likelihood, RowLikelihood) else None


def state_noise(likelihood: Likelihood, stated: Tensor) -> None:
    """Replace what `stated_noise` gives."""
    if isinstance(likelihood, RowLikelihood):
        likelihood.stated = stated
    else:
        likelihood.noise_covar.noise = stated


def with_a_row_each(likelihood: GaussianLikelihood, targets: Tensor) -> RowLikelihood:
    if isinstance(likelihood, RowLikelihood):
        if likelihood.stated.shape == targets.shape:
            return likelihood
        if not likelihood.stated.isnan().all():
            raise ValueError("the likelihood states the noise of other rows than the model has")
    return RowLikelihood(likelihood, torch.full_like(targets, torch.nan), by_row=False)


def able_to_hold(likelihood: Likelihood, targets: Tensor, more: Tensor) -> Likelihood:
    """A likelihood for `targets`, to which rows with the variances `more`, or NaN, can be added."""
    unknown = more.isnan()
    fixed = isinstance(likelihood, FixedNoiseGaussianLikelihood)
    if isinstance(likelihood, RowLikelihood) or (~unknown if fixed else unknown).all():
        return likelihood
    if is_fixed(likelihood):
        learned = default_likelihood(targets, targets.shape[:-1])
        return RowLikelihood(learned, likelihood.noise.expand_as(targets))
    if learns_one_level(likelihood):
        return with_a_row_each(likelihood, targets)
    need = "needs the noise variance of each" if fixed else "takes no noise variance for a"
    raise UnsupportedError(f"this {type(likelihood).__name__} {need} new row")


def added_noise(add: Callable[[MultivariateNormal], MultivariateNormal], like: Tensor) -> Tensor:
    """The variances that a likelihood adds to values like these."""
    zeros = torch.zeros_like(like)
    noise = add(MultivariateNormal(zeros, DiagLinearOperator(zeros))).lazy_covariance_matrix
    if not isinstance(noise, DiagLinearOperator):
        raise UnsupportedError("cells need noise that is independent by row; pass split=None")
    return noise.diagonal()
