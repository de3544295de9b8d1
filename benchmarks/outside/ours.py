"""This package on the outside tasks, held-out ones included: its regret, and its error bars."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np

from botorch_gpei import Optimizer

from ..quick import optimizer_for, run_ours
from ..store import Row, Store
from .tasks import CHECKPOINTS, Task, load_tasks

SEEDS = {"grid": 12, "pool": 12, "tuning": 6, "coco": 6, "simulation": 12}
UNTRIED = 100


def coverage(task: Task, opt: Optimizer, seed: int) -> float:
    """The share of random, untried points at which the truth is within 2 `sem` of `predict`."""
    function, rng = task.function, np.random.default_rng(seed)
    if function.pool:
        points = [function.pool[i] for i in rng.permutation(len(function.pool))]
    else:  # a first batch is a uniform design
        points = [t.params for t in optimizer_for(task, seed + 1000).ask_batch(2 * UNTRIED)]
    tried = [trial.params for trial in opt.trials]
    points = [point for point in points if point not in tried][:UNTRIED]
    pairs = zip(opt.predict(points), map(function.truth, points), strict=True)
    return float(np.mean([abs(found.mean - truth) <= 2 * found.sem for found, truth in pairs]))


def _run(task: Task, seed: int) -> Row:
    known = task.family != "simulation"  # whose truth is slow, and overflows far from the optimum

    def check(opt: Optimizer, n: int) -> Row:
        return {"predicted": round(coverage(task, opt, seed), 3)} if n <= 100 and known else {}

    budget = CHECKPOINTS[task.family][-1]
    return run_ours(task, seed, budget, check) | {"held_out": task.held_out}


def real(path: Path) -> None:
    for seed in range(max(SEEDS.values())):
        for task in load_tasks(path).values():
            if seed < SEEDS.get(task.family, 0):
                Store("real").run(partial(_run, task, seed), task=task.name, seed=seed)
