"""Outcome constraints and several objectives, on BoTorch's test problems, beside Optuna."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from botorch.test_functions import multi_objective as several
from botorch.test_functions import synthetic as single
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning
from torch import Tensor

from botorch_gpei import Search

from .store import Row, Store

MARKS = (80, 300)
FLOOR = 1e-5
# (tool, Optuna's sampler, evaluations)
PEERS = (
    ("Optuna GP", "GPSampler", 80),
    ("NSGA-II", "NSGAIISampler", 300),
    ("Optuna TPE", "TPESampler", 300),
)


@dataclass(frozen=True)
class Problem:
    """Objectives to minimise and constraints that hold at or below zero, on the unit cube.

    The noise of each is a share of its deviation over the box.
    """

    function: Any
    objective_noise: float = 0.02
    constraint_noise: float = 0.02
    held_out: bool = False

    @property
    def objectives(self) -> int:
        return self.function.num_objectives

    def true(self, U: Tensor) -> Tensor:
        f = self.function
        X = torch.lerp(*f.bounds.double(), U.clamp(0, 1)).clamp(*f.bounds.double())
        slack = [-f.evaluate_slack_true(X)] if hasattr(f, "evaluate_slack_true") else []
        return torch.cat([f.evaluate_true(X).view(len(U), -1), *slack], -1)

    @cached_property
    def spread(self) -> Tensor:
        sobol = torch.quasirandom.SobolEngine(self.function.dim, scramble=True, seed=0)
        return self.true(sobol.draw(1024, dtype=torch.float64)).std(0)

    def measure(self, U: Tensor, rng: np.random.Generator) -> Tensor:
        share = torch.full_like(self.spread, self.constraint_noise)
        share[: self.objectives] = self.objective_noise
        return self.true(U) + share * self.spread * torch.from_numpy(
            rng.normal(size=(len(U), len(share)))
        )

    def score(self, U: Tensor) -> Row:
        """The log10 gap of the reported points, of which only the truly feasible count.

        Regret is in deviations of the objective, and 1 if the point is infeasible. The hypervolume
        gap is a share of the largest hypervolume.
        """
        k, Y = self.objectives, self.true(U) if len(U) else self.spread[None][:0]
        good = Y[(Y[:, k:] <= 0).all(-1), :k]
        if not len(good):
            gap = 1.0
        elif k == 1:
            gap = min(1.0, float((good[0, 0] - self.function.optimal_value) / self.spread[0]))
        else:
            volume = DominatedPartitioning(-self.function.ref_point.double(), -good)
            gap = 1 - float(volume.compute_hypervolume()) / self.function.max_hv
        return {"gap": round(math.log10(max(gap, FLOOR)), 3), "feasible": len(good) == len(U) > 0}


PROBLEMS = {
    "gramacy2": Problem(single.ConstrainedGramacy()),
    "hartmann6, a ball": Problem(single.ConstrainedHartmannSmooth()),
    "speed reducer7, exact limits": Problem(single.SpeedReducer(), constraint_noise=0.0),
    "spring3, exact limits": Problem(single.TensionCompressionString(), constraint_noise=0.0),
    "branin-currin2": Problem(several.BraninCurrin()),
    "zdt1, 5-d": Problem(several.ZDT1(5)),
    "dtlz2, 3 objectives": Problem(several.DTLZ2(6, 3)),
    "branin-currin2, a disc": Problem(several.ConstrainedBraninCurrin()),
    "zdt3, 4-d": Problem(several.ZDT3(4)),
    "vehicle5, 3 objectives": Problem(several.VehicleSafety()),
    "c2-dtlz2, 5-d": Problem(several.C2DTLZ2(5, 2), held_out=True),
    "dh3, 4-d": Problem(several.DH3(4), held_out=True),
}


def run_ours(problem: Problem, seed: int, budget: int, device: str, **settings: Any) -> Row:
    bounds = torch.tensor([[0.0], [1.0]], device=device).double().expand(2, problem.function.dim)
    k, rng, at, seconds = problem.objectives, np.random.default_rng(seed), {}, 0.0
    search = Search(bounds, maximize=False, num_objectives=k, seed=seed, **settings)
    for n in range(1, budget + 1):
        start = time.process_time()
        U = search.suggest()
        seconds += time.process_time() - start
        search.observe(U, problem.measure(U.cpu(), rng).to(device))
        if n in MARKS:
            at[n] = problem.score(
                (search.pareto()[0] if k > 1 else search.recommend()[0][None]).cpu()
            )
    return {"at": at, "seconds": round(seconds, 1)}


def run_peer(problem: Problem, seed: int, budget: int, sampler: str) -> Row:
    """It reports the trials that are best, and feasible, as observed."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    k, rng, at, start = problem.objectives, np.random.default_rng(seed), {}, time.process_time()
    chosen = getattr(optuna.samplers, sampler)(seed=seed)
    study = optuna.create_study(sampler=chosen, directions=["minimize"] * k)
    for n in range(1, budget + 1):
        trial = study.ask()
        u = [trial.suggest_float(f"x{i}", 0, 1) for i in range(problem.function.dim)]
        y = problem.measure(torch.tensor([u], dtype=torch.float64), rng)[0].tolist()
        for i, value in enumerate(y[k:]):
            trial.set_constraint(f"c{i}", value)
        study.tell(trial, y[:k])
        if n in MARKS:
            reported = [list(best.params.values()) for best in study.best_trials]
            at[n] = problem.score(
                torch.tensor(reported, dtype=torch.float64)[: 1 if k == 1 else None]
            )
    return {"at": at, "seconds": round(time.process_time() - start, 1)}


def ours(device: str) -> None:
    for seed in range(6):
        for name, problem in PROBLEMS.items():
            measure = partial(run_ours, problem, seed, MARKS[-1], device)
            Store("outcomes").run(measure, tool="auto", problem=name, seed=seed)


def peers(device: str) -> None:
    for seed in range(3):
        for tool, sampler, budget in PEERS:
            for name, problem in PROBLEMS.items():
                measure = partial(run_peer, problem, seed, budget, sampler)
                Store("outcomes-peers").run(measure, tool=tool, problem=name, seed=seed)
