"""Time and memory."""

from __future__ import annotations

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
        for r in Store("ax-speed").rows()
    ]
    return markdown(["Trials", "Ours, ms", "Ax's own, ms"], rows)


def daily() -> str:
    (amend,), (pool,) = (Store("daily").rows(what=what) for what in ("amend", "candidates"))
    rows = [
        (
            f"`add_table` of {r['n']:,} rows; `load` of that file",
            f"{r['add_table_s']:.1f}; {r['load_s']:.1f}",
        )
        for r in Store("daily").rows(what="table")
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
    return markdown(["Work", "Seconds"], rows)
