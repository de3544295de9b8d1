"""Normal priors on the log hyperparameters of a batch of cells."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from gpytorch.priors import Prior as GivenPrior
from torch import Tensor

from botorch_gpei.models.algebra import LENGTHSCALE, MEAN, NOISE, OUTPUTSCALE, Training

_TIED = 0.01  # the deviation of logs that count as equal


@dataclass(frozen=True)
class Prior:
    centre: Tensor  # k x (d + 3), a theta
    precision: Tensor  # (d + 2) x (d + 2), for theta without the mean
    lowest: Tensor  # k x (d + 2), hard limits that keep the algebra finite
    highest: Tensor
    fixed_mean: bool = False

    def of(self, cells: Tensor) -> Prior:
        return replace(
            self, centre=self.centre[cells], lowest=self.lowest[cells], highest=self.highest[cells]
        )

    @property
    def mean_precision(self) -> Tensor:
        return (-self.centre[:, OUTPUTSCALE]).exp() * (1e18 if self.fixed_mean else 0.25)


@dataclass
class Restrictions:
    """What a user demands of a fit. Each vector has an entry for each log in `theta`."""

    lowest: Tensor
    highest: Tensor
    centre: Tensor  # of the user's priors, or NaN; a child cell's prior is centred on its parent
    spread: Tensor  # their deviations, or NaN
    tie: Tensor | None = None  # the log lengthscales are these, plus one number for all
    mean: Tensor | None = None  # fixes the constant mean

    @classmethod
    def none(cls, like: Tensor) -> Restrictions:
        """For points like `like`."""
        values = (-torch.inf, torch.inf, torch.nan, torch.nan)
        return cls(*(like.new_full((like.shape[-1] + 2,), value) for value in values))

    def on(self, prior: Prior, root: bool) -> Prior:
        """`prior` under these restrictions. The user's priors replace only that of the `root`."""
        centre = prior.centre.clone()
        precision = prior.precision
        if root:
            centre[:, :MEAN] = torch.where(self.centre.isnan(), centre[:, :MEAN], self.centre)
            ours = self.spread.isnan()
            theirs = self.spread.pow(-2).nan_to_num().diag_embed()
            precision = precision * (ours & ours.unsqueeze(-1)) + theirs
        if self.tie is not None:
            d = len(self.tie)
            centre = self.tied(centre)
            apart = torch.eye(d, dtype=centre.dtype, device=centre.device) - 1 / d
            precision = precision + torch.nn.functional.pad(apart / _TIED**2, (0, 2, 0, 2))
        if self.mean is not None:
            centre[:, MEAN] = self.mean
        lowest, highest = (end.clamp(self.lowest, self.highest) for end in limits(centre[:, :MEAN]))
        fixed_mean = self.mean is not None
        return replace(
            prior,
            centre=centre,
            precision=precision,
            lowest=lowest,
            highest=highest,
            fixed_mean=fixed_mean,
        )

    def tied(self, theta: Tensor) -> Tensor:
        """`k` thetas, with their lengthscales made exactly equal if they are tied."""
        if self.tie is None:
            return theta
        common = (theta[:, LENGTHSCALE] - self.tie).mean(-1, keepdim=True)
        return torch.cat([self.tie + common, theta[:, OUTPUTSCALE:]], -1)


def log_normal_like(prior: GivenPrior, like: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and deviation of the normal in log x that resembles a prior's density at x."""
    logs = torch.linspace(-20, 10, 601, dtype=like.dtype, device=like.device).unsqueeze(-1)
    allowed = prior.support.check(logs.exp()).view(len(logs), -1).all(-1)
    logs = logs[allowed]
    weights = prior.log_prob(logs.exp()).reshape(len(logs), -1).softmax(0)
    mean = (weights * logs).sum(0)
    return mean, (weights * (logs - mean).square()).sum(0).sqrt().clamp_min(_TIED)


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
    d = centre.shape[-1] - 2
    wide = 60.0 if centre.dtype == torch.float64 else 20.0
    span = centre.new_tensor([5.0] * d + [wide / 3, wide / 2])
    lowest, highest = centre - span, centre + span
    lowest[:, :d].clamp_(min=-14.0)
    highest[:, :d].clamp_(max=7.0)
    lowest[:, d:].clamp_(min=-wide)
    return lowest, highest


def root_prior(data: Training) -> Prior:
    """For a cell with no parent: scaled to its data, with lengthscales that grow as sqrt(d)."""
    d = data.U.shape[-1]
    count = data.real.sum(-1).clamp_min(1)
    average = data.y.sum(-1) / count
    spread = ((data.y - average.unsqueeze(-1)).square() + data.scatter * data.share) * data.real
    spread = spread.sum(-1) / count
    log_spread = torch.where(spread > 0, spread, 1.0).log()
    centre = data.y.new_zeros(len(count), d + 3)
    centre[:, LENGTHSCALE] = math.log(0.25 * math.sqrt(d))
    centre[:, OUTPUTSCALE], centre[:, MEAN] = log_spread, average
    centre[:, NOISE] = log_spread + math.log(0.02)
    return _prior(centre, shared=0.8, each=0.7, signal=2.5, noise=3.5)


def child_prior(anchor: Tensor) -> Prior:
    """For a cell that a split made: centred on its parent's values."""
    return _prior(anchor, shared=0.5, each=0.4, signal=1.0, noise=1.0)
