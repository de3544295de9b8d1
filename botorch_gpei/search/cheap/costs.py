"""What an evaluation is expected to cost."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_gpei.models.kernels import Matern52
from botorch_gpei.models.tensor_table import chunks, recent_and_spaced
from botorch_gpei.search.domain.domain import Domain

from .levels import Levels

_ROWS = 128  # recent costs, and as many older ones
# Prior variances of the log cost: its slope along each range, its dependence on the usual share of
# a level, its bends, and the scatter of single evaluations.
_SLOPE, _BY_SHARE, _BENDS, _NOISE = 4.0, 0.25, 0.3, 0.01
_CONSTANT = 100.0
_EVEN = 0.2  # log costs that deviate by less count as equal
_POWER = 0.75  # a gain is divided by this power of its cost. At 1, a run dwells on what is cheap
# Beyond this share of all that was spent, a cost counts steeply, lest one point use up the run.
_AFFORDABLE, _STEEP_POWER = 0.2, 6.0


class CostModel:
    """Kernel regression of the log cost, over what is usual for the level.

    Costs are mostly products of powers, so the kernel is mostly linear and needs no fit.

    Args:
        X, cost: Points, and their costs. NaN is unknown.

    Attributes:
        informed: Whether any cost is known.
        varies: Whether the costs differ by more than their levels explain.
    """

    def __init__(self, domain: Domain, levels: Levels, X: Tensor, cost: Tensor) -> None:
        self._domain, self._levels = domain, levels
        rows = cost.isfinite().nonzero()[:, 0]
        rows = rows[recent_and_spaced(len(rows), _ROWS, X.device)]
        self._U, self._shares = domain.encode_given(X[rows]), levels.log_shares(X[rows])
        y = cost[rows].log() - self._shares
        self._level = y.mean().nan_to_num()
        self._affordable = (_AFFORDABLE * cost.nansum()).log()
        self.informed = len(y) > 0
        self.varies = len(y) > 1 and bool(y.std() > _EVEN)
        gram = self._kernel(self._U, self._shares)
        gram.diagonal().add_(_NOISE)
        self._weights = torch.linalg.solve_ex(gram, y - self._level).result

    def __call__(self, X: Tensor) -> Tensor:
        """The costs of `n x d` points. Before any is known, a full evaluation costs 1."""
        return torch.cat([self._log_cost(part) for part in chunks(X, 2 * _ROWS)]).exp()

    def log_at(self, U: Tensor) -> Tensor:
        """The log costs of points of the unit cube."""
        return self(self._domain.decode(U)).log()

    def price(self, U: Tensor) -> Tensor:
        """What their costs take from the log scores of such points. It is 0 at a typical cost."""
        logs = self.log_at(U)
        return _POWER * (logs - self._level) + _STEEP_POWER * (logs - self._affordable).clamp_min(0)

    def _log_cost(self, X: Tensor) -> Tensor:
        shares = self._levels.log_shares(X)
        if not self.informed:
            return shares
        return (
            self._level
            + shares
            + self._kernel(self._domain.encode_given(X), shares) @ self._weights
        )

    def _kernel(self, U: Tensor, shares: Tensor) -> Tensor:
        linear = _SLOPE * (U - 0.5) @ (self._U - 0.5).T + _BY_SHARE * shares[:, None] * self._shares
        reach = 0.5 * max(1, self._domain.free) ** 0.5
        return _CONSTANT + linear + _BENDS * Matern52()(U / reach, self._U / reach)
