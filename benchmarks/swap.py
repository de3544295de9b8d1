"""The one-line swap: other acquisitions in the stock `SingleTaskGP` loop of the qLogNEI peer."""

from __future__ import annotations

import time
from functools import partial

import torch

from botorch_gpei import LogScaledExpectedImprovement

from .batches import NAMES, stock_run
from .peers import fit_stock_gp, qlognei, stock_step
from .regret import SEEDS, peer_history
from .store import Row, Store

ACQUISITIONS = {
    'ours, `omega="cyclic"`': lambda model, X, Y: LogScaledExpectedImprovement(
        model, omega="cyclic"
    ),
    "ours, `omega=1.5`": lambda model, X, Y: LogScaledExpectedImprovement(model, omega=1.5),
}


def swap(device: str) -> None:
    """It runs on the CPU, like the peer."""
    for seed in SEEDS:
        for name in NAMES:
            for tool, acquisition in ACQUISITIONS.items():
                measure = partial(stock_run, name, seed, acquisition=acquisition)
                Store("swap").run(measure, tool=tool, problem=name, seed=seed)


def _time(name: str, seed: int, n: int) -> Row:
    points, values = peer_history("BoTorch qLogNEI", name, seed, 100)
    X, Y = torch.tensor(points[:n]), -torch.tensor(values[:n, None])
    model, seconds = fit_stock_gp(X, Y), {}
    for tool, acquisition in (ACQUISITIONS | {"qLogNEI": qlognei}).items():
        torch.manual_seed(seed)
        start = time.process_time()
        stock_step(acquisition(model, X, Y), X.shape[1])
        seconds[tool] = round(time.process_time() - start, 4)
    return {"seconds": seconds}


def swap_time(device: str) -> None:
    """Every acquisition in turn on one model, fitted to the start of a run of the peer."""
    for seed in range(2):
        for name in NAMES:
            for n in (30, 60, 90):
                Store("swap-time").run(partial(_time, name, seed, n), problem=name, seed=seed, n=n)
