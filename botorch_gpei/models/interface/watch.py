"""A quick check that nobody has changed a model's modules or data."""

from __future__ import annotations

from itertools import chain
from operator import attrgetter, is_
from typing import Any

import torch
from botorch.models.transforms.input import AffineInputTransform
from gpytorch.models import ExactGP
from torch import Tensor
from torch._utils import _flatten_dense_tensors
from torch.nn import Module

from .noise import stated_noise

_version, _learns = attrgetter("_version"), attrgetter("requires_grad")


class Watch:
    """GPyTorch sets parameters through `.data`, which leaves no trace but the values.

    So parameters are compared by value, and all else by identity and version. An acquisition asks
    at every evaluation, so the modules are walked only once.
    """

    def __init__(self, model: ExactGP, inputs: Tensor, targets: Tensor) -> None:
        self._model, modules = model, list(model.modules())
        # An affine transform puts new views of its buffers in their place whenever it is called.
        viewing = [m for m in modules if isinstance(m, AffineInputTransform)]
        self._viewed = [m._buffers for m in viewing]
        self._views = [each for buffers in self._viewed for each in buffers.values()]
        self._registries = [r for m in modules for r in (m._modules, m._parameters)]
        self._registries += [m._buffers for m in modules if m not in viewing]
        self._held = self._members(inputs, targets)
        self._parameters = [p for m in modules for p in m._parameters.values() if p is not None]
        tensors = (each for each in (*self._held, *self._views) if isinstance(each, Tensor))
        self._tensors = [each for each in tensors if not each.is_inference()]
        self._marks = self._read_marks()
        self._values = _joined(self._parameters).clone()

    def unchanged(self, inputs: Tensor, targets: Tensor) -> bool:
        members = self._members(inputs, targets)
        if len(members) != len(self._held) or not all(map(is_, members, self._held)):
            return False
        if self._read_marks() != self._marks:
            return False
        now, old = _joined(self._parameters), self._values
        return (now.device, now.dtype) == (old.device, old.dtype) and torch.equal(now, old)

    def __deepcopy__(self, memo: dict[int, Any]) -> None:
        """A copy of the model gets a watch of its own."""

    def _members(self, inputs: Tensor, targets: Tensor) -> list[Any]:
        members = chain.from_iterable(map(dict.values, self._registries))
        return [inputs, targets, stated_noise(self._model.likelihood), *members]

    def _read_marks(self) -> list[int]:
        places = [each.data_ptr() for buffers in self._viewed for each in buffers.values()]
        return [*places, *map(_version, self._tensors), *map(_learns, self._parameters)]


def parameter_vector(model: Module) -> Tensor:
    return _joined(list(model.parameters())).clone()


def _joined(parameters: list[Any]) -> Tensor:
    if not parameters:
        return torch.zeros(0, device="cpu")
    return _flatten_dense_tensors([each.detach() for each in parameters])
