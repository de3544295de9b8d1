"""Which evaluated point is best, and how sure that is."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .fitted import FittedSurrogate
from .local import LocalModel
from .surrogate import Surrogate
from .warp import clipping


def recommend(surrogate: Surrogate) -> tuple[int, Tensor, Tensor]:
    """The row of the results to recommend, the estimate there and its standard error."""
    if isinstance(surrogate, FittedSurrogate):
        return _by_local_model(surrogate)
    assert surrogate.model is not None
    results = surrogate.results
    rows = (~results.y.isnan()).nonzero()[:, 0]
    if len(rows) == len(results):
        rows = (results.U - surrogate.model.leader()[0]).abs().amax(-1).argmin(0, keepdim=True)
    mean, deviation = surrogate.predict(results.U[rows])
    best = mean.argmax()
    return int(rows[best]), mean[best], deviation[best]


def _by_local_model(surrogate: FittedSurrogate) -> tuple[int, Tensor, Tensor]:
    """From a fresh local model, which sees no stand-in for a failure."""
    results, tuning, leader = surrogate.results, surrogate.tuning, surrogate.leader()
    warp = clipping(results.y, results.sem)
    good = (~warp.without_blunders(results.y).isnan()).nonzero()[:, 0]
    y, var = warp(results.y[good], results.sem[good])
    leader = leader._replace(noise=leader.noise * surrogate.warp.unit / warp.unit)
    local = LocalModel(results.U[good], y, var, leader, tuning.final_rows, tuning)
    rows, y, var = good[local.near], y[local.near], var[local.near]
    if leader.noise < tuning.exact_noise * local.noise and var.isnan().all():
        # What the model calls noise is detail that it cannot resolve, and the results can.
        best = y.argmax()
        return int(rows[best]), warp.invert(y[best]), local.noise * warp.unit
    U = results.U[rows]
    mean, deviation = local.model.moments(U)
    mean, deviation = local.model.unstandardize(mean), deviation * local.model.scale
    best = (mean - tuning.caution * deviation).argmax()
    # A smooth fit shaves a sharp peak, which shows in the residuals of the nearest results.
    distance = ((U - U[best]) / leader.lengthscale).norm(dim=-1)
    nearest = distance.topk(math.ceil(math.sqrt(len(y)) / 3), largest=False).indices
    weight = 1 / (var[nearest].nan_to_num() + local.noise.square()).clamp_min(1e-200)
    misfit = ((y - mean)[nearest] * weight).sum() / weight.sum()
    sem = torch.hypot(misfit, tuning.widening * deviation[best])
    return int(rows[best]), warp.invert(mean[best]), sem * warp.unit
