"""What the model costs a stock loop between its fits: the time of a posterior, and memory."""

from __future__ import annotations

import time
from functools import partial

import torch

from botorch_gpei import PartitionedGP

from .cost import alone, history, peak_mb
from .peers import fit_stock_gp, stock_step
from .store import Row, Store
from .swap import auto

ROWS, MANY_ROWS = 100, 5000
SHAPES = {"10 separate points": (10, 1, 6), "10 points jointly": (10, 6)}
_ROUNDS, _CALLS = 20, 50


def _data(n: int) -> tuple[torch.Tensor, torch.Tensor]:
    X, y = map(torch.from_numpy, history(n))
    return X, -y[:, None]


def _posterior(shape: tuple[int, ...]) -> Row:
    """The models take turns, and the first round is not counted."""
    models = {
        "stock": fit_stock_gp(*_data(ROWS)),
        "ours": fit_stock_gp(*_data(ROWS), PartitionedGP),
    }
    seconds = dict.fromkeys(models, 0.0)
    for lap in range(1 + _ROUNDS):
        for name, model in models.items():
            start = time.process_time()
            for X in torch.rand(_CALLS, *shape, dtype=torch.float64):
                posterior = model.posterior(X.requires_grad_())
                (posterior.mean + posterior.variance).sum().backward()
            seconds[name] += (time.process_time() - start) * (lap > 0)
    return {name: round(1000 * total / _ROUNDS / _CALLS, 3) for name, total in seconds.items()}


def _memory() -> Row:
    """The process's peak after each turn, in MB."""
    peaks = []
    for turn in range(10):
        X, Y = _data(MANY_ROWS + turn)
        stock_step(auto(fit_stock_gp(X, Y, PartitionedGP), X, Y), X.shape[-1])
        peaks.append(peak_mb())
    return {"peaks": peaks}


def model_cost(device: str) -> None:
    """It runs on the CPU."""
    for points, shape in SHAPES.items():
        Store("cost/posterior").run(partial(_posterior, shape), points=points)
    alone("cost/loop-memory", _memory, n=MANY_ROWS)
