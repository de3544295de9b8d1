"""Models of several outcomes in each of their forms, and stock models with the same posterior."""

from copy import deepcopy

import torch
from botorch.models import ModelListGP, SingleTaskGP
from helpers import fitted, stock_twins, uniform

from botorch_gpei import CapacitySplit, PartitionedGP


def outcomes(n, m, d=2, seed=0):
    """Each outcome peaks somewhere else, and is positive in about half of the box."""
    X = uniform(n, d, seed=seed)
    peaks = uniform(m, d, seed=seed + 1)
    Y = (3 * torch.cdist(X, peaks)).cos() + 0.1 * (uniform(n, m, seed=seed + 2) - 0.5)
    return X, Y


def twin_lists(X, Y):
    """Lists of ours and of stock models, with equal modules."""
    pairs = [stock_twins(X, y) for y in Y.split(1, -1)]
    return [ModelListGP(*members).eval() for members in zip(*pairs, strict=True)]


def listed(kind, X, Y, **options):
    return ModelListGP(*(fitted(kind(X, y, **deepcopy(options))) for y in Y.split(1, -1)))


@torch.no_grad()
def believing(model, points):
    """A `SingleTaskGP` that has also seen its own means at the points, almost without noise."""
    (X,), y = model.train_inputs, model.train_targets
    noise = torch.cat([model.likelihood.noise.expand_as(y), torch.full_like(points[:, 0], 1e-6)])
    y = torch.cat([y, model(points).mean]) if len(points) else y
    modules = {"covar_module": model.covar_module, "mean_module": model.mean_module}
    believer = SingleTaskGP(
        torch.cat([X, points]), y[:, None], noise[:, None], outcome_transform=None, **modules
    )
    believer.outcome_transform = model.outcome_transform
    return believer.eval()


FORMS = {
    "a list": lambda X, Y: listed(PartitionedGP, X, Y),
    "several outputs": lambda X, Y: fitted(PartitionedGP(X, Y)),
    "cells": lambda X, Y: listed(PartitionedGP, X, Y, split=CapacitySplit(12, 4)),
    "stock": lambda X, Y: fitted(SingleTaskGP(X, Y)),
}


def first(samples, X=None):
    return samples[..., 0]


def last(samples):
    return samples[..., -1]
