import math

import numpy as np
import optuna
import pytest

from botorch_gpei.integrations.optuna import GPEISampler
from botorch_gpei.search.engine import Engine

optuna.logging.set_verbosity(optuna.logging.ERROR)

constrained = pytest.mark.skipif(
    not hasattr(optuna.Trial, "set_constraint"), reason="needs Optuna 5"
)
seeds = pytest.mark.parametrize("seed", range(2))


def optimised(objective, n, seed=0, algorithm="auto", **options):
    study = optuna.create_study(sampler=GPEISampler(seed, algorithm=algorithm), **options)
    study.optimize(objective, n)
    return study


def waste(trial):
    kind = trial.suggest_categorical("kind", ["a", "b", "c"])
    return (trial.suggest_float("y", 0, 1) - 0.6) ** 2 + 0.3 * (kind != "b")


@seeds
@pytest.mark.parametrize("end", [1, pytest.param(0.5, marks=constrained)])
def test_the_front_lies_along_the_true_one(end, seed):
    def objective(trial):
        x, lost = trial.suggest_float("x", -1, 2), waste(trial)
        if end < 1:
            trial.set_constraint("limit", x - end)
        return x**2 + lost, -((x - 1) ** 2) - lost

    study = optimised(objective, 36, seed, directions=["minimize", "maximize"])
    front = study.sampler.pareto(study)
    for best in front:
        means = [best.outcomes[f"values_{i}"] for i in range(2)]
        assert means == pytest.approx(study.trials[best.number].values, abs=0.1)
    points = [best.params for best in front]
    near = [p["x"] for p in points if p["kind"] == "b" and abs(p["y"] - 0.6) < 0.15]
    assert len(near) >= 6 and min(near) < 0.2 and end - 0.2 < max(near) < end + 0.15
    with pytest.raises(ValueError, match=r"sampler\.pareto"):
        study.sampler.best(study)


@constrained
@seeds
@pytest.mark.parametrize(
    "measured", [lambda n: True, lambda n: n >= 10, lambda n: n % 3], ids=["always", "late", "some"]
)
def test_the_answer_is_on_the_edge_of_a_constraint(measured, seed):
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        if measured(trial.number):
            trial.set_constraint("low", 0.5 - x)
        return x + waste(trial)

    study = optimised(objective, 32, seed)
    best = study.sampler.best(study)
    assert best.params["x"] > 0.495 and study.trials[best.number].value < 0.53
    assert best.outcomes["constraints_low"] == pytest.approx(0.5 - best.params["x"], abs=0.01)


@constrained
def test_a_lucky_constraint_value_is_not_feasible_and_an_empty_region_is_reported():
    def objective(trial):
        x, cost = trial.suggest_float("x", 0, 1), trial.user_attrs["cost"]
        trial.set_constraint("cost", cost)
        return -x

    def add(x, costs):
        for cost in costs:
            study.enqueue_trial({"x": x}, user_attrs={"cost": cost})
        study.optimize(objective, len(costs))

    study = optimised(objective, 0)
    add(0.8, [1.2, 0.6, 1.5, -0.1, 0.9, 1.1])
    with pytest.raises(ValueError, match="no trial is feasible"):
        study.sampler.best(study)
    add(0.2, [-1.2, -0.6, -1.5, -0.9, -1.1])
    assert (study.best_params, study.sampler.best(study).params) == ({"x": 0.8}, {"x": 0.2})


@constrained
@pytest.mark.parametrize(
    ("algorithm", "cost"),
    [
        ("auto", lambda x: float(x < 0.5)),
        ("auto", lambda x: max(0.5 - x, 0)),
        ("auto", lambda x: math.inf if x < 0.5 else -math.inf),
        ("gp-ei", lambda x: 0.5 - x),
    ],
    ids=["flag", "clipped", "infinite", "the paper's algorithm"],
)
def test_a_constraint_without_a_model_makes_failures(algorithm, cost):
    def objective(trial):
        trial.set_constraint("low", cost(x := trial.suggest_float("x", 0, 1)))
        return (x - 0.3) ** 2

    study = optimised(objective, 25, algorithm=algorithm)
    best = study.sampler.best(study)
    assert 0.5 <= best.params["x"] < 0.6 and "constraints_low" not in best.outcomes


@constrained
def test_a_trial_that_stops_at_a_constraint_still_measures_it(monkeypatch):
    told, observe = {}, Engine.observe

    def spy(self, X, Y, Yvar, **marks):
        told.update(zip(X[:, 0].tolist(), Y.tolist(), strict=True))
        observe(self, X, Y, Yvar, **marks)

    def objective(trial):
        trial.set_constraint("low", 0.5 - (x := trial.suggest_float("x", 0, 1)))
        if not 0.5 < x < 0.9:
            raise optuna.TrialPruned
        return x

    monkeypatch.setattr(Engine, "observe", spy)
    study = optimised(objective, 0)
    for x in (0.25, 0.75, 1.0):
        study.enqueue_trial({"x": x})
    study.optimize(objective, 3)
    assert study.sampler.best(study).params == {"x": 0.75}
    np.testing.assert_equal(told, {0.25: [np.nan, 0.25], 0.75: [0.75, -0.25], 1: [np.nan] * 2})


@constrained
@seeds
def test_a_constraint_of_one_branch_does_not_bind_the_other(seed):
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        if big := trial.suggest_categorical("size", ["big", "small"]) == "big":
            trial.set_constraint("memory", 1 + x)
        return (x - 0.3) ** 2 - big

    study = optimised(objective, 20, seed)
    assert study.sampler.best(study).params == {"size": "small", "x": pytest.approx(0.3, abs=0.05)}
