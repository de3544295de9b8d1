"""The default model's choice between one GP and cells of some width, and what follows from it."""

import math
import pickle
from copy import deepcopy
from functools import cache

import pytest
import torch
from botorch.cross_validation import efficient_loo_cv
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from helpers import dense_gp, fitted, inside, matern, uniform, unit_box
from torch.testing import assert_close

from botorch_gpei import (
    CapacitySplit,
    LogScaledExpectedImprovement,
    PartitionedGP,
    Search,
    fit_partitioned_gp,
    optimize_acqf_cellwise,
)
from botorch_gpei.models.cells import factor_cache, unit
from botorch_gpei.models.fit import model_fit, width
from botorch_gpei.models.fit.hyperparameters import Hyperparameters
from botorch_gpei.models.tensor_table import spaced
from botorch_gpei.models.view import unit_view

NARROW = {"split": CapacitySplit()}


def normal(n, seed):
    return torch.randn(n, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def smooth(X):
    return torch.sin(3 * X[:, 0] + 2 * X[:, 1]) + (X[:, 2] - X[:, 3]).square() + X[:, 4] * X[:, 0]


def uneven(X):
    """Flat and quiet on the left, and rough on the right."""
    return X[:, 0] ** 4 * torch.sin(25 * X[:, 0] ** 2) * torch.cos(9 * X[:, 1])


def smooth_data(n, seed=0):
    X = uniform(n, 5, seed=seed)
    return X, (smooth(X) + 0.05 * normal(n, seed))[:, None]


def uneven_data(n, seed=0):
    X = uniform(n, 2, seed=seed)
    return X, (uneven(X) + (0.001 + 0.05 * X[:, 0] ** 4) * normal(n, seed))[:, None]


def error(model, f):
    T = uniform(1000, model.train_inputs[0].shape[-1], seed=99)
    return float((model.posterior(T).mean[:, 0].detach() - f(T)).square().mean().sqrt())


def log_loss(model, T, Y):
    found = model.posterior(T, observation_noise=True)
    squares = (found.mean - Y).square() / found.variance
    return float((squares + (2 * math.pi * found.variance).log()).mean() / 2)


def moments(model, T):
    found = model.posterior(T, observation_noise=True)
    return found.mean, found.variance


def choice(model):
    state = unit_view(model).core.state
    return len(state.theta), state.halo, state.shared


@pytest.fixture
def small_one_gp(monkeypatch):
    """So that a few hundred rows stand for thousands."""
    for module in (unit, model_fit):
        monkeypatch.setattr(module, "MOST_UNSPLIT", 400)


@cache
def _wide():
    model = fitted(PartitionedGP(*uneven_data(700), bounds=unit_box(2)))
    assert choice(model)[0] > 1 and choice(model)[1] > 64
    return model


@pytest.fixture
def wide():
    return deepcopy(_wide())


@pytest.mark.parametrize("seed", range(3))
def test_smooth_data_get_the_accuracy_of_one_exact_gp(seed):
    data = smooth_data(600, seed)
    ours, exact, narrow = (
        error(fitted(PartitionedGP(*data, **options)), smooth)
        for options in ({}, {"split": None}, NARROW)
    )
    assert ours < 1.05 * exact < narrow


def test_one_gp_that_the_fit_chose_is_the_stock_gp_with_its_modules():
    model = fitted(PartitionedGP(*(data := smooth_data(400))))
    stock = SingleTaskGP(*data, None, model.likelihood, model.covar_module, model.mean_module)
    T = uniform(20, 5, seed=3)
    assert_close(moments(model, T), moments(stock, T))
    assert_close(*(each.posterior(T).covariance_matrix for each in (model, stock)))
    assert_close(*(efficient_loo_cv(each).posterior.mean for each in (model, stock)))

    X, Y = uniform(4, 2, 5, seed=4), uniform(4, 2, 1, seed=5)
    ours, theirs = (each.condition_on_observations(X, Y) for each in (model, stock))
    assert_close(moments(ours, T), moments(theirs, T), rtol=1e-5, atol=1e-6)
    assert ours.prediction_strategy is None  # in which GPyTorch keeps a factor for each fantasy

    X, Y = data[0].requires_grad_(), data[1]
    tracked = fitted(PartitionedGP(X, Y))
    assert torch.autograd.grad(tracked(T).mean.sum(), X)[0].abs().sum() > 0


@pytest.mark.parametrize("seed", range(3))
def test_uneven_data_keep_their_cells_and_the_lead_that_those_give(seed):
    data, test = uneven_data(600, seed), uneven_data(1000, 50)
    ours, exact = (fitted(PartitionedGP(*data, **options)) for options in ({}, {"split": None}))
    assert len(ours.cells) > 1
    assert log_loss(ours, *test) < log_loss(exact, *test) - 0.5
    assert error(ours, uneven) < 1.05 * error(exact, uneven)


@pytest.mark.parametrize("seed", range(2))
def test_beyond_one_gp_the_cells_predict_from_more_rows_than_they_are_fitted_to(seed, small_one_gp):
    data = smooth_data(1000, seed)
    ours, narrow = (fitted(PartitionedGP(*data, **options)) for options in ({}, NARROW))
    assert len(ours.cells) > 1 and error(ours, smooth) < 0.85 * error(narrow, smooth)
    assert min(len(cell.gp.train_targets) for cell in ours.cells) > 192
    assert {len(c.gp.train_targets) - c.num_observations for c in narrow.cells} == {64}


@pytest.mark.parametrize("seed", range(2))
def test_an_input_that_the_first_sample_misses_is_found_on_more_rows(seed, monkeypatch):
    def f(X):
        return 3 * torch.sin(3 * X[:, 0]) + 0.4 * (7 * (X[:, 1:3] - 0.5)).cos().prod(-1)

    X, sample = uniform(600, 4, seed=seed), spaced(600, 256, "cpu")
    X[sample, 1] = 0.5 + math.pi / 14 * (
        1 - 2 * (sample % 2).double()
    )  # the second term is 0 there
    Y = (f(X) + 0.1 * normal(600, 1))[:, None]
    assert error(fitted(PartitionedGP(X, Y)), f) < 0.07
    monkeypatch.setattr(model_fit, "_LONGEST_START", math.inf)
    assert error(fitted(PartitionedGP(X, Y)), f) > 0.15


def test_the_scores_are_those_of_leaving_each_row_out(monkeypatch):
    X, Y = smooth_data(330)
    core = unit_view(fitted(PartitionedGP(X, Y, bounds=unit_box(5), **NARROW))).core
    cell, theta = core.all_cells()[1:2], core.state.theta[1]
    lower, upper, anchor = core.lower[1], core.upper[1], core.state.anchor[1, :5].exp()
    order = ((X.clamp(lower, upper) - X) / anchor).norm(dim=-1).argsort(stable=True)
    own, y = int(core.observations[1]), core.standardize(Y[:, 0]) - theta[-1]

    def kernel(A, B):
        return theta[-3].exp() * matern(A, B, theta[:5].exp())

    def by_hand(rows):
        errors = []
        for i in range(own):
            rest, left = torch.cat([rows[:i], rows[i + 1 :]]), rows[i : i + 1]
            errors.append(y[left] - dense_gp(X[rest], y[rest], theta[-2].exp(), X[left], kernel)[0])
        return float(torch.cat(errors).square().mean().sqrt().log())

    monkeypatch.setattr(width, "_CALIBRATION", 0.0)
    expected = {halo: by_hand(order[: own + halo]) for halo in (64, 192)}
    assert width.Probes(core, cell).scores(theta[None]) == pytest.approx(expected, abs=1e-4)


def test_a_wide_cell_is_its_own_exact_gp_also_if_its_factor_was_not_kept(wide, monkeypatch):
    T = uniform(200, 2, seed=4)
    monkeypatch.setattr(factor_cache, "_KEPT_WIDE_ELEMENTS", 1)
    forgetful = PartitionedGP(*uneven_data(700), bounds=unit_box(2))
    forgetful.load_state_dict(wide.state_dict())
    assert_close(moments(forgetful, T), moments(wide, T))
    for cell in wide.cells:
        points = T[inside(cell, T, unit_box(2))]
        ours, theirs = wide.posterior(points), cell.gp(points)
        assert_close(ours.mean[:, 0], theirs.mean * wide.output_scale + wide.output_shift)
        assert_close(ours.variance[:, 0], theirs.variance * wide.output_scale**2)


def test_a_halo_ends_where_the_results_are_of_another_kind(monkeypatch):
    def cliff(n, seed):
        X = uniform(n, 2, seed=seed)
        high = X[:, 0] > 0.6
        y = torch.where(high, 1 + torch.sin(9 * X[:, 1]), 0.01 * X[:, 1])
        return X, (y + (0.001 + 0.1 * high) * normal(n, seed))[:, None]

    model = fitted(PartitionedGP(*cliff(700, 0)))
    halos = [len(cell.gp.train_targets) - cell.num_observations for cell in model.cells]
    assert 64 <= min(halos) < max(halos) == choice(model)[1]
    assert log_loss(model, *cliff(1000, 5)) < -2
    monkeypatch.setattr(factor_cache, "believed", lambda white, first: white == white)
    credulous = PartitionedGP(*cliff(700, 0))
    credulous.load_state_dict(model.state_dict())
    assert log_loss(credulous, *cliff(1000, 5)) > 10


def test_wide_cells_take_new_results_as_a_rebuild_would_and_can_be_stored(wide):
    (X, Y), (more, results), T = uneven_data(700), uneven_data(300, 7), uniform(50, 2, seed=4)
    before = len(wide.cells)
    for part in range(0, 300, 100):
        wide.update(more[part : part + 100], results[part : part + 100])
    fit_partitioned_gp(wide, growth=0.1)
    rebuilt = PartitionedGP(torch.cat([X, more]), torch.cat([Y, results]), bounds=unit_box(2))
    rebuilt.load_state_dict(wide.state_dict())
    assert len(wide.cells) > before and choice(rebuilt) == choice(wide)
    for twin in (rebuilt, pickle.loads(pickle.dumps(wide))):
        assert_close(moments(twin, T), moments(wide, T))
    with pytest.raises(ValueError, match="'choice' must have"):
        rebuilt.load_state_dict(wide.state_dict() | {"choice": torch.tensor([10**9, 0, 0])})

    given = PartitionedGP(X, Y, bounds=unit_box(2), **NARROW)
    given.load_state_dict(wide.state_dict())
    assert {len(c.gp.train_targets) - c.num_observations for c in given.cells} == {64}


def test_wide_cells_serve_fantasies_paths_and_the_cellwise_search(wide):
    torch.manual_seed(0)
    x = uniform(1, 2, seed=5) / 10 + 0.8
    fantasy = wide.fantasize(x[None], SobolQMCNormalSampler(torch.Size([1])))
    result = wide.outcome_transform.untransform(fantasy.train_targets[0, 0, -1:, None])[0]
    real = wide.condition_on_observations(x, result)
    assert_close(
        fantasy.posterior(x + 0.01).mean[0, 0], real.posterior(x + 0.01).mean, rtol=0, atol=1e-3
    )

    T = uniform(30, 2, seed=6)
    draws, posterior = draw_matheron_paths(wide, torch.Size([400]))(T), wide.posterior(T)
    deviation = posterior.variance[:, 0].sqrt()
    assert ((draws.mean(0) - posterior.mean[:, 0]).abs() < 0.5 * deviation).all()

    acquisition = LogScaledExpectedImprovement(wide)
    assert optimize_acqf_cellwise(acquisition)[1] >= acquisition(uniform(2000, 1, 2)).max()


def test_one_gp_that_outgrows_its_limit_goes_on_in_wide_cells_that_share_values(small_one_gp):
    X, Y = smooth_data(560)
    model = fitted(PartitionedGP(X[:300], Y[:300], bounds=unit_box(5)))
    assert len(model.update(X[300:400], Y[300:400]).cells) == 1
    before = error(model, smooth), model.covar_module.lengthscale.clone()
    assert len(model.update(X[400:], Y[400:]).cells) > 1 and error(model, smooth) < before[0]
    lengthscales = fit_partitioned_gp(model, growth=0.1).state_dict()["log_lengthscale"]
    assert len(lengthscales.unique(dim=0)) == 1 and error(model, smooth) < before[0]
    assert not torch.allclose(model.covar_module.lengthscale, before[1])


def test_the_choice_is_made_again_once_the_data_have_doubled_also_after_loading():
    X, Y = uneven_data(600)
    order = X[:, 0].argsort()  # the quiet rows come first
    X, Y = X[order], Y[order]
    model = fitted(PartitionedGP(X[:135], Y[:135], bounds=unit_box(2)))
    assert len(model.cells) == 1
    loaded = PartitionedGP(X, Y, bounds=unit_box(2))
    loaded.load_state_dict(model.state_dict())
    for grown in (model.update(X[135:], Y[135:]), loaded):
        assert len(grown.cells) == 1 < len(fit_partitioned_gp(grown, growth=0.1).cells)


def test_each_output_makes_its_own_choice_in_either_dtype():
    X, Y = uneven_data(500)
    Y = torch.cat([Y, (X.sum(-1).sin() + 0.05 * normal(500, 3))[:, None]], -1)
    for dtype in (torch.float64, torch.float32):
        both = fitted(PartitionedGP(X.to(dtype), Y.to(dtype)))
        parts = [both.subset_output([i]) for i in range(2)]
        assert len(parts[1].cells) == 1 < len(parts[0].cells)
        means = torch.cat([part.posterior(X[:9] / 2).mean for part in parts], -1)
        assert_close(both.posterior(X[:9] / 2).mean, means, rtol=0, atol=1e-3)


def ledge(n, seed):
    """Zero on most of the square, but for one result in two hundred."""
    X = uniform(n, 2, seed=seed)
    rare = uniform(n, seed=seed + 100) < 0.005
    return X, (3 * (X[:, 0] - 0.7).clamp_min(0) * (2 + normal(n, seed)) + 0.1 * rare)[:, None]


def trust_equal_results(monkeypatch):
    monkeypatch.setattr(Hyperparameters, "unless_equal", lambda self, *rest: self)


@pytest.mark.parametrize("options", [{}, NARROW])
def test_a_cell_of_equal_results_claims_no_certainty(options, monkeypatch):
    def loss(**options):
        models = (fitted(PartitionedGP(*ledge(700, seed), **options)) for seed in range(2))
        return sum(log_loss(model, *ledge(2000, 9)) for model in models) / 2

    one_gp = loss(split=None)
    assert loss(**options) < one_gp + 0.05
    trust_equal_results(monkeypatch)
    assert loss(**options) > one_gp + 1


def test_nor_does_a_model_or_a_search_whose_first_fit_sees_only_equal_results(monkeypatch):
    def deviations():
        X, T = uniform(2000, 3, seed=2), uniform(500, 3, seed=11)
        flat = fitted(PartitionedGP(X[:6], torch.full_like(X[:6, :1], 0.1)))
        search = Search(unit_box(3), seed=0)
        search.observe(X, ((7 * X).sin().prod(-1, keepdim=True) > 0.85).double())
        return flat.posterior(T).variance.min().sqrt(), search.predict(T)[1].median()

    assert min(deviations()) > 0.01
    trust_equal_results(monkeypatch)
    assert max(deviations()) < 0.001
