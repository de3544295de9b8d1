"""Refusals that carry their facts, so that each door can word them for its own users."""

from __future__ import annotations

from collections.abc import Mapping, Sequence


class NoAllowedPoint(ValueError):
    """The constraints leave no point.

    Attributes:
        constraints: The names of as few of them as could be shown to conflict.
        certain: False if there may be a point that was not found.
        fixed: The fixed features under which that is so, by column.
    """

    def __init__(
        self, constraints: Sequence[str], certain: bool, fixed: Mapping[int, float]
    ) -> None:
        super().__init__(constraints, certain, fixed)
        self.constraints = constraints
        self.certain = certain
        self.fixed = fixed

    @property
    def cause(self) -> str:
        start = "no point of the space obeys" if self.certain else "no point was found that obeys"
        return f"{start} {' and '.join(self.constraints)}"

    def __str__(self) -> str:
        return f"with fixed_features {self.fixed}, {self.cause}" if self.fixed else self.cause


class NoAllowedChoice(ValueError):
    """Every one of the given choices breaks a constraint, or lacks a fixed value."""

    def __str__(self) -> str:
        return "none of the choices obeys the constraints and fixed_features"
