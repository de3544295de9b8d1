"""Answers on the outside tasks, and with several outcomes."""

from __future__ import annotations

import numpy as np

from .. import outcomes
from ..answers import simulated
from ..outside import wide
from ..store import Row, Store
from .format import Estimate, by_name, estimate, markdown, regret, show, well_seeded

FAMILIES = {
    "grid": ("11 grids of categories", (25, 50, 100)),
    "pool": ("3 pools of designs", (25, 50, 100)),
    "tuning": ("15 tuning tasks", (25, 50, 100)),
    "coco": ("24 COCO functions", (100, 300)),
    "simulation": ("4 simulations", (25, 50, 100)),
}


def _runs(family: str, held_out: bool = False) -> dict[str, list[Row]]:
    """Each tool's runs, ours first, in the form of the synthetic ones."""
    ours = [
        row | {"tool": "auto", "regret": {n: at["regret"] for n, at in row["at"].items()}}
        for row in Store("real").rows(family=family)
    ]
    found: dict[str, list[Row]] = {}
    for row in ours + Store("real-peers").rows(family=family):
        if row["held_out"] or not held_out:
            found.setdefault(row["tool"], []).append(row | {"problem": row["task"]})
    return {tool: well_seeded(rows) for tool, rows in found.items()}


def _means(runs: dict[str, list[Row]], n: int) -> dict[str, Estimate]:
    names = sorted({row["problem"] for row in runs["auto"]})
    return {tool: found for tool, rows in runs.items() if (found := regret(rows, names, n))}


def _lead(runs: dict[str, list[Row]], n: int) -> str:
    """Ours less the best peer's. The error is over the tasks, so it holds for others like them."""
    found = _means(runs, n)
    tool = min((tool for tool in found if tool != "auto"), key=lambda tool: found[tool][0])
    names = {row["problem"] for row in runs["auto"]}
    gaps = [regret(runs["auto"], [t], n)[0] - regret(runs[tool], [t], n)[0] for t in names]
    return f"{show(estimate(gaps))} ({tool})"


def _seeds(rows: list[Row], n: int) -> int:
    names = [row["problem"] for row in rows if str(n) in row["regret"]]
    return min(map(names.count, names))


def real_means() -> str:
    """One table for each family, since their budgets differ."""
    tables = []
    for family, (label, marks) in FAMILIES.items():
        runs, held_out = _runs(family), _runs(family, held_out=True)
        found = {n: _means(runs, n) for n in marks}
        rows = [
            [
                "**auto**" if tool == "auto" else tool,
                *(
                    f"{found[n][tool][0]:.2f} ({_seeds(own, n)})" if tool in found[n] else ""
                    for n in marks
                ),
            ]
            for tool, own in runs.items()
        ]
        rows.append(["Ours less the best peer's", *(_lead(runs, n) for n in marks)])
        if held_out:
            rows.append(["The same, held-out tasks", *(_lead(held_out, n) for n in marks)])
        tables.append(markdown([label, *(f"{n} evaluations" for n in marks)], rows))
    return "\n\n".join(tables)


def each_simulation() -> str:
    runs = _runs("simulation")
    return markdown(["", "Seeds", *(names := _names(runs["auto"])), "Mean"], by_name(runs, names))


def _names(rows: list[Row]) -> list[str]:
    return sorted({row["problem"] for row in rows})


def real_plates() -> str:
    store, lines = Store("real-plates"), []
    theirs = store.rows(tool="BayBE")
    same = [store.rows(tool="auto", task=row["task"], seed=row["seed"])[0] for row in theirs]
    for label, tool, rows in (
        ("grids", "auto", store.rows(tool="auto", family="grid")),
        ("pools", "auto", store.rows(tool="auto", family="pool")),
        ("small tables", "auto", same),
        ("small tables", "BayBE", theirs),
    ):
        share, found, seconds = (
            estimate([row[key] for row in rows]) for key in ("share", "regret", "seconds")
        )
        cells = f"{share[0]:.0%} ± {share[1]:.0%}", show(found), f"{seconds[0]:.1f}"
        lines.append((f"{len({row['task'] for row in rows})} {label}", tool, len(rows), *cells))
    seconds = np.mean([row["seconds"] for row in store.rows(task="100,000")])
    lines.append(("100,000 combinations", "auto", 3, "", "", f"{seconds:.1f}"))
    head = ["", "", "Runs", "Top 20 tried, after three", "Regret after two", "Seconds a plate"]
    return markdown(head, lines)


def on_a_chance() -> str:
    lines = []
    for name in (*simulated.CHANCES, None):
        rows = Store("chances").rows(**({"problem": name} if name else {}))
        ratios = np.array([row["times the limit"] for row in rows if row["feasible"]])
        shares = len(ratios) / len(rows), np.mean(ratios <= 1), np.mean(ratios <= 2)
        lines.append((name or "**All**", *(f"{x:.0%}" for x in shares), f"{np.median(ratios):.1f}"))
    head = "", "Called feasible", "Of those, within the limit", "Within twice", "Median / limit"
    return markdown(head, lines)


def many_dimensions() -> str:
    tables = []
    for task, label, digits in (
        ("rover", "Rover, 60 dimensions; higher is better", 1),
        ("lasso_dna", "Lasso-DNA, 180 dimensions; lower is better", 3),
    ):
        rows = []
        for tool in wide.TOOLS:
            runs = [row["best"] for row in Store("wide").rows(task=task, tool=tool)]
            found = [[run[str(n)] for run in runs if str(n) in run] for n in wide.CHECKPOINTS]
            cells = (show(estimate(values), digits) if values else "" for values in found)
            rows += [(tool, len(runs), *cells)] if runs else []
        tables.append(markdown([label, "Seeds", *wide.CHECKPOINTS], rows))
    return "\n\n".join(tables)


def coverage() -> str:
    def share(values: list[float]) -> str:
        return f"{np.mean(values):.0%}"

    errors = [
        abs(r["errors"][n]) <= 2 for r in Store("auto").rows() for n in r["errors"] if int(n) >= 100
    ]
    rows = [("15 synthetic problems", share(errors), "")]
    for family, (label, _) in FAMILIES.items():
        marks = [at for row in Store("real").rows(family=family) for at in row["at"].values()]
        predicted = [at["predicted"] for at in marks if "predicted" in at]
        rows.append(
            (label, share([at["covered"] for at in marks]), share(predicted) if predicted else "")
        )
    shared = [abs(row["sems"]) <= 2 for row in Store("common-numbers").rows()]
    rows.append(("4 bowls under common random numbers, with a `sem`", share(shared), ""))
    return markdown(["Tasks", "`best().mean`", "`predict`"], rows)


def with_outcomes() -> str:
    rows = Store("outcomes").rows() + Store("outcomes-peers").rows()
    columns = [
        ("auto", 80),
        ("Optuna GP", 80),
        ("Optuna TPE", 80),
        ("NSGA-II", 80),
        ("auto", 300),
        ("Optuna TPE", 300),
        ("NSGA-II", 300),
    ]

    def gaps(tool: str, n: int, name: str) -> list[float]:
        mine = (r["at"] for r in rows if (r["tool"], r["problem"]) == (tool, name))
        return [at[str(n)]["gap"] for at in mine if str(n) in at]

    def mean(tool: str, n: int, names: list[str]) -> str:
        return f"{np.mean([np.mean(gaps(tool, n, name)) for name in names]):.2f}"

    lines = []
    for label, several in (("**Constrained**", False), ("**Several objectives**", True)):
        names = [k for k, p in outcomes.PROBLEMS.items() if (p.objectives > 1) == several]
        lines.append((label, *(f"**{mean(*column, names)}**" for column in columns)))
        lines += [
            (
                name + "*" * outcomes.PROBLEMS[name].held_out,
                *(mean(*column, [name]) for column in columns),
            )
            for name in names
        ]
    others = [name for name in names if not name.startswith("zdt")]
    lines.append(("**Several, without ZDT**", *(f"**{mean(*c, others)}**" for c in columns)))
    seeds = (min(len(gaps(*column, name)) for name in outcomes.PROBLEMS) for column in columns)
    return markdown(["", *(f"{tool}, {n}" for tool, n in columns)], [*lines, ("Seeds", *seeds)])
