"""The model of one outcome, which is maximised, on the unit cube and in float64."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from botorch_gpei.models.cells.state import State
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.cube_transform import CubeTransform
from botorch_gpei.models.kernels import MATERN
from botorch_gpei.models.partitioned import PartitionedGP
from botorch_gpei.models.view import as_botorch_model
from botorch_gpei.search.algorithms import Algorithm

from .failures import impute
from .results import Results


class Surrogate:
    """The paper's model: a fixed kernel on the results as they are.

    Attributes:
        model: None until a result succeeds.
        transform: The model's coordinates.
        builds: How often the model has been made anew, which renumbers its cells.
    """

    def __init__(self, algorithm: Algorithm, like: Tensor) -> None:
        """`like` is a tensor of points."""
        values = {name: like.new_zeros(0) for name in ("y", "sem", "filled", "filled_sem")}
        self.algorithm = algorithm
        self.results = Results(U=like[:0].clone(), **values)
        self.model: UnitModel | None = None
        self.transform = CubeTransform()
        self.builds = 0

    @property
    def informative(self) -> bool:
        """Whether the model has anything to say about where to go."""
        return self.model is not None

    def observe(self, U: Tensor, y: Tensor, sem: Tensor) -> None:
        start = 0 if self.model is None else len(self.results)
        self.results.extend(len(y), U=U, y=y, sem=sem)
        if self.model is not None or not y.isnan().all():
            self._learn(start)

    def moments(self, U: Tensor) -> tuple[Tensor, Tensor]:
        """The model's mean and deviation at `n x dim` points, in the outcome's own units."""
        if self.model is None:
            return torch.full_like(U[:, 0], torch.nan), torch.full_like(U[:, 0], torch.nan)
        mean, deviation = self.model.moments(self.transform(U))
        return self.model.unstandardize(mean), deviation * self.model.scale

    def on_the_cube(self) -> PartitionedGP | None:
        """The model, in the coordinates of the plain unit cube."""
        if self.model is None:
            return None
        return as_botorch_model(self.model, self.algorithm.noise_variance)

    def _fill(self, start: int, screen: Callable[[Tensor], Tensor] | None) -> None:
        """Make stand-ins from `start` on: for failures, and for what `screen` turns into NaN."""
        results = self.results
        screen = screen or torch.clone
        results.filled[start:], results.filled_sem[start:] = screen(results.y[start:]), torch.nan
        if len(missing := results.filled[start:].isnan().nonzero()[:, 0] + start):
            results.filled[missing], results.filled_sem[missing] = impute(
                results.U, screen(results.y), missing
            )

    def _learn(self, start: int) -> None:
        """Bring the model up to date with the results from `start` on."""
        results, algorithm = self.results, self.algorithm
        self._fill(start, None)
        U, y = results.U[start:], results.filled[start:]
        var = results.sem[start:].square().nan_to_num(algorithm.noise_variance)
        data = U, y, var, torch.ones_like(y)
        if self.model is not None:
            self.model.add(*data)
            return
        logs = [math.log(algorithm.lengthscale)] * U.shape[-1]
        theta = U.new_tensor([*logs, 0.0, math.log(algorithm.noise_variance), 0.0])
        state = State.whole(theta, U.new_zeros(()), U.new_ones(()), fitted=False)
        state = state.scaled_for(y) if algorithm.standardize else state
        kernel = MATERN[algorithm.nu]
        self.model = UnitModel(state, data, algorithm.split, kernel, algorithm.standardize)
        self.builds += 1
