"""What the command needs to know about a problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from botorch_gpei.loop.space.parameters import Float
from botorch_gpei.loop.space.space import Params


@dataclass(frozen=True)
class Problem:
    """`sample` makes one evaluation with the given randomness; `true` is its mean, if known."""

    space: Mapping[str, Float]
    direction: str
    sample: Callable[[Params, np.random.Generator], float]
    default_noise: float
    true: Callable[[Params], float] | None = None
    optimum: float | None = None
    quantity: str = "value"

    def objective(self, noise: float | None, seed: int, done: int = 0) -> Callable[[Params], float]:
        """The function to optimise, with Gaussian noise added. A resumed run passes `done`."""
        rng = np.random.default_rng([seed, done, 1])
        deviation = self.default_noise if noise is None else noise
        return lambda params: self.sample(params, rng) + deviation * rng.standard_normal()

    def regret(self, params: Params) -> float | None:
        if self.true is None or self.optimum is None:
            return None
        shortfall = self.optimum - self.true(params)
        return max(0.0, shortfall if self.direction == "maximize" else -shortfall)
