"""`maximize` and `minimize`: the whole loop around a user's function."""

from __future__ import annotations

import math
import os
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, ThreadPoolExecutor
from contextlib import nullcontext
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any, Concatenate, ParamSpec

from botorch_gpei._utils import checks
from botorch_gpei.loop.costs import Cost
from botorch_gpei.loop.history.related import Related
from botorch_gpei.loop.history.resuming import keeping_the_unsaid, read_run
from botorch_gpei.loop.history.run_file import RunFile, one_job_at_a_time
from botorch_gpei.loop.optimizer import Optimizer
from botorch_gpei.loop.outcomes import Direction
from botorch_gpei.loop.setup import Setup
from botorch_gpei.loop.space.space import Params, Space, SpaceLike
from botorch_gpei.loop.space.values import is_frame
from botorch_gpei.loop.tables.files import PathLike, is_path
from botorch_gpei.loop.tables.points import read_points
from botorch_gpei.loop.trial import Trial

from . import executors
from .calls import Objective
from .evaluations import Callback, Evaluations
from .progress import Progress

Points = Iterable[Mapping[str, Any]] | PathLike
P = ParamSpec("P")


def _optimize(
    direction: str,
    f: Objective,
    space: SpaceLike,
    budget: int | None = None,
    *,
    timeout: float | None = None,
    max_cost: float | None = None,
    tolerance: float | Mapping[str, float] | None = None,
    callback: Callback | None = None,
    first: Points = (),
    related: Any = (),
    fixed: Mapping[str, Any] | None = None,
    objectives: Sequence[str] | Mapping[str, str] | None = None,
    parameter_constraints: Sequence[str] | None = None,
    outcome_constraints: Sequence[str] | None = None,
    fidelity: Mapping[str, Any] | None = None,
    cost: Cost | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
    progress: bool = True,
    storage: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Optimizer:
    """Evaluate `f` until the run has `budget` finished trials, and return its `Optimizer`.

    `maximize` seeks the highest value, and `minimize` the lowest.

    An exception, None, NaN or infinity marks a trial failed, and counts toward the budget; one
    warning sums those up. If the first five evaluations all raise or return None, the cause is
    raised here. So is a `ValueError` if the first five results all lack an objective or a limited
    outcome. An outage, in which a point that had succeeded fails too, is raised as well, and its
    trials stay pending. Ctrl-C stops early, with a warning, and returns the optimiser with every
    finished result. Any exception that ends the run carries the optimiser as `.optimizer`.

    Args:
        f: Takes a dict of parameters and returns a value, `(value, sem)`, or a dict of those.
        space: Names mapped to `Float`, `Int` or `Choice`; a `(low, high)` pair means `Float`.
        budget: The number of evaluations, with those already in `storage`. It may be left out if
            one of the next three is given.
        timeout: Seconds from this call, after which no evaluation starts. Running ones finish.
        max_cost: No evaluation starts that is expected to take the run's cost above this.
        tolerance: The run stops once it has `converged` to within this.
        callback: Called in this thread as `callback(optimizer, trial)` after each evaluation,
            failed ones too. If it returns True, the run stops as at the timeout.
        first: Points to evaluate before any suggestion, unless the stored run has them already:
            dicts, a DataFrame or a path.
        related: Earlier runs on similar problems, each as `Optimizer.add_related` takes it: a list,
            or names mapped to them.
        fixed: Values that some parameters have in every evaluation of this call, `first` included.
        objectives: The names of up to four outcomes to optimise, or names mapped to "maximize" or
            "minimize". The default is one, called "value".
        parameter_constraints, outcome_constraints, fidelity, cost: As for `Optimizer`.
        executor: Where `f` runs. It stays open. The default is this thread for one worker, and a
            pool of threads for more.
        workers: How many evaluations to keep running: by default the executor's size, or one. With
            more, the order in which they end affects the run, so `seed` no longer fixes it.
        progress: Whether to show a progress bar.
        storage: As for `Optimizer`. A stored run's pending trials are evaluated first, unless they
            break its present ranges or constraints.
        options: The other keywords of `Optimizer`, such as `seed`, `device` and `algorithm`.
    """
    if not callable(f):
        raise TypeError(f"f must be a function of a dict of parameters, got {f!r}")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of (optimizer, trial), got {callback!r}")
    seconds = math.inf if timeout in (None, math.inf) else checks.non_negative("timeout", timeout)
    deadline = time.monotonic() + seconds
    if all(limit is None for limit in (budget, timeout, max_cost, tolerance)):
        raise TypeError("give a budget, a timeout, a max_cost or a tolerance")
    max_cost = None if max_cost is None else checks.positive("max_cost", max_cost)
    budget = None if budget is None else checks.whole("budget", budget)
    slots = executors.count_slots(executor, workers)
    directions = _directions(direction, objectives)
    kept: dict[str, Any] = {
        "parameter_constraints": parameter_constraints,
        "outcome_constraints": outcome_constraints,
        "fidelity": fidelity,
        "cost": cost,
    }
    setup = Setup(Space(space), directions, "auto", None, 0, {}, **kept)
    if storage is not None and (stored := read_run(RunFile(storage), with_trials=False)):
        setup = keeping_the_unsaid(setup, stored[0], kept)
    options |= {key: getattr(setup, key) for key in kept} | {"storage": storage}
    if max_cost is not None and not setup.costs:
        raise ValueError("max_cost needs a cost or a fidelity; to count evaluations, give a budget")
    if tolerance is not None:
        setup.outcomes.tolerances(tolerance)
    held = {} if fixed is None else setup.space.accept_fixed(fixed)
    points = _accepted(first, setup, held)
    space = setup.space.parameters
    runs = _related(related, space, directions, options)
    executors.fork_workers(executor)
    with nullcontext() if storage is None else one_job_at_a_time(storage):
        optimizer = Optimizer(space, direction=directions, budget=budget, **options)
        for run in runs:
            optimizer._relate(*run)
        points = _untried(points, optimizer.trials)
        pool = ThreadPoolExecutor(slots) if executor is None and slots > 1 else None
        counter = Progress(optimizer, budget, max_cost, progress)
        evaluations = Evaluations(
            f, optimizer, executor or pool, counter, callback, points, held, max_cost, tolerance
        )
        try:
            _run(evaluations, budget, slots, deadline)
        finally:
            counter.bar.close()
            if pool is not None:
                pool.shutdown(wait=False, cancel_futures=True)
    if failures := counter.failures():
        warnings.warn(failures, stacklevel=3)
    return optimizer


def _like(
    model: Callable[Concatenate[str, P], Optimizer],
) -> Callable[[Callable[..., Optimizer]], Callable[P, Optimizer]]:
    """Gives a function the help and the arguments of `model`, but the first."""

    def described(function: Callable[..., Optimizer]) -> Callable[P, Optimizer]:
        function.__doc__ = model.__doc__
        vars(function)["__signature__"] = signature(partial(model, ""))
        return function

    return described


@_like(_optimize)
def maximize(*arguments: Any, **options: Any) -> Optimizer:
    return _optimize("maximize", *arguments, **options)


@_like(_optimize)
def minimize(*arguments: Any, **options: Any) -> Optimizer:
    return _optimize("minimize", *arguments, **options)


def _run(evaluations: Evaluations, budget: int | None, slots: int, deadline: float) -> None:
    optimizer = evaluations.optimizer
    try:
        try:
            evaluations.run(budget, slots, deadline)
        finally:
            evaluations.close()
    except KeyboardInterrupt:
        warnings.warn("interrupted; returning the trials that had finished", stacklevel=4)
    except BaseException as error:
        if isinstance(error, BrokenExecutor) and evaluations.running:
            file = optimizer._history.file
            executors.name_suspects(
                error, [*evaluations.running.values()], file.path if file else None
            )
        vars(error)["optimizer"] = optimizer
        raise


def _directions(word: str, objectives: Any) -> str | Mapping[str, str]:
    if objectives is None or isinstance(objectives, Mapping):
        return word if objectives is None else objectives
    if isinstance(objectives, str) or not isinstance(objectives, Sequence):
        raise TypeError(f"objectives must be a list of names or a dict, got {objectives!r}")
    return dict.fromkeys(objectives, word)


def _accepted(first: Any, setup: Setup, fixed: Params) -> list[Params]:
    if isinstance(first, Mapping) or not (isinstance(first, Iterable) or is_path(first)):
        raise TypeError(f"first must be a list of dicts of parameters, got {first!r}")
    if fixed and isinstance(first, list | tuple):  # so that they need not state those
        first = [fixed | dict(point) if isinstance(point, Mapping) else point for point in first]
    points = read_points(setup, first, "first[{}]", skip_empty=True)
    points = [setup.space.accept(point | fixed) for point in points]
    for place, broken in enumerate(setup.broken_by(points)):
        if broken:
            raise ValueError(f"first[{place}] breaks {broken}")
    return points


def _related(
    given: Any, space: SpaceLike, direction: Direction, options: Mapping[str, Any]
) -> list[tuple[str | None, Any, Related]]:
    """Each with the name and the source that it was given.

    They are read for a run without a file, so that a bad one leaves the real file as it was.
    """
    if is_path(given) or is_frame(given) or isinstance(given, Optimizer):
        given = [given]
    if not (pairs := given.items() if isinstance(given, Mapping) else [(None, s) for s in given]):
        return []
    without_a_file: dict[str, Any] = {**options, "storage": None, "device": "cpu"}
    reader = Optimizer(space, direction=direction, **without_a_file)
    runs = []
    for name, source in pairs:
        if is_path(source) and (storage := options.get("storage")) and _same_file(source, storage):
            raise ValueError("a run cannot be related to itself")
        kept = reader.add_related(source, name)
        runs.append((name, source, reader._history.related[kept]))
    return runs


def _same_file(first: PathLike, second: PathLike) -> bool:
    return Path(first).expanduser().resolve() == Path(second).expanduser().resolve()


def _untried(points: list[Params], trials: list[Trial]) -> list[Params]:
    """The points that the run does not hold yet. One that is listed twice needs two trials."""
    held = Counter(frozenset(trial.params.items()) for trial in trials if points)
    untried = []
    for point in points:
        held[key := frozenset(point.items())] -= 1
        if held[key] < 0:
            untried.append(point)
    return untried
