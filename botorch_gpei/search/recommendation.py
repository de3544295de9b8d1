"""Which evaluated point is best, how sure that is, and what to expect at any other."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from torch import Tensor

from .assessment import Assessment
from .fitted import FittedSurrogate
from .surrogate import Surrogate


class Report:
    """The answers from a surrogate as it stands, each worked out when it is first needed."""

    def __init__(self, surrogate: Surrogate) -> None:
        self.surrogate = surrogate

    @cached_property
    def assessment(self) -> Assessment | None:
        """None for the paper's model, which answers for itself."""
        return Assessment(self.surrogate) if isinstance(self.surrogate, FittedSurrogate) else None

    def predict(self, U: Tensor) -> tuple[Tensor, Tensor]:
        return self.assessment.predict(U) if self.assessment else self.surrogate.moments(U)

    @cached_property
    def best(self) -> tuple[Tensor, Tensor, Tensor]:
        """The row of the results to recommend, the estimate there and its standard error."""
        surrogate, results = self.surrogate, self.surrogate.results
        if isinstance(surrogate, FittedSurrogate) and surrogate.repeats.exact:
            best = results.y.nan_to_num(-math.inf).argmax()
            return best, results.y[best], torch.zeros_like(results.y[best])
        if self.assessment:
            return self.assessment.best()
        assert surrogate.model is not None
        rows = (~results.y.isnan()).nonzero()[:, 0]
        if len(rows) == len(results):
            rows = (results.U - surrogate.model.leader()[0]).abs().amax(-1).argmin(0, keepdim=True)
        mean, deviation = surrogate.moments(results.U[rows])
        best = mean.argmax()
        return rows[best], mean[best], deviation[best]
