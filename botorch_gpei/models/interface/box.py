"""The box that a `PartitionedGP` scales to the unit cube, and how it follows the data."""

from __future__ import annotations

import torch
from botorch.models.transforms.input import (
    AffineInputTransform,
    ChainedInputTransform,
    InputTransform,
    Normalize,
)
from torch import Tensor

from botorch_gpei.models.algebra import warn_of_tf32


def check_bounds(bounds: Tensor, d: int) -> None:
    if not isinstance(bounds, Tensor) or bounds.shape != (2, d):
        got = tuple(bounds.shape) if isinstance(bounds, Tensor) else type(bounds).__name__
        raise ValueError(f"bounds must be a tensor of shape 2 x {d}, got {got}")
    if not (bounds[1] - bounds[0]).isfinite().all():
        raise ValueError("bounds must be finite, without NaN")
    if (bounds[0] > bounds[1]).any():
        dim = int((bounds[0] > bounds[1]).nonzero()[0])
        raise ValueError(f"bounds: the lower bound exceeds the upper one in dimension {dim}")


def sides(box: Tensor) -> Tensor:
    """The lengths of the box's sides; 1 for one that has none."""
    width = box[1] - box[0]
    return torch.where(width > 0, width, 1.0)


def to_unit(box: Tensor, X: Tensor) -> Tensor:
    warn_of_tf32(box)
    return (X - box[0]) / sides(box)


def from_unit(box: Tensor, U: Tensor) -> Tensor:
    return torch.lerp(box[0], box[1], U)


def hull(*points: Tensor) -> Tensor:
    """The smallest box that holds all of these `n x d` points."""
    return torch.stack(torch.cat(points).aminmax(dim=0))


def first_box(Z: Tensor, transform: InputTransform | None) -> Tensor:
    """The box of a `Normalize`, or of the transformed training points `Z`. It holds them all."""
    unit = torch.stack([Z.new_zeros(Z.shape[-1]), Z.new_ones(Z.shape[-1])])
    box = hull(Z) if len(Z) else unit
    last = next(reversed(_training_steps(transform)), None)
    if isinstance(last, Normalize) and not last.reverse:
        columns = getattr(last, "indices", slice(None))
        box[:, columns] = hull(box, unit + (last.center - 0.5))[:, columns]
    # Data that never vary in a column say nothing of its range.
    room = box[0].abs().clamp_min(1.0) * (box[0] == box[1])
    return box + (unit - 0.5) * room


def untransformed(box: Tensor, transform: InputTransform | None) -> Tensor | None:
    """The box in the units of X; None unless the transform only shifts and scales the columns."""
    for step in reversed(_steps(transform)):
        always = step.transform_on_train and step.transform_on_eval and step.transform_on_fantasize
        if not (always and isinstance(step, AffineInputTransform) and (step.coefficient > 0).all()):
            return None
        box = step.untransform(box)
    return box


def _steps(transform: InputTransform | None) -> list[InputTransform]:
    if isinstance(transform, ChainedInputTransform):
        return [step for part in transform.values() for step in _steps(part)]
    return [] if transform is None else [transform]


def _training_steps(transform: InputTransform | None) -> list[InputTransform]:
    return [step for step in _steps(transform) if step.transform_on_train]
