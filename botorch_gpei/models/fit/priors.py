"""Priors on the log hyperparameters of a batch of GPs. A spread is the deviation of a log."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from botorch_gpei.models.algebra import LENGTHSCALE, MEAN, NOISE, OUTPUTSCALE, Training

LOG_NOISE_SHARE = math.log(0.02)  # of the variance, before any fit
_TIED = 0.01  # the spread of lengthscales that count as equal
_SPAN = 5.0  # spreads, at which the parameters of a warp or a noise model are cut off


@dataclass(frozen=True)
class Spreads:
    """The lengthscales deviate by three amounts, so that few data can still learn a common scale.

    One amount is `shared` by all, one belongs to `each` parameter, and one is `within` it. A
    category has several columns, and so costs about as much to learn as a number.
    """

    shared: float = 0.8
    each: float = 1.0
    within: float = 0.0
    signal: float = 1.5  # with a wider one, a few results can all pass for noise
    noise: float = 3.5  # wide, since exact functions are common


_CHILD = Spreads(shared=0.5, each=0.4, signal=1.0, noise=1.0)


@dataclass(frozen=True)
class Precision:
    """The `p x p` matrix diag(`diagonal`) - `common` @ `common`.T, which many inputs make huge."""

    diagonal: Tensor
    common: Tensor  # p x r

    @cached_property
    def matrix(self) -> Tensor:
        return torch.addmm(self.diagonal.diag_embed(), self.common, self.common.T, alpha=-1)

    def times(self, rows: Tensor) -> Tensor:
        return torch.addmm(rows * self.diagonal, rows @ self.common, self.common.T, alpha=-1)


@dataclass(frozen=True)
class Prior:
    """Normal in the `p` logs, which are the `Hyperparameters.values` but the mean."""

    centre: Tensor  # k x (p + 1)
    precision: Precision
    lowest: Tensor  # k x p, hard limits that keep the algebra finite
    highest: Tensor
    fixed_mean: bool = False
    gamma: tuple[Tensor, Tensor] | None = None  # powers and rates of further Gamma densities

    def of(self, places: Tensor) -> Prior:
        lowest, highest = self.lowest[places], self.highest[places]
        return replace(self, centre=self.centre[places], lowest=lowest, highest=highest)

    @property
    def mean_precision(self) -> Tensor:
        return (-self.centre[:, OUTPUTSCALE]).exp() * (1e18 if self.fixed_mean else 0.25)

    def terms(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor | float]:
        """Minus the log density of the logs up to a constant, and its gradient.

        Its Hessian is the `precision`, with the third answer added to the diagonal.
        """
        offset = (values - self.centre)[:, :MEAN]
        pull = self.precision.times(offset)
        penalty = (pull * offset).sum(-1) / 2
        if self.gamma is None:
            return penalty, pull, 0.0
        power, rate = self.gamma
        scaled = rate * values[:, :MEAN].exp()
        penalty = penalty + (scaled - power * values[:, :MEAN]).sum(-1)
        return penalty, pull + scaled - power, scaled


def first_prior(
    data: Training,
    lengthscale: Tensor | float,
    spreads: Spreads,
    noise: Tensor | float = LOG_NOISE_SHARE,
    owners: Tensor | None = None,
    further: Sequence[tuple[float, float]] = (),
    resolution: Tensor | float = 0.0,
) -> Prior:
    """For GPs that have no parent. The outputscale and the mean are those of the data.

    Args:
        lengthscale: The expected log lengthscales.
        noise: The log of the expected share of the noise in the variance.
        owners: The parameter of each column, if some parameter has several.
        further: The mean and spread of each parameter of the warp and of the noise model.
        resolution: Results that differ by no more than this count as equal.
    """
    d = data.U.shape[-1]
    count = data.real.sum(-1).clamp_min(1)
    average = data.y.sum(-1) / count
    squares = (data.y - average.unsqueeze(-1)).square() + data.scatter * data.share
    variance = (squares * data.real).sum(-1) / count
    log_variance = torch.where(variance.sqrt() > resolution, variance, 1.0).log()
    means = [0.0] * d + [mean for mean, _ in further] + [0.0] * 3
    centre = data.y.new_tensor(means).repeat(len(count), 1)
    centre[:, :d], centre[:, MEAN] = lengthscale, average
    centre[:, OUTPUTSCALE], centre[:, NOISE] = log_variance, log_variance + noise
    return _normal(centre, spreads, owners, [spread for _, spread in further])


def child_prior(anchor: Tensor) -> Prior:
    """For cells that a split made: centred on their parents' values."""
    return _normal(anchor, _CHILD, None, [])


def _normal(centre: Tensor, spreads: Spreads, owners: Tensor | None, further: list[float]) -> Prior:
    d = centre.shape[-1] - len(further) - 3
    # The covariance of the lengthscales is alone * I + F F', which Woodbury's identity inverts.
    alone, F = spreads.within**2, centre.new_full((d, 1), spreads.shared)
    if owners is None:
        alone += spreads.each**2
    else:
        same = (owners == owners[:, None]).to(centre)
        F = torch.cat([F, spreads.each * same * same.sum(0).rsqrt()], -1)
    gram = F.T @ F
    gram.diagonal().add_(alone)
    root = torch.linalg.cholesky_ex(gram * alone).L
    common = torch.linalg.solve_triangular(root.T, F, upper=True, left=False)
    variances = [alone] * d + [each**2 for each in (*further, spreads.signal, spreads.noise)]
    precision = Precision(
        1 / centre.new_tensor(variances), pad(common, (0, 0, 0, len(further) + 2))
    )
    return Prior(centre, precision, *_limits(centre, d, further))


def _limits(centre: Tensor, d: int, further: Sequence[float] = ()) -> tuple[Tensor, Tensor]:
    """The lowest and the highest logs around `centre`."""
    wide = 60.0
    span = centre.new_tensor([5.0] * d + [_SPAN * each for each in further] + [wide / 3, wide / 2])
    lowest, highest = centre[:, :MEAN] - span, centre[:, :MEAN] + span
    lowest[:, :d].clamp_(min=-14.0)
    highest[:, :d].clamp_(max=centre[:, :d].clamp_min(7.0))
    lowest[:, -2:].clamp_(min=-wide)
    return lowest, highest


@dataclass
class Restrictions:
    """What a user demands of a fit. Each vector has an entry for each log in `theta`."""

    lowest: Tensor
    highest: Tensor
    centre: Tensor  # of the user's priors, or NaN
    precision: Tensor  # of the log-normal ones; the others are Gamma densities
    power: Tensor
    rate: Tensor
    tie: Tensor | None = None  # the log lengthscales are these, plus one number for all
    mean: Tensor | None = None  # fixes the constant mean
    # Gives the logs of lengths that may suit the inputs better than 1.
    other_spans: Callable[[], Tensor] | None = None

    @classmethod
    def none(cls, like: Tensor) -> Restrictions:
        """For points like `like`."""
        values = (-torch.inf, torch.inf, torch.nan, 0.0, 0.0, 0.0)
        vectors: list[Any] = [like.new_full((like.shape[-1] + 2,), value) for value in values]
        return cls(*vectors)

    def leave_noise_free(self) -> bool:
        """Whether the user has given the noise neither a prior nor an upper limit."""
        return bool(self.centre[-1].isnan() & self.highest[-1].isinf())

    def on(self, prior: Prior, root: bool) -> Prior:
        """`prior` under these restrictions.

        The user's priors replace that of the `root`. A child stays centred on its parent, which
        has already heeded them, and it strays from there no more freely than they allow.
        """
        centre = prior.centre.clone()
        logs, diagonal, common = centre[:, :MEAN], prior.precision.diagonal, prior.precision.common
        d = logs.shape[-1] - 2
        if root:
            ours = self.centre.isnan()
            # A vague Gamma density has a large mean, which would be a poor start.
            logs[:] = torch.where(self.precision > 0, self.centre, logs.fmin(self.centre))
            diagonal, common = diagonal * ours + self.precision, common * ours.unsqueeze(-1)
        else:
            diagonal = diagonal.maximum(self.precision + self.power + common.square().sum(-1))
        if self.tie is not None:
            centre = self.tied(centre)
            tied = pad(torch.full_like(self.tie, 1 / _TIED), (0, 2))
            diagonal = diagonal + tied.square()
            common = torch.cat([common, tied.unsqueeze(-1) / math.sqrt(d)], -1)
        if self.mean is not None:
            centre[:, MEAN] = self.mean
        lowest, highest = (end.clamp(self.lowest, self.highest) for end in _limits(centre, d))
        gamma = (self.power, self.rate) if root else None
        return Prior(
            centre, Precision(diagonal, common), lowest, highest, self.mean is not None, gamma
        )

    def tied(self, theta: Tensor) -> Tensor:
        """`k` thetas, with their lengthscales made exactly equal if they are tied."""
        if self.tie is None:
            return theta
        common = (theta[:, LENGTHSCALE] - self.tie).mean(-1, keepdim=True)
        return torch.cat([self.tie + common, theta[:, OUTPUTSCALE:]], -1)
