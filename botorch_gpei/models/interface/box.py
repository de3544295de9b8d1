"""The box that a `PartitionedGP`'s cells cover, among its transformed inputs. It is in float64."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from botorch.models.transforms.input import (
    AffineInputTransform,
    ChainedInputTransform,
    InputTransform,
    Normalize,
)
from torch import Tensor

from botorch_gpei.models.tensor_table import spaced

from .data import refuse_rows

_FEWEST_SORTED, _MOST_SORTED = 10, 2048  # rows from which the bulk of an input is judged
_FAR = 3.0  # ranges of the middle nine tenths, beyond which a value lies far off
_STRETCHED = 4.0  # the factor by which far values must lengthen a side to mislead
_HELD_STILL = 0.1  # of an input's size, or of 1: the range below which it may not have been varied
_REACH = 1.5  # sizes. More would carry the mean further along it, with bands that are too narrow


def check_bounds(bounds: Tensor, d: int) -> None:
    if not isinstance(bounds, Tensor) or bounds.shape != (2, d):
        got = tuple(bounds.shape) if isinstance(bounds, Tensor) else type(bounds).__name__
        raise ValueError(f"bounds must be a tensor of shape 2 x {d}, got {got}")
    if not (bounds[1] - bounds[0]).isfinite().all():
        raise ValueError("bounds must be finite, without NaN")
    if (bounds[0] > bounds[1]).any():
        dim = int((bounds[0] > bounds[1]).nonzero()[0])
        raise ValueError(f"bounds: the lower bound exceeds the upper one in dimension {dim}")


@dataclass(frozen=True)
class Bounds:
    """The user's `bounds`, in the units and the dtype of X.

    Attributes:
        slack: By which rounding may overshoot a bound, as a share of its size.
    """

    box: Tensor
    slack: float

    @classmethod
    def of(cls, bounds: Tensor, X: Tensor) -> Bounds:
        check_bounds(bounds, X.shape[-1])
        # A float32 box must also hold the float64 points drawn from its decimal form.
        return cls(bounds.detach().clone(), _slack(bounds * 1.0)).to(X)

    @property
    def room(self) -> Tensor:
        """The box in which points must lie, rounding included."""
        return _padded(self.box, self.slack)

    def check_inside(self, X: Tensor, prefix: str = "") -> None:
        refuse_rows(f"{prefix}X lies outside bounds", X.clamp(*self.room) != X)

    def normalize(self) -> Normalize:
        """`Normalize` would divide by zero where a side has no length."""
        lower, upper = self.box.clone()
        upper = torch.where(upper > lower, upper, lower + lower.abs().clamp_min(1.0))
        return Normalize(len(lower), bounds=torch.stack([lower, upper]))

    def to(self, like: Tensor) -> Bounds:
        return Bounds(self.box.to(like), max(self.slack, _slack(like)))


def sides(box: Tensor) -> Tensor:
    """The lengths of the box's sides; 1 for one that has none."""
    width = box[1] - box[0]
    return torch.where(width > 0, width, 1.0)


def to_unit(box: Tensor, X: Tensor) -> Tensor:
    return (X - box[0]) / sides(box)


def from_unit(box: Tensor, U: Tensor) -> Tensor:
    return torch.lerp(box[0], box[1], U)


def hull(*points: Tensor) -> Tensor:
    """The smallest box that holds all of these `... x n x d` points."""
    rows = torch.cat([each.detach().flatten(0, -2) for each in points])
    return torch.stack(rows.aminmax(dim=0)).double()


def holding(box: Tensor, Z: Tensor) -> Tensor:
    """The very box if it holds these points, and else a larger one."""
    low, high = _padded(box, _slack(box))
    return box if ((low <= Z) & (high >= Z)).all() else hull(box, Z)


def first_box(Z: Tensor, transform: InputTransform | None, bounds: Bounds | None) -> Tensor:
    """The box of the bounds, of a `Normalize`, or of the transformed points `Z`, which it holds."""
    if bounds is not None:
        corners = bounds.box if transform is None else transform.preprocess_transform(bounds.box)
        if corners.isfinite().all():
            return holding(hull(corners), Z)
    unit = unit_cube(Z)
    box = hull(Z) if Z.numel() else unit.clone()
    if (last := _last_normalize(transform)) is not None:
        columns = getattr(last, "indices", slice(None))
        box[:, columns] = hull(box, unit + (last.center - 0.5))[:, columns]
    # Data that never vary in a column say nothing of its range.
    room = box[0].abs().clamp_min(1.0) * (box[0] == box[1])
    return box + (unit - 0.5) * room


def unit_cube(like: Tensor) -> Tensor:
    """For points like these."""
    return torch.arange(2.0, dtype=torch.float64, device=like.device).outer(
        like.new_ones(like.shape[-1], dtype=torch.float64)
    )


def other_spans(box: Tensor, U: Tensor, transform: InputTransform | None) -> Tensor:
    """For each input, the log of a length that may suit it better than its side, over that.

    One far value stretches a side, and an input that was held still has a tiny one. Where neither
    is so, or a `Normalize` states the range, the answer is 0. `U` are the `n x d` unit points.
    """
    if len(U) < _FEWEST_SORTED:
        return torch.zeros_like(box[0])
    U = U[spaced(len(U), _MOST_SORTED, U.device)].sort(0).values
    outer = max(1, len(U) // 20)
    low, high = U[outer], U[-1 - outer]
    ordinary = (U - U.clamp(low, high)).abs() <= _FAR * (high - low)
    bulk = sides(hull(U.where(ordinary, low)))
    size = box.abs().amax(0).clamp_min(1.0) / sides(box)
    spans = bulk.where(_STRETCHED * bulk < 1, 1.0)
    spans = torch.where(_HELD_STILL * size > 1, _REACH * size, spans).log()
    if (last := _last_normalize(transform)) is not None and not last.learn_bounds:
        columns = getattr(last, "indices", slice(None))
        spans[columns] *= (sides(box) > _STRETCHED)[columns]
    return spans


def untransformed(box: Tensor, transform: InputTransform | None) -> Tensor | None:
    """The box in the units of X; None unless the transform only shifts and scales the columns."""
    for step in reversed(_steps(transform)):
        always = step.transform_on_train and step.transform_on_eval and step.transform_on_fantasize
        affine = isinstance(step, AffineInputTransform) and not step.batch_shape
        if not (always and affine and (step.coefficient > 0).all()):
            return None
        # Not by `untransform`, which would turn the buffers of a float32 model into float64.
        factor, offset = step.coefficient.detach(), step.offset.detach()
        columns, box = getattr(step, "indices", slice(None)), box.clone()
        part = box[:, columns]
        box[:, columns] = (part - offset) / factor if step.reverse else part * factor + offset
    return box


def _slack(like: Tensor) -> float:
    return 4 * torch.finfo(like.dtype).eps


def _padded(box: Tensor, slack: float) -> Tensor:
    margin = slack * box.abs().amax(0)
    return torch.stack([box[0] - margin, box[1] + margin])


def _steps(transform: InputTransform | None) -> list[InputTransform]:
    if isinstance(transform, ChainedInputTransform):
        return [step for part in transform.values() for step in _steps(part)]
    return [] if transform is None else [transform]


def _last_normalize(transform: InputTransform | None) -> Normalize | None:
    """The last step that training points take, if that is a `Normalize`."""
    last = next((step for step in reversed(_steps(transform)) if step.transform_on_train), None)
    return last if isinstance(last, Normalize) and not last.reverse else None
