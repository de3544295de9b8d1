"""`optimize_acqf_discrete` against BoTorch's, which scores the whole pool for every pick."""

import pytest
import torch
from botorch import optim
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.objective import GenericMCObjective
from helpers import fitted, small_model, uniform, wavy
from outcome_models import FORMS, first, last, outcomes
from torch.testing import assert_close

from botorch_gpei import (
    LogScaledExpectedImprovement,
    PartitionedGP,
    PartitionedUpperConfidenceBound,
    optimize_acqf_discrete,
    qLogScaledExpectedHypervolumeImprovement,
    qLogScaledExpectedImprovement,
    qScaledExpectedImprovement,
)
from botorch_gpei.acquisition.gains.cores import CorePredictor

POOL = uniform(3000, 2, seed=8)
TWO = IdentityMCMultiOutputObjective([0, 1])
ACQUISITIONS = {
    "one output": lambda model: qLogScaledExpectedImprovement(model.subset_output([0])),
    "no log": lambda model: qScaledExpectedImprovement(
        model.subset_output([0]), X_pending=POOL[:2]
    ),
    "the paper's": lambda model: LogScaledExpectedImprovement(
        model.subset_output([0]), omega="polylog", incumbent="cell", maximize=False
    ),
    "a bound": lambda model: PartitionedUpperConfidenceBound(model.subset_output([0])),
    "a limit": lambda model: LogScaledExpectedImprovement(
        model, objective_index=0, constraints={2: (None, 0.0)}
    ),
    "a band": lambda model: LogScaledExpectedImprovement(
        model, objective_index=0, constraints={2: (-0.02, 0.02)}
    ),
    "callables": lambda model: qLogScaledExpectedImprovement(
        model, objective=GenericMCObjective(first), constraints=[last]
    ),
    "a concave objective": lambda model: qLogScaledExpectedImprovement(
        model, objective=GenericMCObjective(lambda Y, X=None: -(Y - 0.3).square().sum(-1))
    ),
    "hypervolume": lambda model: qLogScaledExpectedHypervolumeImprovement(
        model, [-1, -1], objective=TWO, constraints=[last]
    ),
}

pytestmark = pytest.mark.usefixtures("seeded")


def both(acquisition, *arguments, **options):
    functions = optimize_acqf_discrete, optim.optimize_acqf_discrete
    return [function(acquisition, *arguments, **options) for function in functions]


@pytest.mark.parametrize("name", ACQUISITIONS)
@pytest.mark.parametrize("form", ["a list", "cells"])
def test_the_picks_and_their_values_are_botorchs(form, name):
    acquisition = ACQUISITIONS[name](FORMS[form](*outcomes(20, 3)))
    assert_close(*both(acquisition, 12, POOL), rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"q": 1},
        {"q": 4, "unique": False, "choices": POOL[:3]},
        {"q": 3, "X_avoid": POOL[:40], "choices": POOL[:50]},
        {"q": 3, "inequality_constraints": [(torch.tensor([0]), torch.ones(1).double(), 0.6)]},
        {"q": 2, "return_acq_values": False, "max_batch_size": 500},
    ],
    ids=lambda options: ", ".join(options),
)
@pytest.mark.parametrize("kind", ["ours", "stock"])
def test_every_argument_has_botorchs_meaning(kind, options):
    model = small_model(14)
    ours = kind == "ours"
    acquisition = (
        qLogScaledExpectedImprovement(model) if ours else qLogExpectedImprovement(model, 1)
    )
    assert_close(*both(acquisition, **{"choices": POOL[:300]} | options))


def test_an_empty_pool_gets_botorchs_error():
    acquisition = qLogScaledExpectedImprovement(small_model(14))
    with pytest.raises(Exception, match="non-empty"):
        optimize_acqf_discrete(acquisition, 1, POOL[:0])


def test_a_plate_asks_the_model_about_few_of_the_choices_again(monkeypatch):
    asked, moments = [], CorePredictor.moments

    def counted(self, X):
        asked.append(len(X))
        return moments(self, X)

    monkeypatch.setattr(CorePredictor, "moments", counted)
    acquisition = qLogScaledExpectedImprovement(fitted(PartitionedGP(*wavy(100, 6))))
    X, _ = optimize_acqf_discrete(acquisition, 48, uniform(20_000, 6, seed=3))
    assert len(X.unique(dim=0)) == 48 and 20_000 < sum(asked) < 4 * 20_000
