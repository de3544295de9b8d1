"""The one conversion between X and the unit cube."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from botorch_gpei._utils import checks

from .columns import (
    MAX_CATEGORIES,
    Categories,
    EvenGrids,
    Grid,
    Scale,
    Steps,
    column_of,
    read_values,
)
from .conditions import Conditions
from .descriptors import MAX_DESCRIBED, Described
from .parameter import Column

MAX_COLUMNS = 512
_FLOAT32 = 2e-7  # the share by which its rounding moves a number


def precision_of(dtype: torch.dtype) -> float:
    """The share of its bounds by which rounding may have moved a user's number."""
    return 4 * torch.finfo(dtype).eps


class Encoding:
    """Points `X` have the user's `d` columns; points `U` have `dim`, on the unit cube, in float64.

    A column of X with a single value has no column in U, and a category has one for each value,
    unless it is `Described`. An inactive column has the code at the centre of its values, which is
    as near to each of them as one code can be.

    Attributes:
        free: How many columns of X have more than one value.
        owners: For each column of U, the place of its column of X among those.
        described: The categories that have descriptors.
        box: None, or the `2 x dim` part of the cube to which points are confined.
        fixed: The columns of X that are held at one value.
        takes_any_step: Whether given points may lie between the values of an ordered column.
    """

    def __init__(
        self,
        parameters: Sequence[Column],
        device: torch.device,
        dtype: torch.dtype,
        takes_any_step: bool,
    ) -> None:
        self.d = len(parameters)
        low, high = [c.low for c in parameters], [c.high for c in parameters]
        self.bounds = torch.tensor([low, high], dtype=torch.float64, device=device)
        self.precision = precision_of(dtype)
        self.logs = logs = {i for i, column in enumerate(parameters) if column.log}
        self.grids = {
            i: self._grid(i, column)
            for i, column in enumerate(parameters)
            if column.levels is not None
        }
        self.described = {i: g for i, g in self.grids.items() if isinstance(g, Described)}
        self.slices: list[slice] = []
        self.owners: list[int] = []
        self.free = 0
        for i in range(self.d):
            width = self.grids[i].columns if i in self.grids else int(low[i] < high[i])
            self.slices.append(slice(len(self.owners), len(self.owners) + width))
            self.owners += [self.free] * width
            self.free += bool(width)
        self.dim = max(len(self.owners), 1)  # with nothing free there is one column, always 0.5
        if self.dim > MAX_COLUMNS:
            raise ValueError(
                f"the space has {self.dim} dimensions, and the limit is {MAX_COLUMNS} "
                "(a category counts once for each of its values)"
            )
        reals = [i for i in range(self.d) if i not in self.grids and low[i] < high[i]]
        self._reals = self._index(reals), self._index([self.slices[i].start for i in reals])
        ends = self.bounds[:, self._reals[0]]
        self._scale = Scale(ends[0], ends[1], [i in logs for i in reals])
        self._varying = {i: grid for i, grid in self.grids.items() if grid.columns}
        even = {
            i: g
            for i, g in self._varying.items()
            if type(g) is Grid and isinstance(g.values, Steps)
        }
        # Columns of X, their columns of U, and what converts them.
        self._coders: list[tuple[Tensor | slice, Tensor | slice, Grid | EvenGrids]] = [
            (slice(i, i + 1), self.slices[i], grid)
            for i, grid in self._varying.items()
            if i not in even
        ]
        if even:
            columns = self._index([self.slices[i].start for i in even])
            self._coders.append((self._index(list(even)), columns, EvenGrids(list(even.values()))))
        self.ends = self.bounds.clone()  # the least and the greatest value of each column
        for i, grid in self.grids.items():
            self.ends[:, i] = grid.ends
        self.conditions = Conditions(parameters, self.grids, self.precision)
        sources = [i for i, part in enumerate(self.slices) for _ in range(part.start, part.stop)]
        self.sources = self._index(sources or [0])  # for each column of U, its column of X
        widths = self.sources.bincount()[self.sources]
        self._centre = widths.clamp_min(2).to(self.bounds).reciprocal()
        for i, grid in self.described.items():
            self._centre[self.slices[i]] = grid.codes.mean(0)
        self.box: Tensor | None = None
        self.fixed: dict[int, float] = {}
        self.takes_any_step = takes_any_step

    def check_shape(self, X: Tensor, name: str) -> None:
        if not isinstance(X, Tensor):
            raise TypeError(f"{name} must be a tensor, got {type(X).__name__}")
        if X.ndim != 2 or X.shape[-1] != self.d:
            raise ValueError(f"{name} must have shape n x {self.d}, got {tuple(X.shape)}")
        if X.device != self.bounds.device:
            raise ValueError(f"{name} is on {X.device}, and bounds on {self.bounds.device}")

    def check(self, X: Tensor, name: str) -> Tensor:
        """A user's `n x d` points, in float64. Rounding may have moved them a little."""
        self.check_shape(X, name)
        rounding = 4 * torch.finfo(X.dtype).eps if X.is_floating_point() else 0.0
        margin = max(rounding, self.precision) * self.bounds.abs().amax(0)
        X = X.detach().double()
        sound = (X - X.clamp(*self.bounds)).abs() <= margin
        listed = sound.clone()
        for i, grid in self.grids.items():
            if self.takes_any_step and not isinstance(grid, Categories):
                continue
            listed[:, i] &= (X[:, i] - grid.nearest(X[:, i])).abs() <= margin[i]
        if not listed.all():
            row, i = (~listed).nonzero()[0].tolist()
            low, high = self.bounds[:, i].tolist()
            kind = "cat_dims" if isinstance(self.grids.get(i), Categories) else "discrete_dims"
            fault = f"not listed in {kind}" if sound[row, i] else f"outside bounds [{low}, {high}]"
            raise ValueError(f"{name} has {float(X[row, i])} in row {row}, column {i}: {fault}")
        return X

    def active(self, X: Tensor) -> Tensor:
        """Which entries of `... x d` points make a difference."""
        return self.conditions.active(X)

    def encode(self, X: Tensor) -> Tensor:
        """The codes of the points, with each stepped column at its nearest value."""
        return self._encode(X, None)

    def code_of(self, column: int, value: Tensor) -> Tensor:
        """The columns of the cube for one value (`1`) of a column of X, where that is active."""
        if column in self.grids:
            return self.grids[column].encode(value)[: self.grids[column].columns]
        U = self.ends[0].new_zeros(self.dim)
        U[self._reals[1]] = self._scale.encode(value.expand(len(self._reals[0])))
        return U[self.slices[column]]

    def encode_given(self, X: Tensor) -> Tensor:
        """The codes of checked points, as they were really evaluated."""
        return self._encode(X, 1e-13 * self.bounds.abs().amax(0) if self.takes_any_step else None)

    def encode_anywhere(self, X: Tensor) -> Tensor:
        """The codes of `n x d` points of another space, which may lie beyond the cube.

        They have NaN for NaN, for a value that no category here has, and for no place on a log
        scale.
        """
        U = X.new_full((len(X), self.dim), torch.nan)
        U[:, self._reals[1]] = self._scale.place(X[:, self._reals[0]])
        filled = torch.where(X.isfinite(), X, self.ends[0])
        for i, grid in self._varying.items():
            x = X[:, i : i + 1]
            if isinstance(grid, Categories):
                nearest = grid.nearest(filled[:, i : i + 1])
                listed = (x - nearest).abs() <= _FLOAT32 * nearest.abs()
                U[:, self.slices[i]] = grid.encode(nearest).masked_fill(~listed, torch.nan)
            else:
                U[:, self.slices[i]] = grid.scale.place(x)
        # Where a parent is unknown, a column that has a value was active.
        sure = X.isnan() | ~X[:, self.conditions.parents].isnan().any(-1, keepdim=True)
        inactive = (~self.active(filled) & sure & ~X.isnan().all(0))[:, self.sources]
        return torch.where(inactive, self._centre, U.nan_to_num(*[torch.nan] * 3))

    def _encode(self, X: Tensor, rounding: Tensor | None) -> Tensor:
        U = X.new_full((*X.shape[:-1], self.dim), 0.5)
        if len(self._reals[0]):
            U[..., self._reals[1]] = self._scale.encode(X[..., self._reals[0]])
        for source, columns, grid in self._coders:
            x = X[..., source]
            codes = grid.encode(x) if rounding is None else grid.encode_between(x, rounding[source])
            U[..., columns] = codes
        return self._blanked(U, X) if self.conditions else U

    def decode(self, U: Tensor) -> Tensor:
        X = self.ends[0].expand(*U.shape[:-1], -1).clone()
        if len(self._reals[0]):
            X[..., self._reals[0]] = self._scale.decode(U[..., self._reals[1]])
        for source, columns, grid in self._coders:
            X[..., source] = grid.decode(U[..., columns])
        for i, value in self.fixed.items():
            X[..., i] = value
        return X

    def round(self, U: Tensor) -> Tensor:
        """The nearest codes of points to `... x dim` points of the cube."""
        if not self.free:
            return torch.full_like(U, 0.5)
        U = U.clone() if self.box is None else U.clamp(*self._held)
        for _, columns, grid in self._coders:
            U[..., columns] = grid.snap(U[..., columns])
        if not self.conditions:
            return U
        X = self.ends[0].expand(*U.shape[:-1], -1).clone()
        for i in self.conditions.parents:
            if i in self._varying:
                X[..., i : i + 1] = self.grids[i].decode(U[..., self.slices[i]])
        return self._blanked(U, X)

    def evenly(self, shares: Tensor) -> Tensor:
        """Points of the cube from `n x free` numbers in [0, 1), with even categories."""
        U = shares[:, self.owners or [0]]
        for i, grid in self._varying.items():
            if isinstance(grid, Categories) and grid.columns > 1:
                chosen = (U[:, self.slices[i].start, None] * grid.count).long()
                U[:, self.slices[i]] = grid.code_of(chosen, U)
        return U

    def _hold(self, features: Mapping[int, float]) -> None:
        """Confine this cube to the points that have these values wherever they are active."""
        X = self.ends[0].clone()
        fixed = dict(self.fixed)
        for column, value in features.items():
            i = column_of("fixed_features", column, self.d)
            value = value.item() if isinstance(value, Tensor) and value.numel() == 1 else value
            fixed[i] = checks.finite(f"fixed_features[{column}]", value)
        columns = self._index(list(fixed))
        X[columns] = X.new_tensor(list(fixed.values()))
        X = self.check(X[None], "fixed_features")[0]
        U = X.new_full((self.dim,), 0.5)
        for i in fixed:
            if i in self.grids:
                X[i] = self.grids[i].nearest(X[i : i + 1])[0]
            U[self.slices[i]] = self.code_of(i, X[i : i + 1])
        held = torch.isin(self.sources, columns)
        self.fixed = {i: float(X[i]) for i in fixed}
        self.ends = self.ends.clone()
        self.ends[:, columns] = X[columns]
        self._held = low, high = torch.where(held, U, 0.0), torch.where(held, U, 1.0)
        wide = torch.isin(self.sources, self._index(list(self.conditions.rules)))
        reach = low.minimum(self._centre), high.maximum(self._centre)
        self.box = torch.where(wide, torch.stack(reach), torch.stack(self._held))

    def _blanked(self, U: Tensor, X: Tensor) -> Tensor:
        return torch.where(self.active(X)[..., self.sources], U, self._centre)

    def _grid(self, i: int, column: Column) -> Grid:
        """The rows of its descriptors are in the order of its levels."""
        given: Any = column.allowed(self.precision)
        name = f"{'discrete_dims' if column.ordered else 'cat_dims'}[{i}]"
        values = read_values(name, given, self.bounds)
        if column.ordered:
            return Grid(values, column.log, self.bounds)
        plain, table = Categories(values, self.bounds), column.descriptors
        if plain.count > (most := MAX_CATEGORIES if table is None else MAX_DESCRIBED):
            raise ValueError(f"{name} has over {most:,} values")
        if table is None:
            return plain
        if not len(table) == len(given) == plain.count:
            raise ValueError(
                f"descriptors[{i}] has {len(table)} rows, and needs one for each of the "
                f"{plain.count} values of {name}, which must not repeat"
            )
        if plain.count <= 2:  # there is only one distance, which the fit learns anyway
            return plain
        return Described(values, table, self.bounds.new_tensor(given).argsort(), self.bounds)

    def _index(self, columns: list[int]) -> Tensor:
        return torch.tensor(columns, dtype=torch.long, device=self.bounds.device)
