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

from botorch_gpei.models.algebra import MEAN, NOISE, nugget
from botorch_gpei.models.cells.splits import CapacitySplit, Split
from botorch_gpei.models.cells.state import State
from botorch_gpei.models.cells.unit import Data, UnitModel
from botorch_gpei.models.kernels import BaseKernel
from botorch_gpei.models.tensor_table import chunks, spaced

from .likelihood import Evidence, evidence
from .priors import Prior, Restrictions, child_prior, root_prior

MAX_ITERATIONS = 30  # Newton steps; a fit seldom takes half as many
_SAMPLE = 256  # observations in the fit that a first cover is drawn from
_LARGEST_STEP = 1.5  # in a log hyperparameter
_TOLERANCE = 0.05  # in log posterior; far below what the data can tell apart


@torch.no_grad()
def fit(model: UnitModel, growth: float, max_iterations: int, rules: Restrictions) -> None:
    """The fit that `fit_partitioned_gp` describes, for one output."""
    if not model.num_observations:
        return
    if not model.fitted:
        _start(model, max_iterations, rules)
    fit_grown(model, growth, max_iterations, rules=rules)


def fit_grown(
    model: UnitModel,
    growth: float,
    max_iterations: int,
    anchored: bool = False,
    most: int = sys.maxsize,
    rules: Restrictions | None = None,
) -> None:
    """Refit the cells whose observations have grown by the share `growth` since their last fit.

    Only the `most` with the best means are fitted. The others wait until they have grown again.
    """
    cells = model.cache.partition.cells
    due = (cells.observations >= (1 + growth) * cells.fitted_at) & (cells.observations > 0)
    chosen = due.nonzero()[:, 0]
    if len(chosen) > most:
        cells.fitted_at[chosen] = cells.observations[chosen]
        chosen = chosen[model.best_means()[chosen].topk(most).indices]
    fit_cells(model, chosen, max_iterations, anchored, rules)


def from_fit(state: State, data: Data, split: Split, kernel: BaseKernel, seen: int) -> UnitModel:
    """A model of `data`, from a one-cell fit that saw `seen` of them."""
    model = UnitModel(state, data, split, kernel)
    if model.num_cells == 1:
        model.cache.partition.cells.fitted_at.fill_(seen)
    return model


def fit_cells(
    model: UnitModel,
    chosen: Tensor,
    max_iterations: int,
    anchored: bool = False,
    rules: Restrictions | None = None,
) -> None:
    """If `anchored`, even a single cell has its prior centred on the fit that it was made from."""
    cache, cells = model.cache, model.cache.partition.cells
    if not len(chosen):
        return
    root = len(cells) == 1 and not anchored
    for part in chunks(chosen, 4 * cache.width**2):
        data, theta = cache.training(part), cells.theta[part]
        prior = root_prior(data) if root else child_prior(cells.anchor[part])
        if rules is not None:
            prior = rules.on(prior, root)
        start = prior.centre.clone() if root and cells.fitted_at[0] == 0 else theta
        if model.noise_variance is not None:
            for values in (prior.centre, prior.lowest, prior.highest):
                values[:, theta.shape[-1] + NOISE] = theta[:, NOISE]
        centre, precision = prior.centre[:, MEAN], prior.mean_precision
        evaluate = partial(
            evidence, cache.kernel, data, mean_centre=centre, mean_precision=precision
        )
        theta = minimise(evaluate, start, prior, max_iterations)[0]
        cells.theta[part] = theta if rules is None else rules.tied(theta)
    cells.fitted_at[chosen] = cells.observations[chosen]
    cache.refactor(chosen)


def _start(model: UnitModel, max_iterations: int, rules: Restrictions) -> None:
    """Refresh the output scaling and, if there are several cells, fit a parent for them all."""
    data = model.data
    state = replace(model.rescaled_state(), fitted=True)
    if model.num_cells > 1:
        sample = spaced(model.num_observations, _SAMPLE, model.lower.device)
        root = State.whole(state.theta[0], state.shift, state.scale)
        few = tuple(column[sample] for column in data)
        parent = UnitModel(root, few, None, model.kernel, noise_variance=model.noise_variance)
        fit_cells(parent, parent.all_cells(), max_iterations, rules=rules)
        theta = parent.state.theta.expand_as(state.theta)
        redraw = isinstance(model.split, CapacitySplit)
        state = parent.state if redraw else replace(state, theta=theta, anchor=theta)
    model.rebuild(state, data)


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
