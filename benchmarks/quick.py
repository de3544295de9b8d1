"""Run only this package's search, and print the change from the stored run."""

from __future__ import annotations

import argparse
import ast
import importlib
import multiprocessing
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from botorch_gpei import Choice, Float, Int, Optimizer

from .outside.tasks import CHECKPOINTS, Task, load_tasks
from .paired import comparison
from .store import Row, Store

# A family of few or short tasks gets more seeds. In all, about ten minutes on two cores.
SEEDS = {"synthetic": 6, "grid": 8, "pool": 16, "tuning": 12, "coco": 4, "simulation": 8}


def parameter(kind: str, *spec: Any) -> Float | Int | Choice:
    if kind == "choice":
        return Choice(spec[0])
    low, high, log = spec
    return {"float": Float, "int": Int}[kind](low, high, log=log)


def set_constants(constants: dict[str, Any]) -> None:
    """Each name is a path under `botorch_gpei.search`, such as `policy.regions.LEAST_EI`."""
    for path, value in constants.items():
        module, _, name = f"botorch_gpei.search.{path}".rpartition(".")
        if not hasattr(owner := importlib.import_module(module), name):
            raise ValueError(f"{module} has no constant {name}")
        setattr(owner, name, value)


def optimizer_for(task: Task, seed: int) -> Optimizer:
    space = {name: parameter(*spec) for name, spec in task.function.space.items()}
    return Optimizer(space, direction="maximize", seed=seed, device="cpu")


def run_ours(
    task: Task,
    seed: int,
    budget: int,
    check: Callable[[Optimizer, int], Row] = lambda opt, n: {},
) -> Row:
    """The optimiser is not told the budget, so each checkpoint is also a run of that length.

    `check` adds to what is stored at each.
    """
    function, f, opt = task.function, task.objective(seed), optimizer_for(task, seed)
    at, seconds = {}, 0.0
    for n in range(1, budget + 1):
        start = time.process_time()
        trial = opt.ask(candidates=task.candidates)
        asked = time.process_time()
        value = f(trial.params)
        measured = time.process_time()
        opt.tell(trial, value)
        seconds += asked - start + time.process_time() - measured
        if n in CHECKPOINTS[task.family] or n == budget:
            best = opt.best()
            at[n] = {
                "regret": round(function.log_regret(best.params), 3),
                "covered": bool(abs(best.mean - function.truth(best.params)) <= 2 * best.sem),
                "seconds": round(seconds, 4),
            } | check(opt, n)
    return {"family": task.family, "at": at}


def _run(path: Path | None, fields: dict[str, Any], key: Row) -> Row:
    set_constants(fields)
    try:
        return key | run_ours(load_tasks(path)[key["task"]], key["seed"], key["budget"])
    except Exception as error:
        error.add_note(f"in the run {key}")
        raise


def _positive(text: str) -> int:
    if int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be at least 1, got {text}")
    return int(text)


def _field(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=a Python literal") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks quick", description=__doc__)
    add = parser.add_argument
    add("--tasks", type=Path, metavar="PATH", help="outside tasks; see benchmarks/outside/tasks.py")
    add("--families", nargs="+", choices=list(CHECKPOINTS))
    add("--only", nargs="+", metavar="TASK")
    add("--held-out", action="store_true", help="run the held-out tasks too")
    add("--seeds", type=_positive, metavar="N", help=f"default: {SEEDS}")
    add("--budget", type=_positive, metavar="N", help="stop each run after N evaluations")
    add("--jobs", type=_positive, default=2, metavar="N", help="processes, of one thread each")
    add("--set", type=_field, nargs="+", action="extend", default=[], metavar="NAME=VALUE")
    add("--out", type=Path, metavar="FILE", help="append the runs here, and resume from it")
    add("--no-run", action="store_true", help="use only the runs that --out already holds")
    add("--against", type=Path, metavar="FILE", help="compare with this, not the stored run")
    add("--save", action="store_true", help="replace the stored run with this one")
    add("--by-task", action="store_true", help="print each task too")
    return parser


def _plan(options: argparse.Namespace) -> list[Row]:
    """The keys of the runs asked for, seed by seed."""
    known = load_tasks(options.tasks)
    tasks = [
        task
        for task in known.values()
        if task.family in (options.families or CHECKPOINTS)
        and task.name in (options.only or known)
        and (options.held_out or not task.held_out)
    ]
    found = {task.name for task in tasks} | {task.family for task in tasks}
    if missing := {*(options.only or options.families or ())} - found:
        raise ValueError(
            f"nothing to run for {sorted(missing)}: check --tasks, --families and --held-out. "
            f"The tasks are {', '.join(known)}"
        )
    fields, keys = " ".join(f"{k}={v!r}" for k, v in sorted(dict(options.set).items())), []
    for task in tasks:
        last = CHECKPOINTS[task.family][-1]
        budget = min(last, options.budget or last)
        for seed in range(options.seeds or SEEDS[task.family]):
            keys.append({"task": task.name, "seed": seed, "budget": budget, "set": fields})
    return sorted(keys, key=lambda key: key["seed"])


def _held(store: Store, keys: list[Row]) -> list[Row | None]:
    """For each key its row in the store, or None."""
    rows = {tuple(row.get(name) for name in keys[0]): row for row in store.rows()}
    return [rows.get(tuple(key.values())) for key in keys]


def main(arguments: list[str]) -> None:
    parser = _parser()
    options = parser.parse_args(arguments)
    if options.no_run and options.out is None:
        parser.error("--no-run needs --out FILE")
    for path in (options.tasks, options.against, options.out if options.no_run else None):
        if path is not None and not path.is_file():
            parser.error(f"there is no file {path}")
    try:
        keys = _plan(options)
        set_constants(dict(options.set))
    except (ValueError, TypeError, ImportError) as error:
        parser.error(str(error))
    with tempfile.TemporaryDirectory() as scratch:
        store = Store(options.out or Path(scratch, "quick.jsonl"))
        missing = [key for key, row in zip(keys, _held(store, keys), strict=True) if not row]
        if missing and not options.no_run:
            with multiprocessing.Pool(options.jobs) as pool:
                runs = pool.imap_unordered(partial(_run, options.tasks, dict(options.set)), missing)
                for row in tqdm(runs, total=len(missing), unit="run", disable=None):
                    store.append(row)
        rows = [row for row in _held(store, keys) if row]
    print(comparison(rows, Store(options.against or "quick").rows(), options.by_task))
    if options.save and rows:
        Store("quick").replace(rows)
