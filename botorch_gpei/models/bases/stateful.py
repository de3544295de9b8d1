"""How a `PartitionedGP` keeps its record, through fits, copies, moves, checkpoints and pickles."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import deepcopy
from types import EllipsisType
from typing import Any, Self

import torch
from torch import Tensor

from botorch_gpei._utils.pickling import PlainPickle, from_cache, to_cache
from botorch_gpei.migrations import state_dicts
from botorch_gpei.models.cells.splits import Split
from botorch_gpei.models.cells.state import State
from botorch_gpei.models.interface import plain_modules, storage
from botorch_gpei.models.interface.backends import Backend, backend_for
from botorch_gpei.models.interface.box import Bounds
from botorch_gpei.models.interface.cores import Cores
from botorch_gpei.models.interface.defaults import DefaultKernel, move_priors
from botorch_gpei.models.interface.fantasy import Imagined
from botorch_gpei.models.interface.noise import RowLikelihood, with_a_row_each
from botorch_gpei.models.interface.recognition import Recognition
from botorch_gpei.models.interface.record import Derivation, Record, split_for
from botorch_gpei.models.interface.snapshot import Snapshot
from botorch_gpei.models.interface.watch import Watch, parameter_vector

from .growing import GrowingGP

NO_RECORD = Record(torch.zeros(0, device="cpu"), supplied=True)
_NOT_PICKLED = "_record", "_derivation", "_backend", "_watch", "_growth", "_imagined", "_bounds"


class StatefulGP(PlainPickle, GrowingGP):
    """The part of `PartitionedGP` that keeps its `Record`, and derives its backend from that."""

    _split: Split | EllipsisType = None  # ... is the default rule
    _bounds: Bounds | None = None
    _record = NO_RECORD
    # These three only save work. They can be dropped at any time.
    _derivation: Derivation | None = None
    _backend: Backend | None = None
    _watch: Watch | None = None

    def current_backend(self) -> Backend:
        """What answers for the model as it is now."""
        derivation = self._derived()
        if self._backend is None or self._backend.derivation is not derivation:
            self._backend = backend_for(derivation, self._imagined)
        return self._backend

    @property
    def _has_own_forward(self) -> bool:
        raise NotImplementedError

    def _derived(self) -> Derivation:
        data = self._real_inputs, self._real_targets
        if self._watch is not None and not self._watch.unchanged(*data):
            self._clear_cache()
        if self._derivation is None or self._watch is None:
            snapshot, earlier = self._snapshot(), self._derivation
            self._derivation = Derivation(snapshot, self._record, self._split, earlier)
            self._watch = Watch(self, *data)
        return self._derivation

    def _snapshot(self) -> Snapshot:
        """Modules that were assigned to the model first take the dtype and shape of its data."""
        targets = self._real_targets
        for module in (self.covar_module, self.mean_module, self.likelihood):
            places = {(each.dtype, each.device) for each in module.parameters()}
            if places - {(targets.dtype, targets.device)}:
                module.to(targets)
        if isinstance(self.likelihood, RowLikelihood):
            self.likelihood = with_a_row_each(self.likelihood, targets)
        d = self._real_points(1).shape[-1]
        recognition = Recognition(self, targets.shape[:-1], d, self._has_own_forward)
        points, frozen = self._real_points, self._frozen_prior
        return Snapshot(self, points, targets, self._bounds, recognition, frozen)

    def _write_record(
        self, snapshot: Snapshot, cores: Cores | None, supplied: bool, fitted_rows: int = 0
    ) -> None:
        """The modules take the values of the best cell, which is what stock code then reads."""
        values = None
        if cores is not None:
            values = snapshot.recognition.write(cores.best_values(snapshot), snapshot.targets)
        self._clear_cache()
        self._record = Record(parameter_vector(self), supplied, fitted_rows, cores, values)
        self._derivation = Derivation(snapshot, self._record, self._split, current=True)
        self._watch = Watch(self, self._real_inputs, self._real_targets)

    def _rebuild(
        self, box: Tensor, states: list[State], supplied: bool, fitted_rows: int = 0
    ) -> None:
        """Record the cores of these states, if there are any."""
        snapshot = self._snapshot()
        split = split_for(snapshot, self._split, supplied)
        cores = Cores.build(snapshot, box, states, split) if states else None
        self._write_record(snapshot, cores, supplied, fitted_rows)

    def _clear_cache(self) -> None:
        super()._clear_cache()
        self.__dict__.update(_backend=None, _watch=None)

    # Copies.

    def _copy(self) -> Self:
        """One with modules of its own and no record. Nothing changes the shared data in place."""
        data = self._real_inputs, self._real_targets, vars(self).get("_original_train_inputs")
        memo = {id(each): each for each in (*data, self._imagined)}
        return deepcopy(self, memo | {id(self._record): NO_RECORD})

    def _frozen_prior(self) -> Self:
        copy = self._copy()
        copy._split = None
        return copy.eval().requires_grad_(False)

    def _twin(self) -> Self:
        """A copy that shares the cores, until either model changes them."""
        derivation, twin = self._derived(), self._copy()
        cores = derivation.cores.share() if self._needs_cores() else None
        twin._write_record(twin._snapshot(), cores, derivation.supplied, self._record.fitted_rows)
        return twin

    def frozen_twin(self) -> Self:
        """Such a copy, for a sample path to keep."""
        return self._twin().requires_grad_(False)

    def with_cells(self, states: list[State]) -> Self:
        """Take over a cover and its values, for each GP."""
        self._rebuild(self._derived().box, states, supplied=False)
        return self

    def _needs_cores(self) -> bool:
        """Whether a record made now needs cores, so that later rows join the present cover."""
        derivation = self._derived()
        if derivation.recorded is not None or derivation.snapshot.fits_by_newton:
            return True
        return not self.current_backend().is_one_gp

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> Self:
        """Serve `.to()`, which stock acquisitions call at every evaluation."""
        before = self._real_targets[..., :0]
        after = fn(before)
        if after.dtype not in (torch.float32, torch.float64):
            raise TypeError("PartitionedGP needs float32 or float64")
        if (after.dtype, after.device) == (before.dtype, before.device):
            return super()._apply(fn)
        derivation = self._derived()
        box = derivation.box.to(after.device)
        states = [] if derivation.recorded is None else derivation.cores.states
        super()._apply(fn)
        move_priors(self)
        self._bounds = self._bounds and self._bounds.to(after)
        states = [state.to(box) for state in states]
        self._rebuild(box, states, derivation.supplied, self._record.fitted_rows)
        return self

    # Checkpoints.

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        assign: bool = False,
        keep_transforms: bool = True,
    ) -> Any:
        """Load a checkpoint of ours from any release, or of a `SingleTaskGP` with such modules."""
        stock_default = "covar_module.raw_lengthscale" in state_dict
        if strict and stock_default and type(self.covar_module) is DefaultKernel:
            raise RuntimeError(
                "the state_dict has a kernel without a ScaleKernel, and this model's is a scaled "
                "Matern; for a default SingleTaskGP's, build the model with covar_module="
                "botorch.models.utils.gpytorch_modules.get_covar_module_with_dim_scaled_prior(d)"
            )
        if assign:
            named = dict(self.named_parameters()).keys() & state_dict.keys()
            self.to(next((state_dict[name] for name in named), self._real_targets))
        self._keeps_transforms = keep_transforms
        try:
            result = torch.nn.Module.load_state_dict(self, state_dict, strict, assign)
        finally:
            del self._keeps_transforms
        if keep_transforms and hasattr(self, "input_transform"):
            self.input_transform.eval()
        return result

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        derivation = self._derived()
        by_stock = derivation.supplied or not derivation.snapshot.fits_by_newton
        if not (by_stock and self.current_backend().is_one_gp):  # if so, the modules say all
            saved = storage.save(derivation.snapshot, derivation.cores)
            destination.update({prefix + key: value for key, value in saved.items()})

    def _load_from_state_dict(
        self,
        state_dict: dict[str, Tensor],
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        *others: Any,
    ) -> None:
        """Torch then loads each module by itself, so it gets their final values."""
        self._refuse_in_a_fantasy("load_state_dict")
        given = storage.entries(state_dict, prefix)
        final, absent = self._load(given)
        missing += [prefix + key for key in absent]
        for key in given:
            del state_dict[prefix + key]
        state_dict.update({prefix + key: value for key, value in final.items()})
        super()._load_from_state_dict(state_dict, prefix, metadata, strict, missing, *others)

    def _load(self, given: Mapping[str, Tensor]) -> tuple[dict[str, Tensor], list[str]]:
        """Return the modules' entries as they are afterwards, and the cells' missing keys.

        A checkpoint without cells, such as a `SingleTaskGP`'s, is an edit like any other.
        """
        derivation, stored = self._derived(), self._checkpoint(given)
        if stored.missing:
            return stored.modules, stored.missing
        stored.check_bounds(self._derived())
        self._load_modules(stored.modules, getattr(self, "_keeps_transforms", True))
        self._clear_cache()
        if stored.box is None:
            return stored.modules, []
        states = stored.states_beside(self._snapshot())
        has_cells = any(state.fitted or len(state.theta) > 1 for state in states)
        self._rebuild(stored.box, states, derivation.supplied and not has_cells)
        return stored.with_final_values(storage.module_entries(self)), []

    def _checkpoint(self, given: Mapping[str, Tensor]) -> storage.Checkpoint:
        snapshot = self._derived().snapshot
        radial, bounded = snapshot.recognition.kernel is not None, self._bounds is not None
        upgraded = state_dicts.upgraded(given, self, storage.prefixes(snapshot), radial, bounded)
        return storage.Checkpoint(upgraded, snapshot)

    # Pickles.

    def _to_plain(self) -> dict[str, Any]:
        derivation, imagined = self._derived(), self._imagined
        cores = None if derivation.recorded is None else derivation.cores
        modules, ours = plain_modules.as_stock(self)
        own = {name: value for name, value in vars(self).items() if name not in _NOT_PICKLED}
        return {
            "attributes": own | {"_modules": self._modules | modules, "prediction_strategy": None},
            "our modules": ours,
            "bounds": self._bounds and dict(vars(self._bounds)),
            "supplied": derivation.supplied,
            "fitted rows": self._record.fitted_rows,
            "cells": storage.save(derivation.snapshot, cores) if cores else {},
            "imagined": imagined and dict(vars(imagined)),
            "cache": to_cache(cores and cores.members),
        }

    def _from_plain(self, plain: dict[str, Any]) -> None:
        self.__dict__.update(plain["attributes"])
        plain_modules.restore(self, plain["our modules"])
        self._bounds = plain["bounds"] and Bounds(**plain["bounds"])
        self._imagined = plain["imagined"] and Imagined(**plain["imagined"])
        stored = self._checkpoint(plain["cells"])
        progress = plain["supplied"], plain["fitted rows"]
        snapshot, members = self._derived().snapshot, from_cache(plain.get("cache"))
        if stored.box is None:
            self._write_record(snapshot, None, *progress)
        elif members and members[0].lower.device == stored.box.device:
            self._write_record(snapshot, Cores(stored.box, members), *progress)
        else:
            self._rebuild(stored.box, stored.states_beside(snapshot), *progress)
