"""The peers. Each minimises `f` on the unit cube and yields `(n, point that it reports)`."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch

from .suite import Array, Objective

Reports = Iterator[tuple[int, Array]]


def random_search(f: Objective, seed: int, budget: int) -> Reports:
    for n, u in enumerate(np.random.default_rng(seed).random((budget, f.dim)), 1):
        f(u)
        yield n, f.luckiest()


def cma_es(f: Objective, seed: int, budget: int, lr_adapt: bool) -> Reports:
    from cmaes import CMA

    bounds = np.array([[0.0, 1.0]] * f.dim)
    if f.dim == 1:  # the package needs two dimensions; the second is ignored
        bounds = np.repeat(bounds, 2, axis=0)
    cma = CMA(bounds.mean(1), 0.25, bounds=bounds, seed=seed, lr_adapt=lr_adapt)
    generation = []
    for n in range(1, budget + 1):
        u = cma.ask()
        generation.append((u, f(u[: f.dim])))
        if len(generation) == cma.population_size:
            cma.tell(generation)
            generation = []
        yield n, cma.mean[: f.dim].copy()


def optuna_study(sampler: str, seed: int) -> Any:
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    warnings.filterwarnings("ignore", category=optuna.exceptions.ExperimentalWarning)
    return optuna.create_study(sampler=getattr(optuna.samplers, sampler)(seed=seed))


def optuna_step(study: Any, f: Objective) -> None:
    trial = study.ask()
    study.tell(trial, f(np.array([trial.suggest_float(f"x{i}", 0, 1) for i in range(f.dim)])))


def optuna_search(f: Objective, seed: int, budget: int, sampler: str) -> Reports:
    study = optuna_study(sampler, seed)
    for n in range(1, budget + 1):
        optuna_step(study, f)
        yield n, f.luckiest()


def pybads(f: Objective, seed: int, budget: int) -> Reports:
    """BADS plans for its budget and reports once, so every budget is a run of its own."""
    from pybads import BADS

    noisy = f.problem.noise(np.random.default_rng(0), np.ones(f.dim), 1.0) != 0
    options = {
        "uncertainty_handling": bool(noisy),
        "max_fun_evals": budget,
        "random_seed": seed,
        "display": "off",
    }
    low, high = np.zeros(f.dim), np.ones(f.dim)
    start = np.random.default_rng(seed).uniform(0.05, 0.95, f.dim)
    result = BADS(f, start, low, high, low + 0.05, high - 0.05, options=options).optimize()
    yield budget, np.ravel(result["x"])


def turbo_optimizer(dim: int, seed: int) -> Any:
    import enn
    from enn.turbo.config.enn_surrogate_config import ENNFitConfig, ENNSurrogateConfig

    config = enn.turbo_enn_config(
        enn=ENNSurrogateConfig(k=10, fit=ENNFitConfig(num_fit_samples=100, num_fit_candidates=100)),
        trust_region=enn.TurboTRConfig(noise_aware=True),
        acq_type=enn.AcqType.UCB,
    )
    bounds = np.array([[0.0, 1.0]] * dim)
    return enn.create_optimizer(bounds=bounds, config=config, rng=np.random.default_rng(seed))


def turbo_enn(f: Objective, seed: int, budget: int) -> Reports:
    turbo = turbo_optimizer(f.dim, seed)
    for n in range(1, budget + 1):
        u = turbo.ask(1)
        turbo.tell(u, np.array([-f(u)]))
        yield n, f.luckiest()


def fit_stock_gp(X: torch.Tensor, Y: torch.Tensor, kind: Any = None) -> Any:
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    model = (kind or SingleTaskGP)(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def qlognei(model: Any, X: torch.Tensor, Y: torch.Tensor) -> Any:
    from botorch.acquisition import qLogNoisyExpectedImprovement

    return qLogNoisyExpectedImprovement(model, X)


def stock_step(acquisition: Any, dim: int, optimize: Any = None) -> torch.Tensor:
    from botorch.optim import optimize_acqf

    bounds = torch.tensor([[0.0] * dim, [1.0] * dim], dtype=torch.float64)
    return (optimize or optimize_acqf)(acquisition, bounds, 1, 10, raw_samples=512)[0]


def botorch_loop(
    f: Objective,
    seed: int,
    budget: int,
    acquisition: Any = qlognei,
    kind: Any = None,
    first: int | None = None,
) -> Reports:
    """The stock loop, in which the acquisition and the `kind` of model may be swapped.

    It starts with `first` Sobol points, by default 2d + 2.
    """
    torch.manual_seed(seed)
    sobol = torch.quasirandom.SobolEngine(f.dim, scramble=True, seed=seed)
    batch = sobol.draw(first or 2 * f.dim + 2, dtype=torch.float64)
    while True:
        for u in batch.numpy():
            f(u)
        X, Y = torch.tensor(np.array(f.X)), -torch.tensor(f.y, dtype=torch.float64)[:, None]
        model = fit_stock_gp(X, Y, kind)
        with torch.no_grad():
            yield len(X), f.X[int(model.posterior(X).mean.argmax())]
        if len(X) >= budget:
            return
        batch = stock_step(acquisition(model, X, Y), f.dim)


# name -> (search, the budgets of its runs)
PEERS = {
    "Random": (random_search, (1000,)),
    "CMA-ES": (partial(cma_es, lr_adapt=False), (1000,)),
    "CMA-ES lr_adapt": (partial(cma_es, lr_adapt=True), (1000,)),
    "TuRBO-ENN": (turbo_enn, (1000,)),
    "Optuna TPE": (partial(optuna_search, sampler="TPESampler"), (1000,)),
    "PyBADS": (pybads, (100, 300, 1000)),
    "Optuna GP": (partial(optuna_search, sampler="GPSampler"), (100,)),
    "BoTorch qLogNEI": (botorch_loop, (100,)),
}
