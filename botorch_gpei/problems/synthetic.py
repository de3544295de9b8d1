"""The paper's synthetic functions: four from BoTorch, and random members of an RKHS."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from botorch.test_functions import SyntheticTestFunction
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from botorch_gpei.loop.space.parameters import Float
from botorch_gpei.loop.space.space import Params

from .problem import Problem

NOISE = 0.1


def _problem(
    f: Callable[[np.ndarray], float],
    box: Sequence[Sequence[float]],
    direction: str,
    optimum: float,
) -> Problem:
    space = {f"x{i}": Float(low, high) for i, (low, high) in enumerate(box, 1)}

    def true(params: Params) -> float:
        return f(np.array([params[name] for name in space]))

    return Problem(space, direction, lambda params, rng: true(params), NOISE, true, optimum)


def from_botorch(function: SyntheticTestFunction) -> Problem:
    def f(x: np.ndarray) -> float:
        return float(function.evaluate_true(torch.from_numpy(x[None]))[0])

    return _problem(f, function.bounds.T.tolist(), "minimize", function.optimal_value)


class RKHSFunction:
    """sum_i a_i k(c_i, x) on [0, 1]^dim, with uniform centres c_i and a_i uniform on [-1, 1].

    The kernel is "matern" (5/2) or "se", in GPyTorch's convention.
    """

    def __init__(
        self, kernel: str, lengthscale: float, dim: int = 5, terms: int = 500, seed: int = 0
    ) -> None:
        rng = np.random.default_rng(seed)
        self.centres = rng.random((terms, dim))
        self.weights = rng.uniform(-1, 1, terms)
        self.kernel = kernel
        self.lengthscale = lengthscale
        self.dim = dim

    def __call__(self, X: np.ndarray) -> np.ndarray:
        r = cdist(np.atleast_2d(X), self.centres) / self.lengthscale
        if self.kernel == "se":
            return np.exp(-r * r / 2) @ self.weights
        r *= np.sqrt(5)
        return ((1 + r + r * r / 3) * np.exp(-r)) @ self.weights

    @cached_property
    def maximum(self) -> float:
        """Found numerically, by ascents from the best 24 of the centres and 4,096 Sobol points."""
        points = np.vstack([self.centres, qmc.Sobol(self.dim, scramble=False).random_base2(12)])
        starts = points[np.argsort(-self(points))[:24]]
        box = [(0, 1)] * self.dim
        return max(-float(minimize(lambda x: -self(x)[0], x, bounds=box).fun) for x in starts)

    def problem(self) -> Problem:
        return _problem(lambda x: float(self(x)[0]), [(0, 1)] * self.dim, "maximize", self.maximum)
