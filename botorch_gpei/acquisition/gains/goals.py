"""What counts as a gain: improving on a value, on a value for each cell, or on a front.

Moments are `outcomes x ... x q`, with the objectives first. A pending point, or an earlier one of
the batch, is believed to equal its mean, so a later point gains only what it adds to that.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_gpei.acquisition.hypervolume import Boxes, LogHypervolume, log_gain_in_boxes
from botorch_gpei.acquisition.improvement import differentiable, log_expected_improvement
from botorch_gpei.acquisition.incumbent import references
from botorch_gpei.acquisition.scores import CellTerm, LogImprovement, Term, bound_score
from botorch_gpei.models.view import UnitView

from .cores import CorePredictor
from .limits import Draws, Limits

_ROUNDING = 0.05  # of a point's spread, within which `bars` rounds off its maximum


class Goal(ABC):
    @property
    def constraints(self) -> int:
        """How many there are."""
        return 0

    @property
    def elements(self) -> int:
        """About how many numbers the value of one point takes to compute."""
        return 32

    @abstractmethod
    def believing(self, X: Tensor, mean: Tensor, deviation: Tensor | None) -> Goal:
        """This goal after the pending points `X`. Only constraints need their `deviation`."""

    @abstractmethod
    def log_gains(self, X: Tensor, mean: Tensor, deviation: Tensor, omega: Tensor) -> Tensor:
        """The `... x q` values, for autograd. `omega` has one factor for each of the q points."""

    def score(self, X: Tensor, omega: float) -> Term | None:
        """The same for single `n x d` points, with its slopes. None if callables take part."""
        return None

    def in_cells(self, cells: int, omega: float) -> CellTerm | None:
        """The same with a row for each cell, if it is about one outcome."""
        return None


def credit(log_feasibility: Tensor) -> Tensor:
    """The share of its gain that a believed point keeps: all of it, if its mean is feasible.

    Below that the share falls with the chance of feasibility, so that a batch's value has no jump.
    """
    return 1 - (1 - 2 * log_feasibility.exp()).clamp_min(0).square()


def raised(best: Tensor, values: Tensor, log_feasibility: Tensor | None) -> Tensor:
    """What a point must improve on, after `... x p` believed ones."""
    best = best.to(values)
    return best + _credited(values - best.unsqueeze(-1), log_feasibility).amax(-1).clamp_min(0)


def bars(best: Tensor, values: Tensor, log_feasibility: Tensor | None, spread: Tensor) -> Tensor:
    """The same for each of the `... x q` points of a batch, after those before it.

    The maximum is rounded off within a small share of the point's own spread. An optimum often lies
    on such a kink, and there L-BFGS takes half as many evaluations again.
    """
    q, best = values.shape[-1], best.to(values).unsqueeze(-1)
    if q == 1:
        return best
    earlier = torch.nn.functional.pad(_credited(values - best, log_feasibility), (1, -1))
    later, rounding = values.new_full((q, q), -torch.inf).triu_(1), _ROUNDING * spread
    softened = torch.addcdiv(later, earlier.unsqueeze(-2), rounding.unsqueeze(-1)).logsumexp(-1)
    return torch.addcmul(best, softened, rounding)


def _credited(gains: Tensor, log_feasibility: Tensor | None) -> Tensor:
    return gains if log_feasibility is None else gains.minimum(gains * credit(log_feasibility))


@dataclass(frozen=True)
class Improvement(Goal):
    """Scaled EI over `best`, times the chance that the outcomes after the first are feasible."""

    best: Tensor  # one for each batch of the model
    feasibility: Term | None = None

    @property
    def constraints(self) -> int:
        return len(self.feasibility or ())

    def believing(self, X: Tensor, mean: Tensor, deviation: Tensor | None) -> Goal:
        chance = self._log_feasibility(mean, deviation)
        return replace(self, best=raised(self.best, mean[0], chance))

    def log_gains(self, X: Tensor, mean: Tensor, deviation: Tensor, omega: Tensor) -> Tensor:
        chance = self._log_feasibility(mean, deviation)
        values, spread = mean[0], omega * deviation[0]
        value = log_expected_improvement(values - bars(self.best, values, chance, spread), spread)
        return value if chance is None else value + chance

    def score(self, X: Tensor, omega: float) -> Term | None:
        if self.best.ndim:
            return None
        score = LogImprovement.over(self.best.view(1, 1), omega)
        return score if self.feasibility is None else score + self.feasibility

    def in_cells(self, cells: int, omega: float) -> CellTerm | None:
        if self.constraints or self.best.ndim:
            return None
        return LogImprovement.over(self.best.expand(cells, 1), omega)

    def _log_feasibility(self, mean: Tensor, deviation: Tensor | None) -> Tensor | None:
        if self.feasibility is None or deviation is None:
            return None
        rows = differentiable(self.feasibility, mean[1:].flatten(1), deviation[1:].flatten(1))
        return rows.sum(0).view_as(mean[0])


@dataclass(frozen=True)
class ByCell(Goal):
    """A goal that differs between the cells of one model. It takes one point at a time."""

    view: UnitView

    @abstractmethod
    def in_cells(self, cells: int, omega: float) -> CellTerm: ...

    def score(self, X: Tensor, omega: float) -> Term:
        return self.in_cells(self.view.core.num_cells, omega).at(self.homes(X))

    def log_gains(self, X: Tensor, mean: Tensor, deviation: Tensor, omega: Tensor) -> Tensor:
        score = self.score(X.flatten(0, -2), float(omega))
        return differentiable(score, mean.flatten(1), deviation.flatten(1)).view_as(mean[0])

    def homes(self, X: Tensor) -> Tensor:
        return self.view.core.locate(self.view.to_unit(X.detach(), "X"))


@dataclass(frozen=True)
class CellImprovement(ByCell):
    best: Tensor  # -inf in a cell that holds no point
    prior_mean: Tensor

    @classmethod
    def among(cls, predictor: CorePredictor, points: Tensor | None) -> CellImprovement:
        """Each cell's best mean at the points, or at its own."""
        (view,), outcome = predictor.views, predictor.outcomes
        sign = float(outcome.weights.sign())
        U = None if points is None else view.to_unit(points, "X_baseline")
        means = torch.stack([sign * view.core.best_means(sign, U), view.core.prior_mean])
        return cls(view, *outcome.mean(means[None])[0])

    @property
    def overall(self) -> Tensor:
        return references(self.prior_mean, self.best, "global").max()

    def believing(self, X: Tensor, mean: Tensor, deviation: Tensor | None) -> Goal:
        return replace(self, best=self.best.scatter_reduce(0, self.homes(X), mean[0], "amax"))

    def in_cells(self, cells: int, omega: float) -> CellTerm:
        reference = references(self.prior_mean, self.best, "cell").unsqueeze(-1)
        return LogImprovement.over(reference, omega)


@dataclass(frozen=True)
class CellBound(ByCell):
    """The upper confidence bound, whose values are no logs."""

    width: Tensor

    def believing(self, X: Tensor, mean: Tensor, deviation: Tensor | None) -> Goal:
        return self

    def in_cells(self, cells: int, omega: float) -> CellTerm:
        return bound_score(self.width)


@dataclass(frozen=True)
class ConfidenceBound(Goal):
    """The same for a model without cells."""

    width: Tensor

    def believing(self, X: Tensor, mean: Tensor, deviation: Tensor | None) -> Goal:
        return self

    def log_gains(self, X: Tensor, mean: Tensor, deviation: Tensor, omega: Tensor) -> Tensor:
        return mean[0] + self.width * deviation[0]


@dataclass(frozen=True)
class Hypervolume(Goal):
    """The exact expected gain. With `limits`, the objectives are followed by all the outputs."""

    boxes: Boxes
    limits: Limits | None = None
    draws: Draws | None = None

    @property
    def constraints(self) -> int:
        return 0 if self.limits is None else len(self.limits.functions)

    @property
    def elements(self) -> int:
        return 16 * self.boxes.lower.numel() + (8 * self.draws.normal.numel() if self.draws else 0)

    def believing(self, X: Tensor, mean: Tensor, deviation: Tensor | None) -> Goal:
        """The members of an ensemble share one front."""
        believed = self._believed(mean, self._log_feasibility(X, mean, deviation))
        boxes = self.boxes
        for points in believed.reshape(len(believed), -1, X.shape[-2]).mean(1, True).unbind(-1):
            boxes = boxes.without(points)
        return replace(self, boxes=boxes)

    def log_gains(self, X: Tensor, mean: Tensor, deviation: Tensor, omega: Tensor) -> Tensor:
        k, q, boxes = len(self.boxes.lower), mean.shape[-1], self.boxes
        chance = self._log_feasibility(X, mean, deviation)
        rows = mean[:k], omega * deviation[:k], self._believed(mean, chance)
        means, spreads, believed = (each.reshape(k, 1, -1, q).unbind(-1) for each in rows)
        values = []
        for j in range(q):
            boxes = boxes.without(believed[j - 1][:, 0]) if j else boxes
            excesses = (means[j] - edge for edge in boxes)
            values.append(differentiable(log_gain_in_boxes, *excesses, spreads[j]))
        value = torch.stack(values, -1).view_as(mean[0])
        return value if chance is None else value + chance

    def score(self, X: Tensor, omega: float) -> Term | None:
        return None if self.constraints else LogHypervolume(self.boxes, omega)

    def _believed(self, mean: Tensor, log_feasibility: Tensor | None) -> Tensor:
        """A point that may not be feasible moves toward the reference point."""
        mean = mean[: len(self.boxes.lower)]
        if log_feasibility is None:
            return mean
        corner = self.boxes.lower.amin(1).view(-1, *[1] * (mean.ndim - 1))
        return torch.addcmul(corner, mean - corner, credit(log_feasibility))

    def _log_feasibility(self, X: Tensor, mean: Tensor, deviation: Tensor | None) -> Tensor | None:
        if self.limits is None or self.draws is None or deviation is None:
            return None
        k = len(self.boxes.lower)
        return self.limits.log_chance(self.draws, X, mean[k:], deviation[k:])
