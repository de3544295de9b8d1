"""The arguments of BoTorch's improvement classes, which ours take by position too."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import torch
from botorch.models.model import Model
from botorch.sampling.pathwise.utils import get_train_targets
from botorch.utils.multi_objective.box_decompositions.box_decomposition import BoxDecomposition
from torch import Tensor

from .baseline import main_member, observed_points

# From a model and the arguments after it, to their names.
Order = Callable[[Model, Sequence[Any]], Sequence[str]]
_SAMPLING = ("sampler", "objective", "posterior_transform", "X_pending")


def analytic_order(model: Model, given: Sequence[Any]) -> Sequence[str]:
    best_f, whole = _is_best_f(given[0], model), len(given) > 1 and type(given[1]) is int
    if best_f and whole:  # LogConstrainedExpectedImprovement
        return "best_f", "objective_index", "constraints", "maximize"
    if whole:  # LogNoisyExpectedImprovement
        return "X_baseline", "num_fantasies", "maximize", "posterior_transform"
    return "best_f" if best_f else "X_baseline", "posterior_transform", "maximize"


def monte_carlo_order(model: Model, given: Sequence[Any]) -> Sequence[str]:
    if _is_best_f(given[0], model):  # qLogExpectedImprovement
        return "best_f", *_SAMPLING, "constraints", "eta", "fat", "tau_max", "tau_relu"
    first, pruning = ("X_baseline", *_SAMPLING), ("prune_baseline", "cache_root")
    if len(given) > len(first) and isinstance(given[len(first)], bool):
        return *first, *pruning, "constraints", "eta", "marginalize_dim"  # qNoisyEI
    rest = "tau_max", "tau_relu", "marginalize_dim", "incremental"
    return *first, "constraints", "eta", "fat", *pruning, *rest


def hypervolume_order(model: Model, given: Sequence[Any]) -> Sequence[str]:
    shared = "sampler", "objective", "constraints", "X_pending", "eta"
    if len(given) > 1 and isinstance(given[1], BoxDecomposition):  # qLogEHVI
        return "ref_point", "partitioning", *shared, "fat", "tau_relu", "tau_max"
    noisy = "prune_baseline", "alpha", "cache_pending", "max_iep", "incremental_nehvi", "cache_root"
    rest = "tau_relu", "tau_max", "fat", "marginalize_dim"
    return "ref_point", "X_baseline", *shared, *noisy, *rest


def stock_positions(order: Order) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Lets an `__init__` of keywords take the positions of several stock classes."""

    def decorate(init: Callable[..., None]) -> Callable[..., None]:
        @wraps(init)
        def by_position(self: Any, model: Model, *given: Any, **options: Any) -> None:
            names = order(model, given) if given else ()
            if len(given) > len(names):
                raise TypeError(f"{type(self).__name__} takes no argument after {names[-1]}")
            init(self, model, **dict(zip(names, given, strict=False)), **options)

        return by_position

    return decorate


def check_best_f(best_f: Any, model: Model, incumbent: str) -> Tensor:
    """One number, or one for each batch of the model."""
    if incumbent == "cell":
        raise ValueError('best_f is the incumbent of every cell, so incumbent cannot be "cell"')
    if not isinstance(best_f, Tensor):
        points = observed_points(model)
        device = None if points is None else points.device
        best_f = torch.as_tensor(best_f, dtype=torch.float64, device=device)
    if not best_f.isfinite().all():
        raise ValueError("best_f holds NaN or infinity")
    if best_f.numel() == 1:
        return best_f.detach().reshape(())
    if not getattr(model, "batch_shape", None):
        raise ValueError(
            f"best_f must be one number, got shape {tuple(best_f.shape)}; if these are points, "
            "X_baseline must be an n x d tensor"
        )
    return best_f.detach()


def _is_best_f(value: Any, model: Model) -> bool:
    if not isinstance(value, Tensor):
        return value is not None and not isinstance(value, list | tuple)
    if value.ndim < 2:
        return True
    points = observed_points(model)
    if value.numel() > 1 or points is None:
        return False
    return points.shape[-1] > 1 or _is_a_result(value, points, main_member(model))


def _is_a_result(value: Tensor, points: Tensor, model: Model) -> bool:
    """With one input, a 1 x 1 tensor could be a point or a result. The data may tell which."""
    results = (
        get_train_targets(model, transformed=False) if hasattr(model, "train_targets") else None
    )
    is_point = bool((points == value.to(points)).any())
    is_result = results is not None and bool(torch.isclose(results, value.to(results)).any())
    if is_point == is_result:
        raise ValueError(
            "with one input, a 1 x 1 tensor could be best_f or X_baseline; pass it by its keyword"
        )
    return is_result
