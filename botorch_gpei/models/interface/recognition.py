"""Which of a model's parameters are entries of the core's `theta`, and what limits them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch
from botorch.models import SingleTaskGP
from gpytorch import Module, settings
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import ConstantMean, ZeroMean
from gpytorch.priors import GammaPrior, LogNormalPrior, Prior
from torch import Tensor
from torch.nn import Parameter

from botorch_gpei.models.algebra import LENGTHSCALE, MEAN, NOISE, OUTPUTSCALE
from botorch_gpei.models.fit.priors import Restrictions
from botorch_gpei.models.kernels import MATERN, Radial

from .defaults import DEFAULT_NOISE, DefaultKernel, is_default
from .noise import is_fixed, learns_one_level

_SOFTPLUS_ERROR = 3e-10  # relative: torch's softplus is linear above 20, and its inverse is not
# For each parameter: its places in `theta`, and how many dimensions follow its batch shape.
_LAYOUT = {
    "lengthscale": (LENGTHSCALE, 2),
    "outputscale": (slice(OUTPUTSCALE, NOISE), 0),
    "noise": (slice(NOISE, MEAN), 1),
    "constant": (slice(MEAN, None), 0),
}


@dataclass(frozen=True)
class Link:
    """A parameter of a module, which stands in `theta`."""

    owner: Module
    name: str

    @property
    def places(self) -> slice:
        return _LAYOUT[self.name][0]

    @property
    def raw(self) -> Parameter:
        return getattr(self.owner, f"raw_{self.name}")

    @property
    def constraint(self) -> Any:
        """None if it has none that the user asked for."""
        constraint = getattr(self.owner, f"raw_{self.name}_constraint", None)
        return None if is_default(constraint) else constraint

    @property
    def batch(self) -> torch.Size:
        return self.raw.shape[: self.raw.ndim - _LAYOUT[self.name][1]]

    def rows(self, values: Tensor, batch: torch.Size) -> Tensor:
        """Values that broadcast with the parameter, as a row for each GP of `batch`."""
        values = values.to(self.raw).expand_as(self.raw).reshape(*self.batch, -1)
        return values.expand(*batch, -1).reshape(batch.numel(), -1)

    def read(self, batch: torch.Size) -> Tensor:
        values = self.rows(getattr(self.owner, self.name), batch)
        if self.name == "constant":
            return values
        return values.clamp_min(torch.finfo(values.dtype).tiny ** 0.25).log()

    def write(self, rows: Tensor) -> None:
        """The reverse of `read`. Where GPs or inputs share one value, the first one counts."""
        count = self.batch.numel()
        values = rows[:count, : self.raw.numel() // count].reshape(self.raw.shape)
        values = (values if self.name == "constant" else values.exp()).to(self.raw)
        if (constraint := self.constraint) is not None:
            inward = 8 * torch.finfo(values.dtype).eps  # a bound itself has no finite raw value
            low, high = constraint.lower_bound, constraint.upper_bound
            low, high = low * (1 + inward * low.sign()), high * (1 - inward * high.sign())
            values = constraint.inverse_transform(values.clamp(low, high))
        self.raw.copy_(values)


class Recognition:
    """What the core makes of a model's modules, for a `batch` of GPs on `d` inputs.

    Attributes:
        kernel: The core's own kernel, or None if only the model's `forward` describes its prior.
        links: The parameters that stand in `theta`. With no `kernel`, that is the noise at most.
        closed_form: Whether the Newton fit knows all that the model has to learn.
        independent: Whether each GP learns those links for itself.
    """

    @torch.no_grad()
    def __init__(self, model: SingleTaskGP, batch: torch.Size, d: int, own_forward: bool) -> None:
        self.batch, self.d, self.own_forward = batch, d, own_forward
        self.kernel, self.links = _radial_form(model.covar_module, d)
        if type(model.mean_module) is ConstantMean:
            self.links.append(Link(model.mean_module, "constant"))
        plain_mean = type(model.mean_module) in (ConstantMean, ZeroMean)
        if own_forward or not (self.kernel and plain_mean and all(map(self._fits, self.links))):
            self.kernel, self.links = None, []
        if learns_one_level(model.likelihood):
            self.links += filter(self._fits, [Link(model.likelihood.noise_covar, "noise")])
        self.learns_noise = any(link.name == "noise" for link in self.links)
        learning = (link for link in self.links if link.raw.requires_grad)
        self.independent = all(link.batch.numel() == batch.numel() for link in learning)
        self._priors: dict[Link, Prior] = {}
        self.closed_form = (
            self.kernel is not None
            and (self.learns_noise or is_fixed(model.likelihood))
            and self._trains_nothing_else(model)
            and self._take_priors(model)
        )

    @torch.no_grad()
    def read(self, like: Tensor) -> Tensor:
        """The modules' values as a `theta` for each GP, with lengthscales in their own units."""
        values = like.new_zeros(self.batch.numel(), self.d + 3)
        values[:, NOISE] = math.log(DEFAULT_NOISE)
        for link in self.links:
            values[:, link.places] = link.read(self.batch)
        return values

    @torch.no_grad()
    def write(self, values: Tensor, like: Tensor) -> Tensor:
        """The reverse of `read`, whose new answer it returns. What is right is left alone."""
        held = self.read(like)
        wrong = (~alike(values, held, digits=0.75)).any(0).tolist()
        for link in self.links:
            if any(wrong[link.places]):
                link.write(values[:, link.places])
        return self.read(like) if any(wrong) else held

    def linked(self, like: Tensor) -> Tensor:
        """A mask of the entries of `theta` for which the modules have a parameter."""
        mask = like.new_zeros(self.d + 3, dtype=torch.bool)
        for link in self.links:
            mask[link.places].fill_(True)
        return mask

    @torch.no_grad()
    def restrictions(self, gp: int, units: Tensor) -> Restrictions:
        """What the modules demand of a fit. `units` is `read()` less the core's `theta`."""
        rules = Restrictions.none(units[LENGTHSCALE])
        theta = self.read(units)[gp] - units
        lowest, highest = theta.clone(), theta.clone()  # what no module can learn stays as it is
        for link in self.links:
            if not link.raw.requires_grad:
                continue
            at, constraint = link.places, link.constraint
            lowest[at], highest[at] = -torch.inf, torch.inf
            if constraint is not None:
                for end, bound in zip((lowest, highest), constraint, strict=True):
                    end[at] = link.rows(bound, self.batch)[gp].clamp_min(0).log() - units[at]
            if link in self._priors:
                self._add_prior(rules, link, gp, units)
            if link.name == "lengthscale" and link.raw.shape[-1] == 1 < self.d:
                rules.tie = -units[at]
        rules.lowest, rules.highest = lowest[:MEAN], highest[:MEAN]
        rules.mean = theta[MEAN] if lowest[MEAN] == highest[MEAN] else None
        return rules

    def _add_prior(self, rules: Restrictions, link: Link, gp: int, units: Tensor) -> None:
        """Its density at the value, as a function of the log. Tied lengthscales share it."""
        prior, unit = self._priors[link], units[link.places]
        at = torch.arange(self.d + 3, device=units.device)[link.places]
        share = link.raw.numel() / link.batch.numel() / len(at)
        if isinstance(prior, LogNormalPrior):
            loc, scale = (link.rows(v, self.batch)[gp].double() for v in (prior.loc, prior.scale))
            rules.centre[at] = loc - scale.square() - unit
            rules.precision[at] = (share / scale.square()).expand_as(unit)
        else:
            both = prior.concentration, prior.rate
            shape, rate = (link.rows(v, self.batch)[gp].double() for v in both)
            rules.centre[at] = (shape / rate).log() - unit
            rules.power[at] = (share * (shape - 1)).expand_as(unit)
            rules.rate[at] = share * rate * unit.exp()

    def _fits(self, link: Link) -> bool:
        return broadcasts(link.batch, self.batch)

    def _trains_nothing_else(self, model: SingleTaskGP) -> bool:
        """A constrained mean counts as else."""
        free = (link for link in self.links if link.name != "constant" or link.constraint is None)
        ours = {id(link.raw) for link in free}
        learning = (each for each in model.parameters() if each.requires_grad)
        return all(id(each) in ours for each in learning) and not has_own_loss(model)

    def _take_priors(self, model: SingleTaskGP) -> bool:
        """Whether each prior is a log-normal or Gamma one, on the value of a positive link."""
        for _, owner, prior, closure, _ in model.named_priors():
            if is_default(prior):
                continue
            link = next((each for each in self.links if each.owner is owner), None)
            if link is None or link.name == "constant" or link in self._priors:
                return False
            plain = type(prior) in (LogNormalPrior, GammaPrior) and prior._transform is None
            on_value = plain and torch.equal(closure(owner), getattr(owner, link.name))
            if not (on_value and broadcasts(prior.batch_shape, link.raw.shape)):
                return False
            self._priors[link] = prior
        return True


def _radial_form(module: Kernel, d: int) -> tuple[Radial | None, list[Link]]:
    """The core's kernel for a Matern or an RBF on all `d` inputs, scaled or not; and its links."""
    scaled = type(module) in (ScaleKernel, DefaultKernel)
    base = module.base_kernel if scaled else module
    if type(base) not in (MaternKernel, RBFKernel) or base.raw_lengthscale.shape[-1] not in (1, d):
        return None, []
    for columns in (module.active_dims, base.active_dims):
        if columns is not None and columns.tolist() != list(range(d)):
            return None, []
    links = [Link(base, "lengthscale")] + [Link(module, "outputscale")] * scaled
    return MATERN[getattr(base, "nu", math.inf)], links


def has_own_loss(model: SingleTaskGP) -> bool:
    """Whether its fit is to maximise anything but the marginal likelihood and the priors."""
    added = any(getattr(module, "_added_loss_terms", None) for module in model.modules())
    masks_nan = settings.observation_nan_policy.value() != "ignore"
    return added or masks_nan or hasattr(model, "compute_custom_loss")


def broadcasts(shape: torch.Size, to: torch.Size) -> bool:
    pairs = zip(reversed(shape), reversed(to), strict=False)
    return len(shape) <= len(to) and all(size in (1, other) for size, other in pairs)


def alike(first: Tensor, second: Tensor, digits: float = 0.5) -> Tensor:
    """Where they agree in this share of the digits of the coarser dtype."""
    tolerance = max(torch.finfo(each.dtype).eps for each in (first, second)) ** digits
    return (first - second).abs() <= max(tolerance, _SOFTPLUS_ERROR)
