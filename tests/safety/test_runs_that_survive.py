"""A trial fails only for what its own point did."""

import multiprocessing
import os
import random
import signal
import sys
import time
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext

import pytest

from botorch_gpei import Optimizer, StorageError, maximize

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:.*fork")
LINE = {"x": (0, 1)}
QUIET = {"seed": 0, "progress": False}


def at(*points):
    return [{"x": x} for x in points]


@pytest.mark.parametrize("workers", [1, 3])
def test_an_outage_stops_the_run_and_blames_no_point(workers, tmp_path):
    calls = []

    def f(p):
        calls.append(p)
        if len(calls) > 15:
            raise ConnectionError("the licence server is down")
        return p["x"]

    options = QUIET | {"storage": tmp_path / "run.db", "workers": workers}
    for _ in range(2):  # the second time, it is still down
        with pytest.raises(ConnectionError):
            maximize(f, LINE, 40, **options)
    assert len(calls) < 36
    pending = [t.number for t in Optimizer.load(tmp_path / "run.db").trials if t.state == "pending"]
    trials = maximize(lambda p: p["x"], LINE, 40, **options).trials
    assert len(pending) >= 5 and {trials[number].state for number in pending} == {"complete"}
    assert [t.state for t in trials if t.state != "discarded"] == ["complete"] * 40


def test_a_failing_region_is_no_outage():
    first = at(*(i / 30 for i in range(12)), *(0.9 + i / 100 for i in range(8)))
    opt = maximize(lambda p: 1 / (p["x"] < 0.8), LINE, 24, first=first, **QUIET)
    assert [t.state for t in opt.trials if t.params["x"] >= 0.9][:8] == ["failed"] * 8


@pytest.mark.parametrize("seed", range(3))
def test_failures_at_random_are_no_outage(seed):
    rng = random.Random(seed)
    first = at(*(i / 119 for i in range(120)))
    opt = maximize(
        lambda p: 1 / (not p["x"] or rng.random() < 0.4), LINE, 120, first=first, **QUIET
    )
    assert len(opt.trials) == 120


class Diverged(Exception):
    def __init__(self, step, residual):
        super().__init__(f"a residual of {residual} at step {step}")


def troubled(p):
    if p["x"] == 0.2:
        sys.exit(3)
    if p["x"] == 0.4:
        raise BrokenExecutor("a pool of its own")
    if p["x"] == 0.6:
        raise Diverged(3, 1e9)
    return p["x"]


def forked():
    return ProcessPoolExecutor(1, multiprocessing.get_context("fork"))


@pytest.mark.parametrize("pool", [nullcontext, lambda: ThreadPoolExecutor(1), forked])
def test_an_exit_a_broken_pool_or_an_odd_exception_fails_only_its_trial(pool):
    with pool() as executor:
        opt = maximize(troubled, LINE, 5, first=at(0, 0.2, 0.4, 0.6, 1), executor=executor, **QUIET)
    assert [t.state for t in opt.trials] == ["complete", *["failed"] * 3, "complete"]
    for trial, word in zip(opt.trials[1:], ("exit(3)", "of its own", "residual"), strict=False):
        assert word in trial.reason


def test_a_signal_handlers_exit_ends_the_run():
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    try:
        with pytest.raises(SystemExit) as stop:
            maximize(lambda p: signal.raise_signal(signal.SIGTERM), LINE, 3, **QUIET)
    finally:
        signal.signal(signal.SIGTERM, before)
    assert [t.state for t in stop.value.optimizer.trials] == ["pending"]


def test_a_second_job_is_refused_before_it_evaluates(tmp_path):
    path, calls = tmp_path / "run.db", []

    def f(p):
        with pytest.raises(StorageError, match="another job"):
            maximize(calls.append, LINE, 2, storage=path, **QUIET)
        return p["x"]

    assert [t.state for t in maximize(f, LINE, 2, storage=path, **QUIET).trials] == ["complete"] * 2
    assert not calls and os.listdir(tmp_path) == ["run.db"]


@contextmanager
def dask(threads, processes):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=threads,
            processes=processes,
            host="127.0.0.1",
            protocol="tcp://",
            dashboard_address=None,
        ) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client.get_executor()


def test_a_stop_cancels_what_is_queued_on_dask():
    def f(p):
        time.sleep(0.5)
        return p["x"]

    with dask(1, False) as pool:
        opt = maximize(f, LINE, 8, workers=8, executor=pool, callback=lambda *_: True, **QUIET)
    assert sum(t.state == "pending" for t in opt.trials) >= 4


def test_a_crash_on_dask_fails_only_its_own_trial():
    def f(p):
        time.sleep(0.1 if p["x"] == 1 else 0.6)
        return os._exit(1) if p["x"] == 1 else p["x"]

    config = pytest.importorskip("dask").config
    with config.set({"distributed.scheduler.allowed-failures": 0}), dask(3, True) as pool:
        opt = maximize(f, LINE, 3, first=at(0, 1, 0.5), executor=pool, **QUIET)
    assert [t.state for t in opt.trials] == ["complete", "failed", "complete"]
