"""The observations of a `PartitionedGP` as the user gave them, and their checks."""

from __future__ import annotations

import torch
from botorch.exceptions.errors import UnsupportedError
from torch import Tensor

from botorch_gpei.models.tensor_table import Table


class TrainingData(Table):
    X: Tensor  # n x d
    Y: Tensor  # n x m
    Yvar: Tensor  # n x m, NaN where unknown


class BatchedDataError(UnsupportedError, ValueError):
    """Training data have a batch dimension."""


def empty_like(train_X: Tensor, train_Y: Tensor) -> TrainingData:
    """A table for data of this shape, dtype and device."""
    if not isinstance(train_X, Tensor) or train_X.dtype not in (torch.float32, torch.float64):
        raise TypeError("train_X must be a float32 or float64 tensor")
    if train_X.ndim > 2:
        raise BatchedDataError(
            f"train_X must have shape n x d, got {tuple(train_X.shape)}: a PartitionedGP takes no "
            "batched training data, since each batch would need its own cells. Fit one model for "
            "each batch, or use SingleTaskGP"
        )
    if train_X.ndim != 2 or not train_X.shape[-1]:
        raise ValueError(f"train_X must have shape n x d, got {tuple(train_X.shape)}")
    has_columns = isinstance(train_Y, Tensor) and train_Y.ndim == 2 and train_Y.shape[-1]
    Y = train_X.new_zeros(0, train_Y.shape[-1] if has_columns else 1)
    return TrainingData(X=train_X.detach()[:0].clone(), Y=Y, Yvar=Y.clone())


def check_data(
    X: Tensor, Y: Tensor, Yvar: Tensor | None, like: TrainingData, room: Tensor | None, prefix: str
) -> tuple[Tensor, Tensor, Tensor]:
    """New rows for the table `like`. `room` is the box that the points must lie in, if any."""
    given = {"X": X, "Y": Y} | ({} if Yvar is None else {"Yvar": Yvar})
    for name, tensor in given.items():
        if not isinstance(tensor, Tensor):
            raise TypeError(f"{prefix}{name} must be a tensor, got {type(tensor).__name__}")
        width = getattr(like, name).shape[-1]
        if tensor.ndim != 2 or tensor.shape != (len(X), width):
            raise ValueError(
                f"{prefix}{name} must have shape n x {width}, with one row an observation "
                f"and no batch dimension, got {tuple(tensor.shape)}"
            )
        if tensor.device != like.X.device:
            raise ValueError(f"{prefix}{name} is on {tensor.device}, the model on {like.X.device}")
    X, Y = X.detach().to(like.X), Y.detach().to(like.X)
    Yvar = torch.full_like(Y, torch.nan) if Yvar is None else Yvar.detach().to(like.X)
    faults = {
        "X holds NaN or infinity": ~X.isfinite().all(-1),
        "Y holds NaN or infinity": ~Y.isfinite().all(-1),
        "Yvar is negative or infinite": ((Yvar < 0) | Yvar.isinf()).any(-1),
    }
    if room is not None:
        faults["X lies outside bounds"] = (X.clamp(room[0], room[1]) != X).any(-1)
    found = torch.stack(list(faults.values())).nonzero()
    if len(found):
        fault, row = found[0].tolist()
        raise ValueError(f"{prefix}{list(faults)[fault]}, in row {row}")
    return X, Y, Yvar


def check_points(X: Tensor, name: str, like: Tensor) -> Tensor:
    """`... x q x d` points at which to predict, in the dtype of the `n x d` points `like`."""
    d = like.shape[-1]
    if X.ndim < 2 or X.shape[-1] != d:
        raise ValueError(f"{name} must have shape ... x q x {d}, got {tuple(X.shape)}")
    if X.device != like.device:
        raise ValueError(f"{name} is on {X.device}, the model on {like.device}")
    if not X.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity")
    return X.to(like)
