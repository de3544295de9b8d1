"""Which rows each cell holds and trains on, kept current as points arrive and cells split."""

from __future__ import annotations

import torch
from torch import Tensor

from .algebra import LENGTHSCALE
from .cover import gap, locate
from .observations import Observations
from .splits import CapacitySplit, Split
from .state import State
from .table import Table, chunks

_TIE = 2.0**-40  # among rows at one distance the earliest wins, so halos ignore update order


class Cells(Table):
    lower: Tensor
    upper: Tensor
    theta: Tensor
    anchor: Tensor  # the parent's theta: it centres the prior, and its lengthscales fix the halo
    rows: Tensor  # how many are at home in the cell
    observations: Tensor  # the same, with replicates
    fitted_at: Tensor  # how many of those the last fit saw
    members: Tensor  # the own rows, and then the halo
    size: Tensor  # the number of members
    reach: Tensor  # the distance within which a new point joins the halo


class Partition:
    """The leaves of the tree of boxes, with their hyperparameters and training rows."""

    def __init__(self, data: Observations, split: Split, state: State) -> None:
        like = data.rows.U
        columns = {
            n: getattr(state, n).to(like).clone() for n in ("lower", "upper", "theta", "anchor")
        }
        self.data, self.split = data, split
        self.halo = split.halo if split else 0
        count = torch.zeros(len(state.lower), dtype=torch.long, device=like.device)
        self.cells = Cells(
            **columns,
            members=count.new_zeros(len(count), 1),
            reach=torch.full_like(count, torch.inf if self.halo else -1, dtype=torch.float64),
            **{name: count.clone() for name in ("rows", "observations", "fitted_at", "size")},
        )

    def everything(self) -> Tensor:
        return torch.arange(len(self.cells), device=self.cells.rows.device)

    def locate(self, U: Tensor) -> Tensor:
        if len(self.cells) == 1:
            return U.new_zeros(len(U), dtype=torch.long)
        return locate(self.cells.lower, self.cells.upper, U)

    def reaches(self, cells: Tensor | slice, U: Tensor, home: Tensor) -> Tensor:
        """Whether each cell would train on each of `m` points, at home in `home`: `k x m`."""
        own = self.everything()[cells].unsqueeze(-1) == home
        if not self.halo:
            return own
        return own | (self._gap(cells, U) <= self.cells.reach[cells].unsqueeze(-1))

    def add(
        self, X: Tensor, U: Tensor, y: Tensor, var: Tensor, factor: Tensor | None = None
    ) -> Tensor:
        """Take in observations, split as the rule demands, and return the cells that changed."""
        rows, cells, known = self.data.rows, self.cells, len(self.data.rows)
        row = self.data.add(X, U, y, var, torch.ones_like(y) if factor is None else factor)
        if len(cells) == 1:
            return self._add_to_only_cell(len(row))
        new = torch.arange(known, len(rows), device=row.device)
        rows.home[known:] = self.locate(rows.U[known:])
        home, ones = rows.home[row], torch.ones_like(row)
        cells.rows.index_add_(0, rows.home[known:], ones[: len(new)])
        cells.observations.index_add_(0, home, ones)
        touched = torch.zeros_like(cells.rows, dtype=torch.bool)
        for part in chunks(row, cells.lower.numel()):
            touched |= self.reaches(slice(None), rows.U[part], rows.home[part]).any(-1)
        changed = touched.nonzero()[:, 0]
        if len(halves := self._settle(changed)):
            changed = torch.cat([changed, halves]).unique()
            self.select(halves)
            self.select(changed[~torch.isin(changed, halves)], new)
        else:
            self.select(changed, new)
        return changed

    def select(self, chosen: Tensor, new: Tensor | None = None) -> None:
        """Pick the members of cells: among all rows, or among their members and the `new` rows."""
        rows, cells = self.data.rows, self.cells
        if not len(chosen) or not len(rows):
            return
        size = (cells.rows[chosen] + self.halo).clamp_max(len(rows))
        width = max(1, int(size.max()))
        self._make_room(width)
        count = len(rows) if new is None else cells.members.shape[-1] + len(new)
        for part in chunks(chosen, count * (rows.U.shape[-1] if self.halo else 1)):
            if new is None:
                pool, U, home = torch.arange(len(rows), device=part.device), rows.U, rows.home
            else:
                pool = torch.cat([cells.members[part], new.expand(len(part), -1)], -1)
                U, home = rows.U[pool], rows.home[pool]
            distance = self._gap(part, U) if self.halo else pool.new_ones(1).double()
            key = torch.where(home == part.unsqueeze(-1), -1.0, distance) + _TIE * pool.double()
            if new is not None:
                column = torch.arange(count, device=part.device)
                padding = (column >= cells.size[part, None]) & (column < count - len(new))
                key.masked_fill_(padding, torch.inf)
            key, order = key.topk(width, largest=False)
            cells.members[part, :width] = pool.expand(len(part), -1).gather(-1, order)
            if self.halo:
                last = cells.rows[part, None] + (self.halo - 1)
                farthest = key.gather(-1, last.clamp_max(width - 1))
                cells.reach[part] = torch.where(last < width, farthest, torch.inf)[:, 0]
        cells.size[chosen] = size

    def _add_to_only_cell(self, observations: int) -> Tensor:
        """Short runs and the local model stay here, where there is nothing to locate or select."""
        cells, count = self.cells, len(self.data.rows)
        cells.rows.fill_(count)
        cells.observations.add_(observations)
        if len(halves := self._settle(self.everything())):
            self.select(halves)
            return halves
        self._make_room(count)
        cells.members[0, :count] = torch.arange(count, device=halves.device)
        cells.size.fill_(count)
        return self.everything()

    def _make_room(self, width: int) -> None:
        if width > self.cells.members.shape[-1]:
            bounded = isinstance(self.split, CapacitySplit)
            most = self.split.capacity + self.halo if bounded else 2 * width  # type: ignore[union-attr]
            self.cells.widen("members", min(width + width // 4, most))

    def _gap(self, chosen: Tensor | slice, U: Tensor) -> Tensor:
        cells = self.cells
        lengthscale = cells.anchor[chosen, LENGTHSCALE].exp()  # so that no fit moves a halo
        return gap(cells.lower[chosen], cells.upper[chosen], lengthscale, U)

    def _settle(self, chosen: Tensor) -> Tensor:
        """Split the chosen cells, and their halves in turn, until the rule holds for all."""
        cells, made = self.cells, []
        while self.split is not None:
            sides = cells.upper[chosen] - cells.lower[chosen]
            chosen = chosen[self.split._due(sides, cells.rows[chosen], cells.observations[chosen])]
            if not len(chosen):
                break
            chosen = torch.cat([chosen, self._halve(chosen)])
            made.append(chosen)
        return torch.cat(made).unique() if made else chosen[:0]

    def _halve(self, parents: Tensor) -> Tensor:
        """The lower halves keep their parents' numbers; return those of the upper halves."""
        assert self.split is not None
        rows, cells = self.data.rows, self.cells
        order = torch.arange(len(parents), device=parents.device)
        slot = torch.full_like(cells.rows, -1).index_copy_(0, parents, order)[rows.home]
        inside = (slot >= 0).nonzero()[:, 0]
        slot, U = slot[inside], rows.U[inside]
        lower, upper, theta = cells.lower[parents], cells.upper[parents], cells.theta[parents]
        dim, cut = self.split._cut(lower, upper, theta[:, LENGTHSCALE].exp(), U, slot)
        above = (U.gather(-1, dim[slot]) >= cut[slot])[:, 0]
        children = order + len(cells)
        rows.home[inside] = torch.where(above, children[slot], parents[slot])
        moved = order.new_zeros(len(order)).index_add_(0, slot, above.long())
        told = order.new_zeros(len(order)).index_add_(0, slot, above * rows.count[inside])
        cells.upper[parents] = upper.scatter(-1, dim, cut)
        cells.anchor[parents] = theta
        cells.rows[parents] -= moved
        cells.observations[parents] -= told
        cells.fitted_at[parents] = 0
        cells.extend(
            len(parents),
            lower=lower.scatter(-1, dim, cut),
            upper=upper,
            theta=theta,
            anchor=theta,
            rows=moved,
            observations=told,
            reach=cells.reach[parents],
        )
        return children
