"""Make the peers' missing runs on the outside tasks, scored at the point that each reports."""

from __future__ import annotations

import argparse
import math
import time
import traceback
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood

from .. import peers
from ..store import Row, Store
from ..suite import Array, Objective, Problem
from .tasks import CHECKPOINTS, Params, Task, load_tasks

Reports = Iterator[tuple[int, Params]]
Peer = Callable[[Task, int, int], Reports]  # of a task, a seed and a budget
FIRST_DESIGNS = 10


def from_unit(space: dict[str, tuple], u: Array) -> Params:
    """The point at `u` in the unit cube, uniform on each parameter's own scale."""

    def value(share: float, kind: str, *spec: Any) -> Any:
        if kind == "choice":
            return spec[0][min(int(share * len(spec[0])), len(spec[0]) - 1)]
        low, high, log = spec
        x = low * (high / low) ** share if log else low + share * (high - low)
        return round(x) if kind == "int" else x

    shares = np.clip(u, 0, 1).tolist()
    return {name: value(s, *space[name]) for name, s in zip(space, shares, strict=True)}


def random_search(task: Task, seed: int, budget: int) -> Reports:
    """Draws a table's designs without repeats, and reports the luckiest point."""
    rng, f = np.random.default_rng(seed), task.objective(seed)
    space, pool = task.function.space, task.function.pool
    if pool:
        points = [pool[i] for i in rng.permutation(len(pool))[:budget]]
    else:
        points = [from_unit(space, u) for u in rng.random((budget, len(space)))]
    luckiest, highest = points[0], -math.inf
    for n, point in enumerate(points, 1):
        if (value := f(point)) > highest:
            luckiest, highest = point, value
        yield n, luckiest


def optuna_search(task: Task, seed: int, budget: int, sampler: str) -> Reports:
    def suggest(trial: Any, name: str, kind: str, *spec: Any) -> Any:
        if kind == "choice":
            return trial.suggest_categorical(name, spec[0])
        low, high, log = spec
        return getattr(trial, f"suggest_{kind}")(name, low, high, log=log)

    study, f = peers.optuna_study(sampler, seed), task.objective(seed)
    for n in range(1, budget + 1):
        trial = study.ask()
        params = {name: suggest(trial, name, *spec) for name, spec in task.function.space.items()}
        study.tell(trial, -f(params))
        yield n, study.best_params


def stock_gp(task: Task, seed: int, budget: int) -> Reports:
    """LogEI over the best posterior mean, on the designs of a pool that are not yet measured."""
    torch.manual_seed(seed)
    pool, f = task.candidates, task.objective(seed)
    U = torch.tensor([list(design.values()) for design in pool], dtype=torch.float64)
    U = (U - U.amin(0)) / (U.amax(0) - U.amin(0))
    asked = torch.randperm(len(U))[:FIRST_DESIGNS].tolist()
    y, hyperparameters = [f(pool[i]) for i in asked], {}
    while True:
        model = SingleTaskGP(U[asked], U.new_tensor(y)[:, None])
        model.load_state_dict(model.state_dict() | hyperparameters)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        hyperparameters = {name: value.detach() for name, value in model.named_parameters()}
        with torch.no_grad():
            means = model.posterior(U[asked]).mean
            scores = LogExpectedImprovement(model, means.max())(U[:, None])
        yield len(asked), pool[asked[int(means.argmax())]]
        if len(asked) >= min(budget, len(pool)):
            return
        scores[asked] = -math.inf
        asked.append(int(scores.argmax()))
        y.append(f(pool[asked[-1]]))


def on_unit_cube(search: Callable[..., peers.Reports], **settings: Any) -> Peer:
    """One of the suite's peers, which minimise on the unit cube."""

    def run(task: Task, seed: int, budget: int) -> Reports:
        function = task.function
        point = partial(from_unit, function.space)
        problem = Problem(
            name=task.name,
            traits="",
            dim=len(function.space),
            low=0,
            high=1,
            formula=lambda u: -function.truth(point(u)),
            near=math.nan,  # the task scores the point, so the minimiser is never read
            noise=lambda rng, u, value: -function.measure(point(u), rng) - value,
        )
        for n, u in search(Objective(problem, seed), seed, budget, **settings):
            yield n, point(u)

    return run


def pybads(task: Task, seed: int, budget: int) -> Reports:
    """A simulation keeps its own ranges, so that PyBADS can take a log scale by itself."""
    if task.family != "simulation":
        yield from on_unit_cube(peers.pybads)(task, seed, budget)
        return
    from pybads import BADS

    space, f = task.function.space, task.objective(seed)
    low, high = np.array([spec[1:3] for spec in space.values()], dtype=float).T
    start = low + (high - low) * np.random.default_rng(seed).uniform(0.05, 0.95, len(space))
    options = {"uncertainty_handling": True, "max_fun_evals": budget, "display": "off"}

    def point(x: Array) -> Params:
        return dict(zip(space, np.ravel(x).tolist(), strict=True))

    search = BADS(lambda x: -f(point(x)), start, low, high, options=options | {"random_seed": seed})
    yield budget, point(search.optimize()["x"])


# Cheapest first: name -> (search, family -> (seeds, the budgets of its runs)).
# Optuna cannot be held to a list of designs, so it has no runs on the pools.
TOOLS: dict[str, tuple[Peer, dict[str, tuple[int, tuple[int, ...]]]]] = {
    "Random": (
        random_search,
        {
            "grid": (4, (100,)),
            "pool": (4, (100,)),
            "tuning": (4, (100,)),
            "coco": (4, (1000,)),
            "simulation": (4, (100,)),
        },
    ),
    "CMA-ES": (on_unit_cube(peers.cma_es, lr_adapt=False), {"coco": (4, (1000,))}),
    "Optuna TPE": (
        partial(optuna_search, sampler="TPESampler"),
        {
            "grid": (4, (100,)),
            "tuning": (4, (100,)),
            "coco": (3, (300,)),
            "simulation": (4, (100,)),
        },
    ),
    "BoTorch LogEI": (stock_gp, {"pool": (3, (100,))}),
    "Optuna GP": (
        partial(optuna_search, sampler="GPSampler"),
        {
            "grid": (4, (100,)),
            "tuning": (3, (100,)),
            "coco": (3, (100,)),
            "simulation": (4, (100,)),
        },
    ),
    "PyBADS": (pybads, {"coco": (3, (100, 300)), "simulation": (4, (100,))}),
}


def plan(tasks: dict[str, Task]) -> list[Row]:
    """Seed by seed, so that a part is of use."""
    keys = [
        {"tool": tool, "task": task.name, "seed": seed, "budget": budget}
        for tool, (_, families) in TOOLS.items()
        for family, (seeds, budgets) in families.items()
        for budget in budgets
        for task in tasks.values()
        if task.family == family
        for seed in range(seeds)
    ]
    return sorted(keys, key=lambda key: key["seed"])


def run_peer(tool: str, task: Task, seed: int, budget: int) -> Row:
    score, start = task.function.log_regret, time.process_time()
    marks = {*CHECKPOINTS[task.family], budget}
    reports = TOOLS[tool][0](task, seed, budget)
    regret = {n: round(score(point), 3) for n, point in reports if n in marks}
    seconds = round(time.process_time() - start, 1)
    return {"family": task.family, "held_out": task.held_out, "regret": regret, "seconds": seconds}


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks real-peers", description=__doc__)
    parser.add_argument(
        "--tasks", type=Path, required=True, metavar="PATH", help="see benchmarks/outside/tasks.py"
    )
    path = parser.parse_args(arguments).tasks
    try:
        tasks = load_tasks(path)
    except (OSError, ValueError) as error:
        parser.error(str(error))
    store, failed = Store("real-peers"), []
    for key in plan(tasks):
        measure = partial(run_peer, key["tool"], tasks[key["task"]], key["seed"], key["budget"])
        try:
            store.run(measure, **key)
        except Exception:  # one peer's crash should not cost the hours of runs behind it
            traceback.print_exc()
            failed.append(key)
    if failed:
        raise SystemExit(f"{len(failed)} runs failed and were not stored: {failed}")
