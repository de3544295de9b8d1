"""Changing a run afterwards: its results, and its space."""

import multiprocessing
import os
import shutil
import signal
import sqlite3
import warnings
from contextlib import closing

import numpy as np
import pytest
import torch

from botorch_gpei import Choice, Float, Int, Optimizer

LINE = {"x": (0, 1)}
MIXED = {
    "x": Float(0, 1),
    "rate": Float(1e-3, 1, log=True),
    "share": Float(0.1, 0.7, step=0.1),
    "kind": Choice(["a", "b", "c"]),
    "n": Int(2, 12, step=2, when={"kind": ["a", "c"]}),
}


def make(space=LINE, **options):
    return Optimizer(space, **{"direction": "maximize", "seed": 0} | options)


def hill(xs):
    return [{"x": x, "value": 1 - 2 * (x - 0.7) ** 2} for x in xs]


def query(path, statement):
    with closing(sqlite3.connect(path)) as db:
        return db.execute(statement).fetchall()


@pytest.mark.parametrize("mend", ["amend", "discard"])
@pytest.mark.filterwarnings("ignore:trial .* far from all the others")
def test_a_typo_is_forgotten_at_once_and_stays_on_file(mend, tmp_path):
    path, rows = tmp_path / "run.db", hill(np.linspace(0, 1, 11))
    optimizer, twin = make(storage=path), make()
    optimizer.add_table([*rows[:4], rows[4] | {"value": 412}, *rows[5:]])
    with pytest.warns(UserWarning, match="trial 4 looks mistyped"):
        assert optimizer.best().number != 4
    with closing(sqlite3.connect(path)) as reader:
        reader.execute("SELECT * FROM trials").fetchone()  # holds up no write
        optimizer.amend(4, rows[4]["value"]) if mend == "amend" else optimizer.discard(4)
    twin.add_table(rows if mend == "amend" else rows[:4] + rows[5:])
    for run in (optimizer, Optimizer.load(path)):
        assert run.best().number == 7 and run.predict({"x": 0.4}) == twin.predict({"x": 0.4})
    assert query(path, "SELECT number, value FROM replaced_trials") == [(4, 412)]


def test_amend_changes_only_what_it_names():
    optimizer = make(outcome_constraints=["z <= 2"])
    trial = optimizer.add({"x": 0.5}, {"value": 412, "z": (1, 0.5)})
    mended = optimizer.amend(trial, 41.2, 0.1)
    assert (mended.outcomes, mended.sems) == ({"value": 41.2, "z": 1}, {"value": 0.1, "z": 0.5})
    assert optimizer.amend(trial, {"z": None}).outcomes == {"value": 41.2}
    assert optimizer.amend(trial, None).state == "failed"
    assert optimizer.discard(trial).state == "discarded"
    assert optimizer.amend(trial, 3).state == "complete" and optimizer.best().number == 0
    pending = optimizer.ask()
    with pytest.raises(ValueError, match="use tell"):
        optimizer.amend(pending, 1)
    optimizer.discard(pending)
    with pytest.raises(ValueError, match="it is discarded"):
        optimizer.tell(pending, 1)


def test_the_model_is_a_copy():
    optimizer = make()
    optimizer.add_table(hill([0.1, 0.5, 0.9]))
    optimizer.model.update(torch.rand(1, 1), torch.ones(1, 1))
    assert len(optimizer.model.train_inputs[0]) == 3


@pytest.mark.parametrize("algorithm", ["auto", "improved-gp-ei"])
@pytest.mark.parametrize("kind", [Float(0, 0.5), Float(0, 0.5, step=0.05)])
def test_results_near_the_box_inform_and_are_never_recommended(kind, algorithm):
    optimizer, blind = (make({"x": kind}, algorithm=algorithm) for _ in range(2))
    inside, outside = hill([0, 0.05, 0.1]), hill([0.51, 0.55, 0.6, 0.7, 40])
    with pytest.warns(UserWarning, match="1 left out") as caught:
        optimizer.add_table(inside + outside[bool(kind.step) :])
    blind.add_table(inside)
    assert len(caught) == 1 and optimizer.best().number == 2
    errors = [abs(run.predict({"x": 0.5}).mean - 0.92) for run in (optimizer, blind)]
    assert errors[0] < errors[1] / 4
    for _ in range(10):
        x = (trial := optimizer.ask()).params["x"]
        assert 0 <= x <= 0.5
        optimizer.tell(trial, hill([x])[0]["value"])
    assert 0.45 <= optimizer.best().params["x"] <= 0.5


def test_a_changed_space_keeps_every_trial(tmp_path):
    def score(p):
        return p["x"] - np.log(p["rate"]) - p["share"] + p.get("n", 0) + (p["kind"] == "c")

    def run(optimizer):
        for trial in (trials := optimizer.ask_batch(12)):
            optimizer.tell(trial, score(trial.params))
        return [trial.params for trial in trials]

    path = tmp_path / "run.db"
    run(first := make(MIXED, storage=path))
    first.ask()
    changed = {
        "x": Float(-1, 0.7),
        "rate": Float(5e-3, 1, log=True),
        "share": Float(0.3, 0.9, step=0.1),
        "kind": Choice(["d", "b", "a"]),
        "n": Int(2, 8, step=2, when={"kind": ["a", "d"]}),
    }
    with pytest.warns(UserWarning, match=r"'x' was \[0.0, 1.0\] and is \[-1.0, 0.7\]") as caught:
        second = make(changed, storage=path)
    assert len(caught) == 1 and second.trials == first.trials
    assert Optimizer.load(path).space == second.space == make(changed).space
    points, judge = run(second), make(changed)
    assert "d" in {point["kind"] for point in points}
    for point in [*points, second.best().params]:
        assert judge.add(point, 0).params == point  # which refuses a point outside
    with pytest.warns(UserWarning, match="outside the space"):
        assert make(changed).add_table(second.records()) == second.trials
    with pytest.warns(UserWarning, match="has changed"):
        assert make(MIXED, storage=path).trials == second.trials


@pytest.mark.parametrize(
    "act",
    [
        lambda path: Optimizer.load(path).amend(1, 41.2),
        lambda path: Optimizer.load(path).add_table(hill([0.2, 0.3, 0.4])),
        lambda path: make({"x": (0, 2)}, storage=path),
    ],
    ids=["amend", "add_table", "space"],
)
def test_a_kill_leaves_the_state_before_or_after(act, tmp_path):
    def state(path):
        tables = ("run", "trials", "replaced_trials", "replaced_headers")
        return [query(path, f"SELECT * FROM {table}") for table in tables]

    def die_at(word, path):
        def traced(*args, **options):
            db = connect(*args, **options)
            db.set_trace_callback(lambda text: word in text and os.kill(os.getpid(), 9))
            return db

        connect, sqlite3.connect = sqlite3.connect, traced
        warnings.simplefilter("ignore")
        act(path)

    make(storage=(source := tmp_path / "run.db")).add_table(hill([0.1, 0.9]))
    with warnings.catch_warnings(action="ignore"):
        act(done := shutil.copy(source, tmp_path / "done.db"))
    assert state(done) != state(source)
    for word, expected in (("UPDATE run", source), ("COMMIT", source), ("checkpoint", done)):
        path = shutil.copy(source, tmp_path / f"{word}.db")
        child = multiprocessing.get_context("fork").Process(target=die_at, args=(word, path))
        child.start()
        child.join()
        assert child.exitcode == -signal.SIGKILL and state(path) == state(expected)
