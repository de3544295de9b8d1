"""After any sequence of calls, one GP answers as a stock one with its modules and all its data.

With cells too, reading never changes a model, and whatever is put back gives the model back.
"""

import pickle
import random
from copy import deepcopy

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean, ZeroMean
from helpers import fitted, uniform, wavy
from torch.testing import assert_close

from botorch_gpei import (
    CapacitySplit,
    LogScaledExpectedImprovement,
    PartitionedGP,
    fit_partitioned_gp,
)

T = 3 * uniform(5, 1, 2, seed=99)
KERNELS = [
    lambda: ScaleKernel(MaternKernel(ard_num_dims=2)),
    lambda: RBFKernel(),
    lambda: RBFKernel() + LinearKernel(),
]


class Run:
    """A model, and the rows that it was given."""

    def __init__(self, seed, rows=12, **options):
        self.choose, self.seed = random.Random(seed).choice, 1000 * seed
        self.stated = self.choose([False, False, True])
        self.X, self.Y, self.Yvar = self.rows(rows)
        self.kernel = self.choose([lambda: None, *KERNELS])
        self.model = PartitionedGP(
            self.X,
            self.Y,
            self.Yvar if self.stated else None,
            covar_module=self.kernel(),
            input_transform=self.choose([None, Normalize(2)]),
            **options,
        )

    def rows(self, n):
        self.seed += 2
        X, Y = wavy(n, 2, self.seed)
        return self.choose([2, 3]) * X, 5 * Y + 20, 0.1 + uniform(n, 1, seed=self.seed)

    def more(self):
        X, Y, Yvar = new = self.rows(2)
        self.X, self.Y, self.Yvar = map(
            torch.cat, zip((self.X, self.Y, self.Yvar), new, strict=True)
        )
        return X, Y, Yvar if self.stated else None

    def update(self):
        self.model.update(*self.more())

    def condition(self):
        X, Y, Yvar = self.more()
        noise = {"noise": Yvar / self.model.output_scale**2} if self.stated else {}
        self.model = self.model.condition_on_observations(X, Y, **noise)

    def fit(self):
        self.choose([fitted, fit_partitioned_gp])(self.model)

    def set_a_value(self):
        self.choose([*self.model.parameters()]).data += 0.1

    def set_a_module(self):
        name, kinds = self.choose(
            [
                ("covar_module", KERNELS),
                ("mean_module", [ConstantMean, ZeroMean, lambda: LinearMean(2)]),
            ]
            + [("likelihood", [GaussianLikelihood])] * (not self.stated)
        )
        setattr(self.model, name, self.choose(kinds)())

    def set_a_transform(self):
        box = T.new_tensor([[0.0, 0.0], [self.choose([2, 4]), 3.0]])
        self.model.train().input_transform = Normalize(2, bounds=box)

    def change_mode(self):
        self.model.train(self.choose([True, False]))

    def copy(self):
        self.model = self.choose([deepcopy, lambda m: pickle.loads(pickle.dumps(m))])(self.model)

    def go_back(self):
        state = deepcopy(self.model.state_dict())
        self.fit()
        self.model.load_state_dict(state)

    def stock(self):
        model = deepcopy(self.model).eval()
        transform = getattr(model, "outcome_transform", None)
        Y, Yvar = (self.Y, self.Yvar) if transform is None else transform(self.Y, self.Yvar)
        noise = (Yvar, None) if self.stated else (None, model.likelihood)
        modules = model.covar_module, model.mean_module
        stock = SingleTaskGP(model.transform_inputs(self.X), Y, *noise, *modules, None)
        if transform is not None:
            stock.outcome_transform = transform
        return stock.eval(), model.transform_inputs(T)


CALLS = [
    "update",
    "condition",
    "fit",
    "set_a_value",
    "set_a_module",
    "set_a_transform",
    "change_mode",
    "copy",
    "go_back",
]


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
def test_a_model_follows_every_call(seed):
    torch.manual_seed(seed)
    run, calls = Run(seed), []
    for _ in range(10):
        calls.append(run.choose(CALLS))
        getattr(run, calls[-1])()
        if run.choose([True, False]):  # a look brings the cells up to date, and so may hide a fault
            continue
        stock, Z = run.stock()
        best = run.Y.max()
        ours = (
            LogScaledExpectedImprovement(run.model, best, omega=1)(T),
            run.model.posterior(T).mean,
        )
        expected = LogExpectedImprovement(stock, best)(Z), stock.posterior(Z).mean
        assert_close(ours, expected, rtol=1e-4, atol=1e-5, msg=lambda text: f"{calls}: {text}")


def read(model, choose):
    choose(
        [
            lambda: model.posterior(T),
            lambda: model.posterior(T, observation_noise=True),
            lambda: LogScaledExpectedImprovement(model)(T),
            lambda: model.condition_on_observations(T[0], T[0, :, :1]),
            lambda: model.fantasize(T[:2], SobolQMCNormalSampler(torch.Size([2]), seed=0)),
            lambda: (model.cells, model.bounds),
            model.state_dict,
            lambda: pickle.dumps(model),
        ]
    )()


def change_read_and_put_back(model, choose):
    def swap(holder, name, other):
        before = getattr(holder, name)
        setattr(holder, name, other)
        read(model, choose)
        setattr(holder, name, before)

    def other_targets():
        before = model.train_targets
        model.set_train_data(targets=before.flip(0))
        read(model, choose)
        model.set_train_data(targets=before)

    parameter = choose([*model.parameters()])
    choose(
        [
            lambda: swap(parameter, "data", parameter.data + 0.3),
            lambda: swap(model, "covar_module", choose(KERNELS)()),
            lambda: swap(model, "split", CapacitySplit(8, 2)),
            other_targets,
        ]
    )()


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.parametrize("meddle", [read, change_read_and_put_back])
@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")
def test_a_model_with_cells_is_not_changed_by_reading_or_by_what_is_put_back(seed, meddle):
    options = {"rows": 40, "split": CapacitySplit(14, 5)} if seed % 3 else {"rows": 125}
    calls, choose, answers = random.Random(seed).choices(CALLS, k=7), random.Random(seed).choice, []
    for meddled in (False, True):
        run = Run(seed, **options)
        for step, call in enumerate(["update", "fit"] * (seed % 2) + calls):
            if meddled:
                meddle(run.model, choose)
            torch.manual_seed(step)
            getattr(run, call)()
        posterior = run.model.posterior(T)
        answers.append((posterior.mean, posterior.variance, len(run.model.cells)))
    assert_close(*answers, rtol=1e-5, atol=1e-6, msg=lambda text: f"{calls}: {text}")
