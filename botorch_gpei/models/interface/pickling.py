"""A model as plain data. Its modules go as GPyTorch's classes, which ours only extend."""

from __future__ import annotations

from copy import deepcopy
from typing import Any

from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood

from botorch_gpei._utils.pickling import State as Plain
from botorch_gpei._utils.pickling import from_cache, to_cache
from botorch_gpei.models.cells.state import State

from .box import Frame
from .cell_models import CellModels
from .data import Growth, real_rows
from .defaults import DefaultKernel
from .noise import RowLikelihood
from .posterior import Imagined

_OURS = {"default kernel": DefaultKernel, "row likelihood": RowLikelihood}
_STOCK = {"default kernel": ScaleKernel, "row likelihood": GaussianLikelihood}
_SETTINGS = "split", "standardizes", "scaling", "supplied", "fitted_rows"


def to_plain(model: Any) -> Plain:
    cells, imagined = model._followed(), model._imagined
    own = {k: v for k, v in vars(model).items() if k not in ("_cells", "_growth", "_imagined")}
    modules = dict(model._modules)
    renamed = []
    for name, module in model._modules.items():
        if any(type(part) in _OURS.values() for part in module.modules()):
            shared = (*module.parameters(), *module.buffers(), *cells.built)
            modules[name] = deepcopy(module, {id(each): each for each in shared})
            renamed += _as_stock(modules[name], name)
    return {
        "attributes": own | {"_modules": modules, "prediction_strategy": None},
        "our modules": renamed,
        "frame": dict(vars(cells.frame)),
        "settings": {name: getattr(cells, name) for name in _SETTINGS},
        "states": [dict(vars(core.state)) for core in cells.built],
        "imagined": imagined and (imagined.rows, imagined.noise),
        "cache": to_cache(cells.built),
    }


def from_plain(model: Any, plain: Plain) -> None:
    vars(model).update(plain["attributes"], _growth=Growth())
    for path, kind in plain["our modules"]:
        model.get_submodule(path).__class__ = _OURS[kind]
    model._imagined = plain["imagined"] and Imagined(*plain["imagined"])
    settings = plain["settings"]
    cells = model._cells = CellModels(Frame(**plain["frame"]), None, False, settings["scaling"])
    vars(cells).update(settings)
    cells.recognise(model, real_rows(model)[0])
    cores = from_cache(plain["cache"])
    if cores and cores[0].lower.device == cells.frame.box.device:
        cells.built = cores
    elif plain["states"]:
        cells.build(model, [State(**each) for each in plain["states"]])
    cells.settle(model)


def _as_stock(root: Any, prefix: str) -> list[tuple[str, str]]:
    """Give our modules under `root` their stock classes. Return their paths and kinds."""
    renamed = []
    for path, part in root.named_modules(prefix=prefix):
        for kind in (kind for kind, ours in _OURS.items() if type(part) is ours):
            part.__class__ = _STOCK[kind]
            if hasattr(part, "levels"):
                part.levels = None
            renamed.append((path, kind))
    return renamed
