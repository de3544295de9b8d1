"""A quick check that nobody has changed a model's modules or data."""

from __future__ import annotations

from copy import copy
from typing import Any

import torch
from torch import Tensor

from .noise import stated_noise


class Watch:
    """GPyTorch sets parameters through `.data`, which leaves no trace but the values.

    So parameters are compared by value, and other tensors by identity and version.
    """

    def __init__(self, model: Any) -> None:
        self._marks, self._held, parameters = _marks(model)
        self._values = _values(parameters)

    def unchanged(self, model: Any) -> bool:
        marks, _, parameters = _marks(model)
        return marks == self._marks and torch.equal(_values(parameters), self._values)

    def same_parameters(self, model: Any) -> bool:
        now = _values(_marks(model)[2])
        return now.device == self._values.device and torch.equal(now, self._values.to(now))

    def expired(self) -> Watch:
        """A watch that reports a change, and still knows the parameters."""
        watch = copy(self)
        watch._marks, watch._held = [], []
        return watch

    def __deepcopy__(self, memo: dict[int, Any]) -> Watch:
        return self.expired()


def _marks(model: Any) -> tuple[list[int], list[object], list[Tensor]]:
    """Numbers that tell the objects apart; the objects, to keep those unique; the parameters."""
    state = vars(model)
    modules = [model]
    tensors = [state["train_inputs"][0], state["_train_targets"], stated_noise(model.likelihood)]
    parameters = []
    for module in modules:  # several times as fast as torch's own walks, which build names
        modules += [each for each in module._modules.values() if each is not None]
        tensors += module._buffers.values()
        parameters += [each for each in module._parameters.values() if each is not None]
    held = [*modules[1:], *tensors]
    versions = [each._version for each in tensors if each is not None and not each.is_inference()]
    learning = [each.requires_grad for each in parameters]
    return [*map(id, held), *versions, *learning], held, parameters


@torch.no_grad()
def _values(parameters: list[Tensor]) -> Tensor:
    if not parameters:
        return torch.zeros(0, device="cpu")
    return torch.cat([each.reshape(-1) for each in parameters])
