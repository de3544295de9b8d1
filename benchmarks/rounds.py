"""Large batches: 50 rounds of 100 points, beside CMA-ES and TuRBO-ENN at that batch size."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

import numpy as np
import torch

from botorch_gpei import Search

from .batches import NAMES
from .peers import turbo_optimizer
from .store import Row, Store
from .suite import PROBLEMS, Array, Objective

ROUNDS, SIZE = 50, 100


def ours(f: Objective, seed: int, device: str, **settings: Any) -> Array:
    bounds = torch.tensor([[0.0], [1.0]], device=device).double().expand(2, f.dim)
    search = Search(bounds, maximize=False, seed=seed, **settings)
    for _ in range(ROUNDS):
        X = search.suggest(SIZE)
        search.observe(X, X.new_tensor([[f(u)] for u in X.cpu().numpy()]))
    return search.recommend()[0].cpu().numpy()


def cma_es(f: Objective, seed: int, device: str, lr_adapt: bool) -> Array:
    from cmaes import CMA

    bounds = np.array([[0.0, 1.0]] * f.dim)
    cma = CMA(bounds.mean(1), 0.25, bounds, seed=seed, population_size=SIZE, lr_adapt=lr_adapt)
    for _ in range(ROUNDS):
        cma.tell([(u, f(u)) for u in [cma.ask() for _ in range(SIZE)]])
    return cma.mean


def turbo_enn(f: Objective, seed: int, device: str) -> Array:
    turbo = turbo_optimizer(f.dim, seed)
    while len(f.y) < ROUNDS * SIZE:
        U = turbo.ask(SIZE)
        turbo.tell(U, np.array([-f(u) for u in U]))
    return f.luckiest()


TOOLS = {
    "auto": ours,
    "CMA-ES": partial(cma_es, lr_adapt=False),
    "CMA-ES lr_adapt": partial(cma_es, lr_adapt=True),
    "TuRBO-ENN": turbo_enn,
}


def run(tool: str, name: str, seed: int, device: str, **settings: Any) -> Row:
    f, start = Objective(PROBLEMS[name], seed), time.process_time()
    regret = f.problem.log_regret(TOOLS[tool](f, seed, device, **settings))
    return {
        "regret": {ROUNDS * SIZE: round(regret, 3)},
        "seconds": round(time.process_time() - start, 1),
    }


def rounds(device: str, tools: tuple[str, ...] = tuple(TOOLS)) -> None:
    for seed in range(4):
        for tool in tools:
            for name in NAMES:
                measure = partial(run, tool, name, seed, device)
                Store("rounds").run(measure, tool=tool, problem=name, seed=seed)
