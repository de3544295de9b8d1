"""Fantasies and sample paths, and the stock acquisitions that rest on them."""

from functools import partial

import pytest
import torch
from botorch.acquisition import qKnowledgeGradient, qMaxValueEntropy
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.acquisition.utils import get_optimal_samples
from botorch.exceptions.errors import UnsupportedError
from botorch.models import ModelListGP
from botorch.models.transforms import Log, Normalize
from botorch.optim import optimize_acqf
from botorch.sampling import ListSampler, SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_kernel_feature_paths, draw_matheron_paths
from gpytorch.kernels import LinearKernel, RBFKernel
from helpers import stock_twins, uniform, unit_box, wavy
from torch.testing import assert_close

from botorch_gpei import CapacitySplit, PartitionedGP, fit_partitioned_gp

X, Y = wavy(16, 2)
Y = 20 * Y + 50
TWO = torch.cat([Y, 1 + X[:, 1:]], -1)
NEW, T = uniform(3, 2, 2, seed=3), uniform(5, 3, 4, 2, seed=4)

pytestmark = pytest.mark.usefixtures("seeded")


def sobol(count=5):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def moments(model, points=T):
    posterior = model.posterior(points)
    return posterior.mean, posterior.variance


def many_cells(halo=6, **options):
    return fit_partitioned_gp(PartitionedGP(*wavy(70, 2), split=CapacitySplit(20, halo), **options))


@pytest.mark.parametrize("results", [Y, TWO], ids=["one", "two"])
@pytest.mark.parametrize("options", [{}, {"outcome_transform": Log()}, {"train_Yvar": 0.3}])
def test_fantasies_of_fantasies_are_those_of_the_stock_gp(results, options):
    if "train_Yvar" in options:
        options = {"train_Yvar": 0.1 + uniform(*results.shape)}
    pair = stock_twins(X, results, input_transform=Normalize(2), **options)
    ours, stock = (model.fantasize(NEW, sobol()) for model in pair)
    assert ours.batch_shape == stock.batch_shape == (5, 3)
    assert_close(moments(ours), moments(stock))
    assert_close(ours.train_targets, stock.train_targets)
    ours, stock = (model.fantasize(T[..., :1, :], sobol(2)) for model in (ours, stock))
    assert_close(moments(ours), moments(stock))


def test_with_many_cells_a_batch_is_conditioned_as_each_of_its_members():
    model, results = many_cells(halo=0), uniform(5, 3, 2, 1, seed=9)
    batch = model.condition_on_observations(NEW, results)
    found = moments(batch)
    model.split = None  # so that no cell splits
    for i, j in [(0, 0), (4, 2)]:
        single = model.condition_on_observations(NEW[j], results[i, j])
        assert len(single.cells) == len(model.cells) > 3
        assert_close(moments(single, T[i, j]), (found[0][i, j], found[1][i, j]))
    fit_partitioned_gp(model.update(*wavy(9, 2, seed=5)))
    assert_close(moments(batch), found)
    with pytest.raises(UnsupportedError, match="fantasy"):
        batch.update(X, Y)


@pytest.mark.parametrize("batched", [False, True])
def test_a_list_conditions_each_member(batched):
    members = [PartitionedGP(X, Y), PartitionedGP(X, TWO[:, 1:], bounds=unit_box(2))]
    points, results = (NEW, 9 * uniform(3, 2, 2)) if batched else (NEW[0], 9 * uniform(2, 2))
    listed = ModelListGP(*members).condition_on_observations([points] * 2, results)
    for i, member in enumerate(members):
        alone = member.condition_on_observations(points, results[..., i, None])
        assert listed.models[i].batch_shape == alone.batch_shape
        assert_close(listed.posterior(T).mean[..., i, None], alone.posterior(T).mean)


def test_a_decoupled_fantasy_leaves_the_other_output_alone():
    listed = ModelListGP(PartitionedGP(X, Y), PartitionedGP(X, TWO[:, 1:]))
    mask = torch.tensor([[True, False]] * 2)
    fantasy = listed.fantasize(NEW, ListSampler(sobol(), sobol()), evaluation_mask=mask)
    assert_close(fantasy.posterior(T).mean[..., 1], listed.posterior(T).mean[..., 1])
    assert (fantasy.posterior(T).variance < listed.posterior(T).variance)[..., 0].all()


def test_lookahead_acquisitions_have_the_stock_values_and_gradients():
    def values(model):
        torch.manual_seed(0)
        optima, tops = NEW[:, 0], Y.max() + uniform(3, 1)
        points = uniform(3, 6, 2, seed=7).requires_grad_()
        gradient = qKnowledgeGradient(model, 5, sobol())(points)
        entropy = qMaxValueEntropy(model, uniform(30, 2), X_pending=NEW[0])(points[:, :1])
        # A stock model that learns its noise leaves a stated one out of a fantasy's mean.
        joint = qJointEntropySearch(model, optima, tops, condition_noiseless=False)(points[:, :2])
        return gradient, torch.autograd.grad(gradient.sum(), points), entropy, joint

    assert_close(*map(values, stock_twins(X, Y)), rtol=1e-4, atol=1e-5)


def test_noisy_hypervolume_improvement_has_the_stock_values():
    def values(model):
        acquisition = qLogNoisyExpectedHypervolumeImprovement(
            model, [30.0, 1.0], X, sobol(16), prune_baseline=False
        )
        return acquisition(NEW)

    assert_close(*map(values, stock_twins(X, TWO)), rtol=1e-4, atol=1e-5)


def test_the_knowledge_gradient_has_true_gradients_on_many_cells():
    acquisition = qKnowledgeGradient(many_cells(), 3, sobol(3))
    assert torch.autograd.gradcheck(acquisition, uniform(2, 4, 2, seed=6).requires_grad_())


PATHS = {
    "many cells": many_cells,
    "given kernel": lambda: many_cells(covar_module=RBFKernel(ard_num_dims=2)),
    "two outputs": lambda: PartitionedGP(X, TWO, input_transform=Normalize(2)),
    "log": lambda: PartitionedGP(X, Y, outcome_transform=Log(), covar_module=RBFKernel()),
}


@pytest.mark.parametrize("name", PATHS)
def test_paths_have_the_posteriors_moments(name):
    model, points = PATHS[name](), uniform(12, 2, seed=3)
    features = partial(draw_kernel_feature_paths, num_features=2048)
    draws = torch.cat([draw_matheron_paths(model, (100,), features)(points) for _ in range(10)])
    draws = draws.view(1000, model.num_outputs, 12).mT
    mean, variance = moments(model, points)
    assert ((draws.mean(0) - mean) / variance.sqrt()).abs().max() < 0.13
    assert (draws.var(0) / variance).log().abs().max() < 0.3


def test_a_path_is_one_function_whatever_the_shape_of_its_points():
    model = many_cells()
    paths, points = draw_matheron_paths(model, torch.Size([3])), T.flatten(0, 2)
    values = paths(points)
    model.update(*wavy(30, 2, seed=2))
    assert_close(paths(T), values.view(3, 5, 3, 4).diagonal(dim1=0, dim2=2).mT)
    assert torch.autograd.gradcheck(paths, points[:3].clone().requires_grad_())
    with pytest.raises(UnsupportedError, match="MaxPosteriorSampling"):
        draw_matheron_paths(PartitionedGP(X, Y, covar_module=LinearKernel()), torch.Size([1]))


@pytest.mark.parametrize("split", [None, CapacitySplit(20, 10)])
def test_thompson_sampling_finds_the_peak(split):
    points = uniform(80, 2)
    results = -(points - 0.3).square().sum(-1, True) + 0.01 * uniform(80, 1, seed=1)
    model = fit_partitioned_gp(PartitionedGP(points, results, split=split))
    options = {"num_restarts": 2, "raw_samples": 128, "retry_on_optimization_warning": False}
    batch, _ = optimize_acqf(PathwiseThompsonSampling(model), unit_box(2), 2, **options)
    optima, _ = get_optimal_samples(model, unit_box(2), 3, raw_samples=64, num_restarts=2)
    assert (torch.cat([batch, optima]) - 0.3).abs().max() < 0.15
