"""Pickles: those of earlier releases, and today's, with and without their cache."""

import gzip
import inspect
import io
import json
import pickle
import subprocess
import sys

import optuna
import pytest
import stored_models
import torch
from botorch.sampling import SobolQMCNormalSampler
from helpers import DATA, drive, small_model, uniform, unit_box
from stored_models import OPTIONS, answers
from torch.testing import assert_close

import botorch_gpei
from botorch_gpei import (
    CapacitySplit,
    Choice,
    Float,
    HypercubeSplit,
    Int,
    Optimizer,
    Search,
    fit_partitioned_gp,
)
from botorch_gpei._utils import pickling
from botorch_gpei.integrations.optuna import GPEISampler
from botorch_gpei.migrations import pickles


def stored(name):
    with gzip.open(DATA / f"{name}.pickle.gz") as file:
        return pickle.load(file)


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        if module.startswith("botorch_gpei"):
            assert name in __import__(module, fromlist=["_"]).__all__, f"{module}.{name}"
        return super().find_class(module, name)


@pytest.fixture(params=["this release", "a later release"])
def through_a_pickle(request, monkeypatch):
    def copy(thing):
        with monkeypatch.context() as patch:
            if request.param != "this release":
                patch.setattr(pickling, "_fingerprint", lambda: 0)
            data = pickle.dumps(thing)
        assert b"botorch_gpei." not in data.replace(b"botorch_gpei.integrations.optuna", b"")
        return PublicOnly(io.BytesIO(data)).load()

    copy.has_cache = request.param == "this release"
    return copy


@pytest.mark.parametrize("release", ["f5a564a", "ab99c11", "0e53b0a"])
def test_an_optimizer_of_any_release_opens_with_every_trial_and_goes_on(release):
    for name, kept in stored(f"optimizers-{release}").items():
        optimizer = kept["object"]
        found = [[t.number, t.params, t.state, t.value, t.sem, t.reason] for t in optimizer.trials]
        assert found == kept["trials"]
        for new, old in zip(optimizer.records(), kept["records"] or (), strict=False):
            assert old.items() <= new.items()
        if name == "named":
            optimizer.tell(optimizer.trials[-1], {"gain": 1.0, "cost": 1.1, "heat": 0.1})
            assert optimizer.trials[12].outcomes["cost"] == 1.1 and len(optimizer.pareto()) > 2
            params = optimizer.ask().params
            assert params["a"] + params["b"] <= 1.5
        else:
            optimizer.tell(optimizer.trials[-1], -0.5)
            assert optimizer.best().params["c"] == "b" or name == "paper"
            assert optimizer.ask().number == 15


def test_a_search_of_0e53b0a_opens_with_its_results_and_its_rules():
    searches = stored("searches-0e53b0a")
    for kept in searches.values():
        (mean, sem), (old_mean, old_sem) = kept["object"].predict(kept["points"]), kept["predicted"]
        assert ((mean - old_mean).abs() < sem + old_sem).all()
    paper = searches["paper"]
    assert_close(paper["object"].predict(paper["points"]), paper["predicted"])
    X = searches["auto"]["object"].suggest(20)
    assert (X[:, :2].sum(-1) <= 4.5).all() and set(X[:, 1].tolist()) <= {0, 1, 2, 4}
    assert (
        searches["auto"]["object"].recommend()[1] < 1 < len(searches["front"]["object"].pareto()[0])
    )


def test_a_model_of_0e53b0a_predicts_as_it_did():
    expected = json.loads((DATA / "states-0e53b0a.json").read_text())
    for name, model in stored("models-0e53b0a").items():
        assert_close(answers(model), expected[name]["answers"], rtol=1e-6, atol=1e-6, msg=name)
        outputs = model.num_outputs
        model.update(stored_models.T, 70 + uniform(6, outputs))
        assert model.train_targets.shape[-1] == 46


@pytest.mark.parametrize("release", ["ab99c11", "0e53b0a"])
def test_an_optimizer_with_rules_and_corrections_opens_in_a_new_process(release):
    path = DATA / f"in-use-{release}.pickle.gz"
    code = (
        "import gzip, pickle, sys; print(pickle.load(gzip.open(sys.argv[1]))['optimizer']['best'])"
    )
    kept = stored(f"in-use-{release}")["optimizer"]
    assert (
        subprocess.check_output([sys.executable, "-c", code, path], text=True)
        == f"{kept['best']}\n"
    )
    optimizer = kept["object"]
    pairs = zip(optimizer.records(), kept["records"], strict=True)
    assert all(old.items() <= new.items() for new, old in pairs)
    assert optimizer.discard(kept["planned"]).number == 20
    assert all(t.params["a"] * t.params["n"] <= 6 for t in optimizer.ask_batch(20))


def test_what_else_0e53b0a_pickled_opens(turns_by_count):
    kept = stored("in-use-0e53b0a")
    # The first point lies near a border, where "auto" blends the cells as a new acquisition does.
    old = kept["analytic"]["object"]
    new = type(old)(old.model, old.X_baseline, maximize=old.maximize)
    kept["analytic"]["values"][0] = new(stored_models.T[:1]).item()
    for name in ("analytic", "sampled", "by cell", "bound"):
        values = kept[name]["object"](stored_models.T[:, None])
        assert_close(values, kept[name]["values"], rtol=1e-5, atol=1e-5)
    for name in ("fantasy", "edited"):
        assert_close(kept[name]["object"].posterior(stored_models.T).mean, kept[name]["values"])
    search = kept["search"]["object"]
    X = search.suggest(20)
    assert_close(X[:, :2].sum(-1), torch.ones_like(X[:, 0]))
    assert X[:, 0].min() >= 0.1 and (X[:, 4] % 2 == 1).all()
    assert (kept["search"]["X"] == search.recommend()[0]).all(-1).any()


def test_a_study_with_a_sampler_of_0e53b0a_goes_on():
    study = stored("sampler-0e53b0a")["study"]
    twin = optuna.create_study(sampler=GPEISampler(seed=4, device="cpu"))
    twin.add_trials(study.trials)
    assert len({each.ask().suggest_float("x", 0, 1) for each in (study, twin)}) == 1


@pytest.mark.parametrize(("models", "states"), [("c150007", "c150007"), ("version-3", "format-3")])
def test_a_model_with_a_version_predicts_as_it_did_and_goes_on(models, states):
    """The largest were stored without their cache, which no other release reads."""
    expected = json.loads((DATA / f"states-{states}.json").read_text())
    models = stored(f"models-{models}")
    assert models.keys() == expected.keys()
    for name, model in models.items():
        assert_close(answers(model), expected[name]["answers"], rtol=1e-6, atol=1e-6, msg=name)
        rows = model.train_targets.shape[-1]
        model.update(stored_models.T, 70 + uniform(6, model.num_outputs))
        assert model.train_targets.shape[-1] == rows + 6


def test_an_acquisition_of_c150007_gives_its_values(turns_by_count):
    """A turn that looks near the incumbent has today's weight, and today's blend of the cells."""
    for name, kept in stored("acquisitions-c150007").items():
        acquisition, expected, T = kept["object"], kept["values"], stored_models.T[:, None]
        assert_close(getattr(acquisition, "best_f", None), kept["best_f"], msg=name)
        if name.endswith("auto, near"):
            options = {"sampler": acquisition.sampler} if name.startswith("q") else {}
            new = type(acquisition)(acquisition.model, X_pending=acquisition.X_pending, **options)
            if options:
                new._outputs = 0  # a stored one goes on sampling its batches jointly
            expected = new(T)
        assert_close(acquisition(T), expected, rtol=1e-5, atol=1e-5, msg=name)


def test_an_optimizer_a_search_and_a_study_of_c150007_go_on():
    kept = stored("in-use-c150007")
    optimizer, search, study = kept["optimizer"]["object"], kept["search"]["object"], kept["study"]
    assert optimizer.records() == kept["optimizer"]["records"]
    assert all(t.params["a"] * t.params["n"] <= 6 for t in optimizer.ask_batch(20))
    (mean, sem), (old_mean, old_sem) = search.predict(stored_models.T), kept["search"]["predicted"]
    assert ((mean - old_mean).abs() < sem + old_sem).all()
    assert search.weights()["related"] > 0.5
    assert (search.suggest(20).sum(-1) <= 6).all()
    study.optimize(lambda trial: (trial.suggest_float("x", 0, 1) - 0.3) ** 2, n_trials=2)
    assert study.sampler.best(study).params["x"] == pytest.approx(0.3, abs=0.02)


def lab():
    space = {
        "a": Float(0, 1, step=0.05),
        "n": Int(1, 9),
        "k": Choice(["u", "v"]),
        "w": Float(1, 9, log=True, when={"k": "u"}),
    }
    options = {"parameter_constraints": ["a * n <= 6", "a <= 0.9 or k == 'u'", "a + n >= 1.5"]}
    options |= {"outcome_constraints": ["heat <= 7"], "split": CapacitySplit(8, 4), "seed": 0}
    return Optimizer(space, direction={"gain": "maximize"}, **options)


def measure(params):
    return {"gain": -((params["a"] - 0.3) ** 2), "heat": params["n"], "note": 1.0}


def test_an_optimizer_keeps_its_trials_and_with_its_cache_continues_exactly(through_a_pickle):
    optimizer = drive(lab(), measure, 14)
    planned = optimizer.ask()
    optimizer.tell(planned, measure(planned.params), params={"a": 0.33})
    optimizer.discard(3)
    optimizer.note = "second plate"
    pending = optimizer.ask(), optimizer.best()
    twin, (trial, best) = through_a_pickle((optimizer, pending))
    assert (twin.records(), twin.space, best) == (optimizer.records(), optimizer.space, pending[1])
    assert twin.note == optimizer.note
    assert twin.amend(planned, {"gain": -0.1}) == optimizer.amend(planned, {"gain": -0.1})
    assert twin.tell(trial, measure(trial.params)) == optimizer.tell(trial, measure(trial.params))
    with pytest.raises(ValueError, match="another optimiser"):
        drive(lab(), measure, 16).amend(trial, {"gain": 0.0})
    if through_a_pickle.has_cache:
        assert drive(twin, measure, 6).trials == drive(optimizer, measure, 6).trials
    assert twin.best().params["a"] == pytest.approx(0.3, abs=0.11)


def inside_a_disc(x):
    return 1 - x[:2].square().sum()


@pytest.mark.parametrize("algorithm", ["auto", "improved-gp-ei"])
def test_a_search_keeps_its_arguments_and_its_results(through_a_pickle, algorithm):
    dims = {2: [0.0, 0.5, 1.0]}
    functions = {"disc": inside_a_disc}.values()
    options = {"cat_dims": dims, "nonlinear_inequality_constraints": functions}
    search = Search(unit_box(3), maximize=False, algorithm=algorithm, **options)
    dims[2].pop()
    X = search.suggest(12)
    search.observe(X, X.sum(-1, True), torch.full_like(X[:, :1], 0.01))
    twin = through_a_pickle(search)
    assert_close(*((each.recommend(), each.suggest(3)) for each in (twin, search)))


@pytest.mark.parametrize("name", OPTIONS)
def test_a_model_and_its_fantasies_predict_and_continue_alike(through_a_pickle, name):
    model = fit_partitioned_gp(stored_models.build(name), max_iterations=2)
    fantasy = model.fantasize(stored_models.T[:2], SobolQMCNormalSampler(torch.Size([2])))
    twins = through_a_pickle([model, fantasy])
    assert_close([*map(answers, twins)], [answers(model), answers(fantasy)])
    assert type(twins[0].covar_module) is type(model.covar_module)
    new = stored_models.T + 0.01 * (stored_models.T < 3), 70 + uniform(6, model.num_outputs)
    assert_close(*(answers(each.update(*new)) for each in (twins[0], model)))


@pytest.mark.parametrize("options", [{}, {"omega": "polylog"}, {"incumbent": "cell"}], ids=str)
@pytest.mark.parametrize("name", [name for name in botorch_gpei.__all__ if "ExpectedImp" in name])
def test_an_acquisition_keeps_its_values(through_a_pickle, name, options):
    acquisition = getattr(botorch_gpei, name)(small_model(61), **options)
    values = acquisition(points := uniform(5, 1, 2, seed=3))
    assert_close(through_a_pickle(acquisition)(points), values)


@pytest.mark.parametrize("omega", ["auto", 1.0])
def test_an_acquisition_of_several_outcomes_keeps_its_values(through_a_pickle, omega):
    X = uniform(20, 2)
    model = botorch_gpei.PartitionedGP(
        X, torch.cat([X[:, :1], (3 * X[:, 1:]).cos() - X[:, :1]], -1)
    )
    limits = {"objective_index": 0, "constraints": {1: (0.0, None)}}
    for q, acquisition in [
        (2, botorch_gpei.qLogScaledExpectedHypervolumeImprovement(model, [0, -2], omega=omega)),
        (1, botorch_gpei.LogScaledExpectedImprovement(model, omega=omega, **limits)),
    ]:
        values = acquisition(points := uniform(5, q, 2, seed=3))
        assert_close(through_a_pickle(acquisition)(points), values)


def test_the_other_public_classes_are_plain(through_a_pickle):
    optimizer = drive(lab(), measure, 3)
    things = [HypercubeSplit(1.5), optimizer.predict(optimizer.trials[0].params, "gain")]
    assert through_a_pickle(things) == things
    bound = botorch_gpei.PartitionedUpperConfidenceBound(small_model())
    assert_close(through_a_pickle(bound)(uniform(5, 1, 2)), bound(uniform(5, 1, 2)))
    assert through_a_pickle(GPEISampler(seed=3))._seed == 3
    assert through_a_pickle(botorch_gpei.StorageError("full")).args == ("full",)


def test_a_notebook_can_show_the_source_of_everything_public():
    for thing in (*(getattr(botorch_gpei, name) for name in botorch_gpei.__all__), GPEISampler):
        assert f" {thing.__name__}" in inspect.getsource(thing)


def test_a_module_that_is_gone_offers_only_the_names_that_it_had():
    from botorch_gpei.loop.storage import StorageError

    assert StorageError is botorch_gpei.StorageError
    with pytest.raises(ImportError):
        from botorch_gpei.loop.storage import Anything  # noqa: F401


def test_a_pickle_of_a_later_version_asks_for_an_upgrade(monkeypatch):
    monkeypatch.setattr(pickles, "VERSION", pickles.VERSION + 1)
    data = pickle.dumps(lab())
    monkeypatch.undo()
    with pytest.raises(ValueError, match="upgrade"):
        pickle.loads(data)


def test_an_optimizer_whose_device_is_missing_goes_on_on_the_cpu():
    state = drive(lab(), measure, 3).__getstate__() | {"device": "cuda:63", "cache": {"code": 0}}
    optimizer = Optimizer.__new__(Optimizer)
    with pytest.warns(UserWarning, match="on the CPU"):
        optimizer.__setstate__(state)
    assert optimizer.ask().number == 3
