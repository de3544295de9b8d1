"""Constraints that count switches, as in "at most 5 of 50 parts"."""

from __future__ import annotations

import torch
from torch import Tensor

from .constraints import Constraints
from .encoding import Encoding

_FEWEST = 6  # switches; fewer are found by trying them one by one


class Counts:
    """Linear rows that read only columns with two values.

    Relaxing them fails: each switch becomes a small fraction, and all round to off. So they are
    mended first, by flipping the switches whose parts are least in use.

    Attributes:
        switches: Marks the columns of those rows.
    """

    def __init__(self, cube: Encoding, constraints: Constraints) -> None:
        self.constraints, like = constraints, cube.bounds
        self.low, self.high = cube.ends
        flags = [i in cube.grids and cube.grids[i].count == 2 for i in range(cube.d)]
        two_valued = like.new_tensor(flags) > 0
        reads = constraints.reads[: constraints.linear]
        counting = constraints.steady & ~(reads & ~two_valued).any(-1) & (reads.sum(-1) >= _FEWEST)
        self.rows: list[int] = counting.nonzero()[:, 0].tolist()
        self.switches = reads[counting].any(0)
        # What each column adds to each row, by going from its lower value to its higher one.
        raised = torch.cat([self.low[None], self.low + (self.high - self.low).diag_embed()])
        sums = constraints.sums(raised)
        self._rises = (sums[1:] - sums[0]).T * self.switches
        # A switch's parts are its children, and the columns that share a row with it alone.
        alone = reads[(reads & self.switches).sum(-1) == 1].to(like)
        self._parts = ((alone * ~self.switches).T @ (alone * self.switches)).clamp_max_(1)
        for child, rule in cube.conditions.rules.items() if self.rows else ():
            self._parts[child, [parent for parent, _ in rule]] = 1

    def __bool__(self) -> bool:
        return bool(self.rows)

    def mended(self, X: Tensor) -> Tensor:
        rules = self.constraints
        shares = (X - self.low) / (self.high - self.low).clamp_min(1e-300)
        # Ties fall by the digits of the point, so that no column is favoured.
        places = torch.arange(1, X.shape[-1] + 1, device=X.device).to(X).sqrt()
        lots = ((shares @ places + 1)[:, None] * places * 1e3).frac()
        use = shares @ self._parts + 1e-6 * lots
        for row in self.rows:
            slack = rules.sums(X)[:, row, None]
            side = -slack.sign() if rules.equal[row] else torch.ones_like(slack)
            flipped = torch.where(self.low == X, self.high, self.low)
            gain = (side * self._rises[row] * (flipped - X).sign()).clamp_min(0)
            order = torch.where(flipped > X, -use, use).argsort(-1)
            gain = gain.take_along_dim(order, -1)
            earlier = gain @ gain.new_ones(len(places), len(places)).triu(1)  # repeatable on CUDA
            needed = (gain > 0) & (earlier < -side * slack - 1e-9)
            X = torch.where(torch.zeros_like(needed).scatter_(-1, order, needed), flipped, X)
        return X
