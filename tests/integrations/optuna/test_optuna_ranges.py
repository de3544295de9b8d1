import optuna
import pytest

from botorch_gpei.integrations.optuna import GPEISampler

optuna.logging.set_verbosity(optuna.logging.ERROR)


def bowl(low, high):
    def objective(trial):
        loss = 0.2 * (trial.suggest_categorical("kind", ["a", "b"]) == "a")
        return loss + sum((trial.suggest_float(name, low, high) - 0.3) ** 2 for name in "xy")

    return objective


def with_history(objective, n, seed):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed))
    study.optimize(objective, n)
    study.sampler = GPEISampler(seed)
    return study


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("before", "after", "answer"),
    [((0, 1), (0.5, 1), 0.5), ((0.6, 1), (0, 1), 0.3), ((0, 1), (2, 3), 2.0)],
    ids=["shrinks", "grows", "moves"],
)
def test_the_search_and_the_answer_keep_to_an_edited_range(before, after, answer, seed):
    study = with_history(bowl(*before), 15, seed)
    study.optimize(bowl(*before), 2)
    study.optimize(bowl(*after), 22)
    near = pytest.approx(answer, abs=0.03)
    assert study.sampler.best(study).params == {"kind": "b", "x": near, "y": near}
    space = study.sampler.infer_relative_search_space(study, None)
    assert space == study.trials[-1].distributions


def test_schedules_steps_and_single_values_are_edits():
    def objective(trial):
        late = trial.number >= 12
        loss = trial.suggest_float("free", 0, 1) / 100
        loss += trial.suggest_float("x", trial.number / 100, 1)
        loss += trial.suggest_int("n", 1, 9, step=2 if late else 1) % 2
        return loss + trial.suggest_int("pinned", 3 if late else 0, 3)

    study = with_history(objective, 20, 0)
    study.optimize(objective, 3)
    params = study.sampler.best(study).params
    assert params["x"] >= 0.22 and params["n"] % 2 == 1 and params["pinned"] == 3


def by_category(trial):
    wide = trial.suggest_categorical("kind", ["narrow", "wide"]) == "wide"
    y = trial.suggest_float("y", *((10, 50) if wide else (0, 1)))
    return 0.1 + (y / 40 - 0.5) ** 2 if wide else (y - 0.3) ** 2


def by_float(trial):
    x = trial.suggest_float("x", 0, 1)
    return (x - 0.7) ** 2 + (trial.suggest_float("y", 0, x) - 0.3) ** 2


def by_integer(trial):
    n = trial.suggest_int("n", 1, 20)
    return ((n - 14) ** 2 + (trial.suggest_int("y", 1, n) - 5) ** 2) / 1500


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("objective", [by_category, by_float, by_integer])
def test_a_range_that_depends_on_another_parameter_is_searched(objective, seed):
    (study := optuna.create_study(sampler=GPEISampler(seed))).optimize(objective, 28)
    assert study.trials[study.sampler.best(study).number].value < 1e-3
    assert "y" not in study.sampler.infer_relative_search_space(study, None)


def test_the_answer_may_come_from_another_branch_than_the_latest_trials():
    study = with_history(by_category, 0, 0)
    for kind, y in [("narrow", 0.9), ("narrow", 0.3), *[("wide", 10.0 + k) for k in range(12)]]:
        study.enqueue_trial({"kind": kind, "y": y})
    study.optimize(by_category, 14)
    assert study.sampler.best(study).params == {"kind": "narrow", "y": 0.3}


def test_vast_grids_are_modelled():
    def objective(trial):
        return (trial.suggest_int("n", 0, 2**62) / 2**62 - 0.3) ** 2

    (study := optuna.create_study(sampler=GPEISampler(0))).optimize(objective, 15)
    assert study.sampler.best(study).params["n"] / 2**62 == pytest.approx(0.3, abs=0.005)
