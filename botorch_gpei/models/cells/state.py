"""A cover and its hyperparameters, without data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_gpei.models.algebra import LENGTHSCALE, MEAN, OUTPUTSCALE, rounding

from .cover import GRID
from .splits import NARROW_HALO


def scaling_for(y: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and deviation in float64. Results that differ by rounding alone get a scale of 1."""
    one = y.new_ones((), dtype=torch.float64)
    if not len(y):
        return one * 0, one
    least = rounding(y)
    y = y.double()
    shift = y[0] + (y - y[0]).mean()
    size = (y - shift).abs().max()  # dividing by it keeps squares from overflowing
    return shift, ((y - shift) / size).std() * size if size > least else one


@dataclass(frozen=True)
class State:
    lower: Tensor  # cells x d, on the unit cube
    upper: Tensor
    theta: Tensor  # cells x (d + 3)
    anchor: Tensor  # the same for each cell's parent
    shift: Tensor  # float64 scalars that standardise the outputs
    scale: Tensor
    fitted: bool
    # What a fit has chosen under a `ChosenSplit`, and how many observations it saw then.
    halo: int = NARROW_HALO
    shared: bool = False  # whether all cells have one `theta`
    chosen_at: int = 0

    @classmethod
    def whole(cls, theta: Tensor, shift: Tensor, scale: Tensor, fitted: bool = True) -> State:
        """One cell for the whole cube."""
        upper = torch.ones_like(theta[None, LENGTHSCALE])
        return cls(upper * 0, upper, theta[None], theta[None], shift, scale, fitted)

    def scaled_for(self, y: Tensor) -> State:
        """This state with the output scaling that standardises `y`."""
        shift, scale = scaling_for(y)
        return replace(self, shift=shift, scale=scale)

    def to(self, like: Tensor) -> State:
        moved = {
            name: getattr(self, name).to(like) for name in ("lower", "upper", "theta", "anchor")
        }
        return replace(
            self, shift=self.shift.to(like.device), scale=self.scale.to(like.device), **moved
        )

    def in_units(self, shift: Tensor, scale: Tensor) -> State:
        """The same GPs, under another output scaling."""
        ratio = self.scale / scale

        def converted(theta: Tensor) -> Tensor:
            theta = theta.clone()
            theta[:, OUTPUTSCALE:MEAN] += 2 * ratio.log()
            theta[:, MEAN] = theta[:, MEAN] * ratio + (self.shift - shift) / scale
            return theta

        theta, anchor = converted(self.theta), converted(self.anchor)
        return replace(self, theta=theta, anchor=anchor, shift=shift, scale=scale)

    def extended(self, low: Tensor, high: Tensor, lengthscales: bool) -> State:
        """The same cells in a larger cube, in which the old one runs from `low` to `high`.

        The outer cells reach out to the new faces. `lengthscales` says whether `theta` holds
        any, which then keep their lengths.
        """
        low, high = low.to(self.lower), high.to(self.lower)

        def moved(faces: Tensor) -> Tensor:
            inner = (torch.lerp(low, high, faces) * GRID).round() / GRID
            return torch.where((faces == 0) | (faces == 1), faces, inner)

        shorter = torch.nn.functional.pad((high - low).log() * lengthscales, (0, 3))
        theta, anchor = self.theta + shorter, self.anchor + shorter
        lower, upper = moved(self.lower), moved(self.upper)
        return replace(self, lower=lower, upper=upper, theta=theta, anchor=anchor)
