"""The evaluations in flight, and the way from each one's outcome to the optimiser."""

from __future__ import annotations

import gc
import subprocess
import time
import traceback
import warnings
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Executor, Future
from contextlib import suppress
from dataclasses import replace
from queue import Empty, SimpleQueue
from typing import Any

from botorch_gpei.loop.history.interrupts import uninterrupted
from botorch_gpei.loop.optimizer import Optimizer
from botorch_gpei.loop.space.parameters import plain
from botorch_gpei.loop.space.space import Params
from botorch_gpei.loop.trial import Trial, was_run

from . import executors
from .calls import Objective, evaluate
from .outages import Streak
from .progress import Progress
from .spending import Spending

Callback = Callable[[Optimizer, Trial], Any]
WAKE_EVERY = 0.2  # seconds, to notice the deadline, and Ctrl-C where a wait hides it
_CHECK_GROWTH = 1.05  # of a run, between checks of convergence, each of which costs several steps
NO_RETURN = (
    "f returned None. Does it lack a return statement? To mark a point as failed, return NaN."
)


class Evaluations:
    """Keeps the slots full. An evaluation costs the same bookkeeping however many are running.

    Attributes:
        running: The trials that were started and have not been recorded, by their futures.
        alone: Trials that shared a worker which died. Each is run again with no other beside it.
    """

    def __init__(
        self,
        f: Objective,
        optimizer: Optimizer,
        executor: Executor | None,
        progress: Progress,
        callback: Callback | None,
        first: Iterable[Params],
        fixed: Params,
        max_cost: float | None,
        tolerance: Any,
    ) -> None:
        self.f = f
        self.optimizer = optimizer
        self.executor = executor
        self.progress = progress
        self.callback = callback
        self.history = optimizer._history
        self.first = deque(first)
        self.fixed = fixed
        self.spending = max_cost and Spending(self.history, optimizer._translator, max_cost)
        self.tolerance = tolerance
        self.next_check = 0.0  # the number of results at which to ask whether the run has converged
        self.again = deque(filter(self._has_the_fixed_values, self.history.allowed_pending()))
        self.alone: deque[Trial] = deque()
        self.lone: int | None = None  # the number of the last trial to be run so
        self.streak = Streak(self.history.trials)
        self.running: dict[Future[Any], Trial] = {}
        self.ended: SimpleQueue[Future[Any]] = SimpleQueue()
        self.last_error: BaseException | None = None
        self.stopping = self.sent = False

    def run(self, budget: int | None, slots: int, deadline: float) -> None:
        self.slots = slots
        # Pending trials that the space, the constraints or the fixed values rule out are not run.
        budget = budget or self.history.limit
        budget += sum(not was_run(trial) for trial in self.history.trials) - len(self.again)
        budget = min(budget, self.history.limit)
        while True:
            if self.stopping or time.monotonic() >= deadline or self._has_converged():
                self._stop_starting()
            # Failures tend to end first, so `f` is not given up while any evaluation is running.
            if not self.running and self.last_error is not None:
                self._give_up_if_broken(self.last_error)
            if (missing := self.progress.missing_outcomes()) and not self.running:
                raise missing
            if not (self.stopping or missing or self.progress.f_is_broken):
                trials = self._next_trials(slots - len(self.running), budget)
                if trials or not self.streak.is_an_outage:
                    self._release_error()
                for trial in trials:
                    self._launch(trial)
            if not self.running:
                return
            self._collect()

    def close(self) -> None:
        """Keep what has finished. The rest stay pending, to be run again on resuming."""
        with uninterrupted():
            for future, trial in list(self.running.items()):
                if not future.done():
                    future.cancel()
                    continue
                try:
                    self._record(future)
                except BaseException as problem:
                    if (result := _result_if_any(future)) is not None:
                        _warn_of_loss(trial, result, problem)

    def _has_converged(self) -> bool:
        results = len(self.history.changes)
        if self.tolerance is None or self.first or results < self.next_check:
            return False
        self.next_check = max(results + 1, _CHECK_GROWTH * results)
        return self.optimizer.converged(self.tolerance)

    def _give_up_if_broken(self, error: BaseException) -> None:
        if self.progress.f_is_broken:
            error.add_note(f"None of the first {self.progress.ended} evaluations gave a result.")
            raise error
        if self.streak.is_an_outage:
            failed = (self.history.trials[trial.number] for trial in self.streak.trials)
            states = {self.streak.control: "discarded"}
            self.history.record(
                *(
                    replace(trial, state=states.get(trial.number, "pending"), reason=None)  # type: ignore[arg-type]
                    for trial in failed
                    if trial.state == "failed"
                )
            )
            error.add_note(
                f"The last {len(self.streak.trials)} evaluations failed, one of them at a point "
                "that had succeeded. The others stay pending, to be run when the run is resumed."
            )
            raise error

    def _has_the_fixed_values(self, trial: Trial) -> bool:
        return self.history.setup.space.active(trial.params | self.fixed) == trial.params

    def _control(self) -> list[Trial]:
        """A new trial at the latest point that gave a result and is still allowed, if any is."""
        setup = self.history.setup
        for trial in reversed(self.history.trials):
            point = trial.params
            good = trial.state == "complete" and self._has_the_fixed_values(trial)
            good = good and setup.space.holds(point) and not setup.broken_by([point])[0]
            if good and self._affordable([point], []):
                (self.streak.control,) = self.history.next_numbers(1)
                return self.history.record(Trial(self.streak.control, point))
        return []

    def _next_trials(self, free: int, budget: int) -> list[Trial]:
        """The run's pending trials, then the user's points, then one batch of suggestions."""
        if self.alone or any(trial.number == self.lone for trial in [*self.running.values()][:1]):
            if self.running:
                return []
            self.lone = self.alone[0].number
            return [self.alone.popleft()]
        if self.streak.control is not None:
            return []
        has_room = free > 0 and (len(self.history.trials) < budget or bool(self.again))
        if self.streak.is_suspect and has_room and (control := self._control()):
            return control
        trials: list[Trial] = []
        while self.again and len(trials) < free:
            trial = self.again.popleft()
            if trial.number in self.history.waiting and self._affordable([trial.params], trials):
                trials.append(trial)
        new = max(0, min(free - len(trials), budget - len(self.history.trials)))
        while self.first and new:
            given = [self.first.popleft() for _ in range(min(new, len(self.first)))]
            started = self._started(self._affordable(given, trials))
            trials, new = trials + started, new - len(started)
        if new and self.spending:
            running = [*self.running.values(), *trials]
            trials += self._started(self.spending.suggest(new, self.fixed, running))
        elif new:
            trials += self.optimizer.ask_batch(new, fixed=self.fixed)
        return trials

    def _affordable(self, points: list[Params], starting: list[Trial]) -> list[Params]:
        if not self.spending:
            return points
        return self.spending.affordable(points, [*self.running.values(), *starting])

    def _started(self, points: list[Params]) -> list[Trial]:
        numbers = self.history.next_numbers(len(points))
        return self.history.record(*map(Trial, numbers, points)) if points else []

    def _launch(self, trial: Trial) -> None:
        if self.executor is None:
            future: Future[Any] = Future()
            self.running[future] = trial
            try:
                future.set_result(evaluate(self.f, trial.params))
            except Exception as error:
                future.set_exception(error)
        else:
            if not self.sent:
                executors.check_sendable(self.executor, self.f)
            with uninterrupted():
                future = executors.submit(self.executor, self.f, trial.params)
                self.sent = True
                self.running[future] = trial
        future.add_done_callback(self.ended.put)

    def _stop_starting(self) -> None:
        for future in executors.cancel_queued(self.executor, [*self.running]):
            del self.running[future]
        self.stopping = True

    def _collect(self) -> None:
        """Wait for an evaluation to end, and record all that have."""
        futures = []
        with suppress(Empty):
            futures.append(self.ended.get(timeout=WAKE_EVERY))
            while True:
                futures.append(self.ended.get_nowait())
        for future in futures:
            with uninterrupted():
                trial = self._record(future) if future in self.running else None
            if trial and self.callback and plain(self.callback(self.optimizer, trial)) is True:
                self._stop_starting()

    def _record(self, future: Future[Any]) -> Trial | None:
        error = CancelledError() if future.cancelled() else future.exception()
        if error is not None and not executors.is_points_fault(self.executor, error):
            raise error  # the trial stays pending
        result: Any = future.result() if error is None else None
        trial = self.running.pop(future)
        if executors.lost_its_worker(error) and self.slots > 1 and trial.number != self.lone:
            self.alone.append(trial)
            return None
        self._release_error()
        if (state := self.history.trials[trial.number].state) != "pending":
            if error is None:
                _warn_of_loss(trial, result, f"the callback had marked it {state}")
            return None
        if error is None:
            is_pair = isinstance(result, tuple | list) and len(result) == 2
            value, sem = result if is_pair else (result, None)
            try:  # not through `tell`, which looks for mistyped results
                trial = self.history.trials[trial.number]
                (trial,) = self.history.record(
                    self.history.setup.outcomes.finished(trial, value, sem)
                )
            except (TypeError, ValueError) as refusal:
                kind = TypeError if isinstance(refusal, TypeError) else ValueError
                error = kind(f"f returned {result!r}: {refusal}")
            except Exception as problem:
                problem.add_note(f"Trial {trial.number} at {trial.params} gave {result!r}.")
                raise
        if error is not None:
            trial = self.optimizer.fail(trial, _reason(error))
        self.last_error = TypeError(NO_RETURN) if error is None and result is None else error
        self.streak.note(trial, raised=self.last_error is not None)
        self.progress.count(trial, result, returned=self.last_error is None)
        return trial

    def _release_error(self) -> None:
        """Free what a failed evaluation held: its traceback keeps every local variable alive."""
        error, self.last_error = self.last_error, None
        if error is not None:
            traceback.clear_frames(error.__traceback__)
            error.__traceback__ = error.__cause__ = error.__context__ = None
            if "memory" in f"{type(error).__name__} {error}".lower():
                gc.collect()  # for what it held in cycles; too slow to do after every failure


def _reason(error: BaseException) -> str:
    """A command holds its trial's values, so it would make one cause look like many."""
    if isinstance(error, subprocess.CalledProcessError):
        what = f"exit status {error.returncode}"
    elif isinstance(error, subprocess.TimeoutExpired):
        what = f"timed out after {error.timeout:.3g} s"
    else:
        return f"{type(error).__name__}: {error}"
    output = error.stderr or error.output or ""
    text = output.decode(errors="replace") if isinstance(output, bytes) else output
    last_line = "".join(text.strip().splitlines()[-1:])[-300:]
    return f"{type(error).__name__}: {what}" + (f": {last_line}" if last_line else "")


def _result_if_any(future: Future[Any]) -> Any:
    failed = future.cancelled() or future.exception() is not None
    with suppress(Exception):  # Dask's may be unreadable here
        return None if failed else future.result()


def _warn_of_loss(trial: Trial, result: Any, cause: object) -> None:
    lost = f"trial {trial.number} gave {result!r}, which was not recorded"
    warnings.warn(f"{lost}: {cause}", stacklevel=2)
