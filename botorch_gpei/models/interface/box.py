"""The box that a `PartitionedGP` scales to the unit cube, and how it follows the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from botorch.models.transforms.input import (
    AffineInputTransform,
    ChainedInputTransform,
    InputTransform,
    Normalize,
)
from torch import Tensor

from botorch_gpei.models.algebra import warn_of_tf32
from botorch_gpei.models.tensor_table import spaced

from .data import refuse_rows

_FEWEST_SORTED, _MOST_SORTED = 10, 2048  # rows from which the bulk of an input is judged
_FAR = 3.0  # ranges of the middle nine tenths, beyond which a value lies far off
_STRETCHED = 4.0  # the factor by which far values must lengthen a side to mislead
_HELD_STILL = 0.1  # of an input's size, or of 1: the range below which it may not have been varied
_REACH = 2.0  # sizes; what the other inputs say then carries over to its other values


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
    """The smallest box that holds all of these `... x n x d` points."""
    return torch.stack(torch.cat([each.detach().flatten(0, -2) for each in points]).aminmax(dim=0))


def first_box(Z: Tensor, transform: InputTransform | None) -> Tensor:
    """The box of a `Normalize`, or of the transformed training points `Z`. It holds them all."""
    unit = torch.stack([Z.new_zeros(Z.shape[-1]), Z.new_ones(Z.shape[-1])])
    box = hull(Z) if Z.numel() else unit
    last = next(reversed(_training_steps(transform)), None)
    if isinstance(last, Normalize) and not last.reverse:
        columns = getattr(last, "indices", slice(None))
        box[:, columns] = hull(box, unit + (last.center - 0.5))[:, columns]
    # Data that never vary in a column say nothing of its range.
    room = box[0].abs().clamp_min(1.0) * (box[0] == box[1])
    return box + (unit - 0.5) * room


@dataclass(frozen=True)
class Frame:
    """Where a model's cells lie, among its transformed inputs.

    Attributes:
        box: What the cells cover.
        bounds: The user's, in the units of X; or None.
        kernel_box: With `bounds`, what the modules see as the unit cube.
        slack: By which rounding may overshoot a bound, as a share of its size.
    """

    box: Tensor
    bounds: Tensor | None
    kernel_box: Tensor | None
    slack: float

    @classmethod
    def of(cls, Z: Tensor, transform: InputTransform | None, bounds: Tensor | None) -> Frame:
        """For the transformed training points `Z`."""
        slack = 4 * torch.finfo(Z.dtype).eps
        box = first_box(Z, transform)
        if bounds is None:
            return cls(box, None, None, slack)
        # A float32 box must also hold the float64 points drawn from its decimal form.
        slack = max(slack, 4 * torch.finfo((bounds * 1.0).dtype).eps)
        bounds = bounds.detach().to(Z, copy=True)
        if transform is None:
            box = bounds
        elif (corners := transform.preprocess_transform(bounds).detach()).isfinite().all():
            box = hull(corners, Z)
        return cls(box, bounds, box, slack)

    @property
    def room(self) -> Tensor | None:
        """The box in which points X must lie, rounding included; None if any will do."""
        return None if self.bounds is None else self._padded(self.bounds)

    @property
    def kernel_sides(self) -> Tensor:
        """The sides of the box, as the modules measure them."""
        return sides(self.box) / (1.0 if self.kernel_box is None else sides(self.kernel_box))

    def other_spans(self, U: Tensor) -> Tensor:
        """For each input, the log of a length that may suit it better than its side, over that.

        One far value stretches a side, and an input that was held still has a tiny one. Where
        neither is so, or the user gave the box, the answer is 0. `U` are the `n x d` unit points.
        """
        if self.bounds is not None or len(U) < _FEWEST_SORTED:
            return torch.zeros_like(self.box[0])
        U = U[spaced(len(U), _MOST_SORTED, U.device)].sort(0).values
        outer = max(1, len(U) // 20)
        low, high = U[outer], U[-1 - outer]
        ordinary = (U - U.clamp(low, high)).abs() <= _FAR * (high - low)
        bulk = sides(hull(U.where(ordinary, low)))
        size = self.box.abs().amax(0).clamp_min(1.0) / sides(self.box)
        spans = bulk.where(_STRETCHED * bulk < 1, 1.0)
        return torch.where(_HELD_STILL * size > 1, _REACH * size, spans).log()

    def check_inside(self, X: Tensor, prefix: str = "") -> None:
        if (room := self.room) is not None:
            refuse_rows(f"{prefix}X lies outside bounds", X.clamp(room[0], room[1]) != X)

    def around(self, Z: Tensor, transform: InputTransform | None) -> Frame:
        """The frame for a first cover of these points."""
        return self if self.bounds is not None else replace(self, box=first_box(Z, transform))

    def holding(self, Z: Tensor) -> Frame:
        inside = (Z.clamp(*self._padded(self.box)) == Z).all()
        return self if inside else replace(self, box=hull(self.box, Z))

    def to(self, like: Tensor) -> Frame:
        boxes = (None if box is None else box.to(like) for box in (self.bounds, self.kernel_box))
        slack = max(self.slack, 4 * torch.finfo(like.dtype).eps)
        return Frame(self.box.to(like), next(boxes), next(boxes), slack)

    def _padded(self, box: Tensor) -> Tensor:
        margin = self.slack * box.abs().amax(0)
        return torch.stack([box[0] - margin, box[1] + margin])


def untransformed(box: Tensor, transform: InputTransform | None) -> Tensor | None:
    """The box in the units of X; None unless the transform only shifts and scales the columns."""
    for step in reversed(_steps(transform)):
        always = step.transform_on_train and step.transform_on_eval and step.transform_on_fantasize
        affine = isinstance(step, AffineInputTransform) and not step.batch_shape
        if not (always and affine and (step.coefficient > 0).all()):
            return None
        box = step.untransform(box).detach()
    return box


def _steps(transform: InputTransform | None) -> list[InputTransform]:
    if isinstance(transform, ChainedInputTransform):
        return [step for part in transform.values() for step in _steps(part)]
    return [] if transform is None else [transform]


def _training_steps(transform: InputTransform | None) -> list[InputTransform]:
    return [step for step in _steps(transform) if step.transform_on_train]
