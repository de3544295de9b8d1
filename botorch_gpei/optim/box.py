"""`optimize_acqf`: BoTorch's function, by our own ascent wherever that does better."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from functools import partial
from numbers import Real
from typing import Any

import torch
from botorch import optim
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from botorch_gpei.acquisition.base import MomentAcquisition, plan_of
from botorch_gpei.acquisition.gains.plan import Gains, Plan

from .greedy import greedy_batch
from .starts import Effort, best_of_ascents

_STOCK = inspect.signature(optim.optimize_acqf)
_OURS = {"acq_function", "bounds", "q", "num_restarts", "raw_samples", "options", "fixed_features"}
# The ascent has no warning to retry on, and no acquisition of ours has a tree of fantasies.
_OURS |= {"sequential", "return_acq_values", "retry_on_optimization_warning", "return_full_tree"}
# Our work is cut into pieces that fit in memory. The starts go by rank, and some lie near the best.
_MET_ANYWAY = {"batch_limit", "init_batch_limit", "nonnegative"}
_MOST_COLUMNS = 256  # BFGS keeps a matrix for each start, so beyond this L-BFGS is faster
_MOST_ITERATIONS = 200
_TOLERANCE = 0.01  # of a log; BFGS converges so fast that far less is then left to gain
_FEWEST_RESTARTS = 3  # one for each kind of start
_CENTRES = 16


def optimize_acqf(*arguments: Any, **keywords: Any) -> tuple[Tensor, Tensor | None]:
    """`botorch.optim.optimize_acqf`, with its arguments and its answers.

    For an acquisition of ours on a `PartitionedGP`, or on a list of them, a batch is chosen one
    point after another, by ascents that stay on the model's device. That takes `fixed_features`,
    `sequential`, and the `options` "maxiter", "seed" and those that limit memory. Any other call
    goes to BoTorch's function as it is.

    Example:
        >>> acquisition = qLogScaledExpectedImprovement(model, train_X)
        >>> X, value = optimize_acqf(acquisition, bounds, q=5, num_restarts=10, raw_samples=512)
    """
    given = _STOCK.bind(*arguments, **keywords).arguments
    if (task := _our_task(given)) is None:
        return optim.optimize_acqf(*arguments, **keywords)
    plan, box = task
    acquisition, bounds, q = given["acq_function"], given["bounds"], given["q"]
    options = given.get("options") or {}
    iterations = min(options.get("maxiter", _MOST_ITERATIONS), _MOST_ITERATIONS)
    restarts = max(given["num_restarts"], _FEWEST_RESTARTS)
    effort = Effort(restarts, given["raw_samples"], iterations, tolerance=_TOLERANCE)
    generator = None
    if options.get("seed") is not None:
        generator = torch.Generator(box.device).manual_seed(options["seed"])
    best = partial(best_in_box, plan.leaders, box, effort, generator)
    X, gains = greedy_batch(best, plan.after, acquisition.X_pending, q)
    if not given.get("return_acq_values", True):
        return X.to(bounds), None
    in_turn = q > 1 and given.get("sequential")
    if q == 1 or in_turn or isinstance(acquisition, MomentAcquisition):
        return X.to(bounds), acquisition.value_of(gains if in_turn else gains.mean()).to(X)
    with torch.no_grad():
        return X.to(bounds), acquisition(X[None])[0]


optimize_acqf.__signature__ = _STOCK  # type: ignore[attr-defined]


def best_in_box(
    leaders: Tensor | None,
    box: Tensor,
    effort: Effort,
    generator: torch.Generator | None,
    gains: Gains,
) -> tuple[Tensor, Tensor]:
    """The best point (`d`) of a `2 x d` box, and its value. Some ascents start near the leaders."""
    lower, upper = box[None, :1], box[None, 1:]
    scale = gains.lengths().minimum(upper - lower)
    centres = (lower + upper)[0] / 2 if leaders is None else _centres(leaders.to(box), box, gains)

    def objective(X: Tensor) -> tuple[Tensor, Tensor]:
        value, gradient = gains.with_gradient(X[0])
        return value[None], gradient[None]

    def value_of(X: Tensor) -> Tensor:
        return gains.values(X[0])[None]

    with torch.inference_mode(not gains.needs_autograd), torch.no_grad():
        X, value = best_of_ascents(
            objective, value_of, centres[None], lower, upper, scale, effort, generator, None
        )
    return X[0, 0].clone(), value[0].clone()


def _centres(leaders: Tensor, box: Tensor, gains: Gains) -> Tensor:
    """The first leaders that lie in the box, or else nearest to it."""
    inside = leaders.clamp(box[0], box[1])
    outside = ((inside != leaders) & (box[0] < box[1])).any(-1)
    order = outside.byte().argsort(stable=True)
    return inside[order[: _CENTRES if gains.nearness is None else 1]]


def _our_task(given: Mapping[str, Any]) -> tuple[Plan, Tensor] | None:
    """The plan and the box, if the call is sound and asks for nothing that the ascent lacks.

    BoTorch words the error of a call that is not sound.
    """
    for name, value in given.items():
        if name not in _OURS and not (value is _STOCK.parameters[name].default or _is_empty(value)):
            return None
    options = given.get("options") or {}
    counts = given["q"], given["num_restarts"], given.get("raw_samples"), options.get("maxiter", 1)
    if not all(type(count) is int and count > 0 for count in counts) or counts[1] > counts[2]:
        return None
    if options.keys() - _MET_ANYWAY - {"maxiter", "seed", "sample_around_best"}:
        return None
    if not options.get("sample_around_best", True):
        return None
    if (plan := plan_of(given["acq_function"], given["q"])) is None:
        return None
    box = _box(given["acq_function"], plan, given["bounds"], given.get("fixed_features") or {})
    return None if box is None else (plan, box)


def _is_empty(value: Any) -> bool:
    return isinstance(value, list | dict) and not value


def _box(
    acquisition: AcquisitionFunction, plan: Plan, bounds: Any, fixed: Mapping[int, Any]
) -> Tensor | None:
    like = plan.like
    d = like.shape[-1]
    if not isinstance(bounds, Tensor) or (bounds.shape, bounds.device) != ((2, d), like.device):
        return None
    if not bounds.is_floating_point() or len(fixed) >= d or d > _MOST_COLUMNS:
        return None
    if acquisition.X_pending is not None and acquisition.X_pending.ndim > 2:
        return None
    box = bounds.detach().to(like, copy=True)
    for column, value in fixed.items():
        if not isinstance(value, Real):
            return None
        box[:, column % d] = float(value)
    within = (box.to(bounds).clamp(bounds[0], bounds[1]) == box.to(bounds)).all()
    return box if within & (box[0] <= box[1]).all() & box.isfinite().all() else None
