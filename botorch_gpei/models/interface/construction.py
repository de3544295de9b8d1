"""What a `PartitionedGP` hands to `SingleTaskGP`: its transformed data, and its modules."""

from __future__ import annotations

import warnings
from typing import Any

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import Likelihood
from torch import Tensor

from .data import refuse_rows
from .defaults import default_likelihood
from .noise import RowLikelihood, fixed_noise

_KINDS = {"input_transform": InputTransform, "outcome_transform": OutcomeTransform}


def empty_like(train_X: Tensor, train_Y: Tensor) -> tuple[Tensor, int]:
    """No points, of the shape, dtype and device of `train_X`; and the number of outputs."""
    if not isinstance(train_X, Tensor) or train_X.dtype not in (torch.float32, torch.float64):
        raise TypeError("train_X must be a float32 or float64 tensor")
    if train_X.ndim < 2 or not train_X.shape[-1]:
        raise ValueError(f"train_X must have shape n x d, got {tuple(train_X.shape)}")
    has_columns = isinstance(train_Y, Tensor) and train_Y.ndim > 1 and train_Y.shape[-1]
    return train_X[..., :0, :].detach(), train_Y.shape[-1] if has_columns else 1


def check_transform(name: str, transform: Any, noise_variance: float | None) -> None:
    if transform is None:
        return
    if not isinstance(transform, _KINDS[name]):
        raise TypeError(f"{name} must be a BoTorch {_KINDS[name].__name__}, got {transform!r}")
    if noise_variance and name == "outcome_transform" and type(transform) is not Standardize:
        raise ValueError("noise_variance is in units of Y, which outcome_transform warps")


@torch.no_grad()
def learn_inputs(transform: InputTransform | None, X: Tensor) -> Tensor:
    """Let the transform take its statistics from the points, and return them transformed."""
    if transform is None:
        return X
    transform.to(X).train()
    Z = transform(X) if X.numel() else transform.preprocess_transform(X)
    refuse_rows("input_transform turns a training point into NaN or infinity", ~Z.isfinite())
    return Z


def ready_to_learn(transform: OutcomeTransform | None, Y: Tensor) -> OutcomeTransform | None:
    if isinstance(transform, Standardize) and not Y.numel():  # there is nothing to learn from
        transform._is_trained = torch.ones_like(transform._is_trained)
    return transform if transform is None else transform.to(Y).train()


def chosen_likelihood(given: Likelihood | None, stated: Tensor, fixed: bool) -> Likelihood:
    """`stated` has each row's variance, or NaN. `fixed` says that later rows will have one too."""
    known = ~stated.isnan()
    if given is not None:
        if known.any():
            message = "likelihood sets the noise, so train_Yvar has no effect, as in SingleTaskGP"
            warnings.warn(message, stacklevel=3)
        return given
    if fixed or (known.all() and known.any()):
        return fixed_noise(stated)
    learned = default_likelihood(stated, stated.shape[:-1])
    return RowLikelihood(learned, stated) if known.any() else learned


def check_kernel(kernel: Any, d: int | None) -> None:
    """`d` is None where a subclass decides what the kernel sees."""
    if not isinstance(kernel, torch.nn.Module):
        raise TypeError(f"covar_module must be a GPyTorch kernel, got {type(kernel).__name__}")
    base: Any = kernel.base_kernel if type(kernel) is ScaleKernel else kernel
    on_all = type(base) in (MaternKernel, RBFKernel) and kernel.active_dims is None
    if on_all and d is not None and base.ard_num_dims not in (None, 1, d):
        raise ValueError(f"covar_module has {base.ard_num_dims} lengthscales for {d} dimensions")
