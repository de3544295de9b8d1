"""The acquisitions on the models that qLogNEI takes, and our model where BoTorch expects a GP."""

import math

import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    LinearMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.acquisition.risk_measures import Expectation
from botorch.exceptions.errors import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import (
    GenericDeterministicModel,
    HigherOrderGP,
    KroneckerMultiTaskGP,
    MixedSingleTaskGP,
    ModelList,
    ModelListGP,
    MultiTaskGP,
    SingleTaskGP,
    SingleTaskVariationalGP,
)
from botorch.models.ensemble import EnsembleModel
from botorch.models.transforms import Bilog, Log, Normalize, Power
from botorch.models.transforms.input import AppendFeatures, InputPerturbation
from botorch.optim import optimize_acqf
from botorch.sampling import IIDNormalSampler, ListSampler, SobolQMCNormalSampler
from botorch.sampling.index_sampler import IndexSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from helpers import small_model, stock_model, uniform, unit_box, wavy
from torch.testing import assert_close

from botorch_gpei import (
    LogScaledExpectedImprovement,
    PartitionedGP,
    ScaledExpectedImprovement,
    fit_partitioned_gp,
    qLogScaledExpectedImprovement,
)

X, Y = wavy(12, 2)
T = uniform(8, 1, 2, seed=11)
BOTH = [LogScaledExpectedImprovement, qLogScaledExpectedImprovement]
MANY = torch.Size([8192])
SEARCH = {"bounds": unit_box(2), "num_restarts": 2, "raw_samples": 16, "options": {"maxiter": 5}}
WEIGHTS = torch.tensor([1.0, -0.5], dtype=torch.float64)
FEATURES = uniform(3, 1, seed=5)

pytestmark = pytest.mark.usefixtures("seeded")


def sobol():
    return SobolQMCNormalSampler(MANY, seed=0)


def with_task(points, task):
    return torch.cat([torch.full_like(points[..., :1], task), points], -1)


def two_tasks():
    rows = torch.cat([with_task(X[:5], 0), with_task(X, 1)])
    return MultiTaskGP(rows, torch.cat([Y[:5], Y + 2]), task_feature=0, output_tasks=[0]), rows


def appended(**options):
    transform = AppendFeatures(**(options or {"feature_set": FEATURES}))
    return SingleTaskGP(torch.cat([X, uniform(12, 1, seed=3)], -1), Y, input_transform=transform)


class Waves(EnsembleModel):
    _num_outputs = 1

    def forward(self, X):
        return torch.stack([torch.sin(k * X.sum(-1, True)) for k in (2, 3, 5)], -3)


def cost():
    return GenericDeterministicModel(lambda X: X.sum(-1, keepdim=True))


@pytest.mark.parametrize("make", [stock_model, small_model])
def test_cyclic_omega_takes_turns_by_observed_and_pending_points(make):
    wide = math.sqrt(math.log(30) * math.log(math.log(30)))
    for n, expected in [(30, wide), (31, 1.0), (32, 0.3)]:
        assert [kind(make(n), omega="cyclic").omega for kind in BOTH] == [expected] * 2
    model = make(30)
    cyclic = LogScaledExpectedImprovement(model, omega="cyclic")
    for pending, omega in [(1, 1.0), (2, 0.3), (0, wide)]:
        cyclic.set_X_pending(T[:pending, 0])
        fixed = LogScaledExpectedImprovement(model, omega=omega, X_pending=T[:pending, 0])
        assert_close(cyclic(T[2:]), fixed(T[2:]))


def test_each_point_of_a_joint_batch_takes_its_turn_after_the_pending_ones():
    model = stock_model(7)  # the turn of omega = 1, then 0.3, then the wide one
    omegas = torch.tensor([[1.0], [0.3], [math.sqrt(math.log(1e4) * math.log(math.log(1e4)))]])
    acquisition = qLogScaledExpectedImprovement(
        model, omega="cyclic", horizon=10_000, sampler=sobol(), X_pending=T[0]
    )
    posterior = model.posterior(T[:3, 0])
    draws = posterior.mean + omegas * (posterior.rsample(torch.Size([400_000])) - posterior.mean)
    expected = (draws.amax(1) - acquisition.best_f).clamp_min(0).mean()
    assert_close(acquisition(T[1:3, 0]).exp()[0], expected, rtol=0.02, atol=0)


@pytest.mark.parametrize("kind", BOTH)
def test_the_incumbent_of_a_multi_task_model_is_the_target_tasks(kind):
    model, rows = two_tasks()
    best = model.posterior(X[:5]).mean.max()
    assert model.posterior(rows).mean.max() > best + 1
    for given in (None, X[:5], rows):
        acquisition = kind(model, given)
        assert_close(acquisition.best_f, best)
        assert_close(acquisition(T), acquisition(with_task(T, 0)))
    assert_close(kind(ModelListGP(model)).best_f, best)
    assert_close(kind(model, rows[5:]).best_f, model.posterior(rows[5:]).mean.max())


def test_appended_features_are_averaged_as_asked():
    model = appended()
    best = model.posterior(X).mean.view(12, 3).mean(-1).max()
    average = ExpectationPosteriorTransform(3)
    for given in (None, X):
        sampled = qLogScaledExpectedImprovement(
            model, given, omega="cyclic", objective=Expectation(3), sampler=sobol()
        )
        analytic = ScaledExpectedImprovement(
            model, given, omega="cyclic", posterior_transform=average
        )
        assert_close([sampled.best_f, analytic.best_f], [best, best])
        assert_close(sampled(T).exp(), analytic(T), atol=2e-3, rtol=0.01)
    with pytest.raises(UnsupportedError, match="3 values for each point"):
        ScaledExpectedImprovement(model, X)
    with pytest.raises(ValueError, match="X_baseline needs a point"):
        ScaledExpectedImprovement(appended(f=lambda X: X[..., None, :1]))


@pytest.mark.parametrize("kind", BOTH)
@pytest.mark.parametrize("outputs", [1, 2])
@pytest.mark.parametrize("omega", ["auto", "polylog"])
def test_each_batch_of_a_model_uses_its_own_points(kind, outputs, omega, turns_by_count):
    points, results = map(torch.stack, zip(wavy(6, 2), wavy(6, 2, seed=4), strict=True))
    results = torch.cat([results, results.square()], -1)[..., :outputs]
    pending = uniform(2, 1, 2, seed=7)

    def build(index, given=None):
        scaling = Normalize(2, bounds=2 * unit_box(2))
        model = SingleTaskGP(points[index], results[index], input_transform=scaling).eval()
        options = {"sampler": sobol()} if kind is qLogScaledExpectedImprovement else {}
        options["posterior_transform"] = ScalarizedPosteriorTransform(WEIGHTS[:outputs])
        return kind(model, given, omega=omega, X_pending=pending[index], **options)

    alone = [build(0), build(1)]
    for batched in (build(...), build(..., points)):
        assert_close(batched.best_f, torch.stack([one.best_f for one in alone]))
        values = batched(T.unsqueeze(1).expand(-1, 2, -1, -1))
        assert_close(values, torch.stack([one(T) for one in alone], -1))


@pytest.mark.parametrize("kind", BOTH)
def test_each_fantasy_has_its_own_incumbent(kind):
    model = stock_model(5, input_transform=Normalize(2, bounds=2 * unit_box(2)))
    fantasies = model.fantasize(T[:, 0], IIDNormalSampler(torch.Size([4]), seed=0))
    seen = torch.cat([wavy(5, 2)[0], T[:, 0]])
    assert_close(kind(fantasies).best_f, fantasies.posterior(seen).mean.amax((-1, -2)))


@pytest.mark.parametrize(
    ("transform", "undo"),
    [(Bilog(), lambda z: z.sign() * z.abs().expm1()), (Power(1 / 3), lambda z: z**3)],
)
def test_without_a_mean_omega_widens_about_the_median(transform, undo):
    model = SingleTaskGP(X, Y + 2, outcome_transform=transform)
    latent = SingleTaskGP(X, model.train_targets[:, None], outcome_transform=None)
    best, normal = undo(latent.posterior(X).mean).max(), latent.posterior(T)
    draws = undo(normal.rsample(torch.Size([200_000])))
    expected = (2 * draws - undo(normal.mean) - best).clamp_min(0).mean(0).flatten()
    for listed, sampler in [(model, sobol()), (ModelListGP(model), ListSampler(sobol()))]:
        acquisition = qLogScaledExpectedImprovement(listed, omega=2, sampler=sampler)
        assert_close(acquisition.best_f, best)
        assert_close(acquisition(T).exp(), expected, atol=5e-3, rtol=0.03)
    with pytest.raises(UnsupportedError, match="use qLogScaledExpectedImprovement"):
        LogScaledExpectedImprovement(model)


def test_a_list_may_start_with_a_deterministic_model():
    gp = SingleTaskGP(X, Y)
    acquisition = qLogScaledExpectedImprovement(
        ModelList(cost(), gp),
        omega=2,
        objective=LinearMCObjective(WEIGHTS.flip(0)),
        sampler=ListSampler(IndexSampler(MANY), sobol()),
    )
    best = (gp.posterior(X).mean[:, 0] - X.sum(-1) / 2).max()
    f = gp.posterior(T)
    normal, spread = torch.distributions.Normal(0, 1), 2 * f.variance.sqrt().flatten()
    z = (f.mean.flatten() - T.sum((1, 2)) / 2 - best) / spread
    expected = spread * (z * normal.cdf(z) + normal.log_prob(z).exp())
    assert_close(acquisition(T).exp(), expected, atol=2e-3, rtol=0.01)


def test_an_ensemble_of_ones_own_is_averaged_over_its_members():
    model = Waves()
    acquisition = qLogScaledExpectedImprovement(model, X, omega=3, sampler=IndexSampler(MANY))
    best, members = model(X).mean(0).max(), model(T[:, 0])[..., 0]
    expected = (3 * members - 2 * members.mean(0) - best).clamp_min(0).mean(0)
    assert expected.max() > 0.1
    assert_close(acquisition(T).exp(), expected, atol=1e-3, rtol=0.06)


def mixed():
    points = torch.cat([X[:, :1], X[:, 1:].round()], 1)
    return MixedSingleTaskGP(points, Y, [1], outcome_transform=Bilog())


def perturbed():
    return SingleTaskGP(X, Y, input_transform=InputPerturbation(uniform(3, 2) / 20)).eval()


class Total(LinearMCObjective):
    def forward(self, samples, X=None):
        return samples.sum((-1, -2))


OTHERS = {
    "log": lambda: (SingleTaskGP(X, Y + 2, outcome_transform=Log()), None),
    "mixed Bilog": lambda: (mixed(), None),
    "perturbed": lambda: (perturbed(), Expectation(3)),
    "variational": lambda: (SingleTaskVariationalGP(X, Y), None),
    "Kronecker": lambda: (KroneckerMultiTaskGP(X, Y * WEIGHTS), LinearMCObjective(WEIGHTS)),
    "higher order": lambda: (HigherOrderGP(X, uniform(12, 2, 3) + Y[..., None]), Total(WEIGHTS)),
    "multi-task": lambda: (two_tasks()[0], None),
    "ensemble": lambda: (Waves(), None),
    "cost and Bilog": lambda: (ModelList(cost(), mixed()), LinearMCObjective(WEIGHTS)),
}


@pytest.mark.parametrize("name", OTHERS)
def test_a_batch_is_optimised_on_other_models(name):
    model, objective = OTHERS[name]()
    acquisition = qLogScaledExpectedImprovement(model, X, omega="cyclic", objective=objective)
    _, value = optimize_acqf(acquisition, q=2, **SEARCH)
    assert value > acquisition(uniform(9, 2, 2)).median()


def test_our_model_stands_in_a_model_list_gp_under_a_sobol_sampler():
    members = [small_model(30), SingleTaskGP(X, X[:, :1]), small_model(20)]
    listed, weights = ModelListGP(*members), torch.tensor([1.0, -0.5, 0.3]).double()
    total = ScalarizedPosteriorTransform(weights)
    apart = ScaledExpectedImprovement(ModelList(*members), posterior_transform=total)
    options = {"objective": LinearMCObjective(weights), "sampler": sobol()}
    sampled = qLogScaledExpectedImprovement(listed, **options)
    assert_close(sampled(T).exp(), apart(T), atol=2e-3, rtol=0.01)
    with pytest.raises(UnsupportedError, match="ModelListGP"):
        qLogScaledExpectedImprovement(ModelList(*members), **options)(T)
    options["sampler"] = SobolQMCNormalSampler(torch.Size([64]))
    stock = qLogNoisyExpectedImprovement(listed, X, **options)
    assert optimize_acqf(stock, q=2, **SEARCH)[1] > stock(T).median()


def test_the_stock_fit_is_our_own_fit():
    expected = fit_partitioned_gp(small_model(30)).posterior(T).mean
    alone, member = small_model(30), small_model(30)
    assert not torch.allclose(alone.posterior(T).mean, expected)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(alone.likelihood, alone))
    listed = ModelListGP(member, stock_model())
    fit_gpytorch_mll(SumMarginalLogLikelihood(listed.likelihood, listed))
    assert_close([alone.posterior(T).mean, member.posterior(T).mean], [expected, expected])


def test_the_likelihood_holds_the_stated_noise_and_the_learned_one():
    stated = torch.where(X[:, :1] < 0.5, 1e-9, math.nan * Y)
    model = fit_partitioned_gp(PartitionedGP(X, Y, stated, bounds=unit_box(2)))
    learned = model.posterior(X, observation_noise=True).variance - model.posterior(X).variance
    expected = torch.where(stated.isnan(), learned, stated)[:, 0]
    assert_close(model.likelihood.noise * model.output_scale**2, expected, atol=0, rtol=1e-6)
