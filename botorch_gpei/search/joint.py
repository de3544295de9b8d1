"""The steps of `"auto"` where there are constraints, several objectives, or points out of play."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..acquisition.joint import JointScore, corners
from ..optim.cell_search import Effort
from ..optim.joint import maximise_jointly
from .front import Standing, View, nadir, spacing
from .outcomes import Outcomes
from .regions import Request, trust_box


class JointStep:
    """One step. With one objective, the local models serve the trust region as they do without
    constraints. All other steps search the cells that hold an anchor: a point of the front, or a
    random one.
    """

    def __init__(self, outcomes: Outcomes, request: Request, reference: Tensor | None) -> None:
        """`reference` has the worst value of interest of each objective, or NaN."""
        self.outcomes, self.request, self.reference = outcomes, request, reference
        self.tuning, self.views = outcomes.tuning, outcomes.views()
        self.objectives = outcomes.objectives

    def propose(self, region: str, omega: float) -> Tensor | None:
        tuning, request = self.tuning, self.request
        # The steps that refine also leave points that can be recommended as safely feasible.
        margin = tuning.search_margin if omega <= 1 and self.objectives == 1 else 0.0
        # Omega acts on each objective, and doubt about any one of them adds volume in all others.
        omega = omega ** (1 / self.objectives**2)
        U = self.outcomes.points.U[self.outcomes.shortlist]
        standing = self._standing(self.views, U, margin)
        score, leading = self._score(self.views, standing, omega, margin)
        if request.choices is not None:
            moments = [
                view.model.moments(view.chart(request.choices), self._pending(view))
                for view in self.views
            ]
            values = score(*(torch.stack(rows) for rows in zip(*moments, strict=True)))[0]
            return request.choices[values.argmax(-1)][0]
        refines = self.objectives == 1 and score.corners.shape[-1] > 0
        if region != "local" or not refines:
            explores = region in ("global_above_noise", "spike")
            anchor = request.domain.sample(1, request.generator) if explores else leading[:1]
            point, value = self._in_cells(score, anchor, leading)
            worthwhile = not refines or value > math.log(tuning.min_ei_in_output_sd)
            if worthwhile and value > -math.inf and request.allows(point):
                return point
            if not refines or region == "global_above_noise":
                return None
        return self._in_trust_region(leading[0], omega, margin)

    def _standing(self, views: list[View], U: Tensor, margin: float) -> Standing:
        """Pending points are believed to equal their means, and so compete for the front."""
        request = self.request
        U = U if request.domain.box is None else request.domain.snap(U)
        if request.pending is not None and self.objectives > 1:
            U = torch.cat([U, request.pending[-self.tuning.front_points :]])
        return Standing(views, self.objectives, U, margin)

    def _score(
        self, views: list[View], standing: Standing, omega: float, margin: float
    ) -> tuple[JointScore, Tensor]:
        """The score, and leading points to search around, of which the first is the anchor."""
        front = standing.front()
        values = standing.mean[: self.objectives, front].T
        if not len(front):
            front = standing.miss.argmin(0, keepdim=True)
        elif self.objectives > 1:
            near = self._around_a_gap(values)
            front, values = front[near], corners(values, values[near], self._worst(views, values))
        return JointScore(values.T, standing.limits, omega, margin), standing.U[front]

    def _around_a_gap(self, front: Tensor) -> Tensor:
        """A point of the front, likelier where that is sparse, and then its nearest neighbours."""
        distance = spacing(front)
        gap = distance.topk(min(len(front), self.objectives + 1), largest=False).values[:, -1]
        clocks = torch.empty_like(gap).exponential_(generator=self.request.generator)
        anchor = ((gap + 1e-12).square() / clocks).argmax(0, keepdim=True)
        count = min(len(front), self.tuning.corner_points)
        return distance[anchor][0].topk(count, largest=False).indices

    def _worst(self, views: list[View], front: Tensor) -> Tensor:
        """The reference point: the user's, or a changing way below the front's own worst values."""
        low, high = nadir(front, self.tuning.least_trade), front.amax(0)
        shares = self.tuning.reference_margins
        share = shares[self.request.step % len(shares)]
        worst = low - share * (high - low).where(high > low, 1.0)
        if self.reference is None:
            return worst
        given = torch.stack(
            [v.standardized(y) for v, y in zip(views, self.reference, strict=False)]
        )
        given = torch.where(self.reference.isnan(), worst, given)
        return torch.where((front > given).all(-1).any(), given, worst)

    def _in_cells(self, score: JointScore, anchor: Tensor, leading: Tensor) -> tuple[Tensor, float]:
        cells = [view.model.locate(view.chart(anchor)) for view in self.views]
        boxes = torch.stack([
            view.chart.invert(torch.cat([view.model.lower[cell], view.model.upper[cell]]))
            for view, cell in zip(self.views, cells, strict=True)
        ])  # fmt: skip
        box = torch.stack([boxes[:, 0].amax(0), boxes[:, 1].amin(0).maximum(anchor[0])])
        between = (leading + leading.roll(1, 0)) / 2
        centres = torch.cat([leading, between]).clamp(*box)
        return self._maximise(self.views, cells, score, centres, self.views[0].chart(box))

    def _in_trust_region(self, leader: Tensor, omega: float, margin: float) -> Tensor | None:
        outcomes, tuning, request = self.outcomes, self.tuning, self.request
        leader = outcomes.refined(leader)
        models = [surrogate.local(leader) for surrogate in outcomes.modelled]
        views = [View(local.model, local.chart, local.warp) for local in models]
        points, local = outcomes.points, models[0]
        recent = points.U[-tuning.local_rows :][points.eligible[-tuning.local_rows :]]
        U = torch.cat([points.U[outcomes.shortlist], recent])
        count = min(len(U), 2 * tuning.shortlist)
        U = U[(U - leader).norm(dim=-1).topk(count, largest=False).indices]
        score, leading = self._score(views, self._standing(views, U, margin), omega, margin)
        if request.domain.box is None:
            outcomes.leader = leading[0]
        V, means, _ = local.ranked()
        centre = local.chart(leading)
        differences = (means - local.model.means(centre)).abs()
        box = trust_box(
            local, V, differences, centre[0], request.domain.free, tuning, tuning.joint_reach
        )
        cells = [view.model.all_cells() for view in views]
        point, value = self._maximise(views, cells, score, leading, box)
        converged = value < math.log(tuning.min_local_ei / float(local.model.scale))
        return point if not converged and request.allows(point) else None

    def _pending(self, view: View) -> Tensor | None:
        return None if self.request.pending is None else view.chart(self.request.pending)

    def _maximise(
        self,
        views: list[View],
        cells: list[Tensor],
        score: JointScore,
        centres: Tensor,
        box: Tensor,
    ) -> tuple[Tensor, float]:
        request, tuning, chart = self.request, self.tuning, views[0].chart
        # Once the objectives' EI vanishes at a pending point, so does the whole score.
        factors = [
            view.model.factors(cell, self._pending(view) if i < self.objectives else None)
            for i, (view, cell) in enumerate(zip(views, cells, strict=True))
        ]
        effort = Effort(tuning.restarts, tuning.raw_samples, tuning.joint_iterations)
        charts, snap = [view.chart for view in views], request.snap_in(chart)
        V, value = maximise_jointly(
            factors, charts, score, chart(centres), box, effort, request.generator, snap
        )
        return request.domain.snap(chart.invert(V)), float(value)
