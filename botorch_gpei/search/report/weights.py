"""How far each outcome's model believes the related runs and the descriptors."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_gpei.search.domain.domain import Domain
from botorch_gpei.search.surrogate.fitted import FittedSurrogate
from botorch_gpei.search.surrogate.outcomes import Outcomes

_CLEARLY_NEGATIVE = 2.5  # deviations of a weight
_LEAST_NEGATIVE = -0.4  # of a standardised weight


def related_weights(outcomes: Outcomes) -> Tensor:
    """`outcomes x runs`; NaN where a run, or this one, has no results of that outcome."""
    shape = len(outcomes.surrogates), len(outcomes.related)
    found = outcomes.points.Y.new_full(shape, torch.nan)
    for row, surrogate in zip(found, outcomes.surrogates, strict=True):
        if isinstance(surrogate, FittedSurrogate) and (weights := surrogate.agreement):
            row[weights.runs] = weights.standardized
    return found


def descriptor_weights(outcomes: Outcomes, domain: Domain) -> Tensor:
    """`outcomes x d` shares of the descriptors in the squared distance between two values.

    A column without descriptors has NaN.
    """
    found = outcomes.points.Y.new_full((len(outcomes.surrogates), domain.d), torch.nan)
    for row, surrogate in zip(found, outcomes.surrogates, strict=True):
        if (model := surrogate.model) is None:
            continue
        precision = model.lengthscale(model.all_cells()).log().mean(0).mul(-2).exp()
        for i, grid in domain.described.items():
            squares = grid.codes.var(0) * precision[domain.slices[i]]
            row[i] = squares[grid.identity :].sum() / squares.sum()
    return found


def reversed_runs(outcomes: Outcomes) -> list[int]:
    """The places of the related runs that are clearly good where an objective is poor."""
    found: set[int] = set()
    for surrogate in outcomes.measured[: outcomes.objectives]:
        if weights := surrogate.agreement:
            clear = weights.value < -_CLEARLY_NEGATIVE * weights.deviation
            found.update(weights.runs[clear & (weights.standardized < _LEAST_NEGATIVE)].tolist())
    return sorted(found)
