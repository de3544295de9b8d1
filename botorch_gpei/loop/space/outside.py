"""Results outside the space. The model takes in the near ones, within wider bounds."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from botorch_gpei.loop.trial import Trial

from .parameters import Choice, Float, Int, Parameter
from .space import Params, Space

_NEAR = 0.5  # share of a range beyond its end; further out, the range would be lost in the cube
_CLEARANCE = 1e-4  # share of a range: the search takes a point that is nearer for one inside


def is_near(space: Space, params: Params) -> bool:
    """Whether a point is on the grids and among the choices, and not far beyond any range."""
    kinds = space.parameters
    return space.has_the_active(params) and all(
        kinds[name]._holds(value) or _is_near(kinds[name], value) for name, value in params.items()
    )


def cleared(space: Space, params: Params) -> Params:
    """A near point, moved so that no rounding can put it inside."""
    moved: dict[str, Any] = dict(params)
    for name, value in moved.items():
        if isinstance(kind := space.parameters[name], Float) and not kind.step:
            low, high = _beyond(kind, _CLEARANCE)
            if not kind._holds(value):
                moved[name] = min(value, low) if value < kind.low else max(value, high)
    return moved


def widened(space: Space, points: Iterable[Params]) -> Space:
    """A space that holds these near points too; `space` itself if it does already."""
    kinds: dict[str, Any] = dict(space.parameters)
    for point in points:
        for name, value in point.items():
            if not (kind := kinds[name])._holds(value):
                end = kind._unrounded(value)
                kinds[name] = replace(kind, low=min(kind.low, end), high=max(kind.high, end))
    return space if kinds == space.parameters else Space(kinds)


def walls(space: Space, wide: Space) -> list[tuple[list[int], list[float], float]]:
    """The inequality constraints that confine a search of `wide` to `space`."""
    found = []
    for name, kind in space.parameters.items():
        if not isinstance(kind, Choice):
            (low, high), (lowest, highest) = kind._bounds, wide.parameters[name]._bounds
            column, room = [space.columns[name]], (kind.step or 0) / 4
            if lowest < low - room:
                found.append((column, [1.0], low - room))
            if highest > high + room:
                found.append((column, [-1.0], -high - room))
    return found


def notice(space: Space, trials: Iterable[Trial]) -> list[str]:
    """What to tell the user of those trials that lie outside, if any do."""
    points = [t.params for t in trials if t.state != "discarded"]
    if not (points := [point for point in points if not space.holds(point)]):
        return []
    near, kinds = sum(is_near(space, point) for point in points), space.parameters
    strays = {
        n: v for point in reversed(points) for n, v in point.items() if not kinds[n]._holds(v)
    }
    examples = ", ".join(f"{name}={value!r}" for name, value in strays.items())
    return [
        f"trials outside the space ({examples}) are kept and never recommended: {near} near "
        f"enough to inform the model, and {len(points) - near} left out of it"
    ]


def _is_near(kind: Parameter, value: Any) -> bool:
    if isinstance(kind, Choice) or not kind._columns:
        return False
    low, high = _beyond(kind, _NEAR)
    return low <= value <= high and kind._on_grid(value) and (value > 0 or not kind.log)


def _beyond(kind: Float | Int, share: float) -> tuple[float, float]:
    """The ends of a range that has grown at each by this share."""
    if kind.log:
        factor = math.exp(share * (math.log(kind.high) - math.log(kind.low)))
        return kind.low / factor, kind.high * factor
    room = share * kind.high - share * kind.low
    return kind.low - room, kind.high + room
