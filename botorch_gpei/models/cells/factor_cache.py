"""The cache that the hot path reads: every cell's factors, padded to one width."""

from __future__ import annotations

import sys
import warnings

import torch
from linear_operator.utils.warnings import NumericalWarning
from torch import Tensor
from torch.linalg import solve_triangular

from botorch_gpei.models.algebra import (
    LENGTHSCALE,
    MEAN,
    OUTPUTSCALE,
    Training,
    believed,
    try_cholesky,
    whiten,
)
from botorch_gpei.models.factors import Factors, Means, MeanTerm
from botorch_gpei.models.kernels import BaseKernel
from botorch_gpei.models.tensor_table import Table, chunks, free_bytes

from .partition import Partition
from .splits import NARROW_HALO, CapacitySplit, ChosenSplit

_KEPT_ELEMENTS = 1 << 25  # of all factors: 256 MB in float64
_KEPT_WIDE_ELEMENTS = 1 << 27  # the same for wide cells, whose factors cost more to make again
_BYTES_EACH = 32  # of free memory for each kept element: the factors take a quarter at most


class CellFactors(Table):
    alpha: Tensor
    jitter: Tensor  # that the factor needed
    size: Tensor  # of a wide cell: how many of its members it predicts from
    at_members: Tensor  # the posterior mean at each member
    extremes: Tensor  # the maxima of the mean and of minus the mean over the own rows, or -inf
    information_gain: Tensor  # of the own rows
    version: Tensor  # rises whenever the cell changes


class Slots(Table):
    L: Tensor  # a Cholesky factor
    cell: Tensor  # whose it is


class FactorCache:
    """The factors of a partition's cells, for outputs standardised by `shift` and `scale`.

    Only so many Cholesky factors are kept. Beyond that, cells share slots: the one that changed
    last holds its slot, and the others are factored when they are read.
    """

    def __init__(
        self,
        partition: Partition,
        kernel: BaseKernel,
        term: MeanTerm | None,
        shift: Tensor,
        scale: Tensor,
        floor: float,
    ) -> None:
        self.partition, self.kernel, self.term = partition, kernel, term
        self.shift = shift
        self.scale = scale
        self.floor = floor
        like = partition.cells.theta
        self.cells = CellFactors(
            alpha=like.new_zeros(0, 1),
            at_members=like.new_zeros(0, 1),
            extremes=like.new_zeros(0, 2),
            information_gain=like.new_zeros(0),
            jitter=like.new_zeros(0),
            size=like.new_zeros(0, dtype=torch.long),
            version=like.new_zeros(0, dtype=torch.long),
        )
        self.slots = self._empty_slots(0)
        self._gaps = False  # whether a slot may be empty
        self.wide = isinstance(split := partition.split, ChosenSplit) and split.halo > NARROW_HALO
        self.room = sys.maxsize
        if isinstance(split, CapacitySplit):
            kept = _KEPT_WIDE_ELEMENTS if self.wide else _KEPT_ELEMENTS
            kept = int(min(kept, free_bytes(like.device) / _BYTES_EACH))
            self.room = max(1, kept // (split.capacity + split.halo) ** 2)
        self.revision, self._jittered = 0, False
        self.stamp = object()  # replaced at every change, so that readers can tell

    @property
    def width(self) -> int:
        return self.cells.alpha.shape[-1]

    @property
    def fitted_width(self) -> int:
        """The most rows that a cell learns its hyperparameters from."""
        return min(self.width, CapacitySplit.capacity + NARROW_HALO) if self.wide else self.width

    def training(self, chosen: Tensor) -> Training:
        """The rows from which these factored cells predict."""
        return self.training_on(*self._members(chosen))

    def fitting(self, chosen: Tensor) -> Training:
        """The rows from which these cells learn their hyperparameters."""
        return self.training_on(*self._members(chosen, self.fitted_sizes(chosen)))

    def fitted_sizes(self, chosen: Tensor) -> Tensor:
        cells = self.partition.cells
        size = cells.size[chosen]
        return size.minimum(cells.rows[chosen] + NARROW_HALO) if self.wide else size

    def training_on(self, members: Tensor, real: Tensor | None = None) -> Training:
        """For GPs on any `k x n` rows, of which those that are not `real` are padding.

        The results come without the mean's `term`.
        """
        real = torch.ones_like(members, dtype=torch.bool) if real is None else real
        rows, dtype = self.partition.data.rows, self.cells.alpha.dtype
        if not len(rows):
            blank = real.to(dtype)
            return Training(self.points(members), *[blank] * 6)
        known = rows.known[members]
        inverse = real / rows.weight[members]
        U = rows.U[members]
        y = (rows.y[members] - self.shift) / self.scale
        return Training(
            U=U,
            y=((y if self.term is None else y - self.term(U)) * real).to(dtype),
            real=real.to(dtype),
            share=(inverse * ~known).to(dtype),
            known=(inverse * known / self.scale / self.scale).to(dtype),
            scatter=(rows.scatter[members] * real / self.scale / self.scale).to(dtype),
            repeats=((rows.count[members] - 1) * (real & ~known)).to(dtype),
        )

    def add(self, U: Tensor, *results: Tensor) -> None:
        """Take in observations. New points in a model of one cell only extend its factor."""
        rows = self.partition.data.rows
        before = len(self.partition.data.rows)
        changed = self.partition.add(U, *results)
        appended = len(self.partition.cells) == 1 and len(rows) == before + len(U)
        self.refactor(changed, before if appended and not self._jittered else 0)

    def release(self) -> None:
        """Free the Cholesky factors. Each is made and kept again when it is next read."""
        self.slots = self._empty_slots(0)

    @torch.inference_mode(False)
    def _empty_slots(self, count: int) -> Slots:
        L = self.cells.alpha.new_zeros(count, self.width, self.width)
        return Slots(L=L, cell=self.cells.version.new_full((count,), -1))

    def _reserved(self) -> Slots:
        slots = self.slots
        if len(self.cells) and not len(slots):
            slots = self.slots = self._empty_slots(min(len(self.cells), self.room))
            self._gaps = True
        return slots

    def refactor(self, chosen: Tensor, kept: int = 0) -> None:
        """Factor the chosen cells afresh, by one batched Cholesky for as many as fit in memory.

        The first `kept` rows of the only cell are as they were.
        """
        cells, cache = self.partition.cells, self.cells
        width = cells.members.shape[-1]
        if width > self.width:
            self.slots.widen("L", width, width)
            cache.widen("alpha", width)
            cache.widen("at_members", width)
        if len(cells) > len(cache):
            cache.extend(len(cells) - len(cache))
            if len(self.slots):
                self.slots.extend(min(len(cells), self.room) - len(self.slots))
        self.revision = self.revision + 1
        self.stamp = object()
        cache.version.index_fill_(0, chosen, self.revision)
        for part in chunks(chosen, 4 * width * width) if len(chosen) else ():
            self._factor(part, kept)
        self._gaps = self._gaps and len(chosen) < len(cells) and bool((self.slots.cell < 0).any())

    def means(self, chosen: Tensor) -> Means:
        """What the chosen cells' means need, which is no Cholesky factor."""
        return self._means(chosen, *self._members(chosen))

    def _means(self, chosen: Tensor, members: Tensor, real: Tensor) -> Means:
        theta = self.partition.cells.theta[chosen]
        scales = theta[:, :MEAN].exp()
        lengthscale = scales[:, None, :-2]
        outputscale = scales[:, -2, None]
        return Means(
            kernel=self.kernel,
            lengthscale=lengthscale,
            outputscale=outputscale,
            constant=theta[:, MEAN, None],
            Z=self.points(members) / lengthscale,
            masked_outputscale=(real * outputscale).unsqueeze(-2),
            alpha=self.cells.alpha[chosen, : members.shape[-1], None],
            term=self.term,
        )

    def factors(self, chosen: Tensor, pending: Tensor | None = None) -> Factors:
        """The chosen cells' factors. Each is conditioned on the `pending` points near it."""
        members, real = self._members(chosen)
        n = members.shape[-1]
        slots, shared = self._reserved(), len(self.cells) > self.room
        slot = chosen % self.room if shared else chosen
        L = slots.L[:, :n, :n].index_select(0, slot)
        if (shared or self._gaps) and len(lost := (slots.cell[slot] != chosen).nonzero()[:, 0]):
            with torch.no_grad():
                fresh = self._cholesky(chosen[lost])[1]
            L[lost] = torch.nn.functional.pad(fresh, (0, n - fresh.shape[-1]) * 2)
            if self._gaps:
                empty = slots.cell[slot[lost]] < 0
                self._keep(chosen[lost][empty], fresh[empty])
                self._gaps = bool((self._reserved().cell < 0).any())
        L.diagonal(dim1=-2, dim2=-1).masked_fill_(~real, 1.0)
        factors = Factors(**vars(self._means(chosen, members, real)), L=L)
        if pending is None:
            return factors
        if len(self.cells) == 1:
            U = pending.expand(len(chosen), -1, -1)
            return factors.condition_on_pending(U, torch.ones_like(U[..., 0]))
        near = self.partition.reaches(chosen, pending, self.partition.locate(pending))
        if not (most := int(near.sum(-1).max())):
            return factors
        near, order = near.to(pending).sort(descending=True, stable=True)
        return factors.condition_on_pending(pending[order[:, :most]], near[:, :most])

    def own_means(self, chosen: Tensor, sign: float) -> tuple[Tensor, Tensor]:
        """The cells' members, and `sign` times the mean at each; -inf outside the cell."""
        cells = self.partition.cells
        own = torch.arange(self.width, device=chosen.device) < cells.rows[chosen, None]
        means = torch.where(own, sign * self.cells.at_members[chosen], -torch.inf)
        return cells.members[chosen], means

    def sizes(self, chosen: Tensor) -> Tensor:
        """How many rows each of these factored cells predicts from."""
        return (self.cells if self.wide else self.partition.cells).size[chosen]

    def _members(self, chosen: Tensor, size: Tensor | None = None) -> tuple[Tensor, Tensor]:
        size = (self.sizes(chosen) if size is None else size).unsqueeze(-1)
        n = max(1, int(size.max()))
        real = torch.arange(n, device=size.device) < size
        return self.partition.cells.members[chosen, :n], real

    def points(self, members: Tensor) -> Tensor:
        U = self.partition.data.rows.U
        return U[members] if len(U) else U.new_zeros(*members.shape, U.shape[-1])

    def _cholesky(self, chosen: Tensor, kept: int = 0) -> tuple[Training, Tensor, Tensor, Tensor]:
        """The cells' data, their factors, their rows' noise, and the jitter that was added."""
        data = self.training(chosen)
        theta = self.partition.cells.theta[chosen]
        noise = data.noise(theta, self.floor)
        slots = self._reserved()
        if kept and not self._gaps:
            Z = data.U / theta[:, None, LENGTHSCALE].exp()
            L = slots.L[:1, : Z.shape[-2], : Z.shape[-2]].clone()
            K = self.kernel(Z[:, kept:], Z) * theta[:, OUTPUTSCALE].exp()
            V = whiten(L[:, :kept, :kept], K[..., :kept])
            rest = K[..., kept:] + noise[:, kept:].diag_embed() - V @ V.mT
            corner, failed = try_cholesky(rest)
            if not failed:
                L[:, kept:] = torch.cat([V, corner], -1)
                return data, L, noise, torch.zeros_like(self.cells.jitter)
        L, jitter = data.factor(self.kernel, theta, noise)
        return data, L, noise, jitter

    def _keep(self, chosen: Tensor, L: Tensor) -> None:
        slot = chosen % self.room
        n = L.shape[-1]
        if len(self.cells) > self.room:  # of the cells that share a slot, the last one gets it
            last = ~(slot == slot.unsqueeze(-1)).triu(1).any(-1)
            chosen = chosen[last]
            slot = slot[last]
            L = L[last]
        slots = self._reserved()
        slots.cell[slot] = chosen
        if n < self.width:
            slots.L[:, n:].index_fill_(0, slot, 0.0)
        slots.L[slot, :n, :n] = L

    def _factor(self, chosen: Tensor, kept: int) -> None:
        cells, cache = self.partition.cells, self.cells
        if self.wide:  # the factor of all members shows how many of them to keep
            cache.size[chosen] = cells.size[chosen]
        data, L, noise, jitter = self._cholesky(chosen, kept)
        theta = cells.theta[chosen]
        n = L.shape[-1]
        if failed := int(jitter.count_nonzero()):
            self._jittered = True
            warnings.warn(
                f"{failed} cell(s) were not positive definite and got a jitter of up to "
                f"{float(jitter.max()):.0e}; their noise is too small for points so close",
                NumericalWarning,
                stacklevel=2,
            )
        noise = noise + jitter.unsqueeze(-1)
        Z = data.U / theta[:, None, LENGTHSCALE].exp()
        prior = self.kernel.prior_mean(Z, theta[:, MEAN, None])
        residual = ((data.y - prior) * data.real).unsqueeze(-1)
        white = solve_triangular(L, residual, upper=False)
        if self.wide:
            used = believed(white[..., 0], self.fitted_sizes(chosen)) & (data.real > 0)
            cache.size[chosen] = used.sum(-1)
            white *= used.unsqueeze(-1)
            L.masked_fill_(~used.unsqueeze(-1), 0.0).diagonal(dim1=-2, dim2=-1).add_(~used)
        alpha = solve_triangular(L.mT, white, upper=True).squeeze(-1)
        means = data.y - noise * alpha
        if self.term is not None:
            means += self.term(data.U)
        # Own rows come first, so the leading block of L is their factor without the halo.
        own = torch.arange(n, device=chosen.device) < cells.rows[chosen, None]
        gain = L.diagonal(dim1=-2, dim2=-1).log() - 0.5 * noise.log()
        signed = torch.stack([means, -means], -2).masked_fill_(~own.unsqueeze(-2), -torch.inf)
        self._keep(chosen, L)
        cache.alpha.index_fill_(0, chosen, 0.0)
        cache.alpha[chosen, :n], cache.at_members[chosen, :n] = alpha, means
        cache.extremes[chosen], cache.jitter[chosen] = signed.amax(-1), jitter
        cache.information_gain[chosen] = (gain * own).sum(-1)
