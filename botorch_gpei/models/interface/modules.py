"""The GPyTorch modules through which a user gives hyperparameters, limits them and reads them.

The cells keep their hyperparameters in a table. The modules show those of one cell, and a value
that the user sets on them goes to every cell.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Sequence
from copy import deepcopy
from typing import Any

import torch
from botorch.exceptions.errors import UnsupportedError
from gpytorch import Module
from gpytorch.constraints import Positive
from gpytorch.kernels import Kernel, MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor
from torch.nn import Parameter

from botorch_gpei.models.algebra import LENGTHSCALE, MEAN, NOISE, OUTPUTSCALE
from botorch_gpei.models.fit.priors import Restrictions, log_normal_like
from botorch_gpei.models.kernels import BaseKernel, GivenKernel, Matern52

NAMES = ("covar_module", "likelihood", "mean_module")
DEFAULT_LENGTHSCALE = 0.2  # before any fit, on the unit cube
DEFAULT_NOISE = 0.01  # before any fit, in standardised units


class ScaledMatern(ScaleKernel):
    """The default kernel. Stock code reads `.lengthscale` here or on `.base_kernel`."""

    @property
    def lengthscale(self) -> Tensor:
        return self.base_kernel.lengthscale

    @lengthscale.setter
    def lengthscale(self, value: Tensor) -> None:
        self.base_kernel.lengthscale = value


class Modules:
    """The kernel, likelihood and mean of a model with `outputs` outputs.

    Args:
        shared: Whether they are the user's own objects, as in `SingleTaskGP`, and not copies.

    Attributes:
        present: Those that the user gave or asked for, by name. The others cost nothing.
    """

    def __init__(self, outputs: int, shared: bool) -> None:
        self.outputs, self.shared = outputs, shared
        self.present: dict[str, Module] = {}
        self._shown: dict[str, Tensor] = {}

    def give(self, name: str, module: Any, box: Tensor) -> None:
        """Check and keep a user's module, for inputs like the `2 x d` box."""
        _check(name, module, box.shape[-1], self.outputs)
        module = (module if self.shared else deepcopy(module)).to(box)
        self.present[name] = module
        self._shown.pop(name, None)

    def make(self, name: str, box: Tensor) -> None:
        """Add the default module of this name."""
        batch = torch.Size([self.outputs] if self.outputs > 1 else [])
        if name == "covar_module":
            base = MaternKernel(
                2.5, ard_num_dims=box.shape[-1], batch_shape=batch, lengthscale_constraint=in_logs()
            )
            module = ScaledMatern(base, batch_shape=batch, outputscale_constraint=in_logs())
        elif name == "likelihood":
            module = GaussianLikelihood(batch_shape=batch, noise_constraint=in_logs())
        else:
            module = ConstantMean(batch_shape=batch)
        self.present[name] = module.to(box)

    def subset(self, chosen: list[int]) -> Modules:
        """The modules for some of the outputs. Their values are yet to be shown."""
        part = Modules(len(chosen), self.shared)
        for name, module in self.present.items():
            part.present[name] = module = deepcopy(module)
            for each in module.modules():
                _keep_outputs(each, chosen, self.outputs)
        return part

    def remember(self) -> None:
        self._shown = {name: _values(module) for name, module in self.present.items()}

    def edited(self) -> list[str]:
        """The names of the modules that the user has given or changed since `remember`."""
        return [
            name
            for name, module in self.present.items()
            if name not in self._shown or not torch.equal(_values(module), self._shown[name])
        ]

    @torch.no_grad()
    def read(
        self, names: Collection[str], output: int, box: Tensor, kernel: BaseKernel, theta: Tensor
    ) -> tuple[BaseKernel, Tensor]:
        """`kernel` and `cells x (d + 3)` thetas, changed as the named modules say for `box`."""
        theta = theta.clone()
        if "likelihood" in names:
            theta[:, NOISE] = _of_output(self.present["likelihood"].noise, output).log()
        if "mean_module" in names:
            mean = self.present["mean_module"]
            theta[:, MEAN] = _of_output(mean.constant, output) if type(mean) is ConstantMean else 0
        if "covar_module" not in names:
            return kernel, theta
        module = self.present["covar_module"]
        module = module[output] if module.batch_shape else module
        theta[:, LENGTHSCALE], theta[:, OUTPUTSCALE] = -(box[1] - box[0]).log(), 0.0
        inner = module.base_kernel if type(module) in (ScaleKernel, ScaledMatern) else module
        if type(inner) is not MaternKernel or inner.nu != 2.5 or module.active_dims is not None:
            return GivenKernel(deepcopy(module).requires_grad_(False), box[0]), theta
        theta[:, LENGTHSCALE] += inner.lengthscale.flatten().log()
        if inner is not module:
            theta[:, OUTPUTSCALE] = module.outputscale.log()
        return Matern52(), theta

    @torch.no_grad()
    def show(self, kernels: Sequence[BaseKernel], thetas: Sequence[Tensor], box: Tensor) -> None:
        """Write one cell's hyperparameters for each output into the modules."""
        rows = [list(self._links(kernel, box)) for kernel in kernels]
        for links in zip(*rows, strict=True):
            owner, name = links[0][:2]
            logs = [
                theta[at] + offset for theta, (*_, at, offset) in zip(thetas, links, strict=True)
            ]
            self._write(owner, name, torch.stack(logs))
        mean: Any = self.present.get("mean_module")
        if type(mean) is ConstantMean:
            constants = torch.stack([theta[MEAN] for theta in thetas])
            mean.raw_constant.copy_(constants if mean.batch_shape else constants[0])
        self.remember()

    @torch.no_grad()
    def restrictions(self, output: int, kernel: BaseKernel, box: Tensor) -> Restrictions:
        """What the modules' constraints, priors and frozen parameters demand of a fit."""
        rules = Restrictions.none(box)
        log_sides = (box[1] - box[0]).log()
        if isinstance(kernel, GivenKernel):  # the fit stretches its inputs, and expects no stretch
            rules.centre[: len(log_sides)] = -log_sides
        widths = []
        for owner, name, at, offset in self._links(kernel, box):
            raw = getattr(owner, f"raw_{name}")
            constraint = getattr(owner, f"raw_{name}_constraint")
            low, high = constraint.lower_bound.to(box), constraint.upper_bound.to(box)
            if not raw.requires_grad:
                values = getattr(owner, name).reshape(self._copies(owner), -1)
                low = high = values[output % len(values)]
            rules.lowest[at] = rules.lowest[at].maximum(low.flatten().clamp_min(0).log() - offset)
            rules.highest[at] = rules.highest[at].minimum(high.flatten().log() - offset)
            if (prior := getattr(owner, f"{name}_prior", None)) is not None:
                centre, rules.spread[at] = log_normal_like(prior, box)
                rules.centre[at] = centre - offset
            if name == "lengthscale":
                widths.append(raw.shape[-1])
        if self.shared and widths and max(widths) == 1 < len(log_sides):
            rules.tie = -log_sides
        mean = self.present.get("mean_module")
        if type(mean) is ZeroMean:
            rules.mean = box.new_zeros(())
        elif mean is not None and not mean.raw_constant.requires_grad:
            rules.mean = _of_output(mean.constant, output)
        return rules

    def _links(
        self, kernel: BaseKernel, box: Tensor
    ) -> Iterator[tuple[Module, str, Tensor, Tensor]]:
        """Each positive parameter, as its module and name, its places in `theta`, and an offset.

        The log of the parameter is `theta` at those places, plus the offset.
        """
        d = box.shape[-1]
        places = torch.arange(d + 3, device=box.device)
        if (module := self.present.get("covar_module")) is not None:
            given = kernel.module if isinstance(kernel, GivenKernel) else None
            bases = [None] if given is None else _with_lengthscales(given)
            for leaf, base in zip(_with_lengthscales(module), bases, strict=True):
                columns = places[:d] if leaf.active_dims is None else leaf.active_dims
                offset = (box[1] - box[0]).log()[columns]
                if base is not None:
                    offset = offset + base.lengthscale.flatten().log()
                yield leaf, "lengthscale", columns, offset
            if isinstance(module, ScaleKernel):
                offset = box.new_zeros(1) if given is None else given.outputscale.log().view(1)
                yield module, "outputscale", places[OUTPUTSCALE, None], offset
        if (likelihood := self.present.get("likelihood")) is not None:
            yield likelihood.noise_covar, "noise", places[NOISE, None], box.new_zeros(1)

    def _write(self, owner: Module, name: str, logs: Tensor) -> None:
        """Set a parameter from `outputs x width` logs. One without a batch shows the first."""
        raw = getattr(owner, f"raw_{name}")
        constraint = getattr(owner, f"raw_{name}_constraint")
        logs = logs[: self._copies(owner)]
        if logs.numel() > raw.numel() and self.shared:  # one lengthscale serves all inputs
            logs = logs.mean(-1)
        elif logs.numel() > raw.numel():
            owner.ard_num_dims = logs.shape[-1]
            raw = Parameter(raw.new_zeros(*raw.shape[:-1], logs.shape[-1]), raw.requires_grad)
            owner.raw_lengthscale = raw
        inward = 8 * torch.finfo(raw.dtype).eps  # a bound itself has no finite raw value
        low, high = constraint.lower_bound * (1 + inward), constraint.upper_bound * (1 - inward)
        raw.copy_(constraint.inverse_transform(logs.exp().view(raw.shape).clamp(low, high)))

    def _copies(self, owner: Module) -> int:
        """How many outputs have values of their own in this module."""
        is_noise = hasattr(owner, "raw_noise")
        return owner.raw_noise.numel() if is_noise else math.prod(owner.batch_shape)


def first_theta(like: Tensor) -> Tensor:
    """The hyperparameters before any fit, for points like `like`."""
    scales = [DEFAULT_LENGTHSCALE] * like.shape[-1] + [1.0, DEFAULT_NOISE]
    return torch.nn.functional.pad(like.new_tensor(scales).log(), (0, 1))


def in_logs() -> Positive:
    """A constraint under which values of any size keep their digits."""
    return Positive(torch.exp, torch.log)


def _values(module: Module) -> Tensor:
    parts = [parameter.detach().flatten() for parameter in module.parameters()]
    return torch.cat(parts) if parts else torch.zeros(0, device="cpu")


def _of_output(values: Tensor, output: int) -> Tensor:
    return values.flatten()[output % values.numel()]


def _keep_outputs(module: Module, chosen: list[int], outputs: int) -> None:
    """Cut a module's own batched parameters down to the chosen outputs, in place."""
    for name, parameter in list(module.named_parameters(recurse=False)):
        if parameter.ndim and len(parameter) == outputs:
            kept = parameter.detach()[chosen if len(chosen) > 1 else chosen[0]]
            setattr(module, name, Parameter(kept.clone(), parameter.requires_grad))
    if getattr(module, "batch_shape", None):
        module.batch_shape = torch.Size([len(chosen)] if len(chosen) > 1 else [])


def _with_lengthscales(kernel: Kernel) -> list[Kernel]:
    return [part for part in kernel.modules() if isinstance(part, Kernel) and part.has_lengthscale]


def _check(name: str, module: Any, d: int, outputs: int) -> None:
    if name == "covar_module":
        if not isinstance(module, Kernel):
            raise TypeError(f"covar_module must be a GPyTorch kernel, got {type(module).__name__}")
        batch = module.batch_shape
        for part in (module, *_with_lengthscales(module)):
            sees_all = module.active_dims is None and part.active_dims is None
            if sees_all and part.ard_num_dims not in (None, 1, d):
                raise ValueError(
                    f"covar_module has {part.ard_num_dims} lengthscales for {d} dimensions"
                )
    elif name == "likelihood":
        if type(module) is not GaussianLikelihood:
            raise UnsupportedError(
                f"likelihood must be a GaussianLikelihood, or have only fixed noise; got "
                f"{type(module).__name__}. Each cell learns one noise level; state others in "
                "train_Yvar, or use SingleTaskGP"
            )
        batch = module.noise.shape[:-1]
    else:
        plain = type(module) is ConstantMean and not list(module.named_priors())
        if not (type(module) is ZeroMean or (plain and not list(module.named_constraints()))):
            raise UnsupportedError(
                "mean_module must be a ZeroMean, or a ConstantMean with no prior or constraint, "
                f"since each cell has a constant mean; got {module!r}. Subtract a known trend from "
                "train_Y, or use SingleTaskGP"
            )
        batch = module.batch_shape
    if batch and (batch != (outputs,) or outputs == 1):
        raise ValueError(f"{name} must have no batch shape, or one entry for each output")
