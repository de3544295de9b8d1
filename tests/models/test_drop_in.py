"""`PartitionedGP` takes what `SingleTaskGP` takes, and answers as it does."""

import math
from copy import deepcopy

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Bilog, Log, Normalize, Standardize
from botorch.models.transforms.input import (
    AppendFeatures,
    ChainedInputTransform,
    InputPerturbation,
    Log10,
)
from botorch.optim.fit import fit_gpytorch_mll_torch
from gpytorch.constraints import Interval
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import (
    FixedNoiseGaussianLikelihood,
    GaussianLikelihood,
    StudentTLikelihood,
)
from gpytorch.means import ConstantMean, ZeroMean
from gpytorch.priors import LogNormalPrior
from helpers import fitted, inside, stock_twins, uniform, unit_box, wavy
from torch.testing import assert_close

from botorch_gpei import (
    CapacitySplit,
    LogScaledExpectedImprovement,
    PartitionedGP,
    fit_partitioned_gp,
    optimize_acqf_cellwise,
)

U, Y = wavy(20, 2)
X, Y = 1 + U * U.new_tensor([4.0, 0.5]), 30 * Y + 70
T = 0.9 + uniform(3, 4, 2, seed=5) * U.new_tensor([4.2, 0.7])
TWO = torch.cat([Y, 5 + X[:, 1:].square()], -1)
SHIFTS = 0.1 * uniform(4, 2, seed=8)
MANY = CapacitySplit(16, 6)

INPUTS = {
    "none": lambda: None,
    "learned": lambda: Normalize(2),
    "narrow": lambda: Normalize(2, bounds=X.new_tensor([[2.0, 1.1], [3.0, 1.4]])),
    "chain": lambda: ChainedInputTransform(log=Log10([0]), scale=Normalize(2)),
    "one to many": lambda: ChainedInputTransform(a=InputPerturbation(SHIFTS), b=Normalize(2)),
}


def assert_same_posterior(ours, stock, points=T, **options):
    first, second = ours.posterior(points, **options), stock.posterior(points, **options)
    assert_close(first.mean, second.mean)
    assert_close(first.variance, second.variance)
    if hasattr(second, "distribution"):
        assert_close(first.distribution.covariance_matrix, second.distribution.covariance_matrix)


@pytest.mark.parametrize("inputs", INPUTS)
@pytest.mark.parametrize("outcomes", ["default", None, Log])
@pytest.mark.parametrize("results", [Y, TWO], ids=["one", "two"])
def test_one_cell_is_the_stock_gp_with_the_same_modules(inputs, outcomes, results):
    options = {} if outcomes == "default" else {"outcome_transform": outcomes and outcomes()}
    ours, stock = stock_twins(X, results, input_transform=INPUTS[inputs](), **options)
    assert_same_posterior(ours, stock)
    assert_same_posterior(ours, stock, observation_noise=True)
    assert_close(ours.train_inputs, stock.train_inputs)
    assert_close(ours.train_targets, stock.train_targets)
    assert_close(ours(T[0]).mean, stock(T[0]).mean)
    assert_close(ours(T[0]).covariance_matrix, stock(T[0]).covariance_matrix)


@pytest.mark.parametrize("kernel", [MaternKernel, RBFKernel])
@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("lengthscales", [None, 2])
def test_the_modules_show_the_fit(kernel, outputs, lengthscales):
    batch = torch.Size([2] * (outputs - 1))
    base = kernel(ard_num_dims=lengthscales, batch_shape=batch)
    given = ScaleKernel(base, batch_shape=batch)
    results = TWO[:, :outputs] + uniform(20, outputs, seed=2)
    ours = fitted(PartitionedGP(X, results, covar_module=given))
    assert ours.covar_module is given and (base.lengthscale - math.log(2)).abs().min() > 1e-3
    modules = deepcopy((ours.likelihood, ours.covar_module, ours.mean_module))
    stock = SingleTaskGP(X, results, None, *modules)
    assert_close(ours.posterior(T).mean, stock.posterior(T).mean, rtol=1e-4, atol=0)
    last = ours.subset_output([outputs - 1])
    assert_close(last.posterior(T).mean, ours.posterior(T, [outputs - 1]).mean)
    assert_close(last.likelihood.noise, ours.likelihood.noise.view(-1)[-1:])


@pytest.mark.parametrize("kernel", [None, ScaleKernel(RBFKernel(ard_num_dims=2))])
@pytest.mark.parametrize("bounds", [None, unit_box(2)])
def test_with_many_cells_the_kernel_is_that_of_the_incumbents_cell(kernel, bounds):
    points, results = wavy(90, 2)
    options = {"covar_module": deepcopy(kernel), "bounds": bounds, "split": MANY}
    model = fitted(PartitionedGP(points, results, **options))
    best = points[model.posterior(points).mean.argmax()]
    gp = next(cell.gp for cell in model.cells if inside(cell, best, model.bounds))
    on_the_cube = gp.covar_module.base_kernel.lengthscale
    shown = model.covar_module.base_kernel.lengthscale
    assert_close(shown, on_the_cube * (model.bounds[1] - model.bounds[0]))
    assert shown[0, 0] < shown[0, 1]


def test_a_kernel_that_is_not_stationary_sees_the_users_inputs():
    kernel = LinearKernel() + RBFKernel()
    assert_same_posterior(*stock_twins(X, Y, covar_module=kernel.double()))


def test_values_that_are_set_on_the_modules_reach_the_cells():
    ours, stock = stock_twins(X, Y)
    for model in (ours, stock):
        model.likelihood.noise = 0.3
        model.covar_module.base_kernel.lengthscale = X.new_tensor([0.7, 0.2])
        model.mean_module.constant = -1.0
    assert_same_posterior(ours, stock)
    for model in (ours, stock):
        model.train().covar_module = RBFKernel().double()
    assert_same_posterior(ours, stock)


def test_every_cell_keeps_to_the_constraints_of_the_modules():
    def limited(limit):
        noise = GaussianLikelihood(noise_constraint=Interval(1e-8, limit))
        kernel = MaternKernel(ard_num_dims=2, lengthscale_constraint=Interval(1e-3, 200 * limit))
        model = PartitionedGP(*wavy(90, 2), None, noise, kernel, ZeroMean(), split=MANY)
        cells = [cell.gp for cell in fitted(model).cells]
        assert len(cells) > 4 and all(abs(gp.mean_module.constant) < 1e-9 for gp in cells)
        sides = model.bounds[1] - model.bounds[0]
        longest = max((gp.covar_module.base_kernel.lengthscale * sides).max() for gp in cells)
        return max(gp.likelihood.noise.max() for gp in cells), longest

    (noise, lengthscale), (free_noise, free_lengthscale) = limited(1e-3), limited(1.0)
    assert noise <= 1.001e-3 < free_noise and lengthscale <= 0.2001 < free_lengthscale


def test_a_prior_and_a_frozen_parameter_hold():
    kernel = RBFKernel(ard_num_dims=2, lengthscale_prior=LogNormalPrior(math.log(3.0), 0.05))
    likelihood, mean = GaussianLikelihood().requires_grad_(False), ConstantMean()
    likelihood.noise, mean.constant = 0.25, 0.5
    model = fitted(PartitionedGP(X, Y, None, likelihood, kernel, mean.requires_grad_(False)))
    gp = model.cells[0].gp
    assert kernel.lengthscale.flatten().tolist() == pytest.approx([3, 3], rel=0.1)
    assert gp.likelihood.noise[0].item() == pytest.approx(0.25, rel=1e-5)
    assert gp.mean_module.constant.item() == pytest.approx(0.5)


def test_stated_noise_is_that_of_the_stock_gp():
    var = 1 + uniform(20, 2, seed=3)
    ours, stock = stock_twins(X, TWO, train_Yvar=var)
    assert_same_posterior(ours, stock, observation_noise=True)
    assert_same_posterior(ours, stock, observation_noise=0.1 + uniform(3, 4, 2))
    assert_close(ours.likelihood.noise, stock.likelihood.noise)
    assert_same_posterior(*stock_twins(X, Y, likelihood=FixedNoiseGaussianLikelihood(var[:, 0])))


@pytest.mark.parametrize(
    ("name", "transform"),
    [
        ("input_transform", lambda: InputPerturbation(SHIFTS)),
        ("input_transform", lambda: Log10([0])),
        ("outcome_transform", Log),
    ],
)
@pytest.mark.parametrize("training", [False, True])
def test_a_transform_that_is_assigned_later_acts_as_in_the_stock_gp(name, transform, training):
    ours = fitted(PartitionedGP(X, Y))
    modules = deepcopy((ours.likelihood, ours.covar_module, ours.mean_module))
    stock = SingleTaskGP(X, Y, None, *modules)
    for model in (ours, stock):
        setattr(model.train(training), name, transform())
    assert_close([*ours.parameters()], [*stock.parameters()], rtol=0, atol=0)
    assert_same_posterior(ours, stock)


@pytest.mark.parametrize("n", [20, 300])
@pytest.mark.parametrize("kernel", [None, RBFKernel(), LinearKernel() + RBFKernel()])
@pytest.mark.parametrize("keyword", ["bounds", "noise_variance", "standardize"])
def test_each_keyword_is_a_short_way_to_say_what_botorch_says(keyword, kernel, n):
    (points, results), box = wavy(n, 2), X.new_tensor([[-1.0, 0.0], [9.0, 4.0]])
    short, long = {
        "bounds": (box, {"input_transform": Normalize(2, bounds=box)}),
        "noise_variance": (0.3, {"train_Yvar": torch.full_like(results, 0.3)}),
        "standardize": (False, {"outcome_transform": None}),
    }[keyword]
    first, second = (
        fitted(PartitionedGP(3 * points, 5 * results + 2, covar_module=deepcopy(kernel), **options))
        for options in ({keyword: short}, long)
    )
    assert_close(first.state_dict(), second.state_dict())
    assert_close(first.likelihood.noise, second.likelihood.noise)
    assert_same_posterior(first, second, observation_noise=True)


def test_bounds_may_have_a_side_of_no_length():
    flat, box = X * X.new_tensor([1, 0]) + 2, X.new_tensor([[3.0, 2.0], [7.0, 2.0]])
    model = fitted(PartitionedGP(flat, Y, bounds=box))
    assert (model.posterior(flat).mean - Y).std() < 0.3 * Y.std()
    x, _ = optimize_acqf_cellwise(LogScaledExpectedImprovement(model))
    assert torch.equal(x, x.clamp(*box))


def test_appended_features_and_flat_points():
    appended = AppendFeatures(1 + uniform(3, 1))
    assert_same_posterior(*stock_twins(X, Y, input_transform=appended), T[..., :1])
    assert_same_posterior(*stock_twins(X[:, :1], Y), T[0, :, 0])
    model = PartitionedGP(X, Y, outcome_transform=Bilog())
    assert_close(model.posterior(X).rsample(torch.Size([99])).median(0).values, Y, rtol=0.3, atol=0)


@pytest.mark.parametrize("inputs", ["none", "learned"])
def test_the_box_grows_with_the_data(inputs):
    ours, stock = stock_twins(X, Y, input_transform=INPUTS[inputs]())
    far, results = X[:3] * X.new_tensor([[3.0], [2.0], [-1.0]]), Y[:3]
    stock.posterior(T)
    assert_same_posterior(ours.update(far, results), stock.condition_on_observations(far, results))
    assert (far.clamp(*ours.bounds) - far).abs().max() < 1e-12


def test_many_cells_keep_their_answers_when_the_box_grows():
    model = fit_partitioned_gp(PartitionedGP(*wavy(90, 2), split=CapacitySplit(16, 0)))
    points = 0.4 * uniform(30, 2, seed=3)
    before = model.posterior(points)
    after = model.update(X.new_tensor([[3.0, 2.0]]), X.new_zeros(1, 1)).posterior(points)
    assert_close((after.mean, after.variance), (before.mean, before.variance))


def test_the_cellwise_search_covers_a_box_beyond_the_data():
    points = 0.3 + 0.3 * uniform(60, 2)
    model = fitted(PartitionedGP(points, points.sum(-1, True), split=MANY))
    acquisition = LogScaledExpectedImprovement(model, omega=0.3)
    x, value = optimize_acqf_cellwise(acquisition, bounds=unit_box(2))
    assert x.min() > 0.7 and value >= acquisition(uniform(500, 1, 2)).max()


@pytest.mark.parametrize("results", [Y, TWO], ids=["one", "two"])
@pytest.mark.parametrize("outcomes", [Standardize, lambda m: Log()], ids=["linear", "log"])
def test_a_state_dict_carries_the_transforms_to_other_data(results, outcomes):
    def build(n):
        transforms = outcomes(results.shape[-1]), Normalize(2)
        return PartitionedGP(X[:n], results[:n], None, None, RBFKernel(), None, *transforms)

    small, large = fitted(build(6)), build(20)
    large.load_state_dict(small.state_dict())
    assert_same_posterior(large, small.update(X[6:], results[6:]))


def test_the_state_of_a_model_with_bounds_loads_into_one_without():
    bounded = fit_partitioned_gp(PartitionedGP(X, Y, bounds=6 * unit_box(2), split=MANY))
    free = PartitionedGP(X, Y, input_transform=Normalize(2), split=MANY)
    free.load_state_dict(bounded.state_dict())
    assert_same_posterior(free, bounded)


def test_the_options_of_the_stock_fit_are_honoured():
    short = fitted(
        PartitionedGP(X, Y), max_attempts=3, optimizer_kwargs={"options": {"maxiter": 1}}
    )
    assert_same_posterior(short, fit_partitioned_gp(PartitionedGP(X, Y), max_iterations=1))
    assert not torch.allclose(
        short.posterior(T).mean, fitted(PartitionedGP(X, Y)).posterior(T).mean
    )
    for options in (
        {"optimizer": fit_gpytorch_mll_torch, "optimizer_kwargs": {"step_limit": 4}},
        {"optimizer_kwargs": {"options": {"gtol": 0.05}}},
        {"optimizer_kwargs": {"bounds": {"model.mean_module.raw_constant": (0.5, 0.6)}}},
    ):
        assert_same_posterior(*(fitted(model, **options) for model in stock_twins(X, Y)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"likelihood": StudentTLikelihood()}, "Gaussian likelihoods"),
        ({"likelihood": GaussianLikelihood(), "train_Yvar": Y}, "likelihood.*train_Yvar"),
        ({"train_X": X.expand(3, -1, -1)}, r"train_Y .* batch shape \(3,\)"),
        ({"train_Y": -Y, "outcome_transform": Log()}, "outcome_transform.*NaN"),
    ],
)
def test_what_cannot_be_honoured_is_named(options, message):
    with pytest.raises((RuntimeError, ValueError, UserWarning), match=message):
        PartitionedGP(**{"train_X": X, "train_Y": Y} | options)
