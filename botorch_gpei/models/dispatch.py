"""BoTorch's routes that read a `SingleTaskGP`'s modules and data as one GP.

With cells, each gets the cells' answer or an error. Importing this module registers them.
"""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from botorch.acquisition import analytic
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from botorch.sampling.pathwise import draw_kernel_feature_paths, gaussian_update
from botorch.sampling.pathwise.paths import SamplePath
from botorch.sampling.pathwise.posterior_samplers import DrawMatheronPaths
from botorch.sampling.pathwise.prior_samplers import DrawKernelFeaturePaths
from botorch.sampling.pathwise.update_strategies import GaussianUpdate
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.models import ExactGP

from .interface.backends import Backend, FantasyBackend
from .interface.paths import FEATURES, PartitionedPaths
from .partitioned import PartitionedGP


@DrawMatheronPaths.register(PartitionedGP)
def _draw_paths(model: PartitionedGP, **options: Any) -> SamplePath:
    options["sample_shape"] = torch.Size(options["sample_shape"])
    frozen = model.eval().frozen_twin()
    try:
        if model.current_backend().is_one_gp:
            return DrawMatheronPaths.dispatch(ExactGP)(frozen, **options)
        return _cell_paths(frozen.current_backend(), **options)
    except NotImplementedError as error:
        raise UnsupportedError(
            f"BoTorch has no sample paths for this model ({error}); for Thompson sampling use "
            "botorch.generation.MaxPosteriorSampling on candidates"
        ) from error


def _cell_paths(
    backend: Backend, sample_shape: torch.Size, prior_sampler: Any, update_strategy: Any
) -> SamplePath:
    features = FEATURES
    if isinstance(prior_sampler, partial) and set(prior_sampler.keywords) == {"num_features"}:
        prior_sampler, features = prior_sampler.func, prior_sampler.keywords["num_features"]
    if prior_sampler is not draw_kernel_feature_paths or update_strategy is not gaussian_update:
        raise UnsupportedError("cells take no update_strategy, and of a prior_sampler num_features")
    snapshot, own = backend.snapshot, backend.snapshot.recognition.own_forward
    if snapshot.model.batch_shape or isinstance(backend, FantasyBackend) or own:
        raise UnsupportedError(
            "cells offer no sample paths for a batch of models, a fantasy or a subclass's own "
            "forward; use botorch.generation.MaxPosteriorSampling on candidates"
        )
    return PartitionedPaths(backend.derivation, sample_shape, features)


@DrawKernelFeaturePaths.register(PartitionedGP)
def _draw_prior_paths(model: PartitionedGP, **options: Any) -> SamplePath:
    _need_one_gp(model, "draw_kernel_feature_paths", "draw_matheron_paths")
    return DrawKernelFeaturePaths.dispatch(ExactGP)(model, **options)


@GaussianUpdate.register(PartitionedGP, _GaussianLikelihoodBase)
def _update_paths(model: PartitionedGP, likelihood: Any, **options: Any) -> SamplePath:
    _need_one_gp(model, "gaussian_update", "draw_matheron_paths")
    return GaussianUpdate.dispatch(ExactGP, type(likelihood))(model, likelihood, **options)


def _check_noisy_ei_model(model: Model, stock: Any = analytic._check_noisy_ei_model) -> None:
    """The analytic noisy EI has no dispatcher, so we extend its check, for our class alone."""
    stock(model)
    if isinstance(model, PartitionedGP):
        _need_one_gp(model, "the analytic noisy EI", "LogScaledExpectedImprovement")


analytic._check_noisy_ei_model = _check_noisy_ei_model


def _need_one_gp(model: PartitionedGP, what: str, instead: str) -> None:
    if not model.current_backend().is_one_gp:
        raise UnsupportedError(
            f"{what} takes the model for one plain GP, and this PartitionedGP answers from cells; "
            f"use {instead}, or a model with split=None"
        )
