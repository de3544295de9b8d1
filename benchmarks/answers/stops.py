"""When `converged` first says yes, and what doubling the run then gains in truth."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np

from ..outside.tasks import Task, load_tasks
from ..quick import optimizer_for
from ..store import Row, Store

LONGEST, EVERY, SEEDS = 200, 4, 4
SHARES = (0.1, 0.03, 0.01)  # tolerances, as shares of the way from a typical point to the optimum


def _span(task: Task) -> float:
    """From the median of random points to the best of a long run."""
    opt, truth = optimizer_for(task, 1000), task.function.truth
    values = [truth(trial.params) for trial in opt.ask_batch(100, task.candidates)]
    for trial, value in zip(opt.trials, values, strict=True):
        opt.tell(trial, value)
    for _ in range(100):
        trial = opt.ask(task.candidates)
        opt.tell(trial, truth(trial.params))
    return max(trial.value for trial in opt.trials) - float(np.median(values))


def _run(task: Task, seed: int, span: float) -> Row:
    opt, f = optimizer_for(task, seed), task.objective(seed)
    stops: dict[float, int] = {}
    truths = {}
    for n in range(1, 2 * LONGEST + 1):
        trial = opt.ask(task.candidates)
        opt.tell(trial, f(trial.params))
        for share in SHARES if n <= LONGEST and not n % EVERY else ():
            if share not in stops and opt.converged(share * span):
                stops[share] = n
        if n in stops.values() or n / 2 in stops.values():
            truths[n] = task.function.truth(opt.best().params)
        if (n >= LONGEST or len(stops) == len(SHARES)) and n >= 2 * max(stops.values(), default=0):
            break
    gains = {s: (truths[2 * n] - truths[n]) / (s * span) for s, n in stops.items()}
    return {"stops": {s: {"at": n, "gain": round(gains[s], 3)} for s, n in stops.items()}}


def stops(path: Path) -> None:
    """On the held-out tasks. The constants of the rule were chosen on the others."""
    for task in load_tasks(path).values():
        if task.held_out and len(Store("stops").rows(task=task.name)) < SEEDS:
            span = _span(task)
            for seed in range(SEEDS):
                Store("stops").run(partial(_run, task, seed, span), task=task.name, seed=seed)
