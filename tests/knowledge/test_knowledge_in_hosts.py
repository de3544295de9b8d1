"""Related runs and descriptors in Optuna and in Ax."""

import pickle

import ax_helpers
import numpy as np
import optuna
import pytest
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.core.auxiliary import AuxiliaryExperiment, AuxiliaryExperimentPurpose
from ax.core.auxiliary_source import AuxiliarySource
from ax.exceptions.core import UserInputError

from botorch_gpei.integrations.ax import weights
from botorch_gpei.integrations.optuna import GPEISampler

optuna.logging.set_verbosity(optuna.logging.ERROR)
SEEDS = range(3)
PURPOSE = AuxiliaryExperimentPurpose.TRANSFERABLE_EXPERIMENT
TABLE = {f"L{i}": row for i, row in enumerate(np.random.default_rng(0).random((400, 2)).tolist())}


def miss(ligand):
    return float(np.square(np.subtract(TABLE[ligand], 0.7)).sum())


def rank(ligand):
    return sum(miss(other) <= miss(ligand) for other in TABLE)


def tuning(trial, top=1.0):
    loss = (np.log10(trial.suggest_float("rate", 1e-5, top, log=True)) + 3) ** 2
    loss += (trial.suggest_int("depth", 2, 20, step=2) - 14) ** 2 / 20
    if trial.suggest_categorical("kind", ["tree", "line", "net"]) != "net":
        return loss + 3
    return loss + trial.suggest_float("drop", 0, 1)


def old_study(objective=lambda trial: -10 * tuning(trial, 10.0), seed=0, directions=("maximize",)):
    sampler = optuna.samplers.RandomSampler(seed)
    study = optuna.create_study(directions=directions, sampler=sampler, study_name="old")
    study.optimize(objective, 70)
    return study


def studied(objective, trials, **options):
    study = optuna.create_study(sampler=GPEISampler(**options))
    study.optimize(objective, trials)
    return study


def test_a_related_study_guides_even_the_first_trial():
    guided = [studied(tuning, 8, seed=seed, related=[old_study(seed=seed)]) for seed in SEEDS]
    plain = [studied(tuning, 8, seed=seed) for seed in SEEDS]
    assert max(study.trials[0].value for study in guided) < 2
    later = [np.mean([t.value for s in each for t in s.trials[1:4]]) for each in (guided, plain)]
    assert later[0] < later[1] / 2
    assert all(study.sampler.weights(study)["related"]["old"] > 0.2 for study in guided)
    study = guided[0]
    twin = pickle.loads(pickle.dumps(study.sampler))
    assert twin.weights(study)["related"]["old"] > 0.2
    assert b"knowledge" not in pickle.dumps(twin).replace(b"test_knowledge", b"")


def test_descriptors_let_a_study_search_hundreds_of_choices():
    def objective(trial):
        return miss(trial.suggest_categorical("ligand", list(TABLE)))

    for seed in SEEDS:
        study = studied(objective, 18, seed=seed, descriptors={"ligand": TABLE})
        assert rank(study.best_params["ligand"]) <= 4
        assert study.sampler.weights(study)["descriptors"]["ligand"] > 0.8


def test_a_space_that_is_only_partly_known_does_not_count_against_a_related_study():
    study = optuna.create_study(sampler=GPEISampler(0, related=[old_study()]))
    first, second = study.ask(), study.ask()
    first.suggest_float("new", 0, 1)
    second.suggest_float("new", 0, 1)
    study.tell(first, tuning(first))
    study.optimize(lambda trial: trial.suggest_float("new", 0, 1) + tuning(trial), 3)
    assert list(study.sampler.weights(study)["related"]) == ["old"]


def test_a_sampler_names_what_it_cannot_use():
    with pytest.raises(ValueError, match="has no result"):
        GPEISampler(related=[optuna.create_study()])
    with pytest.raises(TypeError, match="list of Optuna studies"):
        GPEISampler(related=["old.db"])
    with pytest.raises(ValueError, match="take no related runs"):
        GPEISampler(related=[old_study()], algorithm="gp-ei")
    two = old_study(lambda trial: (tuning(trial), 1), directions=["minimize"] * 2)
    for options, message in [
        ({"related": [two]}, "'old' has 2 objectives"),
        ({"related": [old_study(lambda t: t.suggest_float("x", 0, 1))]}, "shares no parameter"),
        (
            {"descriptors": {"kind": {"tree": 1, "line": 2}}},
            "'kind': .* no row for the choice 'net'",
        ),
        ({"descriptors": {"rate": TABLE}}, "'rate' has descriptors, but is not categorical"),
    ]:
        with pytest.raises(ValueError, match=message):
            studied(tuning, 2, **options)


def old_experiment(names="ab", metric="gain", seed=0):
    space = [RangeParameterConfig(name, (-4, 4), "float") for name in names]
    client = Client()
    client.configure_experiment(space, name="old")
    client.configure_optimization(metric)
    for a, b in np.random.default_rng(seed).uniform(-4, 4, (30, 2)).tolist():
        index = client.attach_trial(dict(zip(names, (a, b), strict=True)))
        client.complete_trial(index, {metric: -7 * ax_helpers.bowl({"a": a, "b": b})})
    return client._experiment


def with_source(source, **options):
    client = ax_helpers.make(**options)
    client._experiment.add_auxiliary_experiment(PURPOSE, source)
    return client


def test_a_transferable_experiment_guides_the_first_trials_and_may_be_added_again(tmp_path):
    for seed in SEEDS:
        client = with_source(source := AuxiliaryExperiment(old_experiment(seed=seed)), seed=seed)
        asked = ax_helpers.run(client, ax_helpers.loss, 4, batch=2)
        assert ax_helpers.bowl(asked[0]) < 0.4 and len({tuple(p.values()) for p in asked}) == 8
        assert (found := weights(client))["related"]["old"] > 0.2
    client.save_to_json_file(str(tmp_path / "client.json"))
    loaded = Client.load_from_json_file(str(tmp_path / "client.json"))
    loaded._experiment.add_auxiliary_experiment(PURPOSE, source)
    assert weights(loaded)["related"] == pytest.approx(found["related"])


def test_a_source_may_rename_parameters_and_a_foreign_one_is_refused():
    old = old_experiment("uv")
    renamed = AuxiliarySource(old, transfer_param_config={"a": "u", "b": "v"})
    assert ax_helpers.bowl(with_source(renamed).get_next_trials(1)[0]) < 0.4
    with pytest.raises(ValueError, match="'old' shares no parameter"):
        with_source(AuxiliaryExperiment(old)).get_next_trials(1)
    client = with_source(renamed, logit=True, initial_trials=2)
    with pytest.warns(UserWarning, match="without related runs"):
        ax_helpers.run(client, ax_helpers.loss, 3)


def test_a_relative_constraint_waits_for_its_baseline():
    client = with_source(AuxiliaryExperiment(old_experiment()), outcomes=["cost <= 1.1 * baseline"])
    client.attach_baseline({"a": 0.0, "b": 0.0})
    assert len(client.get_next_trials(2)) == 2


def test_numbers_may_have_descriptors_and_lose_their_order():
    sizes = [ChoiceParameterConfig("n", [2, 3, 4, 5, 6, 7, 8, 9], "int", is_ordered=True)]
    client = ax_helpers.make(sizes, descriptors={"n": {n: n % 2 for n in range(10)}})
    asked = ax_helpers.run(client, lambda p: {"loss": p["n"] % 2 + p["n"] / 100}, 8)
    assert {p["n"] for p in asked} >= {2, 4, 6, 8}
    assert weights(client)["descriptors"]["n"] > 0.8


LIGAND = [ChoiceParameterConfig("ligand", list(TABLE), "str", is_ordered=False)]


@pytest.mark.filterwarnings("ignore:DataFrame is highly fragmented")  # in Ax's one-hot transform
def test_descriptors_guide_a_client_and_are_saved_once(tmp_path):
    for seed in SEEDS:
        client = ax_helpers.make(LIGAND, seed=seed, descriptors={"ligand": TABLE})
        asked = ax_helpers.run(client, lambda p: {"loss": miss(p["ligand"])}, 18)
        assert min(rank(p["ligand"]) for p in asked) <= 4
    client.save_to_json_file(str(path := tmp_path / "client.json"))
    assert path.read_text().count('"descriptors"') <= 3
    assert weights(Client.load_from_json_file(str(path)))["descriptors"]["ligand"] > 0.8


@pytest.mark.parametrize(
    ("descriptors", "message"),
    [({"base": TABLE}, "'base', which is not a choice"), ({"ligand": {"L0": 1, "L1": 2}}, "'L2'")],
)
def test_bad_descriptors_stop_a_client_before_its_first_trial(descriptors, message):
    client = ax_helpers.make(LIGAND, descriptors=descriptors)
    with pytest.raises(UserInputError, match=message):
        client.get_next_trials(1)
    assert not client._experiment.trials
