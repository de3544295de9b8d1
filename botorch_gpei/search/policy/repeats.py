"""When a point is worth evaluating again."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_gpei.acquisition.improvement import log_h
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.cube_transform import CubeTransform
from botorch_gpei.search.surrogate.fitted import FittedSurrogate
from botorch_gpei.search.surrogate.outcomes import Outcomes

from .request import Request


def noise_probe(outcomes: Outcomes, request: Request) -> Tensor | None:
    """A leading point, if a repeat is due to tell noise from detail.

    One is due for each doubling of the results, and for a result that the models do not believe.
    """
    unsure = [surrogate for surrogate in outcomes.modelled if not surrogate.repeats.exact]
    if not unsure or request.domain.box is not None:
        return None
    surrogate, points, pending = unsure[0], outcomes.points, request.pending
    if pending is not None and surrogate.repeats.tried(pending).any():
        return None
    _, point, confirmed = (
        surrogate.contest(surrogate.warp) if outcomes.plain else (None, None, False)
    )
    if point is None or confirmed or surrogate.repeats.repeated(point):
        stated = all(surrogate.repeats.stated for surrogate in unsure)
        if (
            stated
            or len(points) >> max(s.repeats.count for s in outcomes.modelled)
            < surrogate.tuning.probe_after
        ):
            return None
        best = points.Y[:, :1].nan_to_num(-math.inf).argmax(0)
        point = points.U[best if outcomes.plain else outcomes.shortlist[:1]][0]
    return point if request.choices is None or (request.choices == point).all(-1).any() else None


def best_repeat(
    surrogate: FittedSurrogate,
    model: UnitModel,
    transform: CubeTransform,
    U: Tensor | None,
    omega: float,
) -> tuple[Tensor, float] | None:
    """Of the tried points `U`, the one whose repeat promises most, and the log of that promise.

    EI at the incumbent stays positive under noise, whether or not a repeat could change anything. This
    is the EI of the *recommendation*: a repeat moves a point's mean by a part of its deviation, and
    gains only if that takes it past the incumbent, or takes the incumbent below the runner-up.
    """
    if U is None or not len(U) or surrogate.repeats.exact:
        return None
    home = model.locate(V := transform(U))
    mean, deviation = model.moments(V, home=home)
    move = omega * deviation.square() / torch.hypot(deviation, model.noise(home))
    top = mean.topk(min(2, len(mean))).values
    gap = torch.where(mean == top[0], top[0] - top[-1], top[0] - mean)
    value, index = (log_h(-gap / move)[0] + move.log()).max(0, keepdim=True)
    return U[index][0], float(value)
