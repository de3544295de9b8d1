"""A model's modules in a pickle. Ours go as GPyTorch's classes, which they only extend."""

from __future__ import annotations

from copy import deepcopy

from gpytorch.kernels import ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from torch.nn import Module

from .defaults import DefaultKernel
from .noise import RowLikelihood

_OURS: dict[str, type[Module]] = {"default kernel": DefaultKernel, "row likelihood": RowLikelihood}
_STOCK = {"default kernel": ScaleKernel, "row likelihood": GaussianLikelihood}
_KINDS = {ours: kind for kind, ours in _OURS.items()}


def as_stock(model: Module) -> tuple[dict[str, Module], list[tuple[str, str]]]:
    """The model's modules, with copies in place of ours; and the paths and kinds of those."""
    modules, renamed = dict(model.named_children()), []
    for name, module in modules.items():
        if any(type(part) in _KINDS for part in module.modules()):
            shared = (*module.parameters(), *module.buffers())
            modules[name] = deepcopy(module, {id(each): each for each in shared})
            for path, part in modules[name].named_modules(prefix=name):
                if (kind := _KINDS.get(type(part))) is not None:
                    part.__class__ = _STOCK[kind]
                    renamed.append((path, kind))
    return modules, renamed


def restore(model: Module, renamed: list[tuple[str, str]]) -> None:
    for path, kind in renamed:
        model.get_submodule(path).__class__ = _OURS[kind]
