"""`state_dict`s: those of earlier releases, ours, and those of a `SingleTaskGP`."""

import json
from copy import deepcopy

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.models.transforms.input import AffineInputTransform
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.means import LinearMean
from helpers import DATA, fitted, uniform, unit_box, wavy
from stored_models import BOX, LATER_OPTIONS, MANY, OPTIONS, PARTLY, T, X, Y, answers, build
from torch.testing import assert_close

from botorch_gpei import PartitionedGP, Search, fit_partitioned_gp
from botorch_gpei.models.fit import fitting
from botorch_gpei.models.fit.priors import Spreads

STORED = json.loads((DATA / "states-0e53b0a.json").read_text())
FORMAT_2 = json.loads((DATA / "states-c150007.json").read_text())
FORMAT_3 = json.loads((DATA / "states-format-3.json").read_text())
CLOSE = {"rtol": 1e-6, "atol": 1e-6}


def tensors(stored):
    return {key: torch.tensor(np.array(value)) for key, value in stored["state"].items()}


def released(name, states=STORED):
    model = build(name)
    model.load_state_dict(tensors(states[name]))
    return model


@pytest.mark.parametrize("name", OPTIONS)
def test_a_format_1_state_predicts_as_it_did_and_can_be_saved_again(name):
    model, again = released(name), build(name)
    assert_close(answers(model), STORED[name]["answers"], **CLOSE)
    again.load_state_dict(model.state_dict())
    assert_close(answers(again), STORED[name]["answers"], **CLOSE)


@pytest.mark.parametrize("name", OPTIONS | LATER_OPTIONS)
@pytest.mark.parametrize("states", [FORMAT_2, FORMAT_3], ids=["format 2", "format 3"])
def test_a_later_state_predicts_as_it_did(name, states):
    assert_close(answers(released(name, states)), states[name]["answers"], **CLOSE)


@pytest.mark.parametrize("name", ["bounds", "sum in bounds", "two outputs in bounds"])
@pytest.mark.parametrize("transform", [Normalize(2), Normalize(2, bounds=BOX)], ids=str)
@pytest.mark.parametrize("strict", [True, False])
def test_a_state_that_had_bounds_loads_into_a_model_with_normalize(name, transform, strict):
    options = {"train_Y": Y} | (OPTIONS | LATER_OPTIONS)[name]() | {"bounds": None}
    model = PartitionedGP(X, input_transform=deepcopy(transform), **options)
    model.load_state_dict(tensors(FORMAT_2[name]), strict=strict)
    assert_close(answers(model), FORMAT_2[name]["answers"], **CLOSE)


def test_the_modules_of_a_state_that_had_bounds_see_the_cube_after_a_users_transform_too():
    halved = AffineInputTransform(2, X.new_full((2,), 2.0), X.new_zeros(2))
    state = tensors(FORMAT_2["sum in bounds"]) | halved.state_dict(prefix="input_transform.")
    model = PartitionedGP(X, Y, input_transform=halved, **OPTIONS["sum in bounds"]())
    model.load_state_dict(state | {"bounds": BOX / 2})
    assert_close(answers(model), FORMAT_2["sum in bounds"]["answers"], **CLOSE)


@pytest.mark.parametrize("name", ["default", "transforms", "cells", "bounds", "two outputs"])
def test_under_the_first_releases_prior_the_default_kernel_is_fitted_as_it_was(name, monkeypatch):
    monkeypatch.setattr(fitting, "Spreads", lambda: Spreads(each=0.7, signal=2.5))
    monkeypatch.setattr(fitting, "_SMOOTH_START", 0.0)
    assert_close(answers(fit_partitioned_gp(build(name))), STORED[name]["answers"], **CLOSE)


@pytest.mark.parametrize("name", ["unscaled rbf", "sum"])
@pytest.mark.parametrize("change", [fitted, lambda model: setattr(model.likelihood, "noise", 0.1)])
def test_a_format_1_stretch_ends_when_the_modules_change(name, change):
    change(model := released(name))
    stock = SingleTaskGP(X, Y, None, model.likelihood, model.covar_module, model.mean_module)
    assert_close(answers(model), answers(stock), **CLOSE)


@pytest.mark.parametrize("name", OPTIONS)
def test_a_state_loads_alone_and_inside_another_module(name):
    model, alone, inside = fit_partitioned_gp(build(name)), build(name), build(name)
    alone.load_state_dict(model.state_dict())
    torch.nn.ModuleList([inside]).load_state_dict(torch.nn.ModuleList([model]).state_dict())
    assert_close([answers(alone), answers(inside)], [answers(model)] * 2)
    assert_close(alone.state_dict(), model.state_dict())


@pytest.mark.parametrize("n", [20, 300])
@pytest.mark.parametrize("given", [False, True])
def test_a_stock_checkpoint_loads_and_predicts_as_the_stock_gp(n, given):
    points, results = wavy(n, 2)
    kernel = ScaleKernel(MaternKernel(ard_num_dims=2))
    stock = SingleTaskGP(points, results, covar_module=kernel, input_transform=Normalize(2))
    kernel.base_kernel.lengthscale, kernel.outputscale, stock.likelihood.noise = 0.4, 2.0, 0.03
    options = {"covar_module": ScaleKernel(MaternKernel(ard_num_dims=2))} if given else {}
    ours = PartitionedGP(points, results, input_transform=Normalize(2), **options)
    ours.load_state_dict(stock.state_dict())
    assert_close(answers(ours), answers(stock))
    stock.load_state_dict(ours.state_dict())


def test_a_changed_entry_sets_that_hyperparameter_in_every_cell():
    model, other = fit_partitioned_gp(build("cells")), build("cells")
    other.load_state_dict(model.state_dict() | {"mean_module.raw_constant": X.new_tensor(0.7)})
    before, after = model.state_dict(), other.state_dict()
    assert (after["mean"] == 0.7).all() and len(before["mean"].unique()) > 2
    assert_close(after["log_lengthscale"], before["log_lengthscale"])


def test_a_state_loads_whichever_rows_state_their_noise():
    partly = fit_partitioned_gp(PartitionedGP(X, Y, PARTLY, split=MANY))
    for Yvar in (None, PARTLY.nan_to_num(2.0)):
        other, back = (PartitionedGP(X, Y, each, split=MANY) for each in (Yvar, PARTLY))
        other.load_state_dict(partly.state_dict())
        back.load_state_dict(other.state_dict())
        assert_close(answers(back), answers(partly))


def test_a_state_that_is_expanded_loads_into_a_batch_of_models():
    model = fit_partitioned_gp(build("default"))
    batch = PartitionedGP(X.expand(3, -1, -1), Y.expand(3, -1, -1))
    expanded = {key: value.expand(3, *value.shape) for key, value in model.state_dict().items()}
    batch.load_state_dict(expanded, strict=False)
    assert_close(batch.posterior(T).mean, model.posterior(T).mean.expand(3, -1, -1))


@pytest.mark.parametrize("change", [{"mean_module": LinearMean(2)}, {"covar_module": RBFKernel()}])
def test_a_state_that_fits_in_part_leaves_nothing_hidden(change):
    model = PartitionedGP(X, Y, **change)
    model.load_state_dict(fit_partitioned_gp(build("default")).state_dict(), strict=False)
    stock = SingleTaskGP(X, Y, None, model.likelihood, model.covar_module, model.mean_module)
    assert_close(*(each.posterior(T).variance for each in (model, stock)))


def test_a_missing_entry_of_the_cells_is_reported():
    state = fit_partitioned_gp(build("cells")).state_dict()
    del state["upper"]
    with pytest.raises(RuntimeError, match=r"Missing key.*upper"):
        build("cells").load_state_dict(state)


def test_a_list_of_models_loads_its_members():
    first, second = (ModelListGP(build("cells"), build("sum")) for _ in range(2))
    for model in first.models:
        fit_partitioned_gp(model)
    second.load_state_dict(first.state_dict())
    assert_close(second.posterior(T).mean, first.posterior(T).mean)


def test_the_model_of_a_search_under_uneven_noise_loads_its_own_state():
    search, points = Search(unit_box(2), seed=0), uniform(200, 2)
    noise = (uniform(200, 1, seed=1) - 0.5) * 3 * points[:, :1] ** 3
    search.observe(points, torch.sin(5 * points[:, 1:]) + noise)
    model = search.model
    assert model.likelihood.noise.max() > 10 * model.likelihood.noise.min()
    before = model.posterior(points)
    model.load_state_dict(model.state_dict())
    after = model.posterior(points)
    assert_close((after.mean, after.variance), (before.mean, before.variance))
