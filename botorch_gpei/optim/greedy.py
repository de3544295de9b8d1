"""The greedy batch: one point after another, each chosen with the earlier ones pending."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import TypeVar

import torch
from torch import Tensor

T = TypeVar("T")


def in_turn(
    propose: Callable[[T], Tensor],
    situation: Callable[[int, Sequence[Tensor]], T],
    places: Iterable[int],
) -> Tensor:
    """A point for each of these places of a batch.

    Args:
        propose: The best point (`d`) in a situation.
        situation: What is known at a place, given the points that are chosen so far.
    """
    points: list[Tensor] = []
    for place in places:
        points.append(propose(situation(place, points)))
    return torch.stack(points)


def greedy_batch(
    best: Callable[[T], tuple[Tensor, Tensor]],
    score_after: Callable[[Tensor | None], T],
    pending: Tensor | None,
    q: int,
) -> tuple[Tensor, Tensor]:
    """`q x d` points and their values, if `best` gives the best point and value of a score."""
    values = []

    def situation(place: int, chosen: Sequence[Tensor]) -> T:
        if not chosen:
            return score_after(pending)
        new = torch.stack(list(chosen))
        return score_after(new if pending is None else torch.cat([pending.to(new), new]))

    def propose(score: T) -> Tensor:
        point, value = best(score)
        if not value > -torch.inf:
            raise ValueError("the acquisition is NaN or minus infinity at every point")
        values.append(value)
        return point

    return in_turn(propose, situation, range(q)), torch.stack(values)
