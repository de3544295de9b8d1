"""Whatever its modules, one cell is a `SingleTaskGP`, and each of several is its own `ExactGP`."""

import pytest
import torch
from botorch import settings
from botorch.models.transforms import Normalize
from botorch.sampling import SobolQMCNormalSampler
from compositions import is_batched, points, results, twins
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP
from helpers import inside
from torch.testing import assert_close

from botorch_gpei import CapacitySplit
from botorch_gpei.models.bases import stateful

# GPyTorch's Matern 1/2 is only this accurate where two points coincide.
CLOSE = {"rtol": 1e-5, "atol": 1e-6}

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:torch.autograd", "ignore::UserWarning:linear_operator.utils"
)  # IndexKernel's


def moments(model, T, **options):
    """Before any outcome transform that gives no moments."""
    posterior = model.posterior(T, **options)
    normal = getattr(posterior, "_posterior", posterior).distribution
    return normal.mean, normal.covariance_matrix


def with_gradient(model, T, *others):
    T = T.clone().requires_grad_()
    with settings.propagate_grads(bool(others)):
        mean, covariance = moments(model, T)
    total = mean.sum() + covariance.sum() + 0 * T.sum()  # a kernel on tasks does not read T
    return mean, covariance, *torch.autograd.grad(total, [T, *others], materialize_grads=True)


def stated(model, X):
    fixed = isinstance(model.likelihood, FixedNoiseGaussianLikelihood)
    return {"noise": X.new_full((*X.shape[:-1], model.num_outputs), 0.07)} if fixed else {}


@pytest.mark.parametrize("seed", range(60))
def test_one_cell_is_the_stock_gp(seed):
    def answers(model):
        batch = model.batch_shape
        T, new = points(2, *batch, 4, seed=91), points(*batch, 2, seed=92)
        parameters = [each for each in model.covar_module.parameters() if each.requires_grad]
        found = [*with_gradient(model, T, *parameters), *moments(model, T, observation_noise=True)]
        Y = results(new, model.num_outputs, 93)
        found += with_gradient(model.condition_on_observations(new, Y, **stated(model, new)), T)
        new = points(2, *batch, 2, seed=94).requires_grad_()
        fantasy = model.fantasize(new, SobolQMCNormalSampler(torch.Size([3]), seed=0))
        found += [*with_gradient(fantasy, T, new), fantasy.train_targets]
        mll = ExactMarginalLogLikelihood(model.likelihood, model).train()
        return [*found, mll(model(*model.train_inputs), model.train_targets)]

    assert_close(*map(answers, twins(seed, 14)), **CLOSE)


@pytest.mark.parametrize("seed", range(60))
def test_cells_that_train_on_all_rows_are_the_stock_gp_within_each(seed):
    """The halo holds every other row, so the cells' algebra has an answer to match."""
    ours, stock = twins(seed, 14, split=CapacitySplit(5, 20))
    batch, m = ours.batch_shape, ours.num_outputs
    T = points(6, *batch, 1, seed=91)
    assert not ours.eval().current_backend().is_one_gp
    for noise in (False, True, T.new_full((1, m), 0.3)):
        assert_close(
            *(moments(each, T, observation_noise=noise) for each in (ours, stock)), **CLOSE
        )
    assert_close(with_gradient(ours, T), with_gradient(stock, T), **CLOSE)

    new, Y = T + T.new_tensor([1e-3, 0, 0]), results(T, m, 93).expand(2, *T.shape[:-1], m)
    with settings.validate_input_scaling(False), torch.no_grad():
        pair = [
            each.condition_on_observations(new.expand(2, *new.shape), Y, **stated(each, Y))
            for each in (ours, stock)
        ]
    pair[1].prediction_strategy = None  # GPyTorch's update miscounts a learned extra noise
    assert pair[0].batch_shape == pair[1].batch_shape
    assert_close(*(moments(each, T) for each in pair), **CLOSE)
    assert_close(pair[0].train_targets, pair[1].train_targets)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("split", [None, CapacitySplit(5, 3)])
def test_asking_again_works_nothing_out_again(seed, split, monkeypatch):
    model = twins(seed, 14, split=split)[0]
    T = points(2, *model.batch_shape, 1, seed=91)
    before = moments(model, T, observation_noise=True)
    monkeypatch.delattr(stateful, "Recognition")
    assert_close(moments(model.to(T), T, observation_noise=True), before)


class Local(ExactGP):
    """The stock model's prior and noise, on some of its rows."""

    def __init__(self, stock, rows):
        X, y = stock.eval().train_inputs[0], stock.train_targets
        noise = stock.likelihood(stock.forward(X), X).variance - stock.forward(X).variance
        super().__init__(X[rows], y[rows], FixedNoiseGaussianLikelihood(noise[rows].detach()))
        self.stock = stock

    def forward(self, x):
        prior = self.stock.forward(x)
        return MultivariateNormal(prior.mean, prior.lazy_covariance_matrix)


@pytest.mark.parametrize("seed", [seed for seed in range(30) if not is_batched(seed)])
def test_each_of_several_cells_is_its_own_exact_gp(seed):
    ours, stock = twins(seed, 40, split=CapacitySplit(12, 0))
    cells = ours.cells
    box = torch.stack([cell.bounds for cell in cells]).flatten(0, 1).aminmax(dim=0)
    T = points(60, seed=91)
    Z, rows = stock.eval().transform_inputs(T), stock.train_inputs[0]
    affine = isinstance(getattr(ours, "input_transform", None), Normalize)
    where, trained = (T, stock._original_train_inputs) if affine else (Z, rows)
    within = (where.clamp(*box) == where).all(-1)
    Z, where = Z[within], where[within]
    normal = ours.eval()(Z)
    assert len(cells) > 3
    for cell in cells:
        if not (here := inside(cell, where, box)).any():
            continue
        assert not normal.covariance_matrix[here][:, ~here].any()
        found = normal.mean[here], normal.covariance_matrix[here][:, here]
        local = Local(stock, inside(cell, trained.clamp(*box), box)).eval()
        for expected in (local(Z[here]), cell.gp((where[here] - box[0]) / (box[1] - box[0]))):
            assert_close(found, (expected.mean, expected.covariance_matrix), **CLOSE)


@pytest.mark.parametrize("seed", [seed for seed in range(60) if is_batched(seed, "outputs")])
@pytest.mark.parametrize("split", [None, CapacitySplit(5, 3)])
def test_a_subset_of_the_outputs_keeps_their_posterior(seed, split):
    model, T = twins(seed, 14, split=split)[0], points(3, 1, seed=5)
    mean, covariance = moments(model, T, observation_noise=True)
    expected = mean[..., 1], covariance[..., 1:, 1:]
    assert_close(moments(model.subset_output([1]), T, observation_noise=True), expected)
    assert_close(moments(model, T, output_indices=[-1], observation_noise=True), expected)
