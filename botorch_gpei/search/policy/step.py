"""The steps of `"auto"` where there are constraints, several objectives, or points out of play."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from botorch_gpei.acquisition.outcome_score import OutcomeScore, corners
from botorch_gpei.optim.cell_search import Effort
from botorch_gpei.optim.joint import maximise_jointly
from botorch_gpei.search.surrogate.front import Contenders, OutcomeModel, nadir, spacing
from botorch_gpei.search.surrogate.outcomes import Outcomes

from .regions import trust_box
from .request import Request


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
        omega = self._each(omega)
        U = self.outcomes.points.U[self.outcomes.shortlist]
        contenders = self._standing(self.views, U, margin)
        score, leading = self._score(self.views, contenders, omega, margin)
        if request.choices is not None:
            moments = [
                view.model.moments(view.transform(request.choices), self._pending(view))
                for view in self.views
            ]
            values = score(*(torch.stack(rows) for rows in zip(*moments, strict=True)))[0]
            return request.choices[values.argmax(-1)][0]
        refines = self.objectives == 1 and score.corners.shape[-1] > 0
        if region != "local" or not refines:
            explores = region in ("global_above_noise", "spike")
            anchor = request.domain.sample(1, request.generator) if explores else leading[:1]
            point, value = self._in_cells(score, anchor, leading)
            worthwhile = (
                not refines or region == "fixed" or value > math.log(tuning.min_ei_in_output_sd)
            )
            if worthwhile and value > -math.inf and request.allows(point):
                return point
            if not refines or region == "global_above_noise":
                return None
        return self._in_trust_region(leading[0], omega, margin)

    def overview(self, omega: float) -> tuple[OutcomeScore, Tensor]:
        """The score on the global models, and good points from all over, the best first."""
        outcomes, most = self.outcomes, self.tuning.batch_anchors
        if outcomes.plain:
            model, transform, _ = self.views[0]
            cells = model.best_means().topk(min(most, model.num_cells)).indices
            V, means = model.own_points(cells)
            means, best = means.topk(min(means.shape[-1], -(-most // len(cells))))
            U = transform.invert(V.take_along_dim(best.unsqueeze(-1), -2)[means.isfinite()])
        else:
            U = outcomes.points.U[outcomes.shortlist]
        contenders = self._standing(self.views, U, 0.0)
        score, leading = self._score(self.views, contenders, self._each(omega), 0.0, most)
        return score, leading if self.objectives > 1 else torch.cat([leading, contenders.U])

    def trust_region(
        self, incumbent: Tensor, omega: float, margin: float
    ) -> tuple[list[OutcomeModel], OutcomeScore, Tensor, Tensor]:
        """The local models, the score on them, their incumbent (`1 x dim`), and the box around it."""
        outcomes, tuning, domain = self.outcomes, self.tuning, self.request.domain
        incumbent, points = outcomes.refined(incumbent), outcomes.points
        models = [s.local(None if outcomes.plain else incumbent) for s in outcomes.modelled]
        views, local = [OutcomeModel(m.model, m.transform, m.warp) for m in models], models[0]
        V, means, best = local.ranked()
        if outcomes.plain:
            U = local.transform.invert(V[best])
        else:
            recent = points.U[-tuning.local_rows :][points.eligible[-tuning.local_rows :]]
            U = torch.cat([points.U[outcomes.shortlist], recent])
            count = min(len(U), 2 * tuning.shortlist)
            U = U[(U - incumbent).norm(dim=-1).topk(count, largest=False).indices]
        score, leading = self._score(views, self._standing(views, U, margin), omega, margin)
        if domain.box is None and not outcomes.plain:
            outcomes.incumbent = leading[0]
        centre, times = local.transform(leading), 1.0 if outcomes.plain else tuning.joint_reach
        differences = (means - local.model.means(centre)).abs()
        box = trust_box(local, V, differences, centre[0], domain.free, tuning, times)
        return views, score, leading, box

    def _each(self, omega: float) -> float:
        """Omega acts on each objective, and doubt about any one adds volume in all the others."""
        return omega ** (1 / self.objectives**2)

    def _standing(self, views: list[OutcomeModel], U: Tensor, margin: float) -> Contenders:
        """Pending points are believed to equal their means, and so compete for the front."""
        request = self.request
        U = U if request.domain.box is None else request.domain.snap(U)
        if request.pending is not None and self.objectives > 1:
            U = torch.cat([U, request.pending[-self.tuning.front_points :]])
        return Contenders(views, self.objectives, U, margin)

    def _score(
        self,
        views: list[OutcomeModel],
        contenders: Contenders,
        omega: float,
        margin: float,
        most: int = 0,
    ) -> tuple[OutcomeScore, Tensor]:
        """The score, and leading points to search around, of which the first is the anchor."""
        front = contenders.front()
        values = contenders.mean[: self.objectives, front].T
        if not len(front):
            front = contenders.miss.argmin(0, keepdim=True)
        elif self.objectives > 1:
            near = self._around_a_gap(values)[: most or self.tuning.corner_points]
            front, values = front[near], corners(values, values[near], self._worst(views, values))
        return OutcomeScore(values.T, contenders.limits, omega, margin), contenders.U[front]

    def _around_a_gap(self, front: Tensor) -> Tensor:
        """A point of the front, likelier where that is sparse, and then the rest by distance."""
        distance = spacing(front)
        gap = distance.topk(min(len(front), self.objectives + 1), largest=False).values[:, -1]
        clocks = torch.empty_like(gap).exponential_(generator=self.request.generator)
        anchor = ((gap + 1e-12).square() / clocks).argmax(0, keepdim=True)
        return distance[anchor][0].argsort(stable=True)

    def _worst(self, views: list[OutcomeModel], front: Tensor) -> Tensor:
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

    def _in_cells(
        self, score: OutcomeScore, anchor: Tensor, leading: Tensor
    ) -> tuple[Tensor, float]:
        cells = [view.model.locate(view.transform(anchor)) for view in self.views]
        boxes = torch.stack([
            view.transform.invert(torch.cat([view.model.lower[cell], view.model.upper[cell]]))
            for view, cell in zip(self.views, cells, strict=True)
        ])  # fmt: skip
        box = torch.stack([boxes[:, 0].amax(0), boxes[:, 1].amin(0).maximum(anchor[0])])
        between = (leading + leading.roll(1, 0)) / 2
        centres = torch.cat([leading, between]).clamp(*box)
        return self._maximise(self.views, cells, score, centres, self.views[0].transform(box))

    def _in_trust_region(self, incumbent: Tensor, omega: float, margin: float) -> Tensor | None:
        views, score, centre, box = self.trust_region(incumbent, omega, margin)
        cells = [view.model.all_cells() for view in views]
        point, value = self._maximise(views, cells, score, centre, box)
        converged = value < math.log(self.tuning.min_local_ei / float(views[0].model.scale))
        return point if not converged and self.request.allows(point) else None

    def _pending(self, view: OutcomeModel) -> Tensor | None:
        return None if self.request.believed is None else view.transform(self.request.believed)

    def _maximise(
        self,
        views: list[OutcomeModel],
        cells: list[Tensor],
        score: OutcomeScore,
        centres: Tensor,
        box: Tensor,
    ) -> tuple[Tensor, float]:
        request, tuning, transform = self.request, self.tuning, views[0].transform
        # Once the objectives' EI vanishes at a pending point, so does the whole score.
        factors = [
            view.model.factors(cell, self._pending(view) if i < self.objectives else None)
            for i, (view, cell) in enumerate(zip(views, cells, strict=True))
        ]
        iterations = min(tuning.joint_iterations + len(views), tuning.most_joint_iterations)
        effort = Effort(tuning.restarts, tuning.raw_samples, iterations)
        transforms, snap = [view.transform for view in views], request.snap_in(transform)
        V, value = maximise_jointly(
            factors, transforms, score, transform(centres), box, effort, request.generator, snap
        )
        return request.domain.snap(transform.invert(V)), float(value)
