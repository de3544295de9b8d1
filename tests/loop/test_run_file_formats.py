"""Older formats of the run file, their upgrade, and other programs' use of the file."""

import json
import multiprocessing
import os
import resource
import shutil
import signal
import sqlite3
import tempfile
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import pytest
from helpers import DATA, make, sql

from botorch_gpei import Choice, Float, Int, Optimizer, StorageError, Trial
from botorch_gpei.loop.history.run_file import RunFile

pytestmark = pytest.mark.filterwarnings("ignore:.*fork")

PROBLEM = {
    "space": {
        "wax %": Float(0, 1, step=0.05),
        "size": Choice([16, 32, 256], ordered=True),
        "n": Int(1, 4, when={"size": [32, 256]}),
    },
    "direction": {"yield": "maximize", "cost": "minimize"},
    "parameter_constraints": ["`wax %` + n <= 4", "n * size <= 512"],
    "outcome_constraints": ["0 <= impurity <= 2"],
}


def fixture(version, folder):
    return Path(shutil.copy(DATA / f"run-v{version}.db", folder))


def query(path, statement):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(statement).fetchall()


def in_a_child(act):
    child = multiprocessing.get_context("fork").Process(target=act)
    child.start()
    child.join()
    return child.exitcode


def test_a_version_2_file_opens_whole_and_resumes(tmp_path):
    path = fixture(2, tmp_path)
    optimizer = Optimizer.load(path)
    assert optimizer.direction == PROBLEM["direction"]
    assert optimizer.space == make(**PROBLEM).space
    first, told = {"wax %": 0.15, "size": 16}, {"yield": 41.2, "cost": 3.0, "impurity": 1.5}
    assert optimizer.trials == make(**PROBLEM, storage=path).trials
    assert optimizer.trials == [
        Trial(0, first, "complete", outcomes=told, sems={"impurity": 0.125}),
        Trial(1, {"wax %": 0.5, "size": 32, "n": 2}, "complete", outcomes={"cost": 5.0}),
        Trial(2, {"wax %": 1.0, "size": 256, "n": 1}, "failed", reason="oven broke"),
        Trial(3, {"wax %": 0.0, "size": 32, "n": 4}),
        Trial(4, first, "discarded", outcomes=told | {"yield": 999.0}),
        Trial(5, {"wax %": 1.5, "size": 8}, "complete", outcomes=told | {"yield": 888.0}),
    ]
    # The one result at that point, and neither the discarded 999 nor the 888 from outside.
    assert optimizer.predict(first, "yield").mean == pytest.approx(41.2, abs=1)
    ((number, outcomes),) = query(path, "SELECT number, outcomes FROM replaced_trials")
    assert number == 0 and json.loads(outcomes)["yield"] == [412, None]
    optimizer.tell(3, told)
    assert optimizer.ask().number == 6


@pytest.mark.parametrize(
    "change",
    [
        {"direction": {"yield": "maximize", "cost": "maximize"}},
        {"space": PROBLEM["space"] | {"n": Int(1, 4, when={"size": 32})}},
    ],
)
def test_another_problem_is_refused_but_other_wording_is_not(change, tmp_path):
    path = fixture(2, tmp_path)
    with pytest.raises(ValueError, match=next(iter(change))):
        make(**PROBLEM | change, storage=path)
    reworded = {
        "direction": {"cost": "minimize", "yield": "maximize"},
        "parameter_constraints": ["512 >= n*size", "`wax %`+n<=4.0"],
        "outcome_constraints": ["impurity <= 2", "impurity >= 0"],
    }
    assert len(make(**PROBLEM | reworded, storage=path).trials) == 6


@pytest.mark.parametrize(
    "change",
    [
        """outcomes = '{"cost": ["much", null]}'""",
        """outcomes = '{"cost": [NaN, null]}'""",
        "outcomes = NULL",
        """params = '{"wax %": "much", "size": 16}'""",
    ],
)
def test_a_damaged_trial_is_refused(change, tmp_path):
    path = fixture(2, tmp_path)
    sql(path, f"UPDATE trials SET {change} WHERE number = 0")
    with pytest.raises(StorageError, match="damaged: trial 0"):
        Optimizer.load(path)


def test_what_a_write_replaces_stays_on_file(tmp_path):
    optimizer = make(storage=tmp_path / "run.db")
    trial = optimizer.tell(optimizer.ask(), 412.0)
    file = RunFile(tmp_path / "run.db")
    header, _ = file.read()
    file.write(header | {"budget": 7}, [replace(trial, value=41.2, outcomes=None)])
    assert query(file.path, "SELECT revision, number, value FROM replaced_trials") == [(4, 0, 412)]
    assert query(file.path, "SELECT * FROM replaced_headers") == [(4, json.dumps(header))]
    assert Optimizer.load(file.path).trials[0].value == 41.2


def test_a_kill_at_any_statement_of_the_upgrade_leaves_one_format_or_the_other(tmp_path):
    def tell_and_die():
        optimizer, connect, seen = Optimizer.load(path), sqlite3.connect, []

        def trace(statement):
            seen.append(statement)
            if len(seen) == last:
                os.kill(os.getpid(), signal.SIGKILL)

        def traced(*arguments, **options):
            db = connect(*arguments, **options)
            db.execute("PRAGMA cache_size = 1")  # so that half-made changes reach the file
            db.set_trace_callback(trace)
            return db

        sqlite3.connect = traced
        optimizer.fail(3, "long " * 50_000)

    found, torn = set(), 0
    for last in range(1, 100):  # noqa: B007
        path = fixture(1, tmp_path)
        original, trials = path.read_bytes(), Optimizer.load(path).trials
        assert path.read_bytes() == original
        if (code := in_a_child(tell_and_die)) == 0:
            break
        left, optimizer = path.read_bytes(), Optimizer.load(path)
        ((version,),) = query(path, "PRAGMA user_version")
        assert code == -signal.SIGKILL and optimizer.trials[:3] == trials[:3]
        assert version == 4 or path.read_bytes() == original
        torn += version == 1 and left != original
        found.add((version, optimizer.trials[3].state))
        optimizer.add(trials[0].params, 1.0)
        assert os.listdir(tmp_path) == [path.name]
    assert found == {(1, "pending"), (4, "failed")} and torn and code == 0


@pytest.mark.parametrize("upgraded", [False, True])
def test_an_open_read_cursor_holds_up_no_write(upgraded, tmp_path):
    path = fixture(1, tmp_path) if upgraded else tmp_path / "run.db"
    optimizer = Optimizer.load(path) if upgraded else make(storage=path)
    batch = optimizer.ask_batch(3)
    with closing(sqlite3.connect(path)) as reader:
        cursor = reader.execute("SELECT * FROM trials")
        cursor.fetchone()
        for trial in batch:
            optimizer.tell(trial, 1.0)
        assert Optimizer.load(path).trials == optimizer.trials
        cursor.close()
    assert os.listdir(tmp_path) == [path.name] and Optimizer.load(path).trials == optimizer.trials


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("folder_mode", [0o555, 0o777])
def test_a_run_opens_without_write_access(version, folder_mode):
    def look():
        if os.getuid() == 0:  # whom no permission stops
            os.setuid(65534)
        optimizer = Optimizer.load(path)
        assert optimizer.trials == trials and os.listdir(folder) == [path.name]
        with pytest.raises(StorageError):
            optimizer.fail(3)
        assert os.listdir(folder) == [path.name]

    with tempfile.TemporaryDirectory() as folder:
        path = fixture(version, folder)
        trials = Optimizer.load(path).trials
        path.chmod(0o444)
        os.chmod(folder, folder_mode)
        assert in_a_child(look) == 0


def test_a_run_opens_on_a_full_disk(tmp_path):
    path, limits = fixture(2, tmp_path), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        optimizer = Optimizer.load(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert optimizer.fail(3).state == "failed"
