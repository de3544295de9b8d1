"""BoTorch's routes that read a `SingleTaskGP`'s modules and data as one GP.

With cells, each gets the cells' answer or an error. Importing this module registers them.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from botorch.acquisition import analytic
from botorch.exceptions.errors import UnsupportedError
from botorch.sampling.pathwise import draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.paths import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.models import ExactGP

from .interface.paths import FEATURES, PartitionedPaths
from .partitioned import PartitionedGP


@DrawMatheronPaths.register(PartitionedGP)
def _draw_paths(model: PartitionedGP, **options: Any) -> SamplePath:
    one_gp = model._is_one_gp()
    options["sample_shape"] = torch.Size(options["sample_shape"])
    frozen = model.eval()._twin().requires_grad_(False)
    try:
        if one_gp:
            return DrawMatheronPaths.dispatch(ExactGP)(frozen, **options)
        return _cell_paths(frozen, **options)
    except NotImplementedError as error:
        raise UnsupportedError(
            f"BoTorch has no sample paths for this model ({error}); for Thompson sampling use "
            "botorch.generation.MaxPosteriorSampling on candidates"
        ) from error


def _cell_paths(
    model: PartitionedGP, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> SamplePath:
    features = FEATURES
    if isinstance(prior_sampler, partial) and set(prior_sampler.keywords) == {"num_features"}:
        prior_sampler, features = prior_sampler.func, prior_sampler.keywords["num_features"]
    if prior_sampler is not draw_kernel_feature_paths or update_strategy is not gaussian_update:
        raise UnsupportedError("cells take no update_strategy, and of a prior_sampler num_features")
    return PartitionedPaths(model, sample_shape, features)


@DrawKernelFeaturePaths.register(PartitionedGP)
def _draw_prior_paths(model: PartitionedGP, **options: Any) -> SamplePath:
    _need_one_gp(model, "draw_kernel_feature_paths", "draw_matheron_paths")
    return DrawKernelFeaturePaths.dispatch(ExactGP)(model, **options)


@GaussianUpdate.register(PartitionedGP, _GaussianLikelihoodBase)
def _update_paths(model: PartitionedGP, likelihood: Any, **options: Any) -> SamplePath:
    _need_one_gp(model, "gaussian_update", "draw_matheron_paths")
    return GaussianUpdate.dispatch(ExactGP, type(likelihood))(model, likelihood, **options)


def _check_noisy_ei_model(model: Any, stock: Any = analytic._check_noisy_ei_model) -> None:
    """The analytic noisy EI has no dispatcher, so we extend its check, for our class alone."""
    stock(model)
    if isinstance(model, PartitionedGP):
        _need_one_gp(model, "the analytic noisy EI", "LogScaledExpectedImprovement")


analytic._check_noisy_ei_model = _check_noisy_ei_model


def _need_one_gp(model: PartitionedGP, what: str, instead: str) -> None:
    if not model._is_one_gp():
        raise UnsupportedError(
            f"{what} takes the model for one plain GP, and this PartitionedGP answers from cells; "
            f"use {instead}, or a model with split=None and no bounds"
        )
