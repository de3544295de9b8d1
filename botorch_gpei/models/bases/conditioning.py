"""The three ways in which a `PartitionedGP` takes new results.

They become real rows, of the model or of a copy. Or GPyTorch makes a fantasy of the only GP. Or
they stay imagined, beside cells that the fantasy shares with its parent.
"""

from __future__ import annotations

from typing import Any, Self

import torch
from botorch.models import SingleTaskGP
from botorch.models.utils import gpt_posterior_settings
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor

from botorch_gpei.models.interface.backends import StockBackend
from botorch_gpei.models.interface.data import (
    as_columns,
    as_inputs,
    as_points,
    as_targets,
    check_data,
    check_points,
    is_tracked,
    transformed,
)
from botorch_gpei.models.interface.fantasy import Imagined
from botorch_gpei.models.interface.noise import added_noise, with_fixed_noise
from botorch_gpei.models.interface.record import split_for

from .stateful import NO_RECORD, StatefulGP


class ConditioningGP(StatefulGP):
    """The part of `PartitionedGP` that takes new results."""

    _noise_variance: float | None

    def update(self, X: Tensor, Y: Tensor, Yvar: Tensor | None = None) -> Self:
        """Add `n x d` points and their `n x m` results in place, keeping the hyperparameters.

        Only the cells that hold the points, or take them into their halos, are factored again.
        """
        self._refuse_in_a_fantasy("update")
        X, Y, variances = self._checked(X, Y, Yvar)
        Z = self._as_training_points(X)
        self._add(X, Z, *transformed(self._learned_outcome_transform, Y, variances, Z))
        return self

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """A model that also holds these results, under the same hyperparameters and scaling.

        With batch dimensions, it is a batch of models, in which no cell splits. `noise` is in the
        units of the outcome transform.
        """
        backend = self.eval().current_backend()
        recognition = backend.snapshot.recognition
        given = [each for each in (X, Y, noise) if isinstance(each, Tensor)]
        batched = self.batch_shape or self._imagined or any(each.ndim > 2 for each in given)
        tracked = any(map(is_tracked, given)) or getattr(X, "requires_grad", False)
        # A learned likelihood would leave a stated noise out of the mean of GPyTorch's fantasy.
        by_stock = isinstance(backend, StockBackend)
        by_stock &= noise is None or not recognition.learns_noise
        plain = not (batched or (tracked and torch.is_grad_enabled()))
        as_rows = plain and (recognition.closed_form or not by_stock)
        if as_rows:
            X, Y, variances = self._checked(X, Y, noise)
        Z = self.transform_inputs(X)
        if Z.shape[-2] != X.shape[-2]:  # the transform makes several points of each
            Z, by_stock = self._as_training_points(X), False
        if by_stock and not as_rows:
            return self._stock_fantasy(X, Y, noise, kwargs)
        if kwargs:
            raise TypeError(f"condition_on_observations does not take {', '.join(kwargs)}")
        if not as_rows:
            return self._fantasy_beside_cells(X, Z, Y, noise)
        unstated = variances if noise is None else torch.full_like(Y, torch.nan)
        targets, stated = transformed(self._learned_outcome_transform, Y, unstated, Z)
        twin = self._twin()
        twin._add(X, Z, targets, stated if noise is None else as_targets(variances))
        return twin

    def get_fantasy_model(
        self, inputs: Any, targets: Tensor, *, transformed: bool = False, **kwargs: Any
    ) -> Self:
        """As in GPyTorch, for points that have yet to pass the input transform.

        That is how `ModelListGP` passes them.
        """
        if transformed:
            return self._gpytorch_fantasy(inputs, targets, kwargs)
        m, noise = self.num_outputs, kwargs.pop("noise", None)
        X = inputs[0] if isinstance(inputs, list) else inputs
        X = X.unsqueeze(-1) if X.ndim == 1 else X
        X, Y = as_points(X, m) if X.ndim > 2 else X, as_columns(targets, m)
        if (transform := self._learned_outcome_transform) is not None:
            Y = transform.untransform(Y, X=self.eval().transform_inputs(X))[0]
            if X.ndim == 2 and Y.ndim == 3:  # in `ModelListGP`, `Standardize` has added a dimension
                Y = Y.squeeze(0)
        noise = None if noise is None else as_columns(noise, m)
        return ConditioningGP.condition_on_observations(self, X, Y, noise, **kwargs)

    def _fixed_noise(self) -> Tensor:
        """The `noise_variance` for each output, in the units of the outcome transform."""
        assert self._noise_variance is not None
        noise = self._real_targets.new_full((1, self.num_outputs), self._noise_variance)
        transform = self._learned_outcome_transform
        return noise if transform is None else noise / transform.stdvs.square()

    def _checked(self, X: Tensor, Y: Tensor, Yvar: Tensor | None) -> tuple[Tensor, ...]:
        raw = self._original_train_inputs if self._has_transformed_inputs else self._real_inputs
        m = self.num_outputs
        X, Y, variances = check_data(X, Y, Yvar, as_points(raw, m), m)
        if self._bounds is not None:
            self._bounds.check_inside(X)
        variances = with_fixed_noise(variances, Yvar, self._noise_variance)
        return X.detach(), Y.detach(), variances.detach()

    @torch.no_grad()
    def _add(self, X: Tensor, Z: Tensor, targets: Tensor, stated: Tensor) -> None:
        if not X.shape[-2]:
            return
        before = self._derived()
        cores = before.cores if self._needs_cores() else None
        self._append(X, Z, targets, stated)
        snapshot = self._snapshot()
        if cores is not None:
            split = split_for(snapshot, self._split, before.supplied)
            cores = cores.with_last_rows(snapshot, Z, split)
        self._write_record(snapshot, cores, before.supplied, self._record.fitted_rows)

    def _stock_fantasy(self, X: Tensor, Y: Tensor, noise: Tensor | None, kwargs: dict) -> Self:
        if self.prediction_strategy is None:
            with gpt_posterior_settings():
                self(self._real_inputs[..., :1, :].detach())
        if Y.ndim >= 2:  # GPyTorch lets the results have one batch dimension more than the points
            batch = torch.broadcast_shapes(X.shape[:-2], Y.shape[:-2])
            Y = Y.expand(*batch, -1, -1)
            X = X.expand(*batch[1:], -1, -1) if X.ndim < Y.ndim - 1 else X
        if noise is None and isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
            noise = self._mean_stated_noise().expand(*X.shape[:-1], -1)
        kwargs = kwargs if noise is None else kwargs | {"noise": noise}
        return SingleTaskGP.condition_on_observations(self, X, Y, transformed=True, **kwargs)

    def _gpytorch_fantasy(self, inputs: Tensor, targets: Tensor, kwargs: dict) -> Self:
        """GPyTorch copies the model. The copy gets cells of its own, should it ever need any."""
        self.current_backend()  # which `forward` asks for, and which needs the record
        record, self._record = self._record, NO_RECORD
        try:
            fantasy = SingleTaskGP.get_fantasy_model(self, inputs, targets, **kwargs)
        finally:
            self._record = record
        if fantasy.train_targets.shape[:-1] != self.train_targets.shape[:-1]:
            fantasy._split = None
        fantasy._derived()  # from here on, an edit outdates its prediction strategy
        return fantasy

    def _mean_stated_noise(self) -> Tensor:
        if self._noise_variance is not None:
            return self._fixed_noise()
        stated = self.likelihood.noise_covar.noise.expand_as(self._real_targets)
        return as_columns(stated.mean(-1, keepdim=True), self.num_outputs)

    def _fantasy_beside_cells(self, X: Tensor, Z: Tensor, Y: Tensor, noise: Tensor | None) -> Self:
        m, like = self.num_outputs, self._real_inputs
        if Y.ndim < 2 or Y.shape[-2:] != (X.shape[-2], m):
            raise ValueError(f"Y must have shape ... x {X.shape[-2]} x {m}, got {tuple(Y.shape)}")
        if not Y.isfinite().all():
            raise ValueError("Y holds NaN or infinity")
        Z = check_points(Z, "X", like)
        if (transform := self._learned_outcome_transform) is not None:
            Y = transform(Y, X=Z)[0]
        inputs = as_inputs(Z, m)
        shape = torch.broadcast_shapes(inputs.shape[:-1], (*self._real_targets.shape[:-1], 1))
        if noise is None:
            variances = added_noise(
                lambda prior: self._apply_noise(inputs, prior, True), Z.new_zeros(shape)
            )
        else:
            variances = as_targets(noise.to(like).expand(*noise.shape[:-2], Z.shape[-2], m))
            variances = variances + getattr(self.likelihood, "second_noise", 0.0)
        twin = self._twin()
        twin._imagine(
            Imagined(as_inputs(X.to(like), m), inputs, as_targets(Y.to(like)), variances),
            torch.broadcast_shapes(self.batch_shape, Z.shape[:-2], Y.shape[:-2]),
        )
        twin.current_backend()  # now, while the caller's gradient mode is in force
        return twin
