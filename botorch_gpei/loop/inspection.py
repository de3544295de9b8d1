"""What the plots need of a run beyond its public face: its outcomes, and its model's cells."""

from __future__ import annotations

from torch import Tensor

from botorch_gpei.loop.space.space import Params
from botorch_gpei.models.view import unit_view
from botorch_gpei.search.domain.domain import Domain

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
    translator, outcomes = optimizer._translator, outcomes_of(optimizer)
    X, place = translator.points(points), outcomes.place(outcome)
    mean, sem = (estimates[:, place] for estimates in translator.search().predict(X))
    if place or (model := optimizer.model) is None:
        return outcomes.value(place, mean), sem, X.new_zeros(len(X)).long()
    U = Domain(**translator.space.search_arguments(translator.device)).encode(X)
    return mean, sem, unit_view(model).core.locate(U)


def allowed(optimizer: Optimizer, points: list[Params]) -> list[bool]:
    translator = optimizer._translator
    setup, device = translator.setup, translator.device
    arguments = setup.space.search_arguments(device) | setup.constraints.search_arguments(device)
    return Domain(**arguments).allows(translator.points(points)).tolist()
