"""Which points obey a run's parameter constraints, for the plots."""

from __future__ import annotations

from ..search.domain import Domain
from .optimizer import Optimizer
from .space import Params


def allowed(optimizer: Optimizer, points: list[Params]) -> list[bool]:
    advisor = optimizer._advisor
    setup, device = advisor.setup, advisor.device
    arguments = setup.space.search_arguments(device) | setup.constraints.search_arguments(device)
    return Domain(**arguments).allows(advisor.points(points)).tolist()
