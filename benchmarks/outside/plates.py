"""Three plates on the grids and pools of `tasks.py`. The first is random, and the same for all."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from botorch_gpei import Choice, Optimizer

from ..quick import optimizer_for
from ..store import Row, Store
from .tasks import Params, Task, load_tasks

WELLS, TOP, LEAST_ROWS = 48, 20, 400  # a smaller table would be used up
TOOLS = {"auto": (8, math.inf), "BayBE": (2, 600)}  # seeds and most rows; BayBE takes minutes
# From the last plate and its results, to the next plate and the point that is best so far.
Planner = Callable[[list[Params], list[float]], tuple[list[Params], Params]]


def ours(task: Task, seed: int) -> Planner:
    opt = optimizer_for(task, seed)

    def plan(plate: list[Params], values: list[float]) -> tuple[list[Params], Params]:
        for trial, value in zip(opt.trials[-WELLS:], values, strict=False):
            opt.tell(trial, value)
        if not opt.trials:
            opt.add_table([p | {"value": y} for p, y in zip(plate, values, strict=True)])
        return [trial.params for trial in opt.ask_batch(WELLS, task.candidates)], opt.best().params

    return plan


def baybe(task: Task, seed: int) -> Planner:
    """Its defaults, with numbers as numbers. The best point is that of its posterior mean."""
    from baybe import Campaign, Settings
    from baybe.searchspace import SearchSpace, SubspaceDiscrete
    from baybe.targets import NumericalTarget

    space = SearchSpace(SubspaceDiscrete.from_dataframe(pd.DataFrame(task.function.pool)))
    campaign = Campaign(space, NumericalTarget("y").to_objective())
    tried: list[Params] = []

    def plan(plate: list[Params], values: list[float]) -> tuple[list[Params], Params]:
        tried.extend(plate)
        with Settings(random_seed=seed):
            campaign.add_measurements(pd.DataFrame(plate).assign(y=values))
            following = campaign.recommend(WELLS).to_dict("records")
            means = campaign.posterior_stats(pd.DataFrame(tried), ["mean"]).to_numpy()
        return following, tried[int(means.argmax())]

    return plan


def _run(task: Task, tool: str, seed: int) -> Row:
    function, f = task.function, task.objective(seed)
    plan = {"auto": ours, "BayBE": baybe}[tool](task, seed)
    order = np.random.default_rng(seed).permutation(len(function.pool))
    plate = [function.pool[i] for i in order[:WELLS]]
    tried, start = list(plate), time.process_time()
    for _ in range(2):
        plate, best = plan(plate, [*map(f, plate)])
        tried += plate
    seconds = (time.process_time() - start) / 2
    top = sorted(function.pool, key=function.truth)[-TOP:]
    return {
        "family": task.family,
        "share": float(np.mean([point in tried for point in top])),
        "regret": round(function.log_regret(best), 3),
        "seconds": round(seconds, 2),
    }


def _from_100_000(seed: int) -> Row:
    """The time of a plate from five choices with added effects, after two plates."""
    rng = np.random.default_rng(seed)
    effects = {f"c{i}": rng.normal(size=count) for i, count in enumerate((20, 20, 10, 5, 5))}
    space = {name: Choice(list(range(len(each)))) for name, each in effects.items()}
    opt = Optimizer(space, direction="maximize", seed=seed)
    for trial in opt.ask_batch(2 * WELLS):
        opt.tell(trial, sum(effects[n][i] for n, i in trial.params.items()) + rng.normal(0, 0.2))
    start = time.process_time()
    opt.ask_batch(WELLS)
    return {"seconds": round(time.process_time() - start, 2)}


def real_plates(path: Path) -> None:
    store = Store("real-plates")
    for seed in range(3):
        store.run(partial(_from_100_000, seed), tool="auto", task="100,000", seed=seed)
    tables = [task for task in load_tasks(path).values() if task.family in ("grid", "pool")]
    for tool, (seeds, most) in TOOLS.items():
        for seed in range(seeds):
            for task in tables:
                if LEAST_ROWS <= len(task.function.pool) <= most:
                    store.run(partial(_run, task, tool, seed), tool=tool, task=task.name, seed=seed)
