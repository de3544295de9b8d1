"""Tensors that grow along their first dimension at a constant amortised cost."""

from __future__ import annotations

import math
from typing import Any, Self

import torch
from torch import Tensor

# Batched work is cut into pieces whose temporaries have about so many elements. A CPU is fastest
# on pieces that fit in its cache, and a GPU pays for each piece with launches and waits.
_CPU_PIECE, _LARGEST_PIECE = 1 << 21, 1 << 28
_BYTES_EACH = 48  # of free memory for each such element, which leaves room for a few copies


def chunks(index: Tensor, elements_each: int) -> tuple[Tensor, ...]:
    if index.shape[0] * elements_each <= _CPU_PIECE:
        return (index,)
    return index.split(max(1, piece_elements(index.device) // elements_each))


def piece_elements(device: torch.device) -> int:
    """A power of two, so that a small change in free memory seldom changes the pieces."""
    if device.type == "cpu":
        return _CPU_PIECE
    room = max(_CPU_PIECE, int(min(_LARGEST_PIECE, free_bytes(device) / _BYTES_EACH)))
    return 1 << (room.bit_length() - 1)


def free_bytes(device: torch.device) -> float:
    """With what torch has reserved and does not use. Only CUDA says; others count as ample."""
    if device.type != "cuda":
        return math.inf
    idle = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + idle


def add_at(target: Tensor, index: Tensor, values: Tensor) -> Tensor:
    """`index_add_` in a fixed order. On CUDA that one sums by atomics, and this one sorts."""
    if target.device.type == "cpu":
        return target.index_add_(0, index, values)
    return target.index_put_((index,), values, accumulate=True)


def spaced(count: int, most: int, device: torch.device) -> Tensor:
    """At most `most` evenly spaced indices below `count`."""
    taken = min(count, most)
    return torch.arange(taken, device=device) * count // max(1, taken)


def recent_and_spaced(count: int, each: int, device: torch.device) -> Tensor:
    """The last `each` indices below `count`, after as many of the earlier ones."""
    older = max(0, count - each)
    return torch.cat([spaced(older, each, device), torch.arange(older, count, device=device)])


class Table:
    """Columns of one length, which a subclass declares.

    Each attribute is a view: write into it, never rebind it.
    """

    def __init__(self, **columns: Tensor) -> None:
        self._size = len(next(iter(columns.values())))
        self._store = columns
        self._expose()

    def __len__(self) -> int:
        return self._size

    def extend(self, extra: int, **columns: Tensor) -> None:
        """Add `extra` rows; the columns that are not given hold zeros."""
        start = self._size
        end = self._size + extra
        for name, old in self._store.items():
            if end > len(old):
                self._store[name] = old.new_zeros(end + end // 4, *old.shape[1:])
                self._store[name][:start] = old[:start]
        self._size = end
        for name, values in columns.items():
            self._store[name][start:end] = values
        self._expose()

    def widen(self, name: str, *shape: int) -> None:
        """Give each row of a column a larger `shape`, padded with zeros."""
        old = self._store[name]
        self._store[name] = torch.zeros(len(old), *shape, dtype=old.dtype, device=old.device)
        self._store[name][tuple(map(slice, old.shape))] = old
        self._expose()

    def _expose(self) -> None:
        for name, column in self._store.items():
            self.__dict__[name] = column[: self._size]

    def __getstate__(self) -> dict[str, Tensor]:
        return {name: self.__dict__[name].clone() for name in self._store}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Table.__init__(self, **state)

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return type(self)(**self.__getstate__())
