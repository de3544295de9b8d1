"""After any sequence of calls, a model answers as a stock one with its modules and all its data."""

import pickle
import random
from copy import deepcopy

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean, ZeroMean
from helpers import fitted, uniform, wavy
from torch.testing import assert_close

from botorch_gpei import LogScaledExpectedImprovement, PartitionedGP, fit_partitioned_gp

T = 3 * uniform(5, 1, 2, seed=99)
KERNELS = [
    lambda: ScaleKernel(MaternKernel(ard_num_dims=2)),
    lambda: RBFKernel(),
    lambda: RBFKernel() + LinearKernel(),
]


class Run:
    """A model, and the rows that it was given."""

    def __init__(self, seed):
        self.choose, self.seed = random.Random(seed).choice, 1000 * seed
        self.stated = self.choose([False, False, True])
        self.X, self.Y, self.Yvar = self.rows(12)
        self.kernel = self.choose([lambda: None, *KERNELS])
        self.model = PartitionedGP(
            self.X,
            self.Y,
            self.Yvar if self.stated else None,
            covar_module=self.kernel(),
            input_transform=self.choose([None, Normalize(2)]),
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
                ("input_transform", [lambda: Normalize(2), lambda: None]),
                ("outcome_transform", [lambda: Standardize(1), lambda: None]),
            ]
            + [("likelihood", [GaussianLikelihood])] * (not self.stated)
        )
        setattr(self.model, name, self.choose(kinds)())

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
