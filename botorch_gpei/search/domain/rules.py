"""One constraint between the columns of X, as a door or a user of `Search` states it."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .columns import column_of
from .encoding import Encoding


@dataclass(frozen=True)
class Logic:
    """Holds where `every` one of its parts does, or else where any does.

    A part is a `Linear`, a function or more `Logic`, and reads only discrete columns.
    """

    every: bool
    parts: tuple[Any, ...]

    def leaves(self) -> Iterator[Any]:
        for part in self.parts:
            yield from part.leaves() if isinstance(part, Logic) else [part]


@dataclass(frozen=True)
class Linear:
    """`sum(X[columns] * weights)` is at least `rhs`, or `equal` to it.

    Attributes:
        name: What errors call it.
        tables: Columns that hold a place in a list, each with the numbers that those stand for.
        unless: Where this holds, the constraint does not apply.
        weighed: Whether this is an equality between amounts, which a result may miss a little.
    """

    columns: tuple[int, ...]
    weights: tuple[float, ...]
    rhs: float
    equal: bool = False
    name: str = "a constraint"
    tables: tuple[tuple[int, tuple[float, ...]], ...] = ()
    unless: Logic | None = None
    weighed: bool = False


class Nonlinear:
    """A user's function, as one of `n x d` points. It sees them in the dtype of the bounds.

    Attributes:
        needed: The columns that must all be active for it to apply.
    """

    def __init__(self, name: str, given: Any, cube: Encoding, dtype: torch.dtype) -> None:
        if isinstance(given, tuple | list) and len(given) == 2:
            if not given[1]:
                raise ValueError(f"{name} is between points; only those within one are supported")
            given = given[0]
        if not callable(given):
            raise TypeError(f"{name} must be a callable or (callable, True), got {given!r}")
        self.name = getattr(given, "name", name)
        self.function, self.dtype = given, dtype
        self.unless: Logic | None = getattr(given, "unless", None)
        named = getattr(given, "columns", None)
        self.columns = (
            list(range(cube.d)) if named is None else [column_of(name, i, cube.d) for i in named]
        )
        self.needed = getattr(given, "needed", [] if named is None else self.columns)
        self.batched = bool(getattr(given, "batched", False))
        self.mapped = False
        if not self.batched:
            try:
                torch.vmap(given)(cube.ends.to(dtype, copy=True))
                self.mapped = True
            except Exception:  # it branches on values, or leaves torch: call it point by point
                self.mapped = False

    def __call__(self, X: Tensor) -> Tensor:
        if not len(X):
            return X[:, 0]
        points = X.to(self.dtype, copy=True)
        if self.batched or self.mapped:
            values = (self.function if self.batched else torch.vmap(self.function))(points)
            values = torch.as_tensor(values, device=X.device)
        else:
            values = torch.stack([_tensor(self.function(x), X) for x in points])
        if values.dtype == torch.bool or values.numel() != len(X):
            raise ValueError(f"{self.name} must give one number for each point, >= 0 if allowed")
        return values.detach().to(X).reshape(-1)


def by_kind(rules: Collection[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """The linear inequalities, the equalities and the functions."""
    linear = [each for each in rules if isinstance(each, Linear)]
    functions = [each for each in rules if not isinstance(each, Linear)]
    return [e for e in linear if not e.equal], [e for e in linear if e.equal], functions


def named(name: str, given: Any) -> dict[str, Any]:
    """A user's list of constraints, each under the name of its place."""
    if given is not None and (not isinstance(given, Collection) or isinstance(given, str)):
        raise TypeError(f"{name} must be a list of constraints, got {given!r}")
    return {f"{name}[{i}]": each for i, each in enumerate(() if given is None else given)}


def _tensor(value: Any, like: Tensor) -> Tensor:
    dtype = like.dtype if isinstance(value, float) else None
    return torch.as_tensor(value, dtype=dtype, device=like.device)
