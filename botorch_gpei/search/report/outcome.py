"""What is reported of one outcome: its estimates, with any doubt about its results mixed in."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from botorch_gpei.models.cells.cover import point_keys
from botorch_gpei.models.tensor_table import add_at
from botorch_gpei.search.surrogate.fitted import FittedSurrogate
from botorch_gpei.search.surrogate.fixed import Surrogate
from botorch_gpei.search.surrogate.warps import is_pass_or_fail

from .chances import Chances
from .doubts import Doubt, doubt_about
from .estimates import OutcomeEstimates, find_points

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
        """The one estimate of each point, which every answer gives."""
        mean, sem = self.within_a_block(U)
        if len(new := (self._in_an_average_block(U) != U).any(-1).nonzero()[:, 0]):
            unknown = self._estimate(U[new])[1].maximum(torch.hypot(sem[new], self._shift(U[new])))
            sem = sem.index_put((new,), unknown)
        return mean, sem

    def within_a_block(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """As `predict`, but without the error of a new plate, which all its recipes share."""
        return self._estimate(self._in_an_average_block(U))

    def _in_an_average_block(self, U: Tensor) -> Tensor:
        """The points, with a block that was never run put in the middle of those that were."""
        for block in self._fitted.blocks if self._fitted else ():
            U = U.clone()
            new = ~block.has_run(U).any(-1, keepdim=True)
            U[:, block.columns] = torch.where(new, block.codes.mean(0), U[:, block.columns])
        return U

    def _shift(self, U: Tensor) -> Tensor:
        """How far the estimates at these recipes differ between the blocks that were run."""
        assert self._fitted is not None
        variance = torch.zeros_like(U[:, 0])
        for columns, codes in self._fitted.blocks:
            if (count := len(codes)) > 1:
                points = U.repeat(count, 1, 1)
                points[..., columns] = codes[:, None]
                means = self._fitted.moments(points.flatten(0, 1))[0].view(count, -1)
                variance += means.var(0) * (1 + 1 / count)
        return variance.sqrt()

    def _estimate(self, U: Tensor) -> tuple[Tensor, Tensor]:
        if self._fitted is None:
            return self._surrogate.moments(U)
        if self._fitted.repeats.by_chance:
            return self._chances.predict(U)
        if not (self.is_verdict or self._fitted.repeats.exact):
            return self._doubted(U, *self._estimates.predict(U))
        points, results = self._measured
        seen, rows = find_points(U, points)
        unseen = torch.ones_like(U[:, 0]).index_fill_(0, seen, 0).nonzero()[:, 0]
        mean = U.new_zeros(len(U)).index_put_((seen,), results[rows])
        rounding = torch.finfo(mean.dtype)
        sem = (rounding.eps * mean.abs()).clamp_min(rounding.tiny) * (not self._fitted.limit)
        if len(unseen):
            mean[unseen], sem[unseen] = self._doubted(
                U[unseen], *self._estimates.predict(U[unseen])
            )
        return mean, sem

    def best(self) -> Tensor:
        """The observed point that the local model thinks best."""
        if self.doubt is None or not self.doubt.weight:
            return self._estimates.leaders(1)[0]
        U = torch.cat([e.leaders(_LEADERS) for e in (self._estimates, self.doubt.estimates)])
        return U[self.predict(U)[0].argmax(0, keepdim=True)][0]

    @cached_property
    def is_verdict(self) -> bool:
        """Whether it is a limit that a point either passes or fails."""
        if (fitted := self._fitted) is None or not fitted.limit or fitted.repeats.by_chance:
            return False
        return is_pass_or_fail(fitted.results.y, fitted.results.sem)

    @cached_property
    def doubt(self) -> Doubt | None:
        if self._fitted is None or self._fitted.repeats.by_chance:
            return None
        return doubt_about(self._fitted, self._incumbent)

    @cached_property
    def _chances(self) -> Chances:
        assert self._fitted is not None
        return Chances(self._fitted)

    @cached_property
    def _measured(self) -> tuple[Tensor, Tensor]:
        """The points with a result, and each one's; or their mean, where its repeats differ."""
        results = self._surrogate.results
        U, y = results.U[~results.y.isnan()], results.y[~results.y.isnan()]
        _, point, count = point_keys(U).unique(return_inverse=True, return_counts=True)
        mean = (add_at(y.new_zeros(len(count)), point, y / count[point]))[point]
        return U, torch.where(torch.isclose(mean, y, 1e-12, 0), y, mean)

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
