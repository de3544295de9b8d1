"""Named outcomes in the loop: limits, several objectives, and their records."""

import math

import numpy as np
import pytest
from helpers import LINE, PAPER, drive, make

from botorch_gpei import Choice, Float, Optimizer, maximize, minimize

BOTH = {"yield": "maximize", "cost": "minimize"}


def filled(f, **options):
    optimizer = make(**options)
    for x in np.linspace(0, 1, 21):
        optimizer.add({"x": x}, f(x))
    return optimizer


@pytest.mark.parametrize(
    ("direction", "text", "x"),
    [
        ("maximize", "pH <= 7.2", 0.4),
        ("minimize", "pH >= 7.2", 0.45),
        ("maximize", "6.1 <= pH <= 8.1", 0.6),
        ("minimize", "6.1 <= pH <= 8.1", 0.25),
        ("maximize", "1 - pH / 2 >= -2.6", 0.4),
    ],
)
def test_best_and_predict_are_in_each_outcomes_own_units(direction, text, x):
    options = {"direction": direction, "outcome_constraints": [text]}
    optimizer = filled(lambda x: {"value": (x, 0), "pH": (5 + 5 * x, 0)}, **options)
    best = optimizer.best()
    assert best.feasible and "feasible" not in repr(best) and best.params["x"] == pytest.approx(x)
    assert best.outcomes == pytest.approx({"value": x, "pH": 5 + 5 * x}, abs=0.02)
    assert optimizer.predict({"x": 0.52}, "pH").mean == pytest.approx(7.6, abs=0.03)
    assert optimizer.predict([{"x": 0.52}])[0].mean == pytest.approx(0.52, abs=0.01)


def test_best_says_while_nothing_is_feasible():
    optimizer = make(outcome_constraints=["impurity <= 2"])
    optimizer.add({"x": 0.1}, 1.0)
    assert not optimizer.best().feasible and math.isnan(optimizer.best().outcomes["impurity"])
    with pytest.raises(ValueError, match="'impurity' has not been measured"):
        optimizer.predict({"x": 0.5}, "impurity")
    for x in (0.2, 0.3, 0.4):
        optimizer.add({"x": x}, {"value": 1 - x, "impurity": (9 - 10 * x, 0.01)})
    assert repr(optimizer.best()).startswith("Best(feasible=False") and optimizer.pareto() == []
    optimizer.add({"x": 0.9}, {"value": 0.1, "impurity": (0.0, 0.01)})
    assert optimizer.best().feasible and optimizer.best().number == 4


def test_the_front_is_the_feasible_points_that_none_beats():
    def f(x):
        return {"yield": (x, 0), "cost": (100 + 10 * (x - 0.3) ** 2, 0)}

    optimizer = filled(f, direction=BOTH, outcome_constraints=["yield <= 0.82"])
    front = optimizer.pareto()
    assert [best.number for best in front] == list(range(16, 5, -1))
    for best in front:
        assert best.outcomes == pytest.approx(optimizer.trials[best.number].outcomes, abs=0.02)
    assert optimizer.direction == BOTH and optimizer.trials[0].value is None
    for act, message in [
        (optimizer.best, "use pareto"),
        (lambda: optimizer.predict({"x": 0.5}), "name one of"),
        (lambda: optimizer.predict([], "speed"), "unknown outcome 'speed'"),
        (lambda: optimizer.add({"x": 0.5}, 1.0), "must be a dict"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            act()


def test_results_may_be_partial_and_are_kept_whole(tmp_path):
    options = {"direction": {"yield": "maximize"}, "outcome_constraints": ["state <= 2"]}
    optimizer = make({"yield": (0, 1)}, storage=tmp_path / "run.db", **options)
    for result in [
        {"state": (1.5, 0.25), "yield": np.float32(70)},
        {"yield": math.nan, "state": 1},
        {"yield": None},
        {"yield": 3, "state": math.inf},
        60,
    ]:
        optimizer.add({"yield": 0.5}, result)
    assert [(t.state, t.value, t.outcomes) for t in optimizer.trials] == [
        ("complete", 70, {"yield": 70, "state": 1.5}),
        ("complete", None, {"state": 1}),
        ("failed", None, {}),
        ("failed", None, {"yield": 3}),
        ("complete", 60, {"yield": 60}),
    ]
    optimizer.trials[0].outcomes.clear()
    record = {"number": 0, "state": "complete", "reason": None, "params.yield": 0.5}
    record |= {"yield": 70, "yield_sem": None, "outcomes.state": 1.5, "outcomes.state_sem": 0.25}
    assert optimizer.records()[0] == record
    assert Optimizer.load(tmp_path / "run.db").trials == optimizer.trials


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (({"value": 1, "impurty": 1},), "unknown outcome 'impurty'"),
        (({"value": 1, "impurity": "low"},), "for 'impurity' must be one number"),
        (({"value": 1, "impurity": (1, -1)},), "sem for 'impurity' must not be negative"),
        (({"value": 1}, 0.1), "in a pair"),
    ],
)
def test_a_bad_result_leaves_the_trial_pending(result, message):
    optimizer = make(outcome_constraints=["impurity <= 2"])
    trial = optimizer.ask()
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.tell(trial, *result)
    assert optimizer.trials == [trial]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direction": dict.fromkeys("abcde", "maximize")}, "1 to 4 objectives, got 5"),
        ({"direction": {}}, "got 0"),
        ({"direction": {"a": "up"}}, "unknown direction 'up'"),
        ({"outcome_constraints": ["x <= 1"]}, "'x' is a parameter"),
        ({"outcome_constraints": ["a + b <= 1"]}, "one outcome with a number"),
        ({"outcome_constraints": ["a == 1"]}, "give a range"),
        ({"outcome_constraints": ["a <= 1", "a >= 2"]}, "no range"),
        *[({"algorithm": name, "direction": BOTH}, "takes one objective") for name in PAPER],
        ({"algorithm": "gp-ei", "outcome_constraints": ["a <= 1"]}, "takes one objective"),
    ],
)
def test_bad_outcomes_are_refused_at_the_start(options, message):
    with pytest.raises(ValueError, match=message):
        make(**options)


@pytest.mark.parametrize("seed", range(3))
def test_maximize_finds_the_corner_of_both_kinds_of_constraint(seed):
    def f(p):
        return {"value": 2 * p["a"] + p["b"] + (p["c"] == "y"), "impurity": (5 * p["a"], 0)}

    space = {"a": Float(0, 1), "b": Float(0, 1, step=0.1), "c": Choice(["x", "y", "z"])}
    limits = {"parameter_constraints": ["a + b <= 1"], "outcome_constraints": ["impurity <= 2"]}
    best = maximize(f, space, 25, seed=seed, progress=False, **limits).best()
    assert best.feasible and 2.25 < f(best.params)["value"] < 2.41


def test_minimize_takes_several_objectives():
    def f(p):
        return {"left": (p["x"] - 0.2) ** 2, "right": (p["x"] - 0.6) ** 2}

    optimizer = minimize(f, LINE, 14, objectives=["left", "right"], seed=0, progress=False)
    front = [best.params["x"] for best in optimizer.pareto()]
    assert len(front) > 3 and min(front) > 0.1 and max(front) < 0.7
    assert len(drive(optimizer, f, 1).trials) == 15
    with pytest.raises(ValueError, match="unknown outcome 'left'"):
        minimize(f, LINE, 14, progress=False)
