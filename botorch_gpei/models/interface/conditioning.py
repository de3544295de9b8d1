"""The three ways in which a `PartitionedGP` takes new results.

They become real rows, of the model or of a copy. Or GPyTorch makes a fantasy of the only GP. Or
they stay imagined, beside cells that the fantasy shares with its parent.
"""

from __future__ import annotations

from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.models.utils import gpt_posterior_settings
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from .data import (
    as_columns,
    as_inputs,
    as_points,
    as_targets,
    check_data,
    check_points,
    is_tracked,
    refuse_rows,
    transformed,
)
from .noise import RowLikelihood, able_to_hold, added_noise, state_noise, stated_noise
from .posterior import Imagined


def update(model: Any, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> None:
    """`Yvar` is in units of Y squared."""
    X, Y, variances = _checked(model, X, Y, Yvar)
    Z = _for_training(model, X)
    _add(model, X, Z, *transformed(_outcome_transform(model), Y, variances, Z))


def conditioned(model: Any, X: Tensor, Y: Tensor, noise: Tensor | None, kwargs: dict) -> Any:
    """`noise` is in the units of the outcome transform."""
    model.eval()
    one_gp = model._is_one_gp() and model._cells.left_to_stock
    recognition = model._cells.recognition
    given = [each for each in (X, Y, noise) if isinstance(each, Tensor)]
    batched = model.batch_shape or model._imagined or any(each.ndim > 2 for each in given)
    tracked = torch.is_grad_enabled() and any(map(is_tracked, given))
    tracked |= torch.is_grad_enabled() and getattr(X, "requires_grad", False)
    # A learned likelihood would leave a stated noise out of the mean of GPyTorch's fantasy.
    by_stock = one_gp and not (noise is not None and recognition.learns_noise)
    as_rows = not (batched or tracked) and (recognition.closed_form or not by_stock)
    if as_rows:
        X, Y, variances = _checked(model, X, Y, noise)
    Z = model.transform_inputs(X)
    if Z.shape[-2] != X.shape[-2]:  # the transform makes several points of each
        Z, by_stock = _for_training(model, X), False
    if by_stock and not as_rows:
        return _by_stock(model, X, Y, noise, kwargs)
    if kwargs:
        raise TypeError(f"condition_on_observations does not take {', '.join(kwargs)}")
    if not as_rows:
        return _imagine(model, X, Z, Y, noise)
    twin = model._twin()
    unstated = variances if noise is None else torch.full_like(Y, torch.nan)
    targets, stated = transformed(_outcome_transform(twin), Y, unstated, Z)
    _add(twin, X, Z, targets, stated if noise is None else as_targets(variances))
    return twin


def conditioned_on_targets(
    model: Any, inputs: Any, targets: Tensor, noise: Tensor | None = None, **kwargs: Any
) -> Any:
    """For arguments that are laid out as `train_inputs` and `train_targets`."""
    m = model.num_outputs
    X = inputs[0] if isinstance(inputs, list) else inputs
    X = X.unsqueeze(-1) if X.ndim == 1 else X
    X = as_points(X, m) if X.ndim > 2 else X
    Y = as_columns(targets, m)
    if (transform := _outcome_transform(model)) is not None:
        Y = transform.untransform(Y, X=model.eval().transform_inputs(X))[0]
        if X.ndim == 2 and Y.ndim == 3:  # in `ModelListGP`, `Standardize` has added a dimension
            Y = Y.squeeze(0)
    return conditioned(model, X, Y, None if noise is None else as_columns(noise, m), kwargs)


def fantasy_of_one_gp(model: Any, inputs: Tensor, targets: Tensor, kwargs: dict) -> Any:
    """GPyTorch copies the model. The copy gets cells of its own, should it ever need any."""
    cells, model._cells = model._cells, model._cells.blank(model._cells.split)
    try:
        fantasy = SingleTaskGP.get_fantasy_model(model, inputs, targets, **kwargs)
    finally:
        model._cells = cells
    fantasy._cells.supplied = True
    if fantasy.train_targets.shape[:-1] != model.train_targets.shape[:-1]:
        fantasy._cells.split = None
    return fantasy


def with_fixed_noise(
    variances: Tensor, given: Tensor | None, fixed: float | None, prefix: str = ""
) -> Tensor:
    if fixed is not None and given is not None:
        raise ValueError(f"noise_variance fixes the noise, so {prefix}Yvar must be None")
    return variances if fixed is None else torch.full_like(variances, fixed)


def fixed_noise_of(model: Any, like: Tensor) -> Tensor:
    """The model's `noise_variance` for each output, in the units of its outcome transform."""
    noise = like.new_full((1, model.num_outputs), model._noise_variance)
    transform = _outcome_transform(model)
    return noise if transform is None else noise / transform.stdvs.square()


def _checked(model: Any, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> tuple[Tensor, ...]:
    raw = model._original_train_inputs if model._has_transformed_inputs else model.train_inputs[0]
    m = model.num_outputs
    X, Y, variances = check_data(X, Y, Yvar, as_points(raw, m), m)
    model._cells.frame.check_inside(X)
    variances = with_fixed_noise(variances, Yvar, model._noise_variance)
    return X.detach(), Y.detach(), variances.detach()


def _outcome_transform(model: Any) -> Any:
    """In eval mode, so that new results teach it nothing."""
    return model.outcome_transform.eval() if hasattr(model, "outcome_transform") else None


def _for_training(model: Any, X: Tensor) -> Tensor:
    if not hasattr(model, "input_transform"):
        return X
    Z = model.input_transform.preprocess_transform(X)
    refuse_rows("input_transform turns a training point into NaN or infinity", ~Z.isfinite())
    return Z


@torch.no_grad()
def _add(model: Any, X: Tensor, Z: Tensor, targets: Tensor, stated: Tensor) -> None:
    if not X.shape[-2]:
        return
    cells = model._followed()
    likelihood = able_to_hold(model.likelihood, model.train_targets, stated)
    if not (cells.one_gp and (cells.supplied or not cells.fits_by_newton)):
        cells.cores(model)  # so that the cover is that of the rows so far
    model.likelihood = likelihood
    grow, m = model._growth, model.num_outputs
    X, Z = as_inputs(X, m), as_inputs(Z, m)
    if (old := stated_noise(likelihood)) is not None:
        state_noise(likelihood, grow("stated", _like(old, model.train_targets), stated, -1))
    if isinstance(likelihood, RowLikelihood):
        likelihood.factor = grow("factor", likelihood.factor, torch.ones_like(stated), -1)
    if model._has_transformed_inputs:
        model._original_train_inputs = grow("X", model._original_train_inputs, X, -2)
        inputs = grow("Z", model.train_inputs[0], Z, -2)
    else:
        inputs = grow("X", model.train_inputs[0], X, -2)
    model.set_train_data(inputs, grow("y", model.train_targets, targets, -1), strict=False)
    cells.add(model, Z)


def _like(values: Tensor, other: Tensor) -> Tensor:
    return values if values.shape == other.shape else values.to(other).expand_as(other)


def _by_stock(model: Any, X: Tensor, Y: Tensor, noise: Tensor | None, kwargs: dict) -> Any:
    if model.prediction_strategy is None:
        with gpt_posterior_settings():
            model(model.train_inputs[0][..., :1, :].detach())
    if Y.ndim >= 2:  # GPyTorch lets the results have one batch dimension more than the points
        batch = torch.broadcast_shapes(X.shape[:-2], Y.shape[:-2])
        Y = Y.expand(*batch, -1, -1)
        X = X.expand(*batch[1:], -1, -1) if X.ndim < Y.ndim - 1 else X
    if noise is None and isinstance(model.likelihood, FixedNoiseGaussianLikelihood):
        noise = _mean_stated_noise(model).expand(*X.shape[:-1], -1)
    kwargs = kwargs if noise is None else kwargs | {"noise": noise}
    return SingleTaskGP.condition_on_observations(model, X, Y, transformed=True, **kwargs)


def _mean_stated_noise(model: Any) -> Tensor:
    if model._noise_variance is not None:
        return fixed_noise_of(model, model._cells.frame.box)
    stated = model.likelihood.noise_covar.noise.expand_as(vars(model)["_train_targets"])
    return as_columns(stated.mean(-1, keepdim=True), model.num_outputs)


def _imagine(model: Any, X: Tensor, Z: Tensor, Y: Tensor, noise: Tensor | None) -> Any:
    m, like = model.num_outputs, model._cells.frame.box
    if Y.ndim < 2 or Y.shape[-2:] != (X.shape[-2], m):
        raise ValueError(f"Y must have shape ... x {X.shape[-2]} x {m}, got {tuple(Y.shape)}")
    if not Y.isfinite().all():
        raise ValueError("Y holds NaN or infinity")
    Z = check_points(Z, "X", like)
    if (transform := _outcome_transform(model)) is not None:
        Y = transform(Y, X=Z)[0]
    inputs = as_inputs(Z, m)
    shape = torch.broadcast_shapes(inputs.shape[:-1], (*model._cells.recognition.batch, 1))
    model._cores()
    if noise is None:
        variances = added_noise(
            lambda prior: model._apply_noise(inputs, prior, True), Z.new_zeros(shape)
        )
    else:
        variances = as_targets(noise.to(like).expand(*noise.shape[:-2], Z.shape[-2], m))
        variances = variances + getattr(model.likelihood, "second_noise", 0.0)
    rows = {"train_inputs": inputs, "_train_targets": as_targets(Y.to(like))}
    imagined = Imagined(rows | {"_original_train_inputs": as_inputs(X.to(like), m)}, variances)
    twin = model._twin()
    twin._imagined = model._imagined.then(imagined) if model._imagined else imagined
    batch = torch.broadcast_shapes(model.batch_shape, Z.shape[:-2], Y.shape[:-2])
    twin._imagined.fantasies(twin._cells)  # now, while the caller's gradient mode is in force
    twin._input_batch_shape, twin._aug_batch_shape = batch, batch + (m,) * (m > 1)
    return twin
