"""The tables on related runs and descriptors."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..outside import known
from ..store import Store
from .format import estimate, markdown, show


def _change(store: str, n: int, given: str, **key: Any) -> str:
    """In log10 regret, from the run with the same task and seed that was given nothing."""
    plain = {(r["task"], r["seed"]): r for r in Store(store).rows(given="nothing", **key)}
    rows = Store(store).rows(given=given, **key)
    pairs = ((row, plain[row["task"], row["seed"]]) for row in rows)
    return show(estimate([new["regret"][str(n)] - old["regret"][str(n)] for new, old in pairs]))


def _weight(store: str, kind: str, **key: Any) -> str:
    return f"{np.mean([np.mean(row['weights'][kind]) for row in Store(store).rows(**key)]):.2f}"


def related_gains() -> str:
    def line(label: str, store: str, given: str, **key: Any) -> list[str]:
        warned = np.mean([row["warned"] for row in Store(store).rows(given=given, **key)])
        changes = (_change(store, n, given, **key) for n in known.MARKS)
        return [label, *changes, _weight(store, "related", given=given, **key), f"{warned:.0%}"]

    rows = []
    for label, store in {"36 drawn tasks": "known/drawn", "Five tasks": "known/related"}.items():
        rows.append(line(f"**{label}**", store, "related"))
        rows += [line(f"{label}, {flaw}", store, flaw) for flaw in known.FLAWS]
    tasks = dict.fromkeys(row["task"] for row in Store("known/related").rows())
    rows += [line(f"`{task}`", "known/related", "related", task=task) for task in tasks]
    return markdown(["Task", *known.MARKS, "Weight at 40", "Warned"], rows)


def cofs_gains() -> str:
    store = "known/descriptors"
    labels = {
        "descriptors": "14 descriptors",
        "both": "Those, and 100 cheap simulations as a related run",
        "shuffled": "The descriptors, shuffled",
    }
    rows = [
        [
            label,
            *(_change(store, n, given, task="cofs") for n in known.COFS_MARKS),
            _weight(store, "descriptors", task="cofs", given=given),
        ]
        for given, label in labels.items()
    ]
    return markdown(["Given", *known.COFS_MARKS, "The descriptors' weight"], rows)


def arylation_yields() -> str:
    store, rows = "known/descriptors", []
    labels = {
        "nothing": "Ours",
        "descriptors": "Ours, with descriptors",
        "shuffled": "Ours, with shuffled descriptors",
        "baybe": "BayBE, with descriptors",
    }
    for given, label in labels.items():
        runs = Store(store).rows(task="arylation", given=given)
        yields = (show(estimate([r["yield"][str(n)] for r in runs]), 1) for n in known.YIELD_MARKS)
        change = "" if given == "nothing" else _change(store, 40, given, task="arylation")
        rows.append([label, *yields, change])
    return markdown(["Search", *known.YIELD_MARKS, "Change in log10 regret at 40"], rows)


def known_cost() -> str:
    rows = [
        [
            f"A step at {r['n']:,} results, in plain steps",
            *(f"{r[kind] / r['plain']:.1f}" for kind in ("related", "described")),
        ]
        for r in Store("known/cost").rows(what="step", device="cpu")
    ]
    rows += [
        [f"Loading {r['n']:,} rows or choices, s", f"{r['related']:.2f}", f"{r['described']:.2f}"]
        for r in Store("known/cost").rows(what="load", device="cpu")
    ]
    return markdown(["", "Five related runs", "Described choices"], rows)
