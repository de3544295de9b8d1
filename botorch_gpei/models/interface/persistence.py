"""Moving a `PartitionedGP` to another dtype or device, and its `state_dict`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import deepcopy
from typing import Any, Self

import torch
from botorch.exceptions.errors import UnsupportedError
from torch import Tensor

from botorch_gpei.models.cells.state import entries, load_outputs, save_outputs

from . import transforms
from .assembly import Assembly
from .data import TrainingData


class Persistence(Assembly):
    """The cells are no parameters or buffers, so torch needs help to move, save and load them."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Serve `.to()`. Stock acquisitions call it on every evaluation, so no move is no work."""
        before = self._box
        after = fn(self._box)
        if after.dtype not in (torch.float32, torch.float64):
            raise TypeError("PartitionedGP needs float32 or float64")
        if (after.dtype, after.device) == (before.dtype, before.device):
            return self
        self._follow_modules()
        if self._lent:  # the models that share these must stay where they are
            self._modules, self._hyperparameters = deepcopy((self._modules, self._hyperparameters))
        super()._apply(fn, recurse)
        self._slack = max(self._slack, 4 * torch.finfo(after.dtype).eps)
        data = self._data
        self._data = TrainingData(X=fn(data.X), Y=fn(data.Y), Yvar=fn(data.Yvar))
        for module in self._hyperparameters.present.values():
            module.to(after)
        self._hyperparameters.remember()
        self._restore(after, [output.state for output in self._outputs])
        if self._imagined:
            self._imagined = tuple(map(fn, self._imagined))
            self._condition()
        return self

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        assign: bool = False,
        keep_transforms: bool = True,
    ) -> Any:
        """Take over a cover, its hyperparameters and its transforms, and keep the data."""
        if not keep_transforms and self._modules:
            raise UnsupportedError("keep_transforms must be True: the cells rest on the transforms")
        return torch.nn.Module.load_state_dict(self, state_dict, strict, assign)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        self._follow_modules()
        stored = save_outputs([(out.state, out.kernel) for out in self._outputs], self._box)
        destination.update({prefix + name: tensor for name, tensor in stored.items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Tensor],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:
        self._refuse_in_a_fantasy("load_state_dict")
        own = entries(state_dict, prefix)
        kernels = [output.kernel for output in self._outputs]
        expected = save_outputs([(out.state, out.kernel) for out in self._outputs], self._box)
        strangers = [key for key in own if key not in expected]
        unexpected += [prefix + key for key in strangers if key.split(".")[0] not in self._modules]
        if absent := [key for key in expected if key not in own]:
            missing += [prefix + key for key in absent]
            if any("covar_module." not in key for key in absent):
                return
        box, states, kernels = load_outputs(own, kernels, self._box, self._bounds is not None)
        if self._lent:
            self._modules = deepcopy(self._modules)
        if transforms.only_scales(self._modules.get("outcome_transform")):
            shift, scale = (
                torch.stack([getattr(s, n) for s in states]) for n in ("shift", "scale")
            )
            for name, tensor in transforms.scaling_buffers(shift, scale).items():
                key = f"outcome_transform.{name}"
                own[key] = state_dict[prefix + key] = tensor
        for name, transform in self._modules.items():  # torch loads them later; we need them now
            transform.load_state_dict(entries(own, f"{name}."), strict=False)
        self._restore(box, states, kernels)
        self._show()
