"""A model's training data: their checks, their layout, and how rows are added to them."""

from __future__ import annotations

from typing import Any

import torch
from botorch import settings
from botorch.models.transforms.outcome import Standardize
from torch import Tensor

from botorch_gpei.models.tensor_table import Table


def check_data(
    X: Tensor, Y: Tensor, Yvar: Tensor | None, like: Tensor, outputs: int, prefix: str = ""
) -> tuple[Tensor, Tensor, Tensor]:
    """Copies of new rows for points like `like`, with NaN for an unknown variance."""
    given = {"X": X, "Y": Y} | ({} if Yvar is None else {"Yvar": Yvar})
    batch = like.shape[:-2]
    for name, tensor in given.items():
        if not isinstance(tensor, Tensor):
            raise TypeError(f"{prefix}{name} must be a tensor, got {type(tensor).__name__}")
        width = like.shape[-1] if name == "X" else outputs
        if name == "Yvar" and tensor.shape == Y.shape[-2:]:  # all batches may share it
            tensor = tensor.expand_as(Y)
        if tensor.ndim < 2 or tensor.shape != (*batch, X.shape[-2], width):
            batches = f"the batch shape {tuple(batch)}" if batch else "no batch dimension"
            raise ValueError(
                f"{prefix}{name} must have shape n x {width}, with one row an observation "
                f"and {batches}, got {tuple(tensor.shape)}"
            )
        if tensor.device != like.device:
            raise ValueError(f"{prefix}{name} is on {tensor.device}, the model on {like.device}")
    Yvar = torch.full_like(Y, torch.nan, dtype=like.dtype) if Yvar is None else Yvar.expand_as(Y)
    X, Y, Yvar = ((t if is_tracked(t) else t.detach()).to(like, copy=True) for t in (X, Y, Yvar))
    masked = Y.isnan() & settings.validate_input_scaling.off()  # for GPyTorch's policy on NaN
    refuse_rows(f"{prefix}X holds NaN or infinity", ~X.isfinite())
    refuse_rows(f"{prefix}Y holds NaN or infinity", ~(Y.isfinite() | masked))
    refuse_rows(f"{prefix}Yvar is negative or infinite", (Yvar < 0) | Yvar.isinf())
    return X, Y, Yvar


def refuse_rows(fault: str, found: Tensor) -> None:
    if found.any():
        raise ValueError(f"{fault}, in row {int(found.nonzero()[0, -2])}")


def is_tracked(data: Tensor) -> bool:
    """Whether gradients in these data are wanted, and are not just left over from their making."""
    return data.requires_grad and (data.is_leaf or settings.propagate_grads.on())


def check_points(X: Tensor, name: str, like: Tensor) -> Tensor:
    """`... x q x d` points at which to predict, in the dtype of the points `like`."""
    d = like.shape[-1]
    if X.ndim < 2 or X.shape[-1] != d:
        raise ValueError(f"{name} must have shape ... x q x {d}, got {tuple(X.shape)}")
    if X.device != like.device:
        raise ValueError(f"{name} is on {X.device}, the model on {like.device}")
    if not X.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity")
    return X.to(like)


def as_targets(Y: Tensor) -> Tensor:
    """`... x n x m` values, laid out as `train_targets`: several outputs are a batch dimension."""
    return Y.mT if Y.shape[-1] > 1 else Y.squeeze(-1)


def as_columns(targets: Tensor, outputs: int) -> Tensor:
    return targets.mT if outputs > 1 else targets.unsqueeze(-1)


def as_inputs(X: Tensor, outputs: int) -> Tensor:
    """`... x n x d` points, laid out as `train_inputs`: once for each of several outputs."""
    return X if outputs == 1 else X.unsqueeze(-3).expand(*X.shape[:-2], outputs, -1, -1)


def as_points(inputs: Tensor, outputs: int) -> Tensor:
    return inputs if outputs == 1 else inputs[..., 0, :, :]


def appended(old: Tensor, new: Tensor) -> Tensor:
    """The rows of two `... x n x d` tensors, in their common batch shape."""
    batch = torch.broadcast_shapes(old.shape[:-2], new.shape[:-2])
    return torch.cat([old.expand(*batch, -1, -1), new.expand(*batch, -1, -1)], -2)


def only_scales(transform: Any) -> bool:
    """Whether an outcome transform is one that the cells' own output scaling can stand in for."""
    return type(transform) is Standardize and bool(transform._is_trained)


def transformed(transform: Any, Y: Tensor, Yvar: Tensor, Z: Tensor) -> tuple[Tensor, Tensor]:
    """Results and their variances after an outcome transform, laid out as `train_targets`."""
    if transform is not None and Y.numel():
        known = Y.isfinite()
        Y, stated = transform(Y, None if Yvar.isnan().all() else Yvar, X=Z)
        refuse_rows("outcome_transform turns a result into NaN or infinity", known & ~Y.isfinite())
        Yvar = Yvar if stated is None else stated
    return as_targets(Y), as_targets(Yvar)


class Growth:
    """Appends rows to a model's tensors at a constant amortised cost."""

    def __init__(self) -> None:
        self._tables: dict[str, tuple[Table, Tensor]] = {}

    def __call__(self, name: str, old: Tensor, new: Tensor, dim: int) -> Tensor:
        table: Any
        table, last = self._tables.get(name, (None, None))
        if last is not old:
            table = Table(rows=old.detach().movedim(dim, 0).clone())
        table.extend(new.shape[dim], rows=new.detach().movedim(dim, 0))
        rows = table.rows.data.movedim(0, dim)  # `.data`, so that the next rows do not outdate it
        self._tables[name] = table, rows
        return rows

    def __deepcopy__(self, memo: dict[int, Any]) -> Growth:
        return Growth()
