"""Some of a model's outputs: their posterior, or a model of their own."""

from __future__ import annotations

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import torch
from botorch.models.utils import gpt_posterior_settings
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from torch import Tensor
from torch.nn import Module, Parameter

from .data import as_inputs
from .noise import RowLikelihood, state_noise, stated_noise


def check_indices(indices: Sequence[int], outputs: int) -> list[int]:
    if not len(indices) or not all(-outputs <= i < outputs for i in indices):
        raise ValueError(f"the model has {outputs} output(s), got the indices {indices}")
    return [i % outputs for i in indices]


def posterior_of(
    model: Any, chosen: list[int], X: Tensor, noise: bool | Tensor, posterior_transform: Any
) -> Posterior:
    """`SingleTaskGP` cannot do this for one output, nor under an outcome transform."""
    Z = model.eval().transform_inputs(X)
    with gpt_posterior_settings():
        inputs = as_inputs(Z, model.num_outputs)
        normal = model._apply_noise(inputs, model(inputs), noise)
    mean, covariance = normal.mean, normal.lazy_covariance_matrix
    normals = [MultivariateNormal(mean[..., i, :], covariance[..., i, :, :]) for i in chosen]
    if len(normals) > 1:
        normals = [MultitaskMultivariateNormal.from_independent_mvns(normals)]
    posterior = GPyTorchPosterior(normals[0])
    if hasattr(model, "outcome_transform"):
        transform = model.outcome_transform.subset_output(chosen)
        posterior = transform.untransform_posterior(posterior, X=Z)
    return posterior if posterior_transform is None else posterior_transform(posterior, X=Z)


def subset(model: Any, chosen: list[int]) -> Any:
    cells, batch = model._followed(), model._aug_batch_shape
    part = model._copy_with(cells.blank(cells.split))
    index = (*[slice(None)] * (len(batch) - 1), chosen if len(chosen) > 1 else chosen[0])
    part._num_outputs = len(chosen)
    part._aug_batch_shape = batch[:-1] + (len(chosen),) * (len(chosen) > 1)
    for module in (part.covar_module, part.mean_module, part.likelihood):
        _keep(module, batch, index, part._aug_batch_shape)
    if (stated := stated_noise(part.likelihood)) is not None:
        state_noise(part.likelihood, stated.expand_as(model.train_targets)[index])
    if isinstance(part.likelihood, RowLikelihood):
        part.likelihood.factor = part.likelihood.factor[index]
    if model._original_train_inputs is not None:
        part._original_train_inputs = model._original_train_inputs[index]
    part.set_train_data(model.train_inputs[0][index], model.train_targets[index], strict=False)
    if hasattr(model, "outcome_transform"):
        part.add_module("outcome_transform", model.outcome_transform.subset_output(chosen))
    gps = torch.arange(batch.numel(), device="cpu").view(batch)[index].flatten().tolist()
    part._cells.scaling = cells.scaling_by_gp[gps]
    part._followed()
    if cells.built:
        part._cells.build(part, deepcopy([cells.built[gp].state for gp in gps]))
        part._cells.show(part)
    return part


def _keep(root: Module, batch: torch.Size, index: tuple[Any, ...], kept: torch.Size) -> None:
    """Cut the batched parameters of these modules down to those at `index`, in place."""
    for module in root.modules():
        declared = "_batch_shape" if isinstance(module, Kernel) else "batch_shape"
        if vars(module).get(declared, batch) != batch:
            continue
        for name, old in list(module.named_parameters(recurse=False)):
            if old.shape[: len(batch)] == batch:
                setattr(module, name, Parameter(old.detach()[index].clone(), old.requires_grad))
        if declared in vars(module):
            setattr(module, declared, kept)
