"""Wall seconds of ours and of stock BoTorch on one device, the two taking turns."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from statistics import mean, median
from typing import Any

import torch

from ..loops.turn import RENAMED, STOCK, WAYS, Names, fitted
from ..store import Row
from .work import LOOPS, SINGLE, Loop, points, truth

TURNS = 5


@dataclass(frozen=True)
class Sizes:
    """Stock BoTorch is timed as far as it ends in seconds."""

    checked: tuple[int, ...] = (100, 1000, 20_000)
    fits: tuple[int, ...] = (1000, 4000, 10_000, 100_000, 1_000_000)
    most_stock_rows: int = 1000
    results: tuple[int, ...] = (100,)
    turns: int = TURNS
    pool: int = 100_000
    batch: int = 96


REHEARSAL = Sizes(checked=(100, 1000), fits=(1000, 10_000), pool=20_000)


def timings(device: str, sizes: Sizes) -> Iterator[tuple[Row, Callable[[], Row]]]:
    """The key and the work of each row."""
    for n in sizes.results:
        for name, loop in LOOPS.items():
            yield {"turn": name, "n": n}, partial(_turn, loop, n, sizes.turns, device)
    for way, names in WAYS.items():
        # BoTorch's function passes over the pool for each pick, so a large batch takes minutes.
        for q in (1, 2) if names.optimize_discrete is STOCK.optimize_discrete else (1, sizes.batch):
            yield {"pool": sizes.pool, "way": way, "q": q}, partial(_pool, names, sizes, q, device)
    for n in sizes.fits:
        for way, names in (("ours", RENAMED), ("stock", STOCK))[: 1 + (n <= sizes.most_stock_rows)]:
            yield {"fit": n, "way": way}, partial(_fit, names, n, device)


def warm_up(device: str) -> None:
    """The first calls load kernels, and BoTorch compiles one."""
    for names in WAYS.values():
        for loop in LOOPS.values():
            loop.turn(names, *loop.data(12, 0, device))
    fitted(RENAMED, *SINGLE.data(2500, 0, device))


def seconds(work: Callable[[], Any], device: str) -> float:
    wait = torch.get_device_module(device).synchronize
    wait(device)
    start = time.perf_counter()
    work()
    wait(device)
    return time.perf_counter() - start


def _turn(loop: Loop, n: int, turns: int, device: str) -> Row:
    times: dict[str, list[float]] = {way: [] for way in WAYS}
    for turn in range(turns):
        X, Y = loop.data(n + turn, turn, device)
        for way, names in WAYS.items():
            torch.manual_seed(turn)
            times[way].append(seconds(partial(loop.turn, names, X, Y), device))
    return {"seconds": {way: round(mean(each), 4) for way, each in times.items()}}


def _pool(names: Names, sizes: Sizes, q: int, device: str) -> Row:
    X, Y = SINGLE.data(sizes.results[0], 0, device)
    model, pool = fitted(names, X, Y), points(sizes.pool, device)

    def pick() -> None:
        names.optimize_discrete(SINGLE.acquisition(names, model, X), q, pool)

    return {"seconds": _typical(pick, device)}


def _fit(names: Names, n: int, device: str) -> Row:
    """With the means at 2,000 points, for which a stock model still has to factor its matrix."""
    (X, Y), T = SINGLE.data(n, 0, device), points(2000, device)
    errors = []

    def fit_and_predict() -> None:
        model = fitted(names, X, Y)
        with torch.no_grad():
            errors.append(model.posterior(T).mean[:, 0])

    row = {"seconds": _typical(fit_and_predict, device)}
    return row | {"error": round(float((errors[0] - truth(T)).square().mean().sqrt()), 4)}


def _typical(work: Callable[[], Any], device: str) -> float:
    """The median of three runs, or the only run of work that takes long."""
    times = [seconds(work, device)]
    if times[0] < 3:
        times += [seconds(work, device) for _ in range(2)]
    return round(median(times), 4)
