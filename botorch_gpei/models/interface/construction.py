"""What a `PartitionedGP` hands to `SingleTaskGP`: its transformed data, and its modules."""

from __future__ import annotations

import warnings
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import Likelihood
from torch import Tensor
from torch.nn import Parameter

from botorch_gpei.models.cells.state import scaling_for

from .box import Frame
from .data import as_points, only_scales, real_rows, refuse_rows, results_of, set_results
from .defaults import default_likelihood
from .noise import RowLikelihood, fixed_noise
from .recognition import radial_form

KINDS = {"input_transform": InputTransform, "outcome_transform": OutcomeTransform}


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
    if not isinstance(transform, KINDS[name]):
        raise TypeError(f"{name} must be a BoTorch {KINDS[name].__name__}, got {transform!r}")
    if noise_variance and name == "outcome_transform" and not only_scales(transform):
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


def chosen_likelihood(given: Likelihood | None, stated: Tensor, fixed: bool, bounds: bool) -> Any:
    """`stated` has each row's variance, or NaN. `fixed` says that later rows will have one too."""
    known = ~stated.isnan()
    if given is not None:
        if known.any():
            message = "likelihood sets the noise, so train_Yvar has no effect, as in SingleTaskGP"
            warnings.warn(message, stacklevel=3)
        return deepcopy(given) if bounds else given
    if fixed or (known.all() and known.any()):
        return fixed_noise(stated)
    learned = default_likelihood(stated, stated.shape[:-1])
    return RowLikelihood(learned, stated, by_row=True) if bounds or known.any() else learned


def checked_kernel(kernel: Any, d: int | None, bounds: bool) -> Kernel:
    """With `bounds`, it is a copy; a Matern or an RBF then gets a lengthscale for each input."""
    if not isinstance(kernel, torch.nn.Module):
        raise TypeError(f"covar_module must be a GPyTorch kernel, got {type(kernel).__name__}")
    if d is None:  # a subclass decides what the kernel sees
        return deepcopy(kernel) if bounds else kernel
    base = kernel.base_kernel if type(kernel) is ScaleKernel else kernel
    radial = type(base) in (MaternKernel, RBFKernel)
    if radial and kernel.active_dims is None and base.ard_num_dims not in (None, 1, d):
        raise ValueError(f"covar_module has {base.ard_num_dims} lengthscales for {d} dimensions")
    if not bounds:
        return kernel
    kernel = deepcopy(kernel)
    for link in radial_form(kernel, d)[1][:1]:
        each = link.raw.detach().expand(*link.raw.shape[:-1], d).clone()
        link.owner.ard_num_dims = d
        link.owner.raw_lengthscale = Parameter(each, link.raw.requires_grad)
    return kernel


def first_scaling(targets: Tensor, standardize: bool) -> Tensor:
    """Each GP's shift and scale, for a model that has no transform for that."""
    if not standardize:
        return torch.arange(2, dtype=torch.float64, device=targets.device)[None]
    rows = targets.detach().reshape(targets.shape[:-1].numel(), targets.shape[-1])
    return torch.stack([torch.stack(scaling_for(y)) for y in rows])


def replace_transform(model: Any, name: str, transform: Any) -> bool:
    """Give the model another transform, or None. Return whether it must be fitted again.

    One that has already seen data, or leaves the training data as they are, only takes the place
    of the old one, as in `SingleTaskGP`. Any other learns from the data and is applied to them.
    """
    check_transform(name, transform, model._noise_variance)
    cells, m = model._followed(), model.num_outputs
    used = transform is not None and (
        not transform.training or getattr(transform, "_is_trained", False)
    )
    Z = as_points(real_rows(model)[0], m)
    if name == "input_transform":
        state = vars(model)
        raw = state["_original_train_inputs"] if model._has_transformed_inputs else None
        X = as_points(state["train_inputs"][0] if raw is None else raw, m)
        new = transform.to(X).preprocess_transform(X) if used else learn_inputs(transform, X)
        changes = new.shape != Z.shape or not torch.equal(new, Z)
    else:
        changes = not used
    if changes:
        model._refuse_in_a_fantasy(f"another {name}")
    if changes and name == "outcome_transform":
        Y, Yvar = results_of(model)
        set_results(model, ready_to_learn(transform, Y), Y, Yvar)
    if name == "input_transform":
        model._revert_to_original_inputs()
    model._modules.pop(name, None)
    if transform is not None:
        model.add_module(name, transform.train(model.training and name == "input_transform"))
    if not model.training:
        model._set_transformed_inputs()
    if not changes:
        return False
    fitted = cells.fitted_rows > 0 or any(core.fitted for core in cells.built)
    cells.start_again()
    if name == "input_transform":
        frame = Frame.of(new, transform, cells.frame.bounds)
        cells.frame = replace(frame, slack=cells.frame.slack)
    else:
        cells.standardizes, cells.scaling = False, first_scaling(Z, False)
    return fitted
