"""Real noise: replaying the crossed-barrel measurements, one random replicate for each query."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import torch
from botorch.optim import optimize_acqf_discrete

from botorch_gpei import Optimizer

from .peers import fit_stock_gp, qlognei
from .store import Row, Store

NAMES = ("n", "theta", "r", "t")
Reports = Iterator[tuple[int, int]]  # (queries, the recommended design)


class Replay:
    def __init__(self, path: Path, seed: int) -> None:
        import pandas as pd

        table = pd.read_csv(path)
        if missing := {*NAMES, "toughness"} - set(table.columns):
            raise ValueError(f"{path} lacks the columns {sorted(missing)}")
        table = table[[*NAMES, "toughness"]].dropna(how="all").astype(float)
        if table.empty or not np.isfinite(table.to_numpy()).all():
            raise ValueError(f"{path} must have rows, each with five finite numbers")
        groups = table.groupby(list(NAMES)).toughness
        self.designs = np.array([design for design, _ in groups])
        self.replicates = [values.to_numpy() for _, values in groups]
        self.rng = np.random.default_rng([seed, 1])
        self.asked: list[int] = []
        self.y: list[float] = []

    def __call__(self, design: int) -> float:
        self.asked.append(design)
        self.y.append(float(self.rng.choice(self.replicates[design])))
        return self.y[-1]


def _ours(f: Replay, seed: int, marks: tuple[int, ...], device: str) -> Reports:
    space = {name: (v.min(), v.max()) for name, v in zip(NAMES, f.designs.T, strict=True)}
    candidates = [dict(zip(NAMES, design, strict=True)) for design in f.designs.tolist()]
    opt = Optimizer(space, direction="maximize", seed=seed, device=device)
    for n in range(1, marks[-1] + 1):
        trial = opt.ask(candidates)
        opt.tell(trial, f(candidates.index(trial.params)))
        if n in marks:
            yield n, f.asked[opt.best().number]


def _random(f: Replay, seed: int, marks: tuple[int, ...], device: str) -> Reports:
    for n, design in enumerate(np.random.default_rng(seed).permutation(len(f.designs)), 1):
        f(design)
        if n in marks:
            yield n, f.asked[int(np.argmax(f.y))]


def _qlognei(f: Replay, seed: int, marks: tuple[int, ...], device: str) -> Reports:
    torch.manual_seed(seed)
    U = torch.tensor((f.designs - f.designs.min(0)) / np.ptp(f.designs, axis=0))
    for design in torch.randperm(len(U))[:10].tolist():
        f(design)
    for n in range(10, marks[-1] + 1):
        X, Y = U[f.asked], U.new_tensor(f.y)[:, None]
        model = fit_stock_gp(X, Y)
        if n in marks:
            yield n, f.asked[int(model.posterior(X).mean.argmax())]
        x, _ = optimize_acqf_discrete(qlognei(model, X, Y), 1, U)
        f(int((U - x).abs().sum(-1).argmin()))


TOOLS = {
    "auto": (_ours, (50, 100, 300), 20),
    "Random": (_random, (50, 100, 300), 20),
    "BoTorch qLogNEI": (_qlognei, (50, 100), 10),
}


def barrel(device: str, path: Path) -> None:
    def measure(tool: str, seed: int) -> Row:
        (search, marks, _), f = TOOLS[tool], Replay(path, seed)
        reports = search(f, seed, marks, device)
        return {"toughness": {n: round(f.replicates[design].mean(), 2) for n, design in reports}}

    for tool, (_, _, seeds) in TOOLS.items():
        for seed in range(seeds):
            Store("barrel").run(partial(measure, tool, seed), tool=tool, seed=seed)
