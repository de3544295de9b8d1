"""What is reported of one outcome: its estimates, with any doubt about its results mixed in."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from botorch_gpei.search.surrogate.fitted import FittedSurrogate
from botorch_gpei.search.surrogate.fixed import Surrogate

from .doubts import Doubt, doubt_about
from .estimates import OutcomeEstimates

_LEADERS = 8  # of each model's best points, which compete by the mixed estimates


class OutcomeReport:
    """Estimates and standard errors, in the outcome's own units.

    The paper's model answers for itself, and an outcome without results has NaN.

    Args:
        incumbent: Where the local models belong, if not at the surrogate's own incumbent.
    """

    def __init__(self, surrogate: Surrogate, incumbent: Tensor | None) -> None:
        self._surrogate = surrogate
        self._incumbent = incumbent
        self._fitted = None
        if isinstance(surrogate, FittedSurrogate) and surrogate.model is not None:
            self._fitted = surrogate

    def predict(self, U: Tensor) -> tuple[Tensor, Tensor]:
        if self._fitted is None:
            return self._surrogate.moments(U)
        return self._doubted(U, *self._estimates.predict(U))

    def at_results(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """At many observed points. Without an incumbent, no local model refines the estimates."""
        if self._fitted is None or self._incumbent is None:
            return self._doubted(U, *self._surrogate.moments(U))
        return self._doubted(U, *self._estimates.refined(U))

    def best(self) -> tuple[Tensor, Tensor, Tensor]:
        """The observed point with the best estimate, that estimate and its error; each a row."""
        if self.doubt is None or not self.doubt.weight:
            U = self._estimates.leaders(1)
        else:
            U = torch.cat([e.leaders(_LEADERS) for e in (self._estimates, self.doubt.estimates)])
        mean, sem = self._doubted(U, *self._estimates.at(U))
        best = mean.argmax(0, keepdim=True)
        return U[best], mean[best], sem[best]

    @cached_property
    def doubt(self) -> Doubt | None:
        return None if self._fitted is None else doubt_about(self._fitted, self._incumbent)

    @cached_property
    def _estimates(self) -> OutcomeEstimates:
        assert self._fitted is not None
        return OutcomeEstimates(self._fitted, self._incumbent)

    def _doubted(self, U: Tensor, mean: Tensor, sem: Tensor) -> tuple[Tensor, Tensor]:
        """An estimate between those of both models, with the larger of its errors under either."""
        if self.doubt is None:
            return mean, sem
        other, other_sem = self.doubt.estimates.predict(U)
        mixed = torch.lerp(mean, other, self.doubt.weight)
        return mixed, torch.hypot(sem, mixed - mean).maximum(torch.hypot(other_sem, mixed - other))
