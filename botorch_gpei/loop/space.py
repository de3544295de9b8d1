"""A search space: named parameters, and their conversion to and from rows of numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch

from ..search.domain import MAX_COLUMNS, Domain
from .parameters import Choice, Float, Int, Parameter, Value

Params = dict[str, Value]
SpaceLike = Mapping[str, Parameter | tuple[float, float]]
_KINDS = {"float": Float, "int": Int, "choice": Choice}


class Space:
    def __init__(self, space: SpaceLike) -> None:
        if not isinstance(space, Mapping) or not space:
            raise ValueError(
                f"the space must map at least one name to a Float, Int or Choice, got {space!r}"
            )
        self.parameters = {name: _checked(name, given) for name, given in space.items()}
        if (used := sum(p._columns for p in self.parameters.values())) > MAX_COLUMNS:
            raise ValueError(
                f"the space has {used} dimensions, and the limit is {MAX_COLUMNS} "
                "(a Choice counts once for each of its choices)"
            )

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
        return [kind._encode(params[name]) for name, kind in self.parameters.items()]

    def decode(self, x: Sequence[float]) -> Params:
        return {
            n: p._decode(number) for (n, p), number in zip(self.parameters.items(), x, strict=True)
        }

    def search_arguments(self, device: torch.device) -> dict[str, Any]:
        """This space as `Search` takes it, with one column for each parameter."""
        kinds = dict(enumerate(self.parameters.values()))
        bounds = torch.tensor(
            [p._bounds for p in kinds.values()], dtype=torch.float64, device=device
        )
        return {
            "bounds": bounds.T,
            "discrete_dims": {
                i: range(p.low, p.high + 1, p.step) for i, p in kinds.items() if isinstance(p, Int)
            },
            "cat_dims": {
                i: range(len(p.choices)) for i, p in kinds.items() if isinstance(p, Choice)
            },
            "log_dims": [i for i, p in kinds.items() if not isinstance(p, Choice) and p.log],
        }

    def draw(self, rng: np.random.Generator) -> Params:
        """A uniform point."""
        domain = Domain(**self.search_arguments(torch.device("cpu")))
        return self.decode(domain.decode(torch.from_numpy(rng.random(domain.dim))).tolist())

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
