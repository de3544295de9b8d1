"""Large batches: 30 rounds of 100 points, beside CMA-ES at that population."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

import numpy as np
import torch

from botorch_gpei import Search

from .store import Row, Store
from .suite import BOWLS, PROBLEMS, Array, Objective

ROUNDS, SIZE = 30, 100
TASKS = BOWLS | {name: PROBLEMS[name] for name in ("hartmann6", "michalewicz5", "rosenbrock4")}


def ours(f: Objective, seed: int, device: str, **settings: Any) -> Array:
    bounds = torch.tensor([[0.0], [1.0]], device=device).double().expand(2, f.dim)
    search = Search(bounds, maximize=False, seed=seed, **settings)
    for _ in range(ROUNDS):
        X = search.suggest(SIZE)
        search.observe(X, X.new_tensor([[f(u)] for u in X.cpu().numpy()]))
    return search.recommend()[0].cpu().numpy()


def cma_es(f: Objective, seed: int, device: str) -> Array:
    from cmaes import CMA

    bounds = np.array([[0.0, 1.0]] * f.dim)
    cma = CMA(bounds.mean(1), 0.25, bounds, seed=seed, population_size=SIZE)
    for _ in range(ROUNDS):
        cma.tell([(u, f(u)) for u in [cma.ask() for _ in range(SIZE)]])
    return cma.mean


TOOLS = {"auto": ours, "CMA-ES": cma_es}


def run(tool: str, name: str, seed: int, device: str, **settings: Any) -> Row:
    f, start = Objective(TASKS[name], seed), time.process_time()
    regret = f.problem.log_regret(TOOLS[tool](f, seed, device, **settings))
    return {
        "regret": {ROUNDS * SIZE: round(regret, 3)},
        "seconds": round(time.process_time() - start, 1),
    }


def rounds(device: str, tools: tuple[str, ...] = tuple(TOOLS)) -> None:
    for seed in range(6):
        for tool in tools:
            for name in TASKS:
                measure = partial(run, tool, name, seed, device)
                Store("rounds").run(measure, tool=tool, problem=name, seed=seed)
