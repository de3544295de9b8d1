"""What is known when a point is asked for, and so which answers are allowed."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_gpei.models.cells.cover import point_keys
from botorch_gpei.models.cube_transform import CubeTransform
from botorch_gpei.optim.ascent import Snap
from botorch_gpei.search.domain.domain import Domain

_MOST_BELIEVED = 128  # each adds a row to the factors


@dataclass(frozen=True)
class Request:
    step: int
    generator: torch.Generator
    domain: Domain
    pending: Tensor | None  # p x dim
    choices: Tensor | None  # c x dim; if given, the answer is one of them
    tried: Callable[[Tensor], Tensor] | None = None  # marks points that are not to be repeated

    @property
    def believed(self) -> Tensor | None:
        """The pending points on which models are conditioned. Older ones are only not repeated."""
        return None if self.pending is None else self.pending[-_MOST_BELIEVED:]

    def allows(self, U: Tensor) -> bool:
        """Whether `U` is new, and differs from every pending point."""
        if self.tried is not None and self.tried(U):
            return False
        return self.pending is None or bool((self.pending - U).abs().amax(-1).amin() > 1e-6)

    def snap_in(self, transform: CubeTransform) -> Snap | None:
        """Moves points, in these coordinates, onto allowed ones. Tried ones leave the cube."""
        domain, tried = self.domain, self.tried
        if domain.continuous and domain.box is None and transform.matrix is None:
            return None

        def snap(V: Tensor) -> Tensor:
            U = domain.snap(transform.invert(V))
            if tried is None or domain.size == math.inf:
                return transform(U)
            return transform(U).masked_fill(tried(U).unsqueeze(-1), -1.0)

        return snap

    def shuffled_choices(self) -> Tensor:
        U = self.choices
        assert U is not None
        return U[torch.randperm(len(U), generator=self.generator, device=U.device)]

    def among(self, choices: Tensor) -> Request:
        """This request for one of `choices`, which is a pending one only if all are."""
        if self.pending is not None:
            free = ~torch.isin(point_keys(choices), point_keys(self.pending))
            choices = choices[free] if free.any() else choices
        return replace(self, choices=choices)
