"""What a surrogate knows about its inputs before it has seen any."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_gpei.search.cheap.levels import Levels
from botorch_gpei.search.domain.columns import Categories
from botorch_gpei.search.domain.domain import Domain
from botorch_gpei.search.related.means import RelatedMeans

from .blocks import LevelGap

_DESCRIBED_SHARE = 0.5  # of the squared distance between two values, before any result
_WIDE = 30.0  # times its lower end, from which a range may be better seen on a log scale
_FEW_VALUES = 50  # among more, most are never tried, and only a likeness that reaches far can help


@dataclass(frozen=True)
class InputKinds:
    """The kinds of the columns of the unit cube."""

    free: int  # the number of parameters
    owners: Tensor  # dim, the parameter of each column
    groups: Tensor  # dim; columns with the same number have about the same lengthscale
    unordered: Tensor  # dim, the distance between two values of a category's column, else 0
    ordered: Tensor  # the columns that may be warped
    noisy: Tensor  # those along which the noise may change
    real: Tensor  # the columns that may be rotated
    log_stretch: Tensor | None  # of the ordered columns: a log scale for the wide ones, if any is
    categories: tuple[slice, ...]  # the columns of each that has no descriptors
    levels: tuple[LevelGap, ...]  # one for each fidelity
    even_noise: bool = False  # whether the noise is known to be the same everywhere
    related: RelatedMeans | None = None  # of this outcome

    @classmethod
    def of(cls, domain: Domain, levels: Levels | None = None) -> InputKinds:
        fidelities = levels.full if levels else {}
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
                real += [columns.start] * (grid is None and i not in fidelities)
        owners, warpable, rotatable = (
            torch.tensor(values, dtype=torch.long, device=domain.bounds.device)
            for values in (domain.owners or [0], ordered, real)
        )
        distances = domain.bounds.new_tensor(unordered)
        groups = owners.clone()
        for i, described in domain.described.items():
            columns = domain.slices[i]
            cut = [described.identity]
            parts = distances[columns].tensor_split(cut), described.codes.tensor_split(cut, -1)
            for part, codes, share in zip(
                *parts, (1 - _DESCRIBED_SHARE, _DESCRIBED_SHARE), strict=True
            ):
                part[:] = (2 * codes.var(0).sum() / share).sqrt()
            distances[columns] *= max(1.0, math.log(described.count, _FEW_VALUES))
            groups[columns][described.identity :] += domain.free
        stretch = _log_stretch(domain, warpable)
        plain = (i for i, grid in domain.grids.items() if type(grid) is Categories and grid.columns)
        special = {*domain.conditions.parents, *fidelities}
        categories = tuple(domain.slices[i] for i in plain if i not in special)
        gaps = tuple(LevelGap.of(domain, levels, i) for i in fidelities) if levels else ()
        free = max(1, domain.free)
        return cls(
            free,
            owners,
            groups,
            distances,
            warpable,
            warpable,
            rotatable,
            stretch,
            categories,
            gaps,
        )


def _log_stretch(domain: Domain, ordered: Tensor) -> Tensor | None:
    sources = domain.sources[ordered]
    low, high = domain.ends[:, sources]
    plain = ~torch.isin(sources, sources.new_tensor(sorted(domain.logs)))
    wide = plain & (low > 0) & (high > _WIDE * low)
    return torch.where(wide, (high / low).log(), 0.0) if wide.any() else None
