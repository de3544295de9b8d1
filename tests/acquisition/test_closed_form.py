"""Batches and outcome constraints without joint samples, against stock models and classes."""

import math

import pytest
import torch
from botorch.acquisition.analytic import LogConstrainedExpectedImprovement
from botorch.acquisition.objective import GenericMCObjective, LinearMCObjective
from botorch.exceptions.errors import UnsupportedError
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from helpers import stock_twins, uniform, unit_box, wavy
from outcome_models import FORMS, believing, first, last, listed, outcomes, twin_lists
from torch.testing import assert_close

from botorch_gpei import (
    LogScaledExpectedImprovement,
    PartitionedGP,
    ScaledExpectedImprovement,
    qLogScaledExpectedImprovement,
)
from botorch_gpei.acquisition.neighbourhood import Neighbourhood

T = uniform(12, 1, 2, seed=9)
LIMITS = [{1: (None, 0.3)}, {1: (-0.2, None), 2: (None, 0.5)}, {2: (-0.3, 0.4), 1: (None, 0.8)}]

pytestmark = pytest.mark.usefixtures("seeded", "turns_by_count")


def with_gradient(acquisition, points):
    points = points.clone().requires_grad_()
    values = acquisition(points)
    return values, *torch.autograd.grad(values.sum(), points)


@pytest.mark.parametrize("maximize", [True, False])
@pytest.mark.parametrize("limits", LIMITS, ids=str)
@pytest.mark.parametrize("form", FORMS)
def test_constrained_improvement_has_the_stock_value_and_gradient(form, limits, maximize):
    model = FORMS[form](*outcomes(14, 3))
    stock = LogConstrainedExpectedImprovement(model, 0.4, 0, limits, maximize)
    ours = LogScaledExpectedImprovement(model, 0.4, 0, limits, maximize, omega=1)
    assert_close(with_gradient(ours, T), with_gradient(stock, T), rtol=1e-4, atol=1e-4)
    plain = ScaledExpectedImprovement(model, 0.4, 0, limits, maximize, omega=1)
    assert_close(plain(T), ours(T).exp())


def test_the_incumbent_is_the_best_mean_that_keeps_the_limits():
    X, Y = outcomes(20, 2)
    model, _ = twin_lists(X, Y)
    means = model.posterior(X).mean
    limit = means[means[:, 0].argmax(), 1].item() - 0.1
    acquisition = LogScaledExpectedImprovement(
        model, objective_index=0, constraints={1: (None, limit)}
    )
    assert_close(acquisition.best_f, means[means[:, 1] <= limit, 0].max())


@pytest.mark.parametrize(
    ("constraints", "message"),
    [({}, "at least one"), ({0: (0, 1)}, "should not be a constraint"), ({1: (1, 0)}, "less than")],
)
def test_bad_limits_get_the_stock_errors(constraints, message):
    model, _ = twin_lists(*outcomes(8, 2))
    for kind in (LogConstrainedExpectedImprovement, LogScaledExpectedImprovement):
        with pytest.raises(ValueError, match=message):
            kind(model, best_f=0.0, objective_index=0, constraints=constraints)
    with pytest.raises(UnsupportedError, match="posterior transform"):
        LogScaledExpectedImprovement(model)


@pytest.mark.parametrize("which", [0, 1], ids=["ours", "stock"])
def test_a_later_point_sees_a_model_that_believes_the_earlier_ones(which, monkeypatch):
    """With ten results, the first three turns believe the best mean too. Their weight is off."""
    monkeypatch.setattr(Neighbourhood, "nearness", lambda self, turns: None)
    X, Y = wavy(10, 2)
    twins = [model.eval() for model in stock_twins(X, Y)]
    means = twins[1].posterior(X).mean.detach()
    batch, gains = T.new_tensor([[0.2, 0.95], [0.25, 0.05], [0.6, 0.9]]), []
    polylog = math.sqrt(math.log(10) * math.log(math.log(10)))
    for j, x in enumerate(batch):
        known = torch.cat([batch[:j], X[means.argmax(), None]])
        bar = twins[1].posterior(known).mean.max()
        plain = LogScaledExpectedImprovement(believing(twins[1], known), bar, omega=polylog)
        gains.append(plain(x[None]))
        pending = qLogScaledExpectedImprovement(twins[which], X_pending=batch[:j] if j else None)
        assert_close(pending(x[None]), gains[j], rtol=1e-4, atol=1e-4)
    together = qLogScaledExpectedImprovement(twins[which])(batch)
    assert_close(together, sum(gains) / 3, rtol=0, atol=0.02)  # its bar is rounded off


@pytest.mark.parametrize("n", range(20, 25))
@pytest.mark.parametrize("form", FORMS)
def test_callables_agree_with_the_formulas(form, n):
    model = FORMS[form](*outcomes(n, 2))
    exact = LogScaledExpectedImprovement(model, objective_index=0, constraints={1: (None, 0.0)})
    sampled = qLogScaledExpectedImprovement(
        model,
        objective=GenericMCObjective(first),
        constraints=[last],
        sampler=SobolQMCNormalSampler(torch.Size([4096])),
    )
    x, value = optimize_acqf(exact, unit_box(2), 1, 2, 128)
    assert_close(sampled.best_f, exact.best_f)
    assert_close(sampled(x)[0], value, rtol=0, atol=0.1)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "options",
    [
        {"objective": LinearMCObjective(T.new_tensor([1.0, -0.5]))},
        {"objective": GenericMCObjective(first), "constraints": [last], "X_pending": T[0]},
    ],
    ids=["linear", "limited"],
)
def test_a_batch_has_a_true_gradient(form, options):
    acquisition = qLogScaledExpectedImprovement(FORMS[form](*outcomes(20, 2)), **options)
    batches = uniform(2, 3, 2, seed=4).requires_grad_()
    assert torch.autograd.gradcheck(acquisition, batches, atol=1e-3, rtol=5e-3)


def test_a_batch_on_our_model_asks_for_no_posterior(monkeypatch):
    model = FORMS["a list"](*outcomes(20, 2))
    monkeypatch.setattr(PartitionedGP, "posterior", None)
    monkeypatch.setattr(ModelListGP, "posterior", None)
    options = {"objective": GenericMCObjective(first), "constraints": [last]}
    batch, _ = optimize_acqf(qLogScaledExpectedImprovement(model, **options), unit_box(2), 3, 2, 32)
    assert torch.pdist(batch).min() > 1e-3


@pytest.mark.parametrize("omega", ["auto", 1.0])
@pytest.mark.parametrize("seed", range(3))
def test_a_limit_holds_in_small_units_unless_a_given_eta_blurs_it(seed, omega):
    X = uniform(25, 4, seed=seed)
    Y = torch.stack([-10 * (X - 0.8).square().sum(-1), 1e-5 * (X.sum(-1) - 1.6)], -1)
    model, sums = listed(PartitionedGP, X, Y), []
    for eta in (None, 1e-3):
        acquisition = qLogScaledExpectedImprovement(
            model, omega=omega, objective=GenericMCObjective(first), constraints=[last], eta=eta
        )
        sums.append(optimize_acqf(acquisition, unit_box(4), 1, 2, 64)[0].sum())
    assert sums[0] < 1.7 and sums[1] > 2.5
