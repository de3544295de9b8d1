"""Our hypervolume class in a generation strategy of Ax's own."""

import pytest
import torch
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax_helpers import PLANE, run, spy

from botorch_gpei import PartitionedGP, qLogScaledExpectedHypervolumeImprovement


def report(p):
    """The front runs along b = 0.5, from a = 0 to the limit at a = 1.2."""
    off = 3 * (p["b"] - 0.5) ** 2
    return {"cost": p["a"] ** 2 + off, "gain": -((p["a"] - 2) ** 2) - off, "heat": p["a"]}


@pytest.mark.filterwarnings("ignore:ObjectiveThreshold is deprecated")
@pytest.mark.parametrize("seed", range(2))
def test_it_finds_a_limited_front_and_survives_saving(seed, tmp_path):
    torch.manual_seed(seed)
    options = {
        "botorch_acqf_class": qLogScaledExpectedHypervolumeImprovement,
        "surrogate_spec": SurrogateSpec(model_configs=[ModelConfig(PartitionedGP)]),
    }
    effort = {"model_gen_options": {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 64}}}
    spec = GeneratorSpec(Generators.BOTORCH_MODULAR, options, effort)
    client = Client()
    client.configure_experiment(parameters=PLANE)
    client.configure_optimization("-cost, gain", ["heat <= 1.2", "cost <= 4", "gain >= -4"])
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode("ours", [spec])]))
    for a, b in (5 * torch.quasirandom.SobolEngine(2, True, seed).draw(24) - 2).tolist():
        point = {"a": a, "b": b}
        client.complete_trial(client.attach_trial(point), report(point))
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    with spy(qLogScaledExpectedHypervolumeImprovement, "forward") as forward:
        asked = run(Client.load_from_json_file(path), report, 2, batch=2)
    assert forward.called
    assert all(-0.2 < p["a"] < 1.3 and abs(p["b"] - 0.5) < 0.3 for p in asked), asked
