"""Estimates of one outcome in its own units: at the results near an incumbent, and at any point."""

from __future__ import annotations

import math

import torch
from numpy.polynomial.hermite_e import hermegauss
from torch import Tensor

from botorch_gpei.models.cells.cover import point_keys
from botorch_gpei.models.tensor_table import add_at
from botorch_gpei.search.surrogate.fitted import WIDENING, FittedSurrogate, linear
from botorch_gpei.search.surrogate.local_fit import MOST_RELATIVE_NOISE
from botorch_gpei.search.surrogate.results import Sample

_LOCAL_ROWS = 384  # this local model is built seldom, so it can be larger
_PREDICTION_WIDENING = 1.4  # of a deviation away from the results, where hyperparameters matter
_EARLY_WIDENING = 3.0  # added to that, times parameters over results, up to 1
_ROUGHNESS_ODDS = 6.0  # that noise is partly roughness, times parameters over results, up to 1
_STATED_REPEATS = 8  # the most repeats that stated errors are worth, in telling the two apart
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

    def at(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """As `predict` for a few points, but an observed one keeps a share of its residual."""
        local, sample = self.local, self._sample
        seen, rows = (point_keys(U).unsqueeze(-1) == point_keys(sample.U)).max(-1)
        # A smooth fit shaves a sharp peak, which shows in the residuals of the nearest results.
        Z = local.transform(sample.U) / local.model.lengthscale(local.model.all_cells())
        count = math.ceil(math.sqrt(len(Z)) / 3)
        nearest = (Z - Z[rows, None]).norm(dim=-1).topk(count, largest=False).indices
        weight = self._precision[nearest]
        misfit = ((sample.y - self.mean)[nearest] * weight).sum(-1) / weight.sum(-1)
        mean = self.warp.invert(self.mean[rows])
        sem = torch.hypot(misfit, WIDENING * self.variance[rows].sqrt()) * self.warp.unit
        if len(unseen := (~seen).nonzero()[:, 0]):
            mean[unseen], sem[unseen] = self.predict(U[unseen])
        return mean, sem

    def refined(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """Global estimates at observed points, with the local model's wherever that reaches."""
        mean, sem = self.surrogate.moments(U)
        near, deviation = self._local_moments(U)
        inside = self.local.covers(U)
        near, near_sem = self.warp.restore(near, WIDENING * deviation)
        return torch.where(inside, near, mean), torch.where(inside, near_sem, sem)

    def predict(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The estimate at `n x dim` points, and its standard error.

        The global and the local model are averaged by their precisions, wherever the local one
        reaches. Where they disagree, the error grows by the disagreement.
        """
        local = self.local
        mean, variance = self._global_moments(U)
        if len(inside := local.covers(U).nonzero()[:, 0]):
            near, deviation = self._local_moments(U[inside])
            far = mean[inside]
            # The local model is not meant for poor results, and may take them for noise.
            gap = (self._top - near.minimum(far)).clamp_min(0)
            misfit = MOST_RELATIVE_NOISE * gap
            near_variance = self._widened(deviation, local.noise).square() + misfit.square()
            share = variance[inside] / (variance[inside] + near_variance)
            mean[inside] = torch.lerp(far, near, share)
            disagreement = share * (1 - share) * (near - far).square()
            variance[inside] = torch.lerp(variance[inside], near_variance, share) + disagreement
        return self.warp.restore(mean, variance.sqrt())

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

    def _global_moments(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance in our units, by quadrature through the compression."""
        model = self.surrogate.model
        warp = self.surrogate.warp
        units = self.warp
        assert model is not None
        home = model.locate(V := self.surrogate.transform(U))
        mean, deviation = model.moments(V, home=home)
        deviation = self._widened(deviation, model.noise(home)) * model.scale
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
