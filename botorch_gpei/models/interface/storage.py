"""The cells' entries of a `state_dict`: each GP's cover and hyperparameters, without data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import torch
from torch import Tensor

from botorch_gpei.models.algebra import LENGTHSCALE, MEAN, NOISE, OUTPUTSCALE, log_noise_with_nugget
from botorch_gpei.models.cells.splits import HALOS
from botorch_gpei.models.cells.state import State

from .cell_models import CellModels
from .data import only_scales, real_rows, results_of, set_results
from .recognition import alike, radial_form

FORMAT_VERSION = 2
_THETA: dict[str, int | slice] = {
    "log_lengthscale": LENGTHSCALE,
    "log_outputscale": OUTPUTSCALE,
    "log_noise": NOISE,
    "mean": MEAN,
}
_FORMAT_1 = (
    "format_version",
    "bounds",
    "lower",
    "upper",
    *_THETA,
    "parent",
    "shift",
    "scale",
    "fitted",
)
_KEYS = (*_FORMAT_1, "floored", "radial", "choice", "shown")


def save(cells: CellModels) -> dict[str, Tensor]:
    stored: dict[str, Tensor] = {}
    like = cells.frame.box
    for prefix, core, shown in zip(_prefixes(cells), cells.built, cells.shown, strict=False):
        state = core.state
        flags = state.fitted, bool(core.cache.floor), cells.recognition.kernel is not None
        choice = state.halo, state.shared, state.chosen_at
        version, *marks = (
            torch.tensor(value, device=like.device) for value in (FORMAT_VERSION, *flags, choice)
        )
        theta = (state.theta[:, column] for column in _THETA.values())
        values = version, like, state.lower, state.upper, *theta, state.anchor
        values += state.shift, state.scale, *marks, shown
        stored |= {prefix + key: value.clone() for key, value in zip(_KEYS, values, strict=True)}
    return stored


def load(model: Any, stored: dict[str, Tensor], keep_transforms: bool) -> list[str]:
    """Load the modules and the cells, and return the cells' keys that are missing.

    `stored` loses the cells' entries and gets the modules' final values, for torch to load again.
    A checkpoint without cells, such as a `SingleTaskGP`'s, sets its values in every cell.
    """
    cells: CellModels = model._followed()
    parts = [_taken(stored, prefix) for prefix in _prefixes(cells)]
    if not any(parts):
        _load_modules(model, stored, keep_transforms)
        return []
    version = int(parts[0].get("format_version", FORMAT_VERSION))
    if version > FORMAT_VERSION:
        raise ValueError(f"the state_dict has format {version}; upgrade botorch-gpei to load it")
    wanted = product(zip(_prefixes(cells), parts, strict=True), _KEYS if version > 1 else _FORMAT_1)
    if missing := [prefix + key for (prefix, part), key in wanted if key not in part]:
        return missing
    box = _box(parts[0]["bounds"], cells)
    states = [_state(part, box) for part in parts]
    own = _of_modules(model)
    kernels = _format_1_kernels(stored, own, cells) if version == 1 else False
    if only_scales(model._modules.get("outcome_transform")):
        _fill_in_standardize(stored, states, own)
    _load_modules(model, stored, keep_transforms)

    cells.frame = replace(cells.frame, box=box)
    cells.recognise(model, real_rows(model)[0])
    if cells.scales_results(model):
        cells.scaling = torch.stack([torch.stack([s.shift, s.scale]) for s in states])
    now = cells.recognition.read(box)
    for gp, part in enumerate(parts):
        state = states[gp]
        if version == 1:
            state = _from_format_1(model, state, gp, kernels)
        else:  # where the modules differ from what they showed, their value goes to every cell
            edited = ~alike(now[gp], part["shown"].to(box.device))
            edited[NOISE] &= cells.recognition.learns_noise and any(
                "raw_noise" in k for k in stored
            )
            edited |= bool(part["radial"]) != (cells.recognition.kernel is not None)
            state = replace(state, theta=torch.where(edited, now[gp] - cells.units, state.theta))
        if bool(part.get("floored", part["fitted"])) and not cells.floored(model):
            state.theta[:, NOISE] = log_noise_with_nugget(state.theta)
        states[gp] = state
    cells.supplied &= not any(state.fitted or len(state.theta) > 1 for state in states)
    cells.build(model, states)
    cells.show(model)

    # Which likelihood a model has depends on its data, and a state loads whatever those are.
    for key in [key for key in stored if key.startswith("likelihood.")]:
        del stored[key]
    for key, value in _of_modules(model).items():
        if version == 1 or key.startswith("likelihood.") or key in stored:
            stored[key] = value
    return []


def _of_modules(model: Any) -> dict[str, Tensor]:
    parts = (child.state_dict(prefix=f"{name}.") for name, child in model.named_children())
    return {key: value for part in parts for key, value in part.items()}


def _load_modules(model: Any, stored: dict[str, Tensor], keep_transforms: bool) -> None:
    """The training data stay as the user gave them, and so pass through the loaded transforms."""
    for key, ours in _of_modules(model).items():
        if key in stored:
            stored[key] = _without_repeats(stored[key], ours)
    transform = model._modules.get("outcome_transform")
    results = None
    if keep_transforms and transform is not None:
        theirs = entries(stored, "outcome_transform.")
        ours = transform.state_dict()
        if any(
            not torch.equal(ours[k], theirs[k].to(ours[k])) for k in ours.keys() & theirs.keys()
        ):
            results = results_of(model)
    for name, child in model.named_children():
        child.load_state_dict(entries(stored, f"{name}."), strict=False)
    if model._has_transformed_inputs and model._imagined is None:
        model._revert_to_original_inputs()
        model._set_transformed_inputs()
    if results is not None:
        set_results(model, transform.eval(), *results)
    model.prediction_strategy = None


def _without_repeats(theirs: Tensor, ours: Tensor) -> Tensor:
    """Code that expands a state for a batch of models also expands what the batch shares."""
    first = theirs[(0,) * (theirs.ndim - ours.ndim)] if theirs.numel() else theirs
    return first if first.shape == ours.shape and bool((theirs == first).all()) else theirs


def _box(stored: Tensor, cells: CellModels) -> Tensor:
    ours = cells.frame.box
    theirs = stored.to(ours, copy=True)
    fits = theirs.shape == ours.shape and bool(theirs.isfinite().all())
    fixed = cells.frame.bounds is not None
    if not fits or (fixed and not torch.allclose(theirs, ours, rtol=1e-6, atol=0)):
        raise ValueError(
            f"the state_dict is for bounds {theirs.tolist()}, the model has {ours.tolist()}"
        )
    return ours if fixed else theirs


def _state(part: Mapping[str, Tensor], like: Tensor) -> State:
    count, d = len(part["lower"]), like.shape[-1]
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_THETA, (count,))
    shapes |= dict.fromkeys(("lower", "upper", "log_lengthscale"), (count, d))
    for name, shape in (shapes | {"parent": (count, d + 3), "shift": (), "scale": ()}).items():
        if part[name].shape != shape or not part[name].isfinite().all():
            raise ValueError(f"the state_dict's {name!r} must be finite, of shape {shape}")
    lower, upper, anchor = (part[key].to(like, copy=True) for key in ("lower", "upper", "parent"))
    if abs(float((upper - lower).double().prod(-1).sum()) - 1) > 1e-9:
        raise ValueError("the state_dict's cells do not tile the box")
    theta = torch.cat([part[name].to(like).view(count, -1) for name in _THETA], -1)
    shift, scale = (part[k].to(like.device, torch.float64, copy=True) for k in ("shift", "scale"))
    state = State(lower, upper, theta, anchor, shift, scale, bool(part["fitted"]))
    if "choice" not in part:
        return state
    if part["choice"].shape != (3,) or int(part["choice"][0]) not in HALOS:
        raise ValueError(f"the state_dict's 'choice' must have 3 entries, the first of {[*HALOS]}")
    halo, shared, chosen_at = map(int, part["choice"].tolist())
    return replace(state, halo=halo, shared=bool(shared), chosen_at=chosen_at)


def _fill_in_standardize(stored: dict[str, Tensor], states: list[State], own: dict) -> None:
    """A model with `bounds` has no `Standardize`, and stores its output scaling with the cells."""
    shape = own["outcome_transform.means"].shape
    shift = torch.stack([state.shift for state in states]).view(shape)
    scale = torch.stack([state.scale for state in states]).view(shape)
    buffers = {"means": shift, "stdvs": scale, "_stdvs_sq": scale.square()}
    for name, value in (buffers | {"_is_trained": (scale > 0).all()}).items():
        stored.setdefault(f"outcome_transform.{name}", value)


def _format_1_kernels(stored: dict[str, Tensor], own: dict, cells: CellModels) -> bool:
    """Format 1 holds a given kernel once for each output. Join those, and say if there are any."""
    found = False
    for key in [key for key in own if key.startswith("covar_module.")]:
        values = [stored.pop(prefix + key) for prefix in _prefixes(cells) if prefix + key in stored]
        if values:
            batched = len(values) > 1 and values[0].ndim < own[key].ndim
            stored[key] = (torch.stack(values) if batched else values[0]).expand_as(own[key])
            found = True
    return found or not any(key.startswith("covar_module.") for key in own)


def _from_format_1(model: Any, state: State, gp: int, relative: bool) -> State:
    """There, a given kernel's `theta` is `relative`: it scales the inputs and the output."""
    cells: CellModels = model._cells
    recognition = cells.recognition
    change = torch.zeros_like(state.theta[0])
    if relative != (recognition.kernel is None):
        for link in radial_form(model.covar_module, recognition.d)[1]:
            change[link.places] = link.read(recognition.batch)[gp] * (1 if relative else -1)
    if recognition.kernel is None:
        change[LENGTHSCALE] += cells.frame.kernel_sides.log()
        mean = model.mean_module(cells.frame.box[:1]).detach().flatten()
        change[MEAN] = -mean[gp % len(mean)]
    return replace(state, theta=state.theta + change, anchor=state.anchor + change)


def _taken(stored: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {key: stored.pop(prefix + key) for key in _KEYS if prefix + key in stored}


def entries(stored: Mapping[str, Tensor], prefix: str) -> dict[str, Tensor]:
    return {k.removeprefix(prefix): v for k, v in stored.items() if k.startswith(prefix)}


def _prefixes(cells: CellModels) -> list[str]:
    count = cells.recognition.batch.numel()
    return [f"outputs.{i}." for i in range(count)] if count > 1 else [""]
