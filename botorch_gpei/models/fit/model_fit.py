"""The Newton fit of a whole model: its first values, the width of its cells, and later refits."""

from __future__ import annotations

import math
from dataclasses import replace

import torch
from torch import Tensor

from botorch_gpei.models.algebra import LENGTHSCALE
from botorch_gpei.models.cells.splits import (
    MOST_UNSPLIT,
    NARROW_HALO,
    CapacitySplit,
    ChosenSplit,
    Split,
)
from botorch_gpei.models.cells.state import State
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.tensor_table import spaced

from .fitting import expected_lengthscale, fit_grown, learn_cells, shared_values
from .priors import Restrictions
from .rounded import with_rounding_noise
from .width import Probes, best_halo, honest

_SAMPLE = 256  # observations in the fit that a first cover is drawn from
_FIRST_BLOCKS = CapacitySplit(320, 0)  # of a larger sample, on which that fit goes on
_BLOCKS, _BLOCK = 6, 512  # how many blocks give the values that all cells share, and their rows
_PROBES = 16  # cells on which the widths are tried
_FEW_PROBES = 8  # the same where one GP is the rival, which only a large lead turns down
# A Newton step that promises less is the last: of a fit, and of one that gives another its start.
_LAST_GAIN, _ROUGH_GAIN = 1.0, 5.0
_LONGEST_START = 3.0  # expected lengthscales
_CLEAR_LEAD = 0.03  # in the score
_ROUGH = 1 / 3  # degrees of freedom for each row


@torch.no_grad()
def fit(model: UnitModel, growth: float, steps: int, rules: Restrictions) -> None:
    """The fit that `fit_partitioned_gp` describes, for one output.

    Cells that it does not refit may be left to `factor_the_rest`.
    """
    n, state, split = model.num_observations, model.state, model.split
    if not n:
        return
    rules = with_rounding_noise(rules, model)
    undecided = not state.fitted or n >= 2 * state.chosen_at
    if undecided and isinstance(split, ChosenSplit) and model.num_rows > split.capacity:
        _fit_and_choose(model, steps, rules)
        model.cache.partition.cells.fitted_at[:] = model.observations
        return
    if not state.fitted:
        _start(model, steps, rules)
    cells = model.cache.partition.cells
    if not model.state.shared or model.num_cells == 1:
        fit_grown(model, growth, steps, rules=rules)
    elif n >= (1 + growth) * int(cells.fitted_at.sum()):
        cells.theta[:] = _for_all_cells(model, cells.theta[0], steps, rules)
        cells.fitted_at[:] = cells.observations
        model.cache.refactor(model.all_cells())


def _start(model: UnitModel, steps: int, rules: Restrictions) -> None:
    """Refresh the output scaling and, if there are several cells, fit a parent for them all.

    The cells are left without factors, which their own fits would only replace.
    """
    state = replace(model.rescaled_state(), fitted=True, shared=False, chosen_at=0)
    split = model.split
    if isinstance(split, CapacitySplit):
        if model.num_cells > 1 or model.num_rows > split.capacity:
            state = _parent(model, state, steps, rules)
    else:  # this cover does not depend on the lengthscales
        if split is not None:
            model.rebuild(state, model.data, factor=False)
            state = model.state
        if model.num_cells > 1:
            theta = _parent(model, state, steps, rules).theta.expand_as(state.theta)
            state = replace(state, theta=theta, anchor=theta)
    model.rebuild(state, model.data, factor=False)


def _fit_and_choose(model: UnitModel, steps: int, rules: Restrictions) -> None:
    """Fit values for all cells, and for a few by themselves. Keep the way that predicts best."""
    whole = _first_values(model, steps, rules)
    small = model.num_rows <= MOST_UNSPLIT
    probed = model.draw_cover(whole, _FEW_PROBES if small else _PROBES)
    probed = learn_cells(model, probed, steps, rules=rules)
    if small and _take_one_gp(model, whole, probed, steps, rules):
        return
    own = Probes(model, probed).scores(model.state.theta[probed])
    halo = best_halo({halo: honest(score, halo) for halo, score in own.items()})
    if not small and _share_values(model, whole, probed, own[halo], steps, rules):
        return
    rest = torch.ones_like(model.observations).index_fill_(0, probed, 0).nonzero()[:, 0]
    model.widen(halo)
    learn_cells(model, rest, steps, rules=rules)


def _take_one_gp(
    model: UnitModel, whole: State, probed: Tensor, steps: int, rules: Restrictions
) -> bool:
    """Turn the model into one GP, unless its narrow cells clearly predict better."""
    probes = Probes(model, probed)
    narrow = probes.scores(model.state.theta[probed], NARROW_HALO)[NARROW_HALO]
    whole = replace(whole, shared=True, chosen_at=model.num_observations)
    one_gp = UnitModel(whole, model.data, model.split, model.kernel, floored=model.floored)
    score, freedom = probes.assess(one_gp)
    if not score <= honest(narrow, NARROW_HALO) + _CLEAR_LEAD:  # NaN loses too
        return False
    model.adopt(one_gp)
    # Blocks show enough of a function that is rough, and of which far rows say little.
    rough = freedom > _ROUGH and score > narrow - _CLEAR_LEAD
    if model.num_observations > _SAMPLE and not (rough and model.num_rows > 2 * _SAMPLE):
        model.state.theta[0] = shared_values(model, whole.theta[0], steps, rules, _LAST_GAIN)
        model.cache.refactor(model.all_cells())
    return True


def _share_values(
    model: UnitModel, whole: State, probed: Tensor, own: float, steps: int, rules: Restrictions
) -> bool:
    """Give all cells one `theta`, if that beats the score of their `own`."""
    theta = _for_all_cells(model, whole.theta[0], steps, rules)
    scores = Probes(model, probed).scores(theta.expand(len(probed), -1))
    if scores[halo := best_halo(scores)] >= own:
        return False
    model.state.theta[:] = theta
    model.widen(halo, shared=True)
    return True


def _first_values(model: UnitModel, steps: int, rules: Restrictions) -> State:
    """One `theta` for the whole cube: from a sample, and then from some cells of a larger one."""
    state = model.state if model.fitted else model.rescaled_state()
    if model.num_observations <= _SAMPLE:
        return _parent(model, state, steps, rules)
    whole = _parent(model, state, steps, rules, _ROUGH_GAIN)
    # The sample may have missed an input, whose lengthscale is then too long to come back.
    start = whole.theta[0].clone()
    longest = math.log(_LONGEST_START * expected_lengthscale(len(start) - 3))
    spans = 0.0 if rules.other_spans is None else rules.other_spans().clamp_min(0)
    start[LENGTHSCALE].clamp_(max=longest + spans)
    sample = _on_a_sample(model, whole, MOST_UNSPLIT, _FIRST_BLOCKS)
    theta = shared_values(sample, start, steps, rules, _ROUGH_GAIN)
    return State.whole(theta, whole.shift, whole.scale)


def _parent(
    model: UnitModel, state: State, steps: int, rules: Restrictions, last_gain: float = 0.0
) -> State:
    """One GP for a sample of the data, in the units of `state`."""
    whole = State.whole(state.theta[0], state.shift, state.scale)
    sample = _on_a_sample(model, whole, _SAMPLE, None)
    theta = shared_values(sample, None, steps, rules, last_gain)
    return State.whole(theta, state.shift, state.scale)


def _on_a_sample(model: UnitModel, state: State, most: int, split: Split) -> UnitModel:
    sample = spaced(model.num_observations, most, model.lower.device)
    few = tuple(column[sample] for column in model.data)
    return UnitModel(state, few, split, model.kernel, factor=False)


def _for_all_cells(model: UnitModel, start: Tensor, steps: int, rules: Restrictions) -> Tensor:
    """The `theta` that suits the surroundings of a few cells best."""
    cells = spaced(model.num_cells, _BLOCKS, model.lower.device)
    members = model.cache.partition.nearest(cells, min(model.num_rows, _BLOCK))
    return shared_values(model, start, steps, rules, _LAST_GAIN, model.cache.training_on(members))
