"""The stored form of a `PartitionedGP`: its cover and hyperparameters, without data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_gpei.models.algebra import LENGTHSCALE, MEAN, NOISE, OUTPUTSCALE
from botorch_gpei.models.kernels import BaseKernel, GivenKernel

from .cover import GRID

FORMAT_VERSION = 1
_THETA: dict[str, int | slice] = {
    "log_lengthscale": LENGTHSCALE,
    "log_outputscale": OUTPUTSCALE,
    "log_noise": NOISE,
    "mean": MEAN,
}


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

    def scaled_for(self, y: Tensor) -> State:
        """This state with the output scaling that standardises `y`."""
        if not len(y):
            return self
        y = y.double()
        shift = y[0] + (y - y[0]).mean()
        size = (y - shift).abs().max()  # dividing by it keeps squares from overflowing
        scale = ((y - shift) / size).std() * size if size > 0 else torch.ones_like(size)
        return replace(self, shift=shift, scale=scale)

    def extended(self, low: Tensor, high: Tensor) -> State:
        """The same cells in a larger cube, in which the old one runs from `low` to `high`.

        The outer cells reach out to the new faces.
        """
        low, high = low.to(self.lower), high.to(self.lower)

        def moved(faces: Tensor) -> Tensor:
            inner = (torch.lerp(low, high, faces) * GRID).round() / GRID
            return torch.where((faces == 0) | (faces == 1), faces, inner)

        shorter = torch.nn.functional.pad((high - low).log(), (0, 3))
        theta, anchor = self.theta + shorter, self.anchor + shorter
        lower, upper = moved(self.lower), moved(self.upper)
        return replace(self, lower=lower, upper=upper, theta=theta, anchor=anchor)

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
        """Check a stored state, and move it to the dtype and device of `bounds`."""
        if (version := int(tensors["format_version"])) > FORMAT_VERSION:
            raise ValueError(
                f"the state_dict has format {version}; upgrade botorch-gpei to load it"
            )
        count = len(tensors["lower"])
        d = bounds.shape[-1]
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


def save_outputs(outputs: Sequence[tuple[State, BaseKernel]], box: Tensor) -> dict[str, Tensor]:
    """The entries of a `state_dict` for the state and the kernel of each output."""
    stored: dict[str, Tensor] = {}
    for prefix, (state, kernel) in zip(_prefixes(len(outputs)), outputs, strict=True):
        stored |= {prefix + name: tensor for name, tensor in state.to_tensors(box).items()}
        if isinstance(kernel, GivenKernel):
            stored |= kernel.module.state_dict(prefix=f"{prefix}covar_module.")
    return stored


def load_outputs(
    stored: Mapping[str, Tensor], kernels: Sequence[BaseKernel], box: Tensor, same_box: bool
) -> tuple[Tensor, list[State], list[BaseKernel]]:
    """The stored box, and each output's state and kernel, for a model with these kernels."""
    states, loaded = [], []
    for prefix, kernel in zip(_prefixes(len(kernels)), kernels, strict=True):
        own = entries(stored, prefix)
        theirs = own["bounds"].to(box)
        fits = theirs.shape == box.shape and bool(theirs.isfinite().all())
        if not fits or (same_box and not torch.allclose(theirs, box, rtol=1e-6, atol=0)):
            raise ValueError(
                f"the state_dict is for bounds {theirs.tolist()}, the model has {box.tolist()}"
            )
        states.append(State.from_tensors(own, box))
        if isinstance(kernel, GivenKernel):
            kernel = deepcopy(kernel)
            kernel.module.load_state_dict(entries(own, "covar_module."), strict=False)
        loaded.append(kernel)
    return box if same_box else theirs.clone(), states, loaded


def entries(stored: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The entries under `prefix`, without it."""
    return {k.removeprefix(prefix): v for k, v in stored.items() if k.startswith(prefix)}


def _prefixes(outputs: int) -> list[str]:
    return [f"outputs.{i}." for i in range(outputs)] if outputs > 1 else [""]
