"""The data and the work that are checked and timed. A seed gives the same data on any device."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from botorch.test_functions import Hartmann
from torch import Tensor

from ..loops.turn import Kind, Names, fitted

DIM, NOISE = 6, 0.1
_HARTMANN = Hartmann(DIM, negate=True)


@dataclass(frozen=True)
class Loop:
    kind: Kind
    outcomes: int = 1

    def data(self, n: int, seed: int, device: str) -> tuple[Tensor, Tensor]:
        """Each outcome is noisy Hartmann6 with its axes rolled. A limit holds in half the box."""
        generator = torch.Generator().manual_seed(seed)
        X = torch.rand(n, DIM, dtype=torch.float64, generator=generator)
        Y = torch.stack([truth(X.roll(i, -1)) for i in range(self.outcomes)], -1)
        Y += NOISE * torch.randn(Y.shape, dtype=Y.dtype, generator=generator)
        Y[:, self.kind.objectives :] -= 0.1
        return X.to(device), Y.to(device)

    def acquisition(self, names: Names, model: Any, X: Tensor) -> Any:
        return self.kind.acquisition(names, model, X, self._ref_point(X))

    def next_points(self, names: Names, model: Any, X: Tensor) -> Tensor:
        return self.kind.next_points(names, model, X, self._ref_point(X))

    def turn(self, names: Names, X: Tensor, Y: Tensor) -> Tensor:
        return self.next_points(names, fitted(names, X, Y), X)

    def _ref_point(self, X: Tensor) -> Tensor:
        return X.new_zeros(self.kind.objectives)


SINGLE = Loop(Kind(1))
LOOPS = {
    "one point": SINGLE,
    "a batch of 5": Loop(Kind(5)),
    "a constraint, a batch of 3": Loop(Kind(3), outcomes=2),
    "two objectives, a batch of 2": Loop(Kind(2, objectives=2), outcomes=2),
}


def truth(X: Tensor) -> Tensor:
    return _HARTMANN.evaluate_true(X.cpu()).neg().to(X)


def points(n: int, device: str) -> Tensor:
    """Uniform points that are none of the data."""
    generator = torch.Generator().manual_seed(1000)
    return torch.rand(n, DIM, dtype=torch.float64, generator=generator).to(device)
