"""Daily use: the time to load a table, to mend a result, and to choose among candidates.

Times are processor seconds, which other work on the machine disturbs less than the clock's. They
leave out waiting for the disk, so `add_table` has its wall time too.
"""

from __future__ import annotations

import sqlite3
import statistics
import tempfile
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from botorch_gpei import Choice, Float, Int, Optimizer

from .cost import alone
from .store import Row

SPACE: dict[str, Any] = {
    **{name: Float(0, 1) for name in "abcd"},
    "count": Int(1, 20),
    "kind": Choice(["x", "y", "z"]),
}


def seconds(work: Callable[[], Any]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def _value(p: Any) -> Any:
    bowl = (p["a"] - 0.3) ** 2 + (p["b"] - 0.7) ** 2 + (p["c"] - p["d"]) ** 2
    return (p["kind"] == "y") * 0.2 - bowl - (p["count"] / 20 - 0.4) ** 2


def _table(n: int, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.random((n, 4)), columns=list("abcd"))
    table["count"], table["kind"] = rng.integers(1, 21, n), rng.choice(list("xyz"), n)
    return table.assign(value=_value(table) + rng.normal(0, 0.1, n))


def _new(device: str, storage: Path | None = None) -> Optimizer:
    return Optimizer(SPACE, direction="maximize", seed=0, device=device, storage=storage)


def _load_table(n: int, device: str) -> Row:
    table, adding, wall, opening = _table(n), [], [], []
    for _ in range(3 if n < 10**6 else 1):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "run.db")
            optimizer, start = _new(device, path), time.perf_counter()
            adding.append(seconds(partial(optimizer.add_table, table)))
            wall.append(time.perf_counter() - start)
            del optimizer
            opening.append(seconds(partial(Optimizer.load, path, device=device)))
            with closing(sqlite3.connect(path)) as db:
                (writes,) = db.execute("SELECT revision FROM run").fetchone()
    add, clock, load = map(statistics.median, (adding, wall, opening))
    return {"add_table_s": add, "add_table_wall_s": clock, "load_s": load, "transactions": writes}


def _amend(n: int, device: str) -> Row:
    """Each is timed to the end of the next `ask`, which is what fits the model."""
    opening, amending = [], []
    with tempfile.TemporaryDirectory() as folder:
        _new(device, path := Path(folder, "run.db")).add_table(_table(n))
        Optimizer.load(path, device=device).ask()  # torch's first calls are slower
        for number in range(3):
            start = time.process_time()
            (optimizer := Optimizer.load(path, device=device)).ask()
            opening.append(time.process_time() - start)
            amending.append(
                seconds(partial(optimizer.amend, number, -1.0)) + seconds(optimizer.ask)
            )
    return {"open_s": statistics.median(opening), "amend_s": statistics.median(amending)}


def _candidates(n: int, device: str) -> Row:
    """The mean of 30 steps after 200 results, with `n` candidates and with none."""
    frame, row = _table(n, seed=1).drop(columns="value"), {}
    for name, given in (("none", None), ("list", frame.to_dict("records")), ("frame", frame)):
        optimizer = _new(device)
        optimizer.add_table(_table(200))

        def step(optimizer: Optimizer = optimizer, given: Any = given) -> None:
            trial = optimizer.ask(given)
            optimizer.tell(trial, _value(trial.params))

        step()
        row[f"{name}_s"] = statistics.mean(seconds(step) for _ in range(30))
    return row


def _files(n: int, device: str) -> Row:
    """`add_table` of each kind of file; then `tell_table` of it, with 1,000 trials pending."""
    table, row = _table(n).assign(number=range(n), state="complete"), {}
    for ending in ("csv", "xlsx"):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"results.{ending}")
            (table.to_csv if ending == "csv" else table.to_excel)(path, index=False)
            optimizer = _new(device, Path(folder, "added.db"))
            row[f"add_{ending}_s"] = seconds(partial(optimizer.add_table, path))
            waiting = table.copy()
            waiting.loc[n - 1000 :, ["state", "value"]] = "pending", None
            (optimizer := _new(device, Path(folder, "told.db"))).add_table(waiting)
            row[f"tell_{ending}_s"] = seconds(partial(optimizer.tell_table, path))
    return row


def _few_of_many(n: int, device: str) -> Row:
    """Making an optimiser of a mixture and asking for 8: with all `n` parts, and with at most 5."""
    parts = range(n)
    total, count = (" + ".join(f"{name}{i}" for i in parts) for name in ("x", "on"))
    amounts = {f"x{i}": Float(0, 1) for i in parts}
    optional = {f"x{i}": Float(0, 1, when={f"on{i}": 1}) for i in parts}
    switches = {f"on{i}": Int(0, 1) for i in parts}
    rules = [f"{total} == 1", f"{count} <= 5"]

    def start(space: dict[str, Any], texts: list[str]) -> None:
        options = {"direction": "maximize", "seed": 0, "device": device}
        Optimizer(space, parameter_constraints=texts, **options).ask_batch(8)

    ways = {
        "plain_s": partial(start, amounts, rules[:1]),
        "bounded_s": partial(start, amounts | switches, rules + [f"x{i} <= on{i}" for i in parts]),
        "conditional_s": partial(start, optional | switches, rules),
    }
    return {name: statistics.median(seconds(way) for _ in range(3)) for name, way in ways.items()}


def _context(n: int, device: str) -> Row:
    """The log10 regret of `best(fixed=...)` less that of a fine grid through `predict`."""

    def f(p: Any) -> Any:
        return -((p["a"] - 0.2 - 0.6 * p["wet"]) ** 2) - (p["b"] - 0.5 - p["wet"] ** 2 / 4) ** 2

    gaps: dict[str, list[float]] = {"asked": [], "random": []}
    axis = np.linspace(0, 1, 101)
    for seed, (how, found) in product(range(6), gaps.items()):
        space, rng = dict.fromkeys(["a", "b", "wet"], Float(0, 1)), np.random.default_rng(seed)
        optimizer = Optimizer(space, direction="maximize", seed=seed, device=device)
        for _ in range(n):
            given = dict(zip(space, rng.random(3), strict=True))
            trial = optimizer.ask(fixed=given if how == "random" else {"wet": given["wet"]})
            optimizer.tell(trial, f(trial.params) + 0.02 * rng.normal())
        for wet in (0.13, 0.37, 0.61, 0.88):
            grid = [{"a": a, "b": b, "wet": wet} for a, b in product(axis, axis)]
            fine = grid[np.argmax([found.mean for found in optimizer.predict(grid)])]
            ours = optimizer.best(fixed={"wet": wet}).params
            found.append(np.log10(max(-f(ours), 1e-5) / max(-f(fine), 1e-5)))
    return {how: float(np.mean(found)) for how, found in gaps.items()}


def daily(device: str) -> None:
    jobs = [("candidates", _candidates, 10_000), ("amend", _amend, 10_000)]
    jobs += [("table", _load_table, n) for n in (10_000, 100_000, 1_000_000)]
    jobs += [("files", _files, n) for n in (10_000, 100_000)]
    jobs += [("parts", _few_of_many, 50), ("context", _context, 60)]
    for what, measure, n in jobs:
        alone("daily", partial(measure, n, device), what=what, n=n, device=device)
