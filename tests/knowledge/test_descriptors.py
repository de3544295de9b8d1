"""Descriptors of categories, in `Search` and in a `Choice`."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import domain_of, drive, make
from scipy.spatial.distance import pdist
from scipy.stats import rankdata

from botorch_gpei import Choice, Float, Search, plots
from botorch_gpei.search.domain.descriptors import Descriptors
from botorch_gpei.search.policy.request import Request

SEEDS = range(4)


def table(count, width=3, seed=0):
    return np.random.default_rng(seed).random((count, width))


def merit(rows):
    return torch.as_tensor(-np.square(rows[:, :3] - 0.7).sum(-1))


def described(rows, seed, reals=0, **options):
    bounds = torch.tensor([[0.0] * (1 + reals), [len(rows) - 1.0] + [1.0] * reals]).double()
    cat_dims = {0: range(len(rows))}
    return Search(bounds, seed=seed, cat_dims=cat_dims, descriptors={0: rows}, **options)


def mean_rank(truth, rows, steps, reals=0):
    """The log of the recommended value's place among all, and the descriptors' weight."""
    ranks, weights = [], []
    for seed in SEEDS:
        search = described(rows, seed, reals)
        for _ in range(steps):
            X = search.suggest()
            Y = truth[X[:, 0].long()] - (X[:, 1:] - 0.3).square().sum(-1)
            search.observe(X, Y[:, None])
        ranks.append(int((truth >= truth[int(search.recommend()[0][0])]).sum()))
        weights.append(search.weights()["descriptors"][0, 0].item())
    return np.log10(ranks).mean(), np.mean(weights)


@pytest.mark.parametrize("shape", [(5, 40), (300, 9), (400, 300)])
def test_coordinates_keep_the_distances_between_ranks(shape):
    rows = table(shape[0], 4)
    rows = rows[:, np.arange(shape[1]) % 4] * (1 + np.arange(shape[1]))
    found = Descriptors(rows).coordinates
    ratio = pdist(found) / pdist(rankdata(rows, axis=0))
    assert found.shape[1] <= 16 and found.min() > 0 and found.max() < 1
    assert np.allclose(ratio, ratio[0], rtol=1e-6)


def test_scales_and_constant_or_empty_columns_make_no_difference():
    rows = table(50)
    messy = np.c_[np.exp(300 * rows[:, :1]), np.full((50, 2), [7, np.nan]), rows[:, 1:] * 1e-200]
    assert np.array_equal(Descriptors(messy).coordinates, Descriptors(rows).coordinates)
    rows[4, 1] = np.nan
    assert Descriptors(rows).coordinates[4, 1] == 0.5


@pytest.mark.parametrize("count", [3, 32, 33, 608, 1024, 10_000])
def test_every_value_has_a_code_of_its_own_and_every_point_a_value(count):
    bounds = torch.tensor([[0.0], [2.0 * count]], dtype=torch.float64)
    values = 2 * torch.randperm(count, generator=torch.Generator().manual_seed(0)).double()
    rows = np.arange(count)[:, None] // 2
    domain = domain_of(bounds, cat_dims={0: values.tolist()}, descriptors={0: rows})
    U = domain.encode(values[:, None])
    assert torch.equal(domain.decode(U)[:, 0], values) and torch.equal(domain.snap(U), U)
    assert (U[:, -1].diff() >= 0).all() and U[0, -1] < U[-1, -1]  # the rows are in the given order
    drawn = domain.decode(domain.sample(20 * count, torch.Generator().manual_seed(0)))
    assert len(drawn.unique()) > 0.99 * count and torch.isin(drawn, values).all()


def test_descriptors_find_a_good_value_and_shuffled_ones_are_not_believed():
    rows = table(500)
    rank, weight = mean_rank(merit(rows), rows, 22)
    useless_rank, useless_weight = mean_rank(merit(rows), table(500, seed=1), 22)
    assert rank < useless_rank - 0.7
    assert weight > 0.9 and useless_weight < weight - 0.2


def test_among_thousands_the_values_are_scored_beside_real_parameters(monkeypatch):
    rows = table(10_000)
    rank = mean_rank(merit(rows), rows, 30, reals=1)[0]
    monkeypatch.setattr(Request, "with_other_values", lambda _, point, *rest: point[None][:0])
    assert rank < 1 and rank < mean_rank(merit(rows), rows, 30, reals=1)[0] - 0.3


def test_a_related_run_speaks_of_values_that_it_never_tried():
    rows = table(3000)
    for seed in SEEDS:
        search = described(rows, seed)
        poor = (merit(rows) < merit(rows).quantile(0.97)).nonzero()[100 * seed :][:100]
        search.observe_related(poor.double(), merit(rows)[poor])
        assert merit(rows)[int(search.suggest())] > merit(rows).quantile(0.9)


def test_they_go_with_conditions_constraints_batches_and_several_objectives():
    names = [f"L{i}" for i in range(3000)]
    rows = table(3000)
    value = dict(zip(names, merit(rows).tolist(), strict=True))
    space = {
        "route": Choice(["metal", "free"]),
        "ligand": Choice(names, descriptors=rows, when={"route": "metal"}),
        "x": Float(0, 1),
    }
    optimizer = make(
        space,
        direction={"a": "maximize", "b": "maximize"},
        parameter_constraints=["ligand != 'L7'", "x <= 0.9"],
    )
    for count in (8, 4, 4, 24, 4, 4):
        for trial in optimizer.ask_batch(count):
            p = trial.params
            assert ("ligand" in p) == (p["route"] == "metal") and p.get("ligand") != "L7"
            level = value.get(p.get("ligand"), -1.0)
            optimizer.tell(trial, {"a": level + p["x"], "b": level - p["x"]})
    assert max(value[best.params["ligand"]] for best in optimizer.pareto()) > -0.03
    assert optimizer.weights("a")["descriptors"]["ligand"] > 0.7
    assert optimizer.ask(fixed={"ligand": "L9", "route": "metal"}).params["ligand"] == "L9"
    assert sum(optimizer.importances("a").values()) == pytest.approx(1)


def test_a_plot_of_thousands_of_choices_has_few_labels():
    rows = table(3000)
    optimizer = make({"c": Choice(range(3000), descriptors=rows), "x": (0, 1)})
    drive(optimizer, lambda p: merit(rows)[p["c"]].item() + p["x"], 10)
    assert len(plots.plot_slice(optimizer, "c").get_xticks()) < 50


NAMES = ["a", "b", "c", "d"]
ROWS = [[1.0, 5.0], [2.0, np.nan], [4.0, 3.0], [8.0, 1.0]]
FRAME = pd.DataFrame(ROWS, NAMES, ["mass", "angle"])


@pytest.mark.parametrize(
    "given",
    [
        FRAME[::-1],
        FRAME.convert_dtypes(),
        pd.concat([FRAME, pd.DataFrame({"mass": [3.0]}, ["spare"])]),
        dict(zip(NAMES, ROWS, strict=True)),
        {name: row.dropna().to_dict() for name, row in FRAME.iterrows()},
        {name: torch.tensor(row) for name, row in zip(NAMES, ROWS, strict=True)},
        np.array(ROWS),
    ],
)
def test_each_form_of_a_table_gives_the_same_choice(given):
    choice = make({"c": Choice(NAMES, descriptors=given)}).space["c"]
    assert np.array_equal(choice.descriptors, ROWS, equal_nan=True)
    assert choice == Choice(NAMES, descriptors=FRAME) != Choice(NAMES)
    assert pickle.loads(pickle.dumps(choice)) == choice == copy.deepcopy(choice)
    assert b"botorch_gpei.search" not in pickle.dumps(choice)


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        (Choice(NAMES, descriptors=FRAME[:2]), "no row for the choice 'c' and 1 more"),
        (Choice(NAMES, descriptors=FRAME.reset_index(drop=True)), r"labelled \[0, 1, 2\]"),
        (Choice(NAMES, descriptors=pd.concat([FRAME, FRAME])), "several rows for the choice 'a'"),
        (Choice(NAMES, descriptors=FRAME.assign(smiles="CO")), "'smiles' is not a number"),
        (Choice(NAMES, descriptors=FRAME * 0), "no column that differs"),
        (Choice(NAMES, descriptors=ROWS[:3]), "3 rows, for 4 choices"),
        (Choice(NAMES, descriptors="table.csv"), "must be rows of numbers"),
        (Choice(["a", "b"], descriptors={"a": [1], "b": [1, 2]}), "'b' has 2 descriptors"),
        (Choice(NAMES, ordered=True, descriptors=FRAME), "not both"),
        (Choice(NAMES, descriptors=table(4, 10_001)), "the limits are 10,000 in a row"),
        (Choice(range(10_001), descriptors=table(10_001)), "the limit is 10,000"),
        (Choice(range(257)), "1 to 256 choices"),
    ],
)
def test_a_bad_table_is_refused_by_name(choice, message):
    with pytest.raises(ValueError, match=f"parameter 'c': .*{message}"):
        make({"c": choice})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"descriptors": {0: table(4)}}, "column 0, which is not in cat_dims"),
        ({"cat_dims": {0: range(4)}, "descriptors": {0: table(3)}}, "has 3 rows"),
        ({"cat_dims": {0: [0, 1, 1]}, "descriptors": {0: table(3)}}, "must not repeat"),
        ({"cat_dims": {0: range(4)}, "descriptors": {0: table(4)}, "algorithm": "gp-ei"}, "auto"),
    ],
)
def test_the_search_refuses_bad_descriptors(options, message):
    with pytest.raises(ValueError, match=message):
        Search(torch.tensor([[0.0], [3.0]]), **options)
