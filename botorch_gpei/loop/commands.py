"""The command `ask`, which starts trials only if their sheet can be written."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from botorch_gpei._utils import checks
from botorch_gpei.loop.space.parameters import Choice
from botorch_gpei.loop.space.space import Params
from botorch_gpei.loop.tables import cells
from botorch_gpei.loop.tables.numbers import Fault, Notation
from botorch_gpei.loop.tables.replacing import destination
from botorch_gpei.loop.tables.sheets import write_sheet

from .optimizer import Optimizer
from .trial import Trial


def ask_and_write(
    optimizer: Optimizer, count: int, path: Path, fixed: Mapping[str, str], overwrite: bool
) -> list[Trial]:
    """Starts `count` trials, and returns all that the sheet lists. `fixed` is as it was typed."""
    history = optimizer._history
    values = read_fixed(optimizer, fixed)
    before = _stamp(path.expanduser())
    path = destination(history, path, overwrite)
    if count:
        optimizer.ask_batch(count, fixed=values)
    # The file is checked again only if someone has saved it while the search was running.
    return write_sheet(history, path, overwrite or _stamp(path) == before)


def read_fixed(optimizer: Optimizer, fixed: Mapping[str, str]) -> Params:
    """The values of `--fixed`, from their texts."""
    space = optimizer._setup.space
    values = {}
    for name, text in fixed.items():
        kind = space.parameters[checks.one_of("parameter", name, space.parameters)]
        (values[name],) = cells.values(kind, [text], Notation(), False)
        if isinstance(values[name], Fault):
            listed = f"; choose from {kind._shown}" if isinstance(kind, Choice) else ""
            raise ValueError(f"--fixed: {text!r} is not a value of {name!r}{listed}")
    return space.accept_fixed(values)


def _stamp(path: Path) -> tuple[int, int] | None:
    status = path.stat() if path.exists() else None
    return status and (status.st_mtime_ns, status.st_size)
