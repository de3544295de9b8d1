"""Tables by path. What a file holds decides how it is read, and its ending how it is written."""

from __future__ import annotations

import os
import shutil
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from botorch_gpei._utils.extras import require

from .reading import MAX_BYTES, Grid, Reading
from .text_files import read_text, write_text
from .workbooks import other_contents, read_workbook, write_workbook

PathLike = str | os.PathLike[str]
_WRITERS = {".csv": write_text, ".xlsx": write_workbook}
_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def read_file(path: PathLike, names: Collection[str], reading: Reading, most: int) -> Grid:
    path = Path(path).expanduser()
    try:
        data = _contents(path)
        if data.startswith(_ZIP):
            return read_workbook(data, names, reading.sheet, most)
        if not data.strip():
            raise ValueError("it is empty")
        return read_text(data, names, reading.encoding, most)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def beside_the_cells(path: Path) -> list[str]:
    """What a file holds beyond the values of one table, such as a second sheet."""
    data = _contents(path)
    return other_contents(data, path.stem) if data.startswith(_ZIP) else []


def writable(path: PathLike) -> Path:
    """The path, if a table could be written there."""
    path = Path(path).expanduser()
    if path.suffix.lower() not in _WRITERS:
        raise ValueError(f"{path}: a table's name must end in {' or '.join(_WRITERS)}")
    if not path.parent.is_dir() or path.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"cannot write {path}; name a file in a folder that takes new files")
    if path.suffix.lower() == ".xlsx":
        require("openpyxl", "tables")
    return path


def write_file(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """The file appears whole or not at all. One that it replaces passes on its permissions."""
    target = path.resolve()  # a link stays a link
    with TemporaryDirectory(dir=target.parent) as folder:
        _WRITERS[path.suffix.lower()](draft := Path(folder, path.name), rows)
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def _contents(path: Path) -> bytes:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES >> 20} MB")
    with path.open("rb") as file:
        data = file.read(MAX_BYTES)
    if data.startswith(_OLD_OFFICE):
        raise ValueError("it is an old or locked workbook; save it as xlsx, with no password")
    return data
