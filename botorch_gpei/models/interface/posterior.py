"""The cells' answers in GPyTorch's layout: a batch of GPs, in the units of `train_targets`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import LinearOperator
from linear_operator.operators import CatLinearOperator
from torch import Tensor

from botorch_gpei.models.cells.queries import joint_features, lazy_covariance

from .box import to_unit
from .cell_models import CellModels
from .data import appended, as_columns
from .fantasy import Fantasy


class Imagined:
    """Rows that a batch of fantasies adds to the real ones, which all its members share.

    Attributes:
        rows: By the name of the model's attribute that they extend.
        noise: Their variances.
    """

    def __init__(self, rows: dict[str, Tensor], noise: Tensor) -> None:
        self.rows, self.noise = rows, noise
        self._of: object = None
        self._fantasies: list[Fantasy] = []

    def then(self, later: Imagined) -> Imagined:
        rows = {name: _joined(name, old, later.rows[name]) for name, old in self.rows.items()}
        return Imagined(rows, _joined("noise", self.noise, later.noise))

    def moved(self, move: Callable[[Tensor], Tensor]) -> Imagined:
        return Imagined({name: move(rows) for name, rows in self.rows.items()}, move(self.noise))

    def fantasies(self, cells: CellModels) -> list[Fantasy]:
        if self._of is not cells.built:
            U = to_unit(cells.frame.box, self.rows["train_inputs"])
            batch = cells.recognition.batch
            shifts, scales = cells.scaling_by_gp.to(U).T
            parts = _by_gp(U, batch, 2), _by_gp(self.rows["_train_targets"], batch, 1)
            each = zip(
                cells.built, *parts, _by_gp(self.noise, batch, 1), shifts, scales, strict=True
            )
            self._fantasies = [
                Fantasy(core, U, (y - shift) / scale, noise / scale.square())
                for core, U, y, noise, shift, scale in each
            ]
            self._of = cells.built
        return self._fantasies

    def __deepcopy__(self, memo: dict[int, Any]) -> Imagined:
        return Imagined(self.rows, self.noise)


class WithImagined:
    """An attribute that holds training data. A fantasy's rows are appended only when it is read.

    Copies of the real rows for each of a large batch would not fit in memory.
    """

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, model: Any, value: Any) -> None:
        vars(model)[self._name] = value

    def __get__(self, model: Any, owner: type) -> Any:
        value = None if model is None else vars(model).get(self._name)
        if value is None or model._imagined is None:
            return value
        if isinstance(value, Tensor):
            return self._extended(model, value)
        return (self._extended(model, value[0]),)

    def _extended(self, model: Any, real: Tensor) -> Tensor:
        rows = _joined(self._name, real, model._imagined.rows[self._name])
        tail = rows.shape[-2:] if "inputs" in self._name else rows.shape[-1:]
        return rows.expand(*model._aug_batch_shape, *tail)


class OnDemand:
    """An attribute that `build` fills in when it is read, if `...` was assigned to it."""

    def __init__(self, build: Callable[[Any], None]) -> None:
        self._build = build

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, holder: Any, value: Any) -> None:
        vars(holder)[self._name] = value

    def __get__(self, holder: Any, owner: type) -> Any:
        if holder is None:
            return self
        if vars(holder)[self._name] is ...:
            self._build(holder)
        return vars(holder)[self._name]


def cell_posterior(cells: CellModels, imagined: Imagined | None, Z: Tensor) -> MultivariateNormal:
    """At transformed points. Its covariance is lazy, and zero between different cells."""
    batch = cells.recognition.batch
    U = to_unit(cells.frame.box, Z)
    means, covariances = [], []
    for gp, (core, points) in enumerate(zip(cells.built, _by_gp(U, batch, 2), strict=True)):
        if imagined is None:
            mean, features = joint_features(core.cache, points)
        else:
            mean, features = imagined.fantasies(cells)[gp].joint_features(points)
        shift, scale = cells.scaling_by_gp[gp].to(U)
        means.append(mean * scale + shift)
        covariances.append(lazy_covariance(features, scale, core.kernel, U.shape[-1]))
    return MultivariateNormal(_stacked(means, batch), _stacked_lazily(covariances, batch))


def learned_noise(cells: CellModels, Z: Tensor, outputs: int) -> Tensor:
    """The noise variance in the cell of each of the transformed points: `... x q x outputs`."""
    batch = cells.recognition.batch
    points = _by_gp(to_unit(cells.frame.box, Z), batch, 2)
    units = cells.scaling_by_gp[:, 1].square().to(Z)
    each = zip(cells.built, points, units, strict=True)
    return as_columns(_stacked([core.noise_at(U) * unit for core, U, unit in each], batch), outputs)


def _by_gp(values: Tensor, batch: torch.Size, trailing: int) -> list[Tensor]:
    """Each GP's part of a `... x batch` tensor that has `trailing` further dimensions."""
    shape = torch.broadcast_shapes(values.shape[:-trailing], batch)
    values = values.expand(*shape, *values.shape[-trailing:])
    lead, rest = shape[: len(shape) - len(batch)], values.shape[-trailing:]
    return list(values.reshape(*lead, batch.numel(), *rest).unbind(len(lead)))


def _stacked(parts: list[Tensor], batch: torch.Size) -> Tensor:
    """The reverse of `_by_gp`, for one trailing dimension."""
    both = torch.stack(parts, -2)
    return both.reshape(*both.shape[:-2], *batch, both.shape[-1])


def _stacked_lazily(parts: list[LinearOperator], batch: torch.Size) -> LinearOperator:
    for depth, size in enumerate(reversed(batch)):
        dim = -3 - depth
        groups = [parts[i : i + size] for i in range(0, len(parts), size)]
        parts = [_along([each.unsqueeze(dim) for each in group], dim) for group in groups]
    return parts[0]


def _along(parts: list[LinearOperator], dim: int) -> LinearOperator:
    if len(parts) == 1:
        return parts[0]
    return CatLinearOperator(*parts, dim=dim, output_device=parts[0].device)


def _joined(name: str, old: Tensor, new: Tensor) -> Tensor:
    if "inputs" in name:
        return appended(old, new)
    return appended(old.unsqueeze(-1), new.unsqueeze(-1)).squeeze(-1)
