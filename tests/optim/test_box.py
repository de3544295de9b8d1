"""`optimize_acqf`: its own ascents against grids, and BoTorch's function for everything else."""

import inspect

import pytest
import scipy.optimize
import torch
from botorch import optim
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.objective import GenericMCObjective
from helpers import fitted, small_model, stock_model, uniform, unit_box, wavy
from outcome_models import FORMS, first, last, outcomes
from torch.testing import assert_close

from botorch_gpei import (
    LogScaledExpectedImprovement,
    PartitionedGP,
    PartitionedUpperConfidenceBound,
    ScaledExpectedImprovement,
    optimize_acqf,
    optimize_acqf_discrete,
    qLogScaledExpectedHypervolumeImprovement,
    qLogScaledExpectedImprovement,
    qScaledExpectedImprovement,
)

BOX = unit_box(2)
GRID = torch.cartesian_prod(*[torch.linspace(0, 1, 41).double()] * 2)[:, None]
EFFORT = {"num_restarts": 6, "raw_samples": 256}
TWO = IdentityMCMultiOutputObjective([0, 1])
WITH_SLOPES = {
    "bounds": lambda model: LogScaledExpectedImprovement(
        model, objective_index=0, constraints={2: (None, 0.0)}
    ),
    "hypervolume": lambda model: qLogScaledExpectedHypervolumeImprovement(
        model, [-1, -1], objective=TWO
    ),
}
WITH_CALLABLES = {
    "a callable limit": lambda model: qLogScaledExpectedImprovement(
        model, objective=GenericMCObjective(first), constraints=[last]
    ),
    "limited hypervolume": lambda model: qLogScaledExpectedHypervolumeImprovement(
        model, [-1, -1], objective=TWO, constraints=[last]
    ),
}

pytestmark = pytest.mark.usefixtures("seeded", "turns_by_count")


@pytest.fixture
def without_botorch(monkeypatch):
    monkeypatch.setattr(optim, "optimize_acqf", None)
    monkeypatch.setattr(scipy.optimize, "minimize", None)


@pytest.mark.parametrize("name", WITH_SLOPES | WITH_CALLABLES)
@pytest.mark.parametrize("form", ["a list", "several outputs", "cells"])
def test_each_point_of_a_batch_beats_a_grid(form, name, without_botorch):
    acquisition = (WITH_SLOPES | WITH_CALLABLES)[name](FORMS[form](*outcomes(20, 3)))
    X, values = optimize_acqf(acquisition, BOX, 5, sequential=True, **EFFORT)
    assert acquisition.X_pending is None
    with torch.no_grad():
        for j in range(5):
            acquisition.set_X_pending(X[:j] if j else None)
            assert_close(acquisition(X[j, None])[0], values[j])
            assert values[j] > acquisition(GRID).max() - 0.15


@pytest.mark.parametrize("name", WITH_SLOPES)
@pytest.mark.parametrize("form", ["a list", "several outputs", "cells"])
def test_the_closed_forms_need_no_autograd(form, name, monkeypatch):
    acquisition = WITH_SLOPES[name](FORMS[form](*outcomes(20, 3)))
    monkeypatch.setattr(torch.autograd, "grad", None)
    monkeypatch.setattr(torch.autograd, "backward", None)
    assert torch.pdist(optimize_acqf(acquisition, BOX, 5, **EFFORT)[0]).min() > 1e-4


@pytest.mark.parametrize("q, sequential", [(1, False), (1, True), (3, False), (3, True)])
@pytest.mark.parametrize("kind", [qLogScaledExpectedImprovement, qScaledExpectedImprovement])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_answers_have_botorchs_form(dtype, kind, q, sequential):
    acquisition = kind(fitted(PartitionedGP(*(each.to(dtype) for each in wavy(15, 2)))))
    answers = [
        function(acquisition, BOX.to(dtype), q, 2, 32, {"maxiter": 20}, sequential=sequential)
        for function in (optimize_acqf, optim.optimize_acqf)
    ]
    ours, stock = ([(t.shape, t.dtype, t.requires_grad) for t in each] for each in answers)
    assert ours == stock
    if not sequential:
        assert_close(acquisition(answers[0][0])[0], answers[0][1], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "kind",
    [LogScaledExpectedImprovement, ScaledExpectedImprovement, PartitionedUpperConfidenceBound],
)
def test_a_smaller_box_and_a_fixed_feature_hold(kind, without_botorch):
    acquisition, box = kind(small_model(61)), BOX.new_tensor([[0.5, 0.1], [0.9, 0.8]])
    x, value = optimize_acqf(acquisition, box, 1, fixed_features={1: 0.7}, **EFFORT)
    line = torch.stack([torch.linspace(0.5, 0.9, 200), torch.full((200,), 0.7)], -1).double()
    assert x[0, 1] == 0.7 and 0.5 <= x[0, 0] <= 0.9
    assert value > acquisition(line[:, None]).max() - 0.01 * value.abs()


def test_a_seed_repeats_the_batch():
    acquisition = qLogScaledExpectedImprovement(small_model(30))
    one, same, other = (
        optimize_acqf(acquisition, BOX, 3, options={"seed": seed}, **EFFORT)[0]
        for seed in (1, 1, 2)
    )
    assert torch.equal(one, same) and not torch.equal(one, other)


class Tilted(LogScaledExpectedImprovement):
    def forward(self, X):
        return super().forward(X) - 500 * X[..., 0, 1]


SUM = [(torch.tensor([0, 1]), torch.ones(2).double(), 1.4)]
FOR_BOTORCH = {
    "an inequality": {"inequality_constraints": SUM},
    "an equality": {"equality_constraints": SUM},
    "post-processing": {"post_processing_func": lambda X: X.round(decimals=1)},
    "every feature fixed": {"fixed_features": {0: 0.5, -1: 0.2}},
    "given starts": {"batch_initial_conditions": uniform(2, 1, 2)},
    "every restart": {"return_best_only": False},
    "an option of SciPy": {"options": {"gtol": 1e-3}},
    "a stock class": {"acq_function": lambda: LogExpectedImprovement(small_model(20), 1.0)},
    "a stock model": {"acq_function": lambda: LogScaledExpectedImprovement(stock_model())},
    "a subclass": {"acq_function": lambda: Tilted(small_model(20))},
    "a joint batch": {
        "acq_function": lambda: qLogScaledExpectedImprovement(small_model(12), omega=1.0),
        "q": 2,
    },
}


def call(function, changes):
    torch.manual_seed(0)
    given = {"acq_function": lambda: qLogScaledExpectedImprovement(small_model(12)), "bounds": BOX}
    given |= {"q": 1, "num_restarts": 2, "raw_samples": 16} | changes
    return function(**given | {"acq_function": given["acq_function"]()})


@pytest.mark.parametrize("name", FOR_BOTORCH)
def test_any_other_call_gets_botorchs_answer(name):
    ours, stock = (call(f, FOR_BOTORCH[name]) for f in (optimize_acqf, optim.optimize_acqf))
    assert_close(ours, stock, rtol=0, atol=0)


@pytest.mark.parametrize(
    "changes",
    [
        {"bounds": BOX[0]},
        {"bounds": BOX.flip(0)},
        {"bounds": unit_box(3)},
        {"raw_samples": None},
        {"num_restarts": 20},
        {"q": 0},
        {"unknown": 1, "ic_generator": 3},
        {"q": 2, "sequential": True, "return_best_only": False},
        {"q": 2, "acq_function": lambda: LogExpectedImprovement(small_model(12), 1.0)},
    ],
    ids=lambda changes: ", ".join(changes),
)
def test_bad_arguments_get_botorchs_errors(changes):
    errors = []
    for function in (optimize_acqf, optim.optimize_acqf):
        with pytest.raises(Exception) as caught:
            call(function, changes)
        errors.append((caught.type, str(caught.value)))
    assert errors[0] == errors[1]


def test_both_functions_have_botorchs_parameters():
    for ours in (optimize_acqf, optimize_acqf_discrete):
        both = (inspect.signature(f).parameters for f in (ours, getattr(optim, ours.__name__)))
        found, expected = ([(p.name, p.kind, p.default) for p in each.values()] for each in both)
        assert found == expected
