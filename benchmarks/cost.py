"""Cost: time a step against the number of observations, and time and memory at other sizes.

Each measurement runs in a process of its own, so that its peak memory is its own.
"""

from __future__ import annotations

import multiprocessing
import resource
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch

from botorch_gpei import CapacitySplit, Choice, Float, Optimizer, PartitionedGP

from .peers import optuna_step, optuna_study
from .regret import history_file, loaded, optimizer, run_ours, save_history
from .store import Row, Store
from .suite import PROBLEMS, Objective

HARTMANN6 = PROBLEMS["hartmann6"]
SIZES = (100, 1000, 10_000, 100_000)


def seconds(work: Callable[[], Any]) -> float:
    """Wall time. Every timed call ends by reading a result, so it waits for the device."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _with_peak(measure: Callable[[], Row]) -> Row:
    torch.set_num_threads(1)
    row = measure() | {"peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024}
    return {k: float(f"{v:.4g}") if isinstance(v, float) else v for k, v in row.items()}


def alone(store: str, measure: Callable[[], Row], **key: Any) -> None:
    def in_new_process() -> Row:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_with_peak, measure).result()

    Store(store).run(in_new_process, **key)


def step(opt: Optimizer, f: Callable[[Any], float]) -> float:
    start = time.perf_counter()
    trial = opt.ask()
    asked = time.perf_counter() - start
    value = f(list(trial.params.values()))
    return asked + seconds(lambda: opt.tell(trial, value))


def _history(kind: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Uniform points, or those of a real run of 10,000 steps.

    Beyond that length, the run's points are drawn again and moved by N(0, 0.01^2).
    """
    rng, f = np.random.default_rng(0), Objective(HARTMANN6, 0)
    if kind == "uniform":
        X = rng.random((n, 6))
    else:
        if not (path := history_file("auto", "hartmann6", 0, 10_000)).exists():
            run_ours(run := Objective(HARTMANN6, 0), 0, 10_000, "cpu", ())
            save_history("auto", run, 0, 10_000)
        X = np.load(path)["X"][:n]
        more = X[rng.integers(len(X), size=n - len(X))]
        X = np.vstack([X, more + 0.01 * rng.standard_normal(more.shape)]).clip(0, 1)
    return X, np.array([f(u) for u in X])


def _our_steps(kind: str, n: int, device: str) -> Row:
    (X, y), f = _history(kind, n), Objective(HARTMANN6, 1)
    step(loaded(X[:20], y[:20], device), f)  # torch's first calls are not the model's cost
    start = time.perf_counter()
    step(opt := loaded(X, y, device), f)
    load = time.perf_counter() - start
    times = [step(opt, f) for _ in range(min(300, n // 2))]
    return {"load": load, "mean": np.mean(times), "slowest": max(times), "best": seconds(opt.best)}


def _optuna_steps(sampler: str, kind: str, n: int) -> Row:
    import optuna

    study, f = optuna_study(sampler, 0), Objective(HARTMANN6, 1)
    space = {f"x{i}": optuna.distributions.FloatDistribution(0, 1) for i in range(6)}
    for u, value in zip(*_history(kind, n), strict=True):
        params = dict(zip(space, u.tolist(), strict=True))
        study.add_trial(optuna.create_trial(params=params, distributions=space, value=value))
    count = 50 if n == 100 else 5 if sampler == "GPSampler" or n > 10_000 else 20
    times = [seconds(partial(optuna_step, study, f)) for _ in range(1 + count)][1:]
    return {"mean": np.mean(times), "slowest": max(times)}


def steps(device: str) -> None:
    for kind in ("uniform", "clustered"):
        for n in SIZES:
            key = {"history": kind, "n": n}
            alone("steps", partial(_our_steps, kind, n, device), tool="auto", device=device, **key)
            for sampler, most in (("GPSampler", 1000), ("TPESampler", 10_000)):
                if n <= most:
                    alone("steps", partial(_optuna_steps, sampler, kind, n), tool=sampler, **key)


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


def _batch(n: int, size: int, device: str) -> Row:
    f = Objective(HARTMANN6, 1)
    first, second = (loaded(*_history("clustered", n), device) for _ in range(2))
    step(first, f), step(second, f)
    start = time.perf_counter()
    for trial in first.ask_batch(size):
        first.tell(trial, f(list(trial.params.values())))
    step(first, f)  # learning from the batch is part of its cost
    return {
        "batch": time.perf_counter() - start,
        "single": sum(step(second, f) for _ in range(size + 1)),
    }


def _large_space(space: dict[str, Any], candidates: int, device: str) -> Row:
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
    pool = [draw() for _ in range(candidates)] or None
    times = [seconds(lambda: opt.tell(opt.ask(pool), rng.normal())) for _ in range(21)]
    return {"mean": np.mean(times[1:])}


def _storage(device: str) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        opt = optimizer(1, 0, device, storage=f"{folder}/run.db")
        writes = [seconds(partial(opt.add, {"x0": u}, u)) for u in np.linspace(0, 1, 10_000)]
        return {
            "mean": np.mean(writes),
            "open": seconds(partial(Optimizer.load, f"{folder}/run.db")),
        }


def sizes(device: str) -> None:
    def floats(count: int) -> dict[str, Any]:
        return {f"x{i}": Float(0, 1) for i in range(count)}

    for name, measure in {
        "posterior": _batched_posterior,
        "paper-10": partial(_paper_run, 10),
        "paper-20": partial(_paper_run, 20),
        "batch-64-at-100": partial(_batch, 100, 64),
        "batch-64-at-1000": partial(_batch, 1000, 64),
        "batch-640-at-1000": partial(_batch, 1000, 640),
        "floats-200": partial(_large_space, floats(200), 0),
        "choices-200": partial(_large_space, floats(5) | {"c": Choice(range(200))}, 0),
        "candidates-10000": partial(_large_space, floats(6), 10_000),
        "storage": _storage,
    }.items():
        alone("sizes", partial(measure, device), name=name, device=device)
