from unittest.mock import patch

import torch
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.core.parameter import ParameterType, RangeParameter

from botorch_gpei import LogScaledExpectedImprovement
from botorch_gpei.integrations.ax import generation_strategy
from botorch_gpei.migrations.ax_clients import ScaledImprovementAcquisition

PLANE = [RangeParameterConfig(name=n, bounds=(-2, 3), parameter_type="float") for n in ("a", "b")]
GRID = [
    RangeParameterConfig(name="n", bounds=(0, 9), parameter_type="int"),
    ChoiceParameterConfig(name="k", values=list("xyz"), parameter_type="str", is_ordered=False),
]


def make(parameters=PLANE, objective="-loss", where=None, outcomes=None, logit=False, **options):
    """With `logit`, the space has one more parameter, which the search cannot take."""
    client = Client()
    client.configure_experiment(parameters=parameters, parameter_constraints=where)
    if logit:
        share = RangeParameter("share", ParameterType.FLOAT, 0.1, 0.9, logit_scale=True)
        client._experiment.search_space.add_parameter(share)
    client.configure_optimization(objective=objective, outcome_constraints=outcomes)
    client.set_generation_strategy(
        generation_strategy(**{"seed": 0, "initial_trials": 5} | options)
    )
    return client


def hurried(client):
    """Ax's optimisers with little effort."""
    effort = {"raw_samples": 16, "num_restarts": 2, "options": {"n_burnin": 50, "maxiter": 10}}
    spec = client._generation_strategy.nodes_by_name["ScaledEI"].generator_spec
    spec.generator_gen_kwargs["model_gen_options"] = {"optimizer_kwargs": effort}
    return client


def bowl(p):
    return (p["a"] - 1) ** 2 + (p["b"] - 0.5) ** 2


def run(client, report, rounds, batch=1):
    asked = []
    for _ in range(rounds):
        for index, parameters in client.get_next_trials(batch).items():
            client.complete_trial(index, report(parameters))
            asked.append(parameters)
    return asked


def spy(owner, name):
    return patch.object(owner, name, autospec=True, side_effect=getattr(owner, name))


def told(observe):
    """Every row of X, Y and Yvar that a spy on `Search.observe` has seen."""
    return torch.cat([torch.cat(call.args[1:], -1) for call in observe.call_args_list]).numpy()


def without_search(client):
    """The strategy as the first release saved it."""
    spec = client._generation_strategy.nodes_by_name["ScaledEI"].generator_spec
    spec.generator_enum = Generators.BOTORCH_MODULAR
    settings = spec.generator_kwargs.pop("search_settings")
    spec.generator_kwargs |= {
        "botorch_acqf_class": LogScaledExpectedImprovement,
        "botorch_acqf_options": {name: settings[name] for name in ("omega", "incumbent")},
        "acquisition_class": ScaledImprovementAcquisition,
        "acquisition_options": {"seed": settings["seed"]},
    }
    return client


def generator(client):
    return client._generation_strategy.adapter.generator


def loss(p):
    return {"loss": bowl(p)}


def on_grid(p):
    return {"loss": (p["n"] - 4) ** 2 / 4 + 2 * (p["k"] != "y")}
