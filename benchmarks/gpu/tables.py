"""The rows of a run as Markdown."""

from __future__ import annotations

from pathlib import Path

from ..store import Row, Store
from ..tables.format import markdown


def _rows(folder: Path, having: str) -> list[Row]:
    """The CPU's come first."""
    paths = sorted(folder.glob("*.jsonl"))
    return [row for path in paths for row in Store(path).rows() if having in row]


def _figure(seconds: float) -> str:
    return f"{seconds:.0f}" if seconds >= 100 else f"{seconds:#.2g}".rstrip(".")


def machine(folder: Path) -> str:
    rows = _rows(folder, "hardware")
    head = ["Device", "Hardware", "Software"]
    return markdown(head, [(r["device"], r["hardware"], r["software"]) for r in rows])


def checks(folder: Path) -> str:
    rows = [
        (r["check"], f"{r['difference']:.1g}", f"{r['limit']:g}", "ok" if r["passed"] else "FAILED")
        for r in _rows(folder, "check")
    ]
    return markdown(["Against the CPU", "Difference", "Limit", ""], rows)


def _side_by_side(label: str, cells: dict[tuple[str, str], str]) -> str:
    names, columns = (dict.fromkeys(each) for each in zip(*cells, strict=True))
    rows = [(name, *(cells.get((name, column), "") for column in columns)) for name in names]
    return markdown([label, *columns], rows)


def fits(folder: Path) -> str:
    cells = {
        (
            f"{r['fit']:,}",
            f"{r['device']}, {r['way']}",
        ): f"{_figure(r['seconds'])} ({r['error']:.3f})"
        for r in _rows(folder, "fit")
    }
    return _side_by_side("Rows", cells)


def turns(folder: Path) -> str:
    cells = {
        (f"{r['turn']}, at {r['n']:,} results", f"{r['device']}, {way}"): _figure(seconds)
        for r in _rows(folder, "turn")
        for way, seconds in r["seconds"].items()
    }
    return _side_by_side("A turn", cells)


def pools(folder: Path) -> str:
    cells = {
        (f"{r['q']} of {r['pool']:,}", f"{r['device']}, {r['way']}"): _figure(r["seconds"])
        for r in _rows(folder, "pool")
    }
    return _side_by_side("Picks", cells)


def report(folder: Path) -> str:
    parts = {
        "Machine": machine,
        "Checks": checks,
        "Seconds to fit and predict (and the RMS error)": fits,
        "Seconds for a turn": turns,
        "Seconds for a batch from a pool": pools,
    }
    return "\n".join(f"## {title}\n\n{table(folder)}\n" for title, table in parts.items())
