"""Which cells of a model are fitted, from where, and under which prior."""

from __future__ import annotations

import math
import sys
from dataclasses import replace

import torch
from torch import Tensor

from botorch_gpei.models.algebra import MEAN, NOISE, log_noise_with_nugget, rounding
from botorch_gpei.models.cells.partition import Cells
from botorch_gpei.models.cells.splits import CapacitySplit, Split
from botorch_gpei.models.cells.state import State
from botorch_gpei.models.cells.unit import Data, UnitModel
from botorch_gpei.models.kernels import Radial
from botorch_gpei.models.tensor_table import chunks, spaced

from .hyperparameters import Hyperparameters
from .priors import Restrictions, Spreads, child_prior, first_prior

MAX_ITERATIONS = 30  # Newton steps; a fit seldom takes half as many
LENGTHSCALE_SHARE = 0.25  # the expected lengthscale, over the diagonal of the cube
_SAMPLE = 256  # observations in the fit that a first cover is drawn from
_LAST_GAIN = 1.0  # among many cells, a step that promises less is the last
_NEIGHBOURS, _GUIDES = 5, 2048  # fitted cells that give a start, and among how many they are sought


@torch.no_grad()
def fit(model: UnitModel, growth: float, max_iterations: int, rules: Restrictions) -> None:
    """The fit that `fit_partitioned_gp` describes, for one output.

    Cells that it does not refit may be left to `factor_the_rest`.
    """
    if not model.num_observations:
        return
    if not model.state.fitted:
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


def from_fit(state: State, data: Data, split: Split, kernel: Radial, seen: int) -> UnitModel:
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

    Such cells start close to their optimum, and every step of theirs is checked.
    """
    cache, cells = model.cache, model.cache.partition.cells
    if not len(chosen):
        return
    assert isinstance(model.kernel, Radial)
    d = cells.lower.shape[-1]
    root = len(cells) == 1 and not anchored
    many = len(chosen) > 1 and not anchored
    if many:  # so that the cells of a batch need little padding
        chosen = chosen[cells.size[chosen].argsort(stable=True)]
    done = 0
    for part in chunks(chosen, 4 * cache.width**2):
        data = cache.training(part)
        if root:
            lengthscale = math.log(LENGTHSCALE_SHARE * math.sqrt(d))
            resolution = rounding(model.data[1]) / model.scale
            prior = first_prior(data, lengthscale, Spreads(), resolution=resolution)
        else:
            prior = child_prior(cells.anchor[part])
        if rules is not None:
            prior = rules.on(prior, root)
        start = prior.centre if root and cells.fitted_at[0] == 0 else cells.theta[part]
        if many and done:
            start = _from_neighbours(cells, part, chosen[spaced(done, _GUIDES, chosen.device)])
        done += len(part)
        gps = Hyperparameters(model.kernel, start, d)
        theta = gps.fitted(data, prior, max_iterations, last_gain=_LAST_GAIN * many)[0].theta
        if not cache.floor:  # the fit counts on a nugget, so that becomes part of the noise
            theta[:, NOISE] = log_noise_with_nugget(theta).minimum(prior.highest[:, -1])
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
        parent = UnitModel(root, few, None, model.kernel, factor=False)
        fit_cells(parent, parent.all_cells(), max_iterations, rules=rules)
        theta = parent.state.theta.expand_as(state.theta)
        redraw = isinstance(model.split, CapacitySplit)
        state = parent.state if redraw else replace(state, theta=theta, anchor=theta)
    model.rebuild(state, data, factor=False)
