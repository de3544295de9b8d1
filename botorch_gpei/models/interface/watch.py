"""A quick check that nobody has changed a model's modules or data."""

from __future__ import annotations

from itertools import chain
from operator import attrgetter, is_
from typing import Any

import torch
from botorch.models.transforms.input import AffineInputTransform
from torch import Tensor
from torch._utils import _flatten_dense_tensors

from .noise import stated_noise

_version, _learns = attrgetter("_version"), attrgetter("requires_grad")


class Watch:
    """GPyTorch sets parameters through `.data`, which leaves no trace but the values.

    So parameters are compared by value, and all else by identity and version. An acquisition asks
    at every evaluation, so the modules are walked only once.
    """

    def __init__(self, model: Any) -> None:
        modules = list(model.modules())
        # An affine transform puts new views of its buffers in their place whenever it is called.
        viewing = [m for m in modules if isinstance(m, AffineInputTransform)]
        self._viewed = [m._buffers for m in viewing]
        self._views = [each for buffers in self._viewed for each in buffers.values()]
        self._registries = [r for m in modules for r in (m._modules, m._parameters)]
        self._registries += [m._buffers for m in modules if m not in viewing]
        self._held: list[Any] | None = self._members(model)
        self._parameters = list(model.parameters())
        tensors = (each for each in (*self._held, *self._views) if isinstance(each, Tensor))
        self._tensors = [each for each in tensors if not each.is_inference()]
        self._marks = self._read_marks()
        self._values = _values(self._parameters).clone()

    def unchanged(self, model: Any) -> bool:
        if self._held is None:
            return False
        members = self._members(model)
        if len(members) != len(self._held) or not all(map(is_, members, self._held)):
            return False
        return self._read_marks() == self._marks and self._same(self._parameters)

    def same_parameters(self, model: Any) -> bool:
        return self._same(list(model.parameters()))

    def expired(self) -> Watch:
        """A watch that reports a change, and still knows the parameters' values."""
        watch = object.__new__(Watch)
        watch._held, watch._values = None, self._values
        return watch

    def __deepcopy__(self, memo: dict[int, Any]) -> Watch:
        return self.expired()

    def _members(self, model: Any) -> list[Any]:
        state = vars(model)
        noise = stated_noise(state["_modules"]["likelihood"])
        members = chain.from_iterable(map(dict.values, self._registries))
        return [state["train_inputs"][0], state["_train_targets"], noise, *members]

    def _read_marks(self) -> list[int]:
        places = [each.data_ptr() for buffers in self._viewed for each in buffers.values()]
        return [*places, *map(_version, self._tensors), *map(_learns, self._parameters)]

    def _same(self, parameters: list[Any]) -> bool:
        now, old = _values(parameters), self._values
        return (now.device, now.dtype) == (old.device, old.dtype) and torch.equal(now, old)


def _values(parameters: list[Any]) -> Tensor:
    if not parameters:
        return torch.zeros(0, device="cpu")
    return _flatten_dense_tensors([each.detach() for each in parameters])
