"""Where a run's points lie in its model, for the plots."""

from __future__ import annotations

from torch import Tensor

from ..models.unit import UnitModel
from ..search.domain import Domain
from .optimizer import Optimizer
from .space import Params


def estimates_and_cells(
    optimizer: Optimizer, points: list[Params]
) -> tuple[Tensor, Tensor, Tensor]:
    """The estimate at each point, its standard error, and the number of the point's cell."""
    advisor, model = optimizer._advisor, optimizer.model
    X = advisor.points(points)
    mean, sem = advisor.search().predict(X)
    assert model is not None
    U = Domain(**advisor.setup.space.search_arguments(advisor.device)).encode(X)
    return mean[:, 0], sem[:, 0], UnitModel(model).locate(U)
