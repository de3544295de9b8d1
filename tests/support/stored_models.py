"""The models and runs whose states and pickles are stored in `tests/data`."""

import torch
from botorch.models.transforms import Log, Normalize
from gpytorch.constraints import Interval
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from helpers import uniform, unit_box, wavy

from botorch_gpei import CapacitySplit, PartitionedGP

U, _Y = wavy(40, 2)
X, Y = 1 + 3 * U, 30 * _Y + 70
TWO = torch.cat([Y, 5 + X[:, 1:].square() + uniform(40, 1, seed=2)], -1)
T = 1 + 3 * uniform(6, 2, seed=4)
BOX, MANY, PAIR = 1 + 3 * unit_box(2), CapacitySplit(16, 6), torch.Size([2])
PARTLY = (4 + uniform(40, 1, seed=3)).index_fill(0, torch.arange(0, 40, 3), torch.nan)


def with_lengthscale(kernel, value):
    kernel.lengthscale = value
    return kernel


# name -> the arguments of PartitionedGP beside X, or in its place
OPTIONS = {
    "default": lambda: {},
    "transforms": lambda: {"input_transform": Normalize(2), "outcome_transform": Log()},
    "cells": lambda: {"input_transform": Normalize(2), "split": MANY},
    "bounds": lambda: {"bounds": BOX, "split": MANY},
    "unscaled rbf": lambda: {"covar_module": with_lengthscale(RBFKernel(), 0.9)},
    "scaled matern": lambda: {
        "covar_module": ScaleKernel(MaternKernel(1.5, ard_num_dims=2)),
        "likelihood": GaussianLikelihood(noise_constraint=Interval(1e-4, 0.02)),
        "split": MANY,
    },
    "rbf in bounds": lambda: {"covar_module": RBFKernel(), "bounds": BOX, "split": MANY},
    "sum": lambda: {"covar_module": LinearKernel() + PeriodicKernel()},
    "sum in cells": lambda: {"covar_module": LinearKernel() + RBFKernel(), "split": MANY},
    "sum in bounds": lambda: {"covar_module": LinearKernel() + RBFKernel(), "bounds": BOX},
    "two outputs": lambda: {"train_Y": TWO, "input_transform": Normalize(2), "split": MANY},
    "two outputs, one kernel": lambda: {"train_Y": TWO, "covar_module": RBFKernel()},
    "two outputs, two sums": lambda: {
        "train_Y": TWO,
        "covar_module": LinearKernel(batch_shape=PAIR) + RBFKernel(batch_shape=PAIR),
    },
    "stated noise": lambda: {"train_Yvar": PARTLY.nan_to_num(2.0)},
    "partly stated noise": lambda: {"train_Yvar": PARTLY, "split": MANY},
    "fixed noise": lambda: {"noise_variance": 4.0},
}


def many_rows(n, uneven):
    points, results = wavy(n, 2)
    return {"train_X": 1 + 3 * points, "train_Y": 30 * results * points[:, :1] ** (4 * uneven) + 70}


# Those that 0e53b0a did not store.
LATER_OPTIONS = {
    "fixed noise in bounds": lambda: {"noise_variance": 4.0, "bounds": BOX, "split": MANY},
    "stated noise in bounds": lambda: {"train_Yvar": PARTLY, "bounds": BOX},
    "bounds and a transform": lambda: {"bounds": BOX, "input_transform": Normalize(2)},
    "unstandardised in bounds": lambda: {"bounds": BOX, "standardize": False},
    "two outputs in bounds": lambda: {"train_Y": TWO, "bounds": BOX},
    "one chosen GP": lambda: many_rows(200, uneven=False),
    "wide cells": lambda: many_rows(600, uneven=True),
    "wide cells in bounds": lambda: many_rows(2100, uneven=False) | {"bounds": BOX},
}


def build(name):
    return PartitionedGP(**{"train_X": X, "train_Y": Y} | (OPTIONS | LATER_OPTIONS)[name]())


def below_twelve(samples):
    """A constraint on the second of `TWO`, which a stored acquisition names."""
    return samples[..., 1] - 12


def answers(model):
    latent, noisy = (model.posterior(T, observation_noise=noise) for noise in (False, True))
    return [part.tolist() for part in (latent.mean, latent.variance, noisy.variance)]
