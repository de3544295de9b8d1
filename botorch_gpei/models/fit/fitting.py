"""Learning each cell's mean, lengthscales, outputscale and noise, all cells in one batch."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from botorch.exceptions.warnings import OptimizationWarning
from torch import Tensor

from botorch_gpei.models.algebra import MEAN, NOISE, Training, nugget
from botorch_gpei.models.cells.partition import Cells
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
_LAST_GAIN = 1.0  # among many cells, a step that promises less is the last, and goes unchecked
_NEIGHBOURS, _GUIDES = 5, 2048  # fitted cells that give a start, and among how many they are sought


@torch.no_grad()
def fit(model: UnitModel, growth: float, max_iterations: int, rules: Restrictions) -> None:
    """The fit that `fit_partitioned_gp` describes, for one output."""
    if not model.num_observations:
        return
    try:
        if not model.fitted:
            _start(model, max_iterations, rules)
        fit_grown(model, growth, max_iterations, rules=rules)
    finally:
        if len(left := (model.versions == 0).nonzero()[:, 0]):
            model.cache.refactor(left)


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
    """If `anchored`, even a single cell has its prior centred on the fit that it was made from.

    Such cells start close to their optimum, and are fitted together to the end.
    """
    cache, cells = model.cache, model.cache.partition.cells
    if not len(chosen):
        return
    root = len(cells) == 1 and not anchored
    many = len(chosen) > 1 and not anchored
    if many:  # so that the cells of a batch need little padding
        chosen = chosen[cells.size[chosen].argsort(stable=True)]
    done = 0
    for part in chunks(chosen, 4 * cache.width**2):
        data = cache.training(part)
        theta = cells.theta[part]
        prior = root_prior(data) if root else child_prior(cells.anchor[part])
        if rules is not None:
            prior = rules.on(prior, root)
        start = prior.centre.clone() if root and cells.fitted_at[0] == 0 else theta
        if many and done:
            start = _from_neighbours(cells, part, chosen[spaced(done, _GUIDES, chosen.device)])
        done += len(part)
        if model.noise_variance is not None:
            for values in (prior.centre, prior.lowest, prior.highest):
                values[:, theta.shape[-1] + NOISE] = theta[:, NOISE]
        evaluate = partial(_evidence_of, cache.kernel, data, prior)
        theta = minimise(evaluate, start, prior, max_iterations, many)[0]
        cells.theta[part] = theta if rules is None else rules.tied(theta)
    cells.fitted_at[chosen] = cells.observations[chosen]
    cache.refactor(chosen)


def _from_neighbours(cells: Cells, part: Tensor, fitted: Tensor) -> Tensor:
    """Where to start: a cell that was never fitted takes the mean of some nearby ones that are."""
    ours, theirs = (cells.lower[each] + cells.upper[each] for each in (part, fitted))
    nearest = torch.cdist(ours, theirs).topk(min(_NEIGHBOURS, len(fitted)), largest=False).indices
    theta = cells.theta[part].clone()
    guess = cells.theta[fitted[nearest], :MEAN].mean(-2)
    theta[:, :MEAN] = torch.where(cells.fitted_at[part, None] > 0, theta[:, :MEAN], guess)
    return theta


def _evidence_of(
    kernel: BaseKernel, data: Training, prior: Prior, theta: Tensor, cells: Any = slice(None)
) -> Evidence:
    some = Training(*(column[cells] for column in vars(data).values()))
    return evidence(kernel, some, theta, prior.centre[cells, MEAN], prior.mean_precision[cells])


def _start(model: UnitModel, max_iterations: int, rules: Restrictions) -> None:
    """Refresh the output scaling and, if there are several cells, fit a parent for them all.

    The cells are left without factors, which their own fits would only replace.
    """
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
    model.rebuild(state, data, factor=False)


def minimise(
    evaluate: Callable[..., Evidence],
    theta: Tensor,
    prior: Prior,
    max_iterations: int,
    many: bool = False,
) -> tuple[Tensor, Tensor]:
    """The MAP thetas, and minus their log posteriors, by damped Newton steps.

    A cell whose step fails keeps its place and tries a shorter one. Among `many`, each cell leaves
    the batch once it has settled, and `evaluate` also gets the places of those that are left.
    """
    trial = theta.clone()
    trial[:, :MEAN].clamp_(prior.lowest, prior.highest)
    best = trial.clone()
    least = torch.full_like(theta[:, 0], torch.inf)
    step = torch.zeros_like(prior.lowest)
    step[:, -1] = 8.0  # if even the start does not factor, more noise will
    left = torch.arange(len(theta), device=theta.device)
    answer, losses = best.clone(), least.clone()
    for _ in range(max_iterations + 1):
        found = evaluate(trial, left) if many else evaluate(trial)
        trial[:, MEAN] = found.mean
        loss, gradient, newton = _newton_step(found, trial, prior)
        better = (loss < least).unsqueeze(-1)
        best = torch.where(better, trial, best)
        least = torch.minimum(loss, least)
        step = torch.where(better, newton, step / 3)
        promise = torch.where(better[:, 0], -(gradient * step).sum(-1), step.abs().amax(-1))
        trial = best.clone()
        trial[:, :MEAN].add_(step).clamp_(prior.lowest, prior.highest)
        going = ~(promise < _TOLERANCE)
        if many:
            last = better[:, 0] & (promise < _LAST_GAIN)
            answer[left], losses[left] = torch.where(last[:, None], trial, best), least
            going = (going & ~last).nonzero()[:, 0]
            left, trial, best, least, step = (t[going] for t in (left, trial, best, least, step))
            prior = prior.of(going)
        if not (len(left) if many else going.any()):
            break
    if many:
        best, least = answer, losses
    if failed := int(least.isinf().sum()):
        message = f"the fit failed in {failed} cell(s), which keep their hyperparameters"
        warnings.warn(message, OptimizationWarning, stacklevel=2)
    return best, least


def _newton_step(found: Evidence, theta: Tensor, prior: Prior) -> tuple[Tensor, Tensor, Tensor]:
    """Minus the log posterior, its gradient within the limits, and the step that they suggest."""
    offset = (theta - prior.centre)[:, :MEAN]
    pull = offset @ prior.precision
    loss = found.loss + (pull * offset).sum(-1) / 2
    gradient = found.gradient + pull
    blocked = torch.where(gradient > 0, prior.lowest, prior.highest) == theta[:, :MEAN]
    damping = gradient.abs() / _LARGEST_STEP + blocked / nugget(theta.dtype)
    gradient = gradient.masked_fill(blocked, 0.0)
    hessian = found.curvature + prior.precision + damping.diag_embed()
    step = -torch.linalg.solve_ex(hessian, gradient).result.nan_to_num(0.0, 0.0, 0.0)
    return loss, gradient, step.clamp(-2 * _LARGEST_STEP, 2 * _LARGEST_STEP)
