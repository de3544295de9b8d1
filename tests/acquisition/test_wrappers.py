"""Our acquisitions inside BoTorch's wrappers, and arguments that could be misread."""

import pytest
import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction, qExpectedImprovement
from botorch.acquisition.logei import qLogExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective
from botorch.acquisition.prior_guided import PriorGuidedAcquisitionFunction
from botorch.sampling import SobolQMCNormalSampler
from helpers import small_model, stock_model, stock_twins, uniform, wavy
from torch.testing import assert_close

from botorch_gpei import (
    LogScaledExpectedImprovement,
    PartitionedUpperConfidenceBound,
    qLogScaledExpectedImprovement,
    qScaledExpectedImprovement,
)

T = uniform(6, 1, 2, seed=3)


def sobol():
    return SobolQMCNormalSampler(torch.Size([64]), seed=0)


def sampled(model, **options):
    return qLogScaledExpectedImprovement(model, sampler=sobol(), **options)


@pytest.mark.parametrize("model", [small_model, stock_model])
@pytest.mark.parametrize(
    "kind", [LogScaledExpectedImprovement, PartitionedUpperConfidenceBound, sampled]
)
def test_pending_points_that_are_assigned_later_count(model, kind):
    model = model()
    wrapper = FixedFeatureAcquisitionFunction(kind(model), 2, [1], [0.4])
    points = T[..., :1]
    before = wrapper(points)
    wrapper.X_pending = points[0] + 0.01
    full = torch.cat([points, torch.full_like(points, 0.4)], -1)
    expected = kind(model, X_pending=full[0] + T.new_tensor([0.01, 0]))(full)
    assert_close(wrapper(points), expected, rtol=1e-4, atol=1e-4)
    assert not torch.allclose(before, expected)


@pytest.mark.parametrize("model", [small_model, stock_model])
def test_a_baseline_that_is_assigned_later_counts(model):
    acquisition = LogScaledExpectedImprovement(model := model(), omega="auto")
    before = acquisition(T)
    acquisition.X_baseline = T[:2, 0]
    expected = LogScaledExpectedImprovement(model, T[:2, 0], omega="auto")(T)
    assert_close(acquisition(T), expected)
    assert not torch.allclose(before, expected)


class Flat(torch.nn.Module):
    def __init__(self, value):
        super().__init__()
        self.value = value

    def forward(self, X):
        return X.new_full(X.shape[:-1], self.value)


@pytest.mark.parametrize("n", range(20, 25))
@pytest.mark.parametrize("kind", [qLogScaledExpectedImprovement, qScaledExpectedImprovement])
def test_a_flat_prior_changes_no_value_in_any_turn(n, kind):
    (model := small_model(n)).covar_module.lengthscale = 0.2  # so that no value underflows
    acquisition = kind(model, omega="auto", sampler=sobol())
    log = acquisition._log
    guided = PriorGuidedAcquisitionFunction(acquisition, Flat(1.0 - log), log=log)
    for points in (T, T.view(3, 2, 2)):
        assert_close(guided(points), acquisition(points), atol=0, rtol=1e-9)


def test_with_one_input_a_single_number_is_told_by_the_data_or_refused():
    X, Y = wavy(9, 1)
    for model in stock_twins(X, Y):
        best = Y.amax(0, keepdim=True)
        assert_close(LogScaledExpectedImprovement(model, best).best_f, best[0, 0])
        assert_close(LogScaledExpectedImprovement(model, X[:1]).X_baseline, X[:1])
        with pytest.raises(ValueError, match="best_f or X_baseline"):
            LogScaledExpectedImprovement(model, best - 0.1)


@pytest.mark.parametrize(
    ("ours", "stock", "fat"),
    [
        (qScaledExpectedImprovement, qExpectedImprovement, False),
        (qLogScaledExpectedImprovement, qLogExpectedImprovement, True),
    ],
)
def test_constraints_have_the_stock_values_with_the_same_tails(ours, stock, fat):
    options = {
        "objective": GenericMCObjective(lambda samples, X=None: samples[..., 0]),
        "constraints": [lambda samples: samples[..., 0] - 0.8],
        "eta": 0.1,
    }
    model = stock_model()
    expected = stock(model, 0.0, sobol(), **options)(T)
    found = ours(model, 0.0, sobol(), omega=1, fat=fat, **options)(T)
    assert_close(found, expected, rtol=1e-5, atol=1e-6)
