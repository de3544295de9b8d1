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
        unit: The variance in which that level is measured.
        by_row: Whether `noise` gives each row's variance, and not the level.
        levels: Gives the level in each row's cell, if there are several cells.
    """

    def __init__(self, learned: GaussianLikelihood, stated: Tensor, by_row: bool) -> None:
        super().__init__()
        self.noise_covar = learned.noise_covar
        self.register_buffer("stated", stated, persistent=False)
        self.register_buffer("factor", torch.ones_like(stated), persistent=False)
        self.register_buffer("unit", stated.new_ones(1), persistent=False)
        self.by_row = by_row
        self.levels: Callable[[], Tensor] | None = None
        self.train(learned.training)

    @property
    def noise(self) -> Tensor:
        level = self.noise_covar.noise
        if not self.by_row:
            return level
        return self._of_rows(level.detach() if self.levels is None else self.levels())

    @noise.setter
    def noise(self, value: Tensor) -> None:
        level = torch.as_tensor(value, dtype=self.unit.dtype, device=self.unit.device)
        self.noise_covar.initialize(noise=level / self.unit if self.by_row else level)

    def _of_rows(self, level: Tensor) -> Tensor:
        return torch.where(self.stated.isnan(), level * self.unit * self.factor, self.stated)

    def _shaped_noise_covar(
        self, shape: torch.Size, *inputs: Any, noise: Tensor | None = None
    ) -> DiagLinearOperator:
        """As in GPyTorch's fixed noise, points are taken for the training rows by their number."""
        if noise is None:
            level = self.noise_covar.noise
            is_training_set = shape[-1] == self.stated.shape[-1]
            noise = self._of_rows(level) if is_training_set else level * self.unit
        return DiagLinearOperator(noise.expand(torch.broadcast_shapes(noise.shape, shape)))


def fixed_noise(noise: Tensor) -> FixedNoiseGaussianLikelihood:
    """A likelihood with just these variances, which GPyTorch would raise to a floor."""
    with settings.min_fixed_noise(float_value=0.0, double_value=0.0):
        return FixedNoiseGaussianLikelihood(noise, batch_shape=noise.shape[:-1])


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


def with_a_row_each(likelihood: Likelihood, targets: Tensor) -> Likelihood:
    """A learned noise as a `RowLikelihood` for these targets. Any other likelihood is returned."""
    if not learns_one_level(likelihood):
        return likelihood
    by_row = False
    if isinstance(likelihood, RowLikelihood):
        if likelihood.stated.shape == targets.shape:
            return likelihood
        if not likelihood.stated.isnan().all():
            raise ValueError("the likelihood states the noise of other rows than the model has")
        by_row = likelihood.by_row
    return RowLikelihood(likelihood, torch.full_like(targets, torch.nan), by_row)


def able_to_hold(likelihood: Likelihood, targets: Tensor, more: Tensor) -> Likelihood:
    """A likelihood for `targets`, to which rows with the variances `more`, or NaN, can be added."""
    unknown = more.isnan()
    fixed = isinstance(likelihood, FixedNoiseGaussianLikelihood)
    if isinstance(likelihood, RowLikelihood) or (~unknown if fixed else unknown).all():
        return likelihood
    if is_fixed(likelihood):
        learned = default_likelihood(targets, targets.shape[:-1])
        return RowLikelihood(learned, likelihood.noise.expand_as(targets), by_row=True)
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
