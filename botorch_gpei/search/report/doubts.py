"""A second model of an outcome, for results that may be less sure than they look.

Readings of one sample agree better than samples do, and a result may be mistyped. The search's
model believes both, and bends to fit them. The second model has one result for each point, learns
its noise from how the points differ, and does without a wild result.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_gpei.models.cells.cover import point_keys
from botorch_gpei.models.tensor_table import add_at
from botorch_gpei.search.surrogate.fitted import FittedSurrogate

from .estimates import OutcomeEstimates

_SHORT_RUN = 2048  # results; in a longer one, only many repeats can mislead a fit
_MANY_REPEATS = 0.1  # of the results
_LEADING = 0.25  # the share of the points among which a search picks its repeats
_EXCESS = 2.0  # times the variance that repeats explain, from which points share an error
_SUSPECTS, _NEIGHBOURS = 3, 3  # so many of the highest points are compared with so many others
_FEWEST = 12  # points; fewer do not show what is ordinary
_APART = 2.0  # typical differences between neighbours, by which a suspect stands above its own
_WILD = 4.0  # standard errors by which a wild result lies above the second model
_GLARING = 2 / 3  # the same in the warp's units, from which the user is told of it


class Doubt(NamedTuple):
    """The second model.

    Attributes:
        weight: Its share in an estimate: half if most points were repeated, and else none. The
            error allows for either model, whatever the share.
        wild: The points that it has left out, if they miss by enough for a warning.
    """

    estimates: OutcomeEstimates
    weight: float
    wild: Tensor


class Pooled(NamedTuple):
    """An entry for each point, in the order of their first results."""

    U: Tensor
    y: Tensor  # the mean of its successful results, or NaN
    readings: Tensor  # the number of those
    variance: Tensor  # of that mean, by their scatter or their stated error; NaN with neither
    revisited: Tensor  # whether other points were evaluated between its results


def doubt_about(surrogate: FittedSurrogate, incumbent: Tensor | None) -> Doubt | None:
    """None if the results give no cause for doubt."""
    repeats, n = surrogate.repeats, len(surrogate.results)
    can_mislead = n <= _SHORT_RUN or repeats.count >= _MANY_REPEATS * n
    if repeats.exact or not surrogate.informative or not can_mislead:
        return None
    pooled = _pooled(surrogate)
    if len(readings := pooled.readings[pooled.readings > 0]) < 2:
        return None
    planned = bool(_middle(readings) > 1)
    may_share = repeats.noisy and (planned or not _repeats_were_chosen(pooled))
    suspects = _suspects(pooled)
    while may_share or len(suspects):
        if (second := _second_model(surrogate, pooled, suspects, incumbent)) is None:
            return None
        mean, sem = second.predict(pooled.U[suspects])
        gap = pooled.y[suspects] - mean
        own = pooled.variance[suspects].nan_to_num().sqrt().maximum(second.noise)
        wild = gap > _WILD * torch.hypot(sem, own)
        if wild.all():
            if not (len(suspects) or second.noise.square() > _EXCESS * pooled.variance.nanmean()):
                return None  # the points differ about as much as their repeats say
            glaring = suspects[gap > _GLARING * second.warp.unit]
            return Doubt(second, 0.5 if planned else 0.0, pooled.U[glaring])
        suspects = suspects[wild]
    return None


def _second_model(
    surrogate: FittedSurrogate, pooled: Pooled, without: Tensor, incumbent: Tensor | None
) -> OutcomeEstimates | None:
    """Its noise is even, or a fit to few points could call the best place a quiet one."""
    kept = torch.ones_like(pooled.revisited).index_fill_(0, without, False)
    y = pooled.y[kept]
    kinds = replace(surrogate.kinds, even_noise=True)
    twin = surrogate.twin(pooled.U[kept], y, torch.full_like(y, torch.nan), kinds)
    return OutcomeEstimates(twin, incumbent) if twin.informative else None


def _pooled(surrogate: FittedSurrogate) -> Pooled:
    results = surrogate.results
    y = surrogate.scaling(results.y).without_blunders(results.y)
    keys, point = point_keys(results.U).unique(return_inverse=True)

    def total(values: Tensor) -> Tensor:
        return add_at(y.new_zeros(len(keys)), point, values.to(y).nan_to_num())

    count = total(~y.isnan())
    mean = total(y / count[point]).masked_fill_(count == 0, torch.nan)
    scatter = total((y - mean[point]).square()) / (count - 1)
    stated = total(results.sem.square()) / total(results.sem > 0)
    variance = torch.where(count > 1, scatter, stated) / count
    visits = total(point.diff(prepend=point[:1] - 1) != 0)
    rows = torch.arange(len(y), device=y.device)
    first, order = rows.new_full(keys.shape, len(y)).scatter_reduce_(0, point, rows, "amin").sort()
    return Pooled(results.U[first], mean[order], count[order], variance[order], visits[order] > 1)


def _repeats_were_chosen(pooled: Pooled) -> bool:
    """Whether most repeats went back to a point later, and were few or at leading points.

    A search's repeats are like that. They are new evaluations, and not further readings of one.
    """
    y = pooled.y[pooled.readings > 0]
    repeats = (pooled.readings - 1).clamp_min(0)
    few = repeats.sum() <= math.log2(len(y))
    leading = pooled.y >= y.topk(1 + int(_LEADING * len(y))).values[-1]
    return bool(2 * repeats[pooled.revisited & (few | leading)].sum() > repeats.sum())


def _suspects(pooled: Pooled) -> Tensor:
    """The places of the highest points that stand apart from their neighbours.

    A point that has been evaluated more often than most has had its check.
    """
    places = (pooled.readings > 0).nonzero()[:, 0]
    if not _FEWEST <= len(places) <= _SHORT_RUN:
        return places[:0]
    U, y, count = pooled.U[places], pooled.y[places], pooled.readings[places]
    distance = torch.cdist(U, U).fill_diagonal_(torch.inf)
    around = y[distance.topk(_NEIGHBOURS, largest=False).indices]
    apart = y - around.amax(-1) > _APART * _middle((y - around[:, 0]).abs())
    apart &= count <= _middle(count)
    top = y.topk(_SUSPECTS).indices
    return places[top[apart[top]]]


def _middle(values: Tensor) -> Tensor:
    return values.sort().values[len(values) // 2]
