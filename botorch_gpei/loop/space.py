"""A search space: named parameters, and the one conversion to and from the unit cube."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from torch import Tensor

from .parameters import Choice, Float, Int, Parameter, Value

Params = dict[str, Value]
SpaceLike = Mapping[str, Parameter | tuple[float, float]]
MAX_COLUMNS = 512
_KINDS = {"float": Float, "int": Int, "choice": Choice}


class Space:
    def __init__(self, space: SpaceLike) -> None:
        if not isinstance(space, Mapping) or not space:
            raise ValueError(
                f"the space must map at least one name to a Float, Int or Choice, got {space!r}"
            )
        self.parameters = {name: _checked(name, given) for name, given in space.items()}
        self.columns: dict[str, slice] = {}
        used = 0
        for name, parameter in self.parameters.items():
            self.columns[name] = slice(used, used + parameter._columns)
            used += parameter._columns
        if used > MAX_COLUMNS:
            raise ValueError(
                f"the space has {used} dimensions, and the limit is {MAX_COLUMNS} "
                "(a Choice counts once for each of its choices)"
            )
        free = [name for name, parameter in self.parameters.items() if parameter._columns]
        self.free = len(free)
        # For each column, the place of its parameter among the free ones.
        self.owners = [i for i, n in enumerate(free) for _ in range(self.parameters[n]._columns)]
        self.dim = max(used, 1)  # a space with nothing free has one column, always 0.5
        self._rounded = [name for name in free if not isinstance(self.parameters[name], Float)]
        self.continuous = self.free > 0 and not self._rounded

    def accept(self, params: Mapping[str, Any]) -> Params:
        """A checked copy of a user's parameters, in plain types."""
        if not isinstance(params, Mapping):
            raise TypeError(f"parameters must be a dict, got {type(params).__name__}")
        if params.keys() != self.parameters.keys():
            missing = [name for name in self.parameters if name not in params]
            unknown = [name for name in params if name not in self.parameters]
            faults = {"missing": missing, "unknown": unknown}
            raise ValueError("; ".join(f"{k} parameters {v!r}" for k, v in faults.items() if v))
        accepted = {}
        for name, parameter in self.parameters.items():
            try:
                accepted[name] = parameter._accept(params[name])
            except ValueError as error:
                raise ValueError(f"parameter {name!r}: {error}") from None
        return accepted

    def encode(self, params: Params) -> list[float]:
        unit = [u for name, kind in self.parameters.items() for u in kind._encode(params[name])]
        return unit or [0.5]

    def decode(self, unit: Sequence[float]) -> Params:
        return {n: kind._decode(unit[self.columns[n]]) for n, kind in self.parameters.items()}

    def snap(self, U: Tensor) -> Tensor:
        """Round `... x dim` points to those that the space holds."""
        U = U.clone() if self.free else U.new_full(U.shape, 0.5)
        for name in self._rounded:
            parameter, columns = self.parameters[name], self.columns[name]
            assert not isinstance(parameter, Float)
            U[..., columns] = parameter._snap(U[..., columns])
        return U

    def to_json(self) -> list[dict[str, Any]]:
        words = {kind: word for word, kind in _KINDS.items()}
        return [
            {"name": n, "kind": words[type(p)], **asdict(p)} for n, p in self.parameters.items()
        ]

    @classmethod
    def from_json(cls, entries: list[dict[str, Any]]) -> Space:
        copies = [dict(entry) for entry in entries]
        named = [(entry.pop("name"), entry.pop("kind"), entry) for entry in copies]
        return cls({name: _KINDS[kind](**fields) for name, kind, fields in named})


def _checked(name: Any, given: Any) -> Parameter:
    if not isinstance(name, str):
        raise ValueError(f"a parameter's name must be a str, got {name!r}")
    if isinstance(given, tuple | list) and len(given) == 2:
        given = Float(*given)
    if not isinstance(given, Parameter):
        raise ValueError(
            f"parameter {name!r}: give a Float, an Int, a Choice or a (low, high) pair, "
            f"not {given!r}"
        )
    try:
        return given._checked()
    except ValueError as error:
        raise ValueError(f"parameter {name!r}: {error}") from None
