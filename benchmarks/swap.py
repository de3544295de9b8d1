"""The one-line swap: other acquisitions in the stock `SingleTaskGP` loop of the qLogNEI peer."""

from __future__ import annotations

from functools import partial

from botorch.acquisition import LogExpectedImprovement

from botorch_gpei import LogScaledExpectedImprovement

from .batches import stock_run
from .store import Store

NAMES = ("hartmann3", "hartmann6", "ackley10")
ACQUISITIONS = {
    'ours, `omega="polylog"`': lambda model, X, Y: LogScaledExpectedImprovement(model),
    "ours, `omega=1`": lambda model, X, Y: LogScaledExpectedImprovement(model, omega=1),
    "LogEI, best observed value": lambda model, X, Y: LogExpectedImprovement(model, Y.max()),
}


def swap(device: str) -> None:
    """It runs on the CPU, like the peer."""
    for seed in range(3):
        for name in NAMES:
            for tool, acquisition in ACQUISITIONS.items():
                measure = partial(stock_run, name, seed, acquisition=acquisition)
                Store("swap").run(measure, tool=tool, problem=name, seed=seed)
