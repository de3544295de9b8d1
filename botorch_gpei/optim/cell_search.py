"""The search of every cell inside its own box, with a memory of what each cell last offered."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from botorch_gpei.acquisition.scores import CellTerm
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.tensor_table import Table, chunks

from .ascent import Snap
from .starts import Effort, best_of_ascents

# How far the incumbent may move, in scaled deviations, before a cell is searched again.
_STALE = 0.2
_MOST_DUE = 3  # cells in a lazy search


class CellBests(Table):
    """Each cell's best point with its moments, and the state of things when it was found."""

    U: Tensor
    mean: Tensor
    deviation: Tensor
    reference: Tensor  # of the score
    width: Tensor
    pending: Tensor  # fingerprints of the pending points in the cell, and within its reach
    version: Tensor  # of the cell
    observations: Tensor
    call: Tensor


class Memo:
    """What a search keeps between calls. It holds for one cover, and one `key`."""

    def __init__(self) -> None:
        self.key: object = None
        self.calls = 0
        self.last: Tensor | None = None  # the best point of a model with one cell
        self._build = 0

    def for_build(self, build: int) -> Memo:
        """This memo, emptied if the model has been built again, which renumbers its cells."""
        if build != self._build:
            self._build = build
            self.key = None
            self.last = None
        return self

    def bests(self, key: object, like: Tensor) -> CellBests:
        """The table, with a row for each row of `like`. A new key empties it."""
        if key != self.key:
            reals = ("mean", "deviation", "reference", "width")
            counts = ("version", "observations", "call")
            self.key, self.calls = key, 0
            self._bests = CellBests(
                U=like[:0].clone(),
                pending=like.new_zeros(0, 2, dtype=torch.float64),
                **{name: like.new_zeros(0, 1) for name in reals},
                **{name: like.new_zeros(0, dtype=torch.long) for name in counts},
            )
        self.calls += 1
        if len(like) > len(self._bests):
            self._bests.extend(len(like) - len(self._bests))
        return self._bests


class CellSearch:
    """Maximises a score over a `2 x d` box of the unit cube, or over all of it.

    The score is a `CellTerm`, given the `pending` points; or any differentiable function of
    `b x 1 x d` points, which is searched in every cell. Where the box reaches beyond the cube, so
    do the outer cells. `magnitude` is the size of the user's coordinates, in sides of the cube.
    """

    def __init__(
        self,
        model: UnitModel,
        score: CellTerm | Callable[[Tensor], Tensor],
        pending: Tensor | None,
        effort: Effort,
        generator: torch.Generator | None,
        box: Tensor | None = None,
        snap: Snap | None = None,
        memo: Memo | None = None,
        magnitude: Tensor | float = 1.0,
    ) -> None:
        self.model = model
        self.pending = pending
        self.effort = effort
        self.generator = generator
        self.box = box
        self.snap = snap
        self.memo = memo or Memo()
        self.magnitude = magnitude
        self.score = score if isinstance(score, CellTerm) else None
        self.function: Callable[..., Any] = score

    @torch.no_grad()
    def best(self) -> tuple[Tensor, Tensor]:
        """The best point (`d`), and its score: -inf if no cell has an allowed point."""
        everything = self.model.all_cells()
        if self.effort.lazy and len(everything) == 1:  # it has changed, and has no rival
            U, value = self._search(everything, self.memo.last)
            self.memo.last = U
            return U[0], value[0]
        if self.score is None:
            found = [self._search(part, None) for part in self._chunks(everything)]
            U, values = (torch.cat(pieces) for pieces in zip(*found, strict=True))
        else:
            U, values = self._recall(self.score, everything)
        # Empty cells tie exactly. Racing exponential clocks picks among them by volume.
        lower, upper = self._boxes(everything)
        top = values.max()
        clocks = torch.empty_like(values).exponential_(generator=self.generator).log_()
        volume = (upper - lower).clamp_min_(1e-30).log_().sum((-1, -2))
        tied = values >= top - 1e-12 * top.abs()
        winner = torch.where(tied, volume - clocks, -torch.inf).argmax(0, keepdim=True)
        return U[winner][0], top

    def _recall(self, score: CellTerm, everything: Tensor) -> tuple[Tensor, Tensor]:
        """Every cell's best point and its score, searching only the cells that are due."""
        model, memo = self.model, self.memo
        box = None if self.box is None else self.box.tolist()
        effort = self.effort.lazy or self.effort
        key = (type(score), score.sign, box, effort, self.snap is None)
        old = memo.bests(key, model.lower)
        marks = self._fingerprints()
        changed = (old.version != model.versions) | (old.pending != marks).any(-1)
        drift = (score.reference - old.reference).abs() / (score.width * old.deviation)
        drift = (drift + 6 * (score.width / old.width).log().abs())[:, 0]
        due = (old.version == 0) | (old.observations != model.observations)
        due |= old.pending[:, 0] != marks[:, 0]
        if not self.effort.lazy:
            due |= changed | (drift > _STALE)
        elif len(old) > _MOST_DUE:
            best = (
                torch.where(due, model.best_means(score.sign), -torch.inf).topk(_MOST_DUE).indices
            )
            due &= torch.zeros_like(due).index_fill_(0, best, True)
        if len(old) > 1:
            waiting = (changed | (drift > 0)) & ~due
            by_age = self.effort.lazy and memo.calls % 4 == 0
            rank = -old.call.to(drift) if by_age else score(old.mean, old.deviation)[0][:, 0]
            rank = torch.where(waiting, rank.nan_to_num(), -torch.inf)
            extra = rank.topk(min(len(old), 1 if self.effort.lazy else 3)).indices
            due[extra] |= waiting[extra]
        else:
            due |= changed | (drift > 0)
        for part in self._chunks(due.nonzero()[:, 0]):
            old.U[part], value, mean, deviation = self._search(part, old.U[part], moments=True)
            old.mean[part] = torch.where(value.isneginf().unsqueeze(-1), torch.nan, mean)
            old.deviation[part] = deviation
            old.reference[part], old.width[part] = score.reference[part], score.width[part]
            old.version[part], old.pending[part] = model.versions[part], marks[part]
            old.observations[part], old.call[part] = model.observations[part], memo.calls
        values = score(old.mean, old.deviation)[0][:, 0]
        current = (due | ~changed) & ~values.isnan()
        return old.U, torch.where(current, values, -torch.inf)

    def _fingerprints(self) -> Tensor:
        """For each cell, numbers that change with its own pending points, and with its halo's."""
        if self.pending is None:
            return self.model.lower.new_zeros(self.model.num_cells, 2, dtype=torch.float64)
        home = self.model.locate(self.pending)
        own = self.model.all_cells().unsqueeze(-1) == home
        near = torch.stack([own, self.model.reaches(self.pending, home)], -2)
        columns = torch.arange(1, self.pending.shape[-1] + 1, device=near.device)
        marks = ((self.pending.double() + 1) * columns.double().sqrt()).sum(-1).mul(2**30).round()
        return near.double() @ marks  # sums of whole numbers are exact in any order

    def _chunks(self, cells: Tensor) -> tuple[Tensor, ...]:
        n = self.model.width
        d = self.model.lower.shape[-1]
        effort = self.effort
        each = n * n + effort.raw_samples * (n + 4 * d) + effort.restarts * d * d
        return chunks(cells, 2 * each) if len(cells) else ()

    def _boxes(self, part: Tensor) -> tuple[Tensor, Tensor]:
        """The cells' `k x 1 x d` boxes within the search box; lower > upper where that is empty.

        Inner faces are drawn in by enough for a point to keep its cell in the user's units.
        """
        if self.box is not None and self.model.num_cells == 1:
            return self.box[None, :1], self.box[None, 1:]
        lower, upper = self.model.lower[part, None], self.model.upper[part, None]
        rounding = 2 * torch.finfo(lower.dtype).eps * (self.magnitude + 1)
        margin = ((upper - lower) / 4).clamp_max(rounding)
        if self.box is None:
            return lower + margin * (lower > 0), upper - margin * (upper < 1)
        low, high = self.box
        meets = ((high >= lower) | (lower == 0)) & ((low < upper) | (upper == 1))
        start = torch.where(lower > 0, lower + margin, low).clamp_(low, high)
        end = torch.where(upper < 1, upper - margin, high).clamp_(low, high)
        return start, torch.where(meets, end, start - 1)

    def _search(
        self, part: Tensor, earlier: Tensor | None, moments: bool = False
    ) -> tuple[Tensor, ...]:
        """For `k` cells: the best point, its value and, if asked, its `k x 1` moments."""
        effort = self.effort
        lower, upper = self._boxes(part)
        empty = (lower > upper).any(-1)[:, 0]
        upper = torch.maximum(lower, upper)
        lengthscale = self.model.lengthscale(part).unsqueeze(-2)
        scale = torch.minimum(lengthscale, upper - lower)
        centres = self._centres(part, earlier, (lower + upper) / 2)
        if self.score is None:
            objective, value_of = self._differentiate, self._evaluate
        else:
            factors = self.model.factors(part, self.pending)
            score = self.score.of(part)
            objective = partial(factors.score_and_gradient, score=score)
            value_of = partial(factors.score, score=score)
        U, value = best_of_ascents(
            objective, value_of, centres, lower, upper, scale, effort, self.generator, self.snap
        )
        return (
            U[:, 0],
            value.masked_fill(empty, -torch.inf),
            *(factors.moments(U) if moments else ()),
        )

    def _centres(self, part: Tensor, earlier: Tensor | None, middle: Tensor) -> Tensor:
        """Each cell's best two observed points, the best again, and its earlier candidate."""
        points, means = self.model.own_points(part, self.score.sign if self.score else 1.0)
        top, order = means.topk(min(2, means.shape[-1]))
        U = torch.where(top.isinf()[..., None], middle, points.take_along_dim(order[..., None], -2))
        return U if earlier is None else torch.cat([U, U[:, :1], earlier.unsqueeze(1)], 1)

    def _evaluate(self, U: Tensor) -> Tensor:
        parts = U.reshape(-1, 1, U.shape[-1]).split(512)
        return torch.cat([self.function(part) for part in parts]).view(U.shape[:-1])

    def _differentiate(self, U: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            U = U.detach().requires_grad_()
            values = self._evaluate(U)
            return values.detach(), torch.autograd.grad(values.sum(), U)[0]
