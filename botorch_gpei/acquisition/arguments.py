"""The arguments of BoTorch's improvement classes, which ours take by position too."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import torch
from botorch.models.model import Model
from botorch.sampling.pathwise.utils import get_train_targets
from torch import Tensor

from .baseline import main_member, observed_points

# From the arguments after the model, and whether the first is a `best_f`, to the names of the rest.
Order = Callable[[Sequence[Any], bool], Sequence[str]]
_SAMPLING = ("sampler", "objective", "posterior_transform", "X_pending")


def analytic_order(given: Sequence[Any], best_f: bool) -> Sequence[str]:
    if not best_f and given and type(given[0]) is int:  # LogNoisyExpectedImprovement
        return "num_fantasies", "maximize", "posterior_transform"
    return "posterior_transform", "maximize"


def monte_carlo_order(given: Sequence[Any], best_f: bool) -> Sequence[str]:
    if best_f:  # qLogExpectedImprovement
        return *_SAMPLING, "constraints", "eta", "fat", "tau_max", "tau_relu"
    pruning = "prune_baseline", "cache_root"
    if len(given) > len(_SAMPLING) and isinstance(given[len(_SAMPLING)], bool):
        return *_SAMPLING, *pruning, "constraints", "eta", "marginalize_dim"  # qNoisyEI
    rest = "tau_max", "tau_relu", "marginalize_dim", "incremental"
    return *_SAMPLING, "constraints", "eta", "fat", *pruning, *rest


def stock_positions(order: Order) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Lets an `__init__(model, X_baseline, *, ...)` take the positions of the stock classes.

    Those have `best_f` or the baseline points after the model, and differ from there on.
    """

    def decorate(init: Callable[..., None]) -> Callable[..., None]:
        @wraps(init)
        def by_position(self: Any, model: Model, *given: Any, **options: Any) -> None:
            named = {}
            if given:
                best_f = _is_best_f(given[0], model)
                names = ("best_f" if best_f else "X_baseline", *order(given[1:], best_f))
                if len(given) > len(names):
                    raise TypeError(f"{type(self).__name__} takes no argument after {names[-1]}")
                named = dict(zip(names, given, strict=False))
            init(self, model, **named, **options)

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
