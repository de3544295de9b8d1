"""Outcome constraints that are callables, and the samples from which they are judged."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from botorch.sampling.qmc import NormalQMCEngine
from botorch.utils.objective import compute_smoothed_feasibility_indicator
from torch import Tensor

from botorch_gpei.acquisition.incumbent import extent

_STOCK_ETA = 1e-3  # the default of BoTorch's classes for one objective
_LEAST_RANGE = 0.2  # of a constraint; below it, the default `eta` shrinks with the range
_BLUR = 0.1  # of the constraint's deviation at a point: enough to join its samples smoothly
_LEAST_SPREAD = 1e-5  # of its range


@dataclass(frozen=True)
class Draws:
    """`samples x outputs` standard normal numbers, which serve every point."""

    normal: Tensor

    @classmethod
    def sobol(cls, count: int, outputs: int, seed: int, device: torch.device) -> Draws:
        engine = NormalQMCEngine(outputs, seed=seed, inv_transform=True)
        return cls(engine.draw(count, dtype=torch.float64).to(device))

    def errors(self, deviation: Tensor) -> Tensor:
        """From `outputs x ...` deviations to `samples x ... x outputs` errors."""
        normal = self.normal.view(len(self.normal), *[1] * (deviation.ndim - 1), -1)
        return normal * deviation.movedim(0, -1)

    @staticmethod
    def log_mean(logs: Tensor) -> Tensor:
        return logs.logsumexp(0) - math.log(len(logs))


def spread(samples: Tensor, least: Tensor | float) -> Tensor:
    """The deviation over the first dimension. Its floor keeps its gradient finite."""
    return (samples.var(0, correction=0) + least * least).sqrt()


@dataclass(frozen=True)
class Limits:
    """BoTorch's `constraints`, with its `eta` and `fat`.

    Attributes:
        eta: None for a temperature that suits the units of each constraint.
        ranges: Of each constraint over the baseline.
    """

    functions: Sequence[Callable[[Tensor], Tensor]]
    eta: Tensor | float | None
    fat: Any
    ranges: Tensor | None = None

    def miss(self, means: Tensor) -> Tensor:
        """How far `... x outputs` means are from being feasible."""
        return self._slacks(means).clamp_min(0).sum(0)

    def ranges_over(self, means: Tensor) -> Tensor:
        return extent(self._slacks(means).flatten(1))

    def temperatures(self, stock: float) -> Tensor | float:
        """The given `eta`. By default that of the `stock` class, unless it would blur a limit."""
        if self.eta is not None or self.ranges is None:
            return stock if self.eta is None else self.eta
        return stock * (self.ranges / _LEAST_RANGE).clamp_max(1.0)

    def log_indicator(self, samples: Tensor) -> Tensor:
        """BoTorch's smoothed indicator of `... x outputs` samples."""
        eta = self.temperatures(_STOCK_ETA)
        return compute_smoothed_feasibility_indicator(self.functions, samples, eta, True, self.fat)

    def log_pointwise(self, samples: Tensor) -> Tensor:
        """The same, by default as sharp as each point's own samples allow, and with thin tails."""
        if self.eta is not None or isinstance(self.fat, list):
            return self.log_indicator(samples)
        slacks = self._slacks(samples).double().movedim(0, -1)
        least = _LEAST_SPREAD * (1.0 if self.ranges is None else self.ranges.double())
        return torch.nn.functional.logsigmoid(slacks / (-_BLUR * spread(slacks, least))).sum(-1)

    def log_chance(self, draws: Draws, like: Tensor, mean: Tensor, deviation: Tensor) -> Tensor:
        """That all hold at points with these `outputs x ...` moments."""
        samples = mean.movedim(0, -1) + draws.errors(deviation)
        return draws.log_mean(self.log_pointwise(samples.to(like)))

    def _slacks(self, samples: Tensor) -> Tensor:
        """A constraint whose `fat` is None gives the chance of feasibility."""
        fats = self.fat if isinstance(self.fat, list) else [self.fat] * len(self.functions)
        pairs = zip(self.functions, fats, strict=True)
        return torch.stack([0.5 - f(samples) if fat is None else f(samples) for f, fat in pairs])
