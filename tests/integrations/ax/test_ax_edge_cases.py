"""Ax inputs that once went wrong, on the search and on the route of Ax's own optimisers."""

import json
from unittest.mock import patch

import pytest
import torch
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.api.configs import RangeParameterConfig
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig
from ax_helpers import GRID, PLANE, bowl, hurried, loss, make, on_grid, run, without_search
from botorch.models import SingleTaskGP
from botorch.models.transforms import Bilog, Warp
from gpytorch.kernels import LinearKernel, RBFKernel, RQKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood
from helpers import DATA

from botorch_gpei import PartitionedGP
from botorch_gpei.integrations.ax import generation_strategy

ROUTES = {
    "search": {},
    "parameter constraint": {"where": ["a + b <= 4"]},
    "outcome constraint": {"outcomes": ["cost <= 2"]},
    "logit scale": {"logit": True},
}
routes = pytest.mark.parametrize("route", ROUTES.values(), ids=ROUTES)


def mixed(p):
    return {"loss": bowl(p) + on_grid(p)["loss"], "cost": p["a"]}


def distinct(points):
    return len({tuple(p.values()) for p in points})


@pytest.mark.parametrize("seed", range(4))
def test_a_batch_on_a_grid_has_distinct_trials(seed):
    client = make(GRID, seed=seed, initial_trials=8)
    run(client, on_grid, 10)
    assert distinct(client.get_next_trials(6).values()) == 6


def test_a_client_of_the_first_release_gets_a_batch_of_a_mixed_space_under_a_limit():
    client = hurried(without_search(make([*PLANE, GRID[1]], outcomes=["cost <= 2"])))
    run(client, lambda p: mixed(p | {"n": 4}), 5)
    ((generated,),) = client._generation_strategy.gen(client._experiment, n=2)
    assert distinct([arm.parameters for arm in generated.arms]) == 2


@routes
def test_one_generator_run_holds_three_points_of_a_mixed_space(route):
    small = RangeParameterConfig(name="n", bounds=(3, 4), parameter_type="int")
    client = make([*PLANE, small, GRID[1]], **route)
    run(client, mixed, 5)
    if route:
        hurried(client)
    ((generated,),) = client._generation_strategy.gen(client._experiment, n=3)
    points = [arm.parameters for arm in generated.arms]
    assert distinct(points) == 3
    assert all(client._experiment.search_space.check_membership(p) for p in points)


@pytest.mark.parametrize("fixed", [{"a": 0.5, "b": 0.5}, {"a": 3.0}, {"a": 0.7, "b": 0.3}])
@pytest.mark.parametrize("free", [0, 1])
@pytest.mark.parametrize("searching", [True, False], ids=["search", "first release"])
def test_parameters_may_be_fixed_on_the_edge_of_a_constraint(fixed, free, searching):
    other = RangeParameterConfig(name="c", bounds=(0, 1), parameter_type="float")
    client = make(PLANE + [other] * free, where=["a + b <= 1"])
    run(client, loss, 5)
    if not searching:
        hurried(without_search(client))
    (p,) = client.get_next_trials(1, fixed_parameters=fixed).values()
    assert fixed.items() <= p.items() and p["a"] + p["b"] == pytest.approx(1, abs=1e-8)


def on_a_missing_device(path, tmp_path):
    text = json.dumps(json.loads(path.read_text()))
    moved = text.replace('"torch_device", "value": "cpu"', '"torch_device", "value": "cuda:99"')
    assert moved != text
    (tmp_path / "moved.json").write_text(moved)
    return Client.load_from_json_file(str(tmp_path / "moved.json"))


def test_a_client_saved_on_a_missing_device_goes_on_with_a_warning(tmp_path):
    run(client := make(device="cpu"), loss, 6)
    client.save_to_json_file(str(path := tmp_path / "here.json"))
    with pytest.warns(UserWarning, match="cuda:99.*on the CPU"):
        client = on_a_missing_device(path, tmp_path)
    assert client.get_next_trials(1) == Client.load_from_json_file(str(path)).get_next_trials(1)


def test_a_client_of_the_first_release_on_a_missing_device_takes_a_new_strategy(tmp_path):
    client = on_a_missing_device(DATA / "ax-client-v1.json", tmp_path)
    client.set_generation_strategy(generation_strategy(0, device="cpu"))
    assert list(client.get_next_trials(1)) == [6]


@routes
def test_a_step_leaves_the_global_generators_as_they_were(route):
    client = make([*PLANE, GRID[1]], device="cpu", **route)
    run(client, lambda p: mixed(p | {"n": 4}), 5)
    if route:
        hurried(client)
    gpus, before = ["first", "second"], torch.get_rng_state()

    def reseed(seed):
        gpus[:] = seed, seed

    with patch.multiple(
        torch.cuda,
        device_count=lambda: 2,
        is_initialized=lambda: True,
        manual_seed_all=reseed,
        get_rng_state=gpus.__getitem__,
        set_rng_state=lambda state, index: gpus.__setitem__(index, state),
    ):
        client.get_next_trials(1)
    assert gpus == ["first", "second"] and torch.equal(torch.get_rng_state(), before)


def fitted(kind=PartitionedGP, **options):
    run(client := make(), loss, 5)
    spec = SurrogateSpec(model_configs=[ModelConfig(kind, **options)])
    return Generators.BOTORCH_MODULAR(client._experiment, surrogate_spec=spec).botorch_model


@pytest.mark.parametrize(
    ("name", "value", "module"),
    [
        ("covar_module_class", LinearKernel, "covar_module"),
        ("input_transform_classes", [Warp], "input_transform"),
        ("outcome_transform_classes", [Bilog], "outcome_transform"),
        ("likelihood_class", GaussianLikelihood, "likelihood"),
    ],
)
def test_a_model_config_is_honoured(name, value, module):
    model = fitted(**{name: value})
    assert type(getattr(model, module)) is (value[0] if isinstance(value, list) else value)


@pytest.mark.parametrize("mll", [ExactMarginalLogLikelihood, LeaveOneOutPseudoLikelihood])
def test_a_model_config_gives_the_model_that_it_gives_with_the_stock_class(mll):
    options = {"covar_module_class": RQKernel, "likelihood_class": GaussianLikelihood}
    X = torch.tensor([[0.3, 0.4], [2.0, -1.0]], dtype=torch.float64)
    pair = (fitted(kind, mll_class=mll, **options) for kind in (PartitionedGP, SingleTaskGP))
    torch.testing.assert_close(*(model.posterior(X).mean for model in pair))


def test_a_kernel_in_the_model_options_is_used():
    short = RBFKernel()
    short.lengthscale = 0.05
    X = torch.tensor([[0.3, 0.4], [2.0, -1.0]], dtype=torch.float64)
    given, default = fitted(model_options={"covar_module": short}), fitted()
    assert not torch.allclose(given.posterior(X).mean, default.posterior(X).mean)
