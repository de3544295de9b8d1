"""What `maximize` has to know about executors: their size, forking, and what they can be sent."""

from __future__ import annotations

import threading
import uuid
import warnings
from collections.abc import Sequence
from concurrent.futures import (
    BrokenExecutor,
    CancelledError,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from contextlib import suppress
from multiprocessing.reduction import ForkingPickler
from operator import methodcaller
from pathlib import Path
from pickle import PicklingError
from types import SimpleNamespace
from typing import Any

from botorch_gpei._utils import checks
from botorch_gpei.loop.space.space import Params
from botorch_gpei.loop.trial import Trial
from botorch_gpei.search.engine import MAX_PENDING

from .calls import Objective, evaluate, evaluate_in_a_process

MAX_NAMED = 16  # trials in one message


def count_slots(executor: Executor | None, workers: int | None) -> int:
    """How many evaluations to keep running."""
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            f"executor must be a concurrent.futures.Executor, got {type(executor).__name__}; "
            "for Dask, pass client.get_executor()"
        )
    if workers is not None:
        if (workers := checks.whole("workers", workers)) > MAX_PENDING:
            raise ValueError(f"workers is above the limit of {MAX_PENDING}")
        # A process pool cannot cancel the calls next in line, so they would start after Ctrl-C.
        return (
            min(workers, _size(executor)) if isinstance(executor, ProcessPoolExecutor) else workers
        )
    if executor is None:
        return 1
    if not (size := _size(executor)):
        warnings.warn(
            f"cannot tell how many workers this {type(executor).__name__} has, so evaluations "
            "run one at a time; pass workers=N",
            stacklevel=4,
        )
    return min(size or 1, MAX_PENDING)


def _size(executor: Executor) -> int:
    """Zero if unknown. `Executor` has no public way to ask."""
    if client := _dask_client(executor):
        return sum(client.nthreads().values())
    return getattr(executor, "_max_workers", None) or 0


def _dask_client(executor: Executor | None) -> Any:
    client = getattr(executor, "_client", None)
    return client if hasattr(client, "nthreads") else None


def fork_workers(executor: Executor | None) -> None:
    """Have a forking pool start its workers now, before the run touches CUDA or opens its file.

    A child forked from a thread that has run torch in parallel waits for ever on that thread's
    OpenMP team, which the fork did not copy. A new thread has no team.
    """

    def start(pool: Executor) -> None:
        with suppress(Exception):  # the first real call raises it again
            pool.submit(int)

    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        thread = threading.Thread(target=start, args=(executor,))
        thread.start()
        thread.join()


def check_sendable(executor: Executor | None, f: Objective) -> None:
    """A process pool would report this as if `f` had raised it, at every point."""
    if isinstance(executor, ProcessPoolExecutor):
        try:
            ForkingPickler.dumps(f)
        except Exception as error:
            error.add_note(
                "f cannot be pickled, so it cannot be sent to a process pool. Define it at the top "
                "level of a module, not as a lambda or inside a function."
            )
            raise


def submit(executor: Executor, f: Objective, params: Params) -> Future[Any]:
    """Start `f(params)`. A worker on another machine can unpickle the call without this package.

    The token keeps Dask, which merges equal calls, from merging two replicates. Dask's own futures
    are used, since those of its executor never end if their result cannot be read.
    """
    if isinstance(executor, ProcessPoolExecutor):
        return executor.submit(evaluate_in_a_process, f, params)
    if isinstance(executor, ThreadPoolExecutor):
        return executor.submit(evaluate, f, params)
    call = methodcaller("f", params), SimpleNamespace(f=f, token=uuid.uuid4().hex)
    if client := _dask_client(executor):
        return client.submit(*call, **vars(executor)["_kwargs"])
    return executor.submit(*call)


def cancel_queued(executor: Executor | None, futures: Sequence[Any]) -> list[Future[Any]]:
    """Cancel the calls that wait for a free thread."""
    if isinstance(executor, ThreadPoolExecutor):
        return [future for future in futures[_size(executor) :] if future.cancel()]
    if not (futures and (client := _dask_client(executor))):
        return []
    started = {key for calls in client.call_stack(futures).values() for key in calls}
    started |= {key for key, workers in client.who_has(futures).items() if workers}
    if queued := [each for each in futures if each.key not in started and not each.done()]:
        client.cancel(queued)
    return queued


def is_points_fault(executor: Executor | None, error: BaseException) -> bool:
    """Whether an evaluation's error says something about its point, and so fails the trial."""
    if isinstance(error, PicklingError):
        return isinstance(executor, ThreadPoolExecutor | None)  # where only `f` can have raised it
    if isinstance(error, BrokenExecutor):  # it may be about a pool of `f`'s own
        return executor is None or _takes_work(executor)
    if isinstance(error, SystemExit):  # `evaluate` lets only a signal's through
        return not isinstance(executor, ProcessPoolExecutor | ThreadPoolExecutor | None)
    return isinstance(error, Exception) and not isinstance(error, CancelledError)


def _takes_work(executor: Executor) -> bool:
    try:
        probe = executor.submit(int)
    except RuntimeError:
        return False
    return not (probe.done() and probe.exception())


def lost_its_worker(error: BaseException | None) -> bool:
    """Dask says so of every call that was in a worker when that died."""
    return type(error).__name__ == "KilledWorker"


def name_suspects(error: BrokenExecutor, trials: Sequence[Trial], path: Path | None) -> None:
    """Add to the message which trials were running when a worker died, and how to go on."""
    if len(trials) == 1:
        number = str(trials[0].number)
        advice = f"Trial {number} was running, at {trials[0].params}, and stays pending. "
    else:
        number = "number"
        numbers = ", ".join(str(trial.number) for trial in trials[:MAX_NAMED])
        more = f" and {len(trials) - MAX_NAMED} more" if len(trials) > MAX_NAMED else ""
        advice = f"Trials {numbers}{more} were running, and stay pending. "
        advice += "Resume with workers=1 to learn which one is to blame. " if path else ""
    run = f"Optimizer.load({str(path)!r})" if path else "error.optimizer"
    error.args = (
        f"{error}\n{advice}If the point kills its worker, it will do so whenever it is run: "
        f"call {run}.fail({number}, 'killed its worker'), and go on with a new pool. "
        "Workers also die if they cannot import f.",
    )
