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
from botorch_gpei.models.view import has_unit_view, unit_view

Omega = float | str | Callable[[int], float]


class Turn(NamedTuple):
    """One step of a cycle."""

    omega: float | None  # None for the polylog schedule
    look: str = "anywhere"  # or "near" the incumbent, or along an "axis" through it
    moves_on: bool = False  # whether the incumbent counts as known, so that EI vanishes there


CYCLES = {
    "polylog": (Turn(None),),
    "cyclic": (Turn(None), Turn(1.0), Turn(0.3)),
    "auto": (
        Turn(None, moves_on=True),
        Turn(None, "near", moves_on=True),
        Turn(None, "axis", moves_on=True),
        Turn(1.0, "near", moves_on=True),
        Turn(0.3),
    ),
}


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

    def turn(self, place: int) -> tuple[Turn, int]:
        """The turn of the point that has `place` others before it, and the cycles completed."""
        cycles, rest = divmod(place, len(self.cycle))
        return self.cycle[rest], cycles

    def __call__(self, model: Model | UnitModel, observations: int, pending: int = 0) -> float:
        """Omega for the next point. `pending` points take their turns in a cycle before it."""
        if isinstance(self.omega, str) and self.omega in CYCLES:
            return self.turn(observations + pending)[0].omega or polylog(
                self.horizon or observations
            )
        if self.omega == "information_gain":
            return math.sqrt(information_gain(model) + 1 - math.log(self.delta))
        if callable(self.omega):
            return checks.positive(f"omega({observations})", float(self.omega(observations)))
        return float(self.omega)
