"""The benchmark's problems: minimisation on the unit cube, each with its own noise."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from botorch import test_functions as tf
from scipy.optimize import minimize

Array = np.ndarray
Noise = Callable[[np.random.Generator, Array, float], float]
REGRET_FLOOR = 1e-5


@dataclass(frozen=True)
class Problem:
    """`formula` on the box [low, high]^dim, with its minimum at or close to `near`."""

    name: str
    traits: str
    dim: int
    low: float | Sequence[float]
    high: float | Sequence[float]
    formula: Callable[[Array], float]
    near: float | Sequence[float]
    noise: Noise
    held_out: bool = False

    def true(self, u: Array) -> float:
        low, high = np.asarray(self.low), np.asarray(self.high)
        return float(self.formula(low + np.clip(np.asarray(u, float), 0, 1) * (high - low)))

    @cached_property
    def minimum(self) -> float:
        """The published minimisers have too few digits for the regret floor, so polish them."""
        low, high = np.asarray(self.low), np.asarray(self.high)
        start = np.ones(self.dim) * (np.asarray(self.near) - low) / (high - low)
        options = {"ftol": 1e-15, "gtol": 1e-12}
        polished = minimize(self.true, start, bounds=[(0, 1)] * self.dim, options=options)
        return min(float(polished.fun), self.true(start))

    def log_regret(self, u: Array) -> float:
        return math.log10(max(self.true(u) - self.minimum, REGRET_FLOOR))


class Objective:
    """A seeded noisy view of a problem that remembers every evaluation."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self.problem, self.dim = problem, problem.dim
        self.rng = np.random.default_rng([seed, *problem.name.encode()])
        self.X: list[Array] = []
        self.y: list[float] = []

    def __call__(self, u: Array) -> float:
        u = np.array(u, dtype=float).reshape(self.dim)
        value = self.problem.true(u)
        self.X.append(u)
        self.y.append(value + self.problem.noise(self.rng, u, value))
        return self.y[-1]

    def luckiest(self) -> Array:
        return self.X[int(np.argmin(self.y))]


def gaussian(sd: float) -> Noise:
    return lambda rng, u, value: sd * rng.standard_normal()


def student(scale: float) -> Noise:
    return lambda rng, u, value: scale * rng.standard_t(3)


def relative(share: float) -> Noise:
    return lambda rng, u, value: share * abs(value) * rng.standard_normal()


def ramp(low: float, high: float) -> Noise:
    """Gaussian noise that grows along the first coordinate."""
    return lambda rng, u, value: (low + (high - low) * u[0]) * rng.standard_normal()


def stock(function: tf.SyntheticTestFunction) -> Callable[[Array], float]:
    """A BoTorch test function of the first coordinates; any further ones are irrelevant."""
    return lambda x: float(function._evaluate_true(torch.from_numpy(x[None, : function.dim])))


def gramacy_lee(x: Array) -> float:
    return float(np.sin(10 * np.pi * x[0]) / (2 * x[0]) + (x[0] - 1) ** 4)


def goldstein_price(x: Array) -> float:
    a, b = x
    first = 19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2
    second = 18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2
    return float((1 + (a + b + 1) ** 2 * first) * (30 + (2 * a - 3 * b) ** 2 * second))


def scattered(dim: int) -> Array:
    """A fixed point of [0.15, 0.85]^dim, away from the centre and from dyadic borders."""
    return 0.15 + 0.7 * ((np.arange(1, dim + 1) * (math.sqrt(5) - 1) / 2) % 1)


def ellipsoid(x: Array) -> float:
    return float(np.logspace(0, 1, len(x)) @ (x - scattered(len(x))) ** 2)


def ledge(x: Array) -> float:
    """Falls toward the faces in its first three coordinates, and has a bowl in the rest."""
    drop = 2 * x[0] + (1 - x[1]) + np.expm1(x[2])
    return float(drop + 4 * np.sum(np.cumsum(x[3:] - scattered(len(x) - 3)) ** 2))


def schaffer(x: Array) -> float:
    radius = np.hypot(x[:-1], x[1:])
    return float(np.mean(np.sqrt(radius) * (1 + np.sin(50 * radius**0.2) ** 2)) ** 2)


def turned(formula: Callable[[Array], float], dim: int) -> Callable[[Array], float]:
    rotation = np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, dim)))[0]
    return lambda x: formula(rotation @ x)


H3 = (0.114614, 0.555649, 0.852547)
H6 = (0.20169, 0.150011, 0.476874, 0.275332, 0.311652, 0.6573)
M5 = (2.202906, 1.570796, 1.284992, 1.923058, 1.720470)

# fmt: off
PROBLEMS = {p.name: p for p in (
    Problem("hartmann3", "smooth; sd 0.1", 3, 0, 1, stock(tf.Hartmann(3)), H3, gaussian(0.1)),
    Problem("shekel", "narrow wells; sd 0.1", 4, 0, 10, stock(tf.Shekel()), 4, gaussian(0.1)),
    Problem("hartmann6", "two deep basins; sd 0.1", 6, 0, 1, stock(tf.Hartmann(6)), H6,
            gaussian(0.1)),
    Problem("ackley10", "rugged funnel; sd 0.5", 10, -5, 10, stock(tf.Ackley(10)), 0,
            gaussian(0.5)),
    Problem("michalewicz5", "steep ridges; sd 0.1", 5, 0, math.pi, stock(tf.Michalewicz(5)), M5,
            gaussian(0.1)),
    Problem("gramacy-lee1", "rugged; no noise", 1, 0.5, 2.5, gramacy_lee, 0.548563, gaussian(0)),
    Problem("rosenbrock4", "narrow valley, wide range; sd 0.5", 4, -2, 2.3,
            stock(tf.Rosenbrock(4)), 1, gaussian(0.5)),
    Problem("branin12", "10 irrelevant dimensions; sd 0.2 to 2 across the box", 12,
            [-5] + [0] * 11, [10] + [15] * 11, stock(tf.Branin()), [math.pi] + [2.275] * 11,
            ramp(0.2, 2)),
    Problem("styblinski5", "32 basins; Student-t(3) noise of scale 2", 5, -5, 5,
            stock(tf.StyblinskiTang(5)), -2.903534, student(2)),
    Problem("ellipsoid20", "smooth; sd 0.3", 20, 0, 1, ellipsoid, scattered(20), gaussian(0.3)),
    Problem("goldstein2", "range of 1e6; noise 10% of the value", 2, -2, 2.3, goldstein_price,
            (0, -1), relative(0.1), held_out=True),
    Problem("rastrigin3", "very rugged; sd 1", 3, -3, 5.12, stock(tf.Rastrigin(3)), 0,
            gaussian(1), held_out=True),
    Problem("ledge8", "optimum on three bounds, tilted bowl; heavy noise, sd 1", 8, 0, 1, ledge,
            [0, 1, 0, *scattered(5)], gaussian(1), held_out=True),
    Problem("levy16", "rugged, 10 irrelevant dimensions; Student-t(3) noise of scale 0.5", 16,
            -10, 7, stock(tf.Levy(6)), 1, student(0.5), held_out=True),
    Problem("camel2", "six basins; no noise", 2, (-3, -2), (2.6, 2.3), stock(tf.SixHumpCamel()),
            (0.0898, -0.7126), gaussian(0), held_out=True),
)}

# Noisy, rugged bowls for large batches. The box is off centre, and a turned one is not separable.
BOWLS = {p.name: p for p in (
    Problem("rastrigin6", "sd 2", 6, -3.3, 5.12, stock(tf.Rastrigin(6)), 0, gaussian(2)),
    Problem("ackley8", "sd 1", 8, -15, 30, stock(tf.Ackley(8)), 0, gaussian(1)),
    Problem("griewank10", "sd 0.5", 10, -60, 100, stock(tf.Griewank(10)), 0, gaussian(0.5)),
    Problem("turned rastrigin10", "sd 2", 10, -5.12, 3.6, turned(stock(tf.Rastrigin(10)), 10), 0,
            gaussian(2)),
    Problem("levy8", "sd 1", 8, -10, 7, stock(tf.Levy(8)), 1, gaussian(1), held_out=True),
    Problem("schaffer7", "sd 0.3", 7, -20, 35, schaffer, 0, gaussian(0.3), held_out=True),
    Problem("turned ackley10", "sd 0.5", 10, -10, 5, turned(stock(tf.Ackley(10)), 10), 0,
            gaussian(0.5), held_out=True),
)}
# fmt: on
