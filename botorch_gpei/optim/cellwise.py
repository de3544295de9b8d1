"""`optimize_acqf_cellwise`, the counterpart of BoTorch's `optimize_acqf` for a `PartitionedGP`."""

from __future__ import annotations

from collections.abc import Mapping
from weakref import WeakKeyDictionary

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions.errors import UnsupportedError
from torch import Tensor

from botorch_gpei._utils import checks
from botorch_gpei.acquisition.base import as_cell_score
from botorch_gpei.models.interface.box import check_bounds
from botorch_gpei.models.view import UnitView, has_unit_view, unit_view

from .ascent import Snap
from .cell_search import CellSearch, Effort, Memo

_MEMOS: WeakKeyDictionary[object, Memo] = WeakKeyDictionary()  # one for each live cover


def optimize_acqf_cellwise(
    acq_function: AcquisitionFunction,
    q: int = 1,
    *,
    bounds: Tensor | None = None,
    fixed_features: Mapping[int, float] | None = None,
    num_restarts: int = 18,
    raw_samples: int = 1024,
    max_iterations: int = 15,
    generator: torch.Generator | None = None,
) -> tuple[Tensor, Tensor]:
    """Maximise an acquisition on a `PartitionedGP`: every cell in its own box, in one batch.

    With this package's analytic acquisitions, each cell's best point is remembered, and a
    later call searches only the cells that have changed or gone stale. Any other acquisition is
    searched in every cell, through autograd.

    Args:
        acq_function: An acquisition whose model is a `PartitionedGP`.
        q: How many points. Each is chosen with the earlier ones pending.
        bounds: A `2 x d` box, inside the model's `bounds` if it was given any. The default is
            the model's box.
        fixed_features: Values for some columns of X.
        num_restarts: Gradient ascents in each cell.
        raw_samples: Points in each cell from which the ascents' starts are picked.
        max_iterations: Steps of each ascent.
        generator: The source of randomness, on the model's device. The default is torch's.

    Returns:
        The `q x d` points and their acquisition value: a scalar if `q` is 1, else `q` values.
    """
    model = getattr(acq_function, "model", None)
    if not has_unit_view(model):
        raise UnsupportedError(
            "optimize_acqf_cellwise needs a PartitionedGP with one output, whose transforms only "
            f"shift and scale; for this {type(model).__name__} use botorch.optim.optimize_acqf"
        )
    q = checks.whole("q", q)
    effort = Effort(
        checks.whole("num_restarts", num_restarts),
        checks.whole("raw_samples", raw_samples),
        checks.whole("max_iterations", max_iterations, 0),
    )
    box = search_box(unit_view(model), bounds, fixed_features or {})
    return optimize_in_box(acq_function, q, box, effort, generator)


def optimize_in_box(
    acq_function: AcquisitionFunction,
    q: int,
    box: Tensor,
    effort: Effort,
    generator: torch.Generator | None,
    snap: Snap | None = None,
) -> tuple[Tensor, Tensor]:
    """`optimize_acqf_cellwise` for checked arguments. `snap` rounds points of the unit cube."""
    view = unit_view(acq_function.model)
    memo = _MEMOS.setdefault(view.core.cover, Memo())
    unit_box = view.to_unit(box)
    magnitude = view.bounds.abs().amax(0) / view.sides

    def on_the_cube(U: Tensor) -> Tensor:
        return acq_function(view.from_unit(U))

    pending = getattr(acq_function, "X_pending", None)
    points: list[Tensor] = []
    values = []
    try:
        for _ in range(q):
            if points:
                earlier = points if pending is None else [pending, *points]
                acq_function.set_X_pending(torch.cat(earlier))
            score, waiting = as_cell_score(acq_function) or (on_the_cube, None)
            search = CellSearch(
                view.core, score, waiting, effort, generator, unit_box, snap, memo, magnitude
            )
            U, top = search.best()
            if top.isneginf():
                raise ValueError("the acquisition is NaN or minus infinity all over the box")
            points.append(view.from_unit(U).clamp_(box[0], box[1]).unsqueeze(0))
            with torch.no_grad():
                values.append(acq_function(points[-1].unsqueeze(0))[0])
    finally:
        if q > 1:
            acq_function.set_X_pending(pending)
    return torch.cat(points), values[0] if q == 1 else torch.stack(values)


def search_box(view: UnitView, bounds: Tensor | None, fixed: Mapping[int, float]) -> Tensor:
    whole = view.bounds
    d = view.bounds.shape[-1]
    box = whole.clone()
    if bounds is not None:
        check_bounds(bounds, d)
        box = bounds.detach().to(whole).clone()
        if view.room is not None and (box.clamp(*view.room) != box).any():
            raise ValueError(f"bounds {box.tolist()} lie outside the model's, {whole.tolist()}")
    for column, value in fixed.items():
        if not -d <= column < d:
            raise ValueError(f"fixed_features names column {column}, but X has {d} columns")
        margin = 0.0 if view.room is None else view.room[1, column] - whole[1, column]
        limited = bounds is not None or view.room is not None
        if limited and not box[0, column] - margin <= value <= box[1, column] + margin:
            raise ValueError(f"fixed_features[{column}] = {value} lies outside bounds")
        box[:, column] = value
    return box if view.room is None else box.clamp_(whole[0], whole[1])
