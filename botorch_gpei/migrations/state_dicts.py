"""The formats of a `PartitionedGP`'s `state_dict`. docs/storage.md describes today's.

In format 2, a model with `bounds` had no transforms for them. Format 1 also had no `shown`,
`radial`, `choice` or `floored`, and of the modules only the transforms and a given kernel. Its fit
scaled that kernel's inputs and output by factors that the kernel did not show. Factors that the
modules cannot hold stay in the cells, until the model is fitted or one of its values is set.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from copy import deepcopy

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.models.transforms.input import ChainedInputTransform, InputTransform
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from torch import Tensor
from torch.nn import Parameter

FORMAT_VERSION = 3
Entries = dict[str, Tensor]

_THETA = "log_lengthscale", "log_outputscale", "log_noise", "mean"
_FORMAT_1 = *_THETA, "bounds", "lower", "upper", "parent", "shift", "scale", "fitted"
_FORMAT_2 = *_FORMAT_1, "floored", "radial", "choice", "shown"
_FLOAT32_NUGGET = 2e-5  # the share of the outputscale that float32 cells added to their noise


def upgraded(
    stored: Mapping[str, Tensor],
    model: SingleTaskGP,
    prefixes: list[str],
    radial: bool,
    bounded: bool,
) -> Entries:
    """In today's format. Earlier ones left parts to the `model` that was to load them.

    Args:
        prefixes: Of the cells' keys, for each of its GPs.
        radial: Whether its cells have a Matern or RBF kernel of their own.
        bounded: Whether it was given `bounds`.
    """
    state = dict(stored)
    version = int(state.get(f"{prefixes[0]}format_version", FORMAT_VERSION))
    if version > FORMAT_VERSION:
        raise ValueError(f"the state_dict has format {version}; upgrade botorch-gpei to load it")
    needed = _FORMAT_1 if version == 1 else _FORMAT_2
    if version == FORMAT_VERSION or any(p + key not in state for p in prefixes for key in needed):
        return state
    if version == 1:
        _from_1(state, model, prefixes, radial, on_cube=bounded or _lacks_normalize(state, model))
    _from_2(state, model, prefixes, radial, bounded)
    return state | {f"{p}format_version": torch.tensor(FORMAT_VERSION) for p in prefixes}


def _from_1(
    state: Entries, model: SingleTaskGP, prefixes: list[str], radial: bool, on_cube: bool
) -> None:
    """Of the modules it has a given kernel, once for each output. Its `theta` scales that one."""
    kernel = deepcopy(model.covar_module)
    own, given = kernel.state_dict(), {}
    for key, ours in own.items():
        names = [f"{p}covar_module.{key}" for p in prefixes]
        if values := [state.pop(name) for name in names if name in state]:
            batched = len(values) > 1 and values[0].ndim < ours.ndim
            given[key] = (torch.stack(values) if batched else values[0]).expand_as(ours)
    kernel.load_state_dict(given, strict=False)
    scales_kernel = bool(given) or not own
    for gp, p in enumerate(prefixes):
        box, parent = state[f"{p}bounds"], state[f"{p}parent"]
        change = torch.zeros_like(parent[0])
        if scales_kernel == radial:
            change[:-2] = _logs(kernel, gp, box) * (1 if radial else -1)
        if not radial:
            change[:-3] += 0.0 if on_cube else sides(box).log()
            means = model.mean_module(box[:1].to(model.train_targets)).detach().flatten()
            change[-1] = -means[gp % len(means)]
        for name, part in zip(_THETA, (change[:-3], *change[-3:]), strict=True):
            state[p + name] = state[p + name] + part
        state[f"{p}parent"] = parent + change
        state[f"{p}floored"], state[f"{p}radial"] = state[f"{p}fitted"], torch.tensor(radial)
        state[f"{p}choice"] = torch.tensor([64, 0, 0])
        state.setdefault(f"{p}shown", torch.full_like(change, math.nan))
    for name in ("mean_module", "likelihood"):
        state |= getattr(model, name).state_dict(prefix=f"{name}.") | state
    state |= kernel.state_dict(prefix="covar_module.")


def _from_2(
    state: Entries, model: SingleTaskGP, prefixes: list[str], radial: bool, bounded: bool
) -> None:
    """A model with `bounds` had no transforms for them, and scaled its data itself."""
    box = state[f"{prefixes[0]}bounds"]
    on_cube = torch.stack([torch.zeros_like(box[0]), (box[1] > box[0]).to(box)])
    transform = getattr(model, "input_transform", None)
    if transform is not None and bounded and not radial and not _lacks_normalize(state, model):
        _append_normalize(state, model, box.to(model.train_targets), on_cube, prefixes)
    elif _lacks_normalize(state, model):
        state |= normalize(box).state_dict(prefix="input_transform.")
        state |= {f"{p}bounds": on_cube for p in prefixes}
    if type(getattr(model, "outcome_transform", None)) is Standardize:
        both = (torch.stack([state[p + key] for p in prefixes]) for key in ("shift", "scale"))
        filled = standardize(*(each.view(model.outcome_transform.means.shape) for each in both))
        state |= filled.state_dict(prefix="outcome_transform.") | state
    for name, kernel in model.covar_module.named_modules(prefix="covar_module"):
        key = f"{name}.raw_lengthscale"
        if key in state and state[key].shape[-1] > 1 == kernel.raw_lengthscale.shape[-1]:
            _match_lengthscales(state, key, kernel, prefixes, radial)
    for p in prefixes:
        cells = {name: state[p + name] for name in ("log_outputscale", "log_noise", "floored")}
        state[f"{p}log_noise"] = with_float32_nugget(**cells)


def with_float32_nugget(log_outputscale: Tensor, log_noise: Tensor, floored: Tensor) -> Tensor:
    """Cells are now in float64, with a far smaller nugget. The old one becomes noise."""
    if log_noise.dtype != torch.float32 or not floored:
        return log_noise
    return log_noise.logaddexp(log_outputscale + math.log(_FLOAT32_NUGGET))


def sides(box: Tensor) -> Tensor:
    return torch.where(box[1] > box[0], box[1] - box[0], 1.0)


def normalize(box: Tensor) -> Normalize:
    return Normalize(box.shape[-1], bounds=torch.stack([box[0], box[0] + sides(box)]))


def followed_by(transform: InputTransform | None, last: Normalize) -> InputTransform:
    return last if transform is None else ChainedInputTransform(given=transform, bounds=last)


def standardize(shift: Tensor, scale: Tensor) -> Standardize:
    """One that has learned these `... x 1 x m` statistics."""
    transform = Standardize(shift.shape[-1], batch_shape=shift.shape[:-2]).to(shift)
    buffers = {"means": shift, "stdvs": scale, "_stdvs_sq": scale.square()}
    transform.load_state_dict(buffers | {"_is_trained": torch.tensor(True)})
    return transform.eval()


def _lacks_normalize(state: Entries, model: SingleTaskGP) -> bool:
    transform = getattr(model, "input_transform", None)
    on_all = type(transform) is Normalize and not hasattr(transform, "indices")
    return on_all and not any(key.startswith("input_transform.") for key in state)


def _append_normalize(
    state: Entries, model: SingleTaskGP, box: Tensor, on_cube: Tensor, prefixes: list[str]
) -> None:
    """Its modules saw the box as the unit cube, also after a transform of the user's.

    The values of any kernel or mean cannot be converted, so this step changes the model.
    """
    if torch.allclose(box, on_cube.to(box)):
        return
    training, last = model.training, normalize(box)
    model.train().input_transform = followed_by(model.input_transform, last)
    model.train(training)
    for key in [key for key in state if key.startswith("input_transform.")]:
        state[key.replace(".", ".given.", 1)] = state.pop(key)
    state |= last.state_dict(prefix="input_transform.bounds.")
    state |= {f"{p}bounds": on_cube for p in prefixes}


def _match_lengthscales(
    state: Entries, key: str, kernel: Kernel, prefixes: list[str], radial: bool
) -> None:
    """With `bounds`, a kernel that had one lengthscale got one for each input.

    Cells with a kernel of their own keep those. Otherwise the model's kernel has to take them.
    """
    if not radial:
        kernel.ard_num_dims, ours = state[key].shape[-1], kernel.raw_lengthscale
        kernel.raw_lengthscale = Parameter(state[key].to(ours, copy=True), ours.requires_grad)
        return
    state[key] = state[key][..., :1]
    for name in (f"{p}shown" for p in prefixes):
        state[name] = torch.cat([state[name][:1].expand(len(state[name]) - 3), state[name][-3:]])


def _logs(kernel: Kernel, gp: int, box: Tensor) -> Tensor:
    """The log lengthscales and the log outputscale of a Matern or RBF. Zeros for any other."""
    logs = box.new_zeros(box.shape[-1] + 1)
    base = kernel.base_kernel if isinstance(kernel, ScaleKernel) else kernel
    columns = kernel.active_dims
    on_all = columns is None or columns.tolist() == list(range(box.shape[-1]))
    if type(base) in (MaternKernel, RBFKernel) and on_all:
        lengthscales = base.lengthscale.detach().flatten(0, -2)
        logs[:-1] = lengthscales[gp % len(lengthscales)].log()
        if base is not kernel:
            outputscales = kernel.outputscale.detach().flatten()
            logs[-1] = outputscales[gp % len(outputscales)].log()
    return logs
