"""Categories that have a row of numbers each, by which a model can tell which are alike."""

from __future__ import annotations

import hashlib
import zlib
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy.stats import rankdata
from torch import Tensor

from .columns import Categories, Steps

MAX_DESCRIBED = 10_000  # values of one category
MAX_DESCRIPTORS = 10_000  # for each value
MAX_ENTRIES = 50_000_000  # of one table
_ROUNDING = 1e-12  # relative
_COORDINATES = 16  # more descriptors are reduced to so many principal components
_ONE_HOT = 32  # values; more are told apart by the bits of a number
_SKETCH = 64  # directions among which those components are sought
_PASSES = 4  # that turn those directions toward them


class Descriptors:
    """A checked table that never changes, with a row for each value. NaN is a missing entry."""

    def __init__(self, rows: Any, name: str = "descriptors") -> None:
        rows = rows.detach().cpu() if isinstance(rows, Tensor) else rows
        try:
            table = np.asarray(rows, dtype=float)
        except (TypeError, ValueError):
            raise ValueError(f"{name} must be rows of numbers, all of one length") from None
        if table.ndim != 2 or not table.size:
            raise ValueError(f"{name} must have a row for each value, got shape {table.shape}")
        if table.shape[1] > MAX_DESCRIPTORS or table.size > MAX_ENTRIES:
            raise ValueError(
                f"{name} has {len(table):,} rows of {table.shape[1]:,} numbers; the limits are "
                f"{MAX_DESCRIPTORS:,} in a row and {MAX_ENTRIES:,} in all"
            )
        self.table = np.array(table, order="C")
        self.table.flags.writeable = False
        low, high = np.fmin.reduce(table), np.fmax.reduce(table)
        self._varying = (low < high) & ~np.isclose(low, high, _ROUNDING, 0)
        self._varying = self._varying if self._varying.any() else low < high
        if len(table) > 1 and not self._varying.any():
            raise ValueError(f"{name} has no column that differs between its rows")

    @classmethod
    def from_bytes(cls, stored: bytes, rows: int) -> Descriptors:
        try:
            numbers = zlib.decompressobj().decompress(stored, 8 * MAX_ENTRIES + 8)
        except zlib.error as error:
            raise ValueError(f"descriptors cannot be unpacked: {error}") from None
        return cls(np.frombuffer(numbers, "<f8").reshape(rows, -1))

    def to_bytes(self) -> bytes:
        return zlib.compress(self.table.astype("<f8", copy=False).data, 1)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.table, dtype, copy=copy)

    def __len__(self) -> int:
        return len(self.table)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Descriptors) and self.digest == other.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    @cached_property
    def digest(self) -> str:
        return f"{len(self)}-{hashlib.sha256(self.table.data).hexdigest()[:32]}"

    @property
    def columns(self) -> int:
        """How many columns of the unit cube the category takes."""
        if len(self) <= 2:
            return len(self) - 1
        return _identity_columns(len(self)) + self._width

    @property
    def _width(self) -> int:
        return min(int(self._varying.sum()), _COORDINATES, len(self) - 1)

    @cached_property
    def coordinates(self) -> np.ndarray:
        """A few numbers in [0, 1] for each value, which keep the distances between their ranks.

        Ranks make the units and any outliers irrelevant. A missing entry gets the middle rank.
        """
        columns = np.ascontiguousarray(self.table.T[self._varying])
        for column in columns:
            known = ~np.isnan(column)
            column[known] = (_ranks(column[known]) - 0.5) / known.sum() - 0.5
        ranks = np.nan_to_num(columns, copy=False).T
        if ranks.shape[1] > self._width:
            ranks = _principal_components(ranks, self._width)
        return 0.5 + ranks / (2.1 * np.abs(ranks).max())


def _ranks(values: np.ndarray) -> np.ndarray:
    """Values that differ only by rounding tie, unless all do."""
    distinct, place = np.unique(values, return_inverse=True)
    rises = ~np.isclose(distinct[1:], distinct[:-1], _ROUNDING, 0)
    return rankdata(np.append(0, rises.cumsum())[place] if rises.any() else values)


class Described(Categories):
    """The first `identity` columns say which value it is, and the others hold its descriptors.

    Only the first are read when a point is decoded, so that costs little however many values
    there are. A fit gives each group a lengthscale, and so learns how far to trust descriptors.
    """

    def __init__(
        self, values: Steps | Tensor, descriptors: Descriptors, rows: Tensor, like: Tensor
    ) -> None:
        """`rows` has the row of the `descriptors` for each of the `values`."""
        super().__init__(values, like)
        self.identity = _identity_columns(self.count)
        self.columns = descriptors.columns
        index = torch.arange(self.count, device=like.device)
        places = torch.arange(self.identity, device=like.device)
        if self.count <= _ONE_HOT:
            self._powers = None
            identity = index[:, None] == places
        else:  # the numbers are spread over all that the bits can hold
            self._powers = 2**places
            numbers = (index * 2**self.identity + self.count - 1) // self.count
            identity = numbers[:, None] // self._powers % 2
        coordinates = like.new_tensor(descriptors.coordinates)[rows]
        self.codes = torch.cat([identity.to(like), coordinates], -1)

    def code_of(self, index: Tensor, like: Tensor) -> Tensor:
        return self.codes[index[..., 0]]

    def index_of(self, U: Tensor) -> Tensor:
        identity = U[..., : self.identity]
        if self._powers is None:
            return identity.argmax(-1, keepdim=True)
        numbers = ((identity > 0.5) * self._powers).sum(-1, keepdim=True)
        return numbers * self.count // 2**self.identity


def _principal_components(table: np.ndarray, count: int) -> np.ndarray:
    """By a randomised SVD, whose cost is linear in the table. It is exact for a small one."""
    directions = np.random.default_rng(0).standard_normal((table.shape[1], _SKETCH))
    for _ in range(_PASSES):
        directions = np.linalg.qr(table.T @ (table @ directions)).Q
    left, sizes, _ = np.linalg.svd(table @ directions, full_matrices=False)
    return (left * sizes)[:, :count]


def _identity_columns(count: int) -> int:
    return count if count <= _ONE_HOT else (count - 1).bit_length()
