"""`maximize` and `minimize`: the whole loop around a user's function."""

from __future__ import annotations

import os
import warnings
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from typing import Any

import torch
from tqdm.auto import tqdm

from .. import _checks
from .interrupts import uninterrupted
from .optimizer import MAX_PENDING, Optimizer
from .space import Params, SpaceLike
from .trial import Trial

Objective = Callable[[Params], Any]
GIVE_UP_AFTER = 5  # evaluations, if all of them raise


def maximize(
    f: Objective,
    space: SpaceLike,
    budget: int,
    *,
    objectives: Sequence[str] | Mapping[str, str] | None = None,
    parameter_constraints: Sequence[str] | None = None,
    outcome_constraints: Sequence[str] | None = None,
    executor: Executor | None = None,
    workers: int = 1,
    progress: bool = True,
    algorithm: str = "auto",
    seed: int | None = None,
    device: torch.device | str | None = None,
    storage: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> Optimizer:
    """Evaluate `f` until the run has `budget` finished trials, and return its `Optimizer`.

    An exception, None, NaN or infinity marks a trial failed, and counts toward the budget. If a
    run's first five evaluations all raise, the last exception is raised here. Ctrl-C stops early,
    with a warning, and returns the optimiser with every finished result. Any exception that
    leaves this function carries the optimiser as `.optimizer`.

    Args:
        f: Takes a dict of parameters and returns a value, `(value, sem)`, or a dict of those.
        space: Names mapped to `Float`, `Int` or `Choice`; a `(low, high)` pair means `Float`.
        budget: The number of evaluations, with those already in `storage`.
        objectives: The names of up to four outcomes to optimise, or names mapped to "maximize" or
            "minimize". The default is one, called "value".
        parameter_constraints, outcome_constraints: As for `Optimizer`.
        executor: Where `f` runs. It stays open. The default is this thread for one worker, and a
            pool of threads for more.
        workers: How many evaluations to keep running. With more than one, the order in which they
            end affects the run, so `seed` no longer fixes it.
        progress: Whether to show a progress bar.
        algorithm, seed, device, storage, settings: As for `Optimizer`. A stored run's pending
            trials are evaluated first.
    """
    settings |= {"algorithm": algorithm, "seed": seed, "device": device, "storage": storage}
    settings |= {
        "objectives": objectives,
        "parameter_constraints": parameter_constraints,
        "outcome_constraints": outcome_constraints,
    }
    return _drive("maximize", f, space, budget, executor, workers, progress, settings)


def minimize(
    f: Objective,
    space: SpaceLike,
    budget: int,
    *,
    executor: Executor | None = None,
    workers: int = 1,
    progress: bool = True,
    **options: Any,
) -> Optimizer:
    """`maximize`, for a function whose lowest value is sought. It takes the same arguments."""
    return _drive("minimize", f, space, budget, executor, workers, progress, options)


def _drive(
    direction: str,
    f: Objective,
    space: SpaceLike,
    budget: int,
    executor: Executor | None,
    workers: int,
    progress: bool,
    options: dict[str, Any],
) -> Optimizer:
    if not callable(f):
        raise TypeError(f"f must be a function of a dict of parameters, got {f!r}")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {type(executor).__name__}; "
            "for Dask, pass client.get_executor()"
        )
    if _checks.whole("workers", workers) > MAX_PENDING:
        raise ValueError(f"workers is above the limit of {MAX_PENDING}")
    budget = _checks.whole("budget", budget)
    directions = _directions(direction, options.pop("objectives", None))
    optimizer = Optimizer(space, direction=directions, budget=budget, **options)
    pool = ThreadPoolExecutor(workers) if executor is None and workers > 1 else None
    done = sum(trial.state != "pending" for trial in optimizer.trials)
    bar = tqdm(total=budget, initial=min(done, budget), unit="eval", disable=not progress)
    run = _Run(f, optimizer, executor or pool, bar)
    try:
        try:
            run.until(budget, workers)
        finally:
            run.stop()
    except KeyboardInterrupt:
        warnings.warn("interrupted; returning the trials that had finished", stacklevel=3)
    except BaseException as error:
        vars(error)["optimizer"] = optimizer
        raise
    finally:
        bar.close()
        if pool is not None:
            pool.shutdown(wait=False, cancel_futures=True)
    return optimizer


def _directions(word: str, objectives: Any) -> str | Mapping[str, str]:
    if objectives is None or isinstance(objectives, Mapping):
        return word if objectives is None else objectives
    if isinstance(objectives, str) or not isinstance(objectives, Sequence):
        raise TypeError(f"objectives must be a list of names or a dict, got {objectives!r}")
    return dict.fromkeys(objectives, word)


class _Run:
    """The evaluations in flight, and the way from each one's outcome to the optimiser."""

    def __init__(self, f: Objective, optimizer: Optimizer, executor: Executor | None, bar: tqdm):
        self.f, self.optimizer, self.executor, self.bar = f, optimizer, executor, bar
        self.running: dict[Future[Any], Trial] = {}
        self.errors: list[BaseException] = []
        self.returned = any(trial.state == "complete" for trial in optimizer.trials)
        self.luckiest: float | None = None

    def until(self, budget: int, workers: int) -> None:
        optimizer = self.optimizer
        again = deque(trial for trial in optimizer.trials if trial.state == "pending")
        left = budget - len(optimizer.trials)
        while again or left > 0 or self.running:
            if (again or left > 0) and len(self.running) < workers:
                left -= not again
                self._launch(again.popleft() if again else optimizer.ask())
            else:
                wait(self.running, timeout=1.0, return_when=FIRST_COMPLETED)
            self._collect()
            if not self.returned and len(self.errors) >= min(GIVE_UP_AFTER, budget):
                self.errors[-1].add_note(f"The first {len(self.errors)} evaluations all raised.")
                raise self.errors[-1]

    def stop(self) -> None:
        """Keep what has finished. The rest stay pending, to be run again on resuming."""
        self._collect(stopping=True)
        for future in self.running:
            future.cancel()

    def _launch(self, trial: Trial) -> None:
        if self.executor is not None:
            with uninterrupted():
                self.running[
                    self.executor.submit(_evaluate, self.f, trial.params, trial.number)
                ] = trial
            return
        future: Future[Any] = Future()
        self.running[future] = trial
        try:
            future.set_result(self.f(trial.params))
        except Exception as error:
            future.set_exception(error)

    def _collect(self, stopping: bool = False) -> None:
        """Record every evaluation that has ended, even if one of them has to stop the run."""
        fatal: BaseException | None = None
        with uninterrupted():
            for future in [future for future in self.running if future.done()]:
                trial = self.running.pop(future)
                error = CancelledError() if future.cancelled() else future.exception()
                try:
                    self._record(trial, None if error else future.result(), error)
                except BaseException as problem:
                    if (stopping or fatal) and error is None:
                        lost = (
                            f"trial {trial.number} gave {future.result()!r}, which was not recorded"
                        )
                        warnings.warn(f"{lost}: {problem}", stacklevel=2)
                    fatal = fatal or problem
        if fatal is not None and not stopping:
            raise fatal

    def _record(self, trial: Trial, result: Any, error: BaseException | None) -> None:
        if isinstance(error, BrokenExecutor | CancelledError) or not isinstance(
            error, Exception | None
        ):
            raise error  # no fault of this point, which stays pending
        if error is None:
            pair = result if isinstance(result, tuple | list) and len(result) == 2 else (result,)
            try:
                trial = self.optimizer.tell(trial, *pair)
                self.returned = True
            except (TypeError, ValueError) as refusal:
                error = type(refusal)(f"f returned {result!r}: {refusal}")
            except Exception as problem:
                problem.add_note(f"Trial {trial.number} at {trial.params} gave {result!r}.")
                raise
        if error is not None:
            self.optimizer.fail(trial, f"{type(error).__name__}: {error}")
            self.errors = [] if self.returned else [*self.errors, error]
        outcomes = self.optimizer._setup.outcomes
        if trial.value is not None and not outcomes.breaks_a_limit(trial.outcomes):
            pick = max if "maximize" in outcomes.objectives.values() else min
            self.luckiest = pick(
                trial.value, trial.value if self.luckiest is None else self.luckiest
            )
            self.bar.set_postfix_str(f"best seen {self.luckiest:.5g}", refresh=False)
        self.bar.update()


def _evaluate(f: Objective, params: Params, number: int) -> Any:
    """`number` keeps Dask, which merges equal calls, from merging two replicates."""
    return f(params)
