"""Constraints, several objectives and dependent parameters, from Ax to the search and back."""

import math

import numpy as np
import pytest
from ax.adapter.cross_validation import cross_validate
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.core.parameter_constraint import ParameterConstraint
from ax.exceptions.core import DataRequiredError, UnsupportedError
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax_helpers import GRID, PLANE, bowl, loss, make, run, spy, told

from botorch_gpei.search.engine import Engine

MIXED = [*PLANE, GRID[1]]
seeds = pytest.mark.parametrize("seed", range(2))


def mixed(p):
    return bowl(p) + 2 * (p["k"] != "y")


def searched(client, report, rounds, **options):
    """Runs the client, and checks that Ax's generator had no part in it."""
    with spy(BoTorchGenerator, "fit") as fit, spy(Engine, "__init__") as built:
        asked = run(client, report, rounds, **options)
    assert (fit.call_count, built.call_count) == (0, 1)
    return asked, built.call_args.args[0]


@seeds
@pytest.mark.parametrize("relation", ["<=", "=="])
def test_parameter_constraints_hold_and_the_answer_is_on_their_edge(relation, seed):
    client = make(MIXED, where=["a + 2 * b <= 0.5"], seed=seed)
    if relation == "==":  # which the client's own text does not take
        limit = ParameterConstraint(equality="a + 2 * b == 0.5")
        client._experiment.search_space.set_parameter_constraints([limit])
    asked, _ = searched(client, lambda p: {"loss": mixed(p)}, 24)
    assert all(map(client._experiment.search_space.check_membership, asked))
    assert mixed(client.get_best_parameterization()[0]) == pytest.approx(1.5**2 / 5, abs=0.05)


@seeds
@pytest.mark.parametrize("limit", ["cost <= 10", "2 * room >= -20", "cost <= 0.8 * baseline"])
def test_the_answer_meets_an_outcome_constraint(limit, seed):
    client, rng = make(MIXED, outcomes=[limit], seed=seed), np.random.default_rng(seed)

    def report(p):
        cost = 10 + p["a"]
        return {"loss": mixed(p) + 0.02 * rng.normal(), "cost": cost, "room": -cost}

    baseline = {"a": 2.5, "b": 0.0, "k": "x"}
    client.complete_trial(client.attach_baseline(baseline), report(baseline))
    _, search = searched(client, report, 26)
    best, estimates, _, _ = client.get_best_parameterization()
    assert [best["a"], best["b"]] == search.best(None).X[0, :2].tolist()
    assert best["a"] <= 0.01 and mixed(best) < 1.3  # 1 at best
    assert estimates["cost"][0] == pytest.approx(10 + best["a"], abs=0.1)
    assert estimates["room"][0] == pytest.approx(-10 - best["a"], abs=0.1)


def test_a_relative_constraint_waits_for_the_baseline():
    client = make(outcomes=["cost <= 0.8 * baseline"], initial_trials=2)
    client.attach_baseline({"a": 0.0, "b": 0.0})
    with pytest.raises(DataRequiredError, match="baseline has no result"):
        run(client, lambda p: {"loss": bowl(p), "cost": 1.0}, 3)


def test_no_best_point_is_given_when_nothing_is_feasible():
    client = make(outcomes=["cost <= -10"])
    searched(client, lambda p: {"loss": bowl(p), "cost": p["a"]}, 8)
    assert client._generation_strategy.adapter.model_best_point() is None
    with pytest.raises(AssertionError):  # Ax's own refusal
        client.get_best_parameterization()


def test_thresholds_and_missing_outcomes_reach_the_search():
    limits = ["loss <= 3", "cost >= 1"]
    client = make(objective="gain, -2 * loss", outcomes=limits, initial_trials=1)
    results = [{"gain": 1, "loss": (2, 0.5), "cost": 5}, {"loss": 4}, {"other": 1}]
    for a, result in enumerate(results):
        client.complete_trial(client.attach_trial({"a": float(a), "b": 0.0}), result)
    with spy(Engine, "__init__") as built, spy(Engine, "observe") as observe:
        client.get_next_trials(1)
    nan = math.nan
    assert built.call_args.args[1].ref_point == (None, -6)
    expected = [[0, 0, 1, -4, -4, nan, 1, nan], [1, 0, nan, -8, nan, nan, nan, nan]]
    np.testing.assert_array_equal(told(observe), expected)


def trade_off(p):
    """The front is 0 <= a <= 2, with b = 0.5 and k = "y"."""
    waste = (p["b"] - 0.5) ** 2 + 2 * (p["k"] != "y")
    return {"loss": p["a"] ** 2 + waste, "gain": -((p["a"] - 2) ** 2) - waste, "cost": p["a"]}


@pytest.mark.parametrize(("seed", "limits", "end"), [(0, [], 2), (1, ["cost <= 1"], 1)])
def test_the_frontier_is_the_searchs_and_lies_along_the_true_one(seed, limits, end):
    client, rng = make(MIXED, "-loss, gain", outcomes=limits, seed=seed), np.random.default_rng(0)
    asked, search = searched(
        client, lambda p: {m: y + 0.02 * rng.normal() for m, y in trade_off(p).items()}, 36
    )
    front = sorted(client.get_pareto_frontier(), key=lambda found: found[2])
    found = search.front(None)
    means = dict(zip(found.rows.tolist(), found.mean.tolist(), strict=True))
    assert [p for p, *_ in front] == [asked[i] for i in sorted(means)]
    for _, estimates, index, _ in front:
        assert [-estimates["loss"][0], estimates["gain"][0]] == pytest.approx(means[index][:2])
    near = [p["a"] for p, *_ in front if p["k"] == "y" and abs(p["b"] - 0.5) < 0.3]
    assert len(near) >= 6 and min(near) < 0.4 and end - 0.4 < max(near) < end + 0.2


def test_four_objectives_are_saved_cross_validated_and_kept_within_thresholds(tmp_path):
    corners = {"w": (0, 0), "x": (0, 1), "y": (1, 0), "z": (1, 1)}
    client = make(objective="-w, -x, -y, -z", outcomes=["w <= 0.64", "x <= 2", "y <= 2", "z <= 2"])
    searched(client, lambda p: {m: math.dist(c, p.values()) ** 2 for m, c in corners.items()}, 16)
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    loaded = Client.load_from_json_file(path)
    front = loaded.get_pareto_frontier()
    assert len(front) >= 3 and all(math.hypot(*p.values()) < 0.82 for p, *_ in front)
    assert len(cross_validate(loaded._generation_strategy.adapter)) == 16
    assert list(loaded.get_next_trials(1)) == [16]


def test_the_default_analyses_of_two_objectives_under_a_constraint():
    client = make(objective="-loss, gain", outcomes=["cost <= 1"])
    run(client, lambda p: trade_off(p | {"k": "y"}), 10)
    cards = [card for group in client.compute_analyses(display=False) for card in group.flatten()]
    assert len(cards) > 3
    assert [card.blob for card in cards if type(card).__name__ == "ErrorAnalysisCard"] == []


def test_too_many_objectives_are_refused_before_the_first_trial():
    client = make(objective="v, w, x, y, z")
    with pytest.raises(UnsupportedError, match="at most 4 objectives"):
        client.get_next_trials(1)
    assert not client._experiment.trials


@seeds
def test_dependent_parameters(seed):
    def choice(name, values, children):
        return ChoiceParameterConfig(name, values, "str", False, dependent_parameters=children)

    tree = [
        choice("model", ["line", "tree"], {"line": ["c"], "tree": ["fixed"]}),
        choice("fixed", ["on"], {"on": ["k", "b"]}),
        choice("k", ["x", "y"], {"y": ["a"]}),
        RangeParameterConfig("c", (0, 1), "float"),
        *PLANE,
    ]

    def report(p):
        return loss(p) if "a" in p else {"loss": 3 + p.get("c", 0) + p.get("b", 0) ** 2}

    client = make(tree, seed=seed, initial_trials=8)
    with spy(Engine, "observe") as observe:
        asked, _ = searched(client, report, 30)
    assert len(told(observe)) == 29
    assert all(map(client._experiment.search_space.check_membership, asked))
    best = client.get_best_parameterization()[0]
    assert best.keys() == {"model", "fixed", "k", "a", "b"} and bowl(best) < 0.1
    assert client.predict([best])[0]["loss"][0] == pytest.approx(bowl(best), abs=0.3)
