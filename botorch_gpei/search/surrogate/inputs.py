"""What a surrogate knows about its inputs before it has seen any."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_gpei.search.domain.columns import Categories
from botorch_gpei.search.domain.domain import Domain


@dataclass(frozen=True)
class InputKinds:
    """The kinds of the columns of the unit cube."""

    free: int  # the number of parameters
    owners: Tensor  # dim, the parameter of each column
    unordered: Tensor  # dim, the distance between two values of a category's column, else 0
    ordered: Tensor  # the columns that may be warped
    real: Tensor  # the columns that may be rotated
    even_noise: bool = False  # whether the noise is known to be the same everywhere

    @classmethod
    def of(cls, domain: Domain) -> InputKinds:
        unordered = [0.0] * domain.dim
        ordered = []
        real = []
        for i, columns in enumerate(domain.slices):
            grid = domain.grids.get(i)
            width = columns.stop - columns.start
            if isinstance(grid, Categories):
                unordered[columns] = [min(width, 2) ** 0.5] * width
            elif width and (grid is None or grid.count > 2):
                ordered.append(columns.start)
                real += [columns.start] * (grid is None)
        owners, warpable, rotatable = (
            torch.tensor(values, dtype=torch.long, device=domain.bounds.device)
            for values in (domain.owners or [0], ordered, real)
        )
        distances = domain.bounds.new_tensor(unordered)
        return cls(max(1, domain.free), owners, distances, warpable, rotatable)
