"""`maximize` on other processes. Pools fork, since a spawned worker takes seconds to start."""

import multiprocessing
import os
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import partial

import pytest
import torch
from helpers import LINE, QUIET, ROOT, states, toy

from botorch_gpei import Choice, Optimizer, maximize
from botorch_gpei.loop.history.interrupts import uninterrupted

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks")


def forking(size):
    return ProcessPoolExecutor(size, multiprocessing.get_context("fork"))


def test_a_function_that_cannot_be_sent_fails_no_trial(tmp_path):
    options = {"storage": tmp_path / "run.db", **QUIET}
    maximize(toy, LINE, 3, **options)
    with forking(1) as pool, pytest.raises(Exception, match="pickle") as caught:
        maximize(lambda p: 1.0, LINE, 40, executor=pool, **options)
    assert "top level" in caught.value.__notes__[0]
    assert states(Optimizer.load(tmp_path / "run.db")) == ["complete"] * 3 + ["pending"]


def parallel_torch(params):
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(20)  # a hang breaks the pool, and not the test run
    torch.set_num_threads(2)
    return torch.ones(1_000_000).exp().mean().item()


def test_forked_workers_run_torch_in_parallel_after_this_process_has():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        expected = torch.ones(1_000_000).exp().mean().item()
        with forking(2) as pool:
            optimizer = maximize(parallel_torch, LINE, 2, executor=pool, **QUIET)
    finally:
        torch.set_num_threads(before)
    assert [trial.value for trial in optimizer.trials] == pytest.approx([expected] * 2)


def wait_for_ctrl_c(folder, params):
    """The second worker to arrive signals all three processes, as a terminal does."""
    (folder / str(os.getpid())).touch()
    while len(workers := [int(name) for name in os.listdir(folder)]) < 2:
        time.sleep(0.01)
    if os.getpid() == max(workers):
        for process in (os.getppid(), *sorted(workers)):
            os.kill(process, signal.SIGINT)
    time.sleep(10)
    (folder / "ran on").touch()


def test_ctrl_c_stops_the_workers_of_a_process_pool(tmp_path):
    f = partial(wait_for_ctrl_c, tmp_path)
    with forking(2) as pool, pytest.warns(UserWarning, match="interrupted"):
        optimizer = maximize(f, LINE, 9, executor=pool, workers=3, **QUIET)
    assert states(optimizer) == ["pending"] * 2 and not (tmp_path / "ran on").exists()


def test_a_worker_forked_while_ctrl_c_is_held_back_still_hears_it():
    with forking(1) as pool:
        with uninterrupted():
            future = pool.submit(signal.raise_signal, signal.SIGINT)
        assert isinstance(future.exception(), KeyboardInterrupt)


def deadly(params):
    return os._exit(1) if params["x"] == 0.5 else toy(params)


def test_a_point_that_kills_its_worker_is_named_with_a_way_out_that_works(tmp_path):
    def resume(workers):
        with forking(workers) as pool:
            options = {"first": [{"x": 0.1}, {"x": 0.5}], "storage": tmp_path / "run.db", **QUIET}
            return maximize(deadly, LINE, 4, executor=pool, **options)

    with pytest.raises(BrokenProcessPool, match=r"Trials? (0, )?1\b"):
        resume(2)
    with pytest.raises(BrokenProcessPool, match=r"Trial 1 was running, at \{'x': 0.5\}") as caught:
        resume(1)
    eval(re.search(r"call (.*), and go on", str(caught.value))[1])
    assert states(resume(2)) == ["complete", "failed", "complete", "complete"]


def test_dask_needs_no_torch_survives_a_killed_worker_and_runs_every_replicate(tmp_path):
    from dask.distributed import Client, LocalCluster

    def f(params):
        assert not {"botorch_gpei", "torch"} & sys.modules.keys()
        if len(os.listdir(tmp_path)) >= 5 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        (tmp_path / f"{os.getpid()}-{time.time_ns()}").touch()
        return float(params["c"]) + time.time_ns() % 1000 * 1e-6

    def callback(optimizer, trial):
        started.append(len(optimizer.trials))

    started, options = [], {"n_workers": 2, "threads_per_worker": 2, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        options = {"executor": client.get_executor(), "callback": callback, **QUIET}
        optimizer = maximize(f, {"c": Choice([0, 1])}, 14, **options)
    assert (tmp_path / "killed").exists() and len(os.listdir(tmp_path)) >= 15 and started[0] == 4
    assert states(optimizer) == ["complete"] * 14 and optimizer.best().params == {"c": 1}


def test_the_tuning_job_of_the_manual_runs_as_a_script(tmp_path):
    page = (ROOT / "docs" / "maximize.md").read_text()
    (script,) = [b for b in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "__main__" in b]
    (tmp_path / "tune.py").write_text(script.replace("budget=200", "budget=4"))
    subprocess.run([sys.executable, "tune.py"], cwd=tmp_path, check=True, timeout=300)
    optimizer = Optimizer.load(tmp_path / "tuning.db")
    assert states(optimizer) == ["complete"] * 4 and optimizer.trials[0].value > 0.9
