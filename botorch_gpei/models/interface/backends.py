"""Who answers for a model: the stock code, the cells, or the cells with imagined results.

Answers are in GPyTorch's layout: a batch of GPs, in the units and the dtype of `train_targets`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import torch
from botorch import settings
from botorch.exceptions.errors import UnsupportedError
from botorch.models import SingleTaskGP
from botorch.posteriors import GPyTorchPosterior, Posterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import LinearOperator
from linear_operator.operators import CatLinearOperator
from torch import Tensor

from botorch_gpei.models.cells.queries import joint_features, lazy_covariance
from botorch_gpei.models.cells.splits import CapacitySplit

from .box import to_unit
from .data import as_columns
from .fantasy import Fantasy, Imagined
from .recognition import alike
from .record import Derivation
from .unit_view import UnitView, views_of


def backend_for(derivation: Derivation, imagined: Imagined | None) -> Backend:
    if imagined is not None:
        return FantasyBackend(derivation, imagined)
    if derivation.surely_one_cell and not derivation.snapshot.floored:
        return StockBackend(derivation)
    if not _modules_say_all(derivation):
        return CellBackend(derivation, is_one_gp=False)
    # One GP that a fit chose may be large, and its core is factored already. And the values of a
    # Newton fit may need more digits than float32 has.
    rounded = derivation.snapshot.targets.dtype != torch.float64
    if any(core.state.shared or (rounded and core.fitted) for core in derivation.cores):
        return CellBackend(derivation, is_one_gp=True)
    return StockBackend(derivation)


class Backend(ABC):
    """
    Attributes:
        is_one_gp: Whether the model is the exact GP of its modules and its data.
    """

    is_one_gp: bool

    def __init__(self, derivation: Derivation) -> None:
        self.derivation, self.snapshot = derivation, derivation.snapshot

    @abstractmethod
    def posterior(self, Z: Tensor, *others: Tensor, **options: Any) -> MultivariateNormal:
        """At transformed points. The other arguments are for the model's `forward`."""

    @abstractmethod
    def learned_noise(self, Z: Tensor) -> Tensor:
        """The variance at transformed points, which broadcasts to `... x q x outputs`."""

    @property
    def has_several_cells(self) -> bool:
        return not self.is_one_gp and self.derivation.cores.has_several_cells

    @property
    def tracks_data(self) -> bool:
        """Whether gradients flow to the training data."""
        model = self.snapshot.model
        return model.train_inputs[0].requires_grad or model.train_targets.requires_grad

    @property
    def needs_graph(self) -> bool:
        """Whether answers need gradients where the points do not. Newton's values need none."""
        return self.tracks_data or not self.snapshot.recognition.closed_form

    @property
    def has_direct_posterior(self) -> bool:
        """Whether the model is one GP that its recorded core describes in full."""
        return self._is_plain and not self.tracks_data

    def direct_posterior(self, Z: Tensor) -> Posterior:
        """That GP's, after the outcome transform. GPyTorch's route costs several times more."""
        dense, transform = self.derivation.cores.dense(), self.snapshot.warp
        if dense.suits(Z):
            posterior = GPyTorchPosterior(dense(Z))
        else:
            posterior = GPyTorchPosterior(CellBackend(self.derivation, True).posterior(Z))
            transform = getattr(self.snapshot.model, "outcome_transform", None)
        return posterior if transform is None else transform.untransform_posterior(posterior, X=Z)

    @cached_property
    def views(self) -> list[UnitView] | None:
        """One for each output, if the cores say all that the posterior says."""
        return views_of(self.derivation)

    @cached_property
    def _is_plain(self) -> bool:
        single = self.derivation.recorded is not None and not self.snapshot.batch
        plain = self.snapshot.recognition.closed_form
        return single and plain and not self.derivation.cores.has_several_cells

    def __deepcopy__(self, memo: dict[int, Any]) -> None:
        """A copy of the model chooses its own."""
        return None


class StockBackend(Backend):
    is_one_gp = True

    def posterior(self, Z: Tensor, *others: Tensor, **options: Any) -> MultivariateNormal:
        return SingleTaskGP.__call__(self.snapshot.model, Z, *others, **options)

    def learned_noise(self, Z: Tensor) -> Tensor:
        model = self.snapshot.model
        level = model.likelihood.noise.clone()  # a view would need gradients even where none are on
        return as_columns(level.expand(*self.snapshot.batch, 1), model.num_outputs)


class CellBackend(Backend):
    """Its covariance is lazy, and zero between different cells."""

    def __init__(self, derivation: Derivation, is_one_gp: bool) -> None:
        super().__init__(derivation)
        self.is_one_gp, self._cores = is_one_gp, derivation.cores

    def posterior(self, Z: Tensor, *others: Tensor, **options: Any) -> MultivariateNormal:
        if self.is_one_gp and (self.tracks_data or settings.propagate_grads.on()):
            return StockBackend(self.derivation).posterior(Z, *others, **options)
        if others or options:
            raise UnsupportedError("cells pass nothing but the points on to forward")
        means, covariances = [], []
        for gp, (core, U) in enumerate(zip(self._cores, self._unit_points(Z), strict=True)):
            mean, features = self._joint_features(gp, U)
            means.append(mean.to(Z))
            covariances.append(lazy_covariance(features, core.kernel, U.shape[-1], Z.dtype))
        batch = self.snapshot.batch
        return MultivariateNormal(_stacked(means, batch), _stacked_lazily(covariances, batch))

    def learned_noise(self, Z: Tensor) -> Tensor:
        pairs = zip(self._cores, self._unit_points(Z), strict=True)
        noise = _stacked([core.noise_at(U) for core, U in pairs], self.snapshot.batch)
        return as_columns(noise.to(Z), self.snapshot.model.num_outputs)

    def _joint_features(self, gp: int, U: Tensor) -> tuple[Tensor, Tensor]:
        return joint_features(self._cores.members[gp].cache, U)

    def _unit_points(self, Z: Tensor) -> list[Tensor]:
        return _by_gp(to_unit(self._cores.box, Z), self.snapshot.batch, 2)


class FantasyBackend(CellBackend):
    """A batch of fantasies, whose members share the cells' factors."""

    tracks_data = needs_graph = True
    views = None

    def __init__(self, derivation: Derivation, imagined: Imagined) -> None:
        super().__init__(derivation, is_one_gp=False)
        values = imagined.targets.double(), imagined.noise.double()
        results = (_by_gp(each, self.snapshot.batch, 1) for each in values)
        self._fantasies = list(map(Fantasy, self._cores, self._unit_points(imagined.Z), *results))

    def _joint_features(self, gp: int, U: Tensor) -> tuple[Tensor, Tensor]:
        return self._fantasies[gp].joint_features(U)


def _modules_say_all(derivation: Derivation) -> bool:
    """Whether the stock code would answer as the cores do. It would not pool many replicates."""
    snapshot, cores = derivation.snapshot, derivation.cores
    if not snapshot.n or snapshot.floored or cores.has_several_cells:
        return False
    pooled = any(c.num_observations > max(CapacitySplit.capacity, 2 * c.width) for c in cores)
    return not pooled and bool(alike(cores.best_values(snapshot), snapshot.values()).all())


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
