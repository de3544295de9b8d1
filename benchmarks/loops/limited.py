"""Problems with one objective to minimise and outcome constraints, beside those of BoTorch."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from botorch.test_functions import Hartmann
from botorch.test_functions.synthetic import KeaneBumpFunction
from torch import Tensor

from ..suite import scattered

_CENTRE = torch.from_numpy(scattered(5))
_PLANE = float(_CENTRE.sum()) - 0.8


@dataclass(frozen=True)
class Limited:
    """What `outcomes.Problem` reads of BoTorch's test problems. `excess` must be at most 0."""

    dim: int
    side: float
    evaluate_true: Callable[[Tensor], Tensor]
    excess: Callable[[Tensor], Tensor]
    optimal_value: float
    num_objectives = 1

    @property
    def bounds(self) -> Tensor:
        return torch.tensor([[0.0], [self.side]]).expand(2, self.dim)

    def evaluate_slack_true(self, X: Tensor) -> Tensor:
        return -self.excess(X).unsqueeze(-1)


# The second simulation of Gardner et al., ICML 2014: 2% of the box is feasible.
ISLANDS = Limited(
    2,
    6.0,
    lambda X: X[:, 0].sin() + X[:, 1],
    lambda X: X.sin().prod(-1) + 0.95,
    math.asin(0.95) - 1,
)
BOWL = Limited(
    5, 1.0, lambda X: (X - _CENTRE).square().sum(-1), lambda X: X.sum(-1) - _PLANE, 0.8**2 / 5
)
# As in BoTorch's tutorial of a closed loop.
HARTMANN = Limited(6, 1.0, Hartmann(6).evaluate_true, lambda X: X.sum(-1) - 3, -3.32237)
KEANE = Limited(3, 10.0, KeaneBumpFunction(3).evaluate_true, lambda X: 0.75 - X.prod(-1), -0.515786)
