"""All that a fit learns, and the one way to learn it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import torch
from botorch.exceptions.warnings import OptimizationWarning
from torch import Tensor

from botorch_gpei.models.algebra import MEAN, NOISE, NUGGET, OUTPUTSCALE, Training
from botorch_gpei.models.kernels import Radial

from .coordinates import Warp
from .likelihood import Evidence, evidence
from .priors import Precision, Prior

_LARGEST_STEP = 1.5  # in a log hyperparameter
_TOLERANCE = 0.05  # in log posterior; far below what the data can tell apart
_LARGEST_LOG_FACTOR = 30.0
_FEW_PARAMETERS = 128  # for so few, the plain Hessian takes the fewest operations
_EQUAL = 1e-9  # deviations of all results, within which two count as equal


@dataclass(frozen=True)
class Hyperparameters:
    """The kernel, input warp, noise model and mean of `k` GPs, which are fitted as one batch.

    The GPs are cells, or versions of one sample of the data.

    Attributes:
        values: Each GP's `theta`, with more between the lengthscales and the outputscale: the
            parameters of the `warp`, and then the slopes of the log noise variance in some
            features of the rows.
        d: The number of lengthscales.
    """

    kernel: Radial
    values: Tensor
    d: int
    warp: Warp | None = None

    @property
    def theta(self) -> Tensor:
        if self.values.shape[-1] == self.d + 3:
            return self.values
        return torch.cat([self.values[:, : self.d], self.values[:, OUTPUTSCALE:]], -1)

    @property
    def warp_parameters(self) -> Tensor:
        return self.values[:, self.d : self._first_slope]

    @property
    def slopes(self) -> Tensor:
        return self.values[:, self._first_slope : OUTPUTSCALE]

    @property
    def _first_slope(self) -> int:
        return self.d + (0 if self.warp is None else len(self.warp.columns))

    def of(self, places: Tensor | list[int]) -> Hyperparameters:
        """The GPs at these places of the batch."""
        return replace(self, values=self.values[places], warp=self.warp and self.warp.of(places))

    def noise_factor(self, features: Tensor) -> Tensor:
        """For `n x f` features of some rows, the `k x n` factors on the noise variance."""
        logs = self.slopes[:, : features.shape[-1]] @ features.mT
        return logs.clamp_(-_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR).exp_()

    def evidence(
        self,
        data: Training,
        prior: Prior,
        features: Tensor | None = None,
        size: Tensor | None = None,
    ) -> Evidence:
        """The marginal likelihood, with the best mean under `prior`.

        With a `size` for each row, the noise has a second part in proportion to it. The last slope
        is then the log of its squared share. One GP takes several cells as blocks of its rows.
        """
        if len(self.values) < len(data.y):
            each = replace(self, values=self.values.expand(len(data.y), -1))
            return each.evidence(data, prior, features, size).total()
        data, moves, rates = self._as_seen(data, features, size)
        mean_prior = prior.centre[:, MEAN], prior.mean_precision
        return evidence(self.kernel, data, self.theta, *mean_prior, moves, rates)

    def whitened(self, data: Training, basis: Tensor, features: Tensor) -> Tensor:
        """L^-1 times ones, the `n x f` basis and the results, side by side: `k x n x (f + 2)`."""
        data = self._as_seen(data, features, None)[0]
        L, _ = data.factor(self.kernel, self.theta, data.noise(self.theta, NUGGET))
        columns = data.real[..., None], basis.expand(len(L), -1, -1), data.y[..., None]
        return torch.linalg.solve_triangular(L, torch.cat(columns, -1), upper=False)

    def _as_seen(
        self, data: Training, features: Tensor | None, size: Tensor | None
    ) -> tuple[Training, tuple[Tensor, Tensor] | None, Tensor | None]:
        """The data after the warp and the noise model, and how their parameters change them."""
        moves = rates = None
        if self.warp is not None:
            U, slope = self.warp(data.U, self.warp_parameters)
            data, moves = replace(data, U=U), (self.warp.columns, slope)
        if features is not None:
            share = data.share * self.noise_factor(features)
            known = data.known
            rates = (share * self.values[:, NOISE, None].exp()).unsqueeze(-1) * features
            if size is not None:
                relative = self.slopes[:, -1:].exp() * size.square() * data.share
                known = known + relative
                rates = torch.cat([rates, relative.unsqueeze(-1)], -1)
            data = replace(data, share=share, known=known)
        return data, moves, rates

    def fitted(
        self,
        data: Training,
        prior: Prior,
        iterations: int,
        features: Tensor | None = None,
        size: Tensor | None = None,
        last_gain: float = 0.0,
    ) -> tuple[Hyperparameters, Tensor]:
        """The MAP values by damped Newton steps from these, and minus their log posteriors.

        A GP whose step fails keeps its place and tries a shorter one. It leaves the batch once it
        has settled. A step that promises less than `last_gain` is the last, and goes unchecked.
        """
        gps = self
        trial = self.values.clone()
        trial[:, :MEAN].clamp_(prior.lowest, prior.highest)
        best = trial.clone()
        least = torch.full_like(best[:, 0], torch.inf)
        step = torch.zeros_like(prior.lowest)
        step[:, -1] = 8.0  # if even the start does not factor, more noise will
        left = torch.arange(len(best), device=best.device)
        answer, losses = best.clone(), least.clone()
        for remaining in range(iterations, -1, -1):
            found = replace(gps, values=trial).evidence(data, prior, features, size)
            trial[:, MEAN] = found.mean
            loss, gradient, newton = _newton_step(found, trial, prior)
            better = (loss < least).unsqueeze(-1)
            best = torch.where(better, trial, best)
            least = torch.minimum(loss, least)
            step = torch.where(better, newton, step / 3)
            promise = torch.where(better[:, 0], -(gradient * step).sum(-1), step.abs().amax(-1))
            trial = best.clone()
            trial[:, :MEAN].add_(step).clamp_(prior.lowest, prior.highest)
            last = better[:, 0] & (promise < last_gain)
            going = (~(last | (promise < _TOLERANCE))).nonzero()[:, 0]
            if len(going) == len(left) and remaining:
                continue
            answer[left], losses[left] = torch.where(last[:, None], trial, best), least
            if not len(going):
                break
            left, trial, best, least, step = (t[going] for t in (left, trial, best, least, step))
            gps, data, prior = gps.of(going), data.of(going), prior.of(going)
        if failed := int(losses.isinf().sum()):
            message = f"the fit failed in {failed} cell(s), which keep their hyperparameters"
            warnings.warn(message, OptimizationWarning, stacklevel=2)
        return replace(self, values=answer), losses

    def unless_equal(self, data: Training, prior: Prior, share: float = 1.0) -> Hyperparameters:
        """These, but no surer than the prior for a GP of whose results this share are equal.

        Equal results have the greater likelihood the surer the GP is, without end. Yet they say
        little about the next one, which may be the first that differs.
        """
        data = data if len(self.values) == len(data.y) else data.joined()
        y = data.y.masked_fill(data.real == 0, torch.nan)
        count = data.real.sum(-1, keepdim=True)
        middle = y.sort().values.gather(-1, count.long() // 2)
        equal = ((y - middle).abs() <= _EQUAL) & (data.scatter <= _EQUAL**2)
        flat = equal.sum(-1, keepdim=True) >= (share * count).clamp_min(2)
        expected = prior.centre[:, :MEAN].clamp(prior.lowest, prior.highest)
        unsure = self.values.clone()
        unsure[:, : self.d].clamp_(max=expected[:, : self.d])
        unsure[:, OUTPUTSCALE:MEAN].clamp_(min=expected[:, -2:])
        return replace(self, values=torch.where(flat, unsure, self.values))


def _newton_step(found: Evidence, values: Tensor, prior: Prior) -> tuple[Tensor, Tensor, Tensor]:
    """Minus the log posterior, its gradient within the limits, and the step that they suggest."""
    penalty, pull, bend = prior.terms(values)
    gradient = found.gradient + pull
    blocked = torch.where(gradient > 0, prior.lowest, prior.highest) == values[:, :MEAN]
    damping = gradient.abs() / _LARGEST_STEP + blocked / NUGGET
    gradient = gradient.masked_fill(blocked, 0.0)
    step = -_solve(found.root, prior.precision, bend + damping, gradient).nan_to_num(0.0, 0.0, 0.0)
    return found.loss + penalty, gradient, step.clamp(-2 * _LARGEST_STEP, 2 * _LARGEST_STEP)


def _solve(root: Tensor, precision: Precision, diagonal: Tensor, gradient: Tensor) -> Tensor:
    """With the Hessian root' root + precision + diag(`diagonal`). Few rows make it low in rank."""
    (k, rows, p), common = root.shape, precision.common.T
    if p <= max(_FEW_PARAMETERS, rows + len(common)):
        hessian = torch.baddbmm(precision.matrix + diagonal.diag_embed(), root.mT, root)
        return torch.linalg.solve_ex(hessian, gradient).result
    V = torch.cat([root, common.expand(k, -1, -1)], -2)
    scale = (precision.diagonal + diagonal).reciprocal()
    signs = torch.cat([V.new_ones(rows), -V.new_ones(len(common))])
    scaled = V * scale.unsqueeze(-2)
    inner = torch.linalg.solve_ex(signs.diag_embed() + scaled @ V.mT, scaled @ gradient[..., None])
    return scale * gradient - (scaled.mT @ inner.result).squeeze(-1)
