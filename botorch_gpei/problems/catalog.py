"""The problems by name."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import torch
from botorch.test_functions import Ackley, Hartmann, Shekel

from botorch_gpei._utils import checks

from . import digits
from .mlp import Perceptron
from .problem import Problem
from .synthetic import RKHSFunction, from_botorch

_SYNTHETIC: dict[str, Callable[[], Problem]] = {
    "hartmann3": lambda: from_botorch(Hartmann(3)),
    "shekel": lambda: from_botorch(Shekel()),
    "hartmann6": lambda: from_botorch(Hartmann(6)),
    # The usual box would put the optimum on a corner of the paper's cells.
    "ackley10": lambda: from_botorch(Ackley(10, bounds=[(-5.0, 10.0)] * 10)),
    "rkhs-matern": lambda: RKHSFunction("matern", 0.2).problem(),
    "rkhs-se": lambda: RKHSFunction("se", 1.0).problem(),
}
NAMES = (*_SYNTHETIC, "mnist-mlp")


def load(name: str, device: torch.device, data: Path | None = None, epochs: int = 2) -> Problem:
    """`device`, `data` and `epochs` are for "mnist-mlp"."""
    if checks.one_of("problem", name, NAMES) in _SYNTHETIC:
        return _SYNTHETIC[name]()
    epochs = checks.whole("epochs", epochs)
    train, test = digits.bundled() if data is None else digits.from_folder(data)
    return Perceptron(train, test, epochs, device).problem()
