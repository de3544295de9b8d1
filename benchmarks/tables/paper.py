"""The paper's figures and theorems."""

from __future__ import annotations

import csv

import numpy as np

from .. import paper
from ..store import RESULTS, Row, Store
from .format import estimate, markdown, show


def comparison(name: str) -> list[Row]:
    """The rows of one `botorch-gpei compare`."""
    with (RESULTS / "paper" / name / "results.csv").open(newline="") as file:
        words = ("problem", "algorithm")
        rows = csv.DictReader(file)
        return [{k: v if k in words else float(v or "nan") for k, v in row.items()} for row in rows]


def _final(rows: list[Row], column: str, log: bool) -> str:
    rows = [row for row in rows if row["step"] == 100]
    names, algorithms = (
        list(dict.fromkeys(r[key] for r in rows)) for key in ("problem", "algorithm")
    )

    def cell(algorithm: str, name: str) -> str:
        values = np.array(
            [r[column] for r in rows if (r["algorithm"], r["problem"]) == (algorithm, name)]
        )
        values, digits = (np.log10(values.clip(1e-5)), 2) if log else (values, 3)
        spread = f" ({values.std(ddof=1):.{digits}f})" if len(values) > 1 else ""
        return f"{values.mean():.{digits}f}{spread}"

    return markdown(
        ["", *names], [(f"`{a}`", *(cell(a, name) for name in names)) for a in algorithms]
    )


def paper_reported() -> str:
    return _final(comparison("figure-1") + comparison("figure-2"), "regret", log=True)


def paper_evaluated() -> str:
    return _final(comparison("figure-1") + comparison("figure-2"), "evaluated_regret", log=True)


def paper_mlp() -> str:
    return _final(comparison("figure-3"), "value", log=False)


def paper_readings() -> str:
    def cell(reading: str, name: str) -> str:
        runs = Store("paper/readings").rows(reading=reading, problem=name)
        return show(estimate([np.log10(max(r["regret"], 1e-5)) for r in runs])) if runs else ""

    names = paper.READING_PROBLEMS
    return markdown(
        ["Reading", *names], [(r, *(cell(r, n) for n in names)) for r in paper.READINGS]
    )


def paper_time() -> str:
    rows = [
        (
            f"{r['horizon']:,}",
            f"`{r['algorithm']}`",
            f"{1e3 * r['mean']:.1f}",
            f"{1e3 * r['last']:.1f}",
        )
        for r in Store("paper/paper-time").rows(device="cpu")
    ]
    return markdown(["T", "Algorithm", "Mean step, ms", "Last 20 steps, ms"], rows)


def theorems() -> str:
    def exponent(name: str, dim: int, proof: bool, column: str) -> str:
        runs = Store("paper/theorems").rows(name=name, dim=dim, proof=proof)
        totals = [np.mean([r[column] for r in runs if r["horizon"] == T]) for T in paper.HORIZONS]
        return f"{np.polyfit(np.log(paper.HORIZONS), np.log(totals), 1)[0]:.2f}"

    bounds = {
        "modified-gp-ei": lambda d: 0.5 + d / (5 + d),
        "improved-gp-ei": lambda d: (d * (2 * d + 3) + 5) / (d * (2 * d + 4) + 10),
    }
    cases = [(proof, column) for column in ("reported", "evaluated") for proof in (False, True)]
    rows = [
        (f"`{name}`", d, f"{bound(d):.2f}", *(exponent(name, d, *case) for case in cases))
        for name, bound in bounds.items()
        for d in paper.GRID_SIDE
    ]
    head = [f"{c.capitalize()}, lambda = {'1 + 2/T' if proof else '0.01'}" for proof, c in cases]
    return markdown(["Algorithm", "d", "Bound", *head], rows)
