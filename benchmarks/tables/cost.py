"""Time and memory."""

from __future__ import annotations

import numpy as np

from ..store import Row, Store
from .format import markdown


def steps() -> str:
    def peer(tool: str, ours: Row) -> str:
        rows = Store("cost/steps").rows(tool=tool, n=ours["n"])
        return "".join(f"{1e3 * r['mean']:,.0f}" for r in rows)

    rows = [
        (
            *(f"{r['n']:,}", f"{1e3 * r['mean']:.0f}", f"{1e3 * r['slowest']:.0f}"),
            *(f"{r['load']:.1f}", r["peak_mb"], peer("GPSampler", r), peer("TPESampler", r)),
        )
        for r in Store("cost/steps").rows(tool="auto", device="cpu")
    ]
    head = ["n", "Step, ms", "Slowest, ms", "Load, s", "Peak MB"]
    return markdown([*head, "`GPSampler`, ms", "`TPESampler`, ms"], rows)


def ratios() -> str:
    found = Store("cost/ratios").rows(device="cpu")
    kinds = [key for key in found[0] if key not in ("n", "device", "single", "peak_mb")]
    rows = [(f"{r['n']:,}", *(f"{r[kind] / r['single']:.1f}" for kind in kinds)) for r in found]
    return markdown(["n", *kinds], rows)


def sizes() -> str:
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
        "floats-200": ("200 floats, n = 300", "{mean:.3f} s a step"),
        "choices-200": ("5 floats and 200 choices, n = 300", "{mean:.3f} s a step"),
    }
    rows = [
        (labels[r["name"]][0], r["device"], labels[r["name"]][1].format(**r), r["peak_mb"])
        for r in sorted(Store("cost/sizes").rows(), key=lambda r: list(labels).index(r["name"]))
    ]
    return markdown(["Case", "Device", "Time", "Peak MB"], rows)


def ax_speed() -> str:
    rows = [
        (f"{r['n']:,}", *(f"{1e3 * s:.0f}" for s in (r["inside"], r["mean"] - r["inside"])))
        for r in Store("ax-speed").rows(device="cpu")
    ]
    return markdown(["Trials", "Ours, ms", "Ax's own, ms"], rows)


def daily() -> str:
    (amend,), (pool,) = (
        Store("daily").rows(what=what, device="cpu") for what in ("amend", "candidates")
    )
    rows = [
        (
            f"`add_table` of {r['n']:,} rows; `load` of that file",
            f"{r['add_table_s']:.1f}; {r['load_s']:.1f}",
        )
        for r in Store("daily").rows(what="table", device="cpu")
    ]
    rows += [
        (
            "`amend` and `ask` at 10,000 results; `load` and `ask`",
            f"{amend['amend_s']:.1f}; {amend['open_s']:.1f}",
        ),
        (
            "A step among 10,000 candidates, as a list; as a DataFrame; with none",
            "; ".join(f"{pool[f'{kind}_s']:.3f}" for kind in ("list", "frame", "none")),
        ),
    ]
    for r in Store("daily").rows(what="files", device="cpu"):
        times = "; ".join(
            f"{r[f'{call}_{kind}_s']:.1f}" for call in ("add", "tell") for kind in ("csv", "xlsx")
        )
        rows.append(
            (f"`add_table` of {r['n']:,} rows of CSV; of xlsx; `tell_table` of each", times)
        )
    for r in Store("daily").rows(what="parts", device="cpu"):
        label = (
            "Making a mixture of 50 and asking for 8; with at most 5 parts, by bounds; by `when`"
        )
        rows.append((label, "{plain_s:.2f}; {bounded_s:.2f}; {conditional_s:.2f}".format(**r)))
    return markdown(["Work", "Seconds"], rows)


def swap_time() -> str:
    rows = []
    for n in (100, 1000):
        turns = [row["seconds"] for row in Store("swap-time").rows(n=n)]
        stock, *ours = (
            np.mean([turn[k] for turn in turns])
            for k in ("stock", "acquisition", "both", "optimiser")
        )
        rows.append(
            (f"{n:,}", f"{stock:.2f}", *(f"{s:.3f} ({stock / s:.1f} times as fast)" for s in ours))
        )
    head = ["Results", "Stock, s", "Our acquisition, s", "And our model, s", "And our optimiser, s"]
    return markdown(head, rows)


def posterior_time() -> str:
    rows = [
        (r["points"], f"{r['stock']:.2f}", f"{r['ours']:.2f}", f"{r['stock'] / r['ours']:.1f}")
        for r in Store("cost/posterior").rows()
    ]
    return markdown(["Posterior at", "Stock, ms", "Ours, ms", "Times as fast"], rows)


def loop_memory() -> str:
    (run,) = Store("cost/loop-memory").rows()
    peaks = (f"{run['peaks'][turn - 1]:,}" for turn in (1, 2, 5, 10))
    return markdown(["After turn", "1", "2", "5", "10"], [("Peak memory, MB", *peaks)])


def operations() -> str:
    (search,) = Store("cost/operations").rows(device="cpu")
    costs = {
        "A single step at 10,000 results, mean of 100": search["step"],
        "`suggest(1000)` there, and its `observe`": search["batch"],
        "The next step, which learns from that batch": search["learning"],
    }
    for fit in Store("cost/fit-operations").rows(device="cpu"):
        costs[f"The fit of {fit['n']:,} rows, in pieces of 2^{fit['piece']} elements"] = fit
    rows = [(work, f"{c['operations']:,.0f}", f"{c['syncs']:.0f}") for work, c in costs.items()]
    return markdown(["Noisy Hartmann6", "Tensor operations", "Host waits"], rows)


def any_kernel() -> str:
    rows = []
    for name in dict.fromkeys(row["kernel"] for row in Store("kernels").rows()):
        runs = [
            Store("kernels").rows(kernel=name, model=m) for m in ("SingleTaskGP", "PartitionedGP")
        ]
        (slow, fast), (stock, ours) = (
            [np.mean([run[key] for run in each]) for each in runs] for key in ("seconds", "error")
        )
        times = f"{slow:.1f}", f"{fast:.1f} ({slow / fast:.1f} times as fast)"
        rows.append(
            (name, len(runs[1]), *times, f"{stock:.4f}", f"{ours:.4f} ({ours / stock:.2f} times)")
        )
    return markdown(["Kernel", "Seeds", "Stock fit, s", "Ours", "Stock error", "Ours"], rows)
