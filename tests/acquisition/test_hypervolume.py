"""`qLogScaledExpectedHypervolumeImprovement`, against BoTorch's classes and counted volumes."""

import math

import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.multi_objective import ExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.logei import qLogExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import (
    GenericMCMultiOutputObjective,
    IdentityMCMultiOutputObjective,
    WeightedMCMultiOutputObjective,
)
from botorch.exceptions.errors import UnsupportedError
from botorch.models import KroneckerMultiTaskGP, ModelListGP
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import (
    DominatedPartitioning,
    FastNondominatedPartitioning,
)
from helpers import uniform
from outcome_models import FORMS, believing, last, outcomes, twin_lists
from torch.testing import assert_close

from botorch_gpei import qLogScaledExpectedHypervolumeImprovement as Ours

T = uniform(12, 1, 2, seed=9)

pytestmark = pytest.mark.usefixtures("seeded", "turns_by_count")


def reference(k):
    return torch.full((k,), -1.2, dtype=torch.float64)


def sobol(count=256):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def front_of(model, X, k):
    return FastNondominatedPartitioning(reference(k), model.posterior(X).mean[:, :k].detach())


@pytest.mark.parametrize("k", [2, 3, 4])
@pytest.mark.parametrize("form", FORMS)
def test_one_point_has_the_analytic_value_and_gradient(form, k):
    X, Y = outcomes(16, k)
    model = FORMS[form](X, Y)
    stock = ExpectedHypervolumeImprovement(model, reference(k).tolist(), front_of(model, X, k))
    answers = []
    for value_of in (lambda points: Ours(model, reference(k), X, omega=1)(points).exp(), stock):
        points = T.clone().requires_grad_()
        values = value_of(points)
        answers.append([values, *torch.autograd.grad(values.sum(), points)])
    assert answers[1][0].max() > 1e-3
    assert_close(*answers, rtol=1e-4, atol=1e-6)


def test_omega_scales_the_deviations_of_counted_volumes():
    X, Y = outcomes(10, 2)
    model, _ = twin_lists(X, Y)
    acquisition = Ours(model, reference(2), omega=2.5)
    x = T[acquisition(T).argmax()]
    means, posterior = model.posterior(X).mean.detach(), model.posterior(x)
    results = posterior.mean + 2.5 * (sobol(1024)(posterior) - posterior.mean)
    fronts = torch.cat([means.expand(1024, -1, -1), results.detach()], -2)
    after, before = (DominatedPartitioning(reference(2), Y) for Y in (fronts, means))
    gain = after.compute_hypervolume().mean() - before.compute_hypervolume()
    assert_close(acquisition(x[None]).exp()[0], gain, rtol=0.02, atol=0)


def test_far_from_the_front_the_value_and_its_gradient_stay_finite():
    model, _ = twin_lists(*outcomes(40, 2))
    points = T.clone().requires_grad_()
    values = Ours(model, [50.0, 50.0], omega=1)(points)
    (gradient,) = torch.autograd.grad(values.sum(), points)
    assert values.max() < -1000 and values.isfinite().all()
    assert gradient.isfinite().all() and gradient.norm(dim=-1).min() > 0


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("pending", [None, T[0]])
def test_with_omega_one_a_batch_has_the_stock_value(limited, pending):
    X, Y = outcomes(12, 3)
    ours, stock = twin_lists(X, Y)
    front, batches = front_of(stock, X, 2), uniform(6, 2, 2, seed=3)
    given = IdentityMCMultiOutputObjective([0, 1]), [last] if limited else None, pending, 0.05
    expected = qLogExpectedHypervolumeImprovement(stock, reference(2), front, sobol(), *given)
    found = Ours(ours, reference(2), front, sobol(), *given, omega=1)
    assert_close(found(batches), expected(batches), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("k", [2, 3])
def test_each_point_of_a_batch_adds_to_the_means_before_it(k):
    X, Y = outcomes(10, k)
    model, stock = twin_lists(X, Y)
    batch, gains = uniform(3, 2, seed=5), []
    polylog = math.sqrt(math.log(10) * math.log(math.log(10)))
    for j, x in enumerate(batch):
        front = front_of(stock, torch.cat([X, batch[:j]]), k)
        believer = ModelListGP(*(believing(member, batch[:j]) for member in stock.models))
        omega = polylog ** (1 / k**2)
        gains.append(Ours(believer, reference(k), front, omega=omega)(x[None, None]))
    for each in (model, stock):
        assert_close(Ours(each, reference(k))(batch[None]), sum(gains) / 3, rtol=1e-3, atol=1e-3)
        pending = Ours(each, reference(k), X_pending=batch[:2])
        assert_close(pending(batch[None, 2:]), gains[2], rtol=1e-3, atol=1e-3)


def test_a_constraint_weighs_the_gain_over_the_feasible_front():
    X, Y = outcomes(14, 3)
    model, _ = twin_lists(X, Y)
    options = {"objective": IdentityMCMultiOutputObjective([0, 1]), "omega": 2.0}
    feasible = model.posterior(X).mean[:, 2] <= 0
    assert 0 < feasible.sum() < 14
    posterior = model.posterior(T)
    chance = torch.special.ndtr(-posterior.mean / posterior.variance.sqrt())[:, 0, 2]
    expected = Ours(model, reference(2), X[feasible], **options)(T).exp() * chance
    found = Ours(model, reference(2), X, constraints=[last], **options)(T).exp()
    assert_close(found, expected, rtol=0.05, atol=0.01 * expected.max().item())


def test_weights_and_a_callable_mean_the_same():
    X, Y = outcomes(12, 3)
    model, _ = twin_lists(X, Y)
    weights = T.new_tensor([-1.0, 0.5])
    exact = WeightedMCMultiOutputObjective(weights, [2, 0])
    sampled = GenericMCMultiOutputObjective(lambda Y, X=None: Y[..., [2, 0]] * weights)
    values = [
        Ours(model, reference(2), objective=each, omega=1.5, sampler=sobol(2048))(T).exp()
        for each in (exact, sampled)
    ]
    assert_close(*values, rtol=0.03, atol=0.01 * values[0].max().item())


def test_correlated_outputs_are_sampled():
    X, Y = outcomes(10, 2)
    model = KroneckerMultiTaskGP(X, Y).eval()
    stock = qLogExpectedHypervolumeImprovement(
        model, reference(2), front_of(model, X, 2), sobol(), tau_max=1e-3
    )
    assert_close(Ours(model, reference(2), X, sobol(), omega=1)(T), stock(T), rtol=1e-4, atol=1e-4)
    assert Ours(model, reference(2), X)(T.view(6, 2, 2)).isfinite().all()


def test_the_members_of_an_ensemble_are_averaged():
    X, Y = outcomes(10, 2)
    members = [SaasFullyBayesianSingleTaskGP(X, y) for y in Y.split(1, -1)]
    for seed, member in enumerate(members):
        draws = {"mean": uniform(3) / 9, "outputscale": 0.5 + uniform(3, seed=seed)}
        draws |= {"noise": 0.01 + uniform(3, 1) / 9, "lengthscale": 0.2 + uniform(3, 1, 2)}
        member.mean_module, member.covar_module, member.likelihood, _ = (
            member.pyro_model.load_mcmc_samples(draws)
        )
    model = ModelListGP(*members).eval()
    front = FastNondominatedPartitioning(reference(2), model.posterior(X).mean.mean(0).detach())
    stock = ExpectedHypervolumeImprovement(model, reference(2).tolist(), front)
    assert_close(Ours(model, reference(2), X, omega=1)(T).exp(), stock(T), rtol=1e-4, atol=1e-7)
    assert Ours(model, reference(2), X)(T.view(6, 2, 2)).shape == (6,)


def test_the_input_constructor_keeps_every_argument_or_refuses_it():
    X, Y = outcomes(12, 3)
    model, _ = twin_lists(X, Y)
    options = {"objective": IdentityMCMultiOutputObjective([0, 1]), "constraints": [last]}
    options |= {"X_pending": T[0], "sampler": sobol(), "ref_point": reference(2)}
    construct = get_acqf_input_constructor(Ours)
    built = Ours(**construct(model=model, training_data=None, **options))
    assert_close(built(T), Ours(model, **options)(T))
    with pytest.raises(UnsupportedError, match="constraints_tuple"):
        construct(model=model, ref_point=reference(3), constraints_tuple=(X, Y))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ref_point": [0.0]}, "at least two"),
        ({"ref_point": [0.0, 0.0, 0.0]}, "must match the number of outcomes"),
        ({"ref_point": [0.0, math.nan]}, "NaN"),
        ({"ref_point": [0.0, 0.0], "omega": "often"}, "omega"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Ours(twin_lists(*outcomes(8, 2))[0], **arguments)
