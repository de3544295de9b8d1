"""Our acquisitions on stock models and optimisers, and stock acquisitions on our model."""

import pytest
import torch
from botorch.acquisition import (
    LogExpectedImprovement,
    UpperConfidenceBound,
    qLogNoisyExpectedImprovement,
)
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import (
    GenericMCObjective,
    LinearMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.exceptions.errors import UnsupportedError
from botorch.generation import MaxPosteriorSampling
from botorch.models import (
    MixedSingleTaskGP,
    ModelList,
    ModelListGP,
    SingleTaskGP,
)
from botorch.models.fully_bayesian import SaasFullyBayesianSingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.datasets import SupervisedDataset
from helpers import small_model, stock_model, uniform, unit_box, wavy
from torch.testing import assert_close

from botorch_gpei import (
    HypercubeSplit,
    LogScaledExpectedImprovement,
    PartitionedGP,
    PartitionedUpperConfidenceBound,
    ScaledExpectedImprovement,
    optimize_acqf_cellwise,
    qLogScaledExpectedImprovement,
)

X, Y = wavy(12, 2)
T = uniform(8, 1, 2, seed=11)
WEIGHTS = ScalarizedPosteriorTransform(torch.tensor([1.0, -0.5], dtype=torch.float64))
SEARCH = {"bounds": unit_box(2), "num_restarts": 2, "raw_samples": 32, "options": {"maxiter": 20}}
OURS = [LogScaledExpectedImprovement, ScaledExpectedImprovement, qLogScaledExpectedImprovement]

pytestmark = pytest.mark.usefixtures("seeded")


def fully_bayesian():
    model = SaasFullyBayesianSingleTaskGP(X, Y)
    draws = {"lengthscale": (3, 1, 2), "outputscale": (3,), "mean": (3,), "noise": (3, 1)}
    model.load_mcmc_samples({name: 0.1 + 0.3 * uniform(*shape) for name, shape in draws.items()})
    return model.eval()


def second(kind=SingleTaskGP, **options):
    return kind(X, X[:, :1] - 0.1, **options)


MODELS = {
    "plain": lambda: (SingleTaskGP(X, Y, outcome_transform=None), None),
    "known noise": lambda: (SingleTaskGP(X, Y, Y * 0 + 0.02, input_transform=Normalize(2)), None),
    "mixed": lambda: (MixedSingleTaskGP(torch.cat([X[:, :1], X[:, 1:].round()], 1), Y, [1]), None),
    "list": lambda: (ModelListGP(SingleTaskGP(X, Y), second()), WEIGHTS),
    "fully Bayesian": lambda: (fully_bayesian(), None),
    "partitioned": lambda: (small_model(30), None),
}


def many_samples():
    return SobolQMCNormalSampler(torch.Size([8192]), seed=0)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("maximize", [True, False])
def test_monte_carlo_agrees_with_the_closed_form_and_that_with_stock_ei(name, maximize):
    model, transform = MODELS[name]()
    options = {"maximize": maximize, "posterior_transform": transform}
    sampled = qLogScaledExpectedImprovement(model, omega=4, sampler=many_samples(), **options)
    analytic = ScaledExpectedImprovement(model, omega=4, **options)
    assert_close(sampled.best_f, analytic.best_f)
    assert_close(sampled(T).exp(), analytic(T), atol=2e-3, rtol=0.01)
    plain = LogScaledExpectedImprovement(model, omega=1, **options)
    assert_close(plain(T), LogExpectedImprovement(model, plain.best_f[..., None], **options)(T))


def test_monte_carlo_has_an_incumbent_for_each_cell_too():
    model, options = small_model(3, split=HypercubeSplit()), {"omega": 2, "incumbent": "cell"}
    sampled = qLogScaledExpectedImprovement(model, sampler=many_samples(), **options)
    assert_close(
        sampled(T).exp(), ScaledExpectedImprovement(model, **options)(T), atol=2e-3, rtol=0
    )


def test_a_batch_matches_direct_sampling_and_pending_points_join_it():
    model = stock_model(8)
    acquisition = qLogScaledExpectedImprovement(model, omega=2, sampler=many_samples())
    posterior = model.posterior(T[:3, 0])
    draws = posterior.mean + 2 * (posterior.rsample(torch.Size([400_000])) - posterior.mean)
    expected = (draws.amax(1) - acquisition.best_f).clamp_min(0).mean()
    assert_close(acquisition(T[:3, 0]).exp()[0], expected, rtol=0.02, atol=0)
    acquisition.set_X_pending(T[1:3, 0])
    assert_close(acquisition(T[0]).exp()[0], expected, rtol=0.02, atol=0)


@pytest.mark.parametrize("limit", [2.0, -1.0])
def test_constraints_weigh_by_the_unscaled_probability_of_feasibility(limit):
    objective, slack = stock_model(12), SingleTaskGP(X, Y.flip(0) + Y + 2, Y * 0 + 0.01)
    acquisition = qLogScaledExpectedImprovement(
        ModelListGP(objective, slack),
        omega=3,
        objective=GenericMCObjective(lambda samples, X=None: samples[..., 0]),
        constraints=[lambda samples: samples[..., 1] - limit],
        sampler=many_samples(),
    )
    means, feasible = objective.posterior(X).mean, slack.posterior(X).mean <= limit
    best = means[feasible].max() if limit > 0 else 2 * means.min() - means.max()
    assert feasible.any() == (limit > 0) and best < means.max()
    assert_close(acquisition.best_f, best)
    f, g = objective.posterior(T), slack.posterior(T)
    normal, spread = torch.distributions.Normal(0, 1), 3 * f.variance.sqrt()
    z = (f.mean - best) / spread
    improvement = spread * (z * normal.cdf(z) + normal.log_prob(z).exp())
    expected = improvement * normal.cdf((limit - g.mean) / g.variance.sqrt())
    assert_close(acquisition(T).exp(), expected.flatten(), atol=5e-3, rtol=0.03)
    assert acquisition(T).isfinite().all()


def test_with_nothing_feasible_the_search_heads_for_feasibility():
    high = 0.5 + X / 2
    model = ModelList(*(PartitionedGP(high, y, bounds=unit_box(2)) for y in (Y, high[:, :1])))
    acquisition = qLogScaledExpectedImprovement(
        model,
        objective=LinearMCObjective(torch.tensor([1.0, 0.0]).double()),
        constraints=[lambda samples: samples[..., 1] - 0.45],
    )
    assert optimize_acqf(acquisition, q=1, **SEARCH)[0][0, 0] < 0.5


def list_of_ours():
    return ModelList(small_model(30), second(PartitionedGP, bounds=unit_box(2))), WEIGHTS


@pytest.mark.parametrize("make", [*MODELS.values(), list_of_ours])
def test_sequential_batches_are_distinct(make):
    model, transform = make()
    acquisition = LogScaledExpectedImprovement(model, posterior_transform=transform)
    batch, _ = optimize_acqf(acquisition, q=3, sequential=True, **SEARCH)
    assert torch.pdist(batch).min() > 1e-3


@pytest.mark.parametrize("kind", [*OURS, PartitionedUpperConfidenceBound])
@pytest.mark.parametrize("make", [stock_model, small_model])
def test_stock_optimisers_keep_their_promises(kind, make):
    acquisition = kind(make())
    at_least = (torch.tensor([0, 1]), torch.ones(2).double(), 1.5)
    x, _ = optimize_acqf(acquisition, q=1, inequality_constraints=[at_least], **SEARCH)
    assert x.sum() >= 1.5 - 1e-6
    assert optimize_acqf(acquisition, q=1, fixed_features={0: 0.25}, **SEARCH)[0][0, 0] == 0.25
    q = 2 if kind is qLogScaledExpectedImprovement else 1  # it ends by scoring the batch as one
    x, _ = optimize_acqf_mixed(acquisition, q=q, fixed_features_list=[{1: 0.0}, {1: 1.0}], **SEARCH)
    assert set(x[:, 1].tolist()) <= {0, 1} and len(x.unique(dim=0)) == q
    x, _ = optimize_acqf_discrete(acquisition, q=2, choices=T[:, 0])
    assert_close(x[0], T[acquisition(T).argmax(), 0])


@pytest.mark.parametrize("listed", [False, True])
def test_stock_acquisitions_on_the_partitioned_model_match_its_exact_gp(listed):
    ours = small_model(12, split=None, standardize=False)
    gp = ours.cells[0].gp
    noise = gp.likelihood.noise.unsqueeze(-1)
    stock = SingleTaskGP(
        X,
        Y,
        noise,
        covar_module=gp.covar_module,
        mean_module=gp.mean_module,
        outcome_transform=None,
    )
    pair, transform, objective = [ours, stock], None, None
    if listed:
        pair = [ModelList(model, second()) for model in pair]
        transform, objective = WEIGHTS, LinearMCObjective(WEIGHTS.weights)
    for make in (
        lambda model: LogExpectedImprovement(model, 0.5, transform),
        lambda model: UpperConfidenceBound(model, 2.0, transform),
        lambda model: qLogNoisyExpectedImprovement(model, X, objective=objective, cache_root=False),
    ):
        values = [torch.manual_seed(0) and make(model)(T) for model in pair]
        assert_close(*values, rtol=1e-4, atol=1e-4)
    choices = uniform(50, 2)
    picks = [
        torch.manual_seed(0) and MaxPosteriorSampling(model, objective)(choices, 5)
        for model in pair
    ]
    assert_close(*picks)


def test_stock_noisy_ei_is_optimised_on_many_cells():
    model = small_model()
    acquisition = qLogNoisyExpectedImprovement(model, model.train_inputs[0])
    assert optimize_acqf(acquisition, q=2, **SEARCH)[1] > acquisition(T).median()
    batch, values = optimize_acqf_cellwise(acquisition, 2, num_restarts=3, raw_samples=24)
    assert torch.pdist(batch) > 1e-3 and values[0] >= acquisition(T).max()


@pytest.mark.parametrize("kind", [*OURS, PartitionedUpperConfidenceBound])
def test_input_constructors_honour_or_refuse(kind):
    data = SupervisedDataset(X, Y, feature_names=["a", "b"], outcome_names=["y"])
    model, construct = small_model(12), get_acqf_input_constructor(kind)
    flip = ScalarizedPosteriorTransform(-torch.ones(1).double())
    given = {"model": model, "posterior_transform": flip, "X_pending": T[0], "delta": 0.2}
    if kind in OURS:
        given |= {"X_baseline": X[:3], "omega": 1.7}
    built = [kind(**construct(training_data=data, **given)), kind(**given)]
    assert_close(*[torch.manual_seed(0) and acquisition(T[1:]) for acquisition in built])
    refused = {"ref_point": Y[0], "constraints_tuple": (Y, Y), "objective_thresholds": Y[0]}
    sampled = {"constraints": [lambda s: s[..., 0]], "objective": LinearMCObjective(Y[0])}
    if kind is qLogScaledExpectedImprovement:
        assert construct(model=model, **sampled).items() >= sampled.items()
    else:
        refused |= sampled
    for name, value in refused.items():
        with pytest.raises(UnsupportedError, match=name):
            construct(model=model, training_data=data, **{name: value})
