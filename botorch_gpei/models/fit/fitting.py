"""Which cells of a model are fitted, from where, and under which prior."""

from __future__ import annotations

import math
import sys
from dataclasses import replace

import torch
from torch import Tensor

from botorch_gpei.models.algebra import (
    LENGTHSCALE,
    MEAN,
    NOISE,
    Training,
    log_noise_with_nugget,
    rounding,
)
from botorch_gpei.models.cells.partition import Cells
from botorch_gpei.models.cells.splits import Split
from botorch_gpei.models.cells.state import State
from botorch_gpei.models.cells.unit import Data, UnitModel
from botorch_gpei.models.factors import MeanTerm
from botorch_gpei.models.kernels import Radial
from botorch_gpei.models.tensor_table import chunks, spaced

from .hyperparameters import Hyperparameters
from .priors import Prior, Restrictions, Spreads, child_prior, first_prior
from .wild import unbent

MAX_ITERATIONS = 30  # Newton steps; a fit seldom takes half as many
_LENGTHSCALE_SHARE = 0.25  # the expected lengthscale, over the diagonal of the cube
_LAST_GAIN = 1.0  # among many cells, a step that promises less is the last
_SMOOTH_START = 0.5  # by which the first log lengthscales exceed the expected ones
_NEIGHBOURS, _GUIDES = 5, 2048  # fitted cells that give a start, and among how many they are sought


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


def from_fit(
    state: State, data: Data, split: Split, kernel: Radial, seen: int, term: MeanTerm | None = None
) -> UnitModel:
    """A model of `data`, from a one-cell fit that saw `seen` of them."""
    model = UnitModel(state, data, split, kernel, term=term)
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
    """Learn these cells' values, and factor them."""
    if len(chosen):
        model.cache.refactor(learn_cells(model, chosen, max_iterations, anchored, rules))


def learn_cells(
    model: UnitModel,
    chosen: Tensor,
    max_iterations: int,
    anchored: bool = False,
    rules: Restrictions | None = None,
) -> Tensor:
    """Give the cells new values, which outdate their factors. Return them in the order of size.

    If `anchored`, even a single cell has its prior centred on the fit that it was made from. Such
    cells start close to their optimum, and every step of theirs is checked.
    """
    cache, cells = model.cache, model.cache.partition.cells
    if not len(chosen):
        return chosen
    if len(cells) == 1 and not anchored:
        start = cells.theta[0] if cells.fitted_at[0] else None
        cells.theta[0] = shared_values(model, start, max_iterations, rules)
        cells.fitted_at[0] = cells.observations[0]
        return chosen
    many = len(chosen) > 1 and not anchored
    if many:  # so that the cells of a batch need little padding
        chosen = chosen[cache.fitted_sizes(chosen).argsort(stable=True)]
    done = 0
    for part in chunks(chosen, 4 * cache.fitted_width**2):
        data = cache.fitting(part)
        prior = child_prior(cells.anchor[part])
        prior = prior if rules is None else rules.on(prior, root=False)
        start = cells.theta[part]
        if many and done:
            start = _from_neighbours(cells, part, chosen[spaced(done, _GUIDES, chosen.device)])
        done += len(part)
        gain = _LAST_GAIN * many
        cells.theta[part] = _fitted(model, data, prior, start, max_iterations, gain, rules, 0.5)[0]
    cells.fitted_at[chosen] = cells.observations[chosen]
    return chosen


def shared_values(
    model: UnitModel,
    start: Tensor | None,
    max_iterations: int,
    rules: Restrictions | None,
    last_gain: float = 0.0,
    blocks: Training | None = None,
) -> Tensor:
    """The one `theta` that best suits all cells, or these `blocks` of rows.

    Without a `start`, the fit starts near the prior's centre. If the `rules` offer other spans for
    some inputs, it is made under those too, and the more probable result wins.
    """
    assert isinstance(model.kernel, Radial)
    resolution = rounding(model.data[1]) / model.scale
    expected = math.log(expected_lengthscale(model.lower.shape[-1]))

    def most_probable(data: Training, start: Tensor | None) -> Tensor:
        fits = []
        for spans in _spans(rules, None if start is None else start[LENGTHSCALE] - expected):
            prior = first_prior(data.joined(), expected + spans, Spreads(), resolution=resolution)
            prior = prior if rules is None else rules.on(prior, root=True)
            if len(data.y) > 1:  # with a mean of its own, no block would show how far they differ
                prior = replace(prior, fixed_mean=True)
            first = _smooth_start(prior) if start is None else start[None]
            fits.append(_fitted(model, data, prior, first, max_iterations, last_gain, rules))
        return min(fits, key=lambda fit: fit[1])[0][0]

    data = blocks or model.cache.fitting(model.all_cells())
    theta = most_probable(data, start)
    if rules is None or not rules.leave_noise_free():
        return theta
    return unbent(model.kernel, data, theta, most_probable)


def _spans(rules: Restrictions | None, learned: Tensor | None) -> list[Tensor | float]:
    """The log spans to try. After a fit, each input keeps the one nearer to what it `learned`."""
    if rules is None or rules.other_spans is None or not (other := rules.other_spans()).any():
        return [0.0]
    if learned is not None:
        return [other * ((learned - other).abs() < learned.abs())]
    shorter, longer = other.clamp_max(0), other.clamp_min(0)
    return [0.0, other, shorter] if shorter.any() and longer.any() else [0.0, other]


def _smooth_start(prior: Prior) -> Tensor:
    """At short lengthscales, few rows all look unrelated, and do not show which inputs matter."""
    start = prior.centre.clone()
    start[:, LENGTHSCALE] += _SMOOTH_START
    return start


def expected_lengthscale(d: int) -> float:
    return _LENGTHSCALE_SHARE * math.sqrt(d)


def _fitted(
    model: UnitModel,
    data: Training,
    prior: Prior,
    start: Tensor,
    max_iterations: int,
    last_gain: float,
    rules: Restrictions | None,
    equal_share: float = 1.0,
) -> tuple[Tensor, Tensor]:
    """The cells' thetas, and minus their log posteriors."""
    assert isinstance(model.kernel, Radial)
    gps = Hyperparameters(model.kernel, start, data.U.shape[-1])
    gps, losses = gps.fitted(data, prior, max_iterations, last_gain=last_gain)
    theta = gps.unless_equal(data, prior, equal_share).theta
    if not model.cache.floor:  # the fit counts on a nugget, so that becomes part of the noise
        theta[:, NOISE] = log_noise_with_nugget(theta).minimum(prior.highest[:, -1])
    return theta if rules is None else rules.tied(theta), losses


def _from_neighbours(cells: Cells, part: Tensor, fitted: Tensor) -> Tensor:
    """Where to start: a cell that was never fitted takes the mean of some nearby ones that are."""
    ours, theirs = (cells.lower[each] + cells.upper[each] for each in (part, fitted))
    nearest = torch.cdist(ours, theirs).topk(min(_NEIGHBOURS, len(fitted)), largest=False).indices
    theta = cells.theta[part].clone()
    guess = cells.theta[fitted[nearest], :MEAN].mean(-2)
    theta[:, :MEAN] = torch.where(cells.fitted_at[part, None] > 0, theta[:, :MEAN], guess)
    return theta
