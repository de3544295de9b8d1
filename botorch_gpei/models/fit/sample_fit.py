"""One GP on a sample, which also learns its coordinates and how its noise varies.

Several versions of the data are fitted at once. Their parameters are a cell's `theta`, with more
between the lengthscales and the outputscale: those of the coordinates, and then the slopes of the
log noise variance in some features of the rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from botorch_gpei.models.algebra import MEAN, NOISE, OUTPUTSCALE, Training
from botorch_gpei.models.cube_transform import log_warp, nonzero
from botorch_gpei.models.kernels import Radial

from .fitting import minimise
from .likelihood import Evidence, evidence
from .priors import Prior

_STEEPEST = 14.0  # of a stretch: one end is stretched a million times as much as the other
_CUBIC = 3.0
_LARGEST_LOG_FACTOR = 30.0


class Coordinates(Protocol):
    """A family of maps of the inputs, with `p` parameters that are 0 for the identity."""

    @property
    def columns(self) -> Tensor:
        """The column that each parameter moves."""

    def __call__(self, U: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The `k x n x d` mapped points, and the `k x n x p` slopes of those columns."""


@dataclass(frozen=True)
class InputWarps:
    """A stretch for each of `columns`. It is cubic in its parameter, to give it a heavy tail."""

    columns: Tensor

    def stretch(self, parameters: Tensor) -> Tensor:
        return nonzero((parameters + _CUBIC * parameters**3).clamp(-_STEEPEST, _STEEPEST))

    def __call__(self, U: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        stretch = self.stretch(parameters).unsqueeze(-2)
        u = U[..., self.columns]
        v = log_warp(u, stretch)
        slope = (u * stretch.exp() / (1 + u * stretch.expm1()) - v) / stretch
        rate = 1 + 3 * _CUBIC * parameters.square()
        return U.index_copy(-1, self.columns, v), slope * rate.unsqueeze(-2)


@dataclass(frozen=True)
class SmallRotations:
    """Each parameter adds `size` (`k x p`) times one of `sources` to one of `columns`."""

    sources: Tensor
    columns: Tensor
    size: Tensor

    def matrix(self, parameters: Tensor, d: int) -> Tensor:
        matrix = parameters.new_ones(len(parameters), d).diag_embed()
        matrix[:, self.sources, self.columns] = parameters * self.size
        return matrix

    def __call__(self, U: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        slope = U[..., self.sources] * self.size.unsqueeze(-2)
        return U @ self.matrix(parameters, U.shape[-1]), slope


@dataclass(frozen=True)
class Fit:
    """The parameters of `k` versions of the data."""

    theta: Tensor  # k x (d + 3)
    coordinates: Tensor  # k x p
    slopes: Tensor  # k x f

    def __getitem__(self, versions: list[int]) -> Fit:
        return Fit(self.theta[versions], self.coordinates[versions], self.slopes[versions])

    def joined(self) -> Tensor:
        ends = self.theta[:, :OUTPUTSCALE], self.theta[:, OUTPUTSCALE:]
        return torch.cat([ends[0], self.coordinates, self.slopes, ends[1]], -1)

    def holding(self, joined: Tensor) -> Fit:
        """A fit of this shape with other values."""
        sizes = [self.theta.shape[-1] - 3, self.coordinates.shape[-1], self.slopes.shape[-1], 3]
        first, coordinates, slopes, last = joined.split(sizes, -1)
        return Fit(torch.cat([first, last], -1), coordinates, slopes)


def standardized(U: Tensor, Y: Tensor, var: Tensor) -> tuple[Training, Tensor, Tensor]:
    """`k x n` outputs, with known noise variances or NaN, as cells; and their shifts and scales."""
    shift = Y.mean(-1, keepdim=True)
    scale = (Y - shift).square().mean(-1, keepdim=True).sqrt()
    scale = torch.where(scale > 1e-14 * shift.abs(), scale, 1.0)
    data = Training(
        U=U.expand(len(Y), -1, -1),
        y=(Y - shift) / scale,
        real=torch.ones_like(Y),
        share=var.isnan().to(Y),
        known=var.nan_to_num() / scale.square(),
        scatter=torch.zeros_like(Y),
        repeats=torch.zeros_like(Y),
    )
    return data, shift[:, 0], scale[:, 0]


def noise_factor(features: Tensor, slopes: Tensor) -> Tensor:
    """For `n x f` features and `(k) x f` slopes, the `(k) x n` factors on the noise variance."""
    return (slopes @ features.mT).clamp_(-_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR).exp_()


def fit_hyperparameters(
    kernel: Radial,
    data: Training,
    coordinates: Coordinates | None,
    features: Tensor,
    prior: Prior,
    start: Fit,
    iterations: int,
    size: Tensor | None = None,
) -> tuple[Fit, Tensor]:
    """The MAP fit of each version, and minus its log posterior. `prior` covers all parameters.

    With a `size` for each row, the noise has a second part in proportion to it. The log of its
    squared share then follows the slopes.
    """
    count = features.shape[-1]

    def evaluate(joined: Tensor) -> Evidence:
        fit = start.holding(joined)
        U = data.U
        moves = None
        if coordinates is not None:
            U, slope = coordinates(U, fit.coordinates)
            moves = coordinates.columns, slope
        share = data.share * noise_factor(features, fit.slopes[:, :count])
        known = data.known
        rates = (share * fit.theta[:, NOISE, None].exp()).unsqueeze(-1) * features
        if size is not None:
            relative = fit.slopes[:, count:].exp() * size.square() * data.share
            known = known + relative
            rates = torch.cat([rates, relative.unsqueeze(-1)], -1)
        moved = replace(data, U=U, share=share, known=known)
        centre = prior.centre[:, MEAN]
        precision = prior.mean_precision
        return evidence(kernel, moved, fit.theta, centre, precision, moves, rates)

    joined, loss = minimise(evaluate, start.joined(), prior, iterations)
    return start.holding(joined), loss
