"""Kernels that the Newton fit does not know, on 1,000 rows, against `SingleTaskGP`."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from functools import partial

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch import kernels
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_gpei import PartitionedGP

from .store import Row, Store

ROWS, SEEDS = 1000, (1, 2)
Problem = tuple[Tensor, Tensor, float, kernels.Kernel]  # points, true values, noise, kernel
Draw = Callable[[int], Tensor]  # uniform points with so many columns


class Tanimoto(kernels.Kernel):
    def forward(self, a: Tensor, b: Tensor, diag: bool = False, **_: object) -> Tensor:
        shared = a @ b.mT
        K = shared / (a.sum(-1).unsqueeze(-1) + b.sum(-1).unsqueeze(-2) - shared)
        return K.diagonal(dim1=-2, dim2=-1) if diag else K


def _matern(**options: object) -> kernels.Kernel:
    return kernels.ScaleKernel(kernels.MaternKernel(**options))


def trend(draw: Draw) -> Problem:
    X = draw(3)
    kernel = kernels.ScaleKernel(kernels.LinearKernel()) + _matern(ard_num_dims=3)
    return X, 3 * X.sum(-1) + 0.5 * torch.sin(12 * X[:, 0]), 0.05, kernel


def tasks(draw: Draw) -> Problem:
    X = draw(3)
    X[:, 2] = (4 * X[:, 2]).floor()
    a, b, task = X.T
    f = (torch.sin(4 * a) + 2 * (b - 0.4) ** 2) * (1 - 0.6 * task) + 0.1 * torch.sin(9 * a * task)
    kernel = kernels.MaternKernel(ard_num_dims=2, active_dims=[0, 1])
    return X, f, 0.05, kernel * kernels.IndexKernel(4, rank=1, active_dims=[2])


def fingerprints(draw: Draw) -> Problem:
    X = (draw(128) < 0.15).double()
    return X, X @ torch.randn(128, dtype=X.dtype), 0.05, kernels.ScaleKernel(Tanimoto())


def additive(draw: Draw) -> Problem:
    X = draw(5)
    kernel = kernels.AdditiveKernel(*(_matern(active_dims=[i]) for i in range(5)))
    return X, torch.sin(X * torch.arange(3, 18, 3)).sum(-1), 0.2, kernel


def friedman(draw: Draw) -> Problem:
    X = draw(10)
    a, b, c, d, e = X.T[:5]
    f = 10 * torch.sin(math.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e
    return X, f, 1.0, kernels.ScaleKernel(kernels.RQKernel(ard_num_dims=10))


def seasons(draw: Draw) -> Problem:
    X = draw(2) * torch.tensor([3.0, 1.0])
    kernel = kernels.ScaleKernel(kernels.PeriodicKernel(active_dims=[0])) + kernels.LinearKernel()
    return X, torch.sin(2 * math.pi * X[:, 0] / 0.8).exp() + X[:, 1], 0.05, kernel


PROBLEMS = {
    "Linear + Matern": trend,
    "Matern x tasks": tasks,
    "Tanimoto": fingerprints,
    "Sum of five Materns": additive,
    "Rational quadratic": friedman,
    "Periodic + linear": seasons,
}


def _measure(name: str, seed: int, kind: type, device: str) -> Row:
    torch.manual_seed(seed)
    X, f, noise, kernel = PROBLEMS[name](lambda d: torch.rand(2 * ROWS, d, dtype=torch.float64))
    Y = (f + noise * torch.randn_like(f)).unsqueeze(-1)
    X, Y, f = (each.to(device) for each in (X, Y, f))
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model = kind(X[:ROWS], Y[:ROWS], covar_module=kernel)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    seconds = time.process_time() - start
    with torch.no_grad():
        misses = model.posterior(X[ROWS:]).mean[:, 0] - f[ROWS:]
    return {"seconds": round(seconds, 2), "error": float(misses.square().mean().sqrt() / f.std())}


def any_kernel(device: str, kinds: tuple[type, ...] = (PartitionedGP, SingleTaskGP)) -> None:
    for seed in SEEDS:
        for name in PROBLEMS:
            for kind in kinds:
                measure = partial(_measure, name, seed, kind, device)
                Store("kernels").run(measure, kernel=name, seed=seed, model=kind.__name__)
