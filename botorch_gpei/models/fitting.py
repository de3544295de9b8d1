"""Learning each cell's mean, lengthscales, outputscale and noise, all cells in one batch."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from botorch.exceptions.warnings import OptimizationWarning
from torch import Tensor

from .. import _checks
from .algebra import MEAN, NOISE, nugget
from .kernels import BaseKernel, GivenKernel
from .likelihood import Evidence, evidence
from .partitioned import PartitionedGP
from .priors import Prior, child_prior, root_prior
from .splits import CapacitySplit, Split
from .state import State
from .table import chunks, spaced

_SAMPLE = 256  # observations in the fit that a first cover is drawn from
_LARGEST_STEP = 1.5  # in a log hyperparameter
_TOLERANCE = 0.05  # in log posterior; far below what the data can tell apart


@torch.no_grad()
def fit_partitioned_gp(
    model: PartitionedGP, *, growth: float = 0.0, max_iterations: int = 30
) -> PartitionedGP:
    """Fit every cell's hyperparameters by MAP, in place, and return the model.

    The first fit learns one GP on a sample of the data, redraws a `CapacitySplit` cover with its
    lengthscales, and centres each cell's prior on it. Later fits start from the current values.
    A given `covar_module` keeps its own parameters; each cell learns a factor for each of its
    inputs and one for its output. A `noise_variance` stays fixed.

    Args:
        model: The model to fit.
        growth: If positive, refit only the cells whose observations have grown by this share
            since their last fit. Called with 0.1 after every update, it costs little.
        max_iterations: The most Newton steps for a cell.
    """
    if not isinstance(model, PartitionedGP):
        raise TypeError(
            f"fit_partitioned_gp needs a PartitionedGP, got {type(model).__name__}; "
            "fit other models with botorch.fit.fit_gpytorch_mll"
        )
    growth = _checks.non_negative("growth", growth)
    max_iterations = _checks.whole("max_iterations", max_iterations)
    if not len(model._data[1]):
        return model
    if not model._fitted:
        _start(model, max_iterations)
    fit_grown(model, growth, max_iterations)
    return model


def fit_grown(
    model: PartitionedGP,
    growth: float,
    max_iterations: int,
    anchored: bool = False,
    most: int = sys.maxsize,
) -> None:
    """Refit the cells whose observations have grown by the share `growth` since their last fit.

    Only the `most` with the best means are fitted. The others wait until they have grown again.
    """
    cells = model._cache.partition.cells
    due = (cells.observations >= (1 + growth) * cells.fitted_at) & (cells.observations > 0)
    chosen = due.nonzero()[:, 0]
    if len(chosen) > most:
        cells.fitted_at[chosen] = cells.observations[chosen]
        chosen = chosen[model._cache.cells.extremes[chosen, 0].topk(most).indices]
    fit_cells(model, chosen, max_iterations, anchored)


def from_fit(
    state: State,
    data: tuple[Tensor, ...],
    split: Split,
    kernel: BaseKernel,
    fitted_on: int,
) -> PartitionedGP:
    """A model of `data` on the unit cube, from a one-cell fit that saw `fitted_on` of them."""
    model = PartitionedGP._assemble(
        state, data, torch.cat([state.lower, state.upper]), split, kernel
    )
    cells = model._cache.partition.cells
    if len(cells) == 1:
        cells.fitted_at.fill_(fitted_on)
    return model


def fit_cells(
    model: PartitionedGP, chosen: Tensor, max_iterations: int, anchored: bool = False
) -> None:
    """If `anchored`, even a single cell has its prior centred on the fit that it was made from."""
    cache, cells = model._cache, model._cache.partition.cells
    if not len(chosen):
        return
    for part in chunks(chosen, 4 * cache.width**2):
        data, theta = cache.training(part), cells.theta[part]
        if len(cells) == 1 and not anchored:
            prior = root_prior(data, isinstance(cache.kernel, GivenKernel))
            start = theta if cells.fitted_at[0] > 0 else prior.centre.clone()
        else:
            prior, start = child_prior(cells.anchor[part]), theta
        if model.noise_variance is not None:
            for values in (prior.centre, prior.lowest, prior.highest):
                values[:, theta.shape[-1] + NOISE] = theta[:, NOISE]
        centre, precision = prior.centre[:, MEAN], prior.mean_precision
        evaluate = partial(
            evidence, cache.kernel, data, mean_centre=centre, mean_precision=precision
        )
        cells.theta[part] = minimise(evaluate, start, prior, max_iterations)[0]
    cells.fitted_at[chosen] = cells.observations[chosen]
    cache.refactor(chosen)


def _start(model: PartitionedGP, max_iterations: int) -> None:
    """Refresh the output scaling and, if there are several cells, fit a parent for them all."""
    data, y = model._data, model._data[1]
    state = replace(model._rescaled(model._state, y), fitted=True)
    if len(state.lower) > 1:
        sample = spaced(len(y), _SAMPLE, y.device)
        root = State.whole(state.theta[0], state.shift, state.scale)
        few = tuple(column[sample] for column in data)
        parent = PartitionedGP._assemble(root, few, model.bounds, None, model._kernel)
        parent.noise_variance = model.noise_variance
        fit_cells(parent, parent._cache.partition.everything(), max_iterations)
        theta = parent._state.theta.expand_as(state.theta)
        redraw = isinstance(model.split, CapacitySplit)
        state = parent._state if redraw else replace(state, theta=theta, anchor=theta)
    model._rebuild(state, data)


def minimise(
    evaluate: Callable[[Tensor], Evidence], theta: Tensor, prior: Prior, max_iterations: int
) -> tuple[Tensor, Tensor]:
    """The MAP thetas, and minus their log posteriors, by damped Newton steps.

    A cell whose step fails keeps its place and tries a shorter one.
    """
    trial = theta.clone()
    trial[:, :MEAN].clamp_(prior.lowest, prior.highest)
    best, least = trial.clone(), torch.full_like(theta[:, 0], torch.inf)
    step = torch.zeros_like(prior.lowest)
    step[:, -1] = 8.0  # if even the start does not factor, more noise will
    for _ in range(max_iterations + 1):
        found = evaluate(trial)
        trial[:, MEAN] = found.mean
        offset = (trial - prior.centre)[:, :MEAN]
        pull = offset @ prior.precision
        loss, gradient = found.loss + (pull * offset).sum(-1) / 2, found.gradient + pull
        blocked = torch.where(gradient > 0, prior.lowest, prior.highest) == trial[:, :MEAN]
        damping = gradient.abs() / _LARGEST_STEP + blocked / nugget(theta.dtype)
        gradient = gradient.masked_fill(blocked, 0.0)
        hessian = found.curvature + prior.precision + damping.diag_embed()
        newton = -torch.linalg.solve_ex(hessian, gradient).result.nan_to_num(0.0, 0.0, 0.0)
        better = (loss < least).unsqueeze(-1)
        best, least = torch.where(better, trial, best), torch.minimum(loss, least)
        step = torch.where(better, newton.clamp(-2 * _LARGEST_STEP, 2 * _LARGEST_STEP), step / 3)
        settled = torch.where(better[:, 0], -(gradient * step).sum(-1), step.abs().amax(-1))
        if (settled < _TOLERANCE).all():
            break
        trial = best.clone()
        trial[:, :MEAN].add_(step).clamp_(prior.lowest, prior.highest)
    if failed := int(least.isinf().sum()):
        message = f"the fit failed in {failed} cell(s), which keep their hyperparameters"
        warnings.warn(message, OptimizationWarning, stacklevel=2)
    return best, least
