"""Normal priors on the log hyperparameters of a batch of cells."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .algebra import LENGTHSCALE, MEAN, NOISE, OUTPUTSCALE, Training


@dataclass(frozen=True)
class Prior:
    centre: Tensor  # k x (d + 3), a theta
    precision: Tensor  # (d + 2) x (d + 2), for theta without the mean
    lowest: Tensor  # k x (d + 2), hard limits that keep the algebra finite
    highest: Tensor

    @property
    def mean_precision(self) -> Tensor:
        return (-self.centre[:, OUTPUTSCALE]).exp() / 4


def _prior(centre: Tensor, shared: float, each: float, signal: float, noise: float) -> Prior:
    """The arguments are standard deviations of logs.

    The lengthscales deviate from the centre by a `shared` amount plus one for `each`, so that few
    data can still learn a common scale.
    """
    d = centre.shape[-1] - 3
    precision = centre.new_tensor([each] * d + [signal, noise]).pow(-2).diag_embed()
    precision[:d, :d] -= shared**2 / each**2 / (each**2 + d * shared**2)
    return Prior(centre, precision, *limits(centre[:, :MEAN]))


def limits(centre: Tensor) -> tuple[Tensor, Tensor]:
    """The lowest and highest values around a theta without its mean."""
    d, wide = centre.shape[-1] - 2, 60.0 if centre.dtype == torch.float64 else 20.0
    span = centre.new_tensor([5.0] * d + [wide / 3, wide / 2])
    lowest, highest = centre - span, centre + span
    lowest[:, :d].clamp_(min=-14.0)
    highest[:, :d].clamp_(max=7.0)
    lowest[:, d:].clamp_(min=-wide)
    return lowest, highest


def root_prior(data: Training, stretch_only: bool) -> Prior:
    """For a cell with no parent: scaled to its data, with lengthscales that grow as sqrt(d).

    With `stretch_only` the lengthscales multiply those of a given kernel, and centre on 1.
    """
    d, count = data.U.shape[-1], data.real.sum(-1).clamp_min(1)
    average = data.y.sum(-1) / count
    spread = ((data.y - average.unsqueeze(-1)).square() + data.scatter * data.share) * data.real
    spread = spread.sum(-1) / count
    log_spread = torch.where(spread > 0, spread, 1.0).log()
    centre = data.y.new_zeros(len(count), d + 3)
    centre[:, LENGTHSCALE] = 0.0 if stretch_only else math.log(0.25 * math.sqrt(d))
    centre[:, OUTPUTSCALE], centre[:, MEAN] = log_spread, average
    centre[:, NOISE] = log_spread + math.log(0.02)
    return _prior(centre, shared=0.8, each=0.7, signal=2.5, noise=3.5)


def child_prior(anchor: Tensor) -> Prior:
    """For a cell that a split made: centred on its parent's values."""
    return _prior(anchor, shared=0.5, each=0.4, signal=1.0, noise=1.0)
