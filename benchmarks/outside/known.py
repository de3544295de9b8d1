"""What related runs and descriptors gain, against the same search without them, and their cost.

The tasks come from the file of `tasks.py`, which here must also offer `RELATED`, `earlier_run`,
`described` and `yahpo`. Credits, beside those of `tasks.py`:

- cofs: Gantzler, Deshwal, Doppa and Simon, 2023; from Atinary-technologies/chem-MFBO (MIT).
- The descriptors of arylation: Shields et al., as its yields.
"""

from __future__ import annotations

import json
import runpy
import time
import warnings
from collections.abc import Sequence
from functools import cache, lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_gpei import Choice, Int, Optimizer, Search

from ..cost import Timed, alone, hartmann, history, seconds
from ..quick import parameter
from ..store import Row, Store

SEEDS = range(36)
MARKS = 5, 10, 20, 40
FLAWS = "shuffled", "reversed"
FAMILIES = "lcbench", "rbv2_rpart", "rbv2_xgboost"
DRAWN, DRAWN_SEEDS = 12, 3  # tasks of each family, and seeds of each task
COFS_SEEDS, YIELD_SEEDS = range(300), range(100)
COFS_MARKS = 10, 25
YIELD_MARKS = 10, 20, 30, 40


@cache
def _source(path: Path) -> dict[str, Any]:
    return runpy.run_path(str(path))


@cache
def _drawn(path: Path) -> dict[str, Any]:
    """Like `RELATED`: tuning tasks on random data sets, each with one or three random others."""
    source, rng, tasks = _source(path), np.random.default_rng(0), {}
    for family in FAMILIES:
        codes = json.loads((source["DATA"] / f"{family}.codes.json").read_text())
        sets = rng.permutation([*(codes.get("task_id") or codes["OpenML_task_id"])]).tolist()
        for place, own in enumerate(sets[:DRAWN]):
            others = rng.choice(sets[DRAWN:], 1 if place % 3 else 3, replace=False).tolist()
            task, *earlier = (partial(source["yahpo"], family, each) for each in (own, *others))
            tasks[f"{family} {own}"] = task, earlier
    return tasks


@lru_cache(maxsize=1)
def _related_task(path: Path, name: str) -> tuple[Any, list[Any]]:
    task, earlier = (_source(path)["RELATED"] | _drawn(path))[name]
    return task(), [each() for each in earlier]


@cache
def _described_task(path: Path, name: str) -> tuple[Any, dict[str, pd.DataFrame]]:
    return _source(path)["described"](name)


def _optimizer(space: dict[str, Any], seed: int) -> Optimizer:
    return Optimizer(space, direction="maximize", seed=seed, device="cpu")


def _regrets(opt: Optimizer, task: Any, seed: int, marks: Sequence[int], read: Any = dict) -> Row:
    """Also the weights at the end, and whether a run was said to point the wrong way."""
    rng, regret = np.random.default_rng([seed, 1]), {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for n in range(1, marks[-1] + 1):
            trial = opt.ask()
            opt.tell(trial, task.measure(read(trial.params), rng))
            if n in marks:
                regret[n] = round(task.log_regret(read(opt.best().params)), 3)
        weights = {k: np.round([*w.values()], 2).tolist() for k, w in opt.weights().items()}
    warned = any("wrong way" in str(warning.message) for warning in caught)
    return {"regret": regret, "weights": weights, "warned": warned}


def _with_related(path: Path, name: str, given: str, seed: int) -> Row:
    task, earlier = _related_task(path, name)
    opt = _optimizer({n: parameter(*spec) for n, spec in task.space.items()}, seed)
    for place, other in enumerate(earlier if given != "nothing" else ()):
        flaw = given if given in FLAWS else None
        results = _source(path)["earlier_run"](other, seed + 1000 * place, flaw)
        opt.add_related([params | {"value": value} for params, value in results])
    return _regrets(opt, task, seed, MARKS)


def _described_space(task: Any, tables: dict[str, pd.DataFrame], given: str, seed: int) -> Row:
    if given == "shuffled":
        shuffle = np.random.default_rng([seed, 2]).permutation
        tables = {name: table.set_axis(shuffle(table.index)) for name, table in tables.items()}
    tables = {} if given == "nothing" else tables
    return {
        name: Choice(spec[1], descriptors=tables.get(name)) for name, spec in task.space.items()
    }


def _cofs(path: Path, given: str, seed: int) -> Row:
    """A plain `Choice` cannot have so many values, so without descriptors they are numbered."""
    task, tables = _described_task(path, "cofs")
    if given == "nothing":
        names = np.random.default_rng([seed, 2]).permutation(task.space["cof"][1]).tolist()
        opt = _optimizer({"cof": Int(0, len(names) - 1)}, seed)
        return _regrets(opt, task, seed, COFS_MARKS, lambda p: {"cof": names[p["cof"]]})
    opt = _optimizer(_described_space(task, tables, given, seed), seed)
    if given == "both":
        cheap = pd.read_csv(_source(path)["DATA"] / "cofs.csv").sample(100, random_state=seed)
        opt.add_related(cheap, value="cheap_selectivity")
    return _regrets(opt, task, seed, COFS_MARKS)


def _arylation(path: Path, given: str, seed: int) -> Row:
    """Without noise, in batches of 2. The figure is the best yield seen."""
    task, tables = _described_task(path, "arylation")
    if given == "baybe":
        return _best_yields(task, _by_baybe(task, tables, seed))
    opt = _optimizer(_described_space(task, tables, given, seed), seed)
    for _ in range(YIELD_MARKS[-1] // 2):
        for trial in opt.ask_batch(2):
            opt.tell(trial, task.truth(trial.params))
    return _best_yields(task, [trial.params for trial in opt.trials])


def _by_baybe(task: Any, tables: dict[str, pd.DataFrame], seed: int) -> list[Row]:
    """The points that BayBE tries with its defaults. Parameters without a table are numbers."""
    from baybe import Campaign, Settings
    from baybe.parameters import CustomDiscreteParameter, NumericalDiscreteParameter
    from baybe.searchspace import SearchSpace
    from baybe.targets import NumericalTarget

    tables = {name: t.loc[:, t.nunique() > 1].dropna(axis=1) for name, t in tables.items()}
    parameters = [
        CustomDiscreteParameter(name, tables[name])
        if name in tables
        else NumericalDiscreteParameter(name, spec[1])
        for name, spec in task.space.items()
    ]
    campaign = Campaign(SearchSpace.from_product(parameters), NumericalTarget("y").to_objective())
    points: list[Row] = []
    with Settings(random_seed=seed):
        for _ in range(YIELD_MARKS[-1] // 2):
            batch = campaign.recommend(2)
            points += batch.to_dict("records")
            campaign.add_measurements(batch.assign(y=[*map(task.truth, points[-2:])]))
    return points


def _best_yields(task: Any, points: list[Row]) -> Row:
    best = {n: max(points[:n], key=task.truth) for n in YIELD_MARKS}
    return {
        "yield": {n: task.truth(point) for n, point in best.items()},
        "regret": {n: round(task.log_regret(point), 3) for n, point in best.items()},
    }


def related(path: Path) -> None:
    runs = [("known/related", name, SEEDS) for name in _source(path)["RELATED"]]
    for place, name in enumerate(_drawn(path)):
        runs.append(("known/drawn", name, range(place * DRAWN_SEEDS, (place + 1) * DRAWN_SEEDS)))
    for store, name, seeds in runs:
        for seed in seeds:
            for given in ("nothing", "related", *FLAWS):
                work = partial(_with_related, path, name, given, seed)
                Store(store).run(work, task=name, given=given, seed=seed)


def descriptors(path: Path) -> None:
    cases = "nothing", "descriptors", "shuffled"
    for task, run, givens, seeds in (
        ("cofs", _cofs, (*cases, "both"), COFS_SEEDS),
        ("arylation", _arylation, (*cases, "baybe"), YIELD_SEEDS),
    ):
        for seed in seeds:
            for given in givens:
                work = partial(run, path, given, seed)
                Store("known/descriptors").run(work, task=task, given=given, seed=seed)


def _with_choices(count: int, width: int, device: str) -> tuple[Search, Any]:
    """Hartmann6 with its last coordinate read from a table, and the search's first suggestion."""
    rows = torch.from_numpy(np.random.default_rng(0).random((count, width))).to(device)
    bounds = rows.new_tensor([[0.0] * 6, [1.0] * 5 + [count - 1]])
    search = Search(
        bounds, maximize=False, seed=0, cat_dims={5: range(count)}, descriptors={5: rows}
    )
    rng = np.random.default_rng(1)

    def step(q: int = 1) -> None:
        X = search.suggest(q)
        search.observe(X, hartmann(torch.cat([X[:, :5], rows[X[:, 5].long(), :1]], -1), rng))

    return search, step


def _relate(search: Search, rows: int, device: str) -> None:
    X, y = (torch.from_numpy(each).to(device) for each in history(5 * rows))
    for points, results in zip(X.chunk(5), y.chunk(5), strict=True):
        search.observe_related(points, results[:, None])
    search.suggest()


def _step_times(n: int, device: str) -> Row:
    """Mean seconds of each kind of step, which take turns from `n` results on."""
    plain, guided = Timed(n, device), Timed(n, device)
    _relate(guided.search, 1000, device)
    _, described = _with_choices(10_000, 200, device)
    described(n), described()
    times = [[plain.step(), guided.step(), seconds(described)] for _ in range(50)]
    return dict(zip(("plain", "related", "described"), np.mean(times, 0).tolist(), strict=True))


def _loading(rows: int, device: str) -> Row:
    """Five runs of so many rows, and so many choices of 2,000 descriptors."""
    _relate(Timed(2, device).search, 20, device)  # the first calls import modules
    search = Timed(2, device).search
    start = time.perf_counter()
    _relate(search, rows, device)
    related = time.perf_counter() - start
    return {"related": related, "described": seconds(lambda: _with_choices(rows, 2000, device))}


def known_cost(device: str) -> None:
    for n in (30, 100, 1000):
        alone("known/cost", partial(_step_times, n, device), what="step", n=n, device=device)
    for rows in (1000, 10_000):
        alone("known/cost", partial(_loading, rows, device), what="load", n=rows, device=device)
