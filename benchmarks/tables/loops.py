"""Each kind of BoTorch loop, beside the stock one."""

from __future__ import annotations

import numpy as np

from ..loops import pool
from ..loops.runs import FAMILIES, ON_A_LIMIT
from ..loops.turn import WAYS
from ..store import Store
from .format import markdown, regret, show

_GROUPS = {
    "One point, 8 COCO functions": ("coco", None),
    "One point, 6 tuning tasks": ("tuning", None),
    "Batches of 5": ("batches", None),
    "Outcome constraints, batches of 3": ("constraints", None),
    "Of those, the 4 with the optimum on a limit": ("constraints", ON_A_LIMIT),
    "Two objectives, batches of 2": ("objectives", None),
}


def _figures(label: str, names: tuple[str, ...]) -> list[str]:
    """Stock's regret and seconds, and then for each of our ways the change in both."""
    found = []
    for way in WAYS:
        rows = [r for r in Store("loops").rows(family=label, tool=way) if r["problem"] in names]
        (budget,) = rows[0]["regret"]
        found.append((regret(rows, names, int(budget)), np.mean([r["seconds"] for r in rows])))
    ((stock, error), stock_seconds), *ours = found
    changes = [show((mean - stock, np.hypot(error, own))) for (mean, own), _ in ours]
    speeds = [f"{stock_seconds / seconds:.1f}" for _, seconds in ours]
    return [show((stock, error)), *changes, f"{stock_seconds:.0f}", *speeds]


_HEAD = [
    *("Stock's regret", "Change with two names", "And our optimiser"),
    *("Stock, s", "Times as fast with two names", "And our optimiser"),
]


def loop_kinds() -> str:
    rows = [
        (title, *_figures(label, names or FAMILIES[label].problems))
        for title, (label, names) in _GROUPS.items()
    ]
    return markdown(["Loop", *_HEAD], rows)


def loop_problems() -> str:
    rows = [
        (f"{label}: {name}", *_figures(label, (name,))[:3])
        for label, family in FAMILIES.items()
        for name in family.problems
    ]
    return markdown(["Problem", *_HEAD[:3]], rows)


def plates() -> str:
    rows = []
    for n in pool.RESULTS:
        runs = [row["seconds"] for row in Store("plates").rows(n=n)]
        one, plate = (np.mean([run[str(q)] for run in runs]) for q in (1, pool.PLATE))
        rows.append((f"{n:,}", f"{one:.2f}", f"{plate:.2f}", f"{plate / one:.1f}"))
    return markdown(["Results", "One pick, s", f"{pool.PLATE} picks, s", "In passes"], rows)
