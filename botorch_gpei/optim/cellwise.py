"""`optimize_acqf_cellwise`, the counterpart of BoTorch's `optimize_acqf` for a `PartitionedGP`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from weakref import WeakKeyDictionary

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions.errors import UnsupportedError
from torch import Tensor

from botorch_gpei._utils import checks
from botorch_gpei.acquisition.base import PlainAcquisition, plan_of
from botorch_gpei.acquisition.gains.plan import Gains
from botorch_gpei.acquisition.scores import CellTerm
from botorch_gpei.models.interface.box import check_bounds
from botorch_gpei.models.view import UnitView, has_unit_view, unit_view

from .box import best_in_box
from .cell_search import CellSearch, Memo
from .greedy import greedy_batch
from .starts import Effort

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

    With this package's closed forms, each cell's best point is remembered, and a later call
    searches only the cells that have changed or gone stale. A turn that looks near the incumbent
    is searched as `optimize_acqf` does it. Any other acquisition is searched in every cell,
    through autograd.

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
    view, plan = unit_view(acq_function.model), plan_of(acq_function, q)
    box = _search_box(view, bounds, fixed_features or {})
    memo = _MEMOS.setdefault(view.core.cover, Memo())
    magnitude = view.bounds.abs().amax(0) / view.sides

    def in_every_cell(score: CellTerm | Callable[[Tensor], Tensor], known: Tensor | None) -> Tensor:
        unit_box = view.to_unit(box)
        search = CellSearch(
            view.core, score, known, effort, generator, unit_box, None, memo, magnitude
        )
        return view.from_unit(search.best()[0]).clamp_(box[0], box[1]).unsqueeze(0)

    def best_gain(gains: Gains) -> tuple[Tensor, Tensor]:
        assert plan is not None
        if (by_cell := gains.in_cells()) is None:
            return best_in_box(plan.leaders, box, effort, generator, gains)
        X = in_every_cell(*by_cell)
        if gains.blends:  # which may move the peak, where it lies near a border
            return best_in_box(X, box, effort, generator, gains)
        return X[0], gains.values(X)[0]

    def best_value(function: AcquisitionFunction) -> tuple[Tensor, Tensor]:
        X = in_every_cell(lambda U: function(view.from_unit(U)), None)
        with torch.no_grad():
            return X[0], function(X[None])[0]

    def with_pending(points: Tensor | None) -> AcquisitionFunction:
        if q > 1:
            acq_function.set_X_pending(points)
        return acq_function

    pending = getattr(acq_function, "X_pending", None)
    if plan is not None and isinstance(acq_function, PlainAcquisition):
        X, gains = greedy_batch(best_gain, plan.after, pending, q)
        return X, acq_function.value_of(gains).to(X).squeeze(0)
    try:
        X, values = greedy_batch(best_value, with_pending, pending, q)
    finally:
        with_pending(pending)
    return X, values.squeeze(0)


def _search_box(view: UnitView, bounds: Tensor | None, fixed: Mapping[int, float]) -> Tensor:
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
