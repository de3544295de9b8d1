"""Results on disk: one JSON line a run, appended as it ends, so that any benchmark resumes."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"
Row = dict[str, Any]


class Store:
    def __init__(self, name: str | Path) -> None:
        """A name stands for a file among the project's results; a `Path` is used as it is."""
        self.path = name if isinstance(name, Path) else RESULTS / f"{name}.jsonl"

    def rows(self, **key: Any) -> list[Row]:
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        rows = [json.loads(line) for line in lines]
        return [row for row in rows if all(row.get(k) == v for k, v in key.items())]

    def run(self, measure: Callable[[], Row], **key: Any) -> None:
        """Append `key` and what `measure` returns, unless a row with this key is there."""
        if not self.rows(**key):
            row = key | measure()
            self.append(row)
            print(_line(row), end="", flush=True)

    def append(self, row: Row) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            file.write(_line(row))

    def replace(self, rows: list[Row]) -> None:
        self.path.write_text("".join(map(_line, rows)))


def _line(row: Row) -> str:
    return json.dumps(row, separators=(",", ":")) + "\n"
