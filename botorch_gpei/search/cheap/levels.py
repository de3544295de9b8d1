"""The fidelities of a problem: the level that counts, the cheap ones, and their usual costs."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from botorch_gpei.search.domain.domain import Domain
from botorch_gpei.search.domain.errors import NoAllowedPoint
from botorch_gpei.search.domain.parameter import Column

_CHEAP = 1 / 8  # of the cost of a full evaluation, at which numeric fidelities are tried
_LEAST_SHARE = 0.01  # of that cost, for a range that reaches zero
_NAMED_SHARE = 0.1  # for a level that has no number, until its costs are known
_MOST_LEVELS = 16
_VALUES = 257  # of a range, among which the cheap one is sought

Level = dict[int, float]  # values for the columns of the fidelities


def usual_share(column: Column, x: float) -> float:
    """The cost at an entry of a fidelity, as a share of that at its full level.

    It is in proportion to the number; or to its inverse, if the full level is the lowest.
    """
    assert column.full is not None
    if not column.has_amounts:
        return 1.0 if x == column.full else _NAMED_SHARE
    low, high, full = column.low, column.high, column.full
    if amounts := column.amounts:
        low, high, full, x = min(amounts), max(amounts), amounts[round(full)], amounts[round(x)]
    if low > 0 and x > 0:
        return x / full if full > low else full / x
    start = low if full > low else high
    return max((x - start) / (full - start), _LEAST_SHARE) if full != start else 1.0


class Levels:
    """It is false for a problem without a fidelity.

    Attributes:
        full: The level that counts.
        cheap: Those among which the search chooses.
        at_full: The part of the domain at the full level.
    """

    def __init__(self, columns: Sequence[Column], domain: Domain) -> None:
        self._columns = {i: column for i, column in enumerate(columns) if column.full is not None}
        self._domain = domain
        full = {i: c.full for i, c in self._columns.items() if c.full is not None}
        try:
            self.at_full = domain.fixing(full) if full else domain
        except NoAllowedPoint as error:
            raise ValueError(f"at the full level of the fidelity, {error.cause}") from None
        self.full: Level = dict(self.at_full.fixed)
        each = [self._cheap_values(i) for i in self.full]
        levels = (dict(zip(self.full, values, strict=True)) for values in itertools.product(*each))
        self.cheap = [x for x in itertools.islice(levels, _MOST_LEVELS) if x != self.full]

    def __bool__(self) -> bool:
        return bool(self.full)

    @property
    def have_amounts(self) -> bool:
        return all(column.has_amounts for column in self._columns.values())

    def is_full(self, X: Tensor) -> Tensor:
        """For `n x d` points. A fidelity that is inactive lowers nothing."""
        if not (columns := list(self.full)):
            return torch.ones_like(X[:, 0], dtype=torch.bool)
        margin = self._domain.precision * self._domain.bounds.abs().amax(0)[columns]
        there = (X - self.moved(X, self.full))[:, columns].abs() <= margin
        return (there | ~self._domain.active(X)[:, columns]).all(-1)

    def moved(self, X: Tensor, level: Mapping[int, float]) -> Tensor:
        X = X.clone()
        X[:, list(level)] = X.new_tensor(list(level.values()))
        return X

    def raised(self, X: Tensor) -> Tensor:
        """The codes of evaluated points, as moved to the full level."""
        return self._domain.encode_given(self.moved(X, self.full))

    def log_shares(self, X: Tensor) -> Tensor:
        """Of the usual costs of `n x d` points, as shares of those at the full level."""
        total, active = torch.zeros_like(X[:, 0]), self._domain.active(X)
        for i, column in self._columns.items():
            values, places = X[:, i].unique(return_inverse=True)
            shares = X.new_tensor([usual_share(column, x) for x in values.tolist()])
            total += shares.log()[places] * active[:, i]
        return total

    def _cheap_values(self, i: int) -> list[float]:
        """Every name; or the number that gives this fidelity its part in the saving."""
        column, domain = self._columns[i], self._domain
        values = self._some_values(i)
        X = domain.decode(self.at_full.sample(8, torch.Generator(values.device).manual_seed(0)))
        X = X.repeat(len(values), 1, 1)
        X[..., i] = values[:, None]
        allowed = values[domain.allows(X).any(-1)]
        values = torch.cat([allowed, X.new_tensor([self.full[i]])]).unique()
        if not column.has_amounts:
            return values.tolist()
        numeric = sum(each.has_amounts for each in self._columns.values())
        shares = values.new_tensor([usual_share(column, x) for x in values.tolist()])
        return [float(values[(shares / _CHEAP ** (1 / numeric)).log().abs().argmin()])]

    def _some_values(self, i: int) -> Tensor:
        """From all over a column's range: its steps, or round numbers."""
        domain = self._domain
        low, high = domain.ends[:, i]
        places = torch.linspace(0, 1, _VALUES, dtype=low.dtype, device=low.device)
        values = low * (high / low) ** places if low > 0 else low.lerp(high, places)
        if i in domain.grids:
            return domain.grids[i].nearest(values).unique()
        return values.new_tensor([float(f"{x:.2g}") for x in values.tolist()]).clamp(low, high)
