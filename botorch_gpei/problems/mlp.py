"""The paper's real task: a perceptron with two layers of 512, tuned for held-out accuracy."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_gpei.loop.space.parameters import Float

from .digits import Digits
from .problem import Problem

SPACE = {
    "learning_rate": Float(1e-5, 1e-1, log=True),
    "penalty_1": Float(1e-8, 1e-1, log=True),
    "penalty_2": Float(1e-8, 1e-1, log=True),
}
_WIDTHS = (784, 512, 512, 10)
_BATCH = 125


class Perceptron:
    """Trains with Adam on cross-entropy plus penalty / 2 times each hidden layer's squared weights.

    The initial weights and the order of the images are random, which is this problem's noise.
    """

    def __init__(self, train: Digits, test: Digits, epochs: int, device: torch.device) -> None:
        self.epochs, self.device = epochs, device
        self.train, self.test = (
            (
                torch.tensor(part.images, dtype=torch.float32, device=device) / 255,
                torch.tensor(part.labels, dtype=torch.long, device=device),
            )
            for part in (train, test)
        )

    def __call__(self, params: dict[str, Any], rng: np.random.Generator) -> float:
        generator = torch.Generator(self.device).manual_seed(int(rng.integers(2**31)))
        images, labels = self.train
        layers = []
        for inputs, outputs in pairwise(_WIDTHS):
            weight = images.new_empty(outputs, inputs)
            weight.normal_(std=(2 / inputs) ** 0.5, generator=generator)
            layers.append((weight.requires_grad_(), images.new_zeros(outputs, requires_grad=True)))
        groups = [
            {"params": [layers[0][0]], "weight_decay": params["penalty_1"]},
            {"params": [layers[1][0]], "weight_decay": params["penalty_2"]},
            {"params": [layers[2][0], *(bias for _, bias in layers)]},
        ]
        adam = torch.optim.Adam(groups, lr=params["learning_rate"], fused=True)
        for _ in range(params.get("epochs", self.epochs)):
            order = torch.randperm(len(images), generator=generator, device=self.device)
            for batch in order.split(_BATCH):
                adam.zero_grad()
                loss = torch.nn.functional.cross_entropy(
                    _logits(layers, images[batch]), labels[batch]
                )
                loss.backward()
                adam.step()
        with torch.no_grad():
            right = _logits(layers, self.test[0]).argmax(-1) == self.test[1]
        return int(right.sum()) / len(right)

    def problem(self) -> Problem:
        return Problem(SPACE, "maximize", self, default_noise=0.0, quantity="held-out accuracy")


def _logits(layers: list[tuple[Tensor, Tensor]], x: Tensor) -> Tensor:
    for weight, bias in layers[:-1]:
        x = torch.nn.functional.linear(x, weight, bias).relu()
    return torch.nn.functional.linear(x, *layers[-1])
