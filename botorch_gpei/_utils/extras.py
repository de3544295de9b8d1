"""Importing an optional dependency, with an error that says how to get it."""

from __future__ import annotations

from importlib import import_module
from types import ModuleType


def require(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{module} cannot be imported ({error}); install the {extra!r} extra, "
            f'for example with pip install ".[{extra}]" in the checkout'
        ) from error
