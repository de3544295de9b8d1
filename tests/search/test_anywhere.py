"""The model's best allowed point, against a grid through `predict` and against the truth."""

import math
import pickle
from itertools import product

import numpy as np
import pytest
import torch
from helpers import PAPER, make, uniform, unit_box

from botorch_gpei import Choice, Float, Int, Search

seeds = pytest.mark.parametrize("seed", range(3))


def noise(*shape, seed):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def told(X, Y, **options):
    search = Search(unit_box(X.shape[-1]), seed=0, **options)
    search.observe(X, Y)
    return search


def square(count=101):
    side = torch.linspace(0, 1, count, dtype=torch.float64)
    return torch.cartesian_prod(side, side)


def ridge(X):
    return 1 - (X[:, :1] - X[:, -1:]).square() - (X[:, 1:2] - 0.3).square()


@seeds
@pytest.mark.parametrize("algorithm", ["auto", *PAPER[::3], PAPER[2]])
def test_no_point_of_a_grid_is_predicted_higher(algorithm, seed):
    X = uniform(60, 3, seed=seed)
    search = told(X, ridge(X) + 0.01 * noise(60, 1, seed=seed), algorithm=algorithm)
    x, mean, sem = search.recommend(fixed_features={2: 0.7}, anywhere=True)
    grid = torch.nn.functional.pad(square(), (0, 1), value=0.7)
    assert x[2] == 0.7 and mean >= search.predict(grid)[0].max() - 1e-4
    torch.testing.assert_close((mean[None], sem[None]), search.predict(x[None]))
    assert algorithm != "auto" or ridge(x[None]) > 0.999


@seeds
def test_the_bottom_of_a_bowl_of_ten_dimensions_is_found_between_the_results(seed):
    X = uniform(100, 10, seed=seed)
    search = told(X, (X - 0.4).square().sum(-1, True), maximize=False)
    tried, new = (search.recommend(anywhere=flag)[0] for flag in (False, True))
    assert (new - 0.4).square().sum() < (tried - 0.4).square().sum() / 5


@seeds
def test_a_mixture_keeps_its_total(seed):
    rule = {"equality_constraints": [(range(4), [1.0] * 4, 1.0)]}
    X = Search(unit_box(4), seed=seed, **rule).suggest(40)
    search = told(X, -(X - X.new_tensor([0.5, 0.3, 0.2, -0.2])).square().sum(-1, True), **rule)
    for fixed, expected in [({}, [0.5, 0.3, 0.2, 0]), ({0: 0.1}, [0.1, 0.5, 0.4, 0])]:
        x = search.recommend(fixed_features=fixed, anywhere=True)[0]
        assert x.sum() == pytest.approx(1) and x.tolist() == pytest.approx(expected, abs=0.04)


def test_it_lies_safely_inside_a_limit():
    found = []
    for seed in range(5):
        X = uniform(60, 4, seed=seed)
        Y = torch.stack([X.sum(-1), X.square().sum(-1) - 1], -1) + 0.01 * noise(60, 2, seed=seed)
        x, mean, sem = told(X, Y).recommend(anywhere=True)
        assert mean[1] + 1.64 * sem[1] <= 0 and x.sum() > 1.93  # of 2
        found.append(x.square().sum() <= 1)
    assert sum(found) >= 4


@seeds
@pytest.mark.parametrize("how", ["failure", "verdict"])
def test_it_does_not_run_on_into_the_failures(how, seed):
    X = uniform(80, 2, seed=seed)
    bad = X[:, :1] > 0.6
    Y = X[:, :1] - (X[:, 1:] - 0.5).square()
    Y = Y.masked_fill(bad, math.nan) if how == "failure" else torch.cat([Y, bad.to(Y)], -1)
    x, mean, _ = told(X, Y).recommend(anywhere=True)
    assert 0.5 < x[0] < 0.65 and (mean[1:] <= 0).all()


def test_looking_changes_neither_the_run_nor_the_next_look():
    def run(looking):
        search, points = Search(unit_box(3), seed=0), []
        for step in range(14):
            points.append(search.suggest())
            search.observe(points[-1], ridge(points[-1]))
            if looking and step % 4 == 0:
                options = {"fixed_features": {0: 0.2}, "anywhere": True}
                assert torch.equal(search.recommend(**options)[0], search.recommend(**options)[0])
        return torch.cat(points)

    state = torch.get_rng_state()
    assert torch.equal(run(True), run(False)) and torch.equal(state, torch.get_rng_state())


SPACE = {
    "rate": Float(1e-4, 1, log=True),
    "n": Int(1, 9),
    "kind": Choice(["a", "b", "c"]),
    "extra": Float(0, 1, when={"kind": ["b"]}),
}


def loss(p):
    own = (p["extra"] - 0.8) ** 2 if p["kind"] == "b" else 1.0
    return 3 + (math.log10(p["rate"]) + 2) ** 2 / 2 + (p["n"] - 7) ** 2 / 10 + 2 * own


@seeds
def test_a_mixed_space_with_a_condition_and_a_constraint(seed):
    options = {"direction": "minimize", "parameter_constraints": ["n <= 5"], "seed": seed}
    optimizer = make(SPACE, **options)
    for trial in optimizer.ask_batch(60):
        optimizer.tell(trial, loss(trial.params))
    best = optimizer.best(anywhere=True)
    assert best.number is None and (best.params["n"], best.params["kind"]) == (5, "b")
    assert loss(best.params) < min(3.45, loss(optimizer.best().params))  # the least is 3.4
    assert best.mean == pytest.approx(optimizer.predict(best.params).mean)
    other = optimizer.best(fixed={"kind": "c", "rate": 0.3}, anywhere=True)
    assert other.params == {"rate": 0.3, "n": 5, "kind": "c"}
    assert pickle.loads(pickle.dumps(best)).params == best.params
    with pytest.raises(ValueError, match="breaks"):
        optimizer.best(fixed={"n": 8}, anywhere=True)


def test_a_small_space_is_scored_whole_and_a_tried_point_has_its_number():
    optimizer = make({"a": Int(0, 6), "b": Int(0, 6)})
    for a, b in product(range(0, 7, 2), repeat=2):
        optimizer.add({"a": a, "b": b}, -((a - 3) ** 2) - (b - 5) ** 2, sem=0.0)
    best = optimizer.best(anywhere=True)
    assert (best.params, best.number) == ({"a": 3, "b": 5}, None) and best.sem > 0
    trial = optimizer.add(best.params, 0.0, sem=0.0)
    best = optimizer.best(anywhere=True)
    assert (best.number, best.mean) == (
        trial.number,
        0.0,
    ) and best.sem == optimizer.best().sem < 1e-300


def test_results_outside_the_space_inform_a_point_inside_it():
    optimizer = make({"x": (0.0, 1.0), "y": (0.0, 1.0), "z": (0.5, 0.5)})
    points = (1.2 * uniform(30, 3)).tolist()
    rows = [{"x": x, "y": y, "z": z, "value": x - (y - 0.4) ** 2 + z} for x, y, z in points]
    with pytest.warns(UserWarning, match="outside the space"):
        optimizer.add_table(rows)
    best = optimizer.best(anywhere=True)
    assert np.allclose([*best.params.values()], [1.0, 0.4, 0.5], atol=0.03)
    assert best.params["x"] <= 1 and best.mean == pytest.approx(1.5, abs=0.03)


def test_a_result_at_another_value_of_a_constant_is_not_offered_as_it_stands():
    optimizer = make({"n": Int(0, 4), "z": (0.5, 0.5)})
    with pytest.warns(UserWarning, match="outside the space"):
        optimizer.add_table([{"n": n, "z": 0.6, "value": -abs(n - 3)} for n in range(5)])
    best = optimizer.best(anywhere=True)
    assert (best.params, best.number) == ({"n": 3, "z": 0.5}, None)


def test_it_needs_one_objective_and_a_result():
    with pytest.raises(ValueError, match="no result yet"):
        make().best(anywhere=True)
    with pytest.raises(ValueError, match="use pareto"):
        told(uniform(5, 2), uniform(5, 2), num_objectives=2).recommend(anywhere=True)
