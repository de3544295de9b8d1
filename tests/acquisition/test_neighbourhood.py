"""`omega="auto"`: its turns, on every kind of model, and under BoTorch's optimisers."""

import math

import pytest
import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction, LogExpectedImprovement
from botorch.acquisition.objective import ExpectationPosteriorTransform
from botorch.models import MixedSingleTaskGP, ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.input import AppendFeatures, InputPerturbation
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel
from helpers import dense_gp, matern, uniform, unit_box, wavy
from torch.testing import assert_close

from botorch_gpei import (
    CapacitySplit,
    LogScaledExpectedImprovement,
    PartitionedGP,
    ScaledExpectedImprovement,
    fit_partitioned_gp,
    qLogScaledExpectedImprovement,
    qScaledExpectedImprovement,
)

T = uniform(40, 1, 2, seed=7)
EFFORT = {"num_restarts": 3, "raw_samples": 64}

pytestmark = pytest.mark.usefixtures("seeded", "turns_by_count")


def heavy_tailed(steps, observed_steps):
    """The log weight, which is zero at the root mean square of the observed steps."""
    typical = observed_steps.square().sum(-1).mean()
    return 3 * ((6 + typical) / (6 + steps.square().sum(-1))).log()


def auto(model, **options):
    return LogScaledExpectedImprovement(model, omega="auto", **options)


@pytest.mark.parametrize("kind", [SingleTaskGP, PartitionedGP])
@pytest.mark.parametrize("n", range(20, 28))
def test_each_turn_is_its_formula_under_an_input_transform(kind, n):
    (X, Y), lengthscale = wavy(n, 2), T.new_tensor([0.2, 0.5])
    box = T.new_tensor([[10.0, -1.0], [50.0, 0.0]])
    kernel = MaternKernel(ard_num_dims=2).double()
    kernel.lengthscale = lengthscale
    options = {"outcome_transform": None, "input_transform": Normalize(2, bounds=box)}
    model = kind(box[0].lerp(box[1], X), Y, Y * 0 + 0.05, covar_module=kernel, **options)

    mean, K = dense_gp(
        X, Y[:, 0], 0.05, torch.cat([X, T[:, 0]]), lambda *AB: matern(*AB, lengthscale)
    )
    best, turn = int(mean[:n].argmax()), n % 5
    variance = K.diagonal()[n:] - (turn < 4) * K[best, n:] ** 2 / K[best, best]
    omega = [math.sqrt(math.log(n) * math.log(math.log(n)))] * 3 + [1.0, 0.3]
    spread, normal = omega[turn] * variance.sqrt(), torch.distributions.Normal(0, 1)
    z = (mean[n:] - mean[best]) / spread
    expected = (spread * (z * torch.special.log_ndtr(z).exp() + normal.log_prob(z).exp())).log()
    reach = ((X - X[best]) / lengthscale).norm(dim=-1).sort().values[round(n / 5)]
    steps = [2**0.5 * (points - X[best]) / lengthscale / reach for points in (T[:, 0], X)]
    if turn in (1, 3):
        expected += heavy_tailed(*steps)
    elif turn == 2:
        expected += heavy_tailed(*(10 * each[:, [1 - n // 5 % 2]] for each in steps))
    found = auto(model)(box[0].lerp(box[1], T))
    assert_close(found[z > -5], expected[z > -5], rtol=1e-4, atol=1e-3)


def two_tasks(X, Y):
    tasks = (torch.arange(2 * len(X)) >= len(X)).double().unsqueeze(-1)
    points = torch.cat([X.repeat(2, 1), tasks], -1)
    return MultiTaskGP(points, torch.cat([Y, -Y]), -1, output_tasks=[0])


MODELS = {
    "stock": SingleTaskGP,
    "ours": PartitionedGP,
    "list": lambda X, Y: ModelListGP(PartitionedGP(X, Y)),
    "no lengthscales": lambda X, Y: SingleTaskGP(X, Y, covar_module=LinearKernel() + RBFKernel()),
    "mixed": lambda X, Y: MixedSingleTaskGP(X.round(decimals=1), Y, [1]),
    "two tasks": two_tasks,
    "perturbed": lambda X, Y: PartitionedGP(X, Y, input_transform=InputPerturbation(T[:3, 0] / 20)),
    "appended": lambda X, Y: SingleTaskGP(
        torch.cat([X, X.prod(-1, True)], -1), Y, input_transform=AppendFeatures(T[:3, 0, :1])
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("n", [10, 11, 12])
def test_monte_carlo_agrees_with_the_closed_form(name, n):
    model = MODELS[name](*wavy(n, 2))
    averaged = name in ("perturbed", "appended")
    plain = {"posterior_transform": ExpectationPosteriorTransform(3)} if averaged else {}
    closed = auto(model, **plain)(T)
    options = plain | {
        "omega": "auto",
        "sampler": SobolQMCNormalSampler(torch.Size([4096]), seed=0),
    }
    likely = (
        LogScaledExpectedImprovement(model, omega="polylog", **plain)(T).topk(5).indices
    )  # or no sample improves
    assert_close(
        qLogScaledExpectedImprovement(model, **options)(T)[likely], closed[likely], atol=0.1, rtol=0
    )
    assert_close(qScaledExpectedImprovement(model, **options)(T), closed.exp(), atol=1e-3, rtol=0.1)


def test_each_batch_of_a_model_looks_near_its_own_incumbent():
    pairs = wavy(11, 2), wavy(11, 2, seed=4)
    batched = SingleTaskGP(*map(torch.stack, zip(*pairs, strict=True)))
    expected = torch.stack([auto(SingleTaskGP(*pair))(T) for pair in pairs], -1)
    assert_close(auto(batched)(T.unsqueeze(1)), expected)


def test_a_posterior_that_is_not_gaussian_keeps_the_weight():
    X, Y = wavy(13, 2)
    model = PartitionedGP(X, Y + 3, outcome_transform=Log())
    weight = auto(model)(T) - LogExpectedImprovement(model, auto(model).best_f)(T)
    best, sides = X[model.posterior(X).mean.argmax()], X.amax(0) - X.amin(0)
    steps = [(points - best) / sides for points in (T[:, 0], X)]
    reach = steps[1].norm(dim=-1).sort().values[3]
    assert_close(weight, heavy_tailed(*(2**0.5 * each / reach for each in steps)))


@pytest.mark.parametrize("n", [80, 81, 82])
def test_on_many_cells_it_has_no_jump_and_a_true_gradient(n):
    model = fit_partitioned_gp(PartitionedGP(*wavy(n, 2), split=CapacitySplit(16, 4)))
    border = next(c.bounds[0, 0] for c in model.cells if c.bounds[0, 0] > model.bounds[0, 0])
    left, right = T.clone(), T.clone()
    left[..., 0], right[..., 0] = border - 1e-10, border + 1e-10
    plain = LogScaledExpectedImprovement(model, omega="polylog")
    assert (plain(left) - plain(right)).abs().max() > 0.1
    assert_close(auto(model)(left), auto(model)(right), atol=1e-4, rtol=1e-6)
    assert torch.autograd.gradcheck(auto(model), T.clone().requires_grad_(), atol=1e-3)


@pytest.mark.parametrize("kind", [LogScaledExpectedImprovement, qLogScaledExpectedImprovement])
def test_a_batch_takes_the_turns_with_distinct_points(kind):
    X, Y = wavy(30, 3)
    model = fit_partitioned_gp(PartitionedGP(X, Y))
    sequential = kind is LogScaledExpectedImprovement
    batch, _ = optimize_acqf(
        kind(model, omega="auto"), unit_box(3), 5, sequential=sequential, **EFFORT
    )
    best = X[model.posterior(X).mean.argmax()]
    steps = (batch - best).abs()
    assert torch.pdist(batch).min() > 1e-3 and steps.amax(-1).min() > 1e-3
    distances, observed = (
        ((each - best) / model.covar_module.lengthscale).norm(dim=-1) for each in (batch, X)
    )
    assert steps[2, 1:].max() < 0.03 and distances[[1, 3]].max() < observed.median()


@pytest.mark.parametrize("kind", [LogScaledExpectedImprovement, ScaledExpectedImprovement])
def test_a_fixed_feature_leaves_the_others_their_best_values(kind):
    acquisition = kind(fit_partitioned_gp(PartitionedGP(*wavy(21, 2))), omega="auto")
    line = torch.linspace(0, 1, 2001).double().view(-1, 1, 1)
    grid = FixedFeatureAcquisitionFunction(acquisition, 2, [1], [0.9])(line)
    x, _ = optimize_acqf(acquisition, unit_box(2), 1, fixed_features={1: 0.9}, **EFFORT)
    assert abs(x[0, 0] - line[grid.argmax()]) < 0.02


def test_a_loop_with_both_classes_finds_a_peak_in_six_dimensions():
    def regret(seed):
        torch.manual_seed(seed)
        X = torch.rand(14, 6).double()
        noise = 0.05 * torch.randn(40, 1)
        while True:
            truth = -(X - 0.3).square().sum(-1, True)
            model = fit_partitioned_gp(PartitionedGP(X, truth + noise[: len(X)]))
            if len(X) == 40:
                return -truth[model.posterior(X).mean.argmax()].item()
            X = torch.cat([X, optimize_acqf(auto(model), unit_box(6), 1, **EFFORT)[0]])

    assert sum(map(regret, range(3))) / 3 < 0.05  # the best of 40 random points has about 0.2
