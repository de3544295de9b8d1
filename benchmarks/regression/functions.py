"""The model as a regressor: time, memory, error and calibration, beside BoTorch's own models."""

from __future__ import annotations

import math
import time
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from botorch.test_functions import Hartmann
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO
from gpytorch.optim import NGD
from gpytorch.variational import NaturalVariationalDistribution
from torch import Tensor

from botorch_gpei import PartitionedGP

from .cost import alone
from .store import Row

SIZES = (1000, 10_000, 100_000, 1_000_000)
TABLES = ("crossed_barrel", "oer_plate_3496")
TEST_POINTS = 4000
INDUCING, MINIBATCH, STEPS = 512, 1024, 400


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


def exact(kind: Any, X: Tensor, Y: Tensor) -> Any:
    model = kind(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def variational(X: Tensor, Y: Tensor) -> Any:
    """Natural gradients for the inducing values, and Adam for the rest, at falling rates."""
    model = SingleTaskVariationalGP(
        X[:4096],  # from which it picks the first inducing points
        Y[:4096],
        inducing_points=INDUCING,
        variational_distribution=NaturalVariationalDistribution(INDUCING).to(X),
    )
    inner, elbo = model.model, VariationalELBO(model.likelihood, model.model, len(X))
    others = [*inner.hyperparameters(), *model.likelihood.parameters()]
    optimizers = NGD(inner.variational_parameters(), len(X), 0.2), torch.optim.Adam(others, 0.03)
    schedules = [torch.optim.lr_scheduler.CosineAnnealingLR(each, STEPS) for each in optimizers]
    model.train()
    for _ in range(STEPS):
        rows = torch.randint(len(X), (MINIBATCH,))
        model.zero_grad()
        (-elbo(inner(X[rows]), Y[rows, 0])).backward()
        for each in (*optimizers, *schedules):
            each.step()
    return model.eval()


MODELS = {
    "PartitionedGP": partial(exact, PartitionedGP),
    "SingleTaskGP": partial(exact, SingleTaskGP),
    "SingleTaskVariationalGP": variational,
}


def measure(model: str, name: str, n: int, seed: int, folder: Path | None, device: str) -> Row:
    X, y, T, truth = (part.to(device) for part in data(name, n, seed, folder))
    shift, scale = y.mean(), y.std()
    Y = ((y - shift) / scale)[:, None]
    if model != "SingleTaskVariationalGP":
        MODELS[model](X[:200], Y[:200]).posterior(T[:1])  # the first calls import modules
    start = time.process_time() if device == "cpu" else time.perf_counter()
    fitted = MODELS[model](X, Y)
    with torch.no_grad():
        fitted.posterior(T[:1]).mean.item()
        seconds = (time.process_time() if device == "cpu" else time.perf_counter()) - start
        parts = [fitted.posterior(part, observation_noise=name in TABLES) for part in T.split(500)]
        error = torch.cat([each.mean for each in parts])[:, 0] * scale + shift - truth
        deviation = torch.cat([each.variance for each in parts])[:, 0].sqrt() * scale
    return {
        "seconds": seconds,
        "rmse": float(error.square().mean().sqrt()),
        "covered": float((error.abs() <= 2 * deviation).double().mean()),
    }


def regression(device: str, folder: Path | None = None, models: Any = tuple(MODELS)) -> None:
    """`folder` holds the tables. Three seeds at 1,000 rows, and one beyond."""
    names = [*FUNCTIONS, *(TABLES if folder else ())]
    runs = [(m, name, 1000, seed) for seed in range(3) for name in names for m in [*MODELS][:2]]
    runs += [("PartitionedGP", name, n, 0) for n in SIZES[1:] for name in FUNCTIONS]
    runs += [("SingleTaskVariationalGP", name, 100_000, 0) for name in FUNCTIONS]
    runs += [(model, "hartmann6", 2000, 0) for model in [*MODELS][:2]]
    for model, name, n, seed in runs:
        if model in models:
            work = partial(measure, model, name, n, seed, folder, device)
            alone("regression", work, model=model, data=name, n=n, seed=seed, device=device)
