"""Kernels, means, likelihoods and transforms, composed at random from a seed.

Points have three columns. The last holds the whole numbers 0 to 2, for kernels on tasks.
"""

import random
from copy import deepcopy

import torch
from botorch.models import SingleTaskGP
from botorch.models.kernels import CategoricalKernel
from botorch.models.transforms import Bilog, Log, Normalize, Standardize, Warp
from botorch.models.transforms.input import ChainedInputTransform, Log10
from gpytorch import kernels
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, LinearMean, ZeroMean
from gpytorch.priors import GammaPrior, NormalPrior, UniformPrior
from helpers import uniform

from botorch_gpei import PartitionedGP


def points(*shape, seed):
    U = uniform(*shape, 3, seed=seed)
    return torch.cat([1 + 2 * U[..., :2], (3 * U[..., 2:]).floor()], -1)


def results(X, outputs, seed):
    Y = torch.cat([torch.sin(3 * X[..., :1]) + X[..., 1:2], X[..., 2:] - X[..., :1]], -1)
    return 9 + 2 * Y[..., :outputs] + 0.3 * uniform(*X.shape[:-1], outputs, seed=seed)


def kernel(choose, batch, depth=0):
    each = {"batch_shape": batch}
    leaves = [
        lambda: kernels.MaternKernel(
            choose([0.5, 1.5, 2.5]), ard_num_dims=choose([None, 3]), **each
        ),
        lambda: kernels.RBFKernel(ard_num_dims=3, lengthscale_prior=GammaPrior(3.0, 6.0), **each),
        lambda: kernels.RBFKernel(lengthscale_prior=UniformPrior(0.01, 9.0), **each),
        lambda: kernels.MaternKernel(ard_num_dims=2, active_dims=[0, 1], **each),
        lambda: kernels.RQKernel(**each),
        lambda: kernels.PeriodicKernel(active_dims=[0], **each),
        lambda: kernels.LinearKernel(**each),
        lambda: kernels.IndexKernel(3, active_dims=[2], **each),
        lambda: CategoricalKernel(active_dims=[2], **each),
    ]
    if not depth and choose([True, False, False]):  # those with a closed form
        return choose([lambda k: k, lambda k: kernels.ScaleKernel(k, **each)])(choose(leaves[:2])())
    joints = [
        lambda: kernel(choose, batch, depth + 1) + kernel(choose, batch, depth + 1),
        lambda: kernel(choose, batch, depth + 1) * kernel(choose, batch, depth + 1),
        lambda: kernels.ScaleKernel(kernel(choose, batch, depth + 1), **each),
    ]
    return choose([joints, joints + leaves, leaves][depth])()


def shapes(choose):
    """The batch shape of the data, and the number of outputs."""
    return choose([((), 1), ((), 1), ((), 1), ((), 2), ((2,), 1)])


def is_batched(seed, by=None):
    batch, outputs = shapes(random.Random(seed).choice)
    return outputs > 1 or (by != "outputs" and bool(batch))


def arguments(seed, n):
    """For `SingleTaskGP`, with parameters away from their defaults."""
    choose = random.Random(seed).choice
    torch.manual_seed(seed)
    data_batch, outputs = shapes(choose)
    batch = torch.Size(data_batch + (outputs,) * (outputs > 1))
    X = points(*data_batch, n, seed=seed)
    stated = 0.05 + 0.1 * uniform(*batch, n, seed=seed)
    box = torch.tensor([[0.5, 0.5], [3.5, 3.5]]).double()
    means = [
        lambda: ConstantMean(batch_shape=batch),
        lambda: ConstantMean(batch_shape=batch),
        lambda: ConstantMean(NormalPrior(0.0, 1.0), batch_shape=batch),
        lambda: ZeroMean(batch_shape=batch),
        lambda: LinearMean(3, batch_shape=batch),
    ]
    likelihoods = [
        lambda: GaussianLikelihood(batch_shape=batch),
        lambda: GaussianLikelihood(noise_constraint=Interval(0.01, 0.3), batch_shape=batch),
        lambda: FixedNoiseGaussianLikelihood(stated),
        lambda: FixedNoiseGaussianLikelihood(stated, True, batch_shape=batch),
    ]
    inputs = [
        lambda: None,
        lambda: Normalize(3, [0, 1]),
        lambda: ChainedInputTransform(log=Log10([0]), scale=Normalize(3, [0, 1])),
    ]
    inputs += [lambda: Warp(3, [0, 1], bounds=box)] * (not batch)
    outcomes = [lambda: Standardize(outputs, batch_shape=torch.Size(data_batch))] * 2
    modules = {
        "likelihood": choose(likelihoods)(),
        "covar_module": kernel(choose, batch),
        "mean_module": choose(means)(),
        "outcome_transform": choose([*outcomes, lambda: None, Log, Bilog])(),
        "input_transform": choose(inputs)(),
    }
    for module in filter(None, modules.values()):
        for parameter in module.double().parameters():
            parameter.data += 0.4 * torch.rand_like(parameter)
    return {"train_X": X, "train_Y": results(X, outputs, seed), **modules}, choose([0, 0, 0, 1])


def with_features(kind):
    class Mine(kind):
        def forward(self, x):
            x = self.transform_inputs(x) if self.training else x
            z = torch.cat([x[..., :2].cumsum(-1).sin(), x[..., 2:]], -1)
            return MultivariateNormal(self.mean_module(z) + z[..., 0], self.covar_module(z))

    return Mine


def twins(seed, n, **ours):
    """A `PartitionedGP` and a `SingleTaskGP`, or equal subclasses of them, with equal modules."""
    given, own_forward = arguments(seed, n)
    kinds = [with_features(k) if own_forward else k for k in (PartitionedGP, SingleTaskGP)]
    return kinds[0](**deepcopy(given), **ours), kinds[1](**deepcopy(given))
