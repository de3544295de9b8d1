"""One turn of a loop on the unit cube. The same code runs with BoTorch's names and with ours."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch import optim
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.multi_objective.logei import qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.multi_objective.objective import IdentityMCMultiOutputObjective
from botorch.acquisition.objective import GenericMCObjective
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from torch import Tensor

import botorch_gpei


@dataclass(frozen=True)
class Names:
    model: type
    improvement: type
    hypervolume: type
    optimize: Callable[..., tuple[Tensor, Tensor]]
    optimize_discrete: Callable[..., tuple[Tensor, Tensor]]


STOCK = Names(
    SingleTaskGP,
    qLogNoisyExpectedImprovement,
    qLogNoisyExpectedHypervolumeImprovement,
    optim.optimize_acqf,
    optim.optimize_acqf_discrete,
)
RENAMED = replace(
    STOCK,
    model=botorch_gpei.PartitionedGP,
    improvement=botorch_gpei.qLogScaledExpectedImprovement,
    hypervolume=botorch_gpei.qLogScaledExpectedHypervolumeImprovement,
)
OURS = replace(
    RENAMED,
    optimize=botorch_gpei.optimize_acqf,
    optimize_discrete=botorch_gpei.optimize_acqf_discrete,
)
WAYS = {"stock": STOCK, "two names": RENAMED, "our optimiser": OURS}


@dataclass(frozen=True)
class Kind:
    """`Y` has the objectives, which are maximised, and then constraints that hold up to zero."""

    q: int
    objectives: int = 1

    def acquisition(self, names: Names, model: Any, X: Tensor, ref_point: Tensor | None) -> Any:
        k, options = self.objectives, {}
        if self.q > 1:
            options["sampler"] = SobolQMCNormalSampler(torch.Size([128]))
        if model.num_outputs > k:
            limited = range(k, model.num_outputs)
            options["constraints"] = [lambda Y, i=i: Y[..., i] for i in limited]
        if k > 1:
            objective = IdentityMCMultiOutputObjective(list(range(k)))
            return names.hypervolume(
                model, ref_point, X, objective=objective, prune_baseline=True, **options
            )
        if model.num_outputs > 1:
            options["objective"] = GenericMCObjective(lambda Y, X=None: Y[..., 0])
        return names.improvement(model, X, **options)

    def next_points(self, names: Names, model: Any, X: Tensor, ref_point: Tensor | None) -> Tensor:
        """As in BoTorch's tutorials, a batch is chosen jointly unless it has several objectives."""
        acquisition = self.acquisition(names, model, X, ref_point)
        bounds = torch.stack([torch.zeros_like(X[0]), torch.ones_like(X[0])])
        if self.q == 1:
            return names.optimize(acquisition, bounds, 1, 10, 512)[0]
        options = {"options": {"maxiter": 60}, "sequential": self.objectives > 1}
        return names.optimize(acquisition, bounds, self.q, 6, 256, **options)[0]


def fitted(names: Names, X: Tensor, Y: Tensor) -> Any:
    """A model of one outcome, or a list of them."""
    if Y.shape[-1] == 1:
        model = names.model(X, Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    else:
        model = ModelListGP(*(names.model(X, y) for y in Y.split(1, -1)))
        fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    return model
