"""Ax with our generation strategy, beside `Optimizer` and Ax's default: answers and time."""

from __future__ import annotations

import logging
import math
import time
from functools import partial, wraps
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from botorch_gpei import Choice, Float, Int, Optimizer

from .cost import HARTMANN6, alone
from .store import Row, Store
from .suite import PROBLEMS, Objective

TOOLS = ("botorch-gpei", "Optimizer", "Ax default")
TRIALS = 60
# The kind of each coordinate. The minimiser lies on a level of each integer and choice.
KINDS = {
    "hartmann3": ("float",) * 3,
    "hartmann6": ("float",) * 6,
    "mixed hartmann6": ("float", "float", "float", "int", "int", "choice"),
    "mixed rosenbrock4": ("log", "float", "int", "choice"),
}
NAMES = tuple(KINDS)
_LETTERS = "cadb"  # the categories, from the lowest level to the highest


def _objective(name: str, seed: int) -> Objective:
    return Objective(PROBLEMS[name.removeprefix("mixed ")], seed)


def _point(name: str, parameters: dict[str, Any]) -> list[float]:
    """The point of the unit cube that `parameters` stand for."""
    problem = PROBLEMS[name.removeprefix("mixed ")]
    best = (np.ones(problem.dim) * problem.near - problem.low) / (problem.high - problem.low)
    point = []
    for i, kind in enumerate(KINDS[name]):
        value = parameters[f"x{i}"]
        if kind == "log":
            value = math.log10(value) / 4 + 1
        elif kind != "float":
            level, count = (value, 10) if kind == "int" else (_LETTERS.index(value), 4)
            value = (level + best[i] * count % 1) / count
        point.append(value)
    return point


def _client(tool: str, name: str, seed: int, device: str) -> Any:
    from ax.api.client import Client
    from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig

    from botorch_gpei.integrations.ax import generation_strategy

    configs: dict[str, Any] = {
        "float": lambda x: RangeParameterConfig(x, (0, 1), "float"),
        "log": lambda x: RangeParameterConfig(x, (1e-4, 1), "float", scaling="log"),
        "int": lambda x: RangeParameterConfig(x, (0, 9), "int"),
        "choice": lambda x: ChoiceParameterConfig(x, list("abcd"), "str", is_ordered=False),
    }
    logging.disable(logging.WARNING)
    torch.manual_seed(seed)
    client = Client()
    client.configure_experiment([configs[kind](f"x{i}") for i, kind in enumerate(KINDS[name])])
    client.configure_optimization("-loss")
    if tool == TOOLS[0]:
        client.set_generation_strategy(generation_strategy(seed, device=device))
    else:
        client.configure_generation_strategy(initialization_random_seed=seed, torch_device=device)
    return client


def _step(client: Any, name: str, f: Objective) -> float:
    """The CPU seconds of `get_next_trials`."""
    start = time.process_time()
    ((index, parameters),) = client.get_next_trials(1).items()
    asked = time.process_time() - start
    client.complete_trial(index, {"loss": f(_point(name, parameters))})
    return asked


def _best(tool: str, name: str, f: Objective, seed: int, device: str) -> dict[str, Any]:
    if tool != "Optimizer":
        client = _client(tool, name, seed, device)
        for _ in range(TRIALS):
            _step(client, name, f)
        return dict(client.get_best_parameterization()[0])
    kinds: dict[str, Any] = {
        "float": Float(0, 1),
        "log": Float(1e-4, 1, log=True),
        "int": Int(0, 9),
        "choice": Choice(list("abcd")),
    }
    space = {f"x{i}": kinds[kind] for i, kind in enumerate(KINDS[name])}
    opt = Optimizer(space, direction="minimize", seed=seed, device=device)
    for _ in range(TRIALS):
        trial = opt.ask()
        opt.tell(trial, f(_point(name, dict(trial.params))))
    return dict(opt.best().params)


def _regret(tool: str, name: str, seed: int, device: str) -> Row:
    f, start = _objective(name, seed), time.process_time()
    regret = f.problem.log_regret(_point(name, _best(tool, name, f, seed, device)))
    return {"regret": {TRIALS: round(regret, 3)}, "seconds": round(time.process_time() - start, 1)}


def ax_regret(device: str, tools: tuple[str, ...] = TOOLS) -> None:
    for seed in range(6):
        for name in NAMES:
            for tool in tools:
                if tool == "Ax default" and seed >= 3:  # it takes minutes a run
                    continue
                measure = partial(_regret, tool, name, seed, device)
                Store("ax-regret").run(measure, tool=tool, problem=name, seed=seed)


def _speed(n: int, device: str) -> Row:
    """CPU seconds a step in a running experiment. `inside` is the part spent in our adapter."""
    client, f = _client(TOOLS[0], "hartmann6", 0, device), Objective(HARTMANN6, 0)
    spec = client._generation_strategy.nodes_by_name["ScaledEI"].generator_spec
    adapter = spec.generator_enum.adapter_class
    gen, inside = adapter.gen, []

    @wraps(gen)  # Ax reads the signature
    def timed(*args: Any, **kwargs: Any) -> Any:
        start = time.process_time()
        run = gen(*args, **kwargs)
        inside.append(time.process_time() - start)
        return run

    while len(f.y) < n:
        for index, parameters in client.get_next_trials(10).items():
            client.complete_trial(index, {"loss": f(_point("hartmann6", parameters))})
    with patch.object(adapter, "gen", timed):
        times = [_step(client, "hartmann6", f) for _ in range(30)]
    return {"mean": np.mean(times), "inside": np.mean(inside)}


def ax_speed(device: str) -> None:
    for n in (100, 1000):
        alone("ax-speed", partial(_speed, n, device), tool=TOOLS[0], n=n, device=device)
