"""What the plots need of a run beyond its public face: its outcomes, and its model's cells."""

from __future__ import annotations

from torch import Tensor

from botorch_gpei.loop.space.space import Params
from botorch_gpei.models.view import unit_view

from .optimizer import Optimizer
from .outcomes import Outcomes


def outcomes_of(optimizer: Optimizer) -> Outcomes:
    return optimizer._setup.outcomes


def estimates_and_cells(
    optimizer: Optimizer, points: list[Params], outcome: str
) -> tuple[Tensor, Tensor, Tensor]:
    """An outcome's estimate at each point, its standard error, and the number of the point's cell.

    Only the first objective's cells are known; for another outcome all points share one.
    """
    synced, outcomes = optimizer._translator.synced(), outcomes_of(optimizer)
    rows, place = [*map(optimizer._setup.space.encode, points)], outcomes.place(outcome)
    mean, sem = (estimates[:, place] for estimates in synced.predict(rows))
    if place or (model := optimizer.model) is None:
        return outcomes.value(place, mean), sem, mean.new_zeros(len(rows)).long()
    return mean, sem, unit_view(model).core.locate(synced.on_the_cube(rows))


def allowed(optimizer: Optimizer, points: list[Params]) -> list[bool]:
    """Which points obey the run's parameter constraints."""
    return [broken is None for broken in optimizer._setup.broken_by(points)]
