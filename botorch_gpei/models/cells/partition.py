"""Which rows each cell holds and trains on, kept current as points arrive and cells split."""

from __future__ import annotations

import torch
from torch import Tensor

from botorch_gpei.models.algebra import LENGTHSCALE
from botorch_gpei.models.tensor_table import Table, chunks

from .cover import gap, locate
from .observations import Observations
from .splits import CapacitySplit, Split
from .state import State

_TIE = 2.0**-40  # among rows at one distance the earliest wins, so halos ignore update order
_EXACT_HALOS = 1 << 14  # rows; with more, a halo is drawn from the nearest cells alone
_NEIGHBOURS = 32  # those cells
_FEW_NEW = 256  # results in one update, which are then compared with every cell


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

    def widen(self, split: CapacitySplit, chosen: Tensor) -> None:
        """Go on under a rule with the same capacity, and give its halo to the chosen cells."""
        self.split, self.halo = split, split.halo
        self._select(chosen)

    def nearest(self, chosen: Tensor, count: int) -> Tensor:
        """The members that the chosen cells would have, if their halos made up `count` rows."""
        U = self.data.rows.U
        pool = torch.arange(len(U), device=U.device)
        keys = (self._ranking(part, pool) for part in chunks(chosen, U.numel()))
        return torch.cat([key.topk(count, largest=False).indices for key in keys])

    def add(self, U: Tensor, y: Tensor, var: Tensor, factor: Tensor) -> Tensor:
        """Take in observations, split as the rule demands, and return the cells that changed."""
        rows = self.data.rows
        cells = self.cells
        known = len(self.data.rows)
        row = self.data.add(U, y, var, factor)
        if len(cells) == 1:
            return self._add_to_only_cell(len(row))
        new = torch.arange(known, len(rows), device=row.device)
        rows.home[known:] = self.locate(rows.U[known:])
        home = rows.home[row]
        ones = torch.ones_like(row)
        cells.rows.index_add_(0, rows.home[known:], ones[: len(new)])
        cells.observations.index_add_(0, home, ones)
        large = len(rows) > _EXACT_HALOS
        touched = torch.zeros_like(cells.rows, dtype=torch.bool).index_fill_(0, home, True)
        if not large or len(row) <= _FEW_NEW:  # many results leave the halos of other cells alone
            for part in chunks(row, cells.lower.numel()):
                touched |= self.reaches(slice(None), rows.U[part], rows.home[part]).any(-1)
        changed = touched.nonzero()[:, 0]
        halves = self._settle(changed)
        whole = changed[~torch.isin(changed, halves)] if len(halves) else changed
        if large and len(row) > _FEW_NEW:
            self._select(torch.cat([whole, halves]))
        else:
            self._select_among_members(whole, new)
            self._select(halves)
        return torch.cat([whole, halves]).sort().values if len(halves) else changed

    def _select(self, chosen: Tensor) -> None:
        """Pick the cells' members among all rows or, if those are many, in the nearest cells."""
        rows, cells = self.data.rows, self.cells
        if not len(chosen):
            return
        width = self._make_room_for(chosen)
        if len(rows) <= _EXACT_HALOS or (self.halo and len(cells) <= _NEIGHBOURS):
            pool = torch.arange(len(rows), device=chosen.device)
            for part in chunks(chosen, len(rows) * (rows.U.shape[-1] if self.halo else 1)):
                self._pick(part, pool, None, width)
            return
        self._list_own_rows(chosen)
        count = _NEIGHBOURS if self.halo else 1
        middles = (cells.lower + cells.upper) / 2
        room = int(cells.rows.max())
        column = torch.arange(room, device=chosen.device)
        for part in chunks(chosen, max(count * room, len(cells)) * middles.shape[-1]):
            near = part.unsqueeze(-1)
            if self.halo:
                distance = self._gap(part, middles).scatter_(-1, near, -1.0)
                near = distance.topk(count, largest=False).indices
            padding = (column >= cells.rows[near].unsqueeze(-1)).flatten(1)
            self._pick(
                part, cells.members[near, :room].flatten(1), padding, min(width, count * room)
            )

    def _select_among_members(self, chosen: Tensor, new: Tensor) -> None:
        """Pick the cells' members among those that they have, and the `new` rows."""
        if not len(chosen):
            return
        cells = self.cells
        width = self._make_room_for(chosen)
        column = torch.arange(cells.members.shape[-1] + len(new), device=new.device)
        for part in chunks(chosen, len(column) * (cells.lower.shape[-1] if self.halo else 1)):
            pool = torch.cat([cells.members[part], new.expand(len(part), -1)], -1)
            padding = (column >= cells.size[part, None]) & (column < cells.members.shape[-1])
            self._pick(part, pool, padding, width)

    def _pick(self, part: Tensor, pool: Tensor, padding: Tensor | None, width: int) -> None:
        """Own rows first, and then the nearest others, from a pool of rows for all or for each."""
        cells = self.cells
        key = self._ranking(part, pool)
        if padding is not None:
            key.masked_fill_(padding, torch.inf)
        key, order = key.topk(width, largest=False)
        cells.members[part, :width] = pool.expand(len(part), -1).gather(-1, order)
        cells.size[part] = key.isfinite().sum(-1).clamp_max_(cells.rows[part] + self.halo)
        if self.halo:
            last = cells.rows[part, None] + (self.halo - 1)
            farthest = key.gather(-1, last.clamp_max(width - 1))
            cells.reach[part] = torch.where(last < width, farthest, torch.inf)[:, 0]

    def _ranking(self, part: Tensor, pool: Tensor) -> Tensor:
        rows = self.data.rows
        distance = self._gap(part, rows.U[pool]) if self.halo else pool.new_ones(1).double()
        own = rows.home[pool] == part.unsqueeze(-1)
        return torch.where(own, -1.0, distance) + _TIE * pool.double()

    def _list_own_rows(self, chosen: Tensor) -> None:
        rows, cells = self.data.rows, self.cells
        wanted = torch.zeros_like(cells.rows, dtype=torch.bool).index_fill_(0, chosen, True)
        inside = wanted[rows.home].nonzero()[:, 0]
        counts = cells.rows * wanted
        home, order = rows.home[inside].sort(stable=True)
        place = torch.arange(len(home), device=home.device) - (counts.cumsum(0) - counts)[home]
        cells.members[home, place] = inside[order]

    def _make_room_for(self, chosen: Tensor) -> int:
        width = max(1, min(int(self.cells.rows[chosen].max()) + self.halo, len(self.data.rows)))
        self._make_room(width)
        return width

    def _add_to_only_cell(self, observations: int) -> Tensor:
        """Short runs and the local model stay here, where there is nothing to locate or select."""
        cells = self.cells
        count = len(self.data.rows)
        cells.rows.fill_(count)
        cells.observations.add_(observations)
        if len(halves := self._settle(self.everything())):
            self._select(halves)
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
        cells = self.cells
        made = []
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
        slot = slot[inside]
        U = rows.U[inside]
        lower = cells.lower[parents]
        upper = cells.upper[parents]
        theta = cells.theta[parents]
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
