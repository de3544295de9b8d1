"""The points among which the incumbent is sought, on any BoTorch model."""

from __future__ import annotations

from itertools import chain

import torch
from botorch.models.model import Model, ModelList
from botorch.models.multitask import MultiTaskGP
from botorch.models.transforms.input import AppendFeatures
from botorch.utils.transforms import is_ensemble
from torch import Tensor
from torch.nn import Module

from botorch_gpei.models.interface.data import appended

MOST_ROWS = 4096  # of the data, from which "auto" takes its turn and its neighbourhood


def check_points(name: str, X: Tensor, batches: bool = True) -> Tensor:
    """A copy of `n x d` points, or of `(model batch) x n x d` if `batches` are allowed."""
    if not isinstance(X, Tensor) or X.ndim < 2 or (X.ndim > 2 and not batches):
        got = tuple(X.shape) if isinstance(X, Tensor) else type(X).__name__
        raise ValueError(f"{name} must be an n x d tensor, got {got}")
    if not X.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity")
    return X.detach().clone()


def observed_points(model: Model) -> Tensor | None:
    """The `(model batch) x n x d` training points; of a list, those of the member with most."""
    return _observed_points(main_member(model))


def device_of(model: Model, *given: Tensor | None) -> torch.device:
    """That of the model or, if it holds no tensor, of the first that is given."""
    tensors = chain(model.parameters(), model.buffers(), given)
    return next((each.device for each in tensors if each is not None), torch.device("cpu"))


def main_member(model: Model) -> Model:
    """The model itself or, of a list, the first member with the most training points."""

    def count(member: Model) -> int:
        points = _observed_points(member)
        return -1 if points is None else points.shape[-2]

    members = _members(model)
    return max(members, key=count) if len(members) > 1 else members[0]


def without_task(model: Model, X: Tensor) -> tuple[Tensor, bool]:
    """`X` without a task column, and whether the model's training points have its columns."""
    if isinstance(model, MultiTaskGP):
        if X.shape[-1] > model.num_non_task_features:
            X = torch.cat([X[..., : model._task_feature], X[..., model._task_feature + 1 :]], -1)
        return X, False
    return X, not any(isinstance(part, AppendFeatures) for part in _transform_steps(model))


def joined(model: Model, first: Tensor, second: Tensor) -> Tensor:
    """The rows of both. For a multi-task model, they have a task column if either has one."""
    if first.shape[-1] != second.shape[-1]:
        first, second = (_with_task(main_member(model), X) for X in (first, second))
    return appended(first.to(second), second)


def _with_task(model: Model, X: Tensor) -> Tensor:
    if not isinstance(model, MultiTaskGP) or X.shape[-1] > model.num_non_task_features:
        return X
    task = X.new_full((*X.shape[:-1], 1), model._output_tasks[0])
    return torch.cat([X[..., : model._task_feature], task, X[..., model._task_feature :]], -1)


def baseline(model: Model, X_baseline: Tensor | None, needed: bool) -> tuple[Tensor | None, int]:
    """The `(model batch) x n x d` baseline points, and the number of observations."""
    observed = observed_points(model)
    points = observed if X_baseline is None else _of_output_tasks(_members(model)[0], X_baseline)
    if points is None or not points.shape[-2]:
        if not needed:
            return None, 0
        raise ValueError(f"X_baseline needs a point: this {type(model).__name__} offers none")
    if observed is not None and observed.shape[-1] != points.shape[-1]:
        try:  # a task column or an input transform may account for the difference
            with torch.no_grad():
                model.posterior(one_at_a_time(model, points)[:1])
        except (RuntimeError, ValueError, IndexError) as error:
            raise ValueError(
                f"X_baseline has {points.shape[-1]} columns, the model's data {observed.shape[-1]}"
            ) from error
    return points, (points if observed is None else observed).shape[-2]


def one_at_a_time(model: Model, X: Tensor) -> Tensor:
    """`... x n x d` points as `n x (model batch) x 1 x d`, which needs no n x n covariance."""
    missing = max(map(_batch_dims, _members(model))) - (X.ndim - 2)
    return X[(None,) * max(missing, 0)].movedim(-2, 0).unsqueeze(-2)


def _members(model: Model) -> list[Model]:
    if isinstance(model, ModelList):
        return [leaf for member in model.models for leaf in _members(member)]
    return [model]


def _batch_dims(model: Model) -> int:
    """How many batch dimensions of X address the model's own. An ensemble adds its last itself."""
    try:
        return max(len(model.batch_shape or ()) - is_ensemble(model), 0)
    except (NotImplementedError, AttributeError):
        return 0


def _observed_points(model: Model) -> Tensor | None:
    """The training points as `posterior` takes them: before any input transform, with no task."""
    if not getattr(model, "train_inputs", None):
        return None
    # In eval mode `train_inputs` are transformed. BoTorch's `get_X_baseline` drops the batches.
    transformed = getattr(model, "_has_transformed_inputs", False)
    X = (model._original_train_inputs if transformed else model.train_inputs[0]).detach()
    while X.ndim - 2 > _batch_dims(model):  # copies, one for each output or ensemble member
        X = X[..., 0, :, :]
    if isinstance(model, MultiTaskGP):
        X = without_task(model, _of_output_tasks(model, X))[0]
    for part in _transform_steps(model):
        if isinstance(part, AppendFeatures) and not part.transform_on_train:
            if not hasattr(part, "feature_set"):
                return None  # a function appends columns, and does not say how many
            X = X[..., : -part.feature_set.shape[-1]]
    return X


def _transform_steps(model: Model) -> list[Module]:
    transform = getattr(model, "input_transform", None)
    return [] if transform is None else list(transform.modules())


def _of_output_tasks(model: Model, X: Tensor) -> Tensor:
    """The rows of the tasks that a multi-task model predicts, if `X` names tasks and has any."""
    if not isinstance(model, MultiTaskGP) or X.shape[-1] != model.num_non_task_features + 1:
        return X
    wanted = torch.isin(X[..., model._task_feature], X.new_tensor(model._output_tasks))
    wanted = wanted.reshape(wanted.shape[:-1].numel(), X.shape[-2]).all(0)
    return X[..., wanted, :] if wanted.any() else X
