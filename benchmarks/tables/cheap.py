"""Cheap evaluations, and stopping."""

from __future__ import annotations

import numpy as np

from ..answers import stops
from ..outside import cheap
from ..store import Row, Store
from .format import markdown, regret, show

KINDS = {
    "epochs": "Epochs",
    "rows": "A share of the rows",
    "cofs": "`cofs`",
    "useless": "Epochs that mislead",
}
BASE = "Full runs only"


def _runs(**key: object) -> list[Row]:
    return [row | {"problem": row["task"]} for row in Store("cheap").rows(**key)]


def cheap_gains() -> str:
    lines = []
    for kind, label in KINDS.items():
        for held_out in (False, True):
            base = _runs(tool=BASE, kind=kind, held_out=held_out)
            names = sorted({row["task"] for row in base})
            for tool in (tool for tool in cheap.TOOLS if tool != BASE):
                if rows := _runs(tool=tool, kind=kind, held_out=held_out):
                    pairs = [[regret(r, names, n) for r in (rows, base)] for n in cheap.COSTS]
                    gains = [(a[0] - b[0], float(np.hypot(a[1], b[1]))) for a, b in pairs]
                    mean = f"{np.mean([gain for gain, _ in gains]):.2f}"
                    tasks = f"{label}, {len(names)}" + " held out" * held_out
                    name = "**auto**" if tool == "auto" else tool
                    lines.append((tasks, name, *map(show, gains), mean))
    return markdown(["Tasks", "", *(f"Cost {n}" for n in cheap.COSTS), "Mean"], lines)


def stopping() -> str:
    rows, lines = Store("stops").rows(), []
    for share in stops.SHARES:
        found = [row["stops"][str(share)] for row in rows if str(share) in row["stops"]]
        right = np.mean([stop["gain"] < 1 for stop in found])
        length = np.median([stop["at"] for stop in found])
        lines.append(
            (f"{share:.0%}", f"{len(found)} of {len(rows)}", f"{right:.0%}", f"{length:g}")
        )
    head = "Tolerance", "Runs that stopped", "Doubling gained less", "Median length at a stop"
    return markdown(head, lines)
