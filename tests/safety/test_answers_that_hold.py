"""Recommendations under chances, shared errors, typing slips and absent parts."""

import math
import random

import pytest
import torch
from helpers import unit_box

from botorch_gpei import Choice, Float, Int, Optimizer, Search, maximize

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PLANE = {"a": (0, 10), "b": (0, 10)}


def make(space=PLANE, **options):
    return Optimizer(space, **{"direction": "maximize", "seed": 0} | options)


def test_a_limit_between_0_and_1_is_on_the_chance():
    def chance(x):
        return 1 / (1 + math.exp(-10 * (x - 0.6)))

    rates = []
    for seed in range(5):
        rng = random.Random(seed)
        opt = make({"x": (0, 1)}, outcome_constraints=["fail <= 0.1"])
        points = [rng.random() for _ in range(200)]
        opt.add_table([{"x": x, "value": x, "fail": int(rng.random() < chance(x))} for x in points])
        best = opt.best()
        assert best.feasible and best.sems["fail"] > 0
        assert opt.predict({"x": 0.6}, "fail").mean == pytest.approx(0.5, abs=0.2)
        rates.append(chance(best.params["x"]))
    assert max(rates) < 0.2 and sorted(rates)[2] > 0.01


def test_a_chance_that_is_too_high_everywhere_is_never_feasible():
    rng = random.Random(0)
    opt = make({"x": (0, 1)}, outcome_constraints=["ok >= 0.95"])
    opt.add_table([{"x": i / 99, "value": i, "ok": int(rng.random() < 0.6)} for i in range(100)])
    assert not opt.best().feasible


@pytest.mark.parametrize("seed", range(3))
def test_an_error_is_kept_if_it_is_shared_and_averaged_if_it_is_not(seed):
    rng = random.Random(seed)
    sems = []
    for error in (lambda: 0.2, lambda: rng.gauss(0, 0.2)):
        opt = make({"x": (0, 1)})
        opt.add_table(
            [{"x": i / 79, "value": error() - (i / 40 - 1) ** 2, "sem": 0.2} for i in range(80)]
        )
        sems.append(opt.best().sem)
    assert sems[0] == pytest.approx(0.2 * 1.25 * 1.2**0.5, rel=0.1) and sems[1] < 0.1


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"outcome_constraints": ["cost <= 6"]},
        {"outcome_constraints": ["ok >= 1"]},
        {"outcome_constraints": ["ok >= 0.5"]},
        {"direction": {"value": "maximize", "cost": "minimize"}},
    ],
)
def test_best_pareto_and_predict_give_one_estimate(options, noise):
    opt, rng = make(**options), random.Random(0)
    for trial in opt.ask_batch(24):
        a, b = trial.params.values()
        values = {"value": a - (b - 4) ** 2 / 5, "cost": a}
        told = {n: (rng.gauss(y, noise), None if noise else 0) for n, y in values.items()}
        opt.tell(trial, told | {"ok": int(a < 6)})
    front = opt.pareto()
    assert front
    for best in front:
        for name, mean in best.outcomes.items():
            found = opt.predict(best.params, name)
            assert (found.mean, found.sem) == pytest.approx((mean, best.sems[name]), abs=1e-6)


@pytest.mark.parametrize(("direction", "factor"), [("maximize", 10), ("minimize", 0.1)])
@pytest.mark.parametrize("real", [False, True])
def test_a_slip_is_repeated_before_it_is_believed(direction, factor, real):
    def truth(p):
        return 28 - ((p["a"] - 7) ** 2 + (p["b"] - 7) ** 2) / 12

    opt = make(direction=direction)
    trials = opt.ask_batch(20)
    odd = sorted(trials, key=lambda t: truth(t.params))[0 if factor > 1 else -1]
    for trial in trials:
        opt.tell(trial, truth(trial.params) * (factor if trial is odd else 1))
    assert opt.best().number != odd.number
    again, other = opt.ask_batch(2)
    assert again.params == odd.params != other.params
    opt.tell(again, truth(odd.params) * (factor if real else 1) + 0.01)
    assert (opt.best().params == odd.params) == real
    assert opt.ask().params != odd.params


def test_a_peak_above_a_plateau_is_believed():
    search = Search(unit_box(1), seed=0)
    X = torch.linspace(0, 1, 14).double()[:, None]
    Y = (0.1 + 0.002 * (40 * X).sin()).index_fill(0, torch.tensor(5), 0.85)
    search.observe(X, Y)
    assert search.recommended_index() == 5


@pytest.mark.parametrize(("rules", "made"), [([], 50.02), (["salt + heat <= 50"], 30.02)])
def test_a_weighing_just_past_a_limit_counts_as_made_at_it(rules, made, tmp_path):
    space = {"salt": Float(0, 50, step=0.5), "heat": Float(20, 80, step=1)}
    opt = make(space, parameter_constraints=rules, storage=tmp_path / "run.db")
    for salt in (2, 5, 9, 12, 15):
        opt.add({"salt": salt, "heat": 30}, salt)
    plan = {"salt": round(made), "heat": 20}
    trial = opt.tell(opt.ask(fixed=plan), 50, params={"salt": made})
    opt.tell(opt.ask(fixed=plan), 60, params={"salt": made + 3})
    assert trial.params["salt"] == made
    for each in (opt, Optimizer.load(tmp_path / "run.db")):
        assert (each.best().params, each.best().number) == (plan, trial.number)


OPTIONAL = {
    "mode": Choice(["pure", "blend"]),
    "has_a": Int(0, 1, when={"mode": "blend"}),
    "has_b": Int(0, 1, when={"mode": "blend"}),
    "a": Float(1, 10, when={"has_a": 1}),
    "b": Float(1, 10, when={"has_b": 1}),
    "vol": Float(1, 5),
}


@pytest.mark.parametrize(
    ("rule", "holds"),
    [
        ("a + b == 8", lambda a, b, vol: abs(a + b - 8) < 1e-6),
        ("a + b >= vol", lambda a, b, vol: a + b >= vol - 1e-6),
        ("1 <= (a + b) / vol <= 2", lambda a, b, vol: 1 - 1e-6 <= (a + b) / vol <= 2 + 1e-6),
        ("a**2 + vol / b <= 9", lambda a, b, vol: a**2 + (b and vol / b) <= 9 + 1e-6),
    ],
)
def test_an_absent_part_counts_as_zero_and_other_branches_stay_open(rule, holds):
    points = [trial.params for trial in make(OPTIONAL, parameter_constraints=[rule]).ask_batch(64)]
    blends = [p for p in points if p["mode"] == "blend"]
    assert all(holds(p.get("a", 0), p.get("b", 0), p["vol"]) for p in blends)
    assert len(blends) < len(points)
    assert {(p["has_a"], p["has_b"]) for p in blends} >= {(0, 1), (1, 0)}


def test_a_longer_name_for_a_limited_outcome_is_refused_with_both_names():
    opt = make(outcome_constraints=["impurity <= 2"])
    with pytest.raises(ValueError, match=r"'impurity_percent'.*'impurity'"):
        opt.add({"a": 1, "b": 1}, {"value": 1, "impurity_percent": 3})
    rows = [{"a": 1, "b": 1, "value": 1, "Impurity (%)": 3}]
    with pytest.raises(ValueError, match=r"'impurity'.*'Impurity \(%\)'"):
        opt.add_table(rows)
    assert not opt.trials
    assert opt.add_table(rows, columns={"impurity": "Impurity (%)"})[0].outcomes["impurity"] == 3
    assert opt.add({"a": 1, "b": 1}, {"value": 1, "impurity_percent": 3}).state == "complete"


def test_a_parameter_that_was_never_varied_has_no_importance():
    space = PLANE | {"plate": Choice(["A", "B", "C"])}
    opt = maximize(lambda p: p["a"], space, 8, fixed={"plate": "A"}, seed=0, progress=False)
    assert opt.importances()["plate"] == 0 and opt.importances()["a"] > 0.8
