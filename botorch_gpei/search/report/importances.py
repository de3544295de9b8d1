"""How much each column of X matters to each outcome: Sobol's total effects, by the model.

A column's total effect is half the mean squared change of the outcome when that column alone is
drawn again (Jansen's estimator). Here both points of each such pair are allowed ones.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from botorch_gpei.models.tensor_table import add_at, chunks
from botorch_gpei.search.domain.domain import Domain
from botorch_gpei.search.surrogate.fitted import FittedSurrogate
from botorch_gpei.search.surrogate.fixed import Surrogate
from botorch_gpei.search.surrogate.outcomes import Outcomes

_PAIRS = 2**14  # about so many in all, shared between the columns
_FEWEST, _MOST = 2**7, 2**11  # pairs for one column
_LEAST_ROOM = 0.2  # a column moves alone if at least this share of its moves is allowed


def importances(outcomes: Outcomes, domain: Domain) -> Tensor:
    """`outcomes x d` shares. Each row sums to 1, or is NaN if its outcome was never measured."""
    surrogates = outcomes.surrogates
    if all(surrogate.model is None for surrogate in surrogates):
        raise ValueError("there is no result yet: importances() needs one")
    free = domain.ends[0] < domain.ends[1]
    # What the model says of a column that was never varied is only its prior.
    U = outcomes.points.U
    varied = free & (add_at(U.new_zeros(domain.d), domain.sources, U.amax(0) - U.amin(0)) > 0)
    free = varied if varied.any() else free
    effects = domain.bounds.new_zeros(len(surrogates), domain.d)
    if free.any() and (varying := [i for i, s in enumerate(surrogates) if _varies(s)]):

        def means(U: Tensor) -> Tensor:
            return torch.stack([_mean(surrogates[i], U) for i in varying])

        X, other = _two_samples(domain)
        before = means(domain.encode(X))
        scale = before.abs().amax(-1, keepdim=True).clamp_min(1e-300)
        for part in chunks(free.nonzero()[:, 0], len(X) * domain.dim):
            columns = part.tolist()
            rows, moved = zip(
                *(_moved(domain, X, other, column) for column in columns), strict=True
            )
            after = means(torch.cat(moved)).split([len(U) for U in moved], -1)
            for column, kept, mean in zip(columns, rows, after, strict=True):
                effects[varying, column] = ((mean - before[:, kept]) / scale).square().mean(-1)
    # Where nothing makes a difference, no column matters more than another.
    effects = torch.where(effects.sum(-1, keepdim=True) > 0, effects, free | ~free.any())
    effects[[i for i, surrogate in enumerate(surrogates) if surrogate.model is None]] = torch.nan
    return effects / effects.sum(-1, keepdim=True)


def _varies(surrogate: Surrogate) -> bool:
    y = surrogate.results.y
    y = y[~y.isnan()]
    return bool((y != y[:1]).any())


def _mean(surrogate: Surrogate, U: Tensor) -> Tensor:
    """The estimate in the outcome's own units, up to a shift and a factor."""
    model = surrogate.model
    assert model is not None
    mean = model.means(surrogate.transform(U))
    if isinstance(surrogate, FittedSurrogate):
        return surrogate.warp.expand(model.unstandardize(mean))
    return mean


def _two_samples(domain: Domain) -> tuple[Tensor, Tensor]:
    """Allowed points, and for each another, from which it takes new values.

    A point's inactive columns hold the other's values, which suit the other's branch.
    """
    count = min(max(_PAIRS // domain.free, _FEWEST), _MOST)
    sobol = qmc.Sobol(2 * domain.free, rng=np.random.default_rng(0))
    shares = domain.bounds.new_tensor(sobol.random_base2(int(math.log2(count))))
    X, other = domain.decode(domain.spread(torch.cat(shares.chunk(2, -1)))).chunk(2)
    active = domain.active(other)
    for column in domain.conditions.rules:
        used = other[active[:, column], column]
        unused = (~active[:, column]).nonzero()[:, 0]
        if len(used):
            other[unused, column] = used[torch.arange(len(unused), device=X.device) % len(used)]
    return torch.where(domain.active(X), X, other), other


def _moved(domain: Domain, X: Tensor, other: Tensor, column: int) -> tuple[Tensor, Tensor]:
    """Rows of `X`, and the codes of those points with one column taken from `other`.

    Moves that break a constraint are left out. If that leaves few, as in a mixture, the other
    constrained columns make room instead, each by its regression on this one.
    """
    moved = X.clone()
    moved[:, column] = other[:, column]
    allowed = domain.constraints.met(moved).all(-1)
    changed = (moved != X).any(-1) & domain.active(X)[:, column]
    if allowed[changed].sum() >= _LEAST_ROOM * changed.sum():
        return allowed, domain.encode(moved[allowed])
    tied = [i for i in domain.constraints.columns if i != column]
    centred = other - other.mean(0)
    own = centred[:, column]
    slopes = own @ centred[:, tied] / own.square().sum().clamp_min(1e-300)
    step = (moved - X)[:, column] * ~allowed
    moved[:, tied] += step[:, None] * slopes
    return torch.ones_like(allowed), domain.snap(domain.encode(moved.clamp(*domain.ends)))
