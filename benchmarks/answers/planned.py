"""`best()` after a planned design: its error bar, and its point with `anywhere=True`."""

from __future__ import annotations

import math
import warnings
from functools import cache, partial
from itertools import product

import numpy as np
from scipy.optimize import minimize

from botorch_gpei import Optimizer

from ..store import Row, Store
from ..suite import PROBLEMS, REGRET_FLOOR, Array, Problem, ellipsoid, gaussian, ledge, scattered

TASKS = {name: PROBLEMS[name] for name in ("camel2", "hartmann3", "hartmann6")} | {
    "ledge4": Problem("ledge4", "", 4, 0, 1, ledge, [0, 1, 0, *scattered(1)], gaussian(0)),
    "ellipsoid5": Problem("ellipsoid5", "", 5, 0, 1, ellipsoid, scattered(5), gaussian(0)),
}
READINGS, RATIOS = (2, 3, 4, 5), (0, 1, 10)
SAMPLES, POINTS = 40, 60
_NOISE = 0.2, 0.05  # in deviations of the function, for even and odd seeds
_GRID = 2**14  # points


@cache
def _spread(name: str) -> float:
    problem = TASKS[name]
    U = np.random.default_rng(0).random((500, problem.dim))
    return float(np.std([problem.true(u) for u in U]))


def _params(u: Array) -> dict[str, float]:
    return {f"x{i}": float(x) for i, x in enumerate(u)}


def _told(U: Array, values: Array, device: str) -> Optimizer:
    """`values` has a row of readings for each point."""
    space = dict.fromkeys(_params(U[0]), (0.0, 1.0))
    optimizer = Optimizer(space, direction="minimize", seed=0, device=device)
    for u, readings in zip(U, values.tolist(), strict=True):
        for value in readings:
            optimizer.add(_params(u), value)
    return optimizer


def error_bar(name: str, readings: int, ratio: int, seed: int, device: str) -> Row:
    """The readings of a sample share an error that is `ratio` times their own."""
    problem, rng = TASKS[name], np.random.default_rng([seed, readings, ratio])
    noise = _NOISE[seed % 2] * _spread(name)
    own = noise / max(1, ratio)
    U = rng.random((SAMPLES, problem.dim))
    samples = np.array([[problem.true(u)] for u in U]) + rng.normal(0, ratio * own, (SAMPLES, 1))
    best = _told(U, samples + rng.normal(0, own, (SAMPLES, readings)), device).best()
    error = best.mean - problem.true(np.array([*best.params.values()]))
    return {"sems": round(error / best.sem, 2)}


def anywhere(name: str, seed: int, device: str) -> Row:
    """Regret with the last parameter fixed, at each answer and at the best of a grid by `predict`.

    A second grid refines the best cell of the first.
    """
    problem, rng = TASKS[name], np.random.default_rng(seed)
    U = rng.random((POINTS, problem.dim))
    values = [[problem.true(u) + rng.normal(0, _NOISE[1] * _spread(name))] for u in U]
    optimizer = _told(U, np.array(values), device)
    context, free = rng.uniform(0.2, 0.8), problem.dim - 1
    fixed = {f"x{free}": context}

    def truth(u: Array) -> float:
        return problem.true(np.append(u[:free], context))

    def estimates(U: Array) -> list[float]:
        return [found.mean for found in optimizer.predict([_params(u) | fixed for u in U])]

    grid = _grid(free)
    coarse = grid[np.argmin(estimates(grid))]
    fine = (coarse + (grid - 0.5) * 2 * grid[1, -1]).clip(0, 1)
    points = {
        "grid": fine[np.argmin(estimates(fine))],
        "moved": np.array([*optimizer.best(fixed=fixed).params.values()]),
        "anywhere": np.array([*optimizer.best(fixed=fixed, anywhere=True).params.values()]),
    }
    starts = [*points.values(), min(grid[::17], key=truth)]
    least = min(minimize(truth, u[:free], bounds=[(0, 1)] * free).fun for u in starts)
    regrets = {way: (truth(u) - least) / _spread(name) for way, u in points.items()}
    return {way: round(math.log10(max(r, REGRET_FLOOR)), 3) for way, r in regrets.items()}


def _grid(d: int) -> Array:
    side = np.linspace(0, 1, round(_GRID ** (1 / d)))
    return np.array(list(product(side, repeat=d)))


def planned(device: str) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of results that look mistyped
        for seed, name in product(range(20), TASKS):
            Store("anywhere").run(partial(anywhere, name, seed, device), problem=name, seed=seed)
            for readings, ratio in product(READINGS, RATIOS):
                measure = partial(error_bar, name, readings, ratio, seed, device)
                key = {"problem": name, "readings": readings, "ratio": ratio, "seed": seed}
                Store("error-bars").run(measure, **key)
