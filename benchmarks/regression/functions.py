"""Regression on noisy functions of up to a million rows, and on two tables."""

from __future__ import annotations

import math
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from botorch.test_functions import Hartmann
from torch import Tensor

from ..cost import alone
from ..store import Row
from .regressors import REGRESSORS, measure

SIZES = (10_000, 100_000, 1_000_000)
TABLES = ("crossed_barrel", "oer_plate_3496")
TEST_POINTS = 4000


def friedman(X: Tensor) -> Tensor:
    """Friedman's first function. It ignores the last five of its ten inputs."""
    a, b, c, d, e = X[:, :5].T
    return 10 * (math.pi * a * b).sin() + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


# name -> (function, dimension, the deviation of the noise)
FUNCTIONS = {"hartmann6": (Hartmann(6).evaluate_true, 6, 0.1), "friedman10": (friedman, 10, 1.0)}


def data(name: str, n: int, seed: int, folder: Path | None) -> tuple[Tensor, ...]:
    """Training points and results; test points, and the truth there or a table's other results."""
    torch.manual_seed(seed)
    if name in FUNCTIONS:
        f, d, noise = FUNCTIONS[name]
        X, T = (torch.rand(count, d, dtype=torch.float64) for count in (n, TEST_POINTS))
        return X, f(X) + noise * torch.randn(n, dtype=X.dtype), T, f(T)
    assert folder is not None
    table = torch.tensor(pd.read_csv(folder / f"{name}.csv").to_numpy(float))
    table = table[torch.randperm(len(table))]
    X, y = table[:, :-1], table[:, -1]
    X = (X - X.amin(0)) / (X.amax(0) - X.amin(0))
    return X[:n], y[:n], X[n:], y[n:]


def _run(model: str, name: str, n: int, seed: int, folder: Path | None, device: str) -> Row:
    parts = (part.to(device) for part in data(name, n, seed, folder))
    return measure(model, *parts, noisy=name in TABLES)


def regression(device: str, folder: Path | None = None, models: Any = tuple(REGRESSORS)) -> None:
    """`folder` holds the tables. Three seeds up to 1,000 rows, and one beyond."""
    names = [*FUNCTIONS, *(TABLES if folder else ())]
    exact = "PartitionedGP", "SingleTaskGP"
    runs = [
        (model, name, n, seed)
        for n in (300, 1000)
        for seed in range(3)
        for name in names
        for model in exact
    ]
    runs += [("PartitionedGP", name, n, 0) for n in SIZES for name in FUNCTIONS]
    runs += [("variational", name, 100_000, 0) for name in FUNCTIONS]
    runs += [(model, "hartmann6", 2000, 0) for model in exact]
    for model, name, n, seed in runs:
        if model in models:
            work = partial(_run, model, name, n, seed, folder, device)
            alone("regression", work, model=model, data=name, n=n, seed=seed, device=device)
