"""BoTorch's input and outcome transforms, as a `PartitionedGP` applies them to its data."""

from __future__ import annotations

from typing import Any

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform, Standardize
from torch import Tensor

KINDS = {"input_transform": InputTransform, "outcome_transform": OutcomeTransform}


def check_transform(name: str, transform: Any) -> None:
    if transform is None:
        return
    if not isinstance(transform, KINDS[name]):
        raise TypeError(f"{name} must be a BoTorch {KINDS[name].__name__}, got {transform!r}")
    if any(parameter.requires_grad for parameter in transform.parameters()):
        raise UnsupportedError(
            f"{name} ({type(transform).__name__}) learns by autograd, and the fit of a "
            "PartitionedGP has no gradients. Freeze it with requires_grad_(False), use "
            "SingleTaskGP, or use botorch_gpei.Search, which learns warps of its own"
        )


@torch.no_grad()
def learn(
    inputs: InputTransform | None, outcomes: OutcomeTransform | None, X: Tensor, Y: Tensor
) -> None:
    """Let the transforms take their statistics from the data, and leave them in eval mode."""
    for transform in (inputs, outcomes):
        if transform is not None:
            transform.to(X).train()
    if len(X) and inputs is not None:
        X = inputs(X)
    if len(X) and outcomes is not None:
        outcomes(Y, None, X=X)
    for transform in (inputs, outcomes):
        if transform is not None:
            transform.eval()


def only_scales(transform: OutcomeTransform | None) -> bool:
    """Whether it is a `Standardize`, whose work the cells' own output scaling takes over."""
    return type(transform) is Standardize


@torch.no_grad()
def transform_data(
    inputs: InputTransform | None,
    warp: OutcomeTransform | None,
    X: Tensor,
    Y: Tensor,
    Yvar: Tensor,
) -> tuple[Tensor, Tensor, Tensor]:
    """Training data as the cells see them. NaN in `Yvar` means unknown."""
    if inputs is not None:
        X = inputs.preprocess_transform(X)
        if X.ndim != 2 or len(X) != len(Y):
            raise UnsupportedError("input_transform must give one point for each training point")
        if not X.isfinite().all():
            raise ValueError("input_transform turns a training point into NaN or infinity")
    if warp is not None:
        Y, warped = warp(Y, None if Yvar.isnan().all() else Yvar, X=X)
        if Y.shape != Yvar.shape:
            raise UnsupportedError("outcome_transform must keep the shape of train_Y")
        if not Y.isfinite().all():
            raise ValueError("outcome_transform turns an observation into NaN or infinity")
        Yvar = Yvar if warped is None else warped
    return X, Y, Yvar


def scaling_buffers(shift: Tensor, scale: Tensor) -> dict[str, Tensor]:
    """The state of a `Standardize` with these `m` means and deviations."""
    return {
        "means": shift.view(1, -1),
        "stdvs": scale.view(1, -1),
        "_stdvs_sq": scale.square().view(1, -1),
        "_is_trained": torch.ones_like(shift.sum(), dtype=torch.bool),
    }
