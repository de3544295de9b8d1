"""How a `PartitionedGP` makes its cells from its data, its transforms and its modules."""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy, deepcopy
from dataclasses import replace
from typing import Any, Self

import torch
from botorch.exceptions.errors import UnsupportedError
from gpytorch import Module
from torch import Tensor

from botorch_gpei.models.cells.splits import Split
from botorch_gpei.models.cells.state import State
from botorch_gpei.models.cells.unit import Data, UnitModel
from botorch_gpei.models.fit.fitting import MAX_ITERATIONS, fit
from botorch_gpei.models.kernels import BaseKernel, GivenKernel, Matern52

from . import transforms
from .box import first_box, hull, to_unit, untransformed
from .data import TrainingData
from .fantasy import Fantasy
from .modules import NAMES, Modules, first_theta
from .stock import StockInterface


class Assembly(StockInterface):
    """Keeps the cells of each output in step with what the user has given, or assigns later."""

    split: Split
    _modules: dict[str, Any]  # torch's: the transforms
    noise_variance: float | None
    _data: TrainingData
    _imagined: tuple[Tensor, ...]  # the points, results and noise of a batch of fantasies
    _hyperparameters: Modules
    _bounds: Tensor | None  # as given
    _plain_box: Tensor | None  # the box in the units of X, if the input transform is affine
    _slack: float  # by which rounding may overshoot a bound, as a share of its size
    _scales_itself: bool  # whether the cells standardise the outputs, with no transform for that
    _lent: bool  # whether a fantasy or a path shares the cells

    def _padded(self, box: Tensor) -> Tensor:
        """The box, widened by as much as rounding may overshoot it."""
        margin = self._slack * box.abs().amax(0)
        return torch.stack([box[0] - margin, box[1] + margin])

    def _condition(self) -> None:
        X, Y, noise = self._imagined
        Z = self._for_training(X)
        U = to_unit(self._box, Z)
        Y = Y if self._warp is None else self._warp(Y, X=Z)[0]
        self._fantasies = [
            Fantasy(output, U, Y[..., i], noise[..., i]) for i, output in enumerate(self._outputs)
        ]

    def _for_training(self, X: Tensor) -> Tensor:
        transform = self._modules.get("input_transform")
        return X if transform is None else transform.preprocess_transform(X)

    def _refuse_in_a_fantasy(self, what: str) -> None:
        if self._imagined:
            raise UnsupportedError(f"a batch of fantasy models does not offer {what}")

    def _lend(self) -> Self:
        """A model that shares our cells at no cost. We copy them before we next change them."""
        self._follow_modules()
        model = copy(self)
        model._modules, model._buffers = copy(self._modules), copy(self._buffers)
        self._lent = model._lent = True
        return model

    def _take_back(self) -> None:
        if self._lent:
            self._outputs, self._data = deepcopy((self._outputs, self._data))
            self._lent = False

    # Building the cells.

    def _set_transforms(self, inputs: Any, outcomes: Any, X: Tensor, Y: Tensor) -> None:
        given = dict(zip(transforms.KINDS, (inputs, outcomes), strict=True))
        for name, transform in given.items():
            transforms.check_transform(name, transform)
        if self.noise_variance and outcomes is not None and not transforms.only_scales(outcomes):
            raise ValueError("noise_variance is in units of Y, which outcome_transform warps")
        # One that the model already has keeps what it learned.
        new = (None if self._modules.get(name) is each else each for name, each in given.items())
        transforms.learn(next(new), next(new), X, Y)
        for name, transform in given.items():
            self._modules.pop(name, None)
            if transform is not None:
                self._modules[name] = transform

    def _transformed(self, X: Tensor, Y: Tensor, Yvar: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        inputs = self._modules.get("input_transform")
        return transforms.transform_data(inputs, self._warp, X, Y, Yvar)

    def _all_transformed(self) -> tuple[Tensor, Tensor, Tensor]:
        return self._transformed(self._data.X, self._data.Y, self._data.Yvar)

    def _unit_data(self, Z: Tensor, Y: Tensor, Yvar: Tensor) -> list[Data]:
        U = to_unit(self._box, Z).clamp_(0, 1)
        return [(U, y, var, torch.ones_like(y)) for y, var in zip(Y.T, Yvar.T, strict=True)]

    def _holds(self, box: Tensor, Z: Tensor) -> bool:
        return bool((Z.clamp(*self._padded(box)) == Z).all())

    def _set_box(self, box: Tensor) -> None:
        self._box = box
        self._plain_box = untransformed(box, self._modules.get("input_transform"))

    def _kernel_box(self, box: Tensor) -> Tensor:
        """Where the unit cube lies for the user's kernel: with `bounds`, it sees just that."""
        return box if self._bounds is None else torch.stack([box[0] * 0, box[0] * 0 + 1])

    def _start(self, modules: Mapping[str, Module | None]) -> None:
        """Make unfitted cells from the data, the transforms and the modules."""
        Z, Y, Yvar = self._all_transformed()
        inputs = self._modules.get("input_transform")
        if self._bounds is None:
            box = first_box(Z, inputs)
        elif inputs is None:
            box = self._bounds
        else:
            corners = inputs.preprocess_transform(self._bounds)
            box = hull(corners, Z) if corners.isfinite().all() else first_box(Z, inputs)
        for name, module in modules.items():
            if module is not None:
                self._hyperparameters.give(name, module, box)
        self._set_box(box)
        given = self._hyperparameters
        seen = self._kernel_box(box)
        outcomes: Any = self._modules.get("outcome_transform")
        outputs = []
        for i, data in enumerate(self._unit_data(Z, Y, Yvar)):
            kernel, theta = given.read(given.present, i, seen, Matern52(), first_theta(box)[None])
            one = box.new_ones((), dtype=torch.float64)
            state = State.whole(theta[0], one * 0, one, fitted=False)
            if transforms.only_scales(outcomes):
                shift, scale = outcomes.means[0, i].double(), outcomes.stdvs[0, i].double()
                state = replace(state, shift=shift, scale=scale)
            elif self._scales_itself:
                state = state.scaled_for(data[1])
            outputs.append(self._output(state, data, kernel))
        self._outputs = outputs
        given.remember()

    def _output(self, state: State, data: Data, kernel: BaseKernel) -> UnitModel:
        rescales = self._scales_itself and "outcome_transform" not in self._modules
        return UnitModel(state, data, self.split, kernel, rescales, self.noise_variance)

    def _restore(
        self, box: Tensor, states: list[State], kernels: list[BaseKernel] | None = None
    ) -> None:
        """Make the cells of these states, which cover `box`. The box grows to hold the data."""
        Z, Y, Yvar = self._all_transformed()
        if not self._holds(box, Z):
            old = box
            box = hull(box, Z)
            states = [state.extended(*to_unit(box, old)) for state in states]
        self._set_box(box)
        earlier = self._outputs
        self._outputs = []
        kernels = kernels or [output.kernel for output in earlier]
        rows = zip(earlier, states, self._unit_data(Z, Y, Yvar), kernels, strict=True)
        for before, state, data, kernel in rows:
            if isinstance(kernel, GivenKernel):
                kernel = GivenKernel(deepcopy(kernel.module).to(box), self._kernel_box(box)[0])
            self._outputs.append(self._output(state, data, kernel))
            self._outputs[-1].scaled_at = before.scaled_at

    # Hyperparameters.

    def _fit(self, growth: float, max_iterations: int) -> None:
        self._refuse_in_a_fantasy("a fit")
        self._follow_modules()
        self._take_back()
        box = self._kernel_box(self._box)
        for i, output in enumerate(self._outputs):
            rules = self._hyperparameters.restrictions(i, output.kernel, box)
            fit(output, growth, max_iterations, rules)
        self._show()

    def _module(self, name: str) -> Module:
        if name not in self._hyperparameters.present:
            self._follow_modules()
            self._hyperparameters.make(name, self._box)
            self._show()
        return self._hyperparameters.present[name]

    def _show(self) -> None:
        if self._hyperparameters.present:
            kernels = [output.kernel for output in self._outputs]
            self._hyperparameters.show(kernels, self._best_thetas(), self._kernel_box(self._box))

    def _best_thetas(self) -> list[Tensor]:
        return [output.state.theta[output.best_means().argmax()] for output in self._outputs]

    def _follow_modules(self) -> None:
        if self._imagined or not (names := self._hyperparameters.edited()):
            return
        box = self._kernel_box(self._box)
        states = []
        kernels = []
        for i, output in enumerate(self._outputs):
            state = output.state
            kernel, theta = self._hyperparameters.read(names, i, box, output.kernel, state.theta)
            states.append(replace(state, theta=theta))
            kernels.append(kernel)
        self._restore(self._box, states, kernels)
        self._hyperparameters.remember()

    def __setattr__(self, name: str, value: Any) -> None:
        """A module or a transform that is assigned later takes effect at once."""
        if name in NAMES:
            self._refuse_in_a_fantasy(f"another {name}")
            self._hyperparameters.give(name, value, self._box)
            self._follow_modules()
        elif name in transforms.KINDS:
            self._replace_transform(name, value)
        else:
            super().__setattr__(name, value)

    def __delattr__(self, name: str) -> None:
        if name in transforms.KINDS:
            self._replace_transform(name, None)
        else:
            super().__delattr__(name)

    def _replace_transform(self, name: str, transform: Any) -> None:
        """The cells stay if they see the same data. Otherwise they are made, and fitted, again."""
        trial = self._lend()
        wanted = {kind: self._modules.get(kind) for kind in transforms.KINDS} | {name: transform}
        inputs, outcomes = wanted.values()
        trial._set_transforms(inputs, outcomes, self._data.X, self._data.Y)
        unchanged = torch.equal(trial._all_transformed()[0], self._all_transformed()[0])
        if name == "input_transform" and unchanged:
            trial._set_box(self._box)
        else:
            self._refuse_in_a_fantasy(f"another {name}")
            trial._scales_itself &= name == "input_transform"
            trial._start({})
            if self._outputs[0].fitted:
                trial._fit(0.0, MAX_ITERATIONS)
        self.__dict__.update(trial.__dict__)
