"""The cells of a `PartitionedGP`, which follow its data and its modules."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import replace
from functools import cache, partial
from itertools import product
from typing import Any, TypeVar

import torch
from gpytorch import settings
from torch import Tensor

from botorch_gpei.models.cells.splits import CapacitySplit, ChosenSplit, Split
from botorch_gpei.models.cells.state import State
from botorch_gpei.models.cells.unit import Data, UnitModel
from botorch_gpei.models.fit.model_fit import fit
from botorch_gpei.models.kernels import BaseKernel

from .box import Frame, to_unit
from .data import as_targets, core_data, only_scales, real_rows
from .forward_prior import ForwardPrior
from .noise import RowLikelihood, stated_noise, with_a_row_each
from .recognition import Recognition, alike
from .watch import Watch

T = TypeVar("T")
MOST_IN_ONE_GP = 4096  # rows, unless the user gives a split or the Newton fit applies
_SHARED_SPLIT = CapacitySplit(512, 512)  # beyond that; such cells cost no fit, so they are wide
_MANY_ROWS = 512  # from here a model's Cholesky factors take megabytes
_LARGE_MODELS: list[weakref.ref[CellModels]] = []


class CellModels:
    """A `UnitModel` for each GP of a model, which is one output of one batch of its data.

    The model's modules and data are the truth. The cores are made from them when they are first
    needed. A fit gives each cell values of its own, and the modules then show the best cell's.
    Every method but `follow` expects that `follow` has seen the model as it is.

    Attributes:
        split: The user's rule, or ... for the default.
        scaling: With `bounds`, the shift and scale of each GP (`GPs x 2`, in float64).
        supplied: Whether the modules' values come from the user or from BoTorch's optimiser. Those
            describe one GP, so the default is then to have no cells.
        shown: The modules' values when they were last seen.
        several: Whether the model had several cells then.
        one_gp: Whether `SingleTaskGP`'s own code gives the model's posterior.
    """

    def __init__(self, frame: Frame, split: Any, standardizes: bool, scaling: Tensor) -> None:
        self.frame, self.split = frame, split
        self.standardizes, self.scaling = standardizes, scaling
        self.built: list[UnitModel] = []
        self.several = self.supplied = False
        self.fitted_rows = 0  # how many BoTorch's optimiser last saw
        self._watch: Watch | None = None
        self._lent = False  # whether another model shares the cores
        self._unedited: tuple[list[UnitModel], Tensor] | None = None  # cores, and their `shown`

    def blank(self, split: Any) -> CellModels:
        """The same settings, for a model that has no cells yet."""
        cells = CellModels(self.frame, split, self.standardizes, self.scaling)
        cells.supplied = self.supplied
        return cells

    def lent(self) -> CellModels:
        """A copy that shares the cores. Whoever changes them first copies them."""
        self._lent = True
        return copy(self)

    def start_again(self) -> None:
        """Drop the cover and the cells' own values, and keep the modules'."""
        self.built, self.fitted_rows = [], 0
        self.doubt()

    def move(self, model: Any, like: Tensor) -> None:
        """Follow the model to the dtype and device of `like`."""
        self.frame, self.scaling = self.frame.to(like), self.scaling.to(like.device)
        self.recognise(model, like)
        if self.built:
            self.build(model, [core.state.to(like) for core in self.built])
        model.prediction_strategy = None
        self.settle(model)

    def doubt(self) -> None:
        """Have the next `follow` look at everything."""
        if self._watch is not None:
            self._watch = self._watch.expired()

    def follow(self, model: Any) -> None:
        """Take over whatever the user has changed. A value that was set goes to every cell."""
        if self._watch is not None and self._watch.unchanged(model):
            return
        Z, targets = real_rows(model)
        for module in (model.covar_module, model.mean_module, model.likelihood):
            if any((p.dtype, p.device) != (Z.dtype, Z.device) for p in module.parameters()):
                module.to(Z)
        if self.frame.bounds is not None or isinstance(model.likelihood, RowLikelihood):
            model.likelihood = with_a_row_each(model.likelihood, targets)
        edited = self._watch is not None and not self._watch.same_parameters(model)
        if self._watch is not None:
            model.prediction_strategy = None
        if edited and not any(core.fitted for core in self.built):
            self.supplied = True
            if self.supplied_for_one_gp:
                self.built = []
        before = self.built and _kind(self.recognition)
        self.recognise(model, Z)
        if before == _kind(self.recognition):
            self._follow_in_cells(model, edited)
        else:
            self.built = []
        self.settle(model)

    def recognise(self, model: Any, Z: Tensor) -> None:
        batch = vars(model)["_train_targets"].shape[:-1]
        self.recognition = Recognition(model, batch, Z.shape[-1], model._own_forward)
        batched_data = len(batch) > (model.num_outputs > 1)
        known = self.recognition.closed_form and self.recognition.independent
        self.fits_by_newton = known and not batched_data

    def settle(self, model: Any) -> None:
        """Note that the cells agree with the model as it is now."""
        targets = vars(model)["_train_targets"]
        n = targets.shape[-1]
        self.shown = self.recognition.read(targets)
        if not (self.built or n <= self._surely_one_gp(self._split_for(n))):
            self.several, self.one_gp = n > 0, False  # until the cores are built and know better
        else:
            self.several = any(core.num_cells > 1 for core in self.built)
            self.one_gp = not self.several and n > 0 and self._modules_say_all(model)
        if isinstance(likelihood := model.likelihood, RowLikelihood):
            unit = self.scaling_by_gp[:, 1].square().to(targets)
            likelihood.unit = unit.reshape(*targets.shape[:-1], 1)
            likelihood.levels = partial(_levels, self.built, targets) if self.built else None
        self._watch = Watch(model)
        self._answers: dict[Callable[[Any], Any], Any] = {}

    def remembered(self, function: Callable[[Any], T], model: Any) -> T:
        """What `function` says of the model, worked out once until that changes."""
        if function not in self._answers:
            answer = function(model)
            self._answers[function] = answer
        return self._answers[function]

    @torch.no_grad()
    def cores(self, model: Any, factor: bool = True) -> list[UnitModel]:
        if not self.built:
            self.frame = self.frame.around(
                real_rows(model)[0], model._modules.get("input_transform")
            )
            thetas = self.shown - self.units
            pairs = zip(thetas, self.output_scaling(model), strict=True)
            self.build(model, [State.whole(t, s[0], s[1], fitted=False) for t, s in pairs], factor)
            self.settle(model)
        return self.built

    @property
    def scaling_by_gp(self) -> Tensor:
        """`scaling`, also where all GPs share one row of it."""
        return self.scaling.expand(self.recognition.batch.numel(), 2)

    @property
    def supplied_for_one_gp(self) -> bool:
        """Whether the default split gives way, so that supplied values act as they do in stock."""
        return self.supplied and self.split is ... and self.frame.bounds is None

    @property
    def left_to_stock(self) -> bool:
        """Whether the stock code answers queries and makes fantasies.

        One GP that a fit chose in place of cells may be large. Its core is already factored, and a
        batch of fantasies shares that factor.
        """
        return self.one_gp and not any(core.state.shared for core in self.built)

    @property
    def units(self) -> Tensor:
        """What to add to a `theta` to get the modules' values."""
        logs = self.frame.kernel_sides.log() * (self.recognition.kernel is not None)
        return torch.nn.functional.pad(logs, (0, 3))

    def build(self, model: Any, states: list[State], factor: bool = True) -> None:
        """Make the cores of these states, which cover the frame. That grows to hold the data."""
        Z, targets = real_rows(model)
        if not self.built and targets.shape[-1] >= _MANY_ROWS:
            self._release_earlier_models(targets.shape[-1])
        old, self.frame = self.frame, self.frame.holding(Z)
        if self.frame is not old:
            low, high = to_unit(self.frame.box, old.box)
            states = [s.extended(low, high, self.recognition.kernel is not None) for s in states]
        split, floored = self._split_for(targets.shape[-1]), self.floored(model)
        parts = zip(
            states,
            self.output_scaling(model),
            self._data(model, Z),
            self._kernels(model),
            strict=True,
        )
        self.built = [
            UnitModel(state.in_units(*s), data, split, kernel, self.standardizes, floored, factor)
            for state, s, data, kernel in parts
        ]
        self._lent, self._unedited = False, None

    def add(self, model: Any, Z: Tensor) -> None:
        """Take in the model's last rows, whose transformed points are `Z`."""
        self.recognise(model, Z)
        if not self.built:
            model.prediction_strategy = None
            return self.settle(model)
        n = model.train_targets.shape[-1]
        core = self.built[0]
        same = (core.split, core.floored) == (self._split_for(n), self.floored(model))
        if same and self.frame.holding(Z) is self.frame:
            for core, data in zip(self._own_cores(), self._data(model, Z), strict=True):
                core.add(*data)
        else:
            self.build(model, [core.state for core in self.built])
        self.show(model)

    @torch.no_grad()
    def fit(self, model: Any, growth: float, max_iterations: int) -> None:
        if self.supplied_for_one_gp:
            self.built = []  # they are not the cells that this fit makes
        self.supplied = False
        cores = self.cores(model, factor=False)
        spans = cache(partial(self.frame.other_spans, cores[0].data[0]))  # few refits read them
        try:
            for gp, core in enumerate(self._own_cores()):
                rules = self.recognition.restrictions(gp, self.units)
                fit(core, growth, max_iterations, replace(rules, other_spans=spans))
        finally:
            for core in self.built:
                core.factor_the_rest()
            self.show(model)

    def _release_earlier_models(self, rows: int) -> None:
        """Free the factors of earlier models of about this size. One in use makes them again.

        GPyTorch's modules refer to themselves, so a loop's old models wait long for Python's
        collector, which does not see how much their tensors hold.
        """
        living = [cells for ref in _LARGE_MODELS if (cells := ref()) and cells is not self]
        _LARGE_MODELS[:] = map(weakref.ref, [*living, self])
        for cells in living:
            for core in cells.built:
                if core.num_observations <= 4 * rows:
                    core.cache.release()
                    cells._answers = {}

    def show(self, model: Any) -> None:
        """Write into the modules the values of the cell that holds the highest mean."""
        self._unedited = None
        best = [core.state.theta[core.best_means().argmax(0, True)] for core in self.built]
        self.recognition.write(torch.cat(best) + self.units)
        if self.scales_results(model):
            self.scaling = torch.stack([torch.stack([c.shift, c.scale]) for c in self.built])
        model.prediction_strategy = None
        self.settle(model)

    def scales_results(self, model: Any) -> bool:
        """Whether `scaling` is in use, and is the cores' own."""
        transform = model._modules.get("outcome_transform")
        return self.frame.bounds is not None and not only_scales(transform)

    def floored(self, model: Any) -> bool:
        """Whether the model has noise that GPyTorch's likelihoods could not hold."""
        if self.frame.bounds is not None or isinstance(model.likelihood, RowLikelihood):
            return True
        stated = stated_noise(model.likelihood)
        if stated is None or not self.fits_by_newton:
            return False
        return bool((stated < settings.min_fixed_noise.value(stated.dtype)).any())

    def _surely_one_gp(self, split: Split) -> float:
        """Up to how many rows that is known without building the cores."""
        if split is None:
            return MOST_IN_ONE_GP if self.fits_by_newton else math.inf
        return split.capacity if isinstance(split, CapacitySplit) else -1

    def _modules_say_all(self, model: Any) -> bool:
        """For one cell. Many replicates are also left to the cores, which pool them."""
        for core, shown in zip(self.built, self.shown, strict=False):
            pooled = core.num_observations > max(CapacitySplit().capacity, 2 * core.width)
            if pooled or not alike(core.state.theta + self.units, shown).all():
                return False
        return not self.floored(model)

    def _follow_in_cells(self, model: Any, edited: bool) -> None:
        """A user's edits lie over the cores that the last fit, update or load left."""
        targets = vars(model)["_train_targets"]
        now = self.recognition.read(targets)
        same_data = all(map(_same, self.built, self._data(model, real_rows(model)[0])))
        wanted = (
            self._split_for(targets.shape[-1]),
            self.floored(model),
            type(self.recognition.kernel),
        )
        core = self.built[0]
        only_values = same_data and wanted == (core.split, core.floored, type(core.kernel))
        if only_values and torch.equal(now, self.shown):
            return
        cores, shown = self._unedited or (self.built, self.shown)
        changed = ~alike(now, shown, digits=0.75)  # a value that is put back has been rounded
        if only_values and not changed.any():
            self.built, self._lent = cores, True
            return
        if edited:  # a state of an earlier release may hold factors that no module shows
            changed |= ~self.recognition.places(self.recognition.links, now)
        states = []
        for core, value, anew, (shift, scale) in zip(
            cores, now - self.units, changed, self.output_scaling(model), strict=True
        ):
            theta = torch.where(anew, value, core.state.theta)
            fitted = core.fitted and same_data
            states.append(replace(core.state, theta=theta, shift=shift, scale=scale, fitted=fitted))
        self.build(model, states)
        self._unedited = (cores, shown) if only_values else None

    def _own_cores(self) -> list[UnitModel]:
        if self._lent:
            self.built, self._lent = deepcopy(self.built), False
        return self.built

    def _split_for(self, n: int) -> Split:
        if self.split is not ...:
            return self.split
        if self.fits_by_newton and not self.supplied_for_one_gp:
            return ChosenSplit()
        return None if n <= MOST_IN_ONE_GP else _SHARED_SPLIT

    def output_scaling(self, model: Any) -> Tensor:
        """The cores hold results as they were before a `Standardize`, and scale them as it does."""
        transform = model._modules.get("outcome_transform")
        batch = self.recognition.batch
        if not only_scales(transform):
            return self.scaling_by_gp
        both = torch.stack([as_targets(transform.means), as_targets(transform.stdvs)], -1)
        return both.detach().squeeze(-2).double().expand(*batch, 2).reshape(-1, 2)

    def _kernels(self, model: Any) -> list[BaseKernel]:
        batch = self.recognition.batch
        if self.recognition.kernel is not None:
            return [self.recognition.kernel] * batch.numel()
        frozen = model._copy_with(self.blank(None)).eval().requires_grad_(False)
        places = zip(product(*map(range, batch)), self.scaling_by_gp, strict=True)
        return [ForwardPrior(frozen, self.frame.box, batch, *place) for place in places]

    def _data(self, model: Any, Z: Tensor) -> list[Data]:
        return core_data(model, to_unit(self.frame.box, Z), self.recognition.learns_noise)


def _kind(recognition: Recognition) -> tuple[Any, ...]:
    """Cells outlive any change but one of these."""
    return recognition.batch, recognition.d, recognition.kernel is None


def _same(core: UnitModel, data: Data) -> bool:
    pairs = zip(core.data, data, strict=True)
    return all(torch.equal(old.nan_to_num(-1.0), new.nan_to_num(-1.0)) for old, new in pairs)


def _levels(cores: list[UnitModel], like: Tensor) -> Tensor:
    return torch.stack([core.noise_at(core.data[0]) for core in cores]).view(like.shape)
