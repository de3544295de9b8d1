"""The model as a regressor."""

from __future__ import annotations

import numpy as np

from ..store import Row, Store
from .format import markdown

# Test RMSE on other splits: Maddox et al., UAI 2022; protein from Wang et al., NeurIPS 2019.
PUBLISHED_EXACT_GP = {"pol": 0.117, "elevators": 0.364, "kin40k": 0.099, "protein": 0.536}
FEW_ROWS = 300, 1000
PAIR = "PartitionedGP", "SingleTaskGP"


def _mean(runs: list[Row], key: str) -> float:
    return float(np.mean([run[key] for run in runs]))


def few_rows(n: int) -> dict[str, tuple[list[Row], ...]]:
    """For each set, our runs and `SingleTaskGP`'s on `n` rows: the UCI sets, and then others."""
    found = {}
    for store, key in (
        (Store("uci"), {"rows": n}),
        (Store("regression"), {"n": n, "device": "cpu"}),
    ):
        for name in dict.fromkeys(row["data"] for row in store.rows(**key)):
            found[name] = tuple(store.rows(data=name, model=model, **key) for model in PAIR)
    return found


def error_ratios(n: int) -> dict[str, float]:
    pairs = few_rows(n).items()
    return {name: _mean(ours, "rmse") / _mean(stock, "rmse") for name, (ours, stock) in pairs}


def against_stock() -> str:
    runs, ratios = ({n: each(n) for n in FEW_ROWS} for each in (few_rows, error_ratios))

    def cells(name: str, n: int) -> tuple[str, str]:
        ours, stock = runs[n][name]
        times = f"{_mean(ours, 'seconds'):.2f} / {_mean(stock, 'seconds'):.1f}"
        return f"{_mean(ours, 'rmse'):.3g} ({ratios[n][name]:.2f})", times

    rows = [[name, *(cell for n in FEW_ROWS for cell in cells(name, n))] for name in runs[1000]]
    means = (np.exp(np.log([*ratios[n].values()]).mean()) for n in FEW_ROWS)
    rows.append(["**Geometric mean**", *(c for mean in means for c in (f"**({mean:.2f})**", ""))])
    heads = [(f"Error, {n:,} rows", "Fit, s: ours / stock") for n in FEW_ROWS]
    return markdown(["Data", *(head for pair in heads for head in pair)], rows)


def all_rows() -> str:
    rows = []
    for ours in Store("uci").rows(rows=None, model="PartitionedGP"):
        name = ours["data"]
        peers = (
            Store("uci").rows(rows=None, data=name, model=model)[0]
            for model in ("variational", "Vecchia")
        )
        errors = [f"{run['rmse']:.3f} ({run['nll']:.2f})" for run in (ours, *peers)]
        cost = f"{ours['seconds']:.1f} + {ours['predicting']:.1f}", f"{ours['covered']:.1%}"
        size = f"{ours['n']:,} x {ours['d']}"
        rows.append((name, size, errors[0], *cost, *errors[1:], PUBLISHED_EXACT_GP.get(name, "")))
    head = ["Data", "Size", "Ours", "Fit + prediction, s", "Within 2 sd", "Variational", "Vecchia"]
    return markdown([*head, "Exact GP, published"], rows)


def many_rows() -> str:
    rows = [
        (
            *(run["data"], f"{run['n']:,}", "Ours" if run["model"] == PAIR[0] else run["model"]),
            *(f"{run['seconds']:.3g} + {run['predicting']:.2g}", run["peak_mb"]),
            *(f"{run['rmse']:.3g}", f"{run['covered']:.1%}"),
        )
        for run in sorted(Store("regression").rows(device="cpu"), key=lambda r: (r["data"], r["n"]))
        if run["n"] >= 10_000
    ]
    head = ["Data", "Rows", "Model", "Fit + prediction, s", "Peak MB", "Error", "Within 2 sd"]
    return markdown(head, rows)
