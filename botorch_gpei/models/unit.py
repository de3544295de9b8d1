"""What the higher floors may ask of a `PartitionedGP`."""

from __future__ import annotations

import torch
from torch import Tensor

from .algebra import LENGTHSCALE, MEAN, NOISE, Factors
from .partitioned import PartitionedGP
from .queries import means, project
from .state import State


class UnitModel:
    """A live view of a model on the unit cube, in standardised outputs.

    Properties with one entry for each cell are views of the model's tables: only read them.
    """

    def __init__(self, gp: PartitionedGP) -> None:
        self.gp = gp

    @property
    def stamp(self) -> object:
        """An object that is replaced whenever the model changes."""
        return self.gp._cache.stamp

    @property
    def cover(self) -> object:
        """An object that is replaced whenever the cells are numbered afresh."""
        return self.gp._cache

    @property
    def state(self) -> State:
        return self.gp._state

    @property
    def scale(self) -> Tensor:
        return self.gp._cache.scale

    @property
    def num_observations(self) -> int:
        return len(self.gp._cache.partition.data.given)

    @property
    def num_cells(self) -> int:
        return len(self.gp._cache.cells)

    @property
    def width(self) -> int:
        """The most training rows that a cell has room for."""
        return self.gp._cache.width

    @property
    def margin(self) -> Tensor:
        """By how much rounding may overshoot each of the bounds, in the user's units."""
        return self.gp._slack * self.gp.bounds.abs().amax(0)

    @property
    def lower(self) -> Tensor:
        return self.gp._cache.partition.cells.lower

    @property
    def upper(self) -> Tensor:
        return self.gp._cache.partition.cells.upper

    @property
    def observations(self) -> Tensor:
        return self.gp._cache.partition.cells.observations

    @property
    def versions(self) -> Tensor:
        """Numbers that rise whenever a cell changes."""
        return self.gp._cache.cells.version

    @property
    def prior_mean(self) -> Tensor:
        return self.gp._cache.partition.cells.theta[:, MEAN]

    @property
    def information_gain(self) -> Tensor:
        return self.gp._cache.cells.information_gain

    def all_cells(self) -> Tensor:
        return self.gp._cache.partition.everything()

    def lengthscale(self, cells: Tensor) -> Tensor:
        return self.gp._cache.partition.cells.theta[cells, LENGTHSCALE].exp()

    def noise(self, cells: Tensor) -> Tensor:
        """The cells' learned noise deviations."""
        return (self.gp._cache.partition.cells.theta[cells, NOISE] / 2).exp()

    def to_unit(self, X: Tensor, name: str | None = None) -> Tensor:
        """With a `name` for its errors, `X` is checked as a user's argument."""
        return self.gp._to_unit(X if name is None else self.gp._check_points(X, name))

    def from_unit(self, U: Tensor) -> Tensor:
        return self.gp._from_unit(U)

    def unstandardize(self, mean: Tensor) -> Tensor:
        return mean * self.gp._cache.scale + self.gp._cache.shift

    def standardize(self, y: Tensor) -> Tensor:
        return (y - self.gp._cache.shift) / self.gp._cache.scale

    def locate(self, U: Tensor) -> Tensor:
        """The home cell of each of `m x d` points."""
        return self.gp._cache.partition.locate(U)

    def reaches(self, U: Tensor, home: Tensor) -> Tensor:
        """Whether each cell would train on each of `m` points: `cells x m`."""
        return self.gp._cache.partition.reaches(slice(None), U, home)

    def factors(self, cells: Tensor, pending: Tensor | None = None) -> Factors:
        return self.gp._cache.factors(cells, pending)

    def moments(
        self, U: Tensor, pending: Tensor | None = None, home: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The posterior mean and deviation at `m x d` points, with no floor on the latter."""
        home = self.locate(U) if home is None else home
        mean, variance = project(self.gp._cache, U, home, pending)
        return mean, variance.sqrt()

    def means(self, U: Tensor) -> Tensor:
        """The mean alone, which costs far less."""
        return means(self.gp._cache, U, self.locate(U))

    @torch.no_grad()
    def best_means(self, sign: float = 1.0, U: Tensor | None = None) -> Tensor:
        """Each cell's largest `sign` * mean at `U`, or at its own points; -inf if it has none."""
        cache = self.gp._cache
        if U is None:
            return cache.cells.extremes[:, int(sign < 0)]
        home, nothing = self.locate(U), torch.full_like(cache.cells.jitter, -torch.inf)
        return nothing.scatter_reduce_(0, home, sign * means(cache, U, home), "amax")

    def own_points(self, cells: Tensor, sign: float = 1.0) -> tuple[Tensor, Tensor]:
        """The cells' `k x n x d` observed points, and `sign` * the mean there; -inf pads."""
        members, values = self.gp._cache.own_means(cells, sign)
        return self.gp._cache.points(members), values

    def own_results(self, cells: Tensor) -> Tensor:
        """The mean results at `own_points`, in the units in which they were given."""
        partition = self.gp._cache.partition
        return partition.data.rows.y[partition.cells.members[cells]]

    def leader(self) -> tuple[Tensor, Tensor, Tensor]:
        """The observed point with the highest mean (`d`), its cell (`1`) and its mean result."""
        cache, cell = self.gp._cache, self.best_means().argmax(0, keepdim=True)
        members, values = cache.own_means(cell, 1.0)
        rows, row = cache.partition.data.rows, members[0, values.argmax(-1)]
        return rows.U[row][0], cell, (rows.y[row][0] - cache.shift) / cache.scale

    def add(self, U: Tensor, y: Tensor, var: Tensor, factor: Tensor) -> None:
        """`update`, without its checks, for a fitted model whose bounds are the unit cube.

        Where `var` is NaN, the noise variance is the cell's times `factor`.
        """
        self.gp._cache.add(U, U, y, var, factor)
