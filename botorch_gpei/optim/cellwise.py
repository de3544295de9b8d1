"""`optimize_acqf_cellwise`, the counterpart of BoTorch's `optimize_acqf` for a `PartitionedGP`."""

from __future__ import annotations

from collections.abc import Mapping
from weakref import WeakKeyDictionary

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions.errors import UnsupportedError
from torch import Tensor

from .. import _checks
from ..acquisition.base import as_cell_score
from ..models.observations import check_bounds
from ..models.partitioned import PartitionedGP
from ..models.unit import UnitModel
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
        bounds: A `2 x d` box inside the model's. The default is the model's.
        fixed_features: Values for some columns of X.
        num_restarts: Gradient ascents in each cell.
        raw_samples: Points in each cell from which the ascents' starts are picked.
        max_iterations: Steps of each ascent.
        generator: The source of randomness, on the model's device. The default is torch's.

    Returns:
        The `q x d` points and their acquisition value: a scalar if `q` is 1, else `q` values.
    """
    model = getattr(acq_function, "model", None)
    if not isinstance(model, PartitionedGP):
        raise UnsupportedError(
            f"optimize_acqf_cellwise needs a PartitionedGP, got {type(model).__name__}; "
            "use botorch.optim.optimize_acqf"
        )
    q = _checks.whole("q", q)
    effort = Effort(
        _checks.whole("num_restarts", num_restarts),
        _checks.whole("raw_samples", raw_samples),
        _checks.whole("max_iterations", max_iterations, 0),
    )
    box = search_box(model, bounds, fixed_features or {})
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
    model = UnitModel(acq_function.model)
    memo = _MEMOS.setdefault(model.cover, Memo())
    pending = getattr(acq_function, "X_pending", None)
    points: list[Tensor] = []
    values = []
    try:
        for _ in range(q):
            if points:
                earlier = points if pending is None else [pending, *points]
                acq_function.set_X_pending(torch.cat(earlier))
            score, waiting = as_cell_score(acq_function) or (acq_function, None)
            search = CellSearch(
                model, score, waiting, effort, generator, model.to_unit(box), snap, memo
            )
            U, top = search.best()
            if top.isneginf():
                raise ValueError("the acquisition is NaN or minus infinity all over the box")
            points.append(model.from_unit(U).clamp_(box[0], box[1]).unsqueeze(0))
            with torch.no_grad():
                values.append(acq_function(points[-1].unsqueeze(0))[0])
    finally:
        if q > 1:
            acq_function.set_X_pending(pending)
    return torch.cat(points), values[0] if q == 1 else torch.stack(values)


def search_box(model: PartitionedGP, bounds: Tensor | None, fixed: Mapping[int, float]) -> Tensor:
    whole, d = model.bounds, model.bounds.shape[-1]
    margin = UnitModel(model).margin
    box = whole.clone()
    if bounds is not None:
        check_bounds(bounds, d)
        box = bounds.detach().to(whole).clone()
        if ((box < whole[0] - margin) | (box > whole[1] + margin)).any():
            raise ValueError(f"bounds {box.tolist()} lie outside the model's, {whole.tolist()}")
    for column, value in fixed.items():
        if not -d <= column < d:
            raise ValueError(f"fixed_features names column {column}, but X has {d} columns")
        if not box[0, column] - margin[column] <= value <= box[1, column] + margin[column]:
            raise ValueError(f"fixed_features[{column}] = {value} lies outside bounds")
        box[:, column] = value
    return box.clamp_(whole[0], whole[1])
