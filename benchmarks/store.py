"""Results on disk: one JSON line a run, appended as it ends, so that any benchmark resumes."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

RESULTS = Path(__file__).parent / "results"
Row = dict[str, Any]


class Store:
    def __init__(self, name: str) -> None:
        self.path = RESULTS / f"{name}.jsonl"

    def rows(self, **key: Any) -> list[Row]:
        lines = self.path.read_text().splitlines() if self.path.exists() else []
        rows = [json.loads(line) for line in lines]
        return [row for row in rows if all(row.get(k) == v for k, v in key.items())]

    def run(self, measure: Callable[[], Row], **key: Any) -> None:
        """Append `key` and what `measure` returns, unless a row with this key is there."""
        if self.rows(**key):
            return
        line = json.dumps(key | measure(), separators=(",", ":"))
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with self.path.open("a") as file:
            file.write(line + "\n")
        print(line, flush=True)
