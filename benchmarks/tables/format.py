"""Means with their errors, and Markdown."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..store import Row

Estimate = tuple[float, float]  # a mean and its standard error


def markdown(head: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    lines = [head, ["---"] * len(head), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def estimate(values: Sequence[float]) -> Estimate:
    spread = np.std(values, ddof=1) / np.sqrt(len(values)) if len(values) > 1 else np.nan
    return float(np.mean(values)), float(spread)


def show(found: Estimate | None, digits: int = 2) -> str:
    if found is None:
        return ""
    return f"{found[0]:.{digits}f}" + ("" if np.isnan(found[1]) else f" ± {found[1]:.{digits}f}")


def regret(rows: list[Row], names: Sequence[str], n: int) -> Estimate | None:
    """The mean over problems of the mean over seeds; None unless every problem has a run."""
    runs = [
        [r["regret"][str(n)] for r in rows if r["problem"] == name and str(n) in r["regret"]]
        for name in names
    ]
    if not all(runs):
        return None
    means, errors = np.array([estimate(values) for values in runs]).T
    return means.mean(), np.sqrt(np.square(errors).sum()) / len(names)


def well_seeded(rows: list[Row]) -> list[Row]:
    """The runs, without the budgets at which their problem has fewer than three seeds."""
    seeds = Counter((row["problem"], n) for row in rows for n in row["regret"])
    return [
        row | {"regret": {n: r for n, r in row["regret"].items() if seeds[row["problem"], n] >= 3}}
        for row in rows
    ]


def fewest_seeds(rows: list[Row], names: Iterable[str]) -> int:
    return min(sum(row["problem"] == name for row in rows) for name in names)


def by_name(runs: dict[str, list[Row]], names: Sequence[str], n: int = 100) -> list[list[Any]]:
    return [
        [
            tool,
            fewest_seeds(rows, names),
            *(show(regret(rows, part, n)) for part in (*zip(names), names)),
        ]
        for tool, rows in runs.items()
    ]
