"""Answers on the synthetic problems, one by one and in batches, and in the hosts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import ax_client, batches, rounds, swap
from ..answers import planned
from ..peers import PEERS
from ..regret import BUDGETS
from ..store import Row, Store
from ..suite import BOWLS, PROBLEMS
from .format import Estimate, by_name, estimate, fewest_seeds, markdown, regret, show, well_seeded

TUNING = [name for name, problem in PROBLEMS.items() if not problem.held_out]
HELD_OUT = [name for name, problem in PROBLEMS.items() if problem.held_out]
TYPICAL = [name for name in swap.NAMES if name != "goldstein2"]  # that one would carry a mean


def tools(store: str = "peers") -> dict[str, list[Row]]:
    """Each peer's runs. Of a seed's runs of several lengths, the shortest gives each figure."""
    found = {}
    for tool in PEERS:
        runs: dict[tuple[str, int], Row] = {}
        for row in sorted(Store(store).rows(tool=tool), key=lambda row: row["budget"]):
            earlier = runs.get(key := (row["problem"], row["seed"]), {"regret": {}})
            runs[key] = row | {"regret": row["regret"] | earlier["regret"]}
        found[tool] = well_seeded(list(runs.values()))
    return found


def best_peer(names: Sequence[str], n: int) -> tuple[str, Estimate]:
    found = {tool: regret(rows, names, n) for tool, rows in tools().items()}
    return min(((t, e) for t, e in found.items() if e), key=lambda pair: pair[1][0])


def problems() -> str:
    rows = [
        (p.name, p.dim, p.traits, "held out" if p.held_out else "tuning") for p in PROBLEMS.values()
    ]
    return markdown(["Problem", "d", "Shape; noise", "Set"], rows)


def means() -> str:
    def cell(runs: list[Row], n: int) -> str:
        seeds = len({r["seed"] for r in runs if str(n) in r["regret"]})
        return f"{show(found)} ({seeds})" if (found := regret(runs, list(PROBLEMS), n)) else ""

    runs = {"**auto**": Store("auto").rows()} | tools()
    return markdown(
        ["Tool", *BUDGETS], [(t, *(cell(r, n) for n in BUDGETS)) for t, r in runs.items()]
    )


def lead(names: Sequence[str], n: int) -> str:
    (tool, theirs), ours = best_peer(names, n), regret(Store("auto").rows(), names, n)
    return f"{show((ours[0] - theirs[0], np.hypot(ours[1], theirs[1])))} ({tool})"


def leads() -> str:
    sets = {"All 15": list(PROBLEMS), "5 held out": HELD_OUT}
    rows = [(label, *(lead(names, n) for n in BUDGETS)) for label, names in sets.items()]
    return markdown(["Problems", *BUDGETS], rows)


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
    rows = [
        (tool, *(show(regret(r, list(PROBLEMS), 100)) for r in (tools()[tool], runs)))
        for tool, runs in tools("rescored").items()
        if runs
    ]
    return markdown(["Peer", "Its own pick", "Our `best()` on its evaluations"], rows)


def batched() -> str:
    runs = {"One by one": Store("batches").rows(q=1), "8 at once": Store("batches").rows(q=8)}
    return markdown(["Search", "Seeds", *batches.NAMES, "Mean"], by_name(runs, batches.NAMES))


def in_rounds() -> str:
    runs = {tool: Store("rounds").rows(tool=tool) for tool in rounds.TOOLS}
    groups = {name + "*" * task.held_out: [name] for name, task in rounds.TASKS.items()}
    groups = {"**The 7 bowls**": list(BOWLS)} | groups
    return _side_by_side(runs, groups, rounds.ROUNDS * rounds.SIZE)


def swap_runs() -> dict[str, list[Row]]:
    ours = {"Our acquisition": "acquisition", "And our model": "both"}
    runs = {label: Store("swap").rows(tool=tool) for label, tool in ours.items()}
    stock = tools()["BoTorch qLogNEI"]
    return {"Stock, with qLogNEI": stock} | runs | {"Search": Store("auto").rows()}


def swapped() -> str:
    held_out = [name for name in swap.NAMES if name in HELD_OUT]
    groups = {
        "**All ten**": swap.NAMES,
        "**Without goldstein2**": TYPICAL,
        "**The 4 held out**": held_out,
    }
    return _side_by_side(swap_runs(), groups | {name: [name] for name in swap.NAMES}, 100)


def swapped_long() -> str:
    runs = {"Both classes": Store("swap-long").rows(), "Search": Store("auto").rows()}
    groups = {"**All five**": swap.LONG_NAMES} | {name: [name] for name in swap.LONG_NAMES}
    return _side_by_side(runs, groups, 300)


def _side_by_side(runs: dict[str, list[Row]], groups: dict[str, Any], n: int) -> str:
    rows = [(k, *(show(regret(r, names, n)) for r in runs.values())) for k, names in groups.items()]
    problems = {name for names in groups.values() for name in names}
    seeds = (fewest_seeds(each, problems) for each in runs.values())
    return markdown(["Problem", *runs], [*rows, ("Seeds", *seeds)])


def error_bars() -> str:
    def cell(readings: int, ratio: int) -> str:
        rows = Store("error-bars").rows(readings=readings, ratio=ratio)
        sems = np.abs([row["sems"] for row in rows])
        return f"{np.mean(sems <= 2):.0%} ({np.median(sems):.1f})"

    head = [
        "Readings",
        *(f"A sample's error {ratio} times a reading's" for ratio in planned.RATIOS),
    ]
    return markdown(head, [(n, *(cell(n, r) for r in planned.RATIOS)) for n in planned.READINGS])


def anywhere() -> str:
    def cells(rows: list[Row]) -> list[str]:
        ways = "moved", "anywhere"
        return [show(estimate([row[way] - row["grid"] for row in rows])) for way in ways]

    store = Store("anywhere")
    rows = [(name, *cells(store.rows(problem=name))) for name in planned.TASKS]
    head = ["Problem", "`fixed`", "`fixed` and `anywhere`"]
    return markdown(head, [*rows, ("**All**", *cells(store.rows()))])


def ax_regret() -> str:
    runs = {tool: Store("ax-regret").rows(tool=tool) for tool in ax_client.TOOLS}
    return markdown(
        ["Strategy", "Seeds", *ax_client.NAMES, "Mean"],
        by_name(runs, ax_client.NAMES, ax_client.TRIALS),
    )
