"""`UnitModel`: the partitioned GP of one output, on the unit cube and in standardised units."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from botorch_gpei.models.algebra import LENGTHSCALE, MEAN, NOISE, NUGGET
from botorch_gpei.models.factors import Factors, MeanTerm
from botorch_gpei.models.kernels import BaseKernel, Radial
from botorch_gpei.models.tensor_table import spaced

from .cover import point_keys
from .factor_cache import FactorCache
from .observations import Observations
from .partition import Partition
from .queries import means, project
from .splits import MOST_UNSPLIT, NARROW_HALO, ChosenSplit, Split, halos_for
from .state import State

# Points (`n x d`), results, their noise variances or NaN, and factors on the cell's noise variance.
Data = tuple[Tensor, ...]


class UnitModel:
    """The numerical core. `PartitionedGP` puts it behind BoTorch's interface; the search does not.

    Properties with one entry for each cell are views of the model's tables: only read them.

    Args:
        state: The cover and the hyperparameters. Cells split further if `split` demands it.
        standardize: Whether the output scaling follows the data until the first fit.
        floored: Whether fitted cells add a nugget to every row's noise, as their fit does.
        factor: False leaves the factors to a fit, or to `factor_the_rest`.
        term: A part of the prior mean, in standardised units.
        postponed: Leaves even the splitting to those, since a first fit draws its own cover.
    """

    def __init__(
        self,
        state: State,
        data: Data,
        split: Split,
        kernel: BaseKernel,
        standardize: bool = False,
        floored: bool = True,
        factor: bool = True,
        term: MeanTerm | None = None,
        postponed: bool = False,
    ) -> None:
        self.kernel, self.term = kernel, term
        self.standardizes, self.floored = standardize, floored
        self.split = None if postponed else split
        self.rebuild(state, data, factor and not postponed)
        self.split, self._postponed = split, postponed

    def rebuild(self, state: State, data: Data, factor: bool = True) -> None:
        """Start again from this cover and these data. A cell without a `factor` has version 0."""
        U = data[0]
        split = self.split
        self._choice: tuple[Any, ...] = ()
        if isinstance(split, ChosenSplit):
            split = _chosen_split(state, U)
            self._choice = (split or state).halo, state.shared, state.chosen_at
        partition = Partition(Observations(U), split, state)
        if len(U):
            partition.add(*data)
        self._start_cache(partition, state, factor)
        self.fitted = state.fitted
        self._built_at, self._postponed = len(U), False

    def _start_cache(self, partition: Partition, state: State, factor: bool) -> None:
        like = partition.cells.theta
        floor = NUGGET if state.fitted and self.floored else 0.0
        shift, scale = state.shift.to(like.device), state.scale.to(like.device)
        cache = FactorCache(partition, self.kernel, self.term, shift, scale, floor)
        cache.refactor(partition.everything()[: None if factor else 0])
        self.cache = cache

    def draw_cover(self, state: State, most: int) -> Tensor:
        """Split, and return at most so many cells. Until `widen`, they alone have their halos."""
        self.rebuild(replace(state, halo=0), self.data, factor=False)
        chosen = spaced(self.num_cells, most, self.lower.device)
        self._set_halo(NARROW_HALO, chosen)
        self._choice, self._postponed = (NARROW_HALO, False, 0), True
        return chosen

    def widen(self, halo: int, shared: bool = False) -> None:
        """Note a fit's choice for cells that have no factors yet."""
        self._set_halo(halo, self.all_cells())
        self._choice, self._postponed = (halo, shared, self.num_observations), False

    def _set_halo(self, halo: int, cells: Tensor) -> None:
        self.cache.partition.widen(ChosenSplit(halo=halo), cells)
        self._start_cache(self.cache.partition, self.state, factor=False)

    def adopt(self, other: UnitModel) -> None:
        """Take over the cells of another model of the same data."""
        self.cache, self._choice, self._postponed = other.cache, other._choice, False

    def factor_the_rest(self) -> None:
        if self._postponed:
            self.rebuild(self.state, self.data)
        elif len(left := (self.versions == 0).nonzero()[:, 0]):
            self.cache.refactor(left)

    def add(self, U: Tensor, y: Tensor, var: Tensor, factor: Tensor) -> None:
        """Take in checked results, keeping the hyperparameters."""
        unsplit = self.split is not None and self.cache.partition.split is None
        if unsplit and self.num_rows + len(U) > MOST_UNSPLIT:
            both = zip(self.data, (U, y, var, factor), strict=True)
            return self.rebuild(self.state, tuple(map(torch.cat, both)))
        self.cache.add(U, y, var, factor)
        doubled = self.num_observations >= max(1, 2 * self._built_at)
        if self.standardizes and not self.fitted and doubled:
            self.rebuild(self.rescaled_state(), self.data)

    def rescaled_state(self) -> State:
        """The state, with the output scaling that suits the data if the model standardises."""
        return self.state.scaled_for(self.data[1]) if self.standardizes else self.state

    @property
    def data(self) -> Data:
        given = self.cache.partition.data.given
        return given.U, given.y, given.var, given.factor

    @property
    def state(self) -> State:
        cache, cells = self.cache, self.cache.partition.cells
        return State(
            cells.lower,
            cells.upper,
            cells.theta,
            cells.anchor,
            cache.shift,
            cache.scale,
            self.fitted,
            *self._choice,
        )

    @property
    def stamp(self) -> object:
        """An object that is replaced whenever the model changes."""
        return self.cache.stamp

    @property
    def cover(self) -> object:
        """An object that is replaced whenever the cells are numbered afresh."""
        return self.cache

    @property
    def shift(self) -> Tensor:
        return self.cache.shift

    @property
    def scale(self) -> Tensor:
        return self.cache.scale

    @property
    def num_observations(self) -> int:
        return len(self.cache.partition.data.given)

    @property
    def num_rows(self) -> int:
        """Replicates count once."""
        return len(self.cache.partition.data.rows)

    @property
    def num_cells(self) -> int:
        return len(self.cache.cells)

    @property
    def width(self) -> int:
        """The most training rows that a cell has room for."""
        return self.cache.width

    @property
    def lower(self) -> Tensor:
        return self.cache.partition.cells.lower

    @property
    def upper(self) -> Tensor:
        return self.cache.partition.cells.upper

    @property
    def observations(self) -> Tensor:
        return self.cache.partition.cells.observations

    @property
    def versions(self) -> Tensor:
        """Numbers that rise whenever a cell changes."""
        return self.cache.cells.version

    @property
    def prior_mean(self) -> Tensor:
        """At the middle of each cell."""
        theta = self.cache.partition.cells.theta
        if isinstance(self.kernel, Radial):
            return theta[:, MEAN]
        middles = (self.lower + self.upper) / 2 / theta[:, LENGTHSCALE].exp()
        return self.kernel.prior_mean(middles, theta[:, MEAN])

    @property
    def information_gain(self) -> Tensor:
        return self.cache.cells.information_gain

    def all_cells(self) -> Tensor:
        return self.cache.partition.everything()

    def lengthscale(self, cells: Tensor) -> Tensor:
        return self.cache.partition.cells.theta[cells, LENGTHSCALE].exp()

    def noise(self, cells: Tensor) -> Tensor:
        """The cells' learned noise deviations."""
        return (self.cache.partition.cells.theta[cells, NOISE] / 2).exp()

    def noise_at(self, U: Tensor) -> Tensor:
        """The learned noise variance in the cell of each of `... x d` points."""
        home = self.locate(U.reshape(-1, U.shape[-1])).view(U.shape[:-1])
        return self.cache.partition.cells.theta[home, NOISE].exp()

    def unstandardize(self, mean: Tensor) -> Tensor:
        return mean * self.cache.scale + self.cache.shift

    def standardize(self, y: Tensor) -> Tensor:
        return (y - self.cache.shift) / self.cache.scale

    def locate(self, U: Tensor) -> Tensor:
        """The home cell of each of `m x d` points."""
        return self.cache.partition.locate(U)

    def reaches(self, U: Tensor, home: Tensor) -> Tensor:
        """Whether each cell would train on each of `m` points: `cells x m`."""
        return self.cache.partition.reaches(slice(None), U, home)

    def factors(self, cells: Tensor, pending: Tensor | None = None) -> Factors:
        return self.cache.factors(cells, pending)

    def moments(
        self, U: Tensor, pending: Tensor | None = None, home: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The posterior mean and deviation at `m x d` points, with no floor on the latter."""
        home = self.locate(U) if home is None else home
        mean, variance = project(self.cache, U, home, pending)
        return mean, variance.sqrt()

    def means(self, U: Tensor) -> Tensor:
        """The mean alone, which costs far less."""
        return means(self.cache, U, self.locate(U))

    @torch.no_grad()
    def best_means(self, sign: float = 1.0, U: Tensor | None = None) -> Tensor:
        """Each cell's largest `sign` * mean at `U`, or at its own points; -inf if it has none."""
        cache = self.cache
        if U is None:
            return cache.cells.extremes[:, int(sign < 0)]
        home = self.locate(U)
        nothing = torch.full_like(cache.cells.jitter, -torch.inf)
        return nothing.scatter_reduce_(0, home, sign * means(cache, U, home), "amax")

    def own_points(self, cells: Tensor, sign: float = 1.0) -> tuple[Tensor, Tensor]:
        """The cells' `k x n x d` observed points, and `sign` * the mean there; -inf pads."""
        members, values = self.cache.own_means(cells, sign)
        return self.cache.points(members), values

    def best_points(self, most: int, sign: float = 1.0) -> tuple[Tensor, Tensor]:
        """About `most` points, the best few of the best cells, and `sign` * their means."""
        cells = self.best_means(sign).topk(min(most, self.num_cells)).indices
        U, means = self.own_points(cells, sign)
        means, best = means.topk(min(means.shape[-1], -(-most // len(cells))))
        held = means.isfinite()
        return U.take_along_dim(best.unsqueeze(-1), -2)[held], means[held]

    def own_results(self, cells: Tensor) -> Tensor:
        """The mean results at `own_points`, in the units in which they were given."""
        partition = self.cache.partition
        return partition.data.rows.y[partition.cells.members[cells]]

    def incumbent(self, sign: float = 1.0) -> tuple[Tensor, Tensor, Tensor]:
        """The observed point with the best mean (`d`), its cell (`1`) and its mean result."""
        cell = self.best_means(sign).argmax(0, keepdim=True)
        members, values = self.cache.own_means(cell, sign)
        rows = self.cache.partition.data.rows
        row = members[0, values.argmax(-1)]
        return rows.U[row][0], cell, self.standardize(rows.y[row][0])


def _chosen_split(state: State, U: Tensor) -> ChosenSplit | None:
    """None for one GP. If that has too many points, its cells get the widest halo for so many."""
    if not state.shared or len(state.theta) > 1:
        return ChosenSplit(halo=state.halo)
    rows = len(point_keys(U).unique())
    return None if rows <= MOST_UNSPLIT else ChosenSplit(halo=halos_for(rows)[-1])
