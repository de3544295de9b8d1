"""The docs' tables, from the stored results. Each function returns one block of Markdown."""

from __future__ import annotations

import csv
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from . import ax_client, batches, paper, recovery, swap
from .peers import PEERS
from .regret import ABLATIONS, BUDGETS, LONG
from .store import RESULTS, Row, Store
from .suite import PROBLEMS

TUNING = [name for name, problem in PROBLEMS.items() if not problem.held_out]
HELD_OUT = [name for name, problem in PROBLEMS.items() if problem.held_out]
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


def tools(store: str = "peers") -> dict[str, list[Row]]:
    return {tool: Store(store).rows(tool=tool) for tool in PEERS}


def best_peer(names: Sequence[str], n: int) -> tuple[str, Estimate]:
    found = {tool: regret(rows, names, n) for tool, rows in tools().items()}
    return min(((t, e) for t, e in found.items() if e), key=lambda pair: pair[1][0])


def problems() -> str:
    rows = [
        (p.name, p.dim, p.traits, "held out" if p.held_out else "tuning") for p in PROBLEMS.values()
    ]
    return markdown(["Problem", "d", "Shape; noise", "Set"], rows)


def means() -> str:
    rows = [
        (
            tool,
            len({r["seed"] for r in runs}),
            *(show(regret(runs, list(PROBLEMS), n)) for n in BUDGETS),
        )
        for tool, runs in ({"**auto**": Store("auto").rows()} | tools()).items()
    ]
    return markdown(["Tool", "Seeds", *BUDGETS], rows)


def leads() -> str:
    def lead(names: Sequence[str], n: int) -> str:
        (tool, theirs), ours = best_peer(names, n), regret(Store("auto").rows(), names, n)
        return f"{show((ours[0] - theirs[0], np.hypot(ours[1], theirs[1])))} ({tool})"

    sets = {"All 15": list(PROBLEMS), "10 for tuning": TUNING, "5 held out": HELD_OUT}
    rows = [(label, *(lead(names, n) for n in BUDGETS)) for label, names in sets.items()]
    return markdown(["Problems", *BUDGETS], [*rows, ("Target, all 15", -0.1, -0.3, -0.7)])


def by_problem() -> str:
    def cells(name: str, n: int) -> tuple[str, str]:
        (tool, theirs), ours = best_peer([name], n), regret(Store("auto").rows(), [name], n)
        lost = ours[0] - theirs[0] > 0.3 + 2 * np.hypot(ours[1], theirs[1])
        return f"**{show(ours)}**" if lost else show(ours), f"{show(theirs)} {tool}"

    head = ["Problem", *(label for n in BUDGETS for label in (f"auto, {n}", "Best peer"))]
    return markdown(
        head, [(name, *(c for n in BUDGETS for c in cells(name, n))) for name in PROBLEMS]
    )


def rescored() -> str:
    def both(tool: str, runs: list[Row], n: int) -> str:
        seeds = {r["seed"] for r in runs}
        same = [r for r in tools()[tool] if r["seed"] in seeds]
        found = [regret(rows, list(PROBLEMS), n) for rows in (same, runs)]
        return " → ".join(f"{mean:.2f}" for mean, _ in found) if all(found) else ""

    rows = [
        (tool, len({r["seed"] for r in runs}), *(both(tool, runs, n) for n in BUDGETS))
        for tool, runs in tools("rescored").items()
    ]
    return markdown(["Peer", "Seeds", *BUDGETS], rows)


def coverage() -> str:
    def share(names: Sequence[str], n: int) -> str:
        errors = [r["errors"][str(n)] for r in Store("auto").rows() if r["problem"] in names]
        return f"{np.mean(np.abs(errors) <= 2):.0%} of {len(errors)}"

    sets = {"All": list(PROBLEMS), "Held out": HELD_OUT}
    return markdown(
        ["Runs", *BUDGETS], [(k, *(share(v, n) for n in BUDGETS)) for k, v in sets.items()]
    )


def long_runs() -> str:
    marks, runs = (1000, 3000, 10_000), Store("long").rows()
    rows = [
        (
            name,
            sum(r["problem"] == name for r in runs),
            *(show(regret(runs, [name], n)) for n in marks),
        )
        for name in LONG
    ]
    return markdown(["Problem", "Seeds", *marks], rows)


def ablation() -> str:
    whole = {(r["problem"], r["seed"]): r["regret"] for r in Store("auto").rows()}

    def change(runs: list[Row], n: str) -> str:
        return show(estimate([r["regret"][n] - whole[r["problem"], r["seed"]][n] for r in runs]))

    found = {name: Store("ablation").rows(variant=name) for name in ABLATIONS}
    rows = [(k, len(runs), change(runs, "100"), change(runs, "300")) for k, runs in found.items()]
    return markdown(["Variant", "Runs", "Change at 100", "Change at 300"], rows)


def recovered() -> str:
    def found(variant: str, peak: str) -> str:
        runs = Store("recovery").rows(variant=variant, peak=peak)
        return f"{sum(r['found'] for r in runs)} of {len(runs)}"

    rows = [(peak, *(found(v, peak) for v in recovery.VARIANTS)) for peak in recovery.PEAKS]
    return markdown(["Peak", *recovery.VARIANTS], rows)


def steps() -> str:
    def peer(tool: str, ours: Row) -> str:
        rows = Store("steps").rows(tool=tool, history=ours["history"], n=ours["n"])
        return "".join(f"{1e3 * r['mean']:,.0f} ({r['mean'] / ours['mean']:.1f}x)" for r in rows)

    rows = [
        (
            *(r["history"], r["device"], f"{r['n']:,}", f"{1e3 * r['mean']:.1f}"),
            *(f"{1e3 * r['slowest']:.0f}", peer("GPSampler", r), peer("TPESampler", r)),
            *(f"{r['load']:.2f}", f"{r['best']:.2f}", r["peak_mb"]),
        )
        for r in sorted(Store("steps").rows(tool="auto"), key=lambda r: (r["history"], r["n"]))
    ]
    head = [
        "History",
        "Device",
        "n",
        "Step, ms",
        "Slowest, ms",
        "`GPSampler`, ms",
        "`TPESampler`, ms",
    ]
    return markdown([*head, "Load, s", "`best()`, s", "Peak MB"], rows)


def sizes() -> str:
    batch = "{batch:.2f} s, against {single:.2f} s one by one"
    labels = {
        "posterior": (
            "Posterior on 256 cells of 16 points, 16 queries each",
            "{batch:.4f} s, against {loop:.3f} s for a loop over the `ExactGP`s",
        ),
        "paper-10": (
            "`improved-gp-ei`, 1,000 steps, d = 10",
            "{mean:.3f} s a step, {cells:,} cells",
        ),
        "paper-20": (
            "`improved-gp-ei`, 1,000 steps, d = 20",
            "{mean:.3f} s a step, {cells:,} cells",
        ),
        "batch-64-at-100": ("A batch of 64, n = 100", batch),
        "batch-64-at-1000": ("A batch of 64, n = 1,000", batch),
        "batch-640-at-1000": ("A batch of 640, n = 1,000", batch),
        "floats-200": ("200 floats, n = 300", "{mean:.3f} s a step"),
        "choices-200": ("5 floats and 200 choices, n = 300", "{mean:.3f} s a step"),
        "candidates-10000": ("10,000 candidates, n = 300", "{mean:.3f} s a step"),
        "storage": ("A run file of 10,000 trials", "{mean:.4f} s a write, {open:.2f} s to open"),
    }
    rows = [
        (labels[r["name"]][0], r["device"], labels[r["name"]][1].format(**r), r["peak_mb"])
        for r in sorted(Store("sizes").rows(), key=lambda r: list(labels).index(r["name"]))
    ]
    return markdown(["Case", "Device", "Time", "Peak MB"], rows)


def _by_name(runs: dict[str, list[Row]], names: Sequence[str], n: int = 100) -> list[list[Any]]:
    def seeds(rows: list[Row]) -> int:
        return min(sum(r["problem"] == name for r in rows) for name in names)

    return [
        [tool, seeds(rows), *(show(regret(rows, part, n)) for part in (*zip(names), names))]
        for tool, rows in runs.items()
    ]


def batched() -> str:
    ours = {
        "auto, one by one": Store("auto").rows(),
        "auto, 8 at once": Store("batches").rows(tool="auto"),
    }
    theirs = {
        "qLogNEI, q = 1": tools()["BoTorch qLogNEI"],
        "qLogNEI, q = 8": Store("batches").rows(tool="qLogNEI"),
    }
    rows = [[100, *row] for row in _by_name(ours | theirs, batches.NAMES)]
    rows += [[300, *row] for row in _by_name(ours, batches.NAMES, 300)]
    return markdown(["Evaluations", "Search", "Seeds", *batches.NAMES, "Mean"], rows)


def barrel() -> str:
    def toughness(runs: list[Row], n: str) -> str:
        return (
            show(estimate([r["toughness"][n] for r in runs]), 1)
            if n in runs[0]["toughness"]
            else ""
        )

    found = {t: Store("barrel").rows(tool=t) for t in ("auto", "BoTorch qLogNEI", "Random")}
    rows = [(t, len(v), *(toughness(v, n) for n in ("50", "100", "300"))) for t, v in found.items()]
    return markdown(["Tool", "Seeds", 50, 100, 300], rows)


def swapped() -> str:
    runs = {tool: Store("swap").rows(tool=tool) for tool in swap.ACQUISITIONS}
    runs["qLogNEI"], times = tools()["BoTorch qLogNEI"], Store("swap-time").rows()
    rows = [
        [*row, f"{np.mean([r['seconds'][row[0]] for r in times]):.2f}"]
        for row in _by_name(runs, swap.NAMES)
    ]
    return markdown(["Acquisition", "Seeds", *swap.NAMES, "Mean", "Seconds to optimise"], rows)


def ax_speed() -> str:
    rows = [
        (
            f"{r['n']:,}",
            r["tool"],
            *(f"{s:.2f}" for s in (r["mean"], r["inside"], r["mean"] - r["inside"])),
        )
        for r in Store("ax-speed").rows()
    ]
    return markdown(["Trials", "Strategy", "Seconds", "Fit and acquisition", "Ax's own"], rows)


def ax_regret() -> str:
    runs = {tool: Store("ax-regret").rows(tool=tool) for tool in ax_client.TOOLS}
    return markdown(
        ["Strategy", "Seeds", *ax_client.NAMES, "Mean"], _by_name(runs, ax_client.NAMES)
    )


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
        runs = Store("readings").rows(reading=reading, problem=name)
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
        for r in Store("paper-time").rows()
    ]
    return markdown(["T", "Algorithm", "Mean step, ms", "Last 20 steps, ms"], rows)


def theorems() -> str:
    def exponent(name: str, dim: int, proof: bool, column: str) -> str:
        runs = Store("theorems").rows(name=name, dim=dim, proof=proof)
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
