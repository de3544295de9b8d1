import math
import pickle

import optuna
import pytest
from optuna.testing import pytest_samplers

from botorch_gpei.integrations.optuna import GPEISampler
from botorch_gpei.search.engine import Engine

optuna.logging.set_verbosity(optuna.logging.ERROR)


class TestConformance(
    pytest_samplers.BasicSamplerTestCase,
    pytest_samplers.RelativeSamplerTestCase,
    pytest_samplers.MultiObjectiveSamplerTestCase,
):
    @pytest.fixture
    def sampler(self):
        return lambda: GPEISampler(seed=0)


def toy(trial):
    return (trial.suggest_float("x", 0, 1) - 0.3) ** 2


def make(**options):
    return optuna.create_study(sampler=GPEISampler(seed=0), **options)


def best_x(study):
    return study.sampler.best(study).params["x"]


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_every_distribution_is_modelled(direction, sign):
    def objective(trial):
        misses = (math.log10(trial.suggest_float("rate", 1e-5, 1, log=True)) + 3) ** 2
        misses += 4 * (trial.suggest_float("share", 0.1, 0.7, step=0.1) - 0.7) ** 2
        misses += (trial.suggest_int("n", 2, 20, step=3) - 8) ** 2 / 30
        misses += 2 * (trial.suggest_categorical("kind", ["a", None, math.nan]) is not None)
        return sign * (misses + trial.suggest_int("one", 1, 1) - 1)

    study = make(direction=direction)
    study.optimize(objective, 1)
    study.sampler.sample_independent = None  # from here on nothing may fall back to it
    study.optimize(objective, 55)
    best = study.sampler.best(study)
    assert abs(study.trials[best.number].value) < 0.05
    assert best.params == study.trials[best.number].params


def test_conditional_parameters_are_optimised():
    def objective(trial):
        if trial.suggest_categorical("branch", ["left", "right"]) == "left":
            return 0.05 + (trial.suggest_float("y", -1, 1) - 0.5) ** 2
        return toy(trial)

    (study := make()).optimize(objective, 50)
    assert study.sampler.best(study).params == {
        "branch": "right",
        "x": pytest.approx(0.3, abs=0.02),
    }


def test_pruned_failed_infeasible_and_enqueued_trials():
    def objective(trial):
        x = trial.suggest_float("x", 0, 1)
        if x > 0.85:
            trial.report(-100.0, 0)
            raise optuna.TrialPruned
        if x > 0.7:
            raise RuntimeError
        return -math.inf if x < 0.05 else toy(trial)

    study = make(pruner=optuna.pruners.HyperbandPruner(1, 9))
    for x in (0.9, 0.8, 0.01, 0.5, 7.0):
        study.enqueue_trial({"x": x})
    with pytest.warns(UserWarning, match="out of range"):
        study.optimize(objective, 35, catch=RuntimeError)
    assert [t.params["x"] for t in study.trials[:4]] == [0.9, 0.8, 0.01, 0.5]
    assert best_x(study) == pytest.approx(0.3, abs=0.02)


@pytest.mark.skipif(not hasattr(optuna.Trial, "set_constraint"), reason="needs Optuna 5")
def test_a_broken_constraint_is_never_recommended():
    def objective(trial):
        trial.set_constraint("low", 0.5 - trial.suggest_float("x", 0, 1))
        return toy(trial)

    (study := make()).optimize(objective, 30)
    assert 0.5 <= best_x(study) < 0.55


def test_the_recommendation_is_not_the_luckiest_trial():
    study, space = make(), {"x": optuna.distributions.FloatDistribution(0, 1)}
    for x, value in [*[(0.2, -1.0)] * 6, *[(0.8, 0.5)] * 5, (0.8, -2.0)]:
        study.add_trial(optuna.create_trial(params={"x": x}, distributions=space, value=value))
    assert (study.best_params["x"], best_x(study)) == (0.8, 0.2)


def test_each_trial_is_fed_once(monkeypatch):
    fed, observe = [], Engine.observe
    monkeypatch.setattr(
        Engine,
        "observe",
        lambda self, X, Y, _, **marks: fed.extend(Y[:, 0].tolist()) or observe(self, X, Y),
    )
    (study := make()).optimize(toy, 12)
    assert fed == [trial.value for trial in study.trials[:-1]]


def test_running_trials_are_avoided_and_threads_work():
    (study := make()).optimize(toy, 20, n_jobs=3)
    assert best_x(study) == pytest.approx(0.3, abs=0.02)
    assert len({round(study.ask().suggest_float("x", 0, 1), 6) for _ in range(8)}) == 8


def test_a_reloaded_study_and_a_pickled_sampler_go_on(tmp_path):
    options = {"study_name": "toy", "storage": f"sqlite:///{tmp_path}/study.db"}
    (first := make(**options)).optimize(toy, 9)
    for sampler in (GPEISampler(seed=0), pickle.loads(pickle.dumps(first.sampler))):
        study = optuna.load_study(sampler=sampler, **options)
        study.optimize(toy, 3)
        assert best_x(study) == pytest.approx(0.3, abs=0.02)
    assert len({trial.params["x"] for trial in study.trials}) == 15


def test_a_sampler_moves_to_another_study_and_a_seed_fixes_a_study():
    (first := make()).optimize(toy, 8)
    (twin := make()).optimize(toy, 8)
    assert [t.params for t in first.trials] == [t.params for t in twin.trials]
    other = optuna.create_study(sampler=first.sampler)
    other.optimize(lambda trial: (trial.suggest_float("x", 0, 1) - 0.8) ** 2, 15)
    assert best_x(other) == pytest.approx(0.8, abs=0.02)


def test_refusals():
    with pytest.raises(ValueError, match="at most 4 objectives"):
        make(directions=["minimize"] * 5).optimize(lambda trial: [toy(trial)] * 5, 1)
    with pytest.raises(ValueError, match="'gp-ei' takes one objective"):
        sampler = GPEISampler(algorithm="gp-ei")
        optuna.create_study(sampler=sampler, directions=["minimize"] * 2).optimize(toy, 1)
    with pytest.raises(ValueError, match="unknown algorithm"):
        GPEISampler(algorithm="tpe")
    with pytest.raises(ValueError, match="no result yet"):
        best_x(make())
