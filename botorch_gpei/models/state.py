"""The stored form of a `PartitionedGP`: its cover and hyperparameters, without data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from .algebra import LENGTHSCALE, MEAN, NOISE, OUTPUTSCALE

FORMAT_VERSION = 1
_THETA: dict[str, int | slice] = {
    "log_lengthscale": LENGTHSCALE,
    "log_outputscale": OUTPUTSCALE,
    "log_noise": NOISE,
    "mean": MEAN,
}
KEYS = ("format_version", "bounds", "lower", "upper", *_THETA, "parent", "shift", "scale", "fitted")


@dataclass(frozen=True)
class State:
    lower: Tensor  # cells x d, on the unit cube
    upper: Tensor
    theta: Tensor  # cells x (d + 3)
    anchor: Tensor  # the same for each cell's parent
    shift: Tensor  # float64 scalars that standardise the outputs
    scale: Tensor
    fitted: bool

    @classmethod
    def whole(cls, theta: Tensor, shift: Tensor, scale: Tensor, fitted: bool = True) -> State:
        """One cell for the whole cube."""
        upper = torch.ones_like(theta[None, LENGTHSCALE])
        return cls(upper * 0, upper, theta[None], theta[None], shift, scale, fitted)

    def to_tensors(self, bounds: Tensor) -> dict[str, Tensor]:
        tensors = {
            "format_version": torch.tensor(FORMAT_VERSION, device=bounds.device),
            "bounds": bounds,
            "lower": self.lower,
            "upper": self.upper,
            **{name: self.theta[:, column] for name, column in _THETA.items()},
            "parent": self.anchor,
            "shift": self.shift,
            "scale": self.scale,
            "fitted": torch.tensor(self.fitted, device=bounds.device),
        }
        return {name: tensor.clone() for name, tensor in tensors.items()}

    @classmethod
    def from_tensors(cls, tensors: Mapping[str, Tensor], bounds: Tensor) -> State:
        """Check a stored state against a model with these `bounds`, and move it there."""
        if (version := int(tensors["format_version"])) > FORMAT_VERSION:
            raise ValueError(
                f"the state_dict has format {version}; upgrade botorch-gpei to load it"
            )
        stored = tensors["bounds"].to(bounds)
        if stored.shape != bounds.shape or not torch.allclose(stored, bounds, rtol=1e-6, atol=0):
            raise ValueError(
                f"the state_dict is for bounds {stored.tolist()}, the model has {bounds.tolist()}"
            )
        count, d = len(tensors["lower"]), bounds.shape[-1]
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_THETA, (count,))
        shapes |= dict.fromkeys(("lower", "upper", "log_lengthscale"), (count, d))
        for name, shape in (shapes | {"parent": (count, d + 3), "shift": (), "scale": ()}).items():
            if tensors[name].shape != shape or not tensors[name].isfinite().all():
                raise ValueError(f"the state_dict's {name!r} must be finite, of shape {shape}")
        lower, upper = tensors["lower"].to(bounds), tensors["upper"].to(bounds)
        if abs(float((upper - lower).double().prod(-1).sum()) - 1) > 1e-9:
            raise ValueError("the state_dict's cells do not tile the box")
        theta = torch.cat([tensors[name].to(bounds).view(count, -1) for name in _THETA], -1)
        shift, scale = (tensors[k].to(bounds.device, torch.float64) for k in ("shift", "scale"))
        anchor = tensors["parent"].to(bounds)
        return cls(
            lower, upper, theta, anchor, shift.clone(), scale.clone(), bool(tensors["fitted"])
        )
