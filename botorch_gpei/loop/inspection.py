"""What the plots and the command need of a run beyond its public face."""

from __future__ import annotations

from itertools import accumulate

from torch import Tensor

from botorch_gpei.loop.space.space import Params
from botorch_gpei.models.view import unit_view

from .costs import Costs
from .optimizer import Optimizer
from .outcomes import OutcomeDefinitions
from .trial import was_run


def outcomes_of(optimizer: Optimizer) -> OutcomeDefinitions:
    return optimizer._setup.outcomes


def costs_of(optimizer: Optimizer) -> Costs:
    return optimizer._setup.costs


def running_costs(optimizer: Optimizer) -> list[float]:
    """What the run had cost by the end of each trial, in order of number."""
    trials = optimizer.trials
    pairs = zip(trials, optimizer._translator.costs(trials), strict=True)
    return [*accumulate(cost * was_run(trial) for trial, cost in pairs)]


def related_sizes(optimizer: Optimizer) -> dict[str, int]:
    """The number of rows of each related run."""
    return {name: len(related.trials) for name, related in optimizer._history.related.items()}


def estimates_and_cells(
    optimizer: Optimizer, points: list[Params], outcome: str
) -> tuple[Tensor, Tensor, Tensor]:
    """An outcome's estimate at each point, its standard error, and the number of the point's cell.

    Only the first objective's cells are known; for another outcome all points share one.
    """
    synced = optimizer._translator.synced()
    outcomes = outcomes_of(optimizer)
    rows = [*map(optimizer._setup.space.encode, points)]
    place = outcomes.place(outcome)
    mean, sem = (estimates[:, place] for estimates in synced.predict(rows))
    if place or (model := optimizer.model) is None:
        return outcomes.value(place, mean), sem, mean.new_zeros(len(rows)).long()
    return mean, sem, unit_view(model).core.locate(synced.on_the_cube(rows))


def allowed(optimizer: Optimizer, points: list[Params], weighed: bool = False) -> list[bool]:
    """Which points obey the run's parameter constraints."""
    setup = optimizer._setup
    if not setup.problem.constraints:
        return [True] * len(points)
    places = [
        i for i, point in enumerate(points) if setup.space.can_encode(setup.space.active(point))
    ]
    names = setup.broken_by([points[place] for place in places], weighed=weighed)
    broken = {place for place, name in zip(places, names, strict=True) if name}
    return [place not in broken for place in range(len(points))]


def making_room(optimizer: Optimizer, points: list[Params], held: list[str]) -> list[Params]:
    """The points, in which the parameters that are not `held` give way to the constraints."""
    space = optimizer._setup.space
    rows = [*map(space.encode, points)]
    moved = optimizer._translator.synced().making_room(rows, [space.columns[n] for n in held])
    return [
        point | {n: x[i] for n, i in space.columns.items() if x[i] != row[i] and n in point}
        for point, row, x in zip(points, rows, moved, strict=True)
    ]
