"""Answers: the regret of `"auto"` and of the peers, on the synthetic problems."""

from __future__ import annotations

import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from botorch_gpei import Optimizer

from .peers import PEERS
from .store import RESULTS, Row, Store
from .suite import PROBLEMS, Objective, Problem

SEEDS = range(6)
BUDGETS = (100, 300, 1000)
CHECKPOINTS = (20, 30, 50, 100, 200, 300, 500, 1000)


def optimizer(dim: int, seed: int, device: str, **settings: Any) -> Optimizer:
    space = {f"x{i}": (0.0, 1.0) for i in range(dim)}
    return Optimizer(space, direction="minimize", seed=seed, device=device, **settings)


def loaded(X: np.ndarray, y: np.ndarray, device: str) -> Optimizer:
    opt = optimizer(X.shape[1], 0, device)
    names = list(opt.space)
    for u, value in zip(X.clip(0, 1).tolist(), y.tolist(), strict=True):
        opt.add(dict(zip(names, u, strict=True)), value)
    return opt


def history_file(tool: str, problem: str, seed: int, budget: int) -> Path:
    return RESULTS / "histories" / tool.replace(" ", "-") / problem / f"{seed}-{budget}.npz"


def save_history(tool: str, f: Objective, seed: int, budget: int) -> None:
    path = history_file(tool, f.problem.name, seed, budget)
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(path, X=np.array(f.X), y=np.array(f.y))


def run_ours(
    f: Objective,
    seed: int,
    budget: int,
    device: str,
    marks: Any = CHECKPOINTS,
    q: int = 1,
    **options: Any,
) -> Row:
    """The optimiser is not told the budget, so each checkpoint is also a run of that length."""
    opt, row = optimizer(f.dim, seed, device, **options), {"regret": {}, "errors": {}}
    start = time.process_time()
    while (done := len(f.y)) < budget:
        size = min(q, min(n for n in (*marks, budget) if n > done) - done)
        for trial in opt.ask_batch(size):
            opt.tell(trial, f(list(trial.params.values())))
        if (n := len(f.y)) in marks:
            best = opt.best()
            u = f.X[best.number]
            row["regret"][n] = round(f.problem.log_regret(u), 3)
            row["errors"][n] = round((best.mean - f.problem.true(u)) / best.sem, 2)
    return row | {"seconds": round(time.process_time() - start, 1)}


def ours(device: str) -> None:
    for seed in SEEDS:
        for problem in PROBLEMS.values():
            measure = partial(
                run_ours, Objective(problem, seed), seed, 1000 if seed < 3 else 300, device
            )
            Store("auto").run(measure, problem=problem.name, seed=seed)


def _run_peer(tool: str, problem: Problem, seed: int, budget: int) -> Row:
    f, start = Objective(problem, seed), time.process_time()
    reports = PEERS[tool][0](f, seed, budget)
    regret = {n: round(problem.log_regret(u), 3) for n, u in reports if n in CHECKPOINTS}
    seconds = round(time.process_time() - start, 1)
    save_history(tool, f, seed, budget)
    return {"regret": regret, "seconds": seconds}


def peer_history(tool: str, name: str, seed: int, budget: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and results of a peer's run, which is made again if they were not kept."""
    if not (path := history_file(tool, name, seed, budget)).exists():
        _run_peer(tool, PROBLEMS[name], seed, budget)
    with np.load(path) as saved:
        return saved["X"], saved["y"]


def peers(device: str) -> None:
    """Peers run on the CPU."""
    for tool, (_, budgets) in PEERS.items():
        for seed in SEEDS:
            for problem in PROBLEMS.values():
                for budget in budgets:
                    key = {"tool": tool, "problem": problem.name, "seed": seed, "budget": budget}
                    Store("peers").run(partial(_run_peer, tool, problem, seed, budget), **key)


def rescore(device: str) -> None:
    """The kept evaluations of the peers, with the point chosen by `Optimizer.best`."""

    def measure(run: Row, key: Row) -> Row:
        problem = PROBLEMS[run["problem"]]
        X, y = peer_history(*key.values())
        marks = [n for n in BUDGETS if str(n) in run["regret"]]
        picks = {n: X[loaded(X[:n], y[:n], device).best().number] for n in marks}
        return {"regret": {n: round(problem.log_regret(u), 3) for n, u in picks.items()}}

    for run in Store("peers").rows():
        key = {name: run[name] for name in ("tool", "problem", "seed", "budget")}
        if history_file(*key.values()).exists():
            Store("rescored").run(partial(measure, run, key), **key)
