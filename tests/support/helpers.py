"""Data, and answers reached without the package."""

import sqlite3
from contextlib import closing
from copy import deepcopy
from pathlib import Path

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_gpei import CapacitySplit, Optimizer, PartitionedGP
from botorch_gpei.search.arguments import read_problem

ROOT = Path(__file__).parents[2]
DATA = ROOT / "tests" / "data"
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


def unit_box(d):
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)


def uniform(*shape, seed=0):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def wavy(n, d, seed=0, noise=0.1):
    X = uniform(n, d, seed=seed)
    errors = torch.randn(n, 1, generator=torch.Generator().manual_seed(seed + 1), dtype=X.dtype)
    return X, torch.sin(7 * X[:, :1]) + (X[:, 1:] - 0.4).square().sum(-1, True) + noise * errors


def small_model(n=60, d=2, **options):
    options.setdefault("split", CapacitySplit(16, 6))
    return PartitionedGP(*wavy(n, d), bounds=unit_box(d), **options)


def stock_model(n=20, d=2, **options):
    return SingleTaskGP(*wavy(n, d), **options).eval()


def stock_twins(X, Y, **options):
    """A `PartitionedGP` of one cell and a `SingleTaskGP`, with equal modules."""
    kernel = ScaleKernel(MaternKernel(ard_num_dims=X.shape[-1])).double()
    kernel.base_kernel.lengthscale, kernel.outputscale = 0.3 + uniform(X.shape[-1]), 1.7
    mean = ConstantMean().double()
    mean.constant = 0.2
    modules = {"covar_module": kernel, "mean_module": mean}
    if "train_Yvar" not in options:
        modules["likelihood"] = GaussianLikelihood().double()
        modules["likelihood"].noise = 0.05
    return [kind(X, Y, **deepcopy(modules | options)) for kind in (PartitionedGP, SingleTaskGP)]


def fitted(model, **options):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **options)
    return model


def matern(A, B, lengthscale=0.2):
    r = 5**0.5 * ((A[:, None] - B[None]) / lengthscale).norm(dim=-1)
    return (1 + r + r * r / 3) * torch.exp(-r)


def unfitted(A, B):
    """The model's kernel before any fit, on the unit cube."""
    return matern(A, B, 0.25 * A.shape[-1] ** 0.5)


def dense_gp(X, y, noise, T, kernel=matern):
    """Mean and covariance at T, from the textbook formulas."""
    K = kernel(X, X) + torch.diag(torch.ones_like(y) * noise)
    cross = kernel(T, X)
    return cross @ torch.linalg.solve(K, y), kernel(T, T) - cross @ torch.linalg.solve(K, cross.T)


def inside(cell, X, bounds):
    low, high = cell.bounds
    return ((low <= X) & ((high > X) | (high == bounds[1]))).all(-1)


def toy(params):
    return -((params["x"] - 0.3) ** 2)


def drive(optimizer, f, steps):
    for _ in range(steps):
        trial = optimizer.ask()
        optimizer.tell(trial, f(trial.params))
    return optimizer


PAPER = ["gp-ei", "modified-gp-ei", "improved-gp-ei", "pi-gp-ucb"]
LINE = {"x": (0.0, 1.0)}


def make(space=LINE, **options):
    return Optimizer(space, **{"direction": "maximize", "seed": 0} | options)


def points(optimizer):
    return [trial.params for trial in optimizer.trials]


QUIET = {"seed": 0, "progress": False}


def states(optimizer):
    return [trial.state for trial in optimizer.trials]


def sql(path, statement):
    with closing(sqlite3.connect(path, timeout=0)) as db, db:
        db.execute(statement)


def domain_of(bounds, discrete_dims=None, **arguments):
    """The domain of a `Search` with these arguments."""
    return read_problem(bounds, discrete_dims=discrete_dims, **arguments).domain(bounds.device)
