"""Moves many points at once onto nearby ones that obey the constraints."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_gpei.models.tensor_table import chunks

from .columns import Categories
from .constraints import Constraints
from .counts import Counts
from .encoding import Encoding

_NEWTON_STEPS = 12
_LONGEST_WALK = 16  # steps on the grids
_OVERSHOOT = 3.0  # times the square of a step in the cube: what a curved edge may take back
_MAX_OVERSHOOT = 0.25  # as a share of the step
_SHARES = (0.0, 0.03, 0.1, 0.25, 0.5, 0.7, 0.85, 0.95, 0.99)  # of the way from an allowed point


class Projection:
    """Works on X, where linear constraints are linear, and measures distances as the cube does."""

    def __init__(self, cube: Encoding, constraints: Constraints) -> None:
        self.cube = cube
        self.constraints = constraints
        like = cube.bounds
        self.low, self.high = cube.ends
        moving = [i for i in constraints.columns if self.low[i] < self.high[i]]
        self.grids = {i: cube.grids[i] for i in moving if i in cube.grids}
        ordered = [i for i in moving if not isinstance(self.grids.get(i), Categories)]
        self.has_reals = len(self.grids) < len(moving)
        columns = range(cube.d)
        self.counts = Counts(cube, constraints)
        self._ordered = like.new_tensor([i in ordered for i in columns]) * ~self.counts.switches
        self._real = like.new_tensor([i in moving and i not in self.grids for i in columns])
        log = like.new_tensor([i in cube.logs for i in columns]) > 0
        self._span = torch.where(log, (self.high / self.low).log(), self.high - self.low)
        self._span = torch.where(self._span > 0, self._span, 1.0)
        self._log = log if cube.logs.intersection(moving) else None
        curved = constraints.reads[constraints.linear :].any(0)
        self._axes = self._ordered.diag()[curved & (self._ordered > 0)]
        self._difference = torch.finfo(constraints.dtype).eps ** 0.5
        self._inward = 2.0 * (~constraints.equal[: constraints.linear]).to(like)

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The codes of points near `n x d` ones, and which of them are allowed."""
        if not self.grids:
            return self.checked(self._newton(X, self._real))
        if self.counts:
            X = self.counts.mended(X)
        target = self._newton(X, self._ordered, relaxed=True)
        X = target.clone()
        for i, grid in self.grids.items():
            X[:, i] = grid.nearest(X[:, i])
        if not self.has_reals:
            return self.checked(self._walk(X, target))
        U, allowed = self.checked(self._newton(X, self._real))
        if len(rest := (~allowed).nonzero()[:, 0]):
            X = self._walk(X[rest], target[rest])
            U[rest], allowed[rest] = self.checked(self._newton(X, self._real))
        return U, allowed

    def making_room(self, X: Tensor, held: list[int]) -> Tensor:
        """The points, moved toward the constraints by other columns, without regard to steps."""
        movable = self._ordered.clone()
        movable[self.cube.conditions.parents + held] = 0
        return self._newton(X, movable, relaxed=True)

    def checked(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The codes of `n x d` points, and whether what they decode to is allowed."""
        U = self.cube.encode(X)
        return U, self.constraints.met(self.cube.decode(U)).all(-1)

    def towards(self, U: Tensor, anchors: Tensor) -> Tensor:
        """For each of `n x dim` codes, the last allowed point on the way from an allowed one."""
        shares = U.new_tensor(_SHARES)[:, None]
        way = self.cube.round(torch.lerp(anchors[:, None], U[:, None], shares))
        way[:, 0] = anchors
        met = self.constraints.met(self.cube.decode(way).flatten(0, 1)).all(-1)
        last = (met.view(len(U), -1) * shares[:, 0]).argmax(-1)
        return way.take_along_dim(last[:, None, None], 1)[:, 0]

    def _lengths(self, X: Tensor) -> Tensor:
        """How far X moves for a unit step in the cube."""
        return self._span if self._log is None else torch.where(self._log, X, 1.0) * self._span

    def _newton(self, X: Tensor, movable: Tensor, relaxed: bool = False) -> Tensor:
        """Shortest steps onto the broken constraints. A column that meets its bound stays there."""
        rules = self.constraints
        applies = ~rules.waived(X)
        present = rules.present(X)
        moving = ((rules.A != 0) & (movable > 0)).sum(-1)  # columns in each linear row
        as_bounds = moving == 1
        low, high = self._bounds(X, movable, as_bounds, applies, present, relaxed)
        X = torch.where(movable > 0, X.clamp(low, high), X)
        kept = torch.cat([(moving > 0) & ~as_bounds, applies.new_ones(len(rules.functions))])
        if not len(rows := kept.nonzero()[:, 0]):
            return X
        applies = applies[:, rows]
        equal = rules.equal[rows]
        force = X.new_zeros(len(X), len(rows))  # the multipliers: a row is held while it pushes
        free = movable * present
        result = X.clone()
        places = torch.arange(len(X), device=X.device)
        for _ in range(_NEWTON_STEPS):
            lengths = self._lengths(X)
            need, slopes, broken = self._linearised(X, lengths, present, relaxed)
            need = need[:, rows]
            slopes = slopes[..., rows, :]
            broken = broken[:, rows] & applies
            count = len(left := broken.any(-1).nonzero()[:, 0])
            if not count:
                break
            slopes = slopes * (lengths * free).unsqueeze(-2)  # n x rows x d
            if len(rows) == 1:
                pull = need / slopes.square().sum(-1)
            else:
                pull = _multipliers(slopes, need, (broken | (force > 0) | equal) & applies)
            pull = pull.nan_to_num_(0.0, 0.0, 0.0).mul_(broken.any(-1, keepdim=True))
            moved = torch.addcmul(X, (pull.unsqueeze(-1) * slopes).sum(-2), lengths)
            inside = torch.where(moved == X, X, moved.clamp(low, high))
            if torch.equal(inside, X) and torch.equal(moved, X):
                break
            X = inside
            free = free * (inside == moved)
            force = force + pull
            if len(X) - count > 256:  # leave behind those that are done
                result[places] = X
                state = X, free, force, places, applies, present, low, high
                X, free, force, places, applies, present, low, high = (t[left] for t in state)
        result[places] = X
        return result

    def _bounds(
        self,
        X: Tensor,
        movable: Tensor,
        rows: Tensor,
        applies: Tensor,
        present: Tensor,
        relaxed: bool,
    ) -> tuple[Tensor, Tensor]:
        """Each point's `n x d` bounds, narrowed by `rows`, in which only one column can move."""
        rules = self.constraints
        low, high = self.low.expand_as(X), self.high.expand_as(X)
        if not len(rows := rows.nonzero()[:, 0]):
            return low, high
        slopes = rules.A[rows] * movable
        column = slopes.abs().argmax(-1).expand(len(X), -1)
        slope = slopes.sum(-1)
        inward = 0.0 if relaxed else self._inward * rules.margin(X)
        slack = (rules.sums(X, present) - inward)[:, rows]
        equal = rules.equal[rows]
        edge = X.gather(-1, column) - slack / slope
        binds = applies[:, rows] & (present.gather(-1, column) > 0)
        floors = edge.where(binds & (equal | (slope > 0)), -torch.inf)
        ceilings = edge.where(binds & (equal | (slope < 0)), torch.inf)
        low = low.scatter_reduce(-1, column, floors, "amax")
        high = high.scatter_reduce(-1, column, ceilings, "amin")
        return low.minimum(self.high), high.maximum(self.low)

    def _linearised(
        self, X: Tensor, lengths: Tensor, present: Tensor, relaxed: bool
    ) -> tuple[Tensor, ...]:
        """What each row has to gain, its slopes, and whether it is broken."""
        rules, k = self.constraints, self.constraints.linear
        needs = []
        slopes = rules.A
        broken = []
        if k:
            need = -rules.sums(X, present)
            margin = rules.margin(X)
            if not relaxed:
                need.addcmul_(margin, self._inward)
            needs.append(need)
            broken.append(torch.where(rules.equal[:k], need.abs(), need) > margin / 2)
        if rules.functions:
            h = self._difference * lengths
            h = torch.where(X + h > self.high, -h, h)
            near = torch.cat([X[:, None], torch.addcmul(X[:, None], h[:, None], self._axes)], 1)
            values = torch.stack([f(near.flatten(0, 1)) for f in rules.functions])
            values = values.view(-1, *near.shape[:2]).transpose(0, 1)  # n x functions x (1 + axes)
            values, rise = values[..., 0], values[..., 1:] - values[..., :1]
            rise = rise.nan_to_num_(0.0, 0.0, 0.0)
            curved = rise @ self._axes / h[:, None]
            steep = rise.norm(dim=-1) / self._difference
            lack = (-values).nan_to_num_(0.0, 0.0, 0.0)
            extra = (_OVERSHOOT * lack / steep).nan_to_num_(0.0).clamp_(0, _MAX_OVERSHOOT) * lack
            needs.append(lack + extra + steep * (16 * rules.rounding))
            broken.append(lack > 0)
            slopes = torch.cat([slopes.expand(len(X), -1, -1), curved], 1) if k else curved
        if len(needs) == 1:
            return needs[0], slopes, broken[0]
        return torch.cat(needs, -1), slopes, torch.cat(broken, -1)

    def _walk(self, X: Tensor, target: Tensor) -> Tensor:
        """Step one grid column at a time: whichever mends most, and strays least from `target`."""
        rules = self.constraints
        X = X.clone()
        count = 2 * len(self.grids)
        unit = X.new_ones(len(rules.names))
        unit[: rules.linear] = rules.term_ranges(self.cube.ends).diff(dim=0)[0].sum(-1)
        unit = unit.where(unit > 0, 1.0)
        sides = X.new_tensor([-1.0, 1.0])
        left = (~rules.met(X).all(-1)).nonzero()[:, 0]
        for _ in range(min(len(self.grids) + 2, _LONGEST_WALK)):
            if not len(left):
                break
            done = []
            for part in chunks(left, count * (X.shape[-1] + len(unit))):
                near = X[part, None].repeat(1, count, 1)
                for place, (i, grid) in enumerate(self.grids.items()):
                    pair = near[:, 2 * place : 2 * place + 2, i]
                    pair.copy_(grid.at((grid.index(pair) + sides).clamp_(0, grid.count - 1)))
                flat = near.flatten(0, 1)
                lack = (rules.slack(flat).abs() / unit).nan_to_num(1e30, 1e30) + 1e-7
                lack = lack.masked_fill_(rules.met(flat), 0.0).sum(-1).view(len(part), -1)
                stray = ((near - target[part, None]) / self._lengths(near)).square().sum(-1)
                lack.masked_fill_((near == X[part, None]).all(-1), torch.inf)
                least = lack.amin(-1, keepdim=True)
                pick = stray.masked_fill_(lack > least * (1 + 1e-6), torch.inf).argmin(-1)
                X[part] = near.take_along_dim(pick[:, None, None], 1)[:, 0]
                done.append(least[:, 0] == 0)
            left = left[~torch.cat(done)]
        return X


def _multipliers(slopes: Tensor, need: Tensor, held: Tensor) -> Tensor:
    """Weights of the `held` rows' slopes, whose sum gains what each of those rows needs."""
    scale = slopes.square().sum(-1).rsqrt().nan_to_num_(0.0, 0.0) * held
    slopes = slopes * scale.unsqueeze(-1)
    gram = slopes @ slopes.mT
    gram.diagonal(dim1=-2, dim2=-1).fill_(1 + 1e-14)  # rows may repeat each other
    return torch.linalg.solve_ex(gram, need * scale)[0] * scale
