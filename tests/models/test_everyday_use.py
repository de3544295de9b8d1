"""Data with flaws, beside the same data without them; the direct posterior; memory over a loop."""

import gc
from copy import deepcopy
from itertools import product

import pytest
import torch
from ax.utils.sensitivity.derivative_gp import posterior_derivative
from botorch import settings
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.optim.fit import fit_gpytorch_mll_torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from helpers import fitted, uniform, unit_box, wavy
from torch.testing import assert_close

from botorch_gpei import CapacitySplit, LogScaledExpectedImprovement, PartitionedGP
from botorch_gpei.models.cells.factor_cache import Slots
from botorch_gpei.models.fit import fitting, hyperparameters, model_fit
from botorch_gpei.models.view import unit_view

T = uniform(300, 3, seed=50)


def smooth(X):
    return (4 * X[:, :1]).sin() + (3 * X[:, 1:2]).cos()


def noisy(X, seed):
    return smooth(X) + 0.1 * (uniform(len(X), 1, seed=seed + 9) - 0.5)


@torch.no_grad()
def error(model, points=T, truth=smooth(T)):  # noqa: B008
    return (model.posterior(points).mean - truth).square().mean().sqrt()


@pytest.mark.parametrize("n", [40, 150])
@pytest.mark.parametrize("wobble", [1e-2, 1e-3, 1e-6])
def test_an_input_that_was_held_still_costs_about_what_it_costs_the_stock_model(wobble, n):
    errors = []
    for seed in range(3):
        X = uniform(n, 3, seed=seed)
        X[:, 2] = 0.5 + wobble * (X[:, 2] - 0.5)
        ours, stock = (fitted(kind(X, noisy(X, seed))) for kind in (PartitionedGP, SingleTaskGP))
        errors.append([error(ours), error(fitted(ours)), error(stock)])
    first, again, stock = torch.tensor(errors).mean(0)
    assert max(first, again) < 1.25 * stock < 0.9 * smooth(T).std()


@pytest.mark.parametrize("n", [40, 300])
@pytest.mark.parametrize("seed", range(2))
def test_an_input_of_a_small_range_that_matters_is_learned(seed, n):
    X, unit = uniform(n, 3, seed=seed), T.new_tensor([1e-3, 1.0, 1.0])
    Y = noisy(X, seed)
    assert_close(
        error(fitted(PartitionedGP(X * unit, Y)), T * unit), error(fitted(PartitionedGP(X, Y)))
    )


@pytest.mark.parametrize("n", [60, 300])
@pytest.mark.parametrize("far", [100.0, -999.0])
@pytest.mark.parametrize("seed", range(2))
def test_one_far_input_costs_the_others_little(seed, far, n):
    X = uniform(n, 3, seed=seed)
    Y, clean = noisy(X, seed), X.clone()
    X[1, 0] = far
    assert error(fitted(PartitionedGP(X, Y))) < 1.5 * error(fitted(PartitionedGP(clean, Y)))


def test_one_wild_result_counts_as_noise(monkeypatch):
    def errors(kind):
        for seed in range(6):
            X = uniform(200, 3, seed=seed)
            X[100:] = 0.5 + 0.1 * X[100:]  # a cluster, which a bend costs little evidence
            yield error(fitted(kind(X, noisy(X, seed) + 10 * (torch.arange(200) == seed)[:, None])))

    stock = sum(errors(SingleTaskGP))
    assert sum(errors(PartitionedGP)) < 0.8 * stock
    monkeypatch.setattr(fitting, "unbent", lambda kernel, data, theta, refit: theta)
    assert sum(errors(PartitionedGP)) > stock


@pytest.mark.parametrize("n", [150, 600])
def test_rounded_results_are_not_followed_up_and_down_their_steps(n, monkeypatch):
    def errors():
        for seed in range(3):
            X = uniform(n // 3, 3, seed=seed).repeat(3, 1)  # the repeats agree exactly
            yield error(
                fitted(PartitionedGP(X, (4 * smooth(X)).round() / 4 + 0.1)), T, smooth(T) + 0.1
            )

    with_the_rule = sum(errors())
    monkeypatch.setattr(model_fit, "with_rounding_noise", lambda rules, model: rules)
    assert with_the_rule < 0.85 * sum(errors())


LINE, BITS = uniform(60, 1, seed=1), uniform(60, 6).round()
GRID, APART = torch.linspace(0, 1, 9).double()[:, None], LINE[(LINE[:, 0] - 0.5).abs() > 0.1]
ONLY_LOOK_ROUNDED = {
    "a short grid": (GRID, (GRID - 0.5) ** 2),
    "a plateau": (LINE, (LINE - 0.8).clamp_min(0) ** 3),
    "verdicts": (APART, APART.round()),
    "a count": (BITS, (BITS[:, 1:] * BITS[:, :-1]).sum(-1, True)),
    "a stated noise": (LINE, (5 * LINE).round(), torch.full_like(LINE, 1e-6)),
}


@pytest.mark.parametrize("data", ONLY_LOOK_ROUNDED.values(), ids=ONLY_LOOK_ROUNDED)
def test_exact_results_that_only_look_rounded_are_met(data):
    X, Y = data[:2]
    assert error(fitted(PartitionedGP(*data)), X, Y) < 0.01 * Y.std()


@pytest.mark.parametrize("seed", range(3))
def test_a_narrow_peak_that_a_few_results_show_is_believed(seed):
    X = uniform(60, 3, seed=seed)
    X[:4] = 0.4 + 0.04 * X[:4]
    Y = noisy(X, seed) + 6 * (-(X - 0.42).square().sum(-1, True) / 0.003).exp()
    assert error(fitted(PartitionedGP(X, Y)), X[:4], Y[:4]) < 0.5


@pytest.mark.parametrize("n", [100, 600])
@pytest.mark.parametrize("split", [{}, {"split": CapacitySplit()}], ids=["chosen", "cells"])
def test_float32_costs_a_fit_with_little_noise_nothing(n, split):
    def answers(model):
        points = T.to(model.train_targets).requires_grad_()
        values = LogScaledExpectedImprovement(model, omega=1)(points[:, None])
        posteriors = model.posterior(points), model.posterior(points[:, None])
        found = [each.flatten() for p in posteriors for each in (p.mean, p.variance.sqrt())]
        assert {each.dtype for each in (*found, values)} == {points.dtype}
        return [each.double() for each in found]

    X = uniform(n, 3).float()
    Y = (smooth(X) + 0.03 * uniform(n, 1, seed=3)).float()
    double = fitted(PartitionedGP(X.double(), Y.double(), **split))
    expected = answers(double)
    for model in (fitted(PartitionedGP(X, Y, **split)), double.float()):
        assert_close(answers(model), expected, rtol=1e-3, atol=2e-5)


@pytest.mark.parametrize("n", [20, 300])
def test_a_few_adam_steps_leave_about_the_stock_error(n):
    errors = torch.zeros(2)
    for seed, (place, kind) in product(range(3), enumerate((PartitionedGP, SingleTaskGP))):
        model = kind(X := uniform(n, 3, seed=seed), noisy(X, seed))
        fit_gpytorch_mll_torch(ExactMarginalLogLikelihood(model.likelihood, model), step_limit=30)
        errors[place] += error(model)
    assert errors[0] < 1.5 * errors[1]


@pytest.mark.parametrize("kernel", [None, ScaleKernel(RBFKernel())], ids=["default", "tied"])
def test_many_inputs_get_the_newton_steps_of_the_plain_hessian(kernel, monkeypatch):
    X = (uniform(30, 200) < 0.3).double()
    Y, found = X[:, :4].sum(-1, True) + 0.1 * uniform(30, 1, seed=1), []
    for few in (128, 1000):
        monkeypatch.setattr(hyperparameters, "_FEW_PARAMETERS", few)
        found.append(fitted(PartitionedGP(X, Y, covar_module=deepcopy(kernel))).state_dict())
    assert_close(*found, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("shape", [(2,), (1, 2), (7, 2), (5, 1, 2), (2, 3, 4, 2)])
@pytest.mark.parametrize("n", [30, 200])
@pytest.mark.parametrize("transforms", ["default", "normalize", "log"])
def test_a_fitted_gp_has_the_stock_posterior_and_its_gradient(transforms, n, shape):
    X, Y = uniform(n, 2), smooth(uniform(n, 2)) + 3 + 0.1 * uniform(n, 1, seed=1)
    options = {"normalize": {"input_transform": Normalize(2)}, "log": {"outcome_transform": Log()}}
    model = fitted(PartitionedGP(X, Y, **options.get(transforms, {})))
    modules = model.likelihood, model.covar_module, model.mean_module
    answers = []
    for each in (model, SingleTaskGP(X, Y, None, *modules, **options.get(transforms, {}))):
        points = uniform(*shape, seed=3).requires_grad_()
        posterior = each.posterior(torch.atleast_2d(points) if each is not model else points)
        sample = posterior.rsample_from_base_samples(
            torch.Size([1]), uniform(1, *posterior.base_sample_shape)
        )
        answers.append([posterior.variance, sample, *torch.autograd.grad(sample.sum(), points)])
    assert_close(*answers, rtol=1e-6, atol=1e-7)


def test_that_posterior_stays_lazy_at_many_points():
    model, points = fitted(PartitionedGP(*wavy(30, 2))), uniform(60_000, 2)  # dense: 29 GB
    many, few = model.posterior(points), model.posterior(points[:9])
    assert_close((many.mean[:9], many.variance[:9]), (few.mean, few.variance))


def test_that_posterior_takes_a_transform_and_has_second_derivatives():
    model = fitted(PartitionedGP(*wavy(30, 2)))
    flipped = ScalarizedPosteriorTransform(T.new_tensor([-2.0]))
    points = uniform(3, 2, seed=2).requires_grad_()
    assert_close(
        model.posterior(points, posterior_transform=flipped).mean, -2 * model.posterior(points).mean
    )
    assert torch.autograd.gradgradcheck(lambda X: model.posterior(X).variance, points)
    with settings.propagate_grads():
        model.posterior(points).mean.sum().backward()
    assert model.covar_module.raw_lengthscale.grad.abs().min() > 0


@pytest.mark.parametrize("n", [30, 200])
def test_ax_gets_the_slope_of_one_gp_and_an_error_from_cells(n):
    X = uniform(n, 3)
    model = fitted(PartitionedGP(X, noisy(X, 0)))
    points = T[:4].clone().requires_grad_()
    found = posterior_derivative(model, points, "matern").mean * model.outcome_transform.stdvs
    (expected,) = torch.autograd.grad(model.posterior(points).mean.sum(), points)
    assert_close(found, expected, rtol=1e-4, atol=1e-5)
    cells = fitted(PartitionedGP(X, noisy(X, 0), split=CapacitySplit(16, 4)))
    with pytest.raises(UnsupportedError, match="several cells"):
        posterior_derivative(cells, points, "matern")


def test_a_default_stock_state_names_the_kernel_with_which_it_loads():
    X = uniform(20, 3)
    stock = fitted(SingleTaskGP(X, noisy(X, 0)))
    with pytest.raises(RuntimeError, match="get_covar_module_with_dim_scaled_prior"):
        PartitionedGP(X, noisy(X, 0)).load_state_dict(stock.state_dict())
    ours = PartitionedGP(X, noisy(X, 0), covar_module=get_covar_module_with_dim_scaled_prior(3))
    ours.load_state_dict(stock.state_dict())
    assert_close(ours.posterior(T).mean, stock.posterior(T).mean)


@pytest.mark.parametrize("bounds", [None, unit_box(3)])
@pytest.mark.parametrize("seed", range(3))
def test_values_that_are_put_back_give_the_cells_back(seed, bounds):
    X = uniform(100, 3, seed=seed)
    model, twin = (
        fitted(PartitionedGP(X, noisy(X, seed), bounds=bounds, split=CapacitySplit(24, 8)))
        for _ in range(2)
    )
    kernel, mean = model.covar_module, model.mean_module
    edits = [(kernel, "lengthscale"), (kernel, "outputscale"), (mean, "constant")]
    old = [getattr(*edit).detach().clone() for edit in edits]
    for factor in (3.0, 0.5, 1.0):
        for i in uniform(3, seed=seed + int(2 * factor)).argsort():
            before = model.posterior(T).mean
            setattr(*edits[i], factor * old[i])
            assert not torch.equal(model.posterior(T).mean, before)
    for _ in range(2):
        assert torch.equal(model.posterior(T).variance, twin.posterior(T).variance)
        for each in (model, twin):
            each.update(T[:5], smooth(T[:5]))


@pytest.mark.parametrize("distinct", [40, 1500])
def test_replicates_that_come_in_bulk_are_pooled_as_those_that_come_later(distinct):
    X = uniform(distinct, 3)[(7 * torch.arange(1500)) % distinct]
    Y, options = (
        noisy(X, 0),
        {"bounds": unit_box(3), "standardize": False, "split": CapacitySplit()},
    )
    at_once = PartitionedGP(X, Y, **options).update(X[:9], Y[:9] + 1)
    in_parts = PartitionedGP(X[:900], Y[:900], **options).update(X[900:], Y[900:])
    in_parts.update(X[:9], Y[:9] + 1)
    rows = [unit_view(each).core.cache.partition.data.rows for each in (at_once, in_parts)]
    assert len(rows[0]) == distinct
    assert_close(*((each.U, each.y, each.count, each.scatter) for each in rows))


def test_assigning_the_split_that_a_model_has_changes_nothing():
    X = uniform(400, 3)
    model = fitted(PartitionedGP(X, noisy(X, 0)))
    before = model.posterior(T).mean
    model.split = model.split
    assert len(model.cells) == 1 and torch.equal(model.posterior(T).mean, before)


@pytest.mark.parametrize("options", [{}, {"split": CapacitySplit()}], ids=["one GP", "cells"])
def test_a_loops_old_models_keep_no_factors_and_those_in_use_answer_as_before(options):
    def held():
        return sum(each.L.numel() for each in gc.get_objects() if type(each) is Slots)

    X = uniform(520, 3)
    gc.collect()
    gc.disable()
    try:
        before, sizes = held(), []
        kept = fitted(PartitionedGP(X, noisy(X, 0), **options))
        expected = kept.posterior(T).variance
        for _ in range(3):
            model = ModelListGP(fitted(PartitionedGP(X, noisy(X, 1), **options)))
            model.posterior(T)
            sizes.append(held() - before)
    finally:
        gc.enable()
    assert 0 < sizes[2] == sizes[0]
    assert_close(kept.posterior(T[:3]).variance, expected[:3])
    twin = fitted(PartitionedGP(X, noisy(X, 0), **options))
    for each in (kept, twin):
        each.update(T[:2], smooth(T[:2]))
    assert_close(kept.posterior(T).variance, twin.posterior(T).variance)
