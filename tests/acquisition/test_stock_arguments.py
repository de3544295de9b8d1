"""Our acquisitions take the stock improvement classes' arguments, and then give their values."""

import pytest
import torch
from botorch.acquisition import (
    ExpectedImprovement,
    LogExpectedImprovement,
    qExpectedImprovement,
    qLogExpectedImprovement,
)
from botorch.acquisition.objective import (
    ConstrainedMCObjective,
    LinearMCObjective,
    ScalarizedPosteriorTransform,
)
from botorch.models import SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from helpers import small_model, stock_model, uniform, wavy
from torch.testing import assert_close

from botorch_gpei import (
    LogScaledExpectedImprovement,
    ScaledExpectedImprovement,
    qLogScaledExpectedImprovement,
    qScaledExpectedImprovement,
)

X, Y = wavy(20, 2)
T = uniform(6, 2, 2, seed=3)
HALF = ScalarizedPosteriorTransform(Y.new_tensor([0.5]), offset=1.0)
FIRST, LIMIT = LinearMCObjective(Y.new_tensor([1.0, 0.0])), [lambda Y: Y[..., 1] - 0.6]


def sobol(count=64):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def two_outputs():
    return SingleTaskGP(X, torch.cat([Y, X[:, 1:]], -1))


@pytest.mark.parametrize("make", [stock_model, small_model])
@pytest.mark.parametrize("rest", [(), (HALF,), (None, False)])
@pytest.mark.parametrize("best_f", [0.75, Y.max(), Y.amax(0), Y.amax(0, keepdim=True)])
def test_with_best_f_the_closed_form_is_stock_ei(make, rest, best_f):
    model, points = make(), T[:, :1]
    for ours, stock in [
        (LogScaledExpectedImprovement, LogExpectedImprovement),
        (ScaledExpectedImprovement, ExpectedImprovement),
    ]:
        acquisition = ours(model, best_f, *rest, omega=1)
        assert_close(acquisition(points), stock(model, best_f, *rest)(points))
        acquisition.best_f = 0.25
        assert_close(acquisition(points), stock(model, 0.25, *rest)(points))


@pytest.mark.parametrize("smoothing", [(), (0.1, False), (0.1, True, 0.3, 0.01)])
def test_with_best_f_monte_carlo_is_stock_ei(smoothing):
    given = two_outputs(), 0.5, sobol(), FIRST, None, T[0], LIMIT, *smoothing
    ours = qLogScaledExpectedImprovement(*given, omega=1)
    assert_close(ours(T[1:]), qLogExpectedImprovement(*given)(T[1:]))


def test_without_the_log_it_is_stock_qei():
    given = two_outputs(), 0.5, sobol(), FIRST, None, T[0], LIMIT
    ours = qScaledExpectedImprovement(*given, omega=1)
    assert_close(ours(T[1:]), qExpectedImprovement(*given)(T[1:]), atol=1e-3, rtol=0)
    assert ours(T[1:]).max() > 0.1 and not ours._log


def test_the_noisy_classes_positions_and_names_are_understood():
    model, few = two_outputs(), X[:5]
    named = {"objective": FIRST, "constraints": LIMIT, "eta": 0.1}
    expected = qLogScaledExpectedImprovement(model, X_baseline=few, sampler=sobol(), **named)(T)
    first = model, few, sobol(), FIRST, None, None
    for rest in [(LIMIT, 0.1, True, False, False), (False, False, LIMIT, 0.1)]:
        assert_close(qLogScaledExpectedImprovement(*first, *rest)(T), expected)
    weighted = ConstrainedMCObjective(lambda Y, X=None: Y[..., 0], LIMIT, eta=0.1)
    assert_close(qLogScaledExpectedImprovement(model, few, sobol(), weighted)(T), expected)
    model = stock_model()
    lowest = model.posterior(few).mean.min()
    assert_close(LogScaledExpectedImprovement(model, few, 20, False).best_f, lowest)
    assert_close(ScaledExpectedImprovement(model, X_observed=few, maximize=False).best_f, lowest)


def test_incremental_scores_what_the_batch_adds_to_the_pending_points():
    def value(points, **options):
        return qScaledExpectedImprovement(stock_model(), sampler=sobol(8192), **options)(points)

    added = value(T[1:], X_pending=T[0]) - value(T[0])
    assert_close(value(T[1:], X_pending=T[0], incremental=True), added, atol=2e-3, rtol=0)


@pytest.mark.parametrize("kind", [LogScaledExpectedImprovement, qScaledExpectedImprovement])
@pytest.mark.parametrize(
    ("given", "named", "message"),
    [
        ((X[0],), {}, "best_f must be one number"),
        ((torch.nan,), {}, "best_f holds NaN"),
        ((0.5,), {"best_f": 0.6}, "best_f"),
        ((0.5,), {"incumbent": "cell"}, "best_f.*cell"),
        ((), {"beta": 1.0}, "beta"),
    ],
)
def test_an_argument_that_cannot_be_honoured_is_named(kind, given, named, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kind(small_model(), *given, **named)
