"""The paper's experiments: its figures, other readings, time a step, and the theorems."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import torch

from botorch_gpei import HypercubeSplit, PartitionedGP
from botorch_gpei.acquisition.scores import improvement_score
from botorch_gpei.cli import main
from botorch_gpei.models.view import unit_view
from botorch_gpei.optim.candidates import best_candidate
from botorch_gpei.problems import catalog
from botorch_gpei.problems.comparison import Run
from botorch_gpei.problems.synthetic import RKHSFunction
from botorch_gpei.search.algorithms import configure

from .cost import alone, step
from .regret import optimizer
from .store import RESULTS, Row, Store
from .suite import PROBLEMS, Objective

FIGURES = {
    "figure-1": "hartmann3 shekel hartmann6 ackley10",
    "figure-2": "rkhs-matern rkhs-se",
    "figure-3": "mnist-mlp --epochs 1 --seeds 2",
}
ALGORITHMS = "--algorithms gp-ei modified-gp-ei improved-gp-ei pi-gp-ucb random"
# name -> (algorithm, noise, settings)
READINGS: dict[str, tuple[str, float, dict[str, Any]]] = {
    "incumbent over all cells": ("improved-gp-ei", 0.1, {"incumbent": "global"}),
    "Euclidean diameter": ("improved-gp-ei", 0.1, {"split": HypercubeSplit(2.5, 100, "euclidean")}),
    "first cover for T = 10,000": ("improved-gp-ei", 0.1, {"split": HypercubeSplit(2.5, 10_000)}),
    "standardised results": ("improved-gp-ei", 0.1, {"standardize": True}),
    "noise sd 0.01": ("improved-gp-ei", 0.01, {}),
    "`gp-ei`, noise sd 0.01": ("gp-ei", 0.01, {}),
}
READING_PROBLEMS = ("hartmann3", "hartmann6", "rkhs-matern")
HORIZONS = (200, 800, 3000)
THEOREM_SEEDS = 2
GRID_SIDE = {1: 100, 2: 20, 3: 8}


def figures(device: str, names: Any = FIGURES) -> None:
    for name in names:
        out = RESULTS / "paper" / name
        if not (out / "results.csv").exists():
            main(
                [
                    "compare",
                    *f"{FIGURES[name]} {ALGORITHMS}".split(),
                    "--device",
                    device,
                    "--out",
                    str(out),
                ]
            )


def readings(device: str) -> None:
    def measure(
        name: str, seed: int, algorithm: str, noise: float, settings: dict[str, Any]
    ) -> Row:
        run = Run(name, algorithm, seed, 100, noise, {})
        return {"regret": run.measure(problems[name], torch.device(device), **settings)[-1][2]}

    problems = {name: catalog.load(name, torch.device(device)) for name in READING_PROBLEMS}
    for seed in range(6):
        for reading, variant in READINGS.items():
            for name in problems:
                key = {"reading": reading, "problem": name, "seed": seed}
                Store("paper/readings").run(partial(measure, name, seed, *variant), **key)


def _step_time(algorithm: str, horizon: int, device: str) -> Row:
    opt, f = (
        optimizer(3, 0, device, algorithm=algorithm, budget=horizon),
        Objective(PROBLEMS["hartmann3"], 0),
    )
    times = [step(opt, f) for _ in range(horizon)]
    return {"mean": np.mean(times[1:]), "last": np.mean(times[-20:])}


def paper_time(device: str) -> None:
    for horizon in (100, 300, 1000):
        for algorithm in ("gp-ei", "improved-gp-ei"):
            measure = partial(_step_time, algorithm, horizon, device)
            alone("paper/paper-time", measure, algorithm=algorithm, horizon=horizon, device=device)


@torch.inference_mode()
def _cumulative_regret(
    name: str, dim: int, proof: bool, horizon: int, seed: int, device: str
) -> Row:
    """On a grid of arms, where replicates pool and one GP stays affordable for thousands of steps.

    The function is scaled to RKHS norm 1.
    """
    f, rng = (
        RKHSFunction("matern", 0.2, dim, terms=30 * dim, seed=seed),
        np.random.default_rng(seed),
    )
    axis = (torch.arange(GRID_SIDE[dim], dtype=torch.float64, device=device) + 0.5) / GRID_SIDE[dim]
    arms = torch.cartesian_prod(*[axis] * dim).view(-1, dim)
    norm = np.sqrt(f.weights @ f(f.centres))
    best = f(arms.cpu().numpy()).max() / norm

    def value(u: torch.Tensor) -> float:
        return float(f(u.cpu().numpy())[0] / norm)

    algorithm, generator = configure(name, horizon, {}), torch.Generator(device).manual_seed(seed)
    model = PartitionedGP(
        arms[:0],
        arms[:0, :1],
        bounds=arms.new_tensor([[0] * dim, [1] * dim]),
        split=algorithm.split,
        noise_variance=1 + 2 / horizon if proof else 0.01,
        standardize=False,
    )
    unit, reported, evaluated = unit_view(model).core, 0.0, 0.0
    for _ in range(horizon):
        omega = algorithm.scheduled_omega(unit, unit.num_observations)
        score = improvement_score(unit, 1.0, unit.best_means(), omega, algorithm.incumbent, None)
        u = arms[best_candidate(unit, score, None, arms, generator)[0]][0]
        model.update(u[None], arms.new_tensor([[value(u) + 0.1 * rng.standard_normal()]]))
        evaluated += best - value(u)
        reported += best - value(unit.incumbent()[0])
    return {"reported": round(reported, 3), "evaluated": round(evaluated, 3)}


def theorems(device: str) -> None:
    """Each horizon is a run of its own, since omega, the first cover and lambda depend on it."""
    for seed in range(THEOREM_SEEDS):
        for dim in GRID_SIDE:
            for name in ("modified-gp-ei", "improved-gp-ei"):
                for proof in (False, True):
                    for horizon in HORIZONS:
                        key = {
                            "name": name,
                            "dim": dim,
                            "proof": proof,
                            "horizon": horizon,
                            "seed": seed,
                        }
                        Store("paper/theorems").run(
                            partial(_cumulative_regret, device=device, **key), **key
                        )
