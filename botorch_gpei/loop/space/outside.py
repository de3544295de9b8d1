"""What to tell the user of results outside the space."""

from __future__ import annotations

from collections.abc import Iterable

from botorch_gpei.loop.trial import Trial

from .space import Space


def notice(space: Space, trials: Iterable[Trial]) -> list[str]:
    """What to tell the user of those trials that lie outside, if any do."""
    points = [t.params for t in trials if t.state != "discarded"]
    if not (points := [point for point in points if not space.holds(point)]):
        return []
    rows = (space.encode(point) for point in points if space.can_encode(point))
    near, kinds = sum(map(space.problem.is_near, rows)), space.parameters
    strays = {
        n: v for point in reversed(points) for n, v in point.items() if not kinds[n]._holds(v)
    }
    examples = ", ".join(f"{name}={value!r}" for name, value in strays.items())
    return [
        f"trials outside the space ({examples}) are kept and never recommended: {near} near "
        f"enough to inform the model, and {len(points) - near} left out of it"
    ]
