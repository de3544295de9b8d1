import math

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from helpers import small_model, stock_model, uniform, unit_box, wavy
from torch.testing import assert_close

from botorch_gpei import CapacitySplit, PartitionedGP, fit_partitioned_gp
from botorch_gpei.models.fit.likelihood import evidence
from botorch_gpei.models.view import unit_view


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, math.inf])
def test_the_likelihood_and_its_gradient_match_autograd_on_unpooled_data(nu):
    X, Y = wavy(24, 2)
    X[16:] = X[:4].repeat(2, 1)
    Yvar = torch.full_like(Y, torch.nan)
    Yvar[10:14] = 0.05
    module = (RBFKernel() if nu == math.inf else MaternKernel(nu)).double()
    module.lengthscale = 1.0
    model = PartitionedGP(X, Y, Yvar, bounds=unit_box(2), covar_module=module, standardize=False)
    core = unit_view(model).core
    data, zero = core.cache.training(torch.tensor([0])), torch.zeros(1).double()

    def dense(theta, mean):
        lengthscale, (signal, noise) = theta[:2].exp(), theta[2:4].exp()
        K = module(X / lengthscale).to_dense()
        K = signal * K + torch.where(Yvar[:, 0].isnan(), noise, Yvar[:, 0]).diag()
        return -torch.distributions.MultivariateNormal(mean.expand(24), K).log_prob(Y[:, 0])

    offsets = []
    for seed in (0, 1):
        theta = (uniform(5, seed=seed) - 1.5).requires_grad_()
        found = evidence(core.kernel, data, theta.detach()[None], zero, zero)
        mean = found.mean.clone().requires_grad_()
        loss = dense(theta, mean)
        by_theta, by_mean = torch.autograd.grad(loss, [theta, mean])
        assert_close(found.gradient[0], by_theta[:4], rtol=1e-6, atol=1e-6)
        assert by_mean.abs() < 1e-6
        offsets.append(found.loss[0] - loss)
    assert_close(*offsets)


def test_the_fit_finds_uneven_noise_and_the_irrelevant_dimension():
    X, errors = uniform(900, 2), torch.randn(900, 1, generator=torch.Generator().manual_seed(0))
    Y = 1e3 * (torch.sin(9 * X[:, :1]) + errors * torch.where(X[:, :1] < 0.5, 0.03, 0.3))
    model = fit_partitioned_gp(PartitionedGP(X, Y, bounds=unit_box(2)))
    T = torch.tensor([[0.1, 0.5], [0.9, 0.5]], dtype=torch.float64)
    noise = model.posterior(T, observation_noise=True).variance - model.posterior(T).variance
    assert noise.sqrt()[:, 0].tolist() == pytest.approx([30, 300], rel=0.25)
    assert all(cell.bounds[:, 1].tolist() == [0, 1] for cell in model.cells)


def test_a_fitted_model_predicts_as_well_as_a_fitted_single_task_gp():
    from botorch.fit import fit_gpytorch_mll
    from gpytorch.mlls import ExactMarginalLogLikelihood

    stock, (T, truth) = stock_model(200, 3), wavy(500, 3, seed=4, noise=0)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(stock.likelihood, stock))
    ours = fit_partitioned_gp(small_model(200, 3, split=CapacitySplit()))
    errors = [(m.posterior(T).mean - truth).square().mean().sqrt() for m in (ours, stock)]
    assert errors[0] < 1.4 * errors[1]


@pytest.mark.parametrize("n", [10, 60])
def test_a_fixed_noise_stays_fixed(n):
    model, T = fit_partitioned_gp(small_model(n, noise_variance=0.3)), uniform(30, 2, seed=3)
    assert_close(
        model.posterior(T, observation_noise=True).variance, model.posterior(T).variance + 0.3
    )


def test_growth_refits_only_the_cells_that_grew():
    model = fit_partitioned_gp(small_model(100))
    before = model.state_dict()["mean"]
    model.update(model.train_inputs[0][:1].expand(8, 2), torch.full((8, 1), 2.0))
    after = fit_partitioned_gp(model, growth=0.1).state_dict()["mean"]
    assert (before != after).sum() == 1


def test_another_kind_of_model_is_pointed_elsewhere():
    with pytest.raises(TypeError, match="fit_gpytorch_mll"):
        fit_partitioned_gp(stock_model())
