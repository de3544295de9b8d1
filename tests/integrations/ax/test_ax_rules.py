"""The rules that every door shares, as Ax's users meet them."""

import pytest
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.core.parameter import FixedParameter, ParameterType
from ax.service.ax_client import AxClient, ObjectiveProperties
from ax_helpers import GRID, bowl, make, run
from helpers import DATA, uniform

from botorch_gpei.integrations.ax import generation_strategy

SQUARE = [RangeParameterConfig(name, (0, 1), "float") for name in "xy"]


def test_a_client_saved_with_a_search_node_goes_on():
    client = Client.load_from_json_file(str(DATA / "ax-client-v2.json"))
    trials = client._experiment.trials
    assert [trial.status.is_completed for trial in trials.values()] == [True] * 10 + [False]

    def report(p):
        return {"loss": bowl(p), "cost": p["a"] + p["b"]}

    client.complete_trial(10, report(trials[10].arm.parameters))
    run(client, report, 10)
    best = client.get_best_parameterization()[0]
    assert bowl(best) < 0.02 and best["a"] + best["b"] <= 1.5 + 1e-6


@pytest.mark.parametrize(("most", "legal"), [(0.97, 9), (0.6, 6)])
def test_digits_are_a_grid(most, legal):
    client = make(SQUARE, where=[f"x + y <= {most}"])
    for parameter in client._experiment.search_space.parameters.values():
        parameter.set_digits(1)
    asked = run(client, lambda p: {"loss": (p["x"] - 0.8) ** 2 + (p["y"] - 0.7) ** 2}, 18)
    steps = [(round(10 * p["x"]), round(10 * p["y"])) for p in asked]
    assert max(map(sum, steps)) == legal and len(set(steps)) >= 17


def test_a_partial_result_is_not_a_final_one():
    client = make(SQUARE[:1], "gain", outcomes=["cost <= 5"])
    for _ in range(20):
        ((index, p),) = client.get_next_trials(1).items()
        for step in range(1, 3 if p["x"] > 0.65 else 11):
            client.attach_data(index, {"gain": p["x"], "cost": p["x"] * step}, progression=step)
        (client.mark_trial_early_stopped if p["x"] > 0.65 else client.complete_trial)(index)
    assert 0.4 < client.get_best_parameterization()[0]["x"] <= 0.5


def test_an_abandoned_point_is_not_suggested_again():
    client = make([RangeParameterConfig("n", (0, 30), "int")])
    run(client, lambda p: {"loss": (p["n"] - 12) ** 2}, 6)
    asked = []
    for _ in range(6):
        ((index, p),) = client.get_next_trials(1).items()
        client.attach_data(index, {"loss": (p["n"] - 12) ** 2})
        client.mark_trial_abandoned(index)
        asked.append(p["n"])
    assert len(set(asked)) == 6


def test_old_trials_count_at_their_own_value_of_a_parameter_that_is_now_fixed():
    def f(p):
        return {"loss": (p["x"] - 0.3) ** 2 + 2 * (p["y"] - 0.8) ** 2}

    run(client := make(SQUARE), f, 20)
    space = client._experiment.search_space
    space.update_parameter(FixedParameter("y", ParameterType.FLOAT, 0.2))
    assert {p["y"] for p in run(client, f, 4)} == {0.2}
    best = client.get_best_parameterization()[0]
    assert best["y"] == 0.2 and abs(best["x"] - 0.3) < 0.15
    (predicted,) = client.predict([{"x": 0.3, "y": 0.2}])
    assert predicted["loss"][0] == pytest.approx(0.72, abs=0.05)


def test_the_old_client_gets_the_searchs_importances():
    client = AxClient(generation_strategy(0, initial_trials=4), verbose_logging=False)
    client.create_experiment(
        [{"name": name, "type": "range", "bounds": [0.0, 1.0]} for name in "xy"],
        objectives={"loss": ObjectiveProperties(minimize=True)},
    )
    for _ in range(12):
        p, index = client.get_next_trial()
        client.complete_trial(index, {"loss": 3 * p["x"] + p["y"]})
    client.get_feature_importances()
    shares = client.generation_strategy.adapter.feature_importances("loss")
    assert shares == pytest.approx({"x": 0.9, "y": 0.1}, abs=0.05)


@pytest.mark.parametrize("bar", [1, 0.5])
def test_the_best_trial_that_passed_is_the_best(bar):
    client = make(SQUARE, "gain", outcomes=[f"ok >= {bar}"])
    rows = uniform(30, 2).tolist()
    for x, y in rows:
        index = client.attach_trial({"x": x, "y": y})
        client.complete_trial(index, {"gain": x + y, "ok": float(x < 0.6)})
    client.get_next_trials(1)
    best = client.get_best_parameterization()[0]
    assert [best["x"], best["y"]] == max((row for row in rows if row[0] < 0.6), key=sum)


STEPPED = {
    "a step": RangeParameterConfig("p2", (0, 1), "float", step_size=0.1),
    "uneven values": ChoiceParameterConfig("p2", [0.0, 0.1, 0.8], "float", is_ordered=True),
    "whole steps": RangeParameterConfig("p2", (-10, 10), "int", step_size=5),
}


@pytest.mark.parametrize("options", [{}, {"logit": True}], ids=["search", "Ax's own"])
@pytest.mark.parametrize("kind", STEPPED)
def test_the_first_trials_obey_a_constraint_on_a_stepped_parameter(kind, options, tmp_path):
    parameters = [RangeParameterConfig("p1", (0, 1), "float"), STEPPED[kind], GRID[1]]
    client = make(parameters, where=["p1 <= p2"], initial_trials=8, **options)
    asked = run(client, lambda p: {"loss": p["p2"] - p["p1"]}, 1, batch=3)
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    asked += run(Client.load_from_json_file(path), lambda p: {"loss": p["p2"] - p["p1"]}, 5)
    assert all(p["p1"] <= p["p2"] + 1e-8 for p in asked)
    assert len({tuple(p.values()) for p in asked[:8]}) == 8
    assert len({p["p2"] for p in asked}) > 1 and len({p["k"] for p in asked}) == 3


@pytest.mark.parametrize("by_model", [True, False])
@pytest.mark.parametrize(
    ("objective", "limit", "low", "high"),
    [("a, b", "a >= 0.4", 0.4, 1), ("b, -c, a", "c <= 1.6", 0, 0.6)],
)
def test_a_limit_on_one_objective_leaves_the_front_within_it(objective, limit, low, high, by_model):
    client = make(SQUARE, objective, outcomes=[limit])
    for x, y in uniform(20, 2).tolist():
        for point in ({"x": x, "y": 0.0}, {"x": x, "y": 0.2 + 0.8 * y}):
            results = {"a": x, "b": 1 - x * x - point["y"], "c": 1 + x}
            results = {name: (value, 0.0) for name, value in results.items() if name in objective}
            client.complete_trial(client.attach_trial(point), results)
    client.get_next_trials(1)
    front = client.get_pareto_frontier(use_model_predictions=by_model)
    expected = [(x, 0.0) for x in sorted(uniform(20, 2)[:, 0].tolist()) if low <= x <= high]
    assert sorted((p["x"], p["y"]) for p, *_ in front) == expected
