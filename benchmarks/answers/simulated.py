"""Answers on stochastic simulations: a limit on a chance, and errors that all results share."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import expit

from botorch_gpei import Best, maximize

from ..store import Row, Store
from ..suite import Array

RUNS, SEEDS = 150, 12
# name -> (parameters, the objective, the chance of failing, its limit)
CHANCES = {
    "line": (1, lambda x: -x[0], lambda x: 1 - x[0], 0.05),
    "slope": (2, np.sum, lambda x: expit(8 * (x.sum() - 1.2)), 0.05),
    "ball": (3, lambda x: x[0], lambda x: 1 - math.exp(-3 * np.linalg.norm(x - 0.4) ** 3), 0.1),
    "cliff": (
        4,
        lambda x: x[0] - np.sum((x[1:] - 0.3) ** 2),
        lambda x: expit(30 * x[0] - 18),
        0.05,
    ),
    "floor": (2, lambda x: -np.sum((x - 0.8) ** 2), lambda x: 0.02 + 0.7 * max(0, x[0] - 0.4), 0.1),
    "corner": (5, np.sum, lambda x: expit(10 * (x[:2].max() - 0.8)), 0.1),
}


def _best(f: Callable, d: int, budget: int, seed: int, **options: object) -> tuple[Best, Array]:
    space = {f"x{i}": (0, 1) for i in range(d)}
    opt = maximize(lambda p: f(np.array([*p.values()])), space, budget, seed=seed, **options)
    best = opt.best()
    return best, np.array([*best.params.values()])


def _on_a_chance(name: str, seed: int, device: str) -> Row:
    d, value, chance, limit = CHANCES[name]
    rng = np.random.default_rng(seed)

    def f(x: Array) -> dict[str, float]:
        return {"value": value(x) + rng.normal(0, 0.01), "fail": float(rng.random() < chance(x))}

    options = {"outcome_constraints": [f"fail <= {limit}"], "progress": False, "device": device}
    best, x = _best(f, d, RUNS, seed, **options)
    return {"feasible": best.feasible, "times the limit": round(float(chance(x)) / limit, 3)}


def _with_common_numbers(d: int, seed: int, device: str) -> Row:
    """Every evaluation orders for the same ten demands, whose true mean loss is known."""
    demands = np.random.default_rng([seed, d]).normal(0.4, 0.2, (10, d))

    def f(x: Array) -> tuple[float, float]:
        gains = -np.square(x - demands).sum(-1)
        return gains.mean(), gains.std(ddof=1) / len(gains) ** 0.5

    best, x = _best(f, d, 60, seed, progress=False, device=device)
    truth = -np.square(x - 0.4).sum() - 0.2**2 * d
    return {"sems": round((best.mean - truth) / best.sem, 2)}


def simulated(device: str) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for seed in range(SEEDS):
            for name in CHANCES:
                Store("chances").run(
                    partial(_on_a_chance, name, seed, device), problem=name, seed=seed
                )
            for d in (1, 2, 3, 5):
                for fresh in (SEEDS + seed, 2 * SEEDS + seed):  # the first seeds set a default
                    measure = partial(_with_common_numbers, d, fresh, device)
                    Store("common-numbers").run(measure, d=d, seed=fresh)
