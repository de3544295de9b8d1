import gc
import itertools
import math
import os
import signal
import threading
import time
import weakref
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest
import torch
from helpers import LINE, QUIET, make, states, toy

from botorch_gpei import Choice, Float, Optimizer, maximize, minimize


class Immediate(Executor):
    def submit(self, task, *arguments):
        future = Future()
        future.set_result(task(*arguments))
        return future


def test_minimize_takes_values_with_their_sem_and_shows_progress(capsys):
    optimizer = minimize(lambda p: (-toy(p), 1e-3), LINE, 15, seed=0)
    assert [trial.sem for trial in optimizer.trials] == [1e-3] * 15
    assert optimizer.best().params["x"] == pytest.approx(0.3, abs=0.03)
    assert "15/15" in capsys.readouterr().err


def test_workers_stay_busy_while_one_evaluation_is_slow():
    lock, others_done, counts = threading.Lock(), threading.Event(), {"now": 0, "most": 0, "all": 0}
    together = threading.Barrier(3)

    def f(params):
        with lock:
            counts["now"] += 1
            counts["all"] += 1
            counts["most"], place = max(counts["most"], counts["now"]), counts["all"]
        if place <= 3:
            together.wait(60)
        if place == 1:
            assert others_done.wait(60)
        if place == 12:
            others_done.set()
        with lock:
            counts["now"] -= 1
        return toy(params)

    assert states(maximize(f, LINE, 12, workers=3, **QUIET)) == ["complete"] * 12
    assert counts["most"] == 3


@pytest.mark.parametrize("workers", [1, 2])
def test_a_function_that_always_raises_shows_its_exception(workers):
    with pytest.raises(KeyError, match="typo") as caught:
        maximize(lambda p: p["typo"], LINE, 50, workers=workers, **QUIET)
    assert 5 <= states(caught.value.optimizer).count("failed") <= 6
    assert caught.value.optimizer.trials[0].reason == "KeyError: 'typo'"


def test_a_result_of_the_wrong_type_is_explained():
    with pytest.raises(TypeError, match="f returned 'good'"):
        maximize(lambda p: "good", LINE, 3, **QUIET)


@pytest.mark.parametrize("workers", [1, 2])
def test_ctrl_c_keeps_every_finished_result(workers):
    calls, release, lock = [], threading.Event(), threading.Lock()

    def f(params):
        with lock:
            calls.append(params)
            place = len(calls)
        if place == 6 + workers:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        if place > 6:
            release.wait(60)
        return toy(params)

    with pytest.warns(UserWarning, match="interrupted"):
        optimizer = maximize(f, LINE, 30, workers=workers, **QUIET)
    release.set()
    assert [t.params for t in optimizer.trials if t.state == "complete"] == calls[:6]
    assert optimizer.best().params in calls and optimizer.ask().state == "pending"


def test_ctrl_c_while_the_model_changes_leaves_a_working_optimiser(monkeypatch):
    optimizer = maximize(toy, LINE, 8, **QUIET)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr("torch.linalg.cholesky_ex", lambda K: signal.raise_signal(signal.SIGINT))
        optimizer.ask()
    assert optimizer.ask().number == 8 and len(optimizer.model.train_targets) == 8


def test_ctrl_c_during_a_write_waits_for_it(tmp_path, monkeypatch):
    optimizer = make(storage=tmp_path / "run.db")
    trial, write = optimizer.ask(), optimizer._history.file.write
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            optimizer._history.file,
            "write",
            lambda *a: write(*a) or signal.raise_signal(signal.SIGINT),
        )
        optimizer.tell(trial, 1.0)
    assert states(optimizer) == states(Optimizer.load(tmp_path / "run.db")) == ["complete"]


def test_resuming_runs_the_pending_trials_and_then_what_is_left(tmp_path):
    earlier, calls = make(storage=tmp_path / "run.db"), []
    first, second, *pending = earlier.ask_batch(4)
    earlier.tell(first, 0.0), earlier.fail(second)

    def resume():
        return maximize(
            lambda p: calls.append(p) or 1, LINE, 7, storage=tmp_path / "run.db", **QUIET
        )

    assert states(resume()) == states(resume()) == ["complete", "failed", *["complete"] * 5]
    assert len(calls) == 5 and calls[:2] == [trial.params for trial in pending]


def test_a_broken_executor_stops_the_run_and_blames_no_point():
    class Breaking(ThreadPoolExecutor):
        calls = 0

        def submit(self, *call):
            self.calls += 1
            if self.calls <= 3:
                return super().submit(*call)
            future = Future()
            future.set_exception(BrokenExecutor("gone"))
            return future

    with Breaking(1) as executor, pytest.raises(BrokenExecutor) as caught:
        maximize(toy, LINE, 9, executor=executor, **QUIET)
    assert states(caught.value.optimizer) == ["complete"] * 3 + ["pending"]


def test_bad_arguments_are_named_before_anything_is_stored(tmp_path):
    for options, message in [
        ({"workers": 0}, "workers"),
        ({"executor": 4}, "Executor"),
        ({"timeout": -1}, "timeout"),
        ({"timeout": "60"}, "timeout"),
        ({"callback": 3}, "callback"),
        ({"first": {"x": 0.5}}, "list of dicts"),
        ({"first": [{"x": 0.5}, {"x": 7}]}, r"first\[1\].*'x'"),
        ({"first": [{"x": 0.9}], "parameter_constraints": ["x <= 0.5"]}, "breaks.*x <= 0.5"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            maximize(toy, LINE, 5, storage=tmp_path / "run.db", **options)
    assert not os.listdir(tmp_path)


@pytest.mark.parametrize("workers", [1, 3])
def test_nothing_starts_after_the_timeout_and_running_evaluations_are_kept(
    workers, tmp_path, monkeypatch
):
    now, calls, clock = [0.0], [], time.monotonic
    together = threading.Barrier(workers)
    monkeypatch.setattr(time, "monotonic", lambda: clock() + now[0])

    def f(params):
        calls.append(params)
        together.wait(60)
        now[0] += 1000
        return toy(params)

    options = {"workers": workers, "storage": tmp_path / "run.db", **QUIET}
    for call in (1, 2):  # each call has its own time
        optimizer = maximize(f, LINE, 50, timeout=999, **options)
        assert states(optimizer) == ["complete"] * call * workers and len(calls) == call * workers
    assert len(maximize(f, LINE, 50, timeout=0, **options).trials) == 2 * workers


@pytest.mark.parametrize("workers", [1, 3])
def test_a_callback_sees_every_trial_and_can_stop_the_run(workers):
    seen = []

    def callback(optimizer, trial):
        assert optimizer.trials[trial.number] == trial
        assert threading.current_thread() is threading.main_thread()
        seen.append(trial.number)
        return np.bool_(True) if len(seen) == 4 else len(seen)  # only True stops

    optimizer = minimize(toy, LINE, 50, callback=callback, workers=workers, **QUIET)
    complete = [trial.number for trial in optimizer.trials if trial.state == "complete"]
    assert sorted(seen) == complete and 4 <= len(seen) == len(optimizer.trials) <= 3 + workers


def test_calls_queued_behind_a_busy_thread_do_not_start_after_a_stop():
    places, stopped = itertools.count(), threading.Event()

    def f(params):
        return 1.0 if next(places) == 0 else float(stopped.wait(60))

    def callback(optimizer, trial):
        threading.Timer(0.5, stopped.set).start()
        return True

    with ThreadPoolExecutor(1) as pool:
        optimizer = maximize(f, LINE, 9, executor=pool, workers=4, callback=callback, **QUIET)
    assert states(optimizer) == ["complete"] * 2 + ["pending"] * 2


def test_a_callback_that_raises_loses_no_result():
    with pytest.raises(ZeroDivisionError) as caught:
        maximize(toy, LINE, 9, executor=Immediate(), workers=3, callback=lambda *_: 1 / 0, **QUIET)
    assert states(caught.value.optimizer) == ["complete"] * 3


@pytest.mark.parametrize("workers", [1, 2])
def test_first_points_run_as_given_and_once_over_several_calls(workers, tmp_path):
    space = {"c": Choice(["a", None]), "x": Float(1e-3, 1, log=True, when={"c": "a"})}
    first = [{"c": "a", "x": 0.123}, {"c": None}, {"c": "a", "x": 0.123}]
    options = {"first": first, "workers": workers, "storage": tmp_path / "run.db", **QUIET}
    for budget in (2, 4, 6):
        optimizer = maximize(lambda p: p.get("x", 0), space, budget, **options)
        assert states(optimizer) == ["complete"] * budget
    points = [trial.params for trial in optimizer.trials]
    assert points[:3] == first and points.count(first[0]) == 2


@pytest.mark.parametrize("earlier", [0, 3])
def test_a_function_that_forgets_to_return_stops_the_run(earlier, tmp_path):
    options = {"storage": tmp_path / "run.db", **QUIET}
    if earlier:
        maximize(toy, LINE, earlier, **options)
    with pytest.raises(TypeError, match="return statement") as caught:
        maximize(lambda p: None, LINE, 40, **options)
    after = ["pending"] * 6 + ["discarded"] if earlier else ["failed"] * 5
    assert states(caught.value.optimizer) == ["complete"] * earlier + after


def test_quick_failures_do_not_end_a_run_whose_slow_evaluations_succeed():
    places, failed = itertools.count(), threading.Event()

    def f(params):
        return toy(params) if next(places) == 0 and failed.wait(60) else 1 / 0

    def callback(optimizer, trial):
        if states(optimizer).count("failed") == 7:
            failed.set()

    with pytest.warns(UserWarning, match="7 of 8"):
        maximize(f, LINE, 8, workers=8, callback=callback, **QUIET)


def test_failures_are_counted_in_the_bar_and_in_one_warning(capsys):
    results = iter([1, 0, 2, 0, math.nan, 3])
    with pytest.warns(UserWarning) as caught:
        maximize(lambda p: 1 / next(results), LINE, 6, seed=0)
    (warning,) = caught
    assert "3 of 6 evaluations failed, 2 of them with 'ZeroDivisionError" in str(warning.message)
    assert warning.filename == __file__ and "3 failed" in capsys.readouterr().err


@pytest.mark.filterwarnings("ignore:4 of 5")
@pytest.mark.parametrize("threads", [False, True])
def test_what_a_failed_evaluation_held_is_freed_before_the_next(threads):
    held, alive = [], []

    def f(params):
        alive.append(sum(tensor() is not None for tensor in held))
        held.append(weakref.ref(tensor := torch.zeros(8)))
        if len(held) == 5:
            return 1.0
        if len(held) == 2:
            cycle = [tensor]
            cycle.append(cycle)
            raise torch.OutOfMemoryError()
        try:
            raise KeyError(tensor)
        except KeyError as inner:
            error = RuntimeError("no")
            raise error from inner

    gc.disable()
    try:
        with ThreadPoolExecutor(1) as pool:
            maximize(f, LINE, 5, executor=pool if threads else None, **QUIET)
    finally:
        gc.enable()
    assert alive == [0] * 5


def test_an_executor_is_filled_without_being_told_its_size():
    together = threading.Barrier(3)
    with ThreadPoolExecutor(3) as pool:
        optimizer = maximize(lambda p: together.wait(20), LINE, 3, executor=pool, **QUIET)
    assert states(optimizer) == ["complete"] * 3
    with pytest.warns(UserWarning, match="one at a time; pass workers"):
        maximize(toy, LINE, 2, executor=Immediate(), **QUIET)


def test_free_slots_are_asked_for_at_once(monkeypatch):
    sizes, ask_batch = [], Optimizer.ask_batch
    monkeypatch.setattr(
        Optimizer, "ask_batch", lambda o, n, fixed: sizes.append(n) or ask_batch(o, n)
    )
    maximize(toy, LINE, 11, first=[{"x": 0.5}], executor=Immediate(), workers=4, **QUIET)
    assert sizes == [3, 4, 3]


def test_an_evaluation_that_ends_does_not_make_the_loop_look_at_the_others():
    looks, queue = [], []

    class Watched(Future):
        def __getattribute__(self, name):
            looks.append(name)
            return super().__getattribute__(name)

    class Cluster(Executor):
        def submit(self, *call):
            queue.append(future := Watched())
            if len(queue) == n:
                end_one()
            return future

    def end_one(*_):
        if queue:
            queue.pop().set_result(1.0)

    counts = []
    for n in (100, 1000):
        options = {"first": [{"x": i / n} for i in range(n)], "callback": end_one, **QUIET}
        optimizer = maximize(toy, LINE, n, executor=Cluster(), workers=n, **options)
        assert states(optimizer) == ["complete"] * n
        counts.append(len(looks))
        looks.clear()
    assert counts[1] <= 11 * counts[0]
