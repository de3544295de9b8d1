"""The rules that say when a cell splits in two, and where."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

from torch import Tensor

from botorch_gpei._utils import checks
from botorch_gpei._utils.pickling import PlainPickle
from botorch_gpei.models.tensor_table import add_at

from .cover import GRID, grid_index

# The halos among which a fit chooses, each with the fewest and the most rows that it suits. Of
# fewer it would hold nearly all. On more, the factors would take far longer than the fit.
HALOS = {64: (0, math.inf), 192: (0, 1_200_000), 384: (512, 150_000), 896: (2048, 12_000)}
NARROW_HALO = min(HALOS)
MOST_UNSPLIT = 2048  # distinct points in the one GP that a fit may choose in place of cells
MOST_IN_ONE_GP = 4096  # rows, unless the user gives a split or the Newton fit applies


@dataclass(frozen=True)
class CapacitySplit(PlainPickle):
    """Split a cell that holds more than `capacity` distinct points.

    The cut goes across the dimension in which the points spread widest, measured in
    lengthscales, at their mean. Neither half is ever empty.

    Args:
        capacity: The most distinct points that a cell keeps. Replicates count once.
        halo: How many of the nearest points outside a cell also train it.
    """

    capacity: int = 128
    halo: int = NARROW_HALO

    def __post_init__(self) -> None:
        object.__setattr__(self, "capacity", checks.whole("capacity", self.capacity, 2))
        object.__setattr__(self, "halo", checks.whole("halo", self.halo, 0))

    def _due(self, sides: Tensor, rows: Tensor, observations: Tensor) -> Tensor:
        return rows > self.capacity

    def _cut(
        self, lower: Tensor, upper: Tensor, lengthscale: Tensor, U: Tensor, slot: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Dimension and position (`k x 1` each) for `k` boxes; point `U[i]` is in box `slot[i]`."""
        steps = grid_index(U).double()
        count = slot.bincount(minlength=len(lower)).unsqueeze(-1)

        def average(values: Tensor) -> Tensor:
            return add_at(values.new_zeros(lower.shape), slot, values) / count

        mean = average(steps)
        spread = average((steps - mean[slot]).square()).sqrt()
        dim = (spread / lengthscale).argmax(-1, keepdim=True)
        return dim, ((mean.gather(-1, dim).floor() + 1) / GRID).to(lower)


class ChosenSplit(CapacitySplit):
    """The default rule, whose halo a fit chooses.

    However wide that is, a cell's hyperparameters come from its own rows and the usual halo.
    """


@dataclass(frozen=True)
class HypercubeSplit(PlainPickle):
    """The paper's cover: a cube with n observations splits in 2^d when diameter^(-1/b) < n + 1.

    Here b = (d + 1) / (d + 2 nu). The split is made as d halvings, in which an empty half stays
    whole until a point lands in it, so an empty cell may stand for many cubes.

    Args:
        nu: The smoothness of the Matern kernel.
        horizon: The number of steps T. The first cover is the finest dyadic grid of at most T^q
            cubes, q = d (d + 1) / (d (d + 2) + 2 nu); without a horizon it is the whole box.
        diameter: "side" for the side length on the unit cube, or "euclidean" for the diagonal.
    """

    nu: float = 2.5
    horizon: int | None = None
    diameter: str = "side"
    halo: ClassVar[int] = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "nu", checks.positive("nu", self.nu))
        if self.horizon is not None:
            object.__setattr__(self, "horizon", checks.whole("horizon", self.horizon))
        checks.one_of("diameter", self.diameter, ("side", "euclidean"))

    def _due(self, sides: Tensor, rows: Tensor, observations: Tensor) -> Tensor:
        d = sides.shape[-1]
        b = (d + 1) / (d + 2 * self.nu)
        q = d * (d + 1) / (d * (d + 2) + 2 * self.nu)
        first_side = 0.5 ** math.floor(q * math.log2(self.horizon or 1) / d + 1e-9)
        shortest, longest = sides.double().aminmax(dim=-1)
        diameter = longest * (math.sqrt(d) if self.diameter == "euclidean" else 1)
        crowded = diameter ** (-1 / b) * (1 + 1e-12) < observations + 1  # equality must not split
        unfinished = (shortest < longest) | (longest > first_side)
        return (observations > 0) & (crowded | unfinished) & (longest > 1 / GRID)

    def _cut(
        self, lower: Tensor, upper: Tensor, lengthscale: Tensor, U: Tensor, slot: Tensor
    ) -> tuple[Tensor, Tensor]:
        dim = (upper - lower).argmax(-1, keepdim=True)
        return dim, ((lower + upper) / 2).gather(-1, dim)


Split = CapacitySplit | HypercubeSplit | None
_RULES = {"capacity": CapacitySplit, "hypercube": HypercubeSplit}


def halos_for(rows: int) -> list[int]:
    return [halo for halo, (fewest, most) in HALOS.items() if fewest < rows <= most]


def check_split(split: Any) -> Split:
    if not isinstance(split, Split):
        raise TypeError(f"split must be a CapacitySplit, a HypercubeSplit or None, got {split!r}")
    return split


def split_to_json(split: Split) -> dict[str, Any] | None:
    if split is None:
        return None
    rule = next(name for name, kind in _RULES.items() if isinstance(split, kind))
    return {"rule": rule, **asdict(split)}


def split_from_json(plain: dict[str, Any] | None) -> Split:
    if plain is None:
        return None
    fields = dict(plain)
    return _RULES[checks.one_of("split rule", fields.pop("rule"), _RULES)](**fields)
