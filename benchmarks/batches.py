"""Batches of 8 against sequential search, at equal evaluations."""

from __future__ import annotations

from functools import partial

from .regret import run_ours
from .store import Store
from .suite import PROBLEMS, Objective

NAMES = ("hartmann3", "hartmann6", "ackley10", "michalewicz5", "rosenbrock4")


def batches(device: str) -> None:
    for seed in range(6):
        for name in NAMES:
            for q in (1, 8):
                run = partial(
                    run_ours, Objective(PROBLEMS[name], seed), seed, 100, device, (100,), q
                )
                Store("batches").run(run, q=q, problem=name, seed=seed)
