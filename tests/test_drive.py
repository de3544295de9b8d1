import os
import signal
import threading
import time
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor

import pytest
from helpers import toy
from test_optimizer import LINE, make

from botorch_gpei import Choice, Optimizer, maximize, minimize

QUIET = {"seed": 0, "progress": False}


@pytest.fixture(autouse=True)
def ctrl_c_is_heard():
    """A process started in the background inherits an ignored SIGINT."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def states(optimizer):
    return [trial.state for trial in optimizer.trials]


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
    trial, write = optimizer.ask(), optimizer._ledger.file.write
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(
            optimizer._ledger.file,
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
        def submit(self, task, f, params, number):
            if number < 3:
                return super().submit(task, f, params, number)
            future = Future()
            future.set_exception(BrokenExecutor("gone"))
            return future

    with Breaking(1) as executor, pytest.raises(BrokenExecutor) as caught:
        maximize(toy, LINE, 9, executor=executor, **QUIET)
    assert states(caught.value.optimizer) == ["complete"] * 3 + ["pending"]


def test_a_dask_cluster_survives_a_killed_worker_and_runs_every_replicate(tmp_path):
    from dask.distributed import Client, LocalCluster

    def f(params):
        if len(os.listdir(tmp_path)) >= 5 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        (tmp_path / f"{os.getpid()}-{time.time_ns()}").touch()
        return float(params["c"]) + time.time_ns() % 1000 * 1e-6

    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        executor = client.get_executor()
        optimizer = maximize(f, {"c": Choice([0, 1])}, 14, executor=executor, workers=3, **QUIET)
    assert (tmp_path / "killed").exists() and len(os.listdir(tmp_path)) >= 15
    assert states(optimizer) == ["complete"] * 14 and optimizer.best().params == {"c": 1}


def test_bad_arguments_are_named():
    for options, message in [({"workers": 0}, "workers"), ({"executor": 4}, "Executor")]:
        with pytest.raises((ValueError, TypeError), match=message):
            maximize(toy, LINE, 5, **options)
