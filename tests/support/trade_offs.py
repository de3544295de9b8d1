"""Problems with a constraint or two objectives, and a loop for `Search`."""

import math

import torch
from botorch.utils.multi_objective.box_decompositions import DominatedPartitioning


def run(search, f, rounds, noise=0.0, q=1, seed=0, **options):
    generator, points = torch.Generator().manual_seed(1000 + seed), []
    for _ in range(rounds):
        points.append(X := search.suggest(q, **options))
        Y = f(X)
        search.observe(X, Y + torch.as_tensor(noise) * torch.randn(Y.shape, generator=generator))
    return torch.cat(points)


def disc(X):
    """The sum is largest on the edge of the disc, where it is 0.6 + 0.3 sqrt(2)."""
    return torch.stack([X.sum(-1), (X - 0.3).norm(dim=-1) - 0.3], -1)


BEST = 0.6 + 0.3 * math.sqrt(2)


def trade(X):
    """Both are minimised, and the front is where the second column is 0.4."""
    return torch.stack([X[:, 0], 1 - X[:, 0].sqrt()], -1) + (X[:, 1:2] - 0.4).square() * 3


def volume(Y, worst=1.1):
    return DominatedPartitioning(Y.new_full(Y.shape[-1:], -worst), -Y).compute_hypervolume()
