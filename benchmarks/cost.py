"""Cost: time a step against the number of observations, and time and memory at other sizes.

Each measurement runs in a process of its own, so that its peak memory is its own.
"""

from __future__ import annotations

import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.test_functions import Hartmann

from botorch_gpei import CapacitySplit, Choice, Float, Optimizer, PartitionedGP, Search

from .peers import optuna_step, optuna_study
from .regret import optimizer
from .store import Row, Store
from .suite import PROBLEMS, Objective

HARTMANN6 = PROBLEMS["hartmann6"]
SIZES = (100, 1000, 10_000, 100_000, 1_000_000)
_HARTMANN = Hartmann(6)


def seconds(work: Callable[[], Any]) -> float:
    """Wall time. Every timed call ends by reading a result, so it waits for the device."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def peak_mb() -> int:
    """The most memory that this process has held."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def _with_peak(measure: Callable[[], Row]) -> Row:
    torch.set_num_threads(1)
    row = measure() | {"peak_mb": peak_mb()}
    return {k: float(f"{v:.4g}") if isinstance(v, float) else v for k, v in row.items()}


def alone(store: str, measure: Callable[[], Row], **key: Any) -> None:
    def in_new_process() -> Row:
        context = multiprocessing.get_context("forkserver")
        context.set_forkserver_preload([__name__])
        with ProcessPoolExecutor(1, context) as pool:
            return pool.submit(_with_peak, measure).result()

    Store(store).run(in_new_process, **key)


def step(opt: Optimizer, f: Callable[[Any], float]) -> float:
    start = time.perf_counter()
    trial = opt.ask()
    asked = time.perf_counter() - start
    value = f(list(trial.params.values()))
    return asked + seconds(lambda: opt.tell(trial, value))


def history(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Uniform points of noisy Hartmann6."""
    X = np.random.default_rng(0).random((n, 6))
    return X, hartmann(torch.from_numpy(X), np.random.default_rng(1))[:, 0].numpy()


def hartmann(X: torch.Tensor, rng: np.random.Generator) -> torch.Tensor:
    noise = torch.from_numpy(0.1 * rng.standard_normal(len(X)))
    return (_HARTMANN.evaluate_true(X.cpu()) + noise).unsqueeze(-1).to(X)


class Timed:
    """A `Search` with `n` uniform results, each outcome being Hartmann6 with its axes rolled."""

    def __init__(self, n: int, device: str, outcomes: int = 1, objectives: int = 1) -> None:
        self.rng, self.outcomes, self.objectives = np.random.default_rng(1), outcomes, objectives
        bounds = _HARTMANN.bounds.to(device, torch.float64)
        self.search = Search(bounds, maximize=False, num_objectives=objectives, seed=0)
        self.X = torch.from_numpy(np.random.default_rng(0).random((n, 6))).to(device)
        self.load = self.step()

    def step(self, q: int = 1) -> float:
        """The seconds to observe the last points and suggest the next."""
        Y = torch.cat([hartmann(self.X.roll(i, -1), self.rng) for i in range(self.outcomes)], -1)
        Y[:, self.objectives :] += 0.1  # so that about half of the box is feasible
        start = time.perf_counter()
        self.search.observe(self.X, Y)
        self.X = self.search.suggest(q)
        self.X.sum().item()
        return time.perf_counter() - start


def _our_steps(n: int, device: str) -> Row:
    Timed(20, device).step()  # torch's first calls are not the model's cost
    run = Timed(n, device)
    times = [run.step() for _ in range(min(100, n // 2))]
    return {"load": run.load, "mean": np.mean(times), "slowest": max(times)}


def _optuna_steps(sampler: str, n: int) -> Row:
    import optuna

    study, f = optuna_study(sampler, 0), Objective(HARTMANN6, 1)
    space = {f"x{i}": optuna.distributions.FloatDistribution(0, 1) for i in range(6)}
    for u, value in zip(*history(n), strict=True):
        params = dict(zip(space, u.tolist(), strict=True))
        study.add_trial(optuna.create_trial(params=params, distributions=space, value=value))
    count = 50 if n == 100 else 3 if sampler == "GPSampler" else 20
    times = [seconds(partial(optuna_step, study, f)) for _ in range(1 + count)][1:]
    return {"mean": np.mean(times), "slowest": max(times)}


def steps(device: str) -> None:
    for n in SIZES:
        alone("cost/steps", partial(_our_steps, n, device), tool="auto", device=device, n=n)
        for sampler, most in (("GPSampler", 1000), ("TPESampler", 10_000)):
            if n <= most:
                alone("cost/steps", partial(_optuna_steps, sampler, n), tool=sampler, n=n)


def _ratios(n: int, device: str) -> Row:
    """Mean seconds of several kinds of step, which take turns."""
    kinds = {"single": (1, 1), "1 constraint": (2, 1), "3 constraints": (4, 1)}
    kinds |= {"2 objectives": (2, 2), "3 objectives": (3, 3)}
    runs = {name: Timed(n, device, *shape) for name, shape in kinds.items()}
    times = np.array([[run.step() for run in runs.values()] for _ in range(60)])
    row = dict(zip(runs, times.mean(0).tolist(), strict=True))
    # The second call learns from the batch, which is part of its cost.
    batch = [runs["single"].step(1000) + runs["single"].step() for _ in range(3)]
    return row | {"a batch of 1,000": float(np.mean(batch))}


def ratios(device: str) -> None:
    for n in (1000, 10_000):
        alone("cost/ratios", partial(_ratios, n, device), n=n, device=device)


@torch.no_grad()
def _batched_posterior(device: str) -> Row:
    """256 cells of 16 points, with 16 queries in each; the ExactGPs' caches are warm."""
    axis = (torch.arange(64, dtype=torch.float64, device=device) + 0.5) / 64
    X, box = torch.cartesian_prod(axis, axis), axis.new_tensor([[0, 0], [1, 1]])
    model = PartitionedGP(X, X.sum(-1, True).sin(), bounds=box, split=CapacitySplit(16, 0))
    cells = model.cells
    assert [cell.num_observations for cell in cells] == [16] * 256
    queries = [cell.bounds[0].lerp(cell.bounds[1], torch.rand_like(X[:16])) for cell in cells]

    def loop() -> list[float]:
        normals = (cell.gp(T) for cell, T in zip(cells, queries, strict=True))
        return torch.cat([normal.mean + normal.variance for normal in normals]).tolist()

    def batch() -> list[float]:
        posterior = model.posterior(torch.cat(queries))
        return (posterior.mean + posterior.variance).tolist()

    return {f.__name__: np.median([seconds(f) for _ in range(7)]) for f in (loop, batch)}


def _paper_run(dim: int, device: str) -> Row:
    opt, rng = (
        optimizer(dim, 0, device, algorithm="improved-gp-ei", budget=1000),
        np.random.default_rng(0),
    )
    times = [step(opt, lambda u: np.std(u) + 0.1 * rng.normal()) for _ in range(1000)]
    return {"mean": np.mean(times), "cells": len(opt.model.cells)}


def _large_space(space: dict[str, Any], device: str) -> Row:
    opt, rng = (
        Optimizer(space, direction="minimize", seed=0, device=device),
        np.random.default_rng(0),
    )

    def draw() -> dict[str, Any]:
        return {
            n: rng.choice(p.choices) if isinstance(p, Choice) else rng.random()
            for n, p in space.items()
        }

    for _ in range(300):
        opt.add(params := draw(), np.std(list(params.values())) + 0.1 * rng.normal())
    times = [seconds(lambda: opt.tell(opt.ask(), rng.normal())) for _ in range(21)]
    return {"mean": np.mean(times[1:])}


def sizes(device: str) -> None:
    def floats(count: int) -> dict[str, Any]:
        return {f"x{i}": Float(0, 1) for i in range(count)}

    for name, measure in {
        "posterior": _batched_posterior,
        "paper-10": partial(_paper_run, 10),
        "paper-20": partial(_paper_run, 20),
        "floats-200": partial(_large_space, floats(200)),
        "choices-200": partial(_large_space, floats(5) | {"c": Choice(range(200))}),
    }.items():
        alone("cost/sizes", partial(measure, device), name=name, device=device)
