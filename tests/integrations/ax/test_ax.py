import json
import math
import subprocess
import sys

import numpy as np
import pytest
from ax.adapter.cross_validation import cross_validate
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax_helpers import bowl, generator, hurried, make, run, without_search
from helpers import DATA

from botorch_gpei import CapacitySplit, HypercubeSplit, PartitionedGP
from botorch_gpei.integrations.ax import generation_strategy


@pytest.mark.parametrize(("objective", "sign", "sem"), [("-loss", 1, None), ("loss", -1, 0.05)])
def test_it_optimises_and_predicts(objective, sign, sem):
    client, rng = make(objective=objective), np.random.default_rng(0)

    def report(p):
        value = sign * bowl(p) + 0.05 * rng.normal()
        return {"loss": value if sem is None else (value, sem)}

    run(client, report, 22)
    assert isinstance(generator(client).surrogate.model, PartitionedGP)
    assert bowl(client.get_best_parameterization()[0]) < 0.15
    mean, error = client.predict([{"a": 1.5, "b": 0.5}])[0]["loss"]
    assert mean == pytest.approx(sign * 0.25, abs=0.3) and 0 < error < 0.5


def test_a_seed_fixes_the_suggestions():
    first, second = (run(make(), lambda p: {"loss": bowl(p)}, 7) for _ in range(2))
    assert first == second


def test_every_kind_of_parameter():
    parameters = [
        RangeParameterConfig(
            name="rate", bounds=(1e-5, 0.3), parameter_type="float", scaling="log"
        ),
        RangeParameterConfig(name="n", bounds=(1, 9), parameter_type="int"),
        RangeParameterConfig(name="big", bounds=(1, 4096), parameter_type="int", scaling="log"),
        ChoiceParameterConfig(name="k", values=list("xyz"), parameter_type="str", is_ordered=False),
        ChoiceParameterConfig(name="w", values=[1, 2, 8], parameter_type="int", is_ordered=True),
        ChoiceParameterConfig(name="fixed", values=["on"], parameter_type="str"),
    ]

    def loss(p):
        return (math.log10(p["rate"]) + 3) ** 2 + (p["n"] - 4) ** 2 / 4 + 2 * (p["k"] != "y")

    client = make(parameters)
    for p in run(client, lambda p: {"loss": loss(p)}, 32):
        assert 1e-5 <= p["rate"] <= 0.3 and p["w"] in (1, 2, 8) and p["fixed"] == "on"
        assert type(p["n"]) is type(p["big"]) is int
    assert loss(client.get_best_parameterization()[0]) < 0.5


def test_batches_with_pending_failed_and_attached_trials_and_some_sems():
    client = make()
    for i, (a, b) in enumerate([(0.0, 0.0), (2.0, 2.0), (-1.0, 2.5), (3.0, -2.0), (1.0, -1.0)]):
        index = client.attach_trial({"a": a, "b": b})
        value = bowl({"a": a, "b": b})
        client.complete_trial(index, {"loss": (value, 0.1) if i % 2 else value})
    first = client.get_next_trials(3)
    client.mark_trial_failed(next(iter(first)))
    points = [
        (round(p["a"], 3), round(p["b"], 3)) for p in (first | client.get_next_trials(2)).values()
    ]
    assert len(set(points[1:])) == 4
    assert list(client.summarize().generation_node[5:]) == ["ScaledEI"] * 5


def test_parameter_constraints_hold_without_the_search():
    client = hurried(without_search(make(where=["a + b <= 0.5"])))
    asked = run(client, lambda p: {"loss": bowl(p)}, 9)
    assert all(map(client._experiment.search_space.check_membership, asked))
    assert bowl(client.get_best_parameterization()[0]) < 0.8  # 0.5 at best


def test_outcome_constraints_steer_a_strategy_without_the_search():
    client = without_search(make(outcomes=["cost <= 0"]))
    asked = run(client, lambda p: {"loss": bowl(p), "cost": p["a"]}, 16)
    assert np.median([p["a"] for p in asked[8:]]) < 0.2
    best = client.get_best_parameterization()[0]
    assert best["a"] <= 0.01 and bowl(best) < 2


@pytest.mark.filterwarnings("ignore:To copy construct", "ignore:ObjectiveThreshold is deprecated")
def test_a_space_that_the_search_cannot_take_gets_axs_generator_with_several_objectives():
    client = hurried(make(objective="-loss, -cost", logit=True))
    asked = run(client, lambda p: {"loss": bowl(p), "cost": bowl(p | {"a": p["a"] + 1})}, 12)
    assert type(generator(client)._acquisition.acqf).__module__.startswith("botorch.")
    assert np.median([abs(p["b"] - 0.5) for p in asked[6:]]) < 0.5  # 1.25 at random


def test_cross_validation_and_the_default_analyses_on_several_cells():
    client = make(split=CapacitySplit(8, 6))
    run(client, lambda p: {"loss": bowl(p), "tracked": p["a"]}, 7, batch=3)
    client.get_next_trials(1)
    assert len(generator(client).surrogate.model.models[0].cells) > 2
    folds = cross_validate(client._generation_strategy.adapter)
    pairs = [
        (fold.observed.data.means_dict["loss"], fold.predicted.means_dict["loss"]) for fold in folds
    ]
    assert np.corrcoef(np.array(pairs).T)[0, 1] > 0.6
    cards = [card for group in client.compute_analyses(display=False) for card in group.flatten()]
    assert len(cards) > 3
    assert [card.blob for card in cards if type(card).__name__ == "ErrorAnalysisCard"] == []


GO_ON = """
import json, sys
import botorch_gpei.integrations.ax
from ax.api.client import Client
client = Client.load_from_json_file(sys.argv[1])
for _ in range(8):
    for index, p in client.get_next_trials(1).items():
        client.complete_trial(index, {"loss": (p["a"] - 1) ** 2 + (p["b"] - 0.5) ** 2})
node = client._generation_strategy.nodes_by_name["ScaledEI"]
settings = node.generator_spec.generator_kwargs["search_settings"]
print(json.dumps([index, client.get_best_parameterization()[0], settings]))
"""


def test_a_saved_client_goes_on_in_a_new_process(tmp_path):
    client = make(omega=1.75, incumbent="cell", split=HypercubeSplit(1.5, 50), device="cpu")
    early = run(client, lambda p: {"loss": bowl(p)}, 6)
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    command = [sys.executable, "-c", GO_ON, path]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    last, best, settings = json.loads(output.splitlines()[-1])
    assert (last, settings["omega"], settings["incumbent"]) == (13, 1.75, "cell")
    assert {1.5, 50} < set(settings["split"].values())
    assert bowl(best) < min(0.2, *map(bowl, early))


def test_a_client_saved_by_the_first_release_goes_on():
    client = Client.load_from_json_file(str(DATA / "ax-client-v1.json"))
    assert list(client.get_next_trials(1)) == [6]
    acquisition = generator(client)._acquisition.acqf
    assert acquisition.omega == 1.75 and acquisition.model.split == CapacitySplit(4, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"omega": lambda n: 1}, "cannot save"),
        ({"omega": -1}, "positive"),
        ({"device": "cuda:99"}, "not available"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        generation_strategy(**options)
