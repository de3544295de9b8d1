import math

import numpy as np
import pytest
import torch

from botorch_gpei import Choice, Float, Int, Optimizer, Search
from botorch_gpei.models.cells import queries

UNIT = (0.0, 1.0)


def box(d):
    return torch.tensor([[0.0] * d, [1.0] * d], dtype=torch.float64)


def uniform(n, d, seed):
    return torch.from_numpy(np.random.default_rng(seed).random((n, d)))


def shares(f, X, **options):
    search = Search(box(X.shape[-1]), seed=0, **options)
    search.observe(X, f(X).view(len(X), -1))
    return search.importances().numpy()


@pytest.mark.parametrize("seed", range(2))
def test_an_interaction_counts_for_both_of_its_columns(seed):
    def f(X):
        a, b, c, _ = (2 * X - 1).T
        return a + 3 * a * b + (math.pi * c).sin()

    total = np.array([1 / 3 + 1, 1, 1 / 2, 0])
    assert shares(f, uniform(150, 4, seed))[0] == pytest.approx(total / sum(total), abs=0.03)


def test_on_a_rough_function_the_shares_are_those_of_the_predictions():
    X, search = uniform(250, 3, 0), Search(box(3), seed=0)
    a, b, c = (math.pi * (2 * X - 1)).T
    search.observe(X, (a.sin() + 7 * b.sin() ** 2 + 0.1 * c**4 * a.sin())[:, None])
    grid = torch.cartesian_prod(*[torch.linspace(0.025, 0.975, 20).double()] * 3)
    mean = search.predict(grid)[0].view(20, 20, 20)
    total = np.array([mean.var(i).mean() for i in range(3)])
    assert search.importances()[0].numpy() == pytest.approx(total / sum(total), abs=0.02)


def test_shares_are_in_the_outcomes_own_units_and_not_the_warps():
    def steep(X):
        return (6 * X[:, 0]).exp() + 100 * X[:, 1]

    variances = np.array([math.expm1(12) / 12 - (math.expm1(6) / 6) ** 2, 1e4 / 12, 0])
    found = shares(steep, uniform(80, 3, 0), maximize=False)[0]
    assert found == pytest.approx(variances / variances.sum(), abs=0.03)


@pytest.mark.parametrize("algorithm", ["auto", "gp-ei", "improved-gp-ei"])
def test_every_algorithm_ranks_the_columns(algorithm):
    found = shares(lambda X: 2 * X[:, 0] + X[:, 1] - 1.5, uniform(300, 3, 0), algorithm=algorithm)
    assert found[0] == pytest.approx([0.8, 0.2, 0], abs=0.02 if algorithm == "auto" else 0.12)


@pytest.mark.parametrize("seed", range(2))
def test_a_noisy_mixed_space_has_one_share_for_each_parameter(seed):
    rng, levels = np.random.default_rng(seed), {"p": 0, "q": 1, "r": 2, "s": 1}
    space = {"rate": Float(1e-3, 1, log=True), "n": Int(1, 4), "kind": Choice(list(levels))}
    space |= {"idle": Choice(list("xyz")), "fixed": Float(2, 2)}
    opt = Optimizer(space, direction="minimize")
    for _ in range(90):
        rate, n, kind = rng.uniform(-3, 0), int(rng.integers(1, 5)), rng.choice(list(levels))
        point = {"rate": 10**rate, "n": n, "kind": kind, "idle": rng.choice(list("xyz"))}
        opt.add(point | {"fixed": 2}, rate + 0.4 * n + levels[kind] + rng.normal(0, 0.1))
    variances = {"rate": 0.75, "kind": 0.5, "n": 0.2, "idle": 0, "fixed": 0}
    found = opt.importances()
    assert found == pytest.approx({k: v / 1.45 for k, v in variances.items()}, abs=0.04)
    assert list(found) == list(variances) and sum(found.values()) == pytest.approx(1)


def test_a_conditional_parameter_counts_where_it_is_active():
    space = {"on": Choice([False, True]), "x": Float(-1, 1, when={"on": True}), "y": (-1, 1)}
    opt = Optimizer(space, direction="maximize")
    for i, (x, y) in enumerate((2 * uniform(60, 2, 0) - 1).tolist()):
        opt.add({"on": bool(i % 2), "x": x, "y": y}, y + 2 * x * (i % 2))
    # With v = 1/3: y has v; x has 4v half of the time; the switch has (2x)^2 / 4 = v.
    assert opt.importances() == pytest.approx({"x": 0.5, "y": 0.25, "on": 0.25}, abs=0.04)


def test_only_allowed_points_count_and_a_constraint_lends_no_importance():
    X = uniform(100, 3, 0)
    limit = [([0, 1], [-1.0, -1.0], -0.2)]
    found = shares(lambda X: 5 * X[:, 0] + X[:, 2], X, inequality_constraints=limit)[0]
    (a, b), other = (np.random.default_rng(i).dirichlet([1] * 3, 10**5).T[:2] for i in (0, 1))
    effect = np.mean((a - other[0])[other[0] + b <= 1] ** 2) / 2
    assert found == pytest.approx(np.array([effect, 0, 1 / 12]) / (effect + 1 / 12), abs=0.04)


def test_the_parts_of_a_mixture_make_room_for_each_other():
    space = dict.fromkeys(["a", "b", "c", "heat", "idle"], UNIT)
    opt = Optimizer(space, direction="maximize", parameter_constraints=["a + b + c == 1"])
    rng = np.random.default_rng(0)
    for _ in range(50):
        point = dict(zip(space, [*rng.dirichlet([1] * 3), *rng.random(2)], strict=True))
        opt.add(point, point["a"] + point["heat"])
    # A part has the variance 1/18, and takes half of any change from each of the others.
    effects = {"a": 1 / 18, "b": 1 / 72, "c": 1 / 72, "heat": 1 / 12, "idle": 0}
    assert opt.importances() == pytest.approx({k: 6 * v for k, v in effects.items()}, abs=0.05)


def test_each_outcome_has_its_own_shares():
    direction = {"gain": "maximize", "cost": "minimize"}
    limits = ["1 <= pH <= 2", "smell <= 1"]
    opt = Optimizer(dict.fromkeys("xyz", UNIT), direction=direction, outcome_constraints=limits)
    with pytest.raises(ValueError, match="no result yet"):
        opt.importances("gain")
    for x, y, z in uniform(25, 3, 0).tolist():
        opt.add({"x": x, "y": y, "z": z}, {"gain": 1e200 * x, "cost": 1e-200 * y, "pH": 3 * z})
    for outcome, name in {"gain": "x", "cost": "y", "pH": "z"}.items():
        assert opt.importances(outcome)[name] > 0.97
    for outcome, message in {None: "several", "smell": "not been measured", "x": "unknown"}.items():
        with pytest.raises(ValueError, match=message):
            opt.importances(outcome)


@pytest.mark.parametrize("algorithm", ["auto", "gp-ei"])
def test_flat_results_give_equal_shares(algorithm):
    opt = Optimizer(
        {"x": UNIT, "y": UNIT, "z": Int(3, 3)}, direction="maximize", algorithm=algorithm
    )
    for x in (0.1, 0.5, 0.9):
        opt.add({"x": x, "y": x * x, "z": 3}, 7.0)
        assert opt.importances() == {"x": 0.5, "y": 0.5, "z": 0.0}


def test_looking_is_repeatable_and_changes_nothing():
    limit = [([0, 1], [1.0, 1.0], 1.0)]
    looked, left = (Search(box(3).float(), seed=0, equality_constraints=limit) for _ in range(2))
    for _ in range(3):
        X = looked.suggest(5)
        assert torch.equal(X, left.suggest(5))
        for search in (looked, left):
            search.observe(X, (X - 0.3).square().sum(-1, keepdim=True))
        states = torch.get_rng_state(), np.random.get_state()[1].copy()
        found = looked.importances()
        assert torch.equal(found, looked.importances()) and found.dtype == torch.float32
        assert torch.equal(states[0], torch.get_rng_state())
        assert (states[1] == np.random.get_state()[1]).all()


def test_a_wide_model_of_several_cells_is_read_once_and_by_cell(monkeypatch):
    X = uniform(192, 100, 0)
    search = Search(box(100), seed=0)
    search.observe(X, 3 * X[:, :1] + X[:, 99:])
    search.recommend()
    calls, by_cell = [], queries.by_cell
    monkeypatch.setattr(queries, "by_cell", lambda *given: calls.append(1) or by_cell(*given))
    found = search.importances()
    assert found[0, [0, 99]].tolist() == pytest.approx([0.9, 0.1], abs=0.04)
    assert torch.equal(search.importances(), found) and len(calls) == 2
