"""Pickles of the public classes: plain, versioned data that names no private module.

An object may add a cache of what it has worked out from those data. Only the very code that wrote
a cache reads it, so no release is bound by its layout. Any other code works it all out again.
"""

from __future__ import annotations

import copyreg
import dataclasses
import sys
import zlib
from collections.abc import Iterator, KeysView, Mapping, ValuesView
from copy import deepcopy
from functools import cache, partial
from pathlib import Path
from pkgutil import resolve_name
from types import FunctionType, MethodType
from typing import Any, Self, get_origin

import numpy as np
import torch

from botorch_gpei.migrations import pickles

State = dict[str, Any]

_ATOMS = {int, float, str, bool, type(None)}
_NODE = "cached object"  # the key that marks a dict which stands for one
_PUBLIC_MODULES = "botorch_gpei", "botorch_gpei.integrations.optuna"


@dataclasses.dataclass(frozen=True)
class _PublicName:
    """Stands for the class of this name, and is unpickled as that class."""

    name: str

    def __call__(self, *arguments: Any) -> Any:
        return resolve_name(self.name)(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return resolve_name, (self.name,)


def public_name(kind: type) -> _PublicName | None:
    for module in _PUBLIC_MODULES:
        if getattr(sys.modules.get(module), kind.__name__, None) is kind:
            return _PublicName(f"{module}:{kind.__name__}")
    return None


class PlainPickle:
    """By default the data are the fields of a dataclass, which its constructor takes back."""

    def _to_plain(self) -> State:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]

    def _from_plain(self, state: State) -> None:
        self.__init__(**state)  # type: ignore[misc]

    def __reduce_ex__(self, protocol: Any) -> Any:
        """Name a public class as users import it, and not by the module that defines it today."""
        if (name := public_name(type(self))) is None:
            return super().__reduce_ex__(protocol)
        return copyreg._reconstructor, (name, object, None), self.__getstate__()  # type: ignore[attr-defined]

    def __getstate__(self) -> State:
        return {"pickle version": pickles.VERSION, **self._to_plain()}

    def __setstate__(self, state: State) -> None:
        plain = pickles.upgraded(state, (kind.__name__ for kind in type(self).__mro__))
        if plain is None:
            self.__class__ = pickles.Unreadable  # type: ignore[assignment]
        else:
            self._from_plain(plain)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__setstate__(self.__getstate__())
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(deepcopy(vars(self), memo))
        return twin


class Cached(PlainPickle):
    """A class whose pickle has a cache of all its attributes, unless it lies in another's cache.

    Its own attributes are private. The public ones, which a user or a subclass added, are kept.
    """

    def __getstate__(self) -> State:
        added = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return super().__getstate__() | {"added": added, "cache": to_cache(vars(self))}

    def __setstate__(self, state: State) -> None:
        if (cached := from_cache(state.get("cache"))) is not None:
            vars(self).update(cached)
        else:
            super().__setstate__(state)
            vars(self).update(state.get("added", {}))


def snapshot(argument: Any) -> Any:
    """A user's argument in built-in containers of its own, which nobody else can change."""
    if isinstance(argument, torch.Tensor):
        return argument.detach().clone()
    if isinstance(argument, Mapping):
        return {key: snapshot(each) for key, each in argument.items()}
    if isinstance(argument, np.ndarray | set):
        return argument.copy()
    if isinstance(argument, list | KeysView | ValuesView | Iterator):
        return [*map(snapshot, argument)]
    return tuple(map(snapshot, argument)) if type(argument) is tuple else argument


def to_cache(value: Any) -> State:
    return {"code": _fingerprint(), "value": _Packer().pack(value)}


def from_cache(stored: State | None) -> Any:
    """None if other code wrote it, or if its device is missing."""
    if stored is None or stored["code"] != _fingerprint():
        return None
    try:
        return _Unpacker().unpack(stored["value"])
    except (RuntimeError, AssertionError):  # torch raises the second where it has no CUDA
        return None


@cache
def _fingerprint() -> int:
    sources = sorted(Path(__file__).parents[1].rglob("*.py")) or [Path(__file__)]
    return zlib.crc32(b"".join(path.read_bytes() for path in sources))


def _is_private(thing: Any) -> bool:
    return str(getattr(thing, "__module__", "")).startswith("botorch_gpei.")


def _token(thing: Any) -> int:
    return zlib.crc32(f"{thing.__module__}:{thing.__qualname__}".encode())


class _Packer:
    """Turns our private objects into dicts, and keeps which references are shared."""

    def __init__(self) -> None:
        self._done: dict[int, tuple[Any, Any]] = {}

    def pack(self, value: Any) -> Any:
        kind = type(value)
        if kind in _ATOMS:
            return value
        if id(value) in self._done:
            return self._done[id(value)][1]
        if kind is tuple:
            return tuple(map(self.pack, value))
        if kind is list:
            items = self._keep(value, [])
            items.extend(map(self.pack, value))
            return items
        if (parts := _parts(value)) is None:
            return value
        entries = self._keep(value, {})
        entries.update((key, self.pack(each)) for key, each in parts.items())
        return entries

    def _keep(self, value: Any, packed: Any) -> Any:
        self._done[id(value)] = value, packed
        return packed


def _parts(value: Any) -> State | None:
    """What to pack in its place; None if it pickles well as it is."""
    if type(value) is dict and set(map(type, value)) <= _ATOMS and _NODE not in value:
        return value
    if type(value) in (dict, set, frozenset):  # a packed key could not be hashed
        items = list(value.items() if isinstance(value, dict) else value)
        return {_NODE: "call", "of": type(value), "args": (items,)}
    if (origin := get_origin(value)) is not None:  # as in the `__orig_class__` of a generic
        return _parts(origin)
    if isinstance(value, type | FunctionType):
        return {_NODE: "name", "token": _token(value)} if _is_private(value) else None
    if isinstance(value, MethodType):
        return {_NODE: "method", "of": value.__self__, "name": value.__name__}
    if isinstance(value, partial):
        return {_NODE: "partial", "of": value.func, "args": value.args, "keywords": value.keywords}
    if isinstance(value, torch.Tensor) and value.device.type != "cpu":
        return {_NODE: "tensor", "of": value.cpu(), "device": str(value.device)}
    if isinstance(value, Cached):
        return {_NODE: "object", "of": type(value), "args": (), "state": vars(value)}
    if _is_private(type(value)) and public_name(type(value)) is None:
        fields = (tuple(value),) if isinstance(value, tuple) else ()
        return {_NODE: "object", "of": type(value), "args": fields, "state": value.__getstate__()}
    return None


class _Unpacker:
    def __init__(self) -> None:
        self._done: dict[int, Any] = {}
        modules = [
            module for name, module in [*sys.modules.items()] if name.startswith("botorch_gpei")
        ]
        things = (thing for module in modules for thing in vars(module).values())
        named = (each for each in things if isinstance(each, type | FunctionType))
        self._named = {_token(each): each for each in named if _is_private(each)}

    def unpack(self, value: Any) -> Any:
        kind = type(value)
        if kind is tuple:
            return tuple(map(self.unpack, value))
        if kind not in (list, dict):
            return value
        if id(value) not in self._done:
            if kind is list:
                self._done[id(value)] = items = list[Any]()
                items.extend(map(self.unpack, value))
            elif _NODE not in value:
                self._done[id(value)] = entries = dict[Any, Any]()
                entries.update((key, self.unpack(each)) for key, each in value.items())
            else:
                self._done[id(value)] = self._node(value)
        return self._done[id(value)]

    def _node(self, node: State) -> Any:
        if node[_NODE] == "name":
            return self._named[node["token"]]
        of = self.unpack(node["of"])
        if node[_NODE] == "method":
            return getattr(of, node["name"])
        if node[_NODE] == "call":
            return of(*self.unpack(node["args"]))
        if node[_NODE] == "partial":
            return partial(of, *self.unpack(node["args"]), **self.unpack(node["keywords"]))
        if node[_NODE] == "tensor":
            return of.to(node["device"])
        base = tuple if issubclass(of, tuple) else object
        made = self._done[id(node)] = base.__new__(of, *self.unpack(node["args"]))
        if state := self.unpack(node["state"]):
            plain = isinstance(made, Cached) or not hasattr(made, "__setstate__")
            vars(made).update(state) if plain else made.__setstate__(state)
        return made
