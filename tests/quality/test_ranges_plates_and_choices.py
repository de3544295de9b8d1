"""Wide ranges, plates of choices, shifts between plates, and many parameters."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from helpers import uniform

from botorch_gpei import Choice, Float, Int, Optimizer, Search
from botorch_gpei.search.policy import cycle, design
from botorch_gpei.search.surrogate import fitted, inputs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SEEDS = range(3)


def make(space, seed, **options):
    return Optimizer(space, direction="maximize", seed=seed, **options)


def stock_levels(seed):
    """Eight costs of the form c / x + x, whose least total is known."""
    best = 0.3 + 1.5 * uniform(8, seed=seed)
    search = Search(torch.tensor([[0.01] * 8, [30.0] * 8]).double(), maximize=False, seed=seed)
    for _ in range(70):
        X = search.suggest()
        search.observe(X, (X + best**2 / X).sum(-1, keepdim=True))
    return float(search.recommend()[1] - 2 * best.sum())


def test_ranges_of_several_decades_get_a_log_scale(monkeypatch):
    found = np.median([*map(stock_levels, SEEDS)])
    monkeypatch.setattr(inputs, "_WIDE", math.inf)
    assert found < 3 < np.median([*map(stock_levels, SEEDS)])


@pytest.mark.parametrize("seed", SEEDS)
def test_a_wide_range_keeps_the_plain_scale_where_that_is_right(seed):
    search = Search(torch.tensor([[0.01] * 3, [10.0] * 3]).double(), seed=seed)
    X, T = (0.01 + 9.99 * uniform(150, 3, seed=seed)).split([50, 100])
    search.observe(X, (X / 2).sin().sum(-1, keepdim=True))
    assert (search.predict(T)[0][:, 0] - (T / 2).sin().sum(-1)).std() < 0.2


def hits(seed, levels=(20, 10, 6, 4), **options):
    """How many of the best 48 recipes a plate has, after 96 at random. The effects add up."""
    rng = np.random.default_rng(seed)
    grid = np.indices(levels).reshape(len(levels), -1).T
    truth = sum(rng.normal(size=n)[grid[:, i]] for i, n in enumerate(levels))
    opt = make({f"c{i}": Choice(list(range(n))) for i, n in enumerate(levels)}, seed, **options)
    for i in rng.choice(len(grid), 96, replace=False):
        opt.add(dict(zip(opt.space, grid[i].tolist(), strict=True)), rng.normal(truth[i], 0.2))
    plate = [np.ravel_multi_index([*t.params.values()], levels) for t in opt.ask_batch(96)]
    return np.isin(truth.argsort()[-48:], plate).sum()


def test_a_plate_of_choices_has_most_of_the_best_points(monkeypatch):
    assert np.mean([*map(hits, SEEDS)]) > 36
    assert np.mean([hits(seed, (20, 12, 12, 10, 8)) for seed in SEEDS]) > 16  # too many to list
    monkeypatch.setattr(cycle, "is_listable", lambda step: False)
    assert np.mean([*map(hits, SEEDS)]) < 36


@pytest.mark.parametrize("top", [9, 30])  # listed, and sampled
def test_a_plate_is_new_and_obeys_constraints_limits_and_fixed_values(top):
    space = {name: Int(0, top) for name in "abcd"} | {"kind": Choice(["x", "y", "z"])}
    rules = {"parameter_constraints": [f"a + b <= {top}"], "outcome_constraints": ["waste <= 0.5"]}
    opt = make(space, 0, **rules)
    for trial in opt.ask_batch(48):
        p = trial.params
        opt.tell(trial, {"value": (p["a"] + p["b"] + p["c"], 0.1), "waste": (p["c"] / top, 0.01)})
    waiting = opt.ask_batch(2, fixed={"kind": "y"})
    plate = [trial.params for trial in opt.ask_batch(40, fixed={"kind": "y"})]
    assert all(p["a"] + p["b"] <= top and p["kind"] == "y" for p in plate)
    assert len({str(trial.params) for trial in opt.trials}) == 48 + len(waiting) + 40
    assert np.median([p["a"] + p["b"] for p in plate]) >= 0.9 * top
    assert 0.3 * top < np.median([p["c"] for p in plate]) <= 0.56 * top


def test_noise_is_not_tied_to_a_category():
    """The good values of a choice vary most, through their interactions, and not by noise."""
    opt = make({"ligand": Choice(list("abcd")), "base": Choice(list(range(8)))}, 0)
    opt.add_table([t.params | {"value": t.number % 5} for t in make(opt.space, 0).ask_batch(20)])
    surrogate = opt._translator.synced().engine._current().surrogates[0]
    factors = surrogate.model.data[3]
    assert torch.equal(factors, torch.ones_like(factors))


LAB = {
    "salt": Float(0, 50, step=0.5),
    "heat": Float(20, 80, step=1),
    "plate": Choice(list("ABCDE")),
}


def crop(p):
    return 90 - ((p["salt"] - 30) / 4) ** 2 - ((p["heat"] - 55) / 5) ** 2


def campaign(seed, shifts):
    rng, opt = np.random.default_rng(seed), make(LAB, seed, outcome_constraints=["pH <= 7"])
    for plate, shift in zip("ABCD", shifts, strict=False):
        for trial in opt.ask_batch(8, fixed={"plate": plate}):
            results = crop(trial.params) + shift, 6 + trial.params["salt"] / 25
            value, pH = rng.normal(results, [1, 0.02])
            opt.tell(trial, {"value": value, "pH": pH})
    return opt


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("shifts", [[0], [0, 30, -30]])
def test_a_plate_that_was_never_run_gets_as_good_a_recipe(seed, shifts):
    opt = campaign(seed, shifts)
    for anywhere in (False, True):
        old, new = (opt.best(fixed={"plate": plate}, anywhere=anywhere) for plate in "AE")
        assert crop(new.params) > crop(old.params) - 2 and new.params["salt"] <= 25.5
        assert new.sem > old.sem and new.sem >= np.std(shifts)
        assert opt.predict(new.params).sem == pytest.approx(new.sem)


def test_a_shift_between_plates_is_learned_as_an_added_effect(monkeypatch):
    def crop(p):
        return 20 * math.sin(p["salt"] / 7) * math.cos(p["heat"] / 12)

    def error(seed):
        """Of the estimates on a plate that has only three results."""
        rng, opt = np.random.default_rng(seed), make(LAB, seed)
        points = [t.params for t in make(LAB, seed).ask_batch(96)]
        for plate, shift, part in (("A", 0, points[:40]), ("B", 60, points[40:43])):
            rows = [p | {"plate": plate, "value": rng.normal(crop(p) + shift)} for p in part]
            opt.add_table(rows)
        found = opt.predict([p | {"plate": "B"} for p in points[43:]])
        return np.std([each.mean - crop(p) for each, p in zip(found, points[43:], strict=True)])

    with_it = np.mean([*map(error, SEEDS)])
    monkeypatch.setattr(fitted, "blocks_in", lambda *_: [])
    assert with_it < np.mean([*map(error, SEEDS)]) / 2


def test_the_design_grows_with_many_parameters():
    def size(d, budget=None):
        return design.design_size(
            Search(torch.tensor([[0.0] * d, [1.0] * d]))._engine.domain, budget
        )

    assert [size(2), size(20), size(40), size(200), size(200, 40)] == [6, 8, 20, 30, 10]


def test_rounding_in_a_descriptor_is_no_difference():
    rng = np.random.default_rng(0)
    size, k = rng.uniform(size=40), rng.integers(1, 50, (40, 8))
    dusty = (0.1 * k + 0.3) - 0.1 * k + (np.arange(8) == 0) * (k > 25)
    estimates = []
    for table in (dusty, dusty.round(9)):
        kind = replace(Choice(list(range(40))), descriptors=np.c_[size, table])
        opt = make({"m": kind}, 0)
        opt.add_table([{"m": i, "value": math.sin(4 * size[i])} for i in range(12)])
        estimates.append([each.mean for each in opt.predict([{"m": i} for i in range(40)])])
    assert estimates[0] == pytest.approx(estimates[1])
