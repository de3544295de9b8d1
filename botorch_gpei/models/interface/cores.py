"""The numerical cores of a model: a `UnitModel` for each of its GPs, all on one box."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cache, partial
from weakref import WeakSet

import torch
from torch import Tensor

from botorch_gpei.models.cells.splits import MOST_IN_ONE_GP, Split
from botorch_gpei.models.cells.state import State
from botorch_gpei.models.cells.unit import Data, UnitModel
from botorch_gpei.models.dense import DenseGP
from botorch_gpei.models.fit.model_fit import fit
from botorch_gpei.models.kernels import GivenPrior
from botorch_gpei.models.low_rank import absorbed

from .box import holding, other_spans, to_unit
from .snapshot import Snapshot

_MANY_ROWS = 512  # from here a model's Cholesky factors take megabytes
_LARGE: WeakSet[Cores] = WeakSet()


@dataclass(eq=False)
class Cores:
    """Models may share them. One that wants to change shared cores gets a copy."""

    box: Tensor
    members: list[UnitModel]
    _shared: bool = False
    _dense: DenseGP | None = None

    @classmethod
    @torch.no_grad()
    def build(
        cls,
        snapshot: Snapshot,
        box: Tensor,
        states: Sequence[State],
        split: Split,
        postponed: bool = False,
    ) -> Cores:
        """From states that cover the `box`. That grows to hold the data.

        `postponed` ones are neither split nor factored, and serve only for a `fit`.
        """
        if (grown := holding(box, snapshot.Z)) is not box:
            low, high = to_unit(grown, box)
            radial = snapshot.recognition.kernel is not None
            states = [state.extended(low, high, radial) for state in states]
        cores = cls(grown, [])
        if snapshot.n >= _MANY_ROWS:
            cores._release_earlier_models(snapshot.n)
        data, kernels = snapshot.data(grown, snapshot.Z), snapshot.kernels(grown)
        for state, scaling, rows, kernel in zip(
            states, snapshot.scaling, data, kernels, strict=True
        ):
            state = state.in_units(*scaling)
            if isinstance(kernel, GivenPrior) and split is not None and snapshot.n > MOST_IN_ONE_GP:
                kernel, rows = absorbed(kernel, state, rows, torch.finfo(snapshot.Z.dtype).eps)
            cores.members.append(
                UnitModel(state, rows, split, kernel, floored=snapshot.floored, postponed=postponed)
            )
        return cores

    def __iter__(self) -> Iterator[UnitModel]:
        return iter(self.members)

    @property
    def states(self) -> list[State]:
        return [core.state for core in self]

    @property
    def has_several_cells(self) -> bool:
        return any(core.num_cells > 1 for core in self)

    def dense(self) -> DenseGP:
        """Of one GP that has one cell."""
        if self._dense is None:
            self._dense = DenseGP.of(self.members[0], self.box)
        return self._dense

    def best_values(self, snapshot: Snapshot) -> Tensor:
        """The values of the cell that holds each GP's highest mean, in the modules' units."""
        best = [core.state.theta[core.best_means().argmax(0, True)] for core in self]
        return torch.cat(best) + snapshot.units(self.box)

    def hold(self, snapshot: Snapshot) -> bool:
        """Whether they have the snapshot's data, under its scaling."""
        if holding(self.box, snapshot.Z) is not self.box:
            return False
        scaling = torch.stack([torch.stack([core.shift, core.scale]) for core in self])
        same_rows = all(map(_same, self, snapshot.data(self.box, snapshot.Z)))
        return same_rows and torch.equal(scaling, snapshot.scaling)

    def obey(self, snapshot: Snapshot, split: Split) -> bool:
        """Whether they were built under this split, and for this kind of noise."""
        return (self.members[0].split, self.members[0].floored) == (split, snapshot.floored)

    def share(self) -> Cores:
        self._shared = True
        return self

    def writable(self) -> Cores:
        """These or, if they are shared, a copy."""
        if self._shared:
            return Cores(self.box, deepcopy(self.members))
        self._dense = None
        return self

    def with_last_rows(self, snapshot: Snapshot, Z: Tensor, split: Split) -> Cores:
        """Take in the snapshot's last rows, whose transformed points are `Z`."""
        if not self.obey(snapshot, split) or holding(self.box, Z) is not self.box:
            return Cores.build(snapshot, self.box, self.states, split)
        cores = self.writable()
        for core, rows in zip(cores, snapshot.data(self.box, Z), strict=True):
            core.add(*rows)
        return cores

    @torch.no_grad()
    def fit(self, snapshot: Snapshot, growth: float, steps: int) -> None:
        """By Newton steps, in place. They are left with all their factors, whatever happens."""
        U, units = self.members[0].data[0], snapshot.units(self.box)
        spans = cache(partial(other_spans, self.box, U, snapshot.input_transform))  # seldom read
        try:
            for gp, core in enumerate(self):
                rules = snapshot.recognition.restrictions(gp, units)
                fit(core, growth, steps, replace(rules, other_spans=spans))
        finally:
            for core in self:
                core.factor_the_rest()

    def _release_earlier_models(self, rows: int) -> None:
        """Free the factors of earlier models of about this size. One in use makes them again.

        GPyTorch's modules refer to themselves, so a loop's old models wait long for Python's
        collector, which does not see how much their tensors hold.
        """
        for earlier in [*_LARGE]:
            for core in (core for core in earlier if core.num_observations <= 4 * rows):
                core.cache.release()
                earlier._dense = None
        _LARGE.add(self)


def _same(core: UnitModel, data: Data) -> bool:
    pairs = zip(core.data, data, strict=True)
    return all(torch.equal(old.nan_to_num(-1.0), new.nan_to_num(-1.0)) for old, new in pairs)
