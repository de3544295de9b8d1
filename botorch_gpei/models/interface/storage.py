"""The cells' entries of a `state_dict`: each GP's cover and hyperparameters, without data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import product

import torch
from botorch.models.transforms.input import Normalize
from torch import Tensor
from torch.nn import Module

from botorch_gpei.migrations.state_dicts import FORMAT_VERSION
from botorch_gpei.models.algebra import LENGTHSCALE, MEAN, NOISE, OUTPUTSCALE, log_noise_with_nugget
from botorch_gpei.models.cells.splits import HALOS
from botorch_gpei.models.cells.state import State

from .box import from_unit, sides
from .cores import Cores
from .recognition import alike
from .record import Derivation
from .snapshot import Snapshot

_THETA: dict[str, int | slice] = {
    "log_lengthscale": LENGTHSCALE,
    "log_outputscale": OUTPUTSCALE,
    "log_noise": NOISE,
    "mean": MEAN,
}
_COVER = "format_version", "bounds", "lower", "upper"
_KEYS = (
    *_COVER,
    *_THETA,
    "parent",
    "shift",
    "scale",
    "fitted",
    "floored",
    "radial",
    "choice",
    "shown",
)
_SAME_BOX = 1e-3  # of a side; in float32, rounding can move a face almost that far


def save(snapshot: Snapshot, cores: Cores) -> dict[str, Tensor]:
    stored: dict[str, Tensor] = {}
    for prefix, core, shown in zip(prefixes(snapshot), cores, snapshot.values(), strict=True):
        state = core.state
        flags = state.fitted, bool(core.cache.floor), snapshot.recognition.kernel is not None
        choice = state.halo, state.shared, state.chosen_at
        version, *marks = (
            torch.tensor(value, device=shown.device) for value in (FORMAT_VERSION, *flags, choice)
        )
        theta = (state.theta[:, column] for column in _THETA.values())
        values = version, cores.box, state.lower, state.upper, *theta, state.anchor
        values += state.shift, state.scale, *marks, shown
        stored |= {prefix + key: value.clone() for key, value in zip(_KEYS, values, strict=True)}
    return stored


class Checkpoint:
    """A `state_dict` of today's format, checked against the model that is to load it.

    Attributes:
        modules: All entries but the cells'.
        missing: The cells' keys that it lacks, if it has any of them.
        box: What its cells cover; None if it has none.
    """

    def __init__(self, stored: Mapping[str, Tensor], snapshot: Snapshot) -> None:
        ours = module_entries(snapshot.model)
        self.modules = {key: _without_repeats(each, ours.get(key)) for key, each in stored.items()}
        self._parts = [_taken(self.modules, prefix) for prefix in prefixes(snapshot)]
        wanted = product(zip(prefixes(snapshot), self._parts, strict=True), _KEYS)
        missing = [prefix + key for (prefix, part), key in wanted if key not in part]
        self.missing = missing if any(self._parts) else []
        self.box: Tensor | None = None
        if not missing:
            self.box = _box(self._parts[0]["bounds"], snapshot)
            self._states = [_state(part, self.box) for part in self._parts]

    def check_bounds(self, derivation: Derivation) -> None:
        """A model with `bounds` needs a state that was made for them."""
        given, transform = derivation.snapshot.bounds, derivation.snapshot.input_transform
        if self.box is None or given is None:
            return
        theirs, ours = self.box, derivation.box
        if isinstance(transform, Normalize) and not hasattr(transform, "indices"):
            stored = transform.state_dict() | entries(self.modules, "input_transform.")
            corner, side = (stored[key].to(ours).view(-1) for key in ("_offset", "_coefficient"))
            theirs, ours = from_unit(torch.stack([corner, corner + side]), theirs), given.box
        if ((theirs - ours).abs() > _SAME_BOX * sides(ours)).any():
            raise ValueError(
                f"the state_dict is for bounds {theirs.tolist()}, the model has {ours.tolist()}"
            )

    def states_beside(self, snapshot: Snapshot) -> list[State]:
        """For the loaded modules. Where they differ from what was stored, they set every cell.

        NaN in `shown` or `radial` says that the modules are as they were.
        """
        assert self.box is not None
        recognition, states = snapshot.recognition, []
        has_noise = not self.modules or any("raw_noise" in key for key in self.modules)
        for state, part, now in zip(self._states, self._parts, snapshot.values(), strict=True):
            shown = part["shown"].to(now.device)
            edited = ~(alike(now, shown) | shown.isnan())
            edited[NOISE] &= recognition.learns_noise and has_noise
            edited |= float(part["radial"]) == (recognition.kernel is None)
            theta = torch.where(edited, now - snapshot.units(self.box), state.theta)
            if bool(part["floored"]) and not snapshot.floored:
                theta[:, NOISE] = log_noise_with_nugget(theta)
            states.append(replace(state, theta=theta))
        return states

    def with_final_values(self, final: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """A model's likelihood depends on its data, and a state loads whatever those are."""
        keys = {key for key in self.modules if not key.startswith("likelihood.")}
        keys |= {key for key in final if key.startswith("likelihood.")}
        return {key: final[key] if key in final else self.modules[key] for key in keys}


def module_entries(model: Module) -> dict[str, Tensor]:
    parts = (child.state_dict(prefix=f"{name}.") for name, child in model.named_children())
    return {key: value for part in parts for key, value in part.items()}


def entries(stored: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {k.removeprefix(prefix): v for k, v in stored.items() if k.startswith(prefix)}


def prefixes(snapshot: Snapshot) -> list[str]:
    count = snapshot.batch.numel()
    return [f"outputs.{i}." for i in range(count)] if count > 1 else [""]


def _taken(stored: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {key: stored.pop(prefix + key) for key in _KEYS if prefix + key in stored}


def _without_repeats(theirs: Tensor, ours: Tensor | None) -> Tensor:
    """Code that expands a state for a batch of models also expands what the batch shares."""
    if ours is None or theirs.ndim <= ours.ndim or not theirs.numel():
        return theirs
    first = theirs[(0,) * (theirs.ndim - ours.ndim)]
    return first if first.shape == ours.shape and bool((theirs == first).all()) else theirs


def _box(stored: Tensor, snapshot: Snapshot) -> Tensor:
    shape = 2, snapshot.recognition.d
    if stored.shape != shape or not stored.isfinite().all():
        raise ValueError(f"the state_dict's 'bounds' must be finite, of shape {shape}")
    return stored.to(snapshot.scaling, copy=True)


def _state(part: Mapping[str, Tensor], like: Tensor) -> State:
    count, d = len(part["lower"]), like.shape[-1]
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_THETA, (count,))
    shapes |= dict.fromkeys(("lower", "upper", "log_lengthscale"), (count, d))
    for name, shape in (shapes | {"parent": (count, d + 3), "shift": (), "scale": ()}).items():
        if part[name].shape != shape or not part[name].isfinite().all():
            raise ValueError(f"the state_dict's {name!r} must be finite, of shape {shape}")
    lower, upper, anchor, shift, scale = (
        part[key].to(like, copy=True) for key in ("lower", "upper", "parent", "shift", "scale")
    )
    if abs(float((upper - lower).prod(-1).sum()) - 1) > 1e-9:
        raise ValueError("the state_dict's cells do not tile the box")
    if part["choice"].shape != (3,) or int(part["choice"][0]) not in HALOS:
        raise ValueError(f"the state_dict's 'choice' must have 3 entries, the first of {[*HALOS]}")
    theta = torch.cat([part[name].to(like).view(count, -1) for name in _THETA], -1)
    halo, shared, chosen_at = map(int, part["choice"].tolist())
    fitted = bool(part["fitted"])
    return State(lower, upper, theta, anchor, shift, scale, fitted, halo, bool(shared), chosen_at)
