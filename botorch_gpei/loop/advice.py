"""The advice in an error or a warning: keywords for a Python caller, and flags for the command."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IN_A_SHELL = ContextVar("in_a_shell", default=False)


@contextmanager
def for_a_shell() -> Iterator[None]:
    """Messages that are made inside the block advise flags."""
    token = _IN_A_SHELL.set(True)
    try:
        yield
    finally:
        _IN_A_SHELL.reset(token)


def advice(python: str, shell: str) -> str:
    return shell if _IN_A_SHELL.get() else python


def option(name: str, value: object = True) -> str:
    """As in `skip=1` or `--skip 1`."""
    flag = f"--{name}" if value is True else _flag(name, str(value))
    return advice(f"{name}={value!r}", flag)


def mapping(name: str, key: str, value: str) -> str:
    """As in `columns={'salt': 'NaCl'}` or `--columns salt=NaCl`."""
    return advice(f"{name}={ {key: value}!r}", _flag(name, f"{key}={value}"))


def _flag(name: str, word: str) -> str:
    """After a space, a word that starts with a dash would be taken for another flag."""
    return f"--{name}{'=' if word.startswith('-') else ' '}{shlex.quote(word)}"
