"""Any mix of calls, on a space that has every kind of parameter beside its fidelities."""

import math
import pickle

import numpy as np
import pytest

from botorch_gpei import Choice, Float, Int, Optimizer

LEVELS = [
    (Int(1, 30, log=True), 30, None),
    (Float(0, 1), 1.0, "seconds"),
    (Choice([2, 8, 64], ordered=True), 64, lambda p: p["level"] * (1 + 9 * p["a"])),
    (Choice(["rough", "fine", "fair"]), "fine", "seconds"),
]
SPACE = {
    "a": Float(0, 1),
    "b": Float(0, 1, step=0.1),
    "kind": Choice(list("pqrs"), descriptors=[[0], [1], [2], [4]]),
    "depth": Int(1, 5, when={"kind": ["p", "q"]}),
}
GOALS = [
    {"direction": {"u": "maximize"}},
    {"direction": {"u": "minimize"}, "outcome_constraints": ["v <= 0.7"]},
    {"direction": {"u": "maximize", "v": "maximize"}},
]


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("seed", range(12))
def test_points_are_allowed_and_answers_are_at_the_full_level(seed, tmp_path):
    rng, (kind, full, cost) = np.random.default_rng(seed), LEVELS[seed % 4]
    options = GOALS[seed % 3] | {"fidelity": {"level": full}, "cost": cost, "seed": seed}
    options |= {"parameter_constraints": ["a + b <= 1.2"], "storage": tmp_path / "run.db"}
    opt, sign = Optimizer(SPACE | {"level": kind}, **options), rng.choice([1, -1])

    def f(p):
        if p["a"] > 0.9 and p["b"] < 0.15:
            return math.nan
        u = math.sin(3 * p["a"]) + p["b"] + 0.1 * p.get("depth", 0) + rng.normal(0, 0.02)
        cheap = p["level"] != full
        seconds = (1 if cheap else 9) * math.exp(2 * p["b"])
        return {"u": sign * u + 2 if cheap else u, "v": 1 - p["a"], "seconds": seconds}

    if rng.random() < 0.3:
        opt.add_related([{"a": a, "u": math.sin(3 * a), "v": 1 - a} for a in rng.random(20)])
    pool = [{"a": a, "b": 0.1, "kind": "r"} for a in rng.random(30)]
    for _ in range(14):
        count = int(rng.choice([1, 1, 3, 20]))
        fixed = [{}, {}, {"kind": "r"}, {"level": full}][rng.integers(4)]
        candidates = pool if rng.random() < 0.2 else None
        for trial in opt.ask_batch(count, candidates, fixed=fixed):
            p = trial.params
            assert p["a"] + p["b"] <= 1.2 + 1e-9 and p.items() >= fixed.items()
            assert not candidates or {name: p[name] for name in pool[0]} in pool
        for trial in opt.trials:
            if trial.state == "pending" and rng.random() < 0.8:
                opt.tell(trial, f(trial.params))
        if rng.random() < 0.2:
            spent, opt = opt.spent, Optimizer(SPACE | {"level": kind}, **options)
            assert opt.spent == pytest.approx(spent, rel=0.01)
    complete = [trial.params for trial in opt.trials if trial.state == "complete"]
    assert any(p["level"] != full for p in complete)
    assert opt.pareto() and all(best.params in complete for best in opt.pareto())
    assert {best.params["level"] for best in opt.pareto() + opt.pareto(fixed={"b": 0.1})} == {full}
    if not callable(cost):
        assert pickle.loads(pickle.dumps(opt)).ask() == opt.ask()
