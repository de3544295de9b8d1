"""`get_next_trials` with our generation strategy and with Ax's default, on noisy Hartmann6."""

from __future__ import annotations

import logging
import time
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch

from .cost import HARTMANN6, alone, seconds
from .store import Row, Store
from .suite import PROBLEMS, Objective

TOOLS = ("botorch-gpei", "Ax default")
NAMES = ("hartmann3", "hartmann6")


def _client(tool: str, dim: int, seed: int, device: str) -> Any:
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig

    from botorch_gpei.integrations.ax import generation_strategy

    logging.disable(logging.WARNING)
    torch.manual_seed(seed)
    client = Client()
    client.configure_experiment(
        [RangeParameterConfig(f"x{i}", (0, 1), "float") for i in range(dim)]
    )
    client.configure_optimization("-loss")
    if tool == TOOLS[0]:
        client.set_generation_strategy(generation_strategy(seed, device=device))
    else:
        client.configure_generation_strategy(initialization_random_seed=seed, torch_device=device)
    return client


def _point(parameters: dict[str, float]) -> list[float]:
    return [parameters[f"x{i}"] for i in range(len(parameters))]


def _step(client: Any, f: Objective) -> float:
    start = time.perf_counter()
    ((index, parameters),) = client.get_next_trials(1).items()
    asked = time.perf_counter() - start
    client.complete_trial(index, {"loss": f(_point(parameters))})
    return asked


def _speed(tool: str, n: int, device: str) -> Row:
    """`inside` is the time in fitting the model and in building and optimising the acquisition."""
    from ax.generators.torch.botorch_modular.generator import BoTorchGenerator

    client, f, inside = _client(tool, 6, 0, device), Objective(HARTMANN6, 0), []
    for u in np.random.default_rng(0).random((n, 6)).tolist():
        index = client.attach_trial({f"x{i}": v for i, v in enumerate(u)})
        client.complete_trial(index, {"loss": f(u)})

    def timed(name: str) -> Any:
        method = getattr(BoTorchGenerator, name)

        def wrapper(*args: Any, **kwargs: Any) -> Any:
            results: list[Any] = []
            inside.append(seconds(lambda: results.append(method(*args, **kwargs))))
            return results[0]

        return patch.object(BoTorchGenerator, name, wrapper)

    _step(client, f)
    while client._generation_strategy.current_node_name not in ("ScaledEI", "MBM"):
        _step(client, f)  # Ax's default starts at the centre
    with timed("fit"), timed("gen"):
        times = [_step(client, f) for _ in range(3)]
    return {"mean": np.mean(times), "inside": sum(inside) / 3}


def _regret(tool: str, name: str, seed: int, device: str) -> Row:
    f = Objective(PROBLEMS[name], seed)
    client = _client(tool, f.dim, seed, device)
    for _ in range(100):
        _step(client, f)
    return {
        "regret": {
            100: round(f.problem.log_regret(_point(client.get_best_parameterization()[0])), 3)
        }
    }


def ax_speed(device: str) -> None:
    for n in (100, 1000):
        for tool in TOOLS:
            alone("ax-speed", partial(_speed, tool, n, device), tool=tool, n=n, device=device)


def ax_regret(device: str) -> None:
    for seed in range(3):
        for name in NAMES:
            for tool in TOOLS:
                measure = partial(_regret, tool, name, seed, device)
                Store("ax-regret").run(measure, tool=tool, problem=name, seed=seed)
