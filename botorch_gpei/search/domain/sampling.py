"""Allowed points that fill a constrained region evenly, however small it is."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_gpei.models.tensor_table import chunks, spaced

from .errors import NoAllowedPoint
from .feasibility import Polytope, descend
from .listing import deciding
from .projection import Projection

_SIZE = 512
_BRANCHES = 16  # the most that get a polytope
_ROUNDS = 24, 6, 160  # of the walk that evens them out: at least, more for each column, at most
_DRAWS = 2**15  # random points, where nothing else finds the region
_JITTER = 0.06  # the most that a drawn point moves towards another, so as to be new


class FeasibleSample:
    """Fixed by the domain alone, and not by any run's seed.

    Attributes:
        U: The codes of the points, sorted by the branch of the conditions that they are in.
    """

    def __init__(self, project: Projection, known: Tensor | None) -> None:
        """`known` has the codes of all allowed points or an even share of them, if at hand."""
        self.project = project
        cube = project.cube
        rules = project.constraints
        self.cube, self.rules = cube, rules
        generator = torch.Generator(cube.bounds.device).manual_seed(0)
        columns = cube.sources.new_tensor(deciding(cube, rules))
        self._deciding = torch.isin(cube.sources, columns)
        self._weights = cube.bounds.new_empty(cube.d).uniform_(generator=generator)
        U = self._first(generator) if known is None else known
        if not len(U):
            raise self._fault(known is not None, generator)
        if known is None and not project.counts:
            U = self._mixed(U, generator)
        U = U[torch.randperm(len(U), generator=generator, device=U.device)[: 8 * _SIZE]]
        self._keys, order = self._branch(cube.decode(U)).sort(stable=True)
        self.U = U[order]
        self._extent = (U.amax(0) - U.amin(0)).clamp_min(1e-12)

    def nearest(self, U: Tensor) -> Tensor:
        """`n x dim` codes, with the deciding columns of the nearest of these points."""
        ours = self.U[:, self._deciding]
        parts = chunks(U[:, self._deciding], len(ours))
        rows = torch.cat([torch.cdist(part, ours).argmin(-1) for part in parts])
        return torch.where(self._deciding, self.U[rows], self.cube.round(U))

    def draw(self, U: Tensor, generator: torch.Generator) -> Tensor:
        """`n x dim` points, with random deciding columns from their own branch. To be snapped."""
        keys = self._branch(self.cube.decode(U))
        first = torch.searchsorted(self._keys, keys)
        count = torch.searchsorted(self._keys, keys, right=True) - first
        first = first * (count > 0)
        count = torch.where(count > 0, count, len(self.U))
        shares = U.new_empty(3, len(U)).uniform_(generator=generator)
        one, other = self.U[first + (shares[:2] * count).long()]
        moved = torch.lerp(one, other, _JITTER * shares[2, :, None])
        return torch.where(self._deciding, moved, U)

    def farthest(self, candidates: Tensor, others: Tensor) -> Tensor:
        """The candidate with most room, on the scale of the region."""
        if not len(others):
            return candidates[0]
        extent = torch.where(self._deciding, self._extent, 1.0)
        return candidates[torch.cdist(candidates / extent, others / extent).amin(-1).argmax()]

    def _branch(self, X: Tensor) -> Tensor:
        """A number that is the same for points with the same active columns."""
        return self.cube.active(X).to(X) @ (self._weights * 2**30).round()

    def _random(self, count: int, generator: torch.Generator) -> Tensor:
        U = self.cube.bounds.new_empty(count, self.cube.dim).uniform_(generator=generator)
        return self.cube.decode(self.cube.round(U))

    def _first(self, generator: torch.Generator) -> Tensor:
        """Some allowed points, by the cheapest means that finds any."""
        cube = self.cube
        rules = self.rules
        project = self.project
        X = self._random(_SIZE, generator)
        outside = ~rules.met(X).all(-1)
        if project.counts:  # nearly every point has a branch of its own, which projection finds
            switches = project.counts.switches
            X = torch.where(switches, project.counts.mended(X), self._random(_SIZE, generator))
            U, allowed = project(X)
            if allowed.any():
                return U[allowed]
        branches = self._branches(X)
        edge = cube.decode(project(X)[0])
        for polytope, members in branches:
            rows = (members & outside).nonzero()
            columns = polytope.columns
            if len(rows) and (values := polytope.sample(len(rows))) is not None:
                # A short chain stays near the centre: draw it towards random points of the edge.
                shares = X.new_empty(len(rows), 1).uniform_(0.2, 0.9, generator=generator)
                X[rows, columns] = torch.lerp(values, edge[rows, columns], shares)
        U, allowed = project(X)
        found = [self._on_rare_sides(X), U[allowed]]
        for polytope, members in branches:
            if not allowed[members].any() and isinstance(solved := polytope.solve(), Tensor):
                x = X[members][:1]
                x[:, polytope.columns] = solved
                for codes, good in (project.checked(x), project(x)):
                    found.append(codes[good])
        if rules.functions and not sum(map(len, found)):
            X = self._random(_DRAWS, generator)
            U, allowed = project.checked(X)
            found.append(U[allowed][:_SIZE])
            slack = rules.slack(X).nan_to_num(-torch.inf).clamp_max(0).sum(-1)
            for x in X[slack.topk(8).indices]:
                if not sum(map(len, found)):
                    U, allowed = project(descend(cube, rules, x)[None])
                    found.append(U[allowed])
        return torch.cat(found)

    def _on_rare_sides(self, X: Tensor) -> Tensor:
        """Allowed points on those sides of an "or" that none of the random points `X` is on."""
        cube, guards = self.cube, self.rules.guards
        moved = []
        if guards is not None:
            met = guards.leaves.met(X)[:, : guards.leaves.linear]
            rare = [rows for rows in guards.sides() if not met[:, rows].all(-1).any()]
            for place, rows in enumerate(rare[: _SIZE - 1]):
                polytope = Polytope(cube, guards.leaves, rows, X[0])
                if isinstance(solved := polytope.solve(), Tensor):
                    share = X[place + 1 :: len(rare) + 1].clone()
                    share[:, polytope.columns] = solved
                    moved.append(cube.decode(cube.round(cube.encode(share))))
        if not moved:
            return X.new_empty(0, cube.dim)
        U, allowed = self.project(torch.cat(moved))
        return U[allowed]

    def _branches(self, X: Tensor) -> list[tuple[Polytope, Tensor]]:
        """Groups of points for which the linear rows are the same, each with its polytope."""
        rules = self.rules
        if not rules.linear:
            return []
        applies = ~rules.waived(X)[:, : rules.linear]
        tabled = rules.reads[: rules.linear].any(0) & ~(rules.A != 0).any(0)
        marks = torch.cat([applies.to(X), rules.present(X) * rules.reads.any(0), X * tabled], -1)
        kinds = marks.unique(dim=0)
        branches = []
        for kind in kinds[spaced(len(kinds), _BRANCHES, X.device)]:
            members = (marks == kind).all(-1)
            polytope = Polytope(self.cube, rules, applies[members][0], X[members][0])
            branches.append((polytope, members))
        return branches

    def _mixed(self, U: Tensor, generator: torch.Generator) -> Tensor:
        """A Metropolis walk along the differences between points of a branch.

        Such steps keep equalities, and take the shape of a thin or curved region, which a
        polytope's sampler does not. The walk leaves a uniform spread on the cube as it is.
        """
        cube, rules = self.cube, self.rules
        rounds = min(_ROUNDS[0] + _ROUNDS[1] * len(rules.columns), _ROUNDS[2])
        few = len(U) < _SIZE // 8
        U = U[torch.arange(_SIZE, device=U.device) % len(U)]
        X = cube.decode(U)
        logs = sorted(cube.logs.intersection(rules.columns))
        moving = rules.reads.any(0)
        for turn in range(rounds):
            shares = X.new_empty(4, _SIZE).uniform_(generator=generator)
            keys = self._branch(X)
            home, one, other = keys.argsort(stable=True), *(keys + shares[:2]).argsort(stable=True)
            rank = home.argsort()
            one, other = one[rank], other[rank]
            length = 1.0 if turn % 4 == 3 else 0.03 ** shares[2, :, None]
            odds = torch.ones_like(keys)
            if few and turn < rounds // 2:  # too few points to have differences
                noise = torch.empty_like(U).normal_(generator=generator)
                near = (U + noise * 1e-4 ** shares[2, :, None]).clamp(0, 1)
                new, allowed = self.project(torch.where(moving, cube.decode(near), X))
            else:
                step = X + length * (X[one] - X[other]) * moving
                if turn % 2:
                    odds = (X[:, logs] / step[:, logs]).prod(-1)
                else:
                    step[:, logs] = X[:, logs] * (X[one][:, logs] / X[other][:, logs]) ** length
                inside = step.clamp(*cube.ends)
                new, allowed = self.project.checked(inside)
                allowed &= self._within(step) & (shares[3] < odds)
            U = torch.where(allowed[:, None], new, U)
            X = cube.decode(U)
        return U

    def _within(self, X: Tensor) -> Tensor:
        """Whether points lie in the box, where a grid has half a step more at each end."""
        low, high = self.cube.ends.clone()
        for i, grid in self.project.grids.items():
            low[i], high[i] = grid.scale.low, grid.scale.high
        return (X.clamp(low, high) == X).all(-1)

    def _fault(self, certain: bool, generator: torch.Generator) -> NoAllowedPoint:
        """Names as few constraints as can be shown to leave no point."""
        cube, rules = self.cube, self.rules
        X = self._random(_SIZE, generator)
        # Also those that differ between points in principle, but no longer under fixed features.
        settled = ~rules.depend_on([i for i in cube.grids if i not in cube.fixed])[: rules.linear]
        rows = (rules.simple | settled) & ~rules.waived(X[:1])[0, : rules.linear]
        if Polytope(cube, rules, rows, X[0]).solve() is False:
            for row in rows.nonzero()[:, 0].tolist():
                rows[row] = False
                rows[row] = Polytope(cube, rules, rows, X[0]).solve() is not False
            names = [rules.names[row] for row in rows.nonzero()[:, 0].tolist()]
            certain = True
        else:
            names = rules.names
        return NoAllowedPoint(list(dict.fromkeys(names)), certain, cube.fixed)
