"""A `SingleTaskGP` whose training rows can grow in place, or be followed by imagined ones."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.models import SingleTaskGP
from torch import Tensor

from botorch_gpei.models.interface.data import (
    Growth,
    as_columns,
    as_inputs,
    as_points,
    refuse_rows,
    transformed,
)
from botorch_gpei.models.interface.fantasy import Imagined, joined
from botorch_gpei.models.interface.noise import (
    RowLikelihood,
    able_to_hold,
    state_noise,
    stated_noise,
)
from botorch_gpei.models.interface.outputs import keep_outputs
from botorch_gpei.models.interface.storage import entries, module_entries


def _with_imagined(name: str, part: str, dim: int) -> Any:
    """An attribute that holds training data. A fantasy's rows are appended only when it is read.

    Copies of the real rows for each member of a large batch would not fit in memory.
    """

    def read(self: GrowingGP) -> Any:
        real = vars(self).get(name)
        if real is None or self._imagined is None:
            return real
        is_tuple = not isinstance(real, Tensor)
        rows = joined(real[0] if is_tuple else real, getattr(self._imagined, part), dim)
        rows = rows.expand(*self._aug_batch_shape, *rows.shape[dim:])
        return (rows,) if is_tuple else rows

    def write(self: GrowingGP, value: Any) -> None:
        self.__dict__[name] = value

    return property(read, write)


class GrowingGP(SingleTaskGP):
    """The part of `PartitionedGP` that keeps its rows. It knows nothing of cells."""

    train_inputs = _with_imagined("train_inputs", "Z", -2)
    _original_train_inputs = _with_imagined("_original_train_inputs", "X", -2)
    _train_targets = _with_imagined("_train_targets", "targets", -1)
    _imagined: Imagined | None = None
    likelihood: Any
    outcome_transform: Any

    def set_train_data(self, *args: Any, **kwargs: Any) -> None:
        self._refuse_in_a_fantasy("set_train_data")
        super().set_train_data(*args, **kwargs)

    @property
    def _real_inputs(self) -> Tensor:
        """As they are stored: transformed in eval mode, and not in train mode."""
        return vars(self)["train_inputs"][0]

    @property
    def _real_targets(self) -> Tensor:
        return vars(self)["_train_targets"]

    def _real_points(self, most: int | None = None) -> Tensor:
        """The transformed inputs, in either mode."""
        inputs = self._real_inputs[..., :most, :]
        if self._has_transformed_inputs or not hasattr(self, "input_transform"):
            return inputs
        with torch.no_grad():
            return self.input_transform.preprocess_transform(inputs)

    def _as_training_points(self, X: Tensor) -> Tensor:
        if not hasattr(self, "input_transform"):
            return X
        Z = self.input_transform.preprocess_transform(X)
        refuse_rows("input_transform turns a training point into NaN or infinity", ~Z.isfinite())
        return Z

    @property
    def _learned_outcome_transform(self) -> Any:
        """In eval mode, so that new results teach it nothing. None if there is none."""
        return self.outcome_transform.eval() if hasattr(self, "outcome_transform") else None

    def _append(self, X: Tensor, Z: Tensor, targets: Tensor, stated: Tensor) -> None:
        """Add points, before and after their transform, and their results and variances or NaN."""
        self.likelihood = likelihood = able_to_hold(self.likelihood, self.train_targets, stated)
        grow = self.__dict__.setdefault("_growth", Growth())
        X, Z = as_inputs(X, self.num_outputs), as_inputs(Z, self.num_outputs)
        if (old := stated_noise(likelihood)) is not None:
            if old.shape != self.train_targets.shape:
                old = old.to(stated).expand_as(self.train_targets)
            state_noise(likelihood, grow("stated", old, stated, -1))
        if isinstance(likelihood, RowLikelihood):
            likelihood.factor = grow("factor", likelihood.factor, torch.ones_like(stated), -1)
        if self._has_transformed_inputs:
            self._original_train_inputs = grow("X", self._original_train_inputs, X, -2)
            inputs = grow("Z", self._real_inputs, Z, -2)
        else:
            inputs = grow("X", self._real_inputs, X, -2)
        self.set_train_data(inputs, grow("y", self.train_targets, targets, -1), strict=False)

    def _imagine(self, rows: Imagined, batch: torch.Size) -> None:
        """Turn into a batch of fantasies."""
        self._imagined = rows if self._imagined is None else self._imagined.then(rows)
        self._input_batch_shape = batch
        self._aug_batch_shape = batch + (self.num_outputs,) * (self.num_outputs > 1)

    def _keep_outputs(self, chosen: list[int]) -> Tensor:
        """Drop the other outputs. Return the places of the GPs that remain, among all of them."""
        batch, targets, likelihood = self._aug_batch_shape, self.train_targets, self.likelihood
        index = (*[slice(None)] * (len(batch) - 1), chosen if len(chosen) > 1 else chosen[0])
        self._num_outputs = len(chosen)
        self._aug_batch_shape = batch[:-1] + (len(chosen),) * (len(chosen) > 1)
        for module in (self.covar_module, self.mean_module, likelihood):
            keep_outputs(module, batch, index, self._aug_batch_shape)
        if (stated := stated_noise(likelihood)) is not None:
            state_noise(likelihood, stated.expand_as(targets)[index])
        if isinstance(likelihood, RowLikelihood):
            likelihood.factor = likelihood.factor[index]
        if self._original_train_inputs is not None:
            self._original_train_inputs = self._original_train_inputs[index]
        self.set_train_data(self._real_inputs[index], targets[index], strict=False)
        if hasattr(self, "outcome_transform"):
            self.outcome_transform = self.outcome_transform.subset_output(chosen)
        return torch.arange(batch.numel(), device="cpu").view(batch)[index].flatten()

    def _load_modules(self, stored: Mapping[str, Tensor], keep_transforms: bool) -> None:
        """The training data stay as the user gave them, and pass through the loaded transforms."""
        ours = module_entries(self)
        rescales = keep_transforms and any(
            not torch.equal(ours[key], stored[key].to(ours[key]))
            for key in ours.keys() & stored.keys()
            if key.startswith("outcome_transform.")
        )
        results = self._results() if rescales else None
        for name, child in self.named_children():
            child.load_state_dict(entries(stored, f"{name}."), strict=False)
        if self._has_transformed_inputs:
            self._revert_to_original_inputs()
            self._set_transformed_inputs()
        if results is not None:
            Z = as_points(self._real_points(), self.num_outputs)
            targets, stated = transformed(self._learned_outcome_transform, *results, Z)
            self.set_train_data(targets=targets)
            if stated_noise(self.likelihood) is not None:
                state_noise(self.likelihood, stated)

    def _results(self) -> tuple[Tensor, Tensor]:
        """The `n x m` results and their variances or NaN, before the outcome transform."""
        m, targets, stated = self.num_outputs, self._real_targets, stated_noise(self.likelihood)
        Y, Yvar = as_columns(targets, m), None
        if stated is not None and not stated.isnan().all():
            Yvar = as_columns(stated.expand_as(targets), m)
        if Y.numel():
            Z = as_points(self._real_points(), m)
            Y, Yvar = self.outcome_transform.untransform(Y, Yvar, X=Z)
        return Y, torch.full_like(Y, torch.nan) if Yvar is None else Yvar

    def _refuse_in_a_fantasy(self, what: str) -> None:
        if self._imagined is not None:
            raise UnsupportedError(f"a batch of fantasy models with cells does not offer {what}")

    def _revert_to_original_inputs(self) -> None:
        if self._imagined is None:
            super()._revert_to_original_inputs()

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:
        imagined, self._imagined = self._imagined, None
        super()._apply(fn)
        if self._original_train_inputs is not None:
            self._original_train_inputs = fn(self._original_train_inputs)
        self._imagined = imagined and imagined.moved(fn)
        return self

    @staticmethod
    def _validate_tensor_args(*tensors: Any, **options: Any) -> None:
        """Our own checks come first, and float32 needs no warning."""
