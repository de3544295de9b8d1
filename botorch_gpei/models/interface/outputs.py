"""Some of a model's outputs: their posterior, or a model of their own."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import Kernel
from torch.nn import Module, Parameter


def check_indices(indices: Sequence[int], outputs: int) -> list[int]:
    if not len(indices) or not all(-outputs <= i < outputs for i in indices):
        raise ValueError(f"the model has {outputs} output(s), got the indices {indices}")
    return [i % outputs for i in indices]


def posterior_of(normal: MultivariateNormal, chosen: list[int]) -> GPyTorchPosterior:
    """Of these outputs, where all outputs are the last batch dimension."""
    mean, covariance = normal.mean, normal.lazy_covariance_matrix
    normals = [MultivariateNormal(mean[..., i, :], covariance[..., i, :, :]) for i in chosen]
    if len(normals) > 1:
        return GPyTorchPosterior(MultitaskMultivariateNormal.from_independent_mvns(normals))
    return GPyTorchPosterior(normals[0])


def keep_outputs(root: Module, batch: torch.Size, index: tuple[Any, ...], kept: torch.Size) -> None:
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
