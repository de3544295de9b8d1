"""The allowed points whose estimates are best, whether or not they have been tried."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_gpei.models.tensor_table import chunks, recent_and_spaced
from botorch_gpei.optim.climb import climb
from botorch_gpei.search.domain.domain import Domain
from botorch_gpei.search.surrogate.inputs import InputKinds
from botorch_gpei.search.surrogate.outcomes import Outcomes

_LISTED = 8192  # a finite domain up to this size is scored whole
_RANDOM_STARTS = 2048
_RECALLED = 1024  # recent results, and as many older ones, which start climbs and mark failures
_NEIGHBOURS = 3  # results, which must all be successes
_PENALTY = 30.0  # deviations of the objective, for missing a limit by one deviation of its outcome
_SPARE = 0.01  # standard errors beyond those asked for, so that a climb ends on the safe side


def finalists(
    outcomes: Outcomes,
    domain: Domain,
    predict: Callable[[Tensor], tuple[Tensor, Tensor]],
    chance: float,
    failed: Tensor,
    leaders: Tensor,
) -> Tensor:
    """Allowed points, among which is the best one that is feasible with this `chance`.

    None has a failure among its nearest results: the estimates know too little of where those lie.

    Args:
        predict: Gives `n x outcomes` estimates, of which a constraint's hold above zero.
        failed: Which of the results count as failures.
        leaders: Points from which to climb, besides observed and random ones.
    """
    generator = torch.Generator(domain.bounds.device).manual_seed(0)
    rows = recent_and_spaced(len(outcomes.points), _RECALLED, leaders.device)
    seen = outcomes.points.U[rows]
    failed = failed[rows]

    def risky(U: Tensor) -> Tensor:
        if not failed.any():
            return failed.new_zeros(len(U))
        count = min(_NEIGHBOURS, len(seen))
        parts = (torch.cdist(u, seen).topk(count, largest=False) for u in chunks(U, len(seen)))
        return torch.cat([failed[nearest].any(-1) for _, nearest in parts])

    if domain.size <= _LISTED:
        U = domain.everything()
        return U[~risky(U)]
    random = domain.sample(_RANDOM_STARTS, generator)
    middle = random.mean(0)
    transform = outcomes.surrogates[0].transform

    def allowed(U: Tensor) -> Tensor:
        return outcomes.faces.leave(domain.snap(U), middle, domain)

    merit = _merit(predict, chance, random)

    def function(V: Tensor) -> Tensor:
        U = transform.invert(V)
        return merit(U).masked_fill(risky(U), -torch.inf)

    def snap(V: Tensor) -> Tensor:
        return transform(allowed(transform.invert(V)))

    starts = transform(allowed(torch.cat([leaders, seen, random])))
    U = allowed(transform.invert(climb(function, starts, _smooth(domain), snap, generator)))
    return U[~risky(U)]


def _merit(
    predict: Callable[[Tensor], tuple[Tensor, Tensor]], chance: float, sample: Tensor
) -> Callable[[Tensor], Tensor]:
    """The objective's estimate less a penalty for unsafe limits, in deviations over the sample."""
    mean, sem = predict(sample)
    shift = mean[0, 0]
    spread = torch.hypot(mean.std(0), sem.mean(0)).clamp_min(1e-300)
    each = sample.new_tensor(chance ** (1 / max(1, len(spread) - 1)))
    margin = torch.special.ndtri(each) + _SPARE

    def merit(U: Tensor) -> Tensor:
        mean, sem = predict(U)
        miss = ((margin * sem - mean) / spread)[:, 1:].clamp_min(0).nan_to_num().sum(-1)
        return (mean[:, 0] - shift) / spread[0] - _PENALTY * miss

    return merit


def _smooth(domain: Domain) -> Tensor:
    """The columns along which a gradient means something."""
    ordered = InputKinds.of(domain).ordered
    return ordered[~torch.isin(domain.sources[ordered], ordered.new_tensor(list(domain.fixed)))]
