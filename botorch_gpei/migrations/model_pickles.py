"""The pickles of a `PartitionedGP`."""

from __future__ import annotations

import math
from copy import deepcopy
from typing import Any

import torch
from botorch import settings
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from botorch.models.utils.gpytorch_modules import get_gaussian_likelihood_with_lognormal_prior
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.settings import min_fixed_noise
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from .old_names import Relic
from .state_dicts import Entries, followed_by, normalize, sides, standardize, with_float32_nugget

State = dict[str, Any]
_DEFAULT_SPLIT = {"capacity": 128, "halo": 64}
_PLACES = {"covar_module": slice(-2), "likelihood": slice(-2, -1), "mean_module": slice(-1, None)}


def from_2(old: State) -> State:
    """Its cells were states beside a frame. With `bounds`, it scaled its data itself."""
    attributes, frame, settings = dict(old["attributes"]), old["frame"], old["settings"]
    attributes["_split"], box = settings["split"], frame["box"]
    imagined = None
    if old["imagined"]:
        rows, noise = old["imagined"]
        names = {"X": "_original_train_inputs", "Z": "train_inputs", "targets": "_train_targets"}
        imagined = {new: rows[name] for new, name in names.items()} | {"noise": noise}
    likelihood = attributes["_modules"]["likelihood"]
    if "unit" in likelihood._buffers:
        del likelihood.unit, likelihood.levels
        likelihood.by_row &= not (likelihood.stated.isnan() & (likelihood.factor == 1)).all()
    if frame["bounds"] is not None:
        box = _normalize_inputs(attributes, imagined, frame["kernel_box"], box)
        _standardize_results(attributes, imagined, settings)
    cells = old.get("cells") or _entries(old["states"], attributes, old["our modules"], frame)
    return {
        "attributes": attributes,
        "our modules": old["our modules"],
        "bounds": None
        if frame["bounds"] is None
        else {"box": frame["bounds"], "slack": frame["slack"]},
        "supplied": settings["supplied"],
        "fitted rows": settings["fitted_rows"],
        "cells": cells | {key: box for key in cells if key.rpartition(".")[2] == "bounds"},
        "imagined": imagined,
    }


def _normalize_inputs(
    attributes: State, imagined: State | None, cube: Tensor, box: Tensor
) -> Tensor:
    """Give the model a `Normalize` from `cube`. Return the cells' `box` after it."""
    modules, (inputs,) = attributes["_modules"], attributes["train_inputs"]
    given, last = modules.get("input_transform"), normalize(cube)
    modules["input_transform"] = followed_by(given, last).train(attributes["training"])
    if not attributes["training"]:
        if not attributes.get("_has_transformed_inputs"):
            attributes |= {"_original_train_inputs": inputs, "_has_transformed_inputs": True}
            inputs = inputs if given is None else given.preprocess_transform(inputs)
        attributes["train_inputs"] = (last(inputs),)
    if imagined is not None:
        imagined["Z"] = last(imagined["Z"])
    return (box - cube[0]) / sides(cube)


def _standardize_results(attributes: State, imagined: State | None, settings: State) -> None:
    modules, targets = attributes["_modules"], attributes["_train_targets"]
    scaling = settings["scaling"].to(targets).expand(targets.shape[:-1].numel(), 2)
    shift, scale = scaling.T.reshape(2, *targets.shape[:-1], 1)
    in_use = settings["standardizes"] or shift.any() or (scale != 1).any()
    if "outcome_transform" in modules or not in_use:
        return
    several = attributes["_num_outputs"] > 1
    statistics = (each.mT if several else each.unsqueeze(-1) for each in (shift, scale))
    modules["outcome_transform"] = standardize(*statistics)
    attributes["_train_targets"] = (targets - shift) / scale
    likelihood = modules["likelihood"]
    if isinstance(likelihood, FixedNoiseGaussianLikelihood):
        likelihood.noise_covar.noise = likelihood.noise_covar.noise / scale.square()
    elif hasattr(likelihood, "stated"):
        likelihood.stated = likelihood.stated / scale.square()
    if imagined is not None:
        imagined["targets"] = (imagined["targets"] - shift) / scale
        imagined["noise"] = imagined["noise"] / scale.square()


def _entries(states: list[State], attributes: State, ours: list[Any], frame: State) -> Entries:
    """The states as a `state_dict` of format 3 has them. They already hold the modules' values."""
    has_rows = ("likelihood", "row likelihood") in map(tuple, ours)
    entries: Entries = {}
    for gp, state in enumerate(states):
        floored = state["fitted"] and (has_rows or frame["bounds"] is not None)
        choice = [state["halo"], state["shared"], state["chosen_at"]]
        marks = {
            "format_version": 3,
            "fitted": state["fitted"],
            "floored": floored,
            "choice": choice,
        }
        own = _cells(state) | {key: torch.tensor(value) for key, value in marks.items()}
        own["log_noise"] = with_float32_nugget(
            own["log_outputscale"], own["log_noise"], own["floored"]
        )
        own |= {"bounds": frame["box"], "shown": torch.full_like(state["theta"][0], math.nan)}
        entries |= _prefixed(own | {"radial": torch.tensor(math.nan)}, gp, len(states))
    return entries


def _cells(state: State) -> Entries:
    theta = state["theta"]
    own = {name: state[name] for name in ("lower", "upper", "shift", "scale")}
    own |= dict(zip(("log_outputscale", "log_noise", "mean"), theta[:, -3:].T, strict=True))
    return own | {"log_lengthscale": theta[:, :-3], "parent": state["anchor"]}


def _prefixed(entries: Entries, gp: int, count: int) -> Entries:
    return {f"outputs.{gp}." * (count > 1) + key: value for key, value in entries.items()}


def from_unversioned(old: State) -> State | None:
    """Version 2, from a model of 0e53b0a. That was no `SingleTaskGP`, so one is made for it."""
    if "_hyperparameters" not in old:
        return None
    data, kept = dict(vars(old["_data"])), vars(old["_hyperparameters"])
    modules = {k: module for k, module in kept["present"].items() if not isinstance(module, Relic)}
    edited = [
        name for name, module in modules.items() if _is_edited(module, kept["_shown"].get(name))
    ]
    bounds, box = old["_buffers"]["_bounds"], old["_buffers"]["_box"]
    cores = [vars(core) for core in old["_outputs"]]
    caches = [vars(core["cache"]) for core in cores]
    scaling = torch.stack([torch.stack([cache["shift"], cache["scale"]]) for cache in caches])
    modules, transforms = deepcopy((modules, dict(old["_modules"])))  # a fantasy shared them
    if old["_scales_itself"] and bounds is None:
        transforms["outcome_transform"] = standardize(*scaling.to(box).T.unsqueeze(1))
    scaled = type(transforms.get("outcome_transform")) is Standardize
    model, ours = _stock_model(data, old["noise_variance"], modules, transforms, box.shape[-1])
    cells = _format_1(cores, box, edited)
    if "covar_module" not in edited:
        _restore_kernel(model, cores)
    imagined = old["_imagined"] and _imagined(model.eval(), scaled, *old["_imagined"])
    options = {name: old[name] for name in ("noise_variance", "standardize")}
    added = {k: v for k, v in old.items() if not k.startswith("_") and k != "split"}
    attributes = added | vars(model.train(old["training"] and not imagined)) | options
    default = (
        type(old["split"]).__name__ == "CapacitySplit" and vars(old["split"]) == _DEFAULT_SPLIT
    )
    return {
        "attributes": attributes | {"_noise_variance": old["noise_variance"]},
        "our modules": ours,
        "frame": {"box": box, "bounds": bounds, "kernel_box": box, "slack": 4 * 2.0**-23},
        "settings": {
            "split": ... if default else old["split"],
            "standardizes": old["_scales_itself"],
            "scaling": scaling,
            "supplied": False,
            "fitted_rows": 0,
        },
        "cells": cells | _of_transforms(transforms),
        "imagined": imagined,
    }


def _stock_model(
    data: State, noise_variance: float | None, modules: State, transforms: State, d: int
) -> tuple[SingleTaskGP, list[tuple[str, str]]]:
    """And which of its modules stand for ours."""
    X, Y, Yvar = data["X"], data["Y"], data["Yvar"]
    Yvar = Yvar if noise_variance is None else torch.full_like(Y, noise_variance)
    if (outcomes := transforms.get("outcome_transform")) is not None and len(Y):
        Y, stated = outcomes.eval()(Y, None if Yvar.isnan().all() else Yvar)
        Yvar = Yvar if stated is None else stated
    stated = Yvar.T if Y.shape[-1] > 1 else Yvar[:, 0]
    batch, ours = stated.shape[:-1], []
    if (likelihood := modules.get("likelihood")) is None:
        likelihood = get_gaussian_likelihood_with_lognormal_prior(batch)
        for part in likelihood.noise_covar.children():
            part.is_default = True
    if noise_variance is not None or (len(Y) and not stated.isnan().any()):
        with min_fixed_noise(float_value=0.0, double_value=0.0):
            likelihood = FixedNoiseGaussianLikelihood(stated, batch_shape=batch)
    elif not stated.isnan().all():
        likelihood.register_buffer("stated", stated, persistent=False)
        likelihood.register_buffer("factor", torch.ones_like(stated), persistent=False)
        likelihood.by_row = True
        ours.append(("likelihood", "row likelihood"))
    if (kernel := modules.get("covar_module")) is None:
        kernel = ScaleKernel(MaternKernel(ard_num_dims=d, batch_shape=batch), batch_shape=batch)
        ours.append(("covar_module", "default kernel"))
    with settings.validate_input_scaling(False):
        model = SingleTaskGP(
            X.double(), Y.double(), None, likelihood, kernel, modules.get("mean_module"), None
        )
    for name, transform in transforms.items():
        model.add_module(name, transform)
    return model.to(X), ours


def _format_1(cores: list[State], box: Tensor, edited: list[str]) -> Entries:
    """The `state_dict` that the model would have given. Edited modules set every cell."""
    shown = box.new_full((box.shape[-1] + 3,), math.nan)
    for name in edited:
        shown[_PLACES[name]] = math.inf
    entries: Entries = {}
    for gp, core in enumerate(cores):
        cache = vars(core["cache"])
        own = _cells(cache | vars(vars(cache["partition"])["cells"]))
        own |= {"bounds": box, "shown": shown, "fitted": torch.tensor(core["fitted"])}
        own |= {"format_version": torch.tensor(1)}
        if (module := vars(core["kernel"]).get("module")) is not None:
            own |= module.state_dict(prefix="covar_module.")
        entries |= _prefixed(own, gp, len(cores))
    return entries


def _restore_kernel(model: SingleTaskGP, cores: list[State]) -> None:
    """A given kernel showed its stretched values. The cores kept it as it was given."""
    given: list[Any] = [vars(core["kernel"]).get("module") for core in cores]
    if given[0] is not None:
        each = [module.state_dict() for module in given]
        for key, ours in model.covar_module.state_dict().items():
            values = [state[key] for state in each]
            ours.copy_(torch.stack(values) if values[0].ndim < ours.ndim else values[0])


def _of_transforms(transforms: State) -> Entries:
    parts = (each.state_dict(prefix=f"{name}.") for name, each in transforms.items())
    return {key: value for part in parts for key, value in part.items()}


def _is_edited(module: torch.nn.Module, shown: Tensor | None) -> bool:
    """Whether it has values that the cells had yet to take over."""
    parameters = list(module.parameters())
    if not parameters:
        return False
    return shown is None or not torch.equal(parameters_to_vector(parameters), shown)


def _imagined(
    model: SingleTaskGP, scaled: bool, X: Tensor, Y: Tensor, noise: Tensor
) -> tuple[Entries, Tensor]:
    """Also makes the model a batch."""
    Z, m = model.transform_inputs(X), model.num_outputs
    if hasattr(model, "outcome_transform"):
        Y = model.outcome_transform(Y)[0]
        noise = noise / model.outcome_transform.stdvs.square() if scaled else noise
    batch = torch.broadcast_shapes(X.shape[:-2], Y.shape[:-2])
    model.__dict__.update(_input_batch_shape=batch, _aug_batch_shape=batch + (m,) * (m > 1))
    if m > 1:
        X, Z = (each.unsqueeze(-3).expand(*each.shape[:-2], m, -1, -1) for each in (X, Z))
    Y, noise = (each.mT if m > 1 else each.squeeze(-1) for each in (Y, noise))
    return {"_original_train_inputs": X, "train_inputs": Z, "_train_targets": Y}, noise
