"""One interface to the synthetic problems and to tasks made by others. All are maximised.

The outside tasks come from a Python file, imported by its path, that offers `TASKS`, `DATA`,
`table`, `yahpo` and `bbob`. Neither that file nor its data is part of this project. Credits:

- arylation: Shields et al., Nature 590, 2021; from b-shields/edbo (MIT).
- buchwald_a: Ahneman et al., Science 360, 2018. perovskites: Kim et al., Scientific Data 4, 2017.
  p3ht: Bash et al., Advanced Functional Materials, 2021. oer_3496: Rohr et al., Chemical Science
  11, 2020. All four from aspuru-guzik-group/olympus (MIT).
- crossed_barrel: Gongora et al., Science Advances 6(15), 2020; from PV-Lab/Benchmarking (MIT;
  Liang et al., npj Computational Materials 7, 188, 2021).
- The tuning surrogates: Pfisterer et al., YAHPO Gym, AutoML 2022, with LCBench by Zimmer et al.,
  2021; from slds-lmu/yahpo_data (Apache 2.0).
- COCO's functions, through the `ioh` package.
- The simulations: SimOpt, by Eckman, Henderson and Shashaani (MIT). They come from the
  `SIMULATIONS` of a file `simulation_tasks.py` beside the first.
"""

from __future__ import annotations

import runpy
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Protocol
from unittest.mock import patch

import numpy as np

from ..suite import PROBLEMS, Problem

Params = dict[str, Any]

CHECKPOINTS = {
    "synthetic": (100, 300),
    "grid": (25, 50, 100),
    "pool": (25, 50, 100),
    "tuning": (25, 50, 100),
    "coco": (100, 300),
    "simulation": (25, 50, 100),
}
YAHPO_INSTANCES = {
    "lcbench": (3945, 7593, 126026, 167149, 168330, 168908),
    "rbv2_xgboost": (16, 31, 470, 1067, 40981, 41143),
}
HELD_OUT_TABLES = ("perovskites", "oer_3496")
# Further grids: a table, its number of inputs, and one input with the place of its only value.
SLICES = (
    *(("arylation", 5, *only) for only in (("temperature", 0), ("temperature", 2))),
    *(("arylation", 5, *only) for only in (("solvent", 0), ("base", 1))),
    *(("buchwald_a", 4, *only) for only in (("base", 0), ("base", 2))),
    *(("buchwald_a", 4, *only) for only in (("ligand", 1), ("aryl_halide", 1))),
)


class Function(Protocol):
    """`space` maps a name to ("float" or "int", low, high, log) or to ("choice", options)."""

    space: dict[str, tuple]
    pool: list[Params] | None

    def truth(self, params: Params) -> float: ...
    def measure(self, params: Params, rng: np.random.Generator) -> float: ...
    def log_regret(self, params: Params) -> float: ...


class Synthetic:
    """A problem of the suite, negated. Its regret is in the problem's own units."""

    pool = None

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.space = {f"x{i}": ("float", 0.0, 1.0, False) for i in range(problem.dim)}

    def truth(self, params: Params) -> float:
        return -self.problem.true(self._point(params))

    def measure(self, params: Params, rng: np.random.Generator) -> float:
        value = self.truth(params)
        return value - self.problem.noise(rng, self._point(params), -value)

    def log_regret(self, params: Params) -> float:
        return self.problem.log_regret(self._point(params))

    def _point(self, params: Params) -> np.ndarray:
        return np.array([params[name] for name in self.space])


@dataclass(frozen=True)
class Task:
    """A named function, which is loaded when first used. Held-out tasks guide no design choice."""

    name: str
    family: str
    load: Callable[[], Function]
    held_out: bool

    @cached_property
    def function(self) -> Function:
        return self.load()

    @property
    def candidates(self) -> list[Params] | None:
        """The designs of a pool. A grid is searched as a space of choices, so it has none."""
        return self.function.pool if self.family == "pool" else None

    def objective(self, seed: int) -> Callable[[Params], float]:
        """The noisy function. Every tool gets the same stream of noise for a seed."""
        rng, function = np.random.default_rng([seed, *self.name.encode()]), self.function
        return lambda params: float(function.measure(params, rng))


@cache
def load_tasks(path: Path | None) -> dict[str, Task]:
    """The synthetic problems, and the tasks of the file at `path` if there is one."""
    tasks = [
        Task(p.name, "synthetic", partial(Synthetic, p), p.held_out) for p in PROBLEMS.values()
    ]
    if path is not None:
        tasks += _outside_tasks(runpy.run_path(str(path))) + _simulations(path.parent)
    return {task.name: task for task in tasks}


def _outside_tasks(source: dict[str, Any]) -> list[Task]:
    if missing := {"TASKS", "DATA", "table", "yahpo", "bbob"} - set(source):
        raise ValueError(f"the file of tasks does not define {sorted(missing)}")
    listed, barrel = source["TASKS"], source["DATA"] / "crossed_barrel.csv"
    pools = {"crossed_barrel": partial(source["table"], barrel, 4, "toughness", 1, False)}
    tasks = [
        Task(name, family, load, name in HELD_OUT_TABLES)
        for family, tables in (("grid", listed["grid"]), ("pool", listed["pool"] | pools))
        for name, load in tables.items()
    ]
    for table, inputs, column, place in SLICES:
        load = partial(_slice, source, table, inputs, column, place)
        tasks.append(Task(f"{table}_{column}_{place}", "grid", load, False))
    tuning = listed["hpo"] | {
        f"{scenario.removeprefix('rbv2_')}_{i}": partial(source["yahpo"], scenario, str(i))
        for scenario, instances in YAHPO_INSTANCES.items()
        for i in instances
    }
    tasks += [Task(name, "tuning", tuning[name], i % 3 == 2) for i, name in enumerate(tuning)]
    for f in range(1, 25):
        dim = (3, 5, 10)[f % 3]
        held_out = (f + (f - 1) // 3) % 3 == 0  # one of each three, taking the dimensions in turn
        tasks.append(Task(f"f{f}_{dim}d", "coco", partial(source["bbob"], f, dim, 1), held_out))
    return tasks


def _slice(source: dict[str, Any], table: str, inputs: int, column: str, place: int) -> Function:
    value = source["TASKS"]["grid"][table]().space[column][1][place]
    path = source["DATA"] / f"{table}.csv"
    return source["table"](path, inputs, "yield", 1, True, (column, value))


def run_beside_tasks(path: Path) -> dict[str, Any]:
    """The names of a file that imports the file of tasks beside it."""
    with patch.object(sys, "path", [str(path.parent), *sys.path]):
        return runpy.run_path(str(path))


def _simulations(folder: Path) -> list[Task]:
    """None unless SimOpt is installed."""
    if not (find_spec("simopt") and (path := folder / "simulation_tasks.py").exists()):
        return []
    listed = run_beside_tasks(path)["SIMULATIONS"]
    return [Task(name, "simulation", load, False) for name, load in listed.items()]
