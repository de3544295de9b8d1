"""The one-line swap: other acquisitions in the stock `SingleTaskGP` loop of the qLogNEI peer."""

from __future__ import annotations

import time
from functools import partial

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf

from botorch_gpei import LogScaledExpectedImprovement

from .batches import NAMES, stock_run
from .peers import fit_stock_gp, qlognei
from .regret import SEEDS, history_file
from .store import Row, Store

ACQUISITIONS = {
    "ours, `omega=1.5`": lambda model, X, Y: LogScaledExpectedImprovement(model, omega=1.5),
    "ours, `omega=1`": lambda model, X, Y: LogScaledExpectedImprovement(model, omega=1),
    'ours, `omega="polylog"`': lambda model, X, Y: LogScaledExpectedImprovement(model),
    "LogEI, best observed value": lambda model, X, Y: LogExpectedImprovement(model, Y.max()),
}


def swap(device: str) -> None:
    """It runs on the CPU, like the peer."""
    for seed in SEEDS:
        for name in NAMES:
            for tool, acquisition in ACQUISITIONS.items():
                measure = partial(stock_run, name, seed, acquisition=acquisition)
                Store("swap").run(measure, tool=tool, problem=name, seed=seed)


def _time(name: str, seed: int, n: int) -> Row:
    with np.load(history_file("BoTorch qLogNEI", name, seed, 100)) as saved:
        X, Y = torch.tensor(saved["X"][:n]), -torch.tensor(saved["y"][:n, None])
    model, seconds = fit_stock_gp(X, Y), {}
    bounds = torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])])
    for tool, acquisition in (ACQUISITIONS | {"qLogNEI": qlognei}).items():
        torch.manual_seed(seed)
        start = time.process_time()
        optimize_acqf(acquisition(model, X, Y), bounds, 1, 10, raw_samples=512)
        seconds[tool] = round(time.process_time() - start, 4)
    return {"seconds": seconds}


def swap_time(device: str) -> None:
    """Every acquisition in turn on one model, fitted to the start of a run of the peer."""
    for seed in range(2):
        for name in NAMES:
            for n in (30, 60, 90):
                Store("swap-time").run(partial(_time, name, seed, n), problem=name, seed=seed, n=n)
