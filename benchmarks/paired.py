"""The change between two sets of runs, paired by task and seed."""

from __future__ import annotations

import math
from statistics import fmean, stdev

from .outside.tasks import CHECKPOINTS
from .store import Row

LEGEND = (
    "Mean log10 regret: lower is better. cpu: time per step, now over before.\n"
    "2 sem: the share of runs in which best().mean is within 2 sem of the truth, before and now.\n"
    "A line with paired runs counts only those."
)
LINE = "{:<18}{:>5}{:>6}{:>8}{:>8}{:>19}{:>9}{:>6}{:>13}"


def comparison(now: list[Row], before: list[Row], by_task: bool) -> str:
    earlier = {(row["task"], row["seed"]): row for row in before}
    groups = {}
    for family in CHECKPOINTS:
        groups[family] = [row for row in now if row["family"] == family]
        for task in sorted({row["task"] for row in groups[family]}) if by_task else ():
            groups[f"  {task}"] = [row for row in groups[family] if row["task"] == task]
    lines = [LINE.format("", "n", "runs", "before", "now", "change", "ms/step", "cpu", "2 sem")]
    for label, rows in groups.items():
        for n in sorted({n for row in rows for n in row["at"]}, key=int):
            pairs = [
                (earlier.get((row["task"], row["seed"]), {"at": {}})["at"].get(n), row["at"][n])
                for row in rows
                if n in row["at"]
            ]
            lines.append(LINE.format(label, n, *_cells(pairs, int(n))))
    return "\n".join([*lines, "", LEGEND])


def _cells(pairs: list[tuple[Row | None, Row]], n: int) -> list[str]:
    """The figures of one checkpoint. A run with no partner has None before it."""
    old = [a for a, _ in pairs if a]
    new = [b for a, b in pairs if a or not old]
    before = change = ratio = "-"
    covered = f"{_mean(new, 'covered'):.0%}"
    if old:
        changes = [b["regret"] - a["regret"] for a, b in zip(old, new, strict=True)]
        error = stdev(changes) / math.sqrt(len(changes)) if len(changes) > 1 else math.nan
        before, change = f"{_mean(old, 'regret'):.3f}", f"{fmean(changes):+.3f} +- {error:.3f}"
        ratio = f"{_mean(new, 'seconds') / _mean(old, 'seconds'):.2f}"
        covered = f"{_mean(old, 'covered'):.0%} {covered:>4}"
    now, step = f"{_mean(new, 'regret'):.3f}", f"{1000 * _mean(new, 'seconds') / n:.1f}"
    return [str(len(new)), before, now, change, step, ratio, covered]


def _mean(checkpoints: list[Row], field: str) -> float:
    return fmean(checkpoint[field] for checkpoint in checkpoints)
