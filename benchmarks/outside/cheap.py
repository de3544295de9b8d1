"""Tasks with a cheap level: the regret after the cost of 10 and of 20 full evaluations.

They come from `cheap_tasks.py`, beside the file of `tasks.py`. It offers `CHEAP`, and `epochs` and
`rows`, which make the held-out tasks. Sabanza-Gil et al. (2025) give the costs of `cofs`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from botorch_gpei import Choice, Optimizer

from ..quick import parameter
from ..store import Row, Store
from .tasks import Params, run_beside_tasks

COSTS = (10, 20)
MOST_EVALUATIONS = 200  # the costs of `rows` would allow thousands
HELD_OUT = {
    "epochs": ("167149", "168330", "168908", "34539"),
    "useless": ("7593", "126026"),
    "rows": ("41143", "3", "14", "37"),
}
MORE_ROWS = ("31", "470", "1067", "40981")  # these served in choosing the defaults
Evaluate = Callable[[Params, Any], tuple[float, float]]  # a point and a level: a value and a cost
# After each evaluation it yields a way to ask for the point that is best so far.
Tool = Iterator[Callable[[], Params]]


@cache
def load(folder: Path) -> dict[str, tuple[Callable[[], Any], bool]]:
    """Each task's maker, and whether it is held out."""
    source = run_beside_tasks(folder / "cheap_tasks.py")
    makers = source | {"useless": partial(source["epochs"], useless=True)}
    tasks = {name: (cache(make), False) for name, make in source["CHEAP"].items()}
    tasks |= {f"rows_{i}": (cache(partial(source["rows"], i)), False) for i in MORE_ROWS}
    for kind, instances in HELD_OUT.items():
        tasks |= {f"{kind}_{i}": (cache(partial(makers[kind], i)), True) for i in instances}
    return tasks


def _full(task: Any) -> Any:
    return task.levels[1][-1] if task.levels[0] == "choice" else task.levels[2]


def ours(task: Any, f: Evaluate, seed: int, fidelity: bool = True, cost: bool = True) -> Tool:
    space = {name: parameter(*spec) for name, spec in task.task.space.items()}
    for name, table in (task.descriptors or {}).items():
        space[name] = Choice(space[name].choices, descriptors=table)
    options: dict[str, Any] = {"cost": "cost" if cost else None}
    if fidelity:
        space["level"], options["fidelity"] = parameter(*task.levels), {"level": _full(task)}
    opt = Optimizer(space, direction="maximize", seed=seed, **options)
    while True:
        point = (trial := opt.ask()).params
        value, spent = f(point, point.pop("level", _full(task)))
        yield lambda: {name: x for name, x in opt.best().params.items() if name != "level"}
        opt.tell(trial, {"value": value, "cost": spent})


def hyperband(task: Any, f: Evaluate, seed: int) -> Tool:
    """TPE with Optuna's pruner. A run that is promoted pays only for its further epochs."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    full, results = _full(task), []
    study = optuna.create_study(
        study_name=f"seed {seed}",
        direction="maximize",
        sampler=optuna.samplers.TPESampler(seed=seed),
        pruner=optuna.pruners.HyperbandPruner(1, full, 3),
    )
    while True:
        trial, done = study.ask(), 0
        point = {
            name: getattr(trial, f"suggest_{kind}")(name, low, high, log=log)
            for name, (kind, low, high, log) in task.task.space.items()
        }
        for level in (1, 3, 9, 27, full):
            value, _ = f(point, level, done / full)
            yield lambda: max(results, key=lambda result: result[:2])[2]
            results.append((level == full, value, point))
            trial.report(value, done := level)
            if level < full and trial.should_prune():
                study.tell(trial, state=optuna.trial.TrialState.PRUNED)
                break
        else:
            study.tell(trial, value)


def dehb(task: Any, f: Evaluate, seed: int) -> Tool:
    """Its defaults, from 2 epochs. Each evaluation trains afresh, as ours do."""
    from ConfigSpace import ConfigurationSpace, Float, Integer
    from dehb import DEHB

    space = ConfigurationSpace(seed=seed)
    for name, (kind, low, high, log) in task.task.space.items():
        space.add({"float": Float, "int": Integer}[kind](name, (low, high), log=log))
    levels = {"min_fidelity": _full(task) / 27, "max_fidelity": _full(task)}
    with TemporaryDirectory() as folder:
        quiet = {"output_path": folder, "save_freq": "end", "log_level": "ERROR"}
        tuner = DEHB(cs=space, n_workers=1, seed=seed, **levels, **quiet)
        while True:
            job = tuner.ask()
            value, spent = f(dict(job["config"]), round(job["fidelity"]))
            yield lambda: dict(tuner.vector_to_configspace(tuner.inc_config))
            tuner.tell(job, {"fitness": -value, "cost": spent})


# name -> (the tool, its seeds, the kinds of task)
TOOLS = {
    "Full runs only": (partial(ours, fidelity=False, cost=False), 24, None),
    "auto": (ours, 12, None),
    "Only a cost": (partial(ours, fidelity=False), 12, ("rows",)),
    "Hyperband": (hyperband, 12, ("epochs", "useless")),
    "DEHB": (dehb, 12, ("epochs", "useless")),
}


def _run(task: Any, tool: str, seed: int) -> Row:
    """A result counts only if it is paid for within the cost. With no answer, the regret is 0."""
    rng, spent, regrets = np.random.default_rng(seed), [0.0], {}

    def f(point: Params, level: Any, paid: float = 0.0) -> tuple[float, float]:
        value, cost = task.evaluate(point, level, rng)
        spent.append(spent[-1] + cost - paid)
        return value, cost

    for best in TOOLS[tool][0](task, f, seed):
        reached = math.inf if len(spent) > MOST_EVALUATIONS else spent[-1] - 1e-9
        for cost in (cost for cost in COSTS if cost < reached and cost not in regrets):
            try:
                regrets[cost] = round(task.task.log_regret(best()), 3)
            except ValueError:
                regrets[cost] = 0.0
        if len(regrets) == len(COSTS):
            break
    return {"regret": regrets}


def cheap(path: Path, tools: Any = tuple(TOOLS)) -> None:
    for tool in tools:
        _, seeds, kinds = TOOLS[tool]
        for name, (make, held_out) in load(path.parent).items():
            kind = name.split("_")[0]
            for seed in range(seeds * (2 if kind == "cofs" else 1) * (kind in (kinds or [kind]))):
                key = {"tool": tool, "task": name, "kind": kind, "held_out": held_out, "seed": seed}
                Store("cheap").run(lambda: _run(make(), tool, seed), **key)  # noqa: B023
