"""Renaming one class, or two, in the stock BoTorch loop of the qLogNEI peer."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

import numpy as np
import torch

from botorch_gpei import LogScaledExpectedImprovement, PartitionedGP, optimize_acqf

from .peers import botorch_loop, fit_stock_gp, qlognei, stock_step
from .store import Row, Store
from .suite import PROBLEMS, Objective

# Six that served in tuning, and the four noisy ones that are held out.
NAMES = (
    *("hartmann3", "hartmann6", "ackley10", "michalewicz5", "rosenbrock4", "styblinski5"),
    *("goldstein2", "rastrigin3", "ledge8", "levy16"),
)
TURNS = 5


def auto(model: Any, X: torch.Tensor, Y: torch.Tensor) -> Any:
    return LogScaledExpectedImprovement(model)


# name -> (acquisition, model, seeds)
LOOPS = {"both": (auto, PartitionedGP, 6), "acquisition": (auto, None, 3)}

# Longer runs with both classes, in which the model has cells or has chosen against them.
LONG_NAMES, LONG_SEEDS = ("hartmann6", "michalewicz5", "rosenbrock4", "goldstein2", "levy16"), 6


def _regret(acquisition: Any, kind: Any, name: str, seed: int, budget: int) -> Row:
    problem, start = PROBLEMS[name], time.process_time()
    *_, (_, u) = botorch_loop(Objective(problem, seed), seed, budget, acquisition, kind)
    seconds = round(time.process_time() - start, 1)
    return {"regret": {budget: round(problem.log_regret(u), 3)}, "seconds": seconds}


def swap(device: str, loops: tuple[str, ...] = tuple(LOOPS)) -> None:
    """It runs on the CPU, like the peer."""
    for loop in loops:
        for seed in range(LOOPS[loop][2]):
            for name in NAMES:
                work = partial(_regret, *LOOPS[loop][:2], name, seed, 100)
                Store("swap").run(work, tool=loop, problem=name, seed=seed)


def swap_long(device: str) -> None:
    for seed in range(LONG_SEEDS):
        for name in LONG_NAMES:
            work = partial(_regret, auto, PartitionedGP, name, seed, 300)
            Store("swap-long").run(work, problem=name, seed=seed)


_TIMED = {
    "stock": (qlognei, None, stock_step),
    "acquisition": (auto, None, stock_step),
    "both": (auto, PartitionedGP, stock_step),
    "optimiser": (auto, PartitionedGP, partial(stock_step, optimize=optimize_acqf)),
}


def _time(name: str, n: int, turn: int) -> Row:
    f = Objective(PROBLEMS[name], turn)
    for u in np.random.default_rng(turn).random((n + turn, f.dim)):
        f(u)
    X, Y = torch.tensor(np.array(f.X)), -torch.tensor(f.y, dtype=torch.float64)[:, None]
    seconds = {}
    for loop, (acquisition, kind, step) in _TIMED.items():
        torch.manual_seed(turn)
        start = time.process_time()
        step(acquisition(fit_stock_gp(X, Y, kind), X, Y), f.dim)
        seconds[loop] = round(time.process_time() - start, 4)
    return {"seconds": seconds}


def swap_time(device: str) -> None:
    """A whole turn of each loop in turn, on the same random data."""
    _time("hartmann3", 10, 0)  # the first calls import modules
    for n, names in ((100, NAMES[:5]), (1000, ("hartmann6",))):
        for name in names:
            for turn in range(TURNS):
                Store("swap-time").run(partial(_time, name, n, turn), problem=name, n=n, turn=turn)
