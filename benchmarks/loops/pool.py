"""What a plate from a large pool costs, beside one pick, which is one pass over the pool."""

from __future__ import annotations

import time
from functools import partial

import torch
from botorch.test_functions import Hartmann

from ..store import Row, Store
from .turn import OURS, fitted

POOL, PLATE, RESULTS = 100_000, 96, (30, 100, 1000)


def _seconds(n: int, seed: int) -> Row:
    torch.manual_seed(seed)
    X, pool = torch.rand(n + POOL, 6, dtype=torch.float64).split([n, POOL])
    model = fitted(OURS, X, Hartmann(6, noise_std=0.1, negate=True)(X).unsqueeze(-1))
    seconds = {}
    for q in (1, PLATE):
        start = time.process_time()
        OURS.optimize_discrete(OURS.improvement(model), q, pool)
        seconds[q] = round(time.process_time() - start, 3)
    return {"seconds": seconds}


def plates(device: str) -> None:
    _seconds(RESULTS[0], 0)  # the first calls import modules
    for n in RESULTS:
        for seed in range(3):
            Store("plates").run(partial(_seconds, n, seed), n=n, seed=seed)
