"""Omega, the factor on the posterior standard deviation, and the information gain behind it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.models import ExactGP

from botorch_gpei._utils import checks
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.tensor_table import recent_and_spaced
from botorch_gpei.models.view import has_unit_view, unit_view

from .baseline import MOST_ROWS, main_member, observed_points

Omega = float | str | Callable[[int], float]


class Turn(NamedTuple):
    """One step of a cycle."""

    omega: float  # in a cycle, 0 stands for the polylog schedule
    look: str = "anywhere"  # or "near" the incumbent, or along an "axis" through it
    moves_on: bool = False  # whether the incumbent counts as known, so that EI vanishes there
    lap: int = 0  # how many cycles came before it, which picks the axis


CYCLES = {
    "polylog": (Turn(0),),
    "cyclic": (Turn(0), Turn(1.0), Turn(0.3)),
    "auto": (
        Turn(0, moves_on=True),
        Turn(0, "near", moves_on=True),
        Turn(0, "axis", moves_on=True),
        Turn(1.0, "near", moves_on=True),
        Turn(0.3),
    ),
}


@dataclass(frozen=True)
class Turns:
    """A cycle from the place `first` on. An index is the number of points that come before."""

    cycle: tuple[Turn, ...]
    first: int = 0

    def __getitem__(self, others: int) -> Turn:
        lap, place = divmod(self.first + others, len(self.cycle))
        return self.cycle[place]._replace(lap=lap)

    def shared(self, objectives: int) -> Turns:
        cycle = (turn._replace(omega=shared_omega(turn.omega, objectives)) for turn in self.cycle)
        return Turns(tuple(cycle), self.first)


def shared_omega(omega: float, objectives: int) -> float:
    """Each objective's part of an omega: uncertainty in one adds volume in all the others."""
    return omega ** (1 / objectives**2)


@torch.no_grad()
def data_shift(model: Model) -> int:
    """A number that is as good as random for each set of data, whatever its units and its order.

    The turn of "auto" goes by it. A count alone would stand still in a window of the latest rows.
    """
    points = observed_points(model)
    if points is None or not points.shape[-2]:
        return 0
    columns = [points.flatten(0, -3)[0] if points.ndim > 2 else points]
    targets = getattr(main_member(model), "train_targets", None)
    if targets is not None and targets.shape[-1:] == points.shape[-2:-1]:
        columns.append(targets.reshape(-1, targets.shape[-1])[:1].T)
    rows = recent_and_spaced(points.shape[-2], MOST_ROWS // 2, points.device)
    table = torch.cat([each[rows].double() for each in columns], -1)
    table -= table[:1].clone()  # so that a constant column is exactly zero
    table -= table.mean(0)
    sizes = (table / table.square().mean(0).sqrt()).nan_to_num_(0.0).abs_()
    return int(1000 * sizes.sum(-1).mul_(7).sin_().sum()) % 1_000_003


def polylog(steps: int) -> float:
    """sqrt(ln T ln ln T), and at least 1."""
    log = math.log(max(steps, 3))
    return math.sqrt(max(1.0, log * math.log(log)))


@torch.no_grad()
def information_gain(model: Model | UnitModel) -> float:
    """logdet(I + K / lambda) / 2 at the observed points, summed over cells."""
    model = unit_view(model).core if has_unit_view(model) else model
    if isinstance(model, UnitModel):
        return float(model.information_gain.sum())
    gaussian = (GaussianLikelihood, FixedNoiseGaussianLikelihood)
    exact = isinstance(model, ExactGP) and isinstance(model.likelihood, gaussian)
    if not exact or model.num_outputs != 1 or model.train_targets.ndim != 1 or model.batch_shape:
        raise UnsupportedError(
            'omega="information_gain" needs an exact single-output GP with no batch shape, or a '
            f"PartitionedGP with one output and no warp; got {type(model).__name__}"
        )
    model.eval()  # from here `train_inputs` are transformed, and `forward` transforms no more
    K = model.forward(model.train_inputs[0]).covariance_matrix
    root = model.likelihood.noise.expand(len(K)).sqrt()
    K = K / root / root.unsqueeze(-1)
    K.diagonal().add_(1)
    return float(torch.linalg.slogdet(K).logabsdet) / 2


@dataclass(frozen=True)
class Schedule:
    omega: Omega
    horizon: int | None
    delta: float

    def __post_init__(self) -> None:
        if isinstance(self.omega, str):
            checks.one_of("omega", self.omega, ("auto", "cyclic", "polylog", "information_gain"))
        elif not callable(self.omega):
            checks.positive("omega", self.omega)
        if self.horizon is not None:
            checks.whole("horizon", self.horizon)
        checks.probability("delta", self.delta)

    @property
    def cycle(self) -> tuple[Turn, ...]:
        """The turns; a schedule that is no cycle has one, which looks anywhere."""
        return CYCLES.get(self.omega if isinstance(self.omega, str) else "", CYCLES["polylog"])

    @property
    def looks_nearby(self) -> bool:
        return any(turn.look != "anywhere" for turn in self.cycle)

    def shift(self, model: Model) -> int:
        """By how many turns these data move the cycle on, beside their number."""
        return data_shift(model) if self.looks_nearby else 0

    def turns(self, model: Model | UnitModel, observations: int, shift: int = 0) -> Turns:
        omega = self._scheduled(model, observations)
        cycle = tuple(turn._replace(omega=turn.omega or omega) for turn in self.cycle)
        return Turns(cycle, observations + shift)

    def _scheduled(self, model: Model | UnitModel, observations: int) -> float:
        if isinstance(self.omega, str) and self.omega in CYCLES:
            return polylog(self.horizon or observations)
        if self.omega == "information_gain":
            return math.sqrt(information_gain(model) + 1 - math.log(self.delta))
        if callable(self.omega):
            return checks.positive(f"omega({observations})", float(self.omega(observations)))
        return float(self.omega)
