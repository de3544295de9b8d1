"""The rules that every door shares, as Optuna's users meet them."""

import shutil

import optuna
import pytest
import torch
from helpers import DATA, make, uniform
from optuna.distributions import FloatDistribution
from optuna.storages.journal import JournalFileBackend
from optuna.trial import create_trial

from botorch_gpei.integrations.optuna import GPEISampler
from botorch_gpei.integrations.optuna.distributions import contains

optuna.logging.set_verbosity(optuna.logging.ERROR)


def study_of(seed=0, **options):
    return optuna.create_study(sampler=GPEISampler(seed=seed), **options)


def test_a_study_of_the_last_release_opens_whole_and_goes_on(tmp_path):
    path = shutil.copy(DATA / "optuna-study-v1.log", tmp_path)
    storage = optuna.storages.JournalStorage(JournalFileBackend(path))
    study = optuna.load_study(study_name="bowl", storage=storage, sampler=GPEISampler(seed=0))
    states = [trial.state.name for trial in study.trials]
    assert states == ["COMPLETE"] * 4 + ["PRUNED"] + ["COMPLETE"] * 7 + ["RUNNING"]
    best = study.sampler.best(study)
    assert best.params["k"] == "b" and best.params["x"] == pytest.approx(0.3, abs=0.02)
    trial = study.ask(study.trials[best.number].distributions)
    assert trial.number == 13 and trial.params not in [each.params for each in study.trials[:13]]


def ridge(trial):
    x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", 0, 1)
    return 4 * (x - y) ** 2 + (y - 0.8) ** 2


@pytest.mark.parametrize("how", ["sampler", "queue"])
def test_the_other_parameters_are_chosen_for_a_fixed_one(how):
    (study := study_of()).optimize(ridge, 20)
    if how == "sampler":
        study.sampler = optuna.samplers.PartialFixedSampler({"y": 0.2}, study.sampler)
    for _ in range(8):
        if how == "queue":
            study.enqueue_trial({"y": 0.2})
        study.optimize(ridge, 1)
    assert min(abs(trial.params["x"] - 0.2) for trial in study.trials[20:]) < 0.02


def test_an_added_trials_range_does_not_narrow_the_space():
    (study := study_of()).optimize(lambda t: (t.suggest_float("x", 0, 1) - 0.8) ** 2, 15)
    narrow = {"x": FloatDistribution(0, 0.3)}
    study.add_trial(create_trial(params={"x": 0.29}, distributions=narrow, value=0.26))
    assert study.sampler.best(study).params["x"] == pytest.approx(0.8, abs=0.03)


def test_a_narrowed_range_is_not_taken_for_a_dependency():
    def objective(trial, high):
        cost = trial.suggest_categorical("kind", ["a", "b"]) == "b"
        return cost + (trial.suggest_float("x", 0, high) - 0.8) ** 2

    study = study_of()
    for kind in "ab" * 6:
        study.enqueue_trial({"kind": kind})
    study.optimize(lambda trial: objective(trial, 1), 12)
    for _ in range(8):
        study.enqueue_trial({"kind": "a"})
    study.optimize(lambda trial: objective(trial, 0.5), 8)
    assert 0.4 < study.sampler.best(study).params["x"] <= 0.5


def test_a_second_study_of_the_same_name_gets_its_own_answers():
    sampler = GPEISampler(seed=0)
    for target in (0.2, 0.9):
        study = optuna.create_study(sampler=sampler, study_name="same")
        study.enqueue_trial({"x": 0.55})
        study.optimize(lambda t, at=target: round((t.suggest_float("x", 0, 1) - at) ** 2, 9), 14)
        assert sampler.best(study).params["x"] == pytest.approx(target, abs=0.03)


def test_constraints_are_read_where_optuna_4_keeps_them():
    study, line = study_of(direction="maximize"), {"x": FloatDistribution(0, 1)}
    for x in uniform(20).tolist():
        attributes = {"constraints": (x - 0.5,)}
        study.add_trial(
            create_trial(params={"x": x}, distributions=line, value=x, system_attrs=attributes)
        )
    assert 0.3 < study.sampler.best(study).params["x"] <= 0.5


def test_a_limit_that_was_never_measured_is_not_met_in_any_door():
    optimizer = make(outcome_constraints=["k <= 0"])
    study, line = study_of(direction="maximize"), {"x": FloatDistribution(0, 1)}
    for x in (0.1, 0.5, 0.9):
        optimizer.add({"x": x}, {"value": x})
        study.add_trial(create_trial(params={"x": x}, distributions=line, value=x))
    (trial := study.ask(line)).set_constraint("k", -1.0)
    study.tell(trial, state=optuna.trial.TrialState.FAIL)
    assert not optimizer.best().feasible and optimizer.pareto() == study.sampler.pareto(study) == []


def test_the_best_trial_that_passed_is_the_best():
    def objective(trial):
        x, y = trial.suggest_float("x", 0, 1), trial.suggest_float("y", 0, 1)
        trial.set_constraint("failed", float(x >= 0.6))
        return x + y

    study = study_of(direction="maximize")
    for x, y in uniform(30, 2).tolist():
        study.enqueue_trial({"x": x, "y": y})
    study.optimize(objective, 30)
    assert study.sampler.best(study).number == study.best_trial.number


@pytest.mark.parametrize("seed", range(2))
def test_proportions_leave_the_zero_at_which_they_fail(seed):
    def objective(trial):
        u = torch.tensor([trial.suggest_float(f"u{i}", 0, 1) for i in range(4)])
        return float((u.log() / u.log().sum() - torch.tensor([0.6, 0.3, 0.07, 0.03])).norm())

    (study := study_of(seed)).optimize(objective, 50)
    assert sum(trial.value is None for trial in study.trials) <= 3 and study.best_value < 0.1


@pytest.mark.parametrize(
    ("low", "high", "step"),
    [(1000, 1001, 1e-6), (-1e6, -999_999, 1e-4), (0, 1, 1e-9), (1e9, 1e9 + 1, 1e-3)],
)
def test_every_trial_on_a_fine_step_reaches_the_model(low, high, step):
    def objective(trial):
        return (trial.suggest_float("x", low, high, step=step) - low - 0.3) ** 2

    (study := study_of()).optimize(objective, 15)
    assert abs(study.sampler.best(study).params["x"] - low - 0.3) < 0.005
    assert len(study.sampler._reader._synced.engine.record) == 15


def test_a_value_between_fine_steps_is_set_aside():
    grid = FloatDistribution(1000, 1001, step=1e-6)
    assert contains(grid, 1000.292274) and not contains(grid, 1000.2922745)
