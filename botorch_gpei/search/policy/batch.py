"""Many points in one pass.

Each point of the batch is the winner of a small contest of its own, held around an anchor and at a
radius that are drawn at random. So the points spread out as widely as the contests do, and all
contests are scored together, by the same few tensor operations however many there are.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_gpei.acquisition.outcome_score import OutcomeScore
from botorch_gpei.models.cells.cover import point_keys
from botorch_gpei.models.tensor_table import chunks
from botorch_gpei.search.surrogate.front import OutcomeModel

from .request import Request
from .step import JointStep


class Batch:
    """`step` supplies the models and the incumbent. `seeds` are points to lean toward."""

    def __init__(self, step: JointStep, omega: float, seeds: Tensor) -> None:
        self.step, self.omega, self.seeds = step, omega, seeds
        self.outcomes, self.request, self.tuning = step.outcomes, step.request, step.tuning

    def points(self, count: int) -> Tensor:
        """`count` points, which repeat tried or pending ones only if no others are left."""
        request, tuning = self.request, self.tuning
        score, anchors = self.step.overview(self.omega)
        if request.choices is not None:
            values = self._values(self.step.views, score, request.choices)
            # Sampling in proportion to a power of EI keeps the batch off a single peak.
            values = values - tuning.batch_temperature * self._draw(len(values)).log().neg().log()
            return fill(request, request.choices[values.argsort(descending=True)], count)
        refines = self.outcomes.objectives == 1 and score.corners.shape[-1] > 0
        near = math.ceil(count * tuning.batch_local_share) * refines
        parts = [self._in_trust_region(anchors[0], near)] if near else []
        # The spare ones stand in for points that turn out to be repeats.
        parts.append(self._in_cells(score, anchors, count - near + count // 8 + 4))
        return fill(request, torch.cat(parts), count)

    def _in_trust_region(self, incumbent: Tensor, count: int) -> Tensor:
        views, score, centre, box = self.step.trust_region(incumbent, self.omega, 0.0)
        seeds = views[0].transform(self.seeds).clamp(*box)
        toward = seeds[(self._draw(count) * len(seeds)).long()]
        centres = torch.lerp(views[0].transform(centre), toward, self._draw(count, 1))
        least, most = self.tuning.batch_local_range
        reach = (box[1] - box[0]) / 2 * most * (least / most) ** self._draw(count, 1)
        return self._contests(views, score, centres, reach)

    def _in_cells(self, score: OutcomeScore, anchors: Tensor, count: int) -> Tensor:
        """Around good points of many cells, some with a few parameters redrawn, and anywhere."""
        views, request, tuning = self.step.views, self.request, self.tuning
        model, transform = views[0].model, views[0].transform
        power = 2 if self.outcomes.objectives == 1 else 1  # a front has no best point to favour
        centres = anchors[(self._draw(count) ** power * len(anchors)).long()]
        kind, anywhere = self._draw(count, 1), request.domain.sample(count, request.generator)
        owners = self.outcomes.modelled[0].kinds.owners
        axis = owners == (self._draw(count, 1) * request.domain.free).long()
        free = (kind < tuning.batch_random_share) | (axis & (kind > 1 - tuning.batch_axis_share))
        centres = transform(torch.where(free, anywhere, centres))
        lengthscale = model.lengthscale(model.locate(centres)).clamp_max(1.0)
        reach = torch.where(
            free, 0.5, lengthscale * tuning.batch_cell_range ** self._draw(count, 1)
        )
        return self._contests(views, score, centres, reach)

    def _contests(
        self, views: list[OutcomeModel], score: OutcomeScore, V: Tensor, reach: Tensor
    ) -> Tensor:
        """For each of the `q x d` centres `V`, the best of a few rounds of points within reach."""
        transform, tuning, request = views[0].transform, self.tuning, self.request
        winners = []
        for part in chunks(
            torch.arange(len(V), device=V.device), tuning.batch_rivals * V.shape[-1]
        ):
            best, radius = V[part, None], reach[part, None]
            for later in range(tuning.batch_rounds):
                steps = 2 * self._draw(len(part), tuning.batch_rivals, V.shape[-1]) - 1
                if later:  # the winner so far defends its place
                    steps[:, 0] = 0
                U = request.domain.snap(
                    transform.invert(torch.addcmul(best, steps, radius).clamp_(0, 1))
                )
                values = self._values(views, score, U.flatten(0, 1)).view(U.shape[:-1])
                if request.tried is not None and request.domain.size < math.inf:
                    values.masked_fill_(request.tried(U), -torch.inf)
                U = U.take_along_dim(values.argmax(-1)[:, None, None], -2)
                best, radius = transform(U), radius / 2
            winners.append(U[:, 0])
        return torch.cat(winners)

    def _values(self, views: list[OutcomeModel], score: OutcomeScore, U: Tensor) -> Tensor:
        mean, deviation = zip(
            *(view.model.moments(view.transform(U)) for view in views), strict=True
        )
        width = len(views) * score.corners.shape[-1]
        pairs = zip(*(chunks(torch.stack(m, -1), width) for m in (mean, deviation)), strict=True)
        return torch.cat([score(a.T, b.T)[0][0] for a, b in pairs]).nan_to_num(-math.inf)

    def _draw(self, *shape: int) -> Tensor:
        return self.seeds.new_empty(shape).uniform_(generator=self.request.generator)


def fill(request: Request, U: Tensor, count: int) -> Tensor:
    """The first `count` distinct points of `U` that are new, and then random ones.

    If there are too few, tried ones follow in the order given, as often as it takes.
    """
    new = _fresh(request, U)
    if len(new) < count and request.choices is None:
        new = _fresh(request, torch.cat([new, request.domain.sample(2 * count, request.generator)]))
    if len(new) >= count:
        return new[:count]
    rest = U[~torch.isin(point_keys(U), point_keys(new))]
    again = torch.cat([rest, new])
    return torch.cat([new, again[torch.arange(count - len(new), device=U.device) % len(again)]])


def _fresh(request: Request, U: Tensor) -> Tensor:
    keys, order = point_keys(U).sort(stable=True)
    first = torch.ones_like(keys, dtype=torch.bool)
    first[order[1:]] = keys[1:] != keys[:-1]
    if request.tried is not None:
        first &= ~request.tried(U)
    if request.pending is not None:
        first &= ~torch.isin(point_keys(U), point_keys(request.pending))
    return U[first]
