"""The regressors, and one way to measure them. Each gets the unit cube and standardised results."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO
from gpytorch.optim import NGD
from gpytorch.variational import NaturalVariationalDistribution
from torch import Tensor

from botorch_gpei import PartitionedGP

from ..store import Row

LIMITS = {"SingleTaskGP": 180, "variational": 60, "Vecchia": 60}  # seconds for a peer's fit
INDUCING, MINIBATCH = 512, 1024

# From points, and whether to add the noise, to the means and variances there.
Predict = Callable[[Tensor, bool], tuple[Tensor, Tensor]]


@torch.no_grad()
def _moments(model: Any, T: Tensor, noisy: bool) -> tuple[Tensor, Tensor]:
    parts = [model.posterior(part, observation_noise=noisy) for part in T.split(500)]
    return torch.cat([p.mean[:, 0] for p in parts]), torch.cat([p.variance[:, 0] for p in parts])


def exact(kind: Any, X: Tensor, Y: Tensor, **options: Any) -> Predict:
    model = kind(X, Y)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message=".*timed out")
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **options)
    return partial(_moments, model)


def variational(X: Tensor, Y: Tensor) -> Predict:
    """Natural gradients for the inducing values, and Adam for the rest, at falling rates."""
    start = time.process_time()
    few = X[:4096], Y[:4096]  # from which BoTorch picks the first inducing points
    picked = SingleTaskVariationalGP(*few, inducing_points=INDUCING).model.variational_strategy
    points = picked.inducing_points.detach()
    distribution = NaturalVariationalDistribution(len(points)).to(X)
    model = SingleTaskVariationalGP(
        *few, inducing_points=points, variational_distribution=distribution
    )
    inner, elbo = model.model, VariationalELBO(model.likelihood, model.model, len(X))
    others = [*inner.hyperparameters(), *model.likelihood.parameters()]
    rates = {NGD(inner.variational_parameters(), len(X)): 0.2, torch.optim.Adam(others): 0.03}
    model.train()
    while (spent := (time.process_time() - start) / LIMITS["variational"]) < 1:
        rows = torch.randint(len(X), (MINIBATCH,))
        model.zero_grad()
        (-elbo(inner(X[rows]), Y[rows, 0])).backward()
        for optimizer, rate in rates.items():
            optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * spent)) / 2
            optimizer.step()
    return partial(_moments, model.eval())


def vecchia(X: Tensor, Y: Tensor) -> Predict:
    """gpboost has no time limit, so each round takes the steps that should fit in what is left."""
    from gpboost import GPModel

    start = time.process_time()
    model = GPModel(
        gp_coords=X.numpy(),
        cov_function="matern_ard",
        cov_fct_shape=2.5,
        gp_approx="vecchia",
        num_parallel_threads=1,
    )
    steps, loss, options = 2, math.inf, {}
    while steps:
        before = time.process_time()
        model.fit(Y[:, 0].numpy(), params={"maxit": steps, **options})
        options = {"init_cov_pars": model.get_cov_pars(format_pandas=False)}
        now, earlier, loss = time.process_time(), loss, model.get_current_neg_log_likelihood()
        affordable = int(steps * (start + LIMITS["Vecchia"] - now) / (now - before))
        steps = max(0, min(affordable, 8 * steps)) if earlier - loss > 0.1 else 0

    def predict(T: Tensor, noisy: bool) -> tuple[Tensor, Tensor]:
        found = model.predict(gp_coords_pred=T.numpy(), predict_var=True, predict_response=noisy)
        return torch.from_numpy(found["mu"]), torch.from_numpy(found["var"])

    return predict


REGRESSORS = {
    "PartitionedGP": partial(exact, PartitionedGP),
    "SingleTaskGP": partial(
        exact, SingleTaskGP, optimizer_kwargs={"timeout_sec": LIMITS["SingleTaskGP"]}
    ),
    "variational": variational,
    "Vecchia": vecchia,
}


def measure(model: str, X: Tensor, y: Tensor, T: Tensor, truth: Tensor, noisy: bool) -> Row:
    """`truth` holds the values at the test points `T`, which are `noisy` if they were measured."""
    clock = time.process_time if X.device.type == "cpu" else time.perf_counter
    shift, scale = y.mean(), y.std()
    Y = ((y - shift) / scale)[:, None]
    if model == "PartitionedGP":
        REGRESSORS[model](X[:200], Y[:200])(T[:1], noisy)  # the first calls import modules
    start = clock()
    predict = REGRESSORS[model](X, Y)
    predict(T[:1], noisy)[0].item()
    fitted = clock()
    mean, variance = predict(T, noisy)
    error, variance = mean * scale + shift - truth, variance * scale.square()
    squares = error.square() / variance
    figures = {
        "rmse": error.square().mean().sqrt(),
        "nll": (squares + (2 * math.pi * variance).log()).mean() / 2,
        "covered": (squares < 4).double().mean(),
    }
    row = {name: float(value) for name, value in figures.items()}
    return row | {"seconds": fitted - start, "predicting": clock() - fitted}
