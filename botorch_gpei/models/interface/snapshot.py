"""What a model consists of at one moment, in the terms that its cores need."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from gpytorch import settings
from torch import Tensor

from botorch_gpei.models.cells.unit import Data
from botorch_gpei.models.kernels import BaseKernel

from .box import Bounds, first_box, sides, to_unit
from .data import as_targets, only_scales
from .forward_prior import ForwardPrior
from .noise import RowLikelihood, added_noise, is_fixed, stated_noise
from .recognition import Recognition


@dataclass(frozen=True)
class Snapshot:
    """It is valid until the model's modules or data change. A GP is one output of one batch.

    Attributes:
        points: Gives the transformed training inputs, in either mode.
        targets: Like those, without a fantasy's own rows.
        frozen_copy: Gives a copy of the model in eval mode, which nothing changes.
    """

    model: SingleTaskGP
    points: Callable[[], Tensor]
    targets: Tensor
    bounds: Bounds | None
    recognition: Recognition
    frozen_copy: Callable[[], SingleTaskGP]

    @cached_property
    def Z(self) -> Tensor:
        return self.points()

    @property
    def n(self) -> int:
        return self.targets.shape[-1]

    @property
    def batch(self) -> torch.Size:
        return self.recognition.batch

    @property
    def input_transform(self) -> InputTransform | None:
        return getattr(self.model, "input_transform", None)

    @cached_property
    def warp(self) -> OutcomeTransform | None:
        """The outcome transform, unless the cores' own scaling stands in for it."""
        transform = getattr(self.model, "outcome_transform", None)
        return None if only_scales(transform) else transform

    @cached_property
    def scaling(self) -> Tensor:
        """Each GP's shift and scale, in float64. The cores hold results before a `Standardize`."""
        transform = getattr(self.model, "outcome_transform", None)
        if transform is None or self.warp is not None:
            both = torch.arange(2, device=self.targets.device)
        else:
            both = torch.cat([as_targets(transform.means), as_targets(transform.stdvs)], -1)
        return both.detach().double().expand(*self.batch, 2).reshape(-1, 2)

    @cached_property
    def fits_by_newton(self) -> bool:
        batched_data = len(self.batch) > (self.model.num_outputs > 1)
        return self.recognition.closed_form and self.recognition.independent and not batched_data

    @cached_property
    def floored(self) -> bool:
        """Whether the model has noise that GPyTorch's likelihoods could not hold."""
        if isinstance(self.model.likelihood, RowLikelihood):
            return True
        stated = stated_noise(self.model.likelihood)
        if stated is None or not self.fits_by_newton:
            return False
        return bool((stated < settings.min_fixed_noise.value(stated.dtype)).any())

    def first_box(self) -> Tensor:
        return first_box(self.Z, self.input_transform, self.bounds)

    def values(self) -> Tensor:
        """The modules' values as a `theta` for each GP, with lengthscales in their own units."""
        return self.recognition.read(self.targets)

    def units(self, box: Tensor) -> Tensor:
        """What to add to a `theta` on this box to get the modules' values."""
        logs = sides(box).log() * (self.recognition.kernel is not None)
        return torch.nn.functional.pad(logs, (0, 3))

    def kernels(self, box: Tensor) -> list[BaseKernel]:
        if self.recognition.kernel is not None:
            return [self.recognition.kernel] * self.batch.numel()
        frozen, places = self.frozen_copy(), product(*map(range, self.batch))
        return [
            ForwardPrior(frozen, box, self.batch, place, self.targets.dtype) for place in places
        ]

    @torch.no_grad()
    def data(self, box: Tensor, Z: Tensor) -> list[Data]:
        """For each GP, the last rows as its core takes them. `Z` are their transformed points."""
        (n, d), likelihood = Z.shape[-2:], self.model.likelihood
        last = slice(self.n - n, None)
        y = self.targets[..., last]
        var, factor = torch.full_like(y, torch.nan), torch.ones_like(y)
        if isinstance(likelihood, RowLikelihood):
            var, factor = likelihood.stated[..., last], likelihood.factor[..., last]
        elif is_fixed(likelihood) and likelihood.noise.shape[-1] == self.n:
            var = likelihood.noise_covar.noise[..., last]
        elif not self.recognition.learns_noise:
            var = added_noise(lambda prior: likelihood(prior, self.Z), self.targets)[..., last]
        count = self.batch.numel()
        U = to_unit(box, Z).clamp(0, 1).expand(*y.shape, d).reshape(count, n, d)
        y, var, factor = (each.to(U).expand_as(y).reshape(count, n) for each in (y, var, factor))
        shift, scale = self.scaling.split(1, -1)
        return list(zip(U, y * scale + shift, var * scale.square(), factor, strict=True))
