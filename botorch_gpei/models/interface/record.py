"""What a fit, an update or a load found, and how a model's cores follow from it.

State flows one way: (modules, data, record) -> cores -> backend. Only a fit, an update or a load
makes a new record. A user's edit lies over the record, so a value that is put back leaves no trace.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from types import EllipsisType
from typing import Any

import torch
from torch import Tensor

from botorch_gpei.models.cells.splits import MOST_IN_ONE_GP, CapacitySplit, ChosenSplit, Split
from botorch_gpei.models.cells.state import State
from botorch_gpei.models.kernels import Radial

from .box import holding
from .cores import Cores
from .recognition import alike
from .snapshot import Snapshot
from .watch import parameter_vector

_SHARED_SPLIT = CapacitySplit(512, 512)  # for cells that share the modules, and so cost no fit
_PUT_BACK = 0.75  # the share of the digits that a value keeps when it is read and set again


@dataclass(frozen=True)
class Record:
    """
    Attributes:
        parameters: All of the model's as they were left, in one vector.
        supplied: Whether those come from the user or from BoTorch's optimiser. They then describe
            one GP, so the default is to have no cells.
        fitted_rows: How many rows BoTorch's optimiser saw.
        cores: The cover, and each cell's own values. None if the modules say all.
        values: What the modules held beside those cores, as `Snapshot.values` gives it.
    """

    parameters: Tensor
    supplied: bool
    fitted_rows: int = 0
    cores: Cores | None = None
    values: Tensor | None = None

    @property
    def has_newton_fit(self) -> bool:
        return any(core.fitted for core in self.cores or ())


class Derivation:
    """What follows from a model as it is now, and its record.

    Args:
        split: The user's rule, or ... for the default.
        earlier: The model's last derivation, whose cores may still serve.
        current: Says that the record was made from this very snapshot.

    Attributes:
        recorded: The record's cores, if they still have a say.
    """

    def __init__(
        self,
        snapshot: Snapshot,
        record: Record,
        split: Split | EllipsisType,
        earlier: Derivation | None = None,
        current: bool = False,
    ) -> None:
        self.snapshot, self.record = snapshot, record
        self._given_split, self._current = split, current
        # The last cores that were built over this record, and the modules' values then.
        self._built: tuple[Cores, Tensor] | None = None
        if earlier is not None and earlier.record is record and earlier._given_split == split:
            self._built = earlier._built
        self._edited = not current and _differ(parameter_vector(snapshot.model), record.parameters)
        by_hand = self._edited and not record.has_newton_fit
        self.supplied = record.supplied or by_hand
        self.split = split_for(snapshot, split, self.supplied)
        replaced = (by_hand and split is ...) or not _same_kind(record.cores, snapshot)
        self.recorded = None if replaced else record.cores

    @property
    def surely_one_cell(self) -> bool:
        """Whether that is known without building the cores."""
        most: float = self.split.capacity if isinstance(self.split, CapacitySplit) else 0
        if self.split is None:
            most = MOST_IN_ONE_GP if self.snapshot.fits_by_newton else math.inf
        return self.recorded is None and 0 < self.snapshot.n <= most

    @cached_property
    def box(self) -> Tensor:
        """What the cores cover."""
        if self.recorded is None:
            return self.snapshot.first_box()
        return self.recorded.box if self._current else holding(self.recorded.box, self.snapshot.Z)

    @cached_property
    def cores(self) -> Cores:
        if self._current and self.recorded is not None:
            return self.recorded
        values = self.snapshot.values()
        if self._built is not None:
            cores, before = self._built
            if (
                torch.equal(values, before)
                and torch.equal(cores.box, self.box)
                and self._serve(cores)
            ):
                return cores
        if self.recorded is None:
            cores = self._from_modules(self.box, self.split)
        else:
            cores = self._with_edits(self.recorded, values)
        self._built = cores, values
        return cores

    def cores_to_fit(self) -> Cores:
        """For a Newton fit to change. It starts afresh on other data, or from supplied values."""
        split = split_for(self.snapshot, self._given_split, supplied=False)
        if self.recorded is not None and split == self.split and self._same_data:
            return self.cores.writable()
        return self._from_modules(self.snapshot.first_box(), split, postponed=True)

    @cached_property
    def _same_data(self) -> bool:
        return self.recorded is not None and (self._current or self.recorded.hold(self.snapshot))

    def _serve(self, cores: Cores) -> bool:
        """Their values aside. Cores on a model's own `forward` never do: it may have changed."""
        snapshot = self.snapshot
        same_kernel = type(cores.members[0].kernel) is type(snapshot.recognition.kernel)
        if not (same_kernel and cores.obey(snapshot, self.split)):
            return False
        return self._same_data if cores is self.recorded else cores.hold(snapshot)

    def _from_modules(self, box: Tensor, split: Split, postponed: bool = False) -> Cores:
        snapshot = self.snapshot
        pairs = zip(snapshot.values() - snapshot.units(box), snapshot.scaling, strict=True)
        states = [State.whole(theta, shift, scale, fitted=False) for theta, (shift, scale) in pairs]
        return Cores.build(snapshot, box, states, split, postponed)

    def _with_edits(self, cores: Cores, values: Tensor) -> Cores:
        """A value that was set goes to every cell."""
        snapshot = self.snapshot
        assert self.record.values is not None
        changed = ~alike(values, self.record.values, _PUT_BACK)
        if self._edited:  # the modules then also set what they have no parameter for
            changed |= ~snapshot.recognition.linked(values)
        if not changed.any() and self._serve(cores):
            return cores
        thetas, states = values - snapshot.units(cores.box), []
        for state, theta, new, (shift, scale) in zip(
            cores.states, thetas, changed, snapshot.scaling, strict=True
        ):
            theta, fitted = torch.where(new, theta, state.theta), state.fitted and self._same_data
            states.append(replace(state, theta=theta, shift=shift, scale=scale, fitted=fitted))
        return Cores.build(snapshot, cores.box, states, self.split)

    def __deepcopy__(self, memo: dict[int, Any]) -> None:
        """A copy of the model derives its own."""


def split_for(snapshot: Snapshot, given: Split | EllipsisType, supplied: bool) -> Split:
    if given is not ...:
        return given
    if snapshot.fits_by_newton and not supplied:
        return ChosenSplit()
    return None if snapshot.n <= MOST_IN_ONE_GP else _SHARED_SPLIT


def _differ(now: Tensor, before: Tensor) -> bool:
    if (now.shape, now.device) != (before.shape, before.device):
        return True
    size = before.abs().clamp_min(1.0)
    return not alike(now / size, before / size, _PUT_BACK).all()


def _same_kind(cores: Cores | None, snapshot: Snapshot) -> bool:
    """Cells outlive any change but one of these."""
    if cores is None:
        return False
    radial = isinstance(cores.members[0].kernel, Radial)
    recognition = snapshot.recognition
    now = snapshot.batch.numel(), recognition.d, recognition.kernel is not None
    return now == (len(cores.members), cores.box.shape[-1], radial)
