"""Estimates of one outcome in its own units: at the results near an incumbent, and at any point."""

from __future__ import annotations

import math
from functools import cached_property

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from botorch_gpei.models.cells.cover import point_keys
from botorch_gpei.models.tensor_table import add_at, chunks
from botorch_gpei.search.surrogate.fitted import WIDENING, FittedSurrogate, linear
from botorch_gpei.search.surrogate.local_fit import MOST_RELATIVE_NOISE
from botorch_gpei.search.surrogate.results import Sample

_LOCAL_ROWS = 384  # this local model is built seldom, so it can be larger
_PREDICTION_WIDENING = 1.4  # of a deviation away from the results, where hyperparameters matter
_EARLY_WIDENING = 3.0  # added to that, times parameters over results, up to 1
_ROUGHNESS_ODDS = 6.0  # that noise is partly roughness, times parameters over results, up to 1
_STATED_REPEATS = 8  # the most repeats that stated errors are worth, in telling the two apart
_STATED_NEIGHBOURS = 3  # results whose stated errors stand for a point's
_SHARED_EVIDENCE = 2.5  # standard errors by which the scatter must fall short of the stated errors
_OVERFIT = 0.2  # of the shared variance, for each parameter: 2 / n for a bowl with n = 10 draws
_NOISE_MISFIT = 0.2  # the error of a fitted log noise variance, however many the results
_NODES, _WEIGHTS = hermegauss(9)
_NOISE_SHARES = (1.0, 0.5, 0.2, 0.07, 0.02, 1e-3)  # of what a model calls noise


class OutcomeEstimates:
    """Builds a fresh, larger local model, which sees no stand-in for a failure.

    Attributes:
        mean, variance: At the results near the incumbent, in the linear units of `warp`.
    """

    def __init__(self, surrogate: FittedSurrogate, incumbent: Tensor | None) -> None:
        self.surrogate = surrogate
        results = surrogate.results
        self.warp = warp = surrogate.warp if surrogate.limit else surrogate.scaling(results.y)
        good = (~warp.without_blunders(results.y).isnan()).nonzero()[:, 0]
        real = Sample(results.U, results.y, results.sem, torch.full_like(results.y, torch.nan))
        self.local = local = surrogate.around_incumbent(
            real.take(good), warp, _LOCAL_ROWS, incumbent
        )
        self._sample = sample = linear(real.take(good[local.near]), warp)
        self._precision = 1 / (local.noise_factor(sample) * local.noise.square())
        mean, deviation = self._local_moments(sample.U)
        self._top = mean.max()
        self._add_roughness(mean, deviation.square())

    @property
    def noise(self) -> Tensor:
        """The deviation of the noise of a good result."""
        return self.local.noise * self.warp.unit

    def leaders(self, most: int) -> Tensor:
        """The observed points with the best estimates, best first."""
        sample = self._sample
        order = (self.mean - self.local.handicap(sample.y)).argsort(descending=True, stable=True)
        keys = point_keys(sample.U[order])
        new = torch.cat([keys.new_ones(1).bool(), keys[1:] != keys[:-1]])
        return sample.U[order[new][:most]]

    def predict(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The estimate at `n x dim` points, and its standard error.

        The global and the local model are averaged by their precisions, wherever the local one
        reaches. Where they disagree, the error grows by the disagreement. At a tried point the
        local model stands alone if it is the more precise.
        """
        tried, covered = self.surrogate.repeats.has_result(U), self.local.covers(U)
        mean, variance = self._global_moments(U, tried & (~covered | self.surrogate.limit))
        if len(inside := covered.nonzero()[:, 0]):
            far = mean[inside]
            near, near_variance = self._near(U[inside])
            # The local model is not meant for results far from the best, or far from a limit.
            gap = (self._top - near.minimum(far)).clamp_min(0)
            gap = near.abs() if self.surrogate.limit else gap
            near_variance = near_variance + (MOST_RELATIVE_NOISE * gap).square()
            share = variance[inside] / (variance[inside] + near_variance)
            share = torch.where(tried[inside], (2 * share).clamp_max(1), share)
            mean[inside] = torch.lerp(far, near, share)
            disagreement = share * (1 - share) * (near - far).square()
            variance[inside] = torch.lerp(variance[inside], near_variance, share) + disagreement
        mean, sem = self.warp.restore(mean, variance.sqrt())
        return mean, sem if self._shared is None else torch.hypot(sem, self._shared_error(U))

    def _near(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The local model's mean and variance. A tried point keeps a share of its residual."""
        local, sample = self.local, self._sample
        mean, deviation = self._local_moments(U)
        variance = self._widened(deviation, local.noise).square()
        seen, rows = find_points(U, sample.U)
        if not len(rows):
            return mean, variance
        # A smooth fit shaves a sharp peak, which shows in the residuals of the nearest results.
        Z = local.transform(sample.U) / local.model.lengthscale(local.model.all_cells())
        nearest = _nearest(Z[rows], Z, math.ceil(math.sqrt(len(Z)) / 3))
        weight = self._precision[nearest]
        misfit = ((sample.y - self.mean)[nearest] * weight).sum(-1) / weight.sum(-1)
        at_results = WIDENING**2 * self.variance[rows]
        at_results = at_results if self.surrogate.limit else at_results + misfit.square()
        return mean.index_put((seen,), self.mean[rows]), variance.index_put((seen,), at_results)

    @cached_property
    def _shared(self) -> Tensor | None:
        """The share of the stated variance that the results' scatter does not show, if clear.

        Results have that part in common, as under common random numbers, and no average lessens it.
        """
        stated = self._sample.sem > 0
        if (count := int(stated.sum())) < 2:
            return None
        ratio = (self._precision * self._sample.sem.square())[stated].median().reciprocal()
        clear = ratio.log() < -_SHARED_EVIDENCE * math.sqrt(4 / count + _NOISE_MISFIT**2)
        return 1 - ratio if clear else None

    def _shared_error(self, U: Tensor) -> Tensor:
        """It is wider than stated: a search fits the shared error too, along each parameter."""
        assert self._shared is not None
        stated = self._sample.take(self._sample.sem > 0)
        nearest = _nearest(U.detach(), stated.U, _STATED_NEIGHBOURS)
        variance = self._shared * stated.sem[nearest].square().mean(-1)
        variance = variance * (1 + _OVERFIT * self.surrogate.kinds.free)
        return WIDENING * variance.sqrt() * self.warp.unit

    def _add_roughness(self, mean: Tensor, variance: Tensor) -> None:
        """What a model calls noise is partly roughness too fine for it, which a repeat reproduces.

        The scatter of repeats tells the two apart. Each estimate keeps that share of its own
        residual, averaged over the shares that the scatter leaves open.
        """
        residual = self._sample.y - mean
        precision = self._precision
        repeats = self.surrogate.repeats
        _, point = point_keys(self._sample.U).unique(return_inverse=True)

        def total(values: Tensor) -> Tensor:
            return add_at(torch.zeros_like(values), point, values)[point]

        count = total(torch.ones_like(residual))
        weight = total(precision)
        average = total(precision * residual) / weight
        noise = residual.new_tensor(_NOISE_SHARES)
        # The denser the results, the less is too fine for the model.
        odds = min(1.0, _ROUGHNESS_ODDS * self.surrogate.kinds.free / len(residual))
        log_odds = torch.full_like(noise, math.log(odds / (len(noise) - 1)))
        log_odds[0] = 0
        if repeats.exact:
            log_odds[:-1] = -torch.inf
        elif repeats.telling:
            freedom = (1 - 1 / count).sum()
            scatter = (precision * (residual - average) ** 2).sum()
            stated = self._sample.sem > 0  # together, the stated errors are worth a few repeats
            worth = stated.sum().clamp_max(_STATED_REPEATS)
            typical = (precision * self._sample.sem.square())[stated].mean().nan_to_num()
            log_odds -= ((freedom + worth) * noise.log() + (scatter + worth * typical) / noise) / 2
        chance = log_odds.softmax(0)
        noise = noise.unsqueeze(-1)
        real = (1 - noise) / (1 - noise + noise / count)
        share = chance @ real
        between = (chance @ real.square() - share.square()).clamp_min(0) * average.square()
        self.mean = mean + share * average
        self.variance = (
            chance @ (1 - real) ** 2 * variance + chance @ (real * noise) / weight + between
        )
        self._roughness = (chance @ (1 - noise))[0].sqrt()

    def _local_moments(self, U: Tensor) -> tuple[Tensor, Tensor]:
        model = self.local.model
        mean, deviation = model.moments(self.local.transform(U))
        return model.unstandardize(mean), deviation * model.scale

    def _global_moments(self, U: Tensor, narrow: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance in our units, by quadrature through the compression."""
        model = self.surrogate.model
        warp = self.surrogate.warp
        units = self.warp
        assert model is not None
        home = model.locate(V := self.surrogate.transform(U))
        mean, deviation = model.moments(V, home=home)
        widened = self._widened(deviation, model.noise(home))
        deviation = torch.where(narrow, WIDENING * deviation, widened) * model.scale
        if units is warp:
            return model.unstandardize(mean), deviation.square()
        z = model.unstandardize(mean).unsqueeze(-1) + deviation.unsqueeze(-1) * U.new_tensor(_NODES)
        y = (warp.expand(z) * (warp.unit / units.unit)).add_((warp.top - units.top) / units.unit)
        weights = U.new_tensor(_WEIGHTS / math.sqrt(2 * math.pi))
        mean = y @ weights
        return mean, (y - mean.unsqueeze(-1)).square() @ weights

    def _widened(self, deviation: Tensor, noise: Tensor) -> Tensor:
        """A posterior takes its hyperparameters as known, and roughness as noise."""
        surrogate = self.surrogate
        early = min(1.0, _EARLY_WIDENING * surrogate.kinds.free / len(surrogate.results))
        return (_PREDICTION_WIDENING + early) * torch.hypot(deviation, self._roughness * noise)


def find_points(U: Tensor, among: Tensor) -> tuple[Tensor, Tensor]:
    """The places of the points that are `among` the others, and a place there for each."""
    keys, order = point_keys(among).sort(stable=True)
    wanted = point_keys(U.detach())
    places = torch.searchsorted(keys, wanted).clamp_max(len(keys) - 1)
    found = (keys[places] == wanted).nonzero()[:, 0]
    return found, order[places[found]]


def _nearest(U: Tensor, among: Tensor, count: int) -> Tensor:
    count = min(count, len(among))
    distances = (torch.cdist(u - among[0], among - among[0]) for u in chunks(U, len(among)))
    return torch.cat([each.topk(count, largest=False).indices for each in distances])
