"""Optuna studies that are retried or edited, and Ax clients that are saved."""

import copy
import pickle
import random
from datetime import timedelta

import optuna
import pytest
from ax.api.client import Client
from ax.core.auxiliary import AuxiliaryExperiment, AuxiliaryExperimentPurpose
from ax.core.auxiliary_source import AuxiliarySource
from ax_helpers import bowl, make

from botorch_gpei.integrations.ax.knowledge import related_rows, transferable
from botorch_gpei.integrations.ax.registry import translator_for
from botorch_gpei.integrations.optuna import GPEISampler

pytestmark = pytest.mark.filterwarnings("ignore")


def new_study(seed=0, **options):
    return optuna.create_study(sampler=GPEISampler(seed, **options), direction="maximize")


def peak(trial):
    return -sum((trial.suggest_float(name, 0, 1) - 0.3) ** 2 for name in "xy")


def test_a_study_with_retries_suggests_what_one_without_them_does():
    plain, preempted = new_study(), new_study()
    plain.optimize(peak, 14)
    for _ in range(14):
        peak(trial := preempted.ask())
        failed = preempted.tell(trial, state=optuna.trial.TrialState.FAIL)
        optuna.storages.RetryHeartbeatStaleTrialCallback()(preempted, copy.deepcopy(failed))
        preempted.optimize(peak, 1)
    for ours, theirs in zip(preempted.trials[1::2], plain.trials, strict=True):
        assert ours.params == pytest.approx(theirs.params, abs=1e-3)


def test_a_dead_trial_does_not_hide_its_point():
    def f(trial):
        return -((trial.suggest_int("n", 0, 4) - 2) ** 2) - (trial.suggest_int("m", 0, 4) - 3) ** 2

    study = new_study(1)
    study.enqueue_trial({"n": 2, "m": 3})
    f(study.ask())
    study.get_trials(deepcopy=False)[0].datetime_start -= timedelta(hours=1)
    study.optimize(f, 26)
    assert study.best_value == 0


def test_reseeded_copies_draw_apart():
    study = new_study()
    study.optimize(peak, 2)
    values = set()
    for _ in range(3):
        sent = pickle.loads(pickle.dumps(study))
        sent.sampler.reseed_rng()
        values.add(peak(sent.ask()))
    assert len(values) == 3


@pytest.mark.parametrize("seed", range(3))
def test_best_obeys_a_flag_that_came_later(seed):
    def limited(trial):
        trial.set_constraint("c", float((x := trial.suggest_float("x", 0, 1)) > 0.5))
        return x

    study = new_study(seed)
    study.optimize(lambda trial: trial.suggest_float("x", 0, 1), 10)
    study.optimize(limited, 15)
    assert 0.25 < study.sampler.best(study).params["x"] <= 0.5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("power", [1, 0.5])
def test_best_obeys_a_dependent_range_that_was_tightened(seed, power):
    def objective(share):
        return lambda t: t.suggest_float("y", 0, share * t.suggest_float("x", 1, 10) ** power)

    study = new_study(seed)
    study.optimize(objective(1), 15)
    study.optimize(objective(0.3), 15)
    best = study.sampler.best(study).params
    assert 0.25 * 10**power < best["y"] <= 0.3 * best["x"] ** power + 1e-9


def test_300_categories_are_modelled():
    def f(trial):
        place = int(trial.suggest_categorical("c", [f"c{i}" for i in range(300)])[1:])
        return -abs(place - 200) / 100 - (trial.suggest_float("x", 0, 1) - 0.3) ** 2

    study = new_study()
    study.optimize(f, 40)
    assert study.trials[study.sampler.best(study).number].value > -0.1


def test_descriptors_under_a_misspelt_name_are_refused():
    study = new_study(descriptors={"solvnet": {"a": [1], "b": [2], "c": [5]}})
    with pytest.raises(ValueError, match=r"'solvnet'.*'solvent'"):
        study.optimize(lambda t: len(t.suggest_categorical("solvent", list("abc"))), 3)


@pytest.mark.parametrize("chosen", [None, [i for i in range(12) if i != 4]])
def test_a_related_experiment_is_whole_and_survives_saving(chosen, tmp_path):
    old, client, rng = make(), make(), random.Random(0)
    old._experiment.name = "old"
    for _ in range(12):
        point = {"a": rng.random(), "b": rng.random()}
        old.complete_trial(old.attach_trial(point), {"loss": bowl(point)})
    source = AuxiliaryExperiment(old._experiment)
    if chosen:
        source = AuxiliarySource(old._experiment, trial_indices=chosen)
    purpose = AuxiliaryExperimentPurpose.TRANSFERABLE_EXPERIMENT
    client._experiment.add_auxiliary_experiment(purpose, source)
    loaded = client
    for _ in range(2):
        loaded.save_to_json_file(str(tmp_path / "client.json"))
        loaded = Client.load_from_json_file(str(tmp_path / "client.json"))
    assert loaded.get_next_trials(2) == client.get_next_trials(2)
    goal = translator_for(loaded._generation_strategy, loaded._experiment).goal
    (rows,) = related_rows(transferable(loaded._experiment), goal).values()
    assert len(rows.y) == (11 if chosen else 12)
    for (x, y), (loss,) in zip(*rows, strict=True):
        assert abs(loss) == pytest.approx(bowl({"a": x, "b": y}))
