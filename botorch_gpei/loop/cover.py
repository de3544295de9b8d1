"""What the plots need of a run beyond its public face: its outcomes, and its model's cells."""

from __future__ import annotations

from torch import Tensor

from ..models.view import unit_view
from ..search.domain import Domain
from .optimizer import Optimizer
from .outcomes import Outcomes
from .space import Params


def outcomes_of(optimizer: Optimizer) -> Outcomes:
    return optimizer._setup.outcomes


def estimates_and_cells(
    optimizer: Optimizer, points: list[Params], outcome: str
) -> tuple[Tensor, Tensor, Tensor]:
    """An outcome's estimate at each point, its standard error, and the number of the point's cell.

    Only the first objective's cells are known; for another outcome all points share one.
    """
    advisor, outcomes = optimizer._advisor, outcomes_of(optimizer)
    X, place = advisor.points(points), outcomes.place(outcome)
    mean, sem = (estimates[:, place] for estimates in advisor.search().predict(X))
    if place or (model := optimizer.model) is None:
        return outcomes.value(place, mean), sem, X.new_zeros(len(X)).long()
    U = Domain(**advisor.space.search_arguments(advisor.device)).encode(X)
    return mean, sem, unit_view(model).core.locate(U)
