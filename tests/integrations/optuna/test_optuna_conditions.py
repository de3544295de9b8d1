from unittest.mock import patch

import optuna
import pytest

from botorch_gpei.integrations.optuna import GPEISampler
from botorch_gpei.search.engine import Engine

optuna.logging.set_verbosity(optuna.logging.ERROR)


def conditions(call):
    return {i: dict(column.when) for i, column in enumerate(call.args[1].columns) if column.when}


def spy(name):
    return patch.object(Engine, name, autospec=True, side_effect=getattr(Engine, name))


def network(trial):
    """The columns: depth - 1, kind, momentum, nesterov, rate, width1, width2, x."""
    depth = trial.suggest_int("depth", 1, 12)
    loss = (trial.suggest_float("x", 0, 1) - 0.3) ** 2 + 0.3 * (depth < 4) + 0.1 * (depth > 8)
    for i in (1, 2):
        if depth > 4 * i:
            loss += (trial.suggest_float(f"width{i}", 0, 1) - 0.7) ** 2
    kind = trial.suggest_categorical("kind", ["adam", "rms", "sgd"])
    if kind != "adam" and trial.suggest_categorical("nesterov", [False, True]):
        loss += (trial.suggest_float("momentum", 0, 1) - 0.8) ** 2 - 0.2
    if kind == "sgd" and depth <= 8:
        loss += (trial.suggest_float("rate", 0, 1) - 0.2) ** 2 - 0.2
    return loss


def history(objective, n, seed=0):
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed))
    study.optimize(objective, n, catch=RuntimeError)
    return study


@pytest.mark.parametrize("seed", range(3))
def test_conditions_are_inferred_from_categories_thresholds_and_both(seed):
    def objective(trial):
        if trial.number % 10 == 9:
            trial.suggest_int("depth", 1, 12)
            raise RuntimeError  # what a failed trial lacks means nothing
        return network(trial)

    study, sampler = history(objective, 30, seed), GPEISampler(seed)
    sampler.best(study)  # conditions drawn from few trials must be revised
    study.optimize(objective, 170, catch=RuntimeError)
    with spy("__init__") as built:
        sampler.best(study)
        GPEISampler(seed).best(study)
    assert conditions(built.call_args) == {
        2: {3: (1,)},
        3: {1: (1, 2)},
        4: {1: (2,), 0: tuple(range(8))},
        5: {0: tuple(range(4, 12))},
        6: {0: tuple(range(8, 12))},
    }
    assert conditions(built.call_args_list[0]) == conditions(built.call_args)


@pytest.mark.parametrize("seed", range(2))
def test_a_nested_space_is_searched_and_the_search_is_kept_once_it_is_known(seed):
    (study := optuna.create_study(sampler=GPEISampler(seed))).optimize(network, 45)
    with spy("__init__") as built:
        study.optimize(network, 15)
    assert built.call_count <= 2
    assert study.trials[study.sampler.best(study).number].value < -0.37  # -0.4 at best


def test_an_absence_that_nothing_explains_is_one_constant():
    def objective(trial):
        n, x = trial.suggest_int("n", 0, 200), trial.suggest_float("x", 0, 1)
        return n / 200 + (trial.suggest_float("y", 2, 4) if x > 0.5 else 0)

    study = history(objective, 20)
    study.sampler = GPEISampler(0)
    with spy("__init__") as built, spy("observe") as observe:
        study.optimize(objective, 6)
    rows = [row for call in observe.call_args_list for row in call.args[1].tolist()]
    assert conditions(built.call_args) == {}
    assert {y for _, x, y in rows if x <= 0.5} == {3.0}


def test_a_stepped_float_is_a_grid_of_values_as_typed():
    study = optuna.create_study(sampler=GPEISampler(0))
    with spy("__init__") as built:
        study.optimize(lambda t: abs(t.suggest_float("x", 0, 1, step=0.05) - 0.15), 14)
    assert [column.levels for column in built.call_args.args[1].columns] == [range(21)]
    assert study.sampler.best(study).params == {"x": 0.15}
