"""Amounts as they were weighed, further metrics, changed limits, and answers for a context."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from helpers import LINE, QUIET, make, points, states

from botorch_gpei import Choice, Float, Int, Optimizer, maximize, minimize
from botorch_gpei.plots.marks import Marks

MIXTURE = dict.fromkeys("abc", Float(0, 100))


def test_results_off_the_steps_teach_and_compete_while_suggestions_keep_to_them():
    optimizer = make({"salt": Float(0, 50, step=0.5), "n": Int(0, 100, step=10)})
    rng = np.random.default_rng(0)
    rows = [{"salt": round(s, 2) + 0.001, "n": 37} for s in rng.uniform(0, 49, 30)]
    optimizer.add_table([row | {"value": -((row["salt"] - 31.85) ** 2)} for row in rows])
    assert optimizer.best().params == min(rows, key=lambda row: abs(row["salt"] - 31.85))
    near, far = optimizer.predict([{"salt": salt, "n": 37} for salt in (20.2, 20.0)])
    assert near.mean - far.mean == pytest.approx(11.85**2 - 11.65**2, rel=0.1)
    assert all(t.params["salt"] % 0.5 == t.params["n"] % 10 == 0 for t in optimizer.ask_batch(3))


def test_tell_and_amend_take_what_was_really_done(tmp_path):
    space = {"use": Choice([True, False]), "salt": Float(0, 50, step=0.5, when={"use": True})}
    optimizer = make(space, storage=tmp_path / "run.db")
    trial = optimizer.ask(fixed={"use": True})
    assert optimizer.tell(trial, 2, 0.1, params={"salt": 31.85}).params["salt"] == 31.85
    with pytest.raises(ValueError, match="unknown parameters"):
        optimizer.amend(trial, 3, params={"slat": 1})
    with pytest.warns(UserWarning, match=r"outside the space \(salt=51.2\)"):
        optimizer.amend(trial, params={"salt": 51.2})
    mended = optimizer.amend(trial, params={"use": False})
    assert (mended.params, mended.value, mended.sem) == ({"use": False}, 2, 0.1)
    assert Optimizer.load(tmp_path / "run.db").best().params == {"use": False}


@pytest.mark.parametrize("step", [None, 0.1, 5])
def test_a_rounded_recipe_counts_and_a_wrong_one_is_named(step):
    space = dict.fromkeys("abc", Float(0, 100, step=step))
    optimizer = make(space, parameter_constraints=["a + b + c == 100"])
    for a, b in ((10, 20), (60, 20), (20, 70)):
        optimizer.add({"a": a, "b": b, "c": 100 - a - b}, 1, 0)
    optimizer.add(dict.fromkeys("abc", 33.3), 2, 0)
    with pytest.warns(UserWarning, match=r"trial 4 breaks the constraint 'a \+ b \+ c == 100'"):
        optimizer.add({"a": 33.3, "b": 33.3, "c": 31.1}, 3, 0)
    assert optimizer.best().number == 3


@pytest.mark.parametrize(
    ("rule", "counts", "breaks"),
    [
        ("a + b + c == 100", (29.97, 66.51, 3.56), (29.97, 66.51, 5.66)),
        ("a + b + c == 100", (30, 65, 3), (30, 65, 2.9)),
        ("(a + b + c) / 100 == 1", (100 / 3, 200 / 3, 1.9), (100 / 3, 200 / 3, 2.1)),
        ("a + b == c", (30, 20.9, 50), (30, 21.1, 50)),
        ("a == 2 * b", (40.5, 20, 1), (41, 20, 1)),
        ("a + n == 100", (10.1, 0, 0), (10.3, 0, 0)),  # the count n = 90 has no error to share
    ],
)
def test_a_weighed_recipe_may_miss_an_equality_by_two_percent(rule, counts, breaks):
    optimizer = make(MIXTURE | {"n": Int(0, 100)}, parameter_constraints=[rule])
    optimizer.add(dict(zip("abcn", (*counts, 90), strict=True)), 1)
    with pytest.warns(UserWarning, match="trial 1 breaks"):
        optimizer.add(dict(zip("abcn", (*breaks, 90), strict=True)), 2)
    assert optimizer.best().number == 0


def test_suggestions_keep_to_an_equality_that_every_result_misses():
    space = MIXTURE | {"mixer": Choice(["slow", "fast"])}
    optimizer = make(space, parameter_constraints=["a + b + c == 100"])
    for _ in range(25):
        planned = (trial := optimizer.ask()).params
        assert planned["a"] + planned["b"] + planned["c"] == pytest.approx(100, abs=1e-9)
        done = {name: round(0.99 * planned[name], 2) for name in "abc"}
        optimizer.tell(trial, -(((done["a"] - 30) / 50) ** 2), params=done)
    assert optimizer.best().params["a"] == pytest.approx(30, abs=5)
    assert not Marks(optimizer, None).barred


def test_importances_take_no_room_from_the_error_of_weighing():
    space = {f"x{i}": Float(0, 12) for i in range(16)}
    optimizer = make(space, parameter_constraints=[" + ".join(space) + " == 100"])
    parts = []
    for trial in optimizer.ask_batch(80):
        parts.append([3 * trial.params["x0"], 0.7 * (trial.params["x1"] - 6) ** 2])
        optimizer.tell(trial, sum(parts[-1]))
    shares, variances = optimizer.importances(), np.var(parts, 0)
    assert shares["x0"] / shares["x1"] == pytest.approx(variances[0] / variances[1], rel=0.4)


def test_a_point_that_is_yet_to_be_made_has_no_error_of_weighing():
    rules = {"parameter_constraints": ["a + b + c == 100"]}
    near, exact = {"a": 29.97, "b": 66.51, "c": 3.56}, {"a": 30, "b": 60, "c": 10}
    optimizer = make(MIXTURE, **rules)
    assert [optimizer.ask([near, exact]).params for _ in range(3)] == [exact] * 3
    with pytest.raises(ValueError, match="none of the candidates"):
        optimizer.ask([near])
    with pytest.raises(ValueError, match="breaks"):
        optimizer.ask(fixed=near)
    with pytest.raises(ValueError, match="breaks"):
        maximize(lambda p: 0, MIXTURE, 1, first=[near], **rules)


def test_further_metrics_are_kept_and_a_misspelling_is_not(tmp_path):
    def f(p):
        return {"value": p["x"], "seconds": 2 * p["x"]}

    optimizer = maximize(f, LINE, 6, storage=tmp_path / "run.db", **QUIET)
    records = Optimizer.load(tmp_path / "run.db").records()
    assert [record["seconds"] for record in records] == [2 * p["x"] for p in points(optimizer)]
    assert make().add_table(pd.DataFrame(records)) == optimizer.trials
    for result in ({"valeu": 1, "seconds": 1}, {"seconds": 1}):
        with pytest.raises(ValueError, match="unknown outcome"):
            optimizer.add({"x": 0}, result)
    with pytest.raises(ValueError, match="unknown outcome 'Impurty'"):
        make(outcome_constraints=["impurity <= 1"]).add({"x": 0}, {"value": 1, "Impurty": 1})


def test_a_stored_run_goes_on_under_other_limits(tmp_path):
    optimizer = make(storage=(path := tmp_path / "run.db"), outcome_constraints=["cost <= 0.85"])
    for x in np.linspace(0, 1, 11):
        optimizer.add({"x": x}, {"value": x, "cost": x, "mass": 2 * x})
    for change, best in (
        ({"outcome_constraints": ["cost <= 0.55"]}, 0.5),
        ({"outcome_constraints": ["mass <= 0.7"]}, 0.3),
        ({"parameter_constraints": ["x <= 0.65"], "outcome_constraints": []}, 0.6),
    ):
        with pytest.warns(UserWarning, match="has changed.*constraints were") as caught:
            make(storage=path, **change)
        assert len(caught) == 1 and make(storage=path, **change).trials == optimizer.trials
        assert Optimizer.load(path).best().params["x"] == pytest.approx(best)


@pytest.mark.parametrize(("typed", "place"), [(211, 1), (211, 12), (2.11, 12)])
def test_a_mistyped_result_gets_one_warning(typed, place):
    optimizer = make()
    with pytest.warns(UserWarning, match=f"trial {place} has the result {typed}") as caught:
        for i in range(20):
            optimizer.add({"x": i / 20}, typed if i == place else 20 + i % 9)
    assert len(caught) == 1


def test_subprocesses_that_fail_alike_give_one_reason():
    def f(p):
        if p["x"] > 0.3:
            command = [sys.executable, "-Sc", "import sys; sys.exit('no licence')", str(p["x"])]
            subprocess.run(command, check=True, capture_output=True)
        return p["x"]

    with pytest.warns(UserWarning, match="7 of them with.*exit status 1: no licence"):
        maximize(f, LINE, 8, first=[{"x": x / 10} for x in range(3, 11)], **QUIET)


def test_trials_that_never_ran_spend_no_budget(tmp_path):
    optimizer = make(storage=tmp_path / "run.db")
    for trial in optimizer.ask_batch(4):
        optimizer.discard(trial)
    resumed = maximize(lambda p: p["x"], LINE, 5, storage=tmp_path / "run.db", **QUIET)
    assert states(resumed) == ["discarded"] * 4 + ["complete"] * 5


def test_a_timeout_needs_no_budget():
    def stop(optimizer, trial):
        return trial.number == 11

    assert len(minimize(lambda p: p["x"], LINE, timeout=600, callback=stop, **QUIET).trials) == 12
    with pytest.raises(TypeError, match="a budget, a timeout"):
        minimize(lambda p: p["x"], LINE)


CONTEXT = {"heat": Float(0, 1), "humidity": Float(0, 100), "oven": Choice(["old", "new"])}


def baked(p):
    return (p["oven"] == "new") / 4 - (p["heat"] - p["humidity"] / 100) ** 2


@pytest.mark.parametrize("seed", range(3))
def test_the_best_point_for_a_context_that_was_never_tried(seed):
    optimizer, rng = make(CONTEXT, seed=seed), np.random.default_rng(seed)
    for _ in range(40):
        trial = optimizer.ask(fixed={"humidity": rng.uniform(0, 100)})
        optimizer.tell(trial, baked(trial.params) + 0.005 * rng.normal())
    for humidity in (15, 80):
        best = optimizer.best(fixed={"humidity": humidity})
        assert best.number is None and best.params["humidity"] == humidity
        assert baked(best.params) > 0.24
        assert best.mean == pytest.approx(optimizer.predict(best.params).mean)
    assert optimizer.best(fixed=optimizer.trials[7].params).number == 7


def test_maximize_and_pareto_take_fixed_values():
    def f(p):
        return {"crust": baked(p), "saving": -p["heat"]}

    fixed, first = {"humidity": 60}, [{"heat": 0.5, "oven": "new"}]
    optimizer = maximize(
        f, CONTEXT, 25, fixed=fixed, first=first, objectives=[*f(first[0] | fixed)], **QUIET
    )
    assert {p["humidity"] for p in points(optimizer)} == {60}
    front = optimizer.pareto(fixed={"oven": "old"})
    assert len(front) > 5 and {best.params["oven"] for best in front} == {"old"}
    assert max(best.params["heat"] for best in front) == pytest.approx(0.6, abs=0.15)


@pytest.mark.parametrize("limit", ["ok >= 1", "ok >= 0.5"])
def test_the_best_row_that_passed_is_the_best(limit):
    optimizer = make(MIXTURE, outcome_constraints=[limit])
    frame = pd.DataFrame(np.random.default_rng(0).uniform(0, 100, (30, 3)), columns=[*"abc"])
    frame = frame.assign(value=frame.sum(axis=1), ok=(frame.a + frame.b < 110).astype(int))
    optimizer.add_table(frame)
    best = optimizer.best()
    assert best.feasible and best.number == frame[frame.ok == 1].value.idxmax()
