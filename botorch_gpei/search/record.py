"""What a search has observed, checked and in float64. Everything else can be rebuilt from it."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_gpei._utils import checks
from botorch_gpei.models.tensor_table import Table

MAX_OBJECTIVES = 4
_ONE_OUTCOME = 'the paper\'s algorithms take one outcome; for more, use algorithm="auto"'


class Observed(Table):
    X: Tensor
    Y: Tensor
    sem: Tensor  # NaN if unknown
    barred: Tensor  # whether a door has said that it is never to be recommended


class Record:
    """Results are kept times `signs`, so that higher is better and above zero is feasible.

    Args:
        bounds: Gives the device, and the width of X.
        most: The most outcomes, if there is a limit.
    """

    def __init__(self, bounds: Tensor, maximize: Any, objectives: int, most: int | None) -> None:
        self.objectives = checks.whole("num_objectives", objectives)
        self._most = most
        if objectives > MAX_OBJECTIVES:
            raise ValueError(
                f"there are {objectives} objectives, and the limit is {MAX_OBJECTIVES}"
            )
        if objectives > (most or objectives):
            raise ValueError(_ONE_OUTCOME)
        flags = list(maximize) if isinstance(maximize, list | tuple) else [maximize] * objectives
        if len(flags) != objectives or not all(isinstance(f, bool | np.bool_) for f in flags):
            raise TypeError(
                f"maximize must be True or False, or one for each objective; got {maximize!r}"
            )
        self.signs = bounds.new_tensor([1.0 if flag else -1.0 for flag in flags])
        self._observed = self._empty(bounds, objectives)

    def __len__(self) -> int:
        return len(self._observed)

    def since(self, start: int) -> tuple[Tensor, Tensor, Tensor]:
        return self._observed.X[start:], self._observed.Y[start:], self._observed.sem[start:]

    def barred_since(self, start: int) -> Tensor:
        return self._observed.barred[start:]

    def bar_latest(self, allowed: Tensor) -> None:
        """Mark some of the last results, before anything has learned from them."""
        self._observed.barred[-len(allowed) :] = ~allowed

    def add(self, X: Tensor, Y: Tensor, Yvar: Tensor | None, fewest: int = 0) -> None:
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
            self._observed.extend(len(X), X=X, Y=Y, sem=Yvar.sqrt())

    def signed_related(self, X: Tensor, Y: Tensor) -> Tensor:
        """A related run's results, checked and signed like ours. They may lack constraints."""
        Y = self._check("Y", Y, X, None)
        if len(self) and Y.shape[-1] > len(self.signs):
            raise ValueError(f"Y has {Y.shape[-1]} columns, and this run has {len(self.signs)}")
        return (self.signs_of(Y) * Y).nan_to_num_(math.nan, math.nan, math.nan)

    def signs_of(self, Y: Tensor) -> Tensor:
        limits = Y.new_full((Y.shape[-1] - self.objectives,), -1.0)
        return torch.cat([self.signs[: self.objectives], limits])

    def signed_reference(self, point: Any) -> Tensor | None:
        if point is None:
            return None
        point = torch.as_tensor(point, dtype=torch.float64, device=self.signs.device)
        if point.shape != (self.objectives,) or point.isinf().any():
            raise ValueError(f"ref_point must hold {self.objectives} numbers, finite or NaN")
        return point * self.signs[: self.objectives]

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
        return Observed(X=like[:0].clone(), Y=Y, sem=Y.clone(), barred=Y[:, 0].bool())
