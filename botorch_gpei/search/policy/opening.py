"""The first points of a run that has related runs: where those did well, and apart."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_gpei.models.kernels import Matern52
from botorch_gpei.optim.starts import raw_samples
from botorch_gpei.search.surrogate.fitted import FittedSurrogate
from botorch_gpei.search.surrogate.outcomes import Outcomes
from botorch_gpei.search.surrogate.priors import expected_lengthscale

from .request import Request

GUIDED = 4  # points; then the model takes over, and weighs the runs by what those gave
MOST_GUIDED = 8  # while no results differ; then the runs may have led to a dead end
GUIDED_SHARE = 0.5  # of a large first batch; the rest is a design, in case the runs mislead
_CANDIDATES = 256  # of each kind of raw sample
_MOST_CHOICES = 16_384
_AVOIDED = 256  # recent results
_CROWDING = 2.0  # normal scores: what a point loses by lying on a tried or pending one
_REACH = 0.7  # of that loss, in expected lengthscales
_MISS = 3.0  # what it loses for each normal score by which it misses a limit


def guided_points(outcomes: Outcomes, request: Request, count: int) -> Tensor:
    """Up to `count` allowed points that are good by the related runs, and lie apart.

    With several objectives, each point weighs them at random.
    """
    U = _candidates(outcomes, request, count)
    means = torch.stack([_expected(outcomes, i, U) for i in range(outcomes.objectives)])
    miss = _MISS * _miss(outcomes, U)
    reach = _REACH * expected_lengthscale(outcomes.kinds, 1.0)
    taken = outcomes.points.U[-_AVOIDED:]
    taken = taken if request.believed is None else torch.cat([taken, request.believed])

    def closeness(points: Tensor) -> Tensor:
        return Matern52()(U / reach, points / reach).amax(-1)

    crowding = closeness(taken) if len(taken) else torch.zeros_like(miss)
    chosen = []
    for _ in range(min(count, len(U))):
        shares = request.uniform(len(means)).log_()
        merit = shares @ means / shares.sum() - miss - _CROWDING * crowding
        best = merit.masked_fill(crowding > 1 - 1e-9, -torch.inf).argmax(0, keepdim=True)
        chosen.append(U[best])
        crowding = crowding.maximum(closeness(chosen[-1]))
    return torch.cat(chosen)


def _expected(outcomes: Outcomes, objective: int, U: Tensor) -> Tensor:
    """The runs' weighted mean. They count alike until there are results to weigh them by."""
    surrogate = outcomes.surrogates[objective]
    assert isinstance(surrogate, FittedSurrogate)
    if (means := surrogate.kinds.related) is None:
        return torch.zeros_like(U[:, 0])
    agreement = surrogate.agreement
    return (means(U) * (1.0 if agreement is None else agreement.value[:, None])).mean(0)


def _miss(outcomes: Outcomes, U: Tensor) -> Tensor:
    """By how much the points lie where the runs' constraints did not hold, on average."""
    miss = torch.zeros_like(U[:, 0])
    for run in outcomes.related:
        for i, means in enumerate(run.means):
            if i >= outcomes.objectives and means is not None:
                miss += (run.limit(i) - means(U)[0]).clamp_min(0)
    return miss / len(outcomes.related)


def _candidates(outcomes: Outcomes, request: Request, count: int) -> Tensor:
    """All the points on offer; or random points, and points at and around the runs' best."""
    if request.choices is not None:
        return request.shuffled_choices()[: max(count, _MOST_CHOICES)]
    if request.domain.size <= _MOST_CHOICES:
        return request.snap(request.domain.everything())
    leaders = torch.cat([run.leaders for run in outcomes.related])[None]
    lower, upper = torch.zeros_like(leaders[:, :1]), torch.ones_like(leaders[:, :1])
    near = raw_samples(leaders, lower, upper, upper, 3, _CANDIDATES, request.generator)
    near = near[0, 1:].flatten(0, 1)
    near = torch.where(near.isnan(), request.uniform(*near.shape), near)
    return torch.cat([request.snap(near), request.sample(2 * _CANDIDATES)])
