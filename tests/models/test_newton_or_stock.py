"""Each fit against BoTorch's, and what a value that is set by hand does."""

import math
from copy import deepcopy
from functools import partial

import pytest
import torch
from botorch import settings
from botorch.acquisition.analytic import LogNoisyExpectedImprovement
from botorch.cross_validation import batch_cross_validation, efficient_loo_cv, gen_loo_cv_folds
from botorch.exceptions.errors import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize, Warp
from botorch.models.transforms.input import Round
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_kernel_feature_paths, draw_matheron_paths
from gpytorch.kernels import (
    IndexKernel,
    LinearKernel,
    MaternKernel,
    PeriodicKernel,
    PolynomialKernel,
    RBFKernel,
    ScaleKernel,
)
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import LinearMean
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import GammaPrior, LogNormalPrior, UniformPrior
from helpers import fitted, stock_twins, uniform, unit_box, wavy
from torch.testing import assert_close

from botorch_gpei import (
    CapacitySplit,
    LogScaledExpectedImprovement,
    PartitionedGP,
    fit_partitioned_gp,
)
from botorch_gpei.models.fit import blocks, stock_fit
from botorch_gpei.models.interface import cores, record

BOTH = PartitionedGP, SingleTaskGP
T = uniform(9, 2, seed=7)

pytestmark = pytest.mark.usefixtures("seeded")


def evidence(model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model).train()
    value = mll(model(*model.train_inputs), model.train_targets).sum()
    return value.item() * model.train_targets.shape[-1]


def moments(model, points=T):
    posterior = model.posterior(points)
    return posterior.mean, posterior.variance


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, math.inf])
@pytest.mark.parametrize("lengthscales", [None, 2])
@pytest.mark.parametrize("prior", [GammaPrior(3.0, 4.0), LogNormalPrior(0.0, 0.5)], ids=str)
def test_newton_steps_find_the_optimum_of_the_users_priors(nu, lengthscales, prior, monkeypatch):
    options = {"ard_num_dims": lengthscales, "lengthscale_prior": prior}
    base = RBFKernel(**options) if nu == math.inf else MaternKernel(nu, **options)
    modules = {
        "covar_module": ScaleKernel(base, outputscale_prior=GammaPrior(2.0, 0.5)),
        "likelihood": GaussianLikelihood(GammaPrior(2.0, 10.0)),
    }
    X, Y = wavy(40, 2)
    ours, stock = (kind(3 * X, Y, **deepcopy(modules)) for kind in BOTH)
    fitted(stock)
    monkeypatch.delattr(stock_fit, "_fit_fallback")
    assert evidence(fitted(ours)) > evidence(stock) - 0.1


UNRECOGNISED = {
    "sum": lambda: {"covar_module": LinearKernel() + PeriodicKernel()},
    "prior": lambda: {"covar_module": RBFKernel(lengthscale_prior=UniformPrior(0.01, 9.0))},
    "mean": lambda: {"mean_module": LinearMean(2)},
    "warp": lambda: {"input_transform": Warp(2, [0], bounds=unit_box(2)[:, :1])},
    "batch": lambda: {"train_X": uniform(3, 20, 2), "train_Y": uniform(3, 20, 1, seed=1)},
}


@pytest.mark.parametrize("name", UNRECOGNISED)
def test_any_other_model_is_fitted_as_the_stock_one(name):
    X, Y = wavy(20, 2)
    batch = torch.Size([3] * (name == "batch"))
    options = {"train_X": X, "train_Y": Y, "covar_module": RBFKernel(batch_shape=batch)}
    options |= {"likelihood": GaussianLikelihood(batch_shape=batch)} | UNRECOGNISED[name]()
    assert_close(*(moments(fitted(kind(**deepcopy(options)))) for kind in BOTH))


def test_a_frozen_period_stays():
    X = uniform(30, 1)
    kernel = PeriodicKernel().double()
    kernel.period_length = 1.0
    kernel.raw_period_length.requires_grad_(False)
    model = fitted(PartitionedGP(X, torch.sin(2 * math.pi * X), covar_module=kernel))
    means = model.posterior(X.new_tensor([[0.25], [20.25], [40.25]])).mean
    assert means.flatten().tolist() == pytest.approx([1, 1, 1], abs=0.02)


def on_tasks(n, seed):
    X, Y = wavy(n, 3, seed, noise=0.1 * (seed == 0))
    X[:, 2] = (3 * X[:, 2]).floor()
    Y = Y - (uniform(n, 3, seed=seed)[:, 2:] - 0.4).square()
    return X, Y * (1 - X[:, 2:]) + X[:, 1:2]


def task_model(**options):
    kernel = MaternKernel(ard_num_dims=2, active_dims=[0, 1]) * IndexKernel(3, active_dims=[2])
    return PartitionedGP(*on_tasks(260, 0), covar_module=kernel, **options)


@pytest.mark.filterwarnings("ignore:TypedStorage")
def test_blocks_reach_the_exact_optimum_in_few_exact_evaluations(monkeypatch):
    monkeypatch.setattr(stock_fit, "_FEW_ROWS", 200)
    monkeypatch.setattr(blocks, "_SMALL", 64)
    sizes, loss = [], blocks.block_loss
    monkeypatch.setattr(blocks, "block_loss", lambda m, b: sizes.append(b.shape) or loss(m, b))
    model = fitted(task_model(input_transform=Normalize(3, [0, 1])))
    assert set(sizes) == {(4, 64), (1, 260)} and sizes.count((1, 260)) < 20
    reached = evidence(model)
    exact = -loss(model, torch.arange(260)[None]).item() - 130 * math.log(2 * math.pi)
    assert exact == pytest.approx(reached)
    options = {"options": {"maxiter": 25}, "timeout_sec": 600}  # which leaves it all to BoTorch
    assert evidence(fitted(model, optimizer_kwargs=options)) < reached + 1.5


def test_a_kernel_that_takes_no_batches_is_fitted_whole(monkeypatch):
    class Flat(RBFKernel):
        def forward(self, a, b, **_):
            return (-torch.cdist(a, b).square().t() / self.lengthscale).exp().t()

    monkeypatch.setattr(stock_fit, "_FEW_ROWS", 20)
    monkeypatch.setattr(blocks, "_SMALL", 10)
    pair = (kind(*wavy(30, 2), None, GaussianLikelihood(), Flat()) for kind in BOTH)
    assert_close(*(moments(fitted(model)) for model in pair))


@pytest.mark.filterwarnings("ignore:TypedStorage")
def test_beyond_the_limit_cells_share_the_fitted_modules(monkeypatch):
    for module in (record, blocks):
        monkeypatch.setattr(module, "MOST_IN_ONE_GP", 256)
    monkeypatch.setattr(record, "_SHARED_SPLIT", CapacitySplit(80, 80))
    monkeypatch.setattr(stock_fit, "_FEW_ROWS", 200)
    monkeypatch.setattr(blocks, "_LARGE", 128)
    model, (points, truth) = fitted(task_model()), on_tasks(200, 5)
    assert len(model.cells) > 3
    assert (model.posterior(points).mean - truth).square().mean().sqrt() < 0.08


LOW_RANK = {
    "linear": lambda: LinearKernel(),
    "quadratic": lambda: PolynomialKernel(2),
    "smooth": lambda: RBFKernel(active_dims=[0]),
    "linear and periodic": lambda: LinearKernel() + PeriodicKernel(active_dims=[0]),
}


@pytest.mark.parametrize("name", LOW_RANK)
@pytest.mark.parametrize("stated", [False, True])
def test_beyond_the_limit_a_kernel_of_low_rank_still_uses_every_row(name, stated, monkeypatch):
    for module in (record, cores):
        monkeypatch.setattr(module, "MOST_IN_ONE_GP", 256)
    monkeypatch.setattr(record, "_SHARED_SPLIT", CapacitySplit(50, 50))
    (X, Y), points = wavy(500, 4), 1.5 * uniform(20, 1, 4, seed=3)
    noise = {"train_Yvar": 0.05 + uniform(500, 1, seed=2)} if stated else {}
    ours, stock = stock_twins(X, Y, covar_module=LOW_RANK[name]().double(), **noise)
    assert len(ours.cells) > 8
    mean, variance = moments(stock, points)
    assert_close(moments(ours, points), (mean, variance), rtol=1e-4, atol=1e-6)
    if name == "smooth":  # BoTorch has no paths for the others
        draws = draw_matheron_paths(ours, torch.Size([500]))(points[:, 0])
        assert_close(draws.var(0), variance.flatten().detach(), rtol=0.3, atol=0)
    monkeypatch.setattr(cores, "absorbed", lambda kernel, state, rows, precision: (kernel, rows))
    assert (moments(ours.train(), points)[1] / variance).mean() > 2


def test_values_that_are_supplied_describe_one_gp_and_a_newton_fit_makes_cells():
    X, Y = wavy(300, 2)
    ours, stock = stock_twins(X, Y * X[:, :1] ** 4)  # so uneven that the fit chooses cells
    assert_close(moments(ours), moments(stock))
    assert len(ours.cells) == 1 < len(fitted(ours).cells)


def test_a_subclass_may_use_our_names_for_its_own_attributes():
    class Mine(PartitionedGP):
        def __init__(self, X, Y):
            super().__init__(X, Y)
            self.bounds, self.noise_variance = [(0, 1)] * 2, 9.0

    mine, plain = (fitted(kind(*wavy(20, 2))) for kind in (Mine, PartitionedGP))
    assert mine.bounds == [(0, 1)] * 2
    assert_close(*(each.posterior(T, observation_noise=True).variance for each in (mine, plain)))
    assert_close(*(LogScaledExpectedImprovement(each)(T[:, None]) for each in (mine, plain)))


def test_a_fit_that_fails_leaves_the_cells_as_they_were():
    def interrupted(mll, closure):
        mll.model.likelihood.noise = 0.5
        raise KeyboardInterrupt

    before = moments(model := fitted(PartitionedGP(*wavy(200, 2), split=CapacitySplit())))
    with pytest.raises(KeyboardInterrupt):
        fitted(model, optimizer=interrupted)
    assert_close(moments(model), before)


def test_only_what_is_set_changes():
    model = fitted(PartitionedGP(*wavy(300, 2), split=CapacitySplit()))
    before = model.state_dict()
    model.covar_module.outputscale = 2.0
    after = model.state_dict()
    assert_close(after["log_outputscale"].exp(), torch.full_like(after["mean"], 2.0))
    for name in ("log_lengthscale", "log_noise", "mean"):
        assert torch.equal(after[name], before[name]) and len(before[name].unique(dim=0)) > 1

    model = fitted(PartitionedGP(*wavy(20, 2), covar_module=RBFKernel(ard_num_dims=2)))
    before = moments(model)
    model.covar_module.lengthscale = model.covar_module.lengthscale * 1.000001
    assert_close(moments(model), before, rtol=0, atol=1e-4)


def test_training_by_hand_reaches_every_cell():
    model = fitted(PartitionedGP(*wavy(60, 2), split=CapacitySplit(16, 60))).train()
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    adam = torch.optim.Adam(model.parameters(), lr=1e-3)
    (-mll(model(*model.train_inputs), model.train_targets)).backward()
    adam.step()
    stock = SingleTaskGP(
        *wavy(60, 2), None, model.likelihood, model.covar_module, model.mean_module
    )
    assert_close(*(moments(each, T[:, None]) for each in (model, stock)))


def test_a_tight_prior_holds_in_every_cell():
    kernel = RBFKernel(ard_num_dims=2, lengthscale_prior=LogNormalPrior(math.log(0.2), 0.01))
    model = fitted(PartitionedGP(*wavy(90, 2), covar_module=kernel, split=CapacitySplit(16, 6)))
    lengthscales = model.state_dict()["log_lengthscale"].exp() * model.bounds.diff(dim=0)
    assert len(lengthscales) > 4 and (lengthscales / 0.2).log().abs().max() < 0.03


@pytest.mark.parametrize("bounds", [None, unit_box(2)])
@pytest.mark.parametrize("values", [[0.1] * 6, [0.1 + 0.2, 0.3] * 3, [-7e9 / 3] * 6])
def test_results_that_are_equal_but_for_rounding_count_as_equal(values, bounds):
    def deviation(values):
        model = PartitionedGP(uniform(6, 2), T.new_tensor(values)[:, None], bounds=bounds)
        return fitted(model).posterior(T).distribution.lazy_covariance_matrix.diagonal()

    assert_close(deviation(values), deviation([1.0] * 6), rtol=1e-3, atol=0)


@pytest.mark.parametrize("split", [None, CapacitySplit(6, 20)])
def test_a_fantasy_is_made_at_the_rounded_point(split):
    X, Y = wavy(16, 2)
    rounding = Round(integer_indices=[0], transform_on_train=False, approximate=False)
    ours, stock = stock_twins((4 * X).round(), Y, input_transform=rounding)
    ours.split, x = split, X.new_tensor([[1.4, 2.5]])
    sampler = SobolQMCNormalSampler(torch.Size([2]), seed=0)
    assert_close(*(moments(model.fantasize(x, sampler), x) for model in (ours, stock)))


def test_conditioning_without_a_batch_has_gradients():
    def answer(model, x, y):
        with settings.propagate_grads(True):
            model.posterior(T)
            return sum(moments(model.condition_on_observations(x, 2 * y), T[:1] + 0.01)).sum()

    new = T[:1].clone().requires_grad_(), T[:1, :1].clone().requires_grad_()
    pair = stock_twins(*wavy(16, 2))
    assert_close(*(torch.autograd.grad(answer(model, *new), new) for model in pair))
    pair[0].split = CapacitySplit(6, 3)
    assert torch.autograd.gradcheck(partial(answer, pair[0]), new)


def test_a_list_takes_noise_as_a_tensor():
    lists = [ModelListGP(model, deepcopy(model)) for model in stock_twins(*wavy(16, 2))]
    noise = 0.1 + uniform(9, 2)
    assert_close(*(each.posterior(T, observation_noise=noise).variance for each in lists))


@pytest.mark.parametrize("n", [16, 200])
def test_a_recognised_posterior_needs_no_detaching(n):
    model = fitted(PartitionedGP(*wavy(n, 2)))
    for each in (model, model.fantasize(T[:2], SobolQMCNormalSampler(torch.Size([2])))):
        posterior = each.posterior(T, observation_noise=True)
        assert not (posterior.mean.requires_grad or posterior.variance.requires_grad)


def test_cross_validation_in_a_batch_is_as_good_as_the_stock_one():
    X, Y = wavy(14, 1, noise=0.05)
    found = [
        batch_cross_validation(kind, ExactMarginalLogLikelihood, gen_loo_cv_folds(X, Y))
        for kind in BOTH
    ]
    ours, stock = ((cv.posterior.mean - cv.observed_Y).abs().mean() for cv in found)
    assert ours < 1.5 * stock < 0.3


ONE_GP_ROUTES = {
    "leave one out": lambda model: efficient_loo_cv(model).posterior.mean,
    "prior paths": lambda model: draw_kernel_feature_paths(model, torch.Size([2]))(T),
    "noisy EI": lambda model: LogNoisyExpectedImprovement(model, T[:4], 3)(T[4:, None]),
}


@pytest.mark.parametrize("route", ONE_GP_ROUTES.values(), ids=ONE_GP_ROUTES)
@pytest.mark.filterwarnings("ignore::botorch.exceptions.warnings.InputDataWarning")
def test_a_route_for_one_gp_is_stock_on_one_cell_and_refused_on_several(route):
    def answer(model):
        torch.manual_seed(0)
        return route(model.eval())

    X, Y = wavy(30, 2)
    ours, stock = stock_twins(X, Y, train_Yvar=torch.full_like(Y, 0.01))
    assert_close(answer(ours), answer(stock))
    ours.split = CapacitySplit(10, 4)
    with pytest.raises(UnsupportedError, match="split=None"):
        answer(fit_partitioned_gp(ours))


def test_blocks_find_a_period_that_a_bold_start_leaps_over(monkeypatch):
    def error(seed):
        X = uniform(1200, 2, seed=seed) * torch.tensor([3.0, 1.0])
        f = (X[:, :1] * 2 * torch.pi / 0.8).sin().exp() + X[:, 1:]
        Y = f + 0.17 * (uniform(1200, 1, seed=50 + seed) - 0.5)
        kernel = LinearKernel() + ScaleKernel(PeriodicKernel(active_dims=[0]))
        model = fitted(PartitionedGP(X[:1000], Y[:1000], covar_module=kernel))
        return (model.posterior(X[1000:]).mean - f[1000:]).square().mean().sqrt().item()

    assert max(map(error, range(4))) < 0.02
    monkeypatch.setattr(blocks, "_FIRST_STEPS", blocks._FIRST_STEPS[:1])
    assert any(error(seed) > 0.2 for seed in range(4))
