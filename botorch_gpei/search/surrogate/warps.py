"""What `"auto"` does to results before a GP sees them: poor ones are clipped and compressed.

A warp's `unit` is half the range of the ordinary results. Many constants are given in it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

_QUANTILES = 0.6, 0.3, 0.1  # of the gaps, as widths of ever stronger compressions
_JUMP = (
    100.0  # a result this many times further below the best than the next is a penalty or a blunder
)
_DEEPEST = 3.0  # in units, of which the worst ordinary result has two
_EARLY = 16  # the first results come from all over the space, and show what is ordinary


@dataclass(frozen=True)
class OutputWarp:
    """With gap = (top - y) / unit, clipped: y -> -width asinh(gap / width).

    That is linear near the best result and logarithmic far below it. Above `top`, and with an
    infinite width, it is linear.
    """

    top: float
    unit: float
    flat: bool  # whether all results were equal, so that `unit` is a guess
    width: float = math.inf
    strength: int = 0
    averaged: bool = False  # whether only the results' plain average counts, as for a chance

    def gap(self, y: Tensor) -> Tensor:
        return ((self.top / 2 - y / 2) / self.unit * 2).clamp(-1e100, _DEEPEST)

    def apply(self, y: Tensor) -> Tensor:
        gap = self.gap(y)
        if self.strength:
            gap = torch.where(gap > 0, self.width * (gap / self.width).asinh(), gap)
        return -gap

    def __call__(self, y: Tensor, sem: Tensor) -> tuple[Tensor, Tensor]:
        """The warped results and their noise variances."""
        return self.apply(y), (sem / self.unit * self.slope(y)).square().clamp_max(1e100)

    def slope(self, y: Tensor) -> Tensor:
        """The derivative of the warp, times `unit`."""
        return (self.gap(y).clamp_min(0) / self.width).square().add(1).rsqrt()

    def expand(self, z: Tensor) -> Tensor:
        """Undo the compression. Below the clipping it goes on in a line, rather than explode."""
        if not self.strength:
            return z
        inside = z.clamp(-self.width * math.asinh(_DEEPEST / self.width), 0)
        return self.width * (inside / self.width).sinh() + (z - inside)

    def invert(self, z: Tensor) -> Tensor:
        return self.top + self.expand(z) * self.unit

    def restore(self, mean: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
        """A warped estimate and its error, in the results' own units."""
        error = (self.expand(mean + deviation) - self.expand(mean - deviation)) / 2
        return self.invert(mean), error * self.unit

    def linear(self) -> OutputWarp:
        return replace(self, width=math.inf, strength=0)

    def without_blunders(self, y: Tensor) -> Tensor:
        """`y` with NaN, as for a failure, in place of results far below the ordinary ones."""
        if self.flat:
            return y
        return y.masked_fill((self.top / 2 - y / 2) / _JUMP > self.unit, torch.nan)

    def outgrown_by(self, y: Tensor) -> bool:
        """Whether these new results are on a scale that this warp knows nothing of."""
        gap = self.gap(y)
        return bool((gap != 0).any() if self.flat else (gap < -_JUMP).any())

    def widths(self, y: Tensor, shares: Tensor) -> list[float]:
        """The gaps above which these shares of the results lie."""
        return self.gap(y).quantile(shares).tolist()


@dataclass(frozen=True)
class LimitWarp(OutputWarp):
    """For a constraint. Only results near its limit, `top`, matter: both sides are compressed."""

    first: float = 0.0  # result; while the warp is flat, all others equal it

    def gap(self, y: Tensor) -> Tensor:
        return ((self.top - y) / self.unit).clamp(-1e100, 1e100)

    def apply(self, y: Tensor) -> Tensor:
        return self.width * (self.gap(y) / -self.width).asinh() if self.strength else -self.gap(y)

    def slope(self, y: Tensor) -> Tensor:
        return (self.gap(y) / self.width).square().add(1).rsqrt()

    def expand(self, z: Tensor) -> Tensor:
        return self.width * (z / self.width).clamp(-200, 200).sinh() if self.strength else z

    def linear(self) -> OutputWarp:
        """It is linear at the limit already, and a local model needs no more."""
        return self

    def without_blunders(self, y: Tensor) -> Tensor:
        return y

    def outgrown_by(self, y: Tensor) -> bool:
        if self.flat:
            return bool((y != self.first).any())
        return not self.strength and bool((self.gap(y).abs() > _JUMP).any())

    def widths(self, y: Tensor, shares: Tensor) -> list[float]:
        return [] if self.averaged else self.gap(y).abs().quantile(shares).tolist()


def is_pass_or_fail(y: Tensor, sem: Tensor) -> bool:
    """Whether a constraint's results are verdicts, which say nothing of the room to spare.

    They are if they repeat, and have only two values or pass only by being exactly at the limit.
    """
    y = y[~y.isnan()]
    passed = y[y >= 0]
    if (sem > 0).any() or (passed != passed[:1]).any():
        return False
    values = y.unique()
    return len(values) < len(y) and (len(values) == 2 or bool(values[-1] == 0))


def around_limit(y: Tensor, sem: Tensor) -> OutputWarp:
    """The uncompressed warp for a constraint's results; NaN is passed over.

    Between verdicts the limit lies halfway, so that a model can be sure of a pass.
    """
    limit = 0.0
    if is_pass_or_fail(y, sem):
        failed = y[y < 0]
        nearest_failure = float(failed.max()) if len(failed) else -1.0
        limit = (float(y.nan_to_num(-math.inf).max()) + nearest_failure) / 2
    y = y[~y.isnan()]
    unit = float((y - limit).abs().max()) or 1.0
    return LimitWarp(limit, unit, flat=bool((y == y[0]).all()), first=float(y[0]))


def clipping(y: Tensor, sem: Tensor) -> OutputWarp:
    """The linear warp for results in the order they came; NaN is passed over.

    Going down from the best result, the ordinary ones end at the first jump in the gap by a factor
    of `_JUMP`. Jumps above the middle of the early results do not count: a search that has
    converged makes those itself.
    """
    y = y[~y.isnan()]
    top = float(y.max())
    halves = (top / 2 - y / 2).unique()  # half gaps cannot overflow
    early = (top / 2 - y[:_EARLY] / 2).unique()
    counts = (halves[:-1] >= early[(len(early) - 1) // 2]) & (halves[:-1] > 0)
    jumps = counts & (halves[1:] / _JUMP > halves[:-1])
    unit = float(torch.cat([halves[:-1][jumps], halves[-1:]])[0])
    return OutputWarp(top, unit or float(sem.nan_to_num().max()) or abs(top) or 1.0, flat=not unit)


def compressions(linear: OutputWarp, y: Tensor, earlier: OutputWarp | None) -> list[OutputWarp]:
    """The warps worth trying: all, or the earlier choice and then its neighbours in strength."""
    shares = y.new_tensor(_QUANTILES)
    widths = linear.widths(y, shares) if len(shares) else []
    warps = [linear]
    warps += [replace(linear, width=w, strength=i) for i, w in enumerate(widths, 1) if w > 0]
    if earlier is None:
        return warps
    last = min(earlier.strength, len(warps) - 1)
    return [warps[i] for i in (last, last - 1, last + 1) if 0 <= i < len(warps)]
