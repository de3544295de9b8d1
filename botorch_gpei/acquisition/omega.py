"""Omega, the factor on the posterior standard deviation, and the information gain behind it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.models import ExactGP

from .. import _checks
from ..models.partitioned import PartitionedGP
from ..models.unit import UnitModel

Omega = float | str | Callable[[int], float]


def polylog(steps: int) -> float:
    """sqrt(ln T ln ln T), and at least 1."""
    log = math.log(max(steps, 3))
    return math.sqrt(max(1.0, log * math.log(log)))


@torch.no_grad()
def information_gain(model: Model) -> float:
    """logdet(I + K / lambda) / 2 at the observed points, summed over cells."""
    if isinstance(model, PartitionedGP):
        return float(UnitModel(model).information_gain.sum())
    gaussian = (GaussianLikelihood, FixedNoiseGaussianLikelihood)
    exact = isinstance(model, ExactGP) and isinstance(model.likelihood, gaussian)
    if not exact or model.num_outputs != 1 or model.train_targets.ndim != 1 or model.batch_shape:
        raise UnsupportedError(
            'omega="information_gain" needs an exact single-output GP with no batch shape, or a '
            f"PartitionedGP; got {type(model).__name__}"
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
            _checks.one_of("omega", self.omega, ("polylog", "information_gain", "cyclic"))
        elif not callable(self.omega):
            _checks.positive("omega", self.omega)
        if self.horizon is not None:
            _checks.whole("horizon", self.horizon)
        _checks.probability("delta", self.delta)

    def __call__(self, model: Model, observations: int, pending: int = 0) -> float:
        """Omega for the next point. `pending` points take their turns in the cycle before it."""
        if self.omega == "polylog":
            return polylog(self.horizon or observations)
        if self.omega == "cyclic":  # explore, weigh the deviation as it is, refine
            return (polylog(self.horizon or observations), 1.0, 0.3)[(observations + pending) % 3]
        if self.omega == "information_gain":
            return math.sqrt(information_gain(model) + 1 - math.log(self.delta))
        if callable(self.omega):
            return _checks.positive(f"omega({observations})", float(self.omega(observations)))
        return float(self.omega)
