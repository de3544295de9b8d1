"""Whole runs of each kind of loop, from ten Sobol points."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from botorch.exceptions.errors import OptimizationGradientError
from botorch.test_functions import multi_objective as several
from torch import Tensor

from .. import outcomes
from ..outside.tasks import Params, Task, load_tasks
from ..store import Row, Store
from . import limited
from .turn import WAYS, Kind, Names, fitted

FIRST, SEEDS, MOST_RETRIES = 10, 4, 20


@dataclass(frozen=True)
class OneOutcome:
    """A task on the unit cube. Its regret is that of the tried point with the best mean."""

    task: Task
    ref_point = None

    @property
    def dim(self) -> int:
        return len(self.task.function.space)

    def measure(self, U: Tensor, rng: np.random.Generator) -> Tensor:
        return U.new_tensor([[self.task.function.measure(self._params(u), rng)] for u in U])

    def regret(self, U: Tensor, model: Any) -> float:
        best = U[model.posterior(U).mean.argmax()]
        return self.task.function.log_regret(self._params(best))

    def _params(self, u: Tensor) -> Params:
        pairs = zip(self.task.function.space.items(), u.tolist(), strict=True)
        return {name: _decoded(share, *spec) for (name, spec), share in pairs}


def _decoded(share: float, kind: str, *spec: Any) -> Any:
    if kind == "choice":
        return spec[0][min(int(share * len(spec[0])), len(spec[0]) - 1)]
    low, high, log = spec
    value = low * math.pow(high / low, share) if log else low + share * (high - low)
    return round(value) if kind == "int" else value


@dataclass(frozen=True)
class SeveralOutcomes:
    """Its regret is that of the best tried point that is truly feasible, or of their front."""

    problem: outcomes.Problem

    @property
    def dim(self) -> int:
        return self.problem.function.dim

    @property
    def ref_point(self) -> Tensor | None:
        return -self.problem.function.ref_point.double() if self.problem.objectives > 1 else None

    def measure(self, U: Tensor, rng: np.random.Generator) -> Tensor:
        Y = self.problem.measure(U, rng)
        Y[:, : self.problem.objectives] *= -1
        return Y

    def regret(self, U: Tensor, model: Any) -> float:
        if self.problem.objectives > 1:
            return self.problem.score(U)["gap"]
        Y = self.problem.true(U)
        best = Y[:, 0].where((Y[:, 1:] <= 0).all(-1), Y[:, 0].max()).min()
        gap = (best - self.problem.function.optimal_value) / self.problem.spread[0]
        return math.log10(max(float(gap), outcomes.FLOOR))


@dataclass(frozen=True)
class Family:
    kind: Kind
    budget: int
    problems: tuple[str, ...]


SEVERAL = outcomes.PROBLEMS | {
    "hartmann6, a plane": outcomes.Problem(limited.HARTMANN),
    "islands2": outcomes.Problem(limited.ISLANDS),
    "bowl5, a plane": outcomes.Problem(limited.BOWL),
    "keane3, an exact limit": outcomes.Problem(limited.KEANE, constraint_noise=0.0),
    "dtlz2, 4-d": outcomes.Problem(several.DTLZ2(4, 2)),
}
ON_A_LIMIT = "gramacy2", "islands2", "bowl5, a plane", "keane3, an exact limit"
# fmt: off
FAMILIES = {
    "batches": Family(Kind(5), 80, (
        "hartmann6", "ackley10", "michalewicz5", "styblinski5", "rastrigin3", "ledge8",
    )),
    "constraints": Family(Kind(3), 49, (
        "hartmann6, a ball", "hartmann6, a plane", *ON_A_LIMIT,
    )),
    "objectives": Family(Kind(2, objectives=2), 40, (
        "branin-currin2", "zdt1, 5-d", "zdt3, 4-d", "dtlz2, 4-d", "branin-currin2, a disc",
        "c2-dtlz2, 5-d",
    )),
    "coco": Family(Kind(1), 50, (
        "f1_5d", "f6_3d", "f8_10d", "f10_5d", "f15_3d", "f17_10d", "f21_3d", "f22_5d",
    )),
    "tuning": Family(Kind(1), 40, (
        "lcbench_167168", "lcbench_3945", "lcbench_126026", "rpart_14", "xgboost_12", "xgboost_31",
    )),
}
# fmt: on


def run(names: Names, family: Family, problem: OneOutcome | SeveralOutcomes, seed: int) -> Row:
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    sobol = torch.quasirandom.SobolEngine(problem.dim, scramble=True, seed=seed)
    X = sobol.draw(FIRST, dtype=torch.float64)
    Y, seconds, retries = problem.measure(X, rng), 0.0, 0
    with warnings.catch_warnings(action="ignore"):
        while len(X) < family.budget:
            start = time.process_time()
            try:
                new = family.kind.next_points(names, fitted(names, X, Y), X, problem.ref_point)
            except OptimizationGradientError:  # a NaN gradient: the turn is taken again, untimed
                if (retries := retries + 1) > MOST_RETRIES:
                    raise
                continue
            seconds += time.process_time() - start
            X, Y = torch.cat([X, new]), torch.cat([Y, problem.measure(new, rng)])
        regret = problem.regret(X, fitted(names, X, Y))
    return {"regret": {len(X): round(regret, 3)}, "seconds": round(seconds, 2), "retries": retries}


def problems(family: Family, path: Path | None) -> Iterator[tuple[str, Any]]:
    """Without the file of outside tasks at `path`, only the synthetic ones."""
    tasks = load_tasks(path)
    for name in family.problems:
        if name in SEVERAL:
            yield name, SeveralOutcomes(SEVERAL[name])
        elif name in tasks:
            yield name, OneOutcome(tasks[name])


def loops(path: Path | None, ways: tuple[str, ...] = tuple(WAYS)) -> None:
    for seed in range(SEEDS):
        for label, family in FAMILIES.items():
            for name, problem in problems(family, path):
                for way in ways:
                    work = partial(run, WAYS[way], family, problem, seed)
                    Store("loops").run(work, tool=way, family=label, problem=name, seed=seed)
