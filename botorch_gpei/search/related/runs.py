"""The results of related runs, and the model that each gives of each outcome."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from botorch_gpei.models.algebra import (
    LENGTHSCALE,
    MEAN,
    NOISE,
    OUTPUTSCALE,
    cholesky_with_jitter,
    standardized,
)
from botorch_gpei.models.cube_transform import log_warp
from botorch_gpei.models.fit.coordinates import InputWarps
from botorch_gpei.models.fit.hyperparameters import Hyperparameters
from botorch_gpei.models.tensor_table import chunks, spaced
from botorch_gpei.search.domain.domain import Domain
from botorch_gpei.search.record import Record
from botorch_gpei.search.surrogate.inputs import InputKinds
from botorch_gpei.search.surrogate.priors import COLD_STEPS, INPUT_WARP, sample_prior

from .means import KERNEL, RelatedMeans

MAX_RUNS = 16
MAX_ROWS = 100_000  # of one run
_FITTED_ROWS = 256  # from which the hyperparameters are learned
_KERNELS = 256  # in a run's mean, so that a step costs the same however long the run was
_MARGIN = 0.25  # of a run's range, by which its box reaches further into the unit cube
_LEADERS = 16  # of a run's points for each outcome, near which the first suggestions look
_FARTHEST = 1e6  # ranges from the cube
_SAME = 1e-9  # of a range
_JITTER = 1e-6  # of the outputscale


@dataclass(frozen=True)
class RelatedRun:
    """Points as the search was given them, and their signed results. NaN is unknown in both.

    Attributes:
        U: The points on the unit cube, or beyond it. An unknown entry is its column's mean.
        lacking: Which of those columns are unknown in every row.
    """

    name: str
    X: Tensor
    Y: Tensor
    U: Tensor
    lacking: Tensor
    kinds: InputKinds

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    @cached_property
    def scores(self) -> Tensor:
        """The results as normal scores, in which units make no difference. A failure is last."""
        failed = self.Y.isnan().all(-1, keepdim=True)
        measured = ~self.Y.isnan().all(0)
        return _normal_scores(self.Y.masked_fill(failed & measured, -math.inf))

    @cached_property
    def means(self) -> list[RelatedMeans | None]:
        """For each outcome; None if its results do not differ."""
        return [_fitted(self.U, y, self.kinds) for y in self.scores.T]

    @property
    def leaders(self) -> Tensor:
        """The points with the best results, moved into the unit cube. NaN is what it lacks."""
        best = self.scores.nan_to_num(-math.inf).topk(min(_LEADERS, len(self.U)), 0).indices
        return self.U[best.flatten()].clamp(0, 1).masked_fill(self.lacking, torch.nan)

    def limit(self, outcome: int) -> Tensor:
        """The score above which a constraint held; minus infinity if it always or never did."""
        score, held = self.scores[:, outcome], self.Y[:, outcome] >= 0
        above = score.masked_fill(~held, math.inf).min()
        below = score.masked_fill(held | score.isnan(), -math.inf).max()
        return ((above + below) / 2).nan_to_num(-math.inf, -math.inf, -math.inf)


def related_run(domain: Domain, record: Record, name: str, X: Tensor, Y: Tensor) -> RelatedRun:
    """From `n x d` points, and a user's results."""
    Y = record.signed_related(X, Y)
    if Y.isnan().all():
        raise ValueError(f"the related run {name!r} has no result")
    X = X.detach().double().clone()
    U = domain.encode_anywhere(X).clamp(-_FARTHEST, _FARTHEST)
    if (lacking := U.isnan().all(0)).all():
        raise ValueError(f"the related run {name!r} shares no parameter with this one")
    U = torch.where(U.isnan(), U.nanmean(0).nan_to_num(0.5), U)
    run = RelatedRun(name, X, Y, U, lacking, InputKinds.of(domain))
    if not run.scores.isfinite().any():
        raise ValueError(f"the related run {name!r} has no two results that differ")
    if ((U - U[0]).abs() <= _SAME).all():
        raise ValueError(f"the related run {name!r} varies no parameter of this one")
    return run


def check_size(runs: int, rows: int) -> None:
    if runs > MAX_RUNS:
        raise ValueError(f"a run takes at most {MAX_RUNS} related runs")
    if rows > MAX_ROWS:
        raise ValueError(f"the related run has {rows:,} rows, and the limit is {MAX_ROWS:,}")


def means_of(runs: Sequence[RelatedRun], outcome: int) -> RelatedMeans | None:
    """The means of the runs that have something to say about this outcome, if any has."""
    parts = [
        replace(means, runs=means.runs + place)
        for place, run in enumerate(runs)
        if outcome < len(run.means) and (means := run.means[outcome]) is not None
    ]
    return RelatedMeans.joined(parts) if parts else None


def _normal_scores(Y: Tensor) -> Tensor:
    """For each column; equal results share their mean rank, and NaN stays."""
    values = Y.T.nan_to_num(math.inf, math.inf, -math.inf).contiguous()
    ordered = values.sort().values
    ranks = torch.searchsorted(ordered, values) + torch.searchsorted(ordered, values, right=True)
    count = (~Y.isnan()).sum(0).to(Y)
    scores = torch.special.ndtri(ranks.T / (2 * count)).masked_fill(Y.isnan(), math.nan)
    scores = scores - scores.nanmean(0)
    return scores / scores.square().nanmean(0).sqrt()  # NaN if all are equal


def _fitted(U: Tensor, y: Tensor, kinds: InputKinds) -> RelatedMeans | None:
    known = y.isfinite().nonzero()[:, 0]
    if not len(known):
        return None
    U, y = U[known], y[known]
    low, span = _box(U, kinds)
    inside = ((U - low) / span).clamp_(0, 1)
    few = spaced(len(y), _FITTED_ROWS, y.device)
    data, shift, scale = standardized(inside[few], y[None, few], y[None, few] * math.nan)
    warps = InputWarps(kinds.ordered)
    prior = sample_prior(data, kinds, 1.0, [INPUT_WARP] * len(kinds.ordered), None, exact=False)
    start = Hyperparameters(KERNEL, prior.centre, U.shape[-1], warps)
    fit = start.fitted(data, prior, 2 * COLD_STEPS)[0]
    theta = fit.theta[0]
    stretch = warps.of_all(fit.warp_parameters[0], U.shape[-1])
    lengthscale = theta[LENGTHSCALE].exp()
    Z = log_warp(inside, stretch) / lengthscale
    constant = shift + scale * theta[MEAN]
    centres = Z[_centres(y)]
    alpha = _coefficients(Z, y - constant, centres, (theta[NOISE] - theta[OUTPUTSCALE]).exp())
    parts = low[None], span[None], stretch[None], lengthscale[None], centres, alpha, constant
    return RelatedMeans(known.new_zeros(1), *(part[None] for part in parts))


def _box(U: Tensor, kinds: InputKinds) -> tuple[Tensor, Tensor]:
    low, high = U.aminmax(dim=0)
    margin = _MARGIN * (high - low)
    varies = high - low > _SAME
    low = low.minimum((low - margin).clamp_min(0))
    high = high.maximum((high + margin).clamp_max(1))
    unordered = kinds.unordered > 0
    span = (high - low).masked_fill(unordered, 1.0).masked_fill(~varies, math.inf)
    return low.masked_fill(unordered, 0.0), span


def _centres(y: Tensor) -> Tensor:
    """All rows, if they are few. Otherwise a quarter are the best, and the rest lie anywhere."""
    if len(y) <= _KERNELS:
        return torch.arange(len(y), device=y.device)
    best = y.topk(_KERNELS // 4).indices
    rest = torch.ones_like(y).index_fill_(0, best, 0).nonzero()[:, 0]
    return torch.cat([best, rest[spaced(len(rest), _KERNELS - len(best), y.device)]])


def _coefficients(Z: Tensor, y: Tensor, centres: Tensor, noise: Tensor) -> Tensor:
    """Of kernels at the `centres`, by all rows (Nystrom). With all rows as centres it is exact."""
    one = noise.new_ones(1)
    ridge = torch.ones_like(centres[:, 0]).diag_embed()
    L = cholesky_with_jitter((KERNEL(centres, centres) + _JITTER * ridge)[None], one)[0][0]
    gram, pull = (noise + _JITTER) * ridge, torch.zeros_like(centres[:, :1])
    for rows in chunks(torch.arange(len(y), device=y.device), len(centres)):
        features = solve_triangular(L, KERNEL(centres, Z[rows]), upper=False)
        gram += features @ features.T
        pull += features @ y[rows, None]
    solved = torch.cholesky_solve(pull, cholesky_with_jitter(gram[None], one)[0][0])
    return solve_triangular(L.T, solved, upper=True)
