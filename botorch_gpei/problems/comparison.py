"""Several algorithms on several problems over several seeds, resumable run by run."""

from __future__ import annotations

import csv
import hashlib
import json
import time
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from botorch_gpei.loop.optimizer import Optimizer
from botorch_gpei.loop.space.space import Space
from botorch_gpei.search.algorithms import ALGORITHMS

from .problem import Problem

CONTESTANTS = (*ALGORITHMS, "random")
COLUMNS = ("step", "value", "regret", "evaluated_regret", "seconds")
_REPORTS = 20  # times in a run at which the recommendation is read
_RETRIALS = 3  # fresh evaluations that score a recommended point, where its true value is unknown

Row = dict[str, Any]


@dataclass(frozen=True)
class Run:
    """Everything that decides a run's result."""

    problem: str
    algorithm: str
    seed: int
    budget: int
    noise: float | None
    variant: Mapping[str, Any]  # what else defines the problem, such as its data

    def rows(self, problem: Problem, device: torch.device, folder: Path) -> list[Row]:
        """The run's reports, from `folder` if it has been made before."""
        digest = hashlib.sha256(json.dumps(asdict(self), sort_keys=True).encode()).hexdigest()
        path = folder / f"{self.problem}-{self.algorithm}-{self.seed}-{digest[:8]}.json"
        if not path.exists():
            folder.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(".partial")
            draft.write_text(json.dumps(self.measure(problem, device)))
            draft.replace(path)
        name = {"problem": self.problem, "algorithm": self.algorithm, "seed": self.seed}
        try:
            reports = json.loads(path.read_bytes())
            return [name | dict(zip(COLUMNS, report, strict=True)) for report in reports]
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path} is damaged; delete it to make that run again") from error

    def measure(self, problem: Problem, device: torch.device, **settings: Any) -> list[list[Any]]:
        """One list of `COLUMNS` for each report.

        `value` and `regret` are those of the recommended point; with no true function, `value` is
        the mean of fresh evaluations, since the one that got the point chosen may have been lucky.
        `evaluated_regret` is the mean over all points evaluated so far, and `seconds` the
        optimiser's mean CPU time a step. "random" evaluates uniform points and recommends with the
        paper's GP.
        """
        random = self.algorithm == "random"
        optimizer = Optimizer(
            problem.space,
            direction=problem.direction,
            algorithm="gp-ei" if random else self.algorithm,
            budget=self.budget,
            seed=self.seed,
            device=device,
            **settings,
        )
        f = problem.objective(self.noise, self.seed)
        space = Space(problem.space)
        rng = np.random.default_rng(self.seed)
        fresh = problem.objective(0.0, self.seed, self.budget)

        @cache
        def worth(number: int) -> float:
            params = optimizer.trials[number].params
            if problem.true is not None:
                return problem.true(params)
            return sum(fresh(params) for _ in range(_RETRIALS)) / _RETRIALS

        due = {-(-self.budget * i // _REPORTS) for i in range(1, _REPORTS + 1)}
        reports = []
        total = 0.0
        seconds = 0.0
        for step in range(1, self.budget + 1):
            start = time.process_time()
            trial = None if random else optimizer.ask()
            seconds += time.process_time() - start
            params = trial.params if trial else space.draw(rng)
            value = f(params)
            if trial:
                optimizer.tell(trial, value)
            else:
                optimizer.add(params, value)
            total += problem.regret(params) or 0.0
            if step in due:
                best = optimizer.best()
                regret = problem.regret(best.params)
                evaluated = None if regret is None else total / step
                reports.append([step, worth(best.number), regret, evaluated, seconds / step])
        return reports


def curves_of(
    rows: Iterable[Row], name: str, column: str
) -> tuple[list[int], dict[str, list[list[float]]]]:
    """One problem's steps, and each algorithm's curves, one for each seed."""
    runs: dict[str, dict[int, list[float]]] = {}
    steps = set()
    for row in rows:
        if row["problem"] == name:
            runs.setdefault(row["algorithm"], {}).setdefault(row["seed"], []).append(row[column])
            steps.add(row["step"])
    return sorted(steps), {name: list(seeds.values()) for name, seeds in runs.items()}


def write_csv(rows: Iterable[Row], path: Path) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, ("problem", "algorithm", "seed", *COLUMNS))
        writer.writeheader()
        writer.writerows(rows)
