"""Tasks of 60 and 180 dimensions from the literature. The figure is the best value seen.

They come from a Python file, imported by its path, that offers `rover(seed)` and `lasso_dna(seed)`.
Each returns a `dim`, a function `f` on the unit cube, and its `sense`, "max" or "min".
Neither the file nor its data is part of this project. Credits:

- The rover: Wang et al., AISTATS 2018; from zi-w/Ensemble-Bayesian-Optimization (MIT).
- The Lasso: Sehic et al., LassoBench, AutoML 2022; with the Statlog DNA table, from LIBSVM.
"""

from __future__ import annotations

import runpy
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from botorch_gpei import PartitionedGP, Search

from ..peers import botorch_loop, turbo_enn
from ..store import Row, Store
from ..suite import Array
from ..swap import auto

SEEDS = range(6)
CHECKPOINTS = (100, 200, 300, 500)
FIRST_POINTS = 30  # of the loop, as in Hvarfner et al., ICML 2024; 2d + 2 would use up its budget
TASKS = "rover", "lasso_dna"


class Minimised:
    """A task as the peers take it. It remembers every evaluation."""

    def __init__(self, task: Any) -> None:
        self.f, self.dim = task.f, task.dim
        self.sign = 1.0 if task.sense == "min" else -1.0
        self.X: list[Array] = []
        self.y: list[float] = []

    def __call__(self, u: Array) -> float:
        self.X.append(np.array(u, dtype=float).reshape(self.dim))
        self.y.append(self.sign * self.f(self.X[-1]))
        return self.y[-1]

    def luckiest(self) -> Array:
        return self.X[int(np.argmin(self.y))]


def search(f: Minimised, seed: int, budget: int) -> None:
    bounds = torch.tensor([[0.0] * f.dim, [1.0] * f.dim], dtype=torch.float64)
    ours = Search(bounds, maximize=False, seed=seed)
    for _ in range(budget):
        X = ours.suggest()
        ours.observe(X, X.new_tensor([[f(X.numpy())]]))


def loop(f: Minimised, seed: int, budget: int) -> None:
    list(botorch_loop(f, seed, budget, auto, PartitionedGP, FIRST_POINTS))


def cma_es(f: Minimised, seed: int, budget: int) -> None:
    """Hansen's package, whose bounds hold in many dimensions, from a random point."""
    import cma

    start = np.random.default_rng(seed).random(f.dim)
    strategy = cma.CMAEvolutionStrategy(
        start, 0.3, {"bounds": [0, 1], "seed": seed + 1, "verbose": -9}
    )
    while len(f.y) < budget:
        points = strategy.ask()
        strategy.tell(points, [f(u) for u in points])


def turbo(f: Minimised, seed: int, budget: int) -> None:
    list(turbo_enn(f, seed, budget))


# name -> (search, budget)
TOOLS = {
    "Search": (search, 500),
    "The renamed loop": (loop, 300),
    "CMA-ES": (cma_es, 500),
    "TuRBO-ENN": (turbo, 500),
}


def _run(path: Path, tool: str, task: str, seed: int) -> Row:
    f = Minimised(runpy.run_path(str(path))[task](seed))
    run, budget = TOOLS[tool]
    start = time.process_time()
    run(f, seed, budget)
    best = {n: round(f.sign * min(f.y[:n]), 4) for n in CHECKPOINTS if n <= budget}
    return {"best": best, "seconds": round(time.process_time() - start, 1)}


def wide(path: Path, tools: Any = tuple(TOOLS)) -> None:
    """It runs on the CPU, like the peers."""
    for seed in SEEDS:
        for task in TASKS:
            for tool in tools:
                work = partial(_run, path, tool, task, seed)
                Store("wide").run(work, tool=tool, task=task, seed=seed)
