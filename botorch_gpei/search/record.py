"""What a search has observed, checked and in float64. Everything else can be rebuilt from it."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_gpei.models.tensor_table import Table

MAX_OBJECTIVES = 4
_ONE_OUTCOME = 'the paper\'s algorithms take one outcome; for more, use algorithm="auto"'


class Observed(Table):
    X: Tensor
    Y: Tensor
    sem: Tensor  # NaN if unknown
    barred: Tensor  # whether a door has said that it is never to be recommended
    cost: Tensor  # NaN if unknown


class Record:
    """Results are kept times `signs`, so that higher is better and above zero is feasible.

    Args:
        bounds: Gives the device, and the width of X.
        most: The most outcomes, if there is a limit.
    """

    def __init__(self, bounds: Tensor, maximize: Sequence[bool], most: int | None) -> None:
        self.objectives = objectives = len(maximize)
        self._most = most
        if objectives > MAX_OBJECTIVES:
            raise ValueError(
                f"there are {objectives} objectives, and the limit is {MAX_OBJECTIVES}"
            )
        if objectives > (most or objectives):
            raise ValueError(_ONE_OUTCOME)
        self.signs = bounds.new_tensor([1.0 if flag else -1.0 for flag in maximize])
        self._observed = self._empty(bounds, objectives)

    def __len__(self) -> int:
        return len(self._observed)

    def since(self, start: int) -> tuple[Tensor, Tensor, Tensor]:
        return self._observed.X[start:], self._observed.Y[start:], self._observed.sem[start:]

    def barred_since(self, start: int) -> Tensor:
        return self._observed.barred[start:]

    @property
    def costs(self) -> Tensor:
        return self._observed.cost

    def add(
        self,
        X: Tensor,
        Y: Tensor,
        Yvar: Tensor | None,
        cost: Tensor | None,
        barred: Tensor | None,
        fewest: int,
    ) -> None:
        """`X` is checked already. The first results fix the number of outcomes.

        Related runs may have shown the `fewest` that there are.
        """
        Y = self._check("Y", Y, X, len(self.signs) if len(self) else None)
        if (m := Y.shape[-1]) < fewest:
            raise ValueError(f"Y has {m} columns, and a related run has {fewest}")
        Yvar = torch.full_like(Y, math.nan) if Yvar is None else self._check("Yvar", Yvar, X, m)
        if ((Yvar < 0) | Yvar.isinf()).any():
            raise ValueError("Yvar must not be negative or infinite")
        if m > (self._most or m):
            raise ValueError(f"Y has {m} columns, but {_ONE_OUTCOME}")
        if len(X) and not len(self):
            self.signs = self.signs_of(Y)
            self._observed = self._empty(X, m)
        if len(X):
            Y = (self.signs * Y).nan_to_num_(math.nan, math.nan, math.nan)
            cost = torch.full_like(X[:, 0], math.nan) if cost is None else cost
            barred = torch.zeros_like(X[:, 0], dtype=torch.bool) if barred is None else barred
            self._observed.extend(len(X), X=X, Y=Y, sem=Yvar.sqrt(), barred=barred, cost=cost)

    def signed_related(self, X: Tensor, Y: Tensor) -> Tensor:
        """A related run's results, checked and signed like ours. They may lack constraints."""
        Y = self._check("Y", Y, X, None)
        if len(self) and Y.shape[-1] > len(self.signs):
            raise ValueError(f"Y has {Y.shape[-1]} columns, and this run has {len(self.signs)}")
        return (self.signs_of(Y) * Y).nan_to_num_(math.nan, math.nan, math.nan)

    def signs_of(self, Y: Tensor) -> Tensor:
        limits = Y.new_full((Y.shape[-1] - self.objectives,), -1.0)
        return torch.cat([self.signs[: self.objectives], limits])

    def signed_reference(self, point: Sequence[float | None] | None) -> Tensor | None:
        if point is None:
            return None
        known = self.signs.new_tensor([math.nan if x is None else x for x in point])
        return known * self.signs[: self.objectives]

    def _check(self, name: str, Y: Tensor, X: Tensor, m: int | None) -> Tensor:
        if not isinstance(Y, Tensor):
            raise TypeError(f"{name} must be a tensor, got {type(Y).__name__}")
        fits = Y.ndim == 2 and len(Y) == len(X) and Y.shape[-1] >= self.objectives
        if not fits or m not in (None, Y.shape[-1]):
            width = m or f"m, with m at least {self.objectives}"
            raise ValueError(f"{name} must have shape {len(X)} x {width}, got {tuple(Y.shape)}")
        if Y.device != X.device:
            raise ValueError(f"{name} is on {Y.device}, and bounds on {X.device}")
        return Y.detach().double()

    @staticmethod
    def _empty(like: Tensor, m: int) -> Observed:
        Y = like.new_zeros(0, m)
        return Observed(
            X=like[:0].clone(), Y=Y, sem=Y.clone(), barred=Y[:, 0].bool(), cost=Y[:, 0].clone()
        )
