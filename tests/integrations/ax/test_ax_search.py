"""The `Search` behind the Ax strategy: what it is told, and what Ax reports of it."""

import math

import numpy as np
import pytest
import torch
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, DerivedParameterConfig, RangeParameterConfig
from ax.exceptions.core import UserInputError
from ax.generators.torch.botorch_modular.generator import BoTorchGenerator
from ax_helpers import GRID, PLANE, bowl, loss, make, on_grid, run, spy, told

from botorch_gpei import CapacitySplit, Search
from botorch_gpei.search.engine import Engine


@pytest.mark.parametrize("seed", range(2))
def test_ax_gets_the_points_and_the_answer_of_a_search_on_tensors(seed):
    rate = RangeParameterConfig("rate", (1e-4, 1), "float", scaling="log")
    width = ChoiceParameterConfig("width", [2, 3, 5, 6], "int", is_ordered=True)
    settings = {"seed": seed, "omega": 1.5, "split": CapacitySplit(12, 6)}
    client = make([rate, width, *GRID], initial_trials=10, **settings)
    search = Search(
        torch.tensor([[1e-4, 2, 0, 0], [1, 6, 9, 2]], dtype=torch.float64),
        discrete_dims={1: [2, 3, 5, 6], 2: range(10)},
        cat_dims={3: range(3)},
        log_dims=[0],
        **settings,
    )
    rng, rows = np.random.default_rng(seed), []
    for step in range(24):
        ((index, p),) = client.get_next_trials(1).items()
        rows.append([p["rate"], p["width"], p["n"], "xyz".index(p["k"])])
        if step >= 10:
            assert search.suggest(step=step).tolist() == rows[-1:]
        value = on_grid(p)["loss"] + (math.log10(p["rate"]) + 3) ** 2 + 0.3 * rng.normal()
        client.complete_trial(index, {"loss": value})
        X, Y = (torch.tensor([row], dtype=torch.float64) for row in (rows[-1], [-value]))
        search.observe(X, Y)
    _, estimates, index, _ = client.get_best_parameterization()
    x, mean, sem = search.recommend()
    assert rows[index] == x.tolist()
    assert estimates["loss"] == pytest.approx((-float(mean), float(sem) ** 2))


def test_a_step_tells_only_new_results_and_the_surrogate_waits_until_it_is_needed():
    client = make()
    with spy(Engine, "observe") as observe, spy(BoTorchGenerator, "fit") as fit:
        asked = run(client, loss, 12)
        assert told(observe)[:, :3].tolist() == [[p["a"], p["b"], -bowl(p)] for p in asked[:11]]
        assert fit.call_count == 0
        for _ in range(2):
            client.predict(asked)
        assert fit.call_count == 1
        asked += run(client, loss, 2)
        assert client.predict(asked)[-1]["loss"][0] == pytest.approx(bowl(asked[-1]), abs=0.5)
        assert fit.call_count == 2


def test_each_state_of_a_trial_reaches_the_search_as_what_it_is():
    client = make(objective="2 * gain - loss", initial_trials=1)
    for a in range(6):
        client.attach_trial({"a": a / 2, "b": 0.0})
    client.complete_trial(0, {"gain": (1.0, 0.5), "loss": (1e6, 2.0)})
    client.mark_trial_failed(1)
    client.attach_data(2, {"gain": 1.0, "loss": 9.0}, progression=1)
    client.attach_data(2, {"gain": 1.0, "loss": 5.0}, progression=2)
    client.mark_trial_early_stopped(2)
    client.attach_data(3, {"gain": 1.0, "loss": 7.0}, progression=1)
    client.mark_trial_abandoned(4)
    with spy(Engine, "observe") as observe, spy(Engine, "suggest") as suggest:
        first, _ = client.get_next_trials(2).values()
    expected = [[0, 0, 2 - 1e6, 5], [0.5, 0, math.nan, math.nan], [1, 0, -3, math.nan]]
    np.testing.assert_array_equal(told(observe), expected)
    assert [call.kwargs["step"] for call in suggest.call_args_list] == [6, 7]
    pending = [[1.5, 0], [2, 0], [2.5, 0], [first["a"], first["b"]]]
    assert sorted(suggest.call_args.kwargs["X_pending"].tolist()) == sorted(pending)


def test_the_model_takes_over_after_the_initial_trials():
    wide = [*PLANE, *(RangeParameterConfig(name, (0, 1), "float") for name in "cdef")]
    low, high = (run(make(wide, objective), loss, 6) for objective in ("-loss", "loss"))
    assert low[:5] == high[:5] and bowl(low[5]) < bowl(high[5])


def test_a_corrected_result_replaces_the_old_one():
    client = make()
    asked = run(client, lambda p: {"loss": (bowl(p), 0.0)}, 10)
    client.attach_data(2, {"loss": (-1.0, 0.0)})
    with spy(Engine, "observe") as observe:
        client.get_next_trials(1)
    assert told(observe)[:, 2].tolist() == [1 if i == 2 else -bowl(p) for i, p in enumerate(asked)]


def test_the_search_follows_a_change_of_range_or_of_direction():
    client = make()
    run(client, loss, 14)
    client._experiment.search_space["a"].update_range(upper=0.0)
    assert all(p["a"] <= 0 for p in run(client, loss, 8))
    assert client._generation_strategy.adapter.model_best_point()[0].parameters["a"] <= 0
    client.configure_optimization(objective="loss")
    assert max(map(bowl, run(client, loss, 6))) > 12


def test_fixed_and_derived_parameters():
    more = [
        ChoiceParameterConfig("size", ["s", "m", "l"], "str", is_ordered=True),
        ChoiceParameterConfig("flag", [False, True], "bool"),
        RangeParameterConfig("huge", (0, 10**12), "int"),
        DerivedParameterConfig("sum", "a + b", "float"),
    ]
    client = make([*PLANE, GRID[1], *more])
    run(client, loss, 18)
    fixed = {"a": 0.1, "k": "z", "size": "m", "flag": True}
    for p in client.get_next_trials(2, fixed_parameters=fixed).values():
        assert fixed.items() <= p.items() and p["sum"] == pytest.approx(0.1 + p["b"])
        assert client._experiment.search_space.check_membership(p)
    with pytest.raises(UserInputError, match="'k' is fixed at 'w'"):
        client.get_next_trials(1, fixed_parameters={"k": "w"})


def test_a_loaded_client_keeps_its_settings_its_answer_and_its_results(tmp_path):
    settings = {"seed": 3, "omega": 1.75, "incumbent": "cell", "split": CapacitySplit(9, 4)}
    client = make(**settings)
    asked = run(client, loss, 16)
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    loaded = Client.load_from_json_file(path)
    with spy(Engine, "__init__") as built, spy(Engine, "observe") as observe:
        best, estimates, _, _ = loaded.get_best_parameterization()
        assert list(loaded.get_next_trials(1)) == [16]
    assert bowl(best) < 0.1 and estimates["loss"][1] > 0  # a raw result would have no variance
    assert loaded.predict([best])[0]["loss"][0] == pytest.approx(bowl(best), abs=0.3)
    assert settings.items() <= built.call_args.kwargs.items()
    assert told(observe)[:, 2] == pytest.approx([-bowl(p) for p in asked])
