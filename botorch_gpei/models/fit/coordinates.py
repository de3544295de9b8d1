"""Maps of the inputs whose parameters a fit can learn."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from botorch_gpei.models.cube_transform import log_warp, nonzero

_STEEPEST = 14.0  # of a stretch: one end is stretched a million times as much as the other
_CUBIC = 3.0


@dataclass(frozen=True)
class InputWarps:
    """A stretch for each of `columns`. It is cubic in its parameter, to give it a heavy tail.

    Attributes:
        base: `k x p`, the stretches at which the parameters are 0. None is the plain scale.
    """

    columns: Tensor
    base: Tensor | None = None

    def stretch(self, parameters: Tensor) -> Tensor:
        stretch = parameters + _CUBIC * parameters**3
        stretch = stretch if self.base is None else stretch + self.base
        return nonzero(stretch.clamp(-_STEEPEST, _STEEPEST))

    def of_all(self, parameters: Tensor, d: int) -> Tensor:
        """One GP's stretch of each of its `d` columns, as `CubeTransform` takes it."""
        stretch = self.stretch(parameters).flatten()
        return nonzero(parameters.new_zeros(d).index_copy(0, self.columns, stretch))

    def of(self, versions: Tensor | list[int]) -> InputWarps:
        return self if self.base is None else InputWarps(self.columns, self.base[versions])

    def __call__(self, U: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        stretch = self.stretch(parameters).unsqueeze(-2)
        u = U[..., self.columns]
        v = log_warp(u, stretch)
        slope = (u * stretch.exp() / (1 + u * stretch.expm1()) - v) / stretch
        rate = 1 + 3 * _CUBIC * parameters.square()
        return U.index_copy(-1, self.columns, v), slope * rate.unsqueeze(-2)


@dataclass(frozen=True)
class SmallRotations:
    """Each parameter adds `size` (`k x p`) times one of `sources` to one of `columns`."""

    sources: Tensor
    columns: Tensor
    size: Tensor

    def matrix(self, parameters: Tensor, d: int) -> Tensor:
        matrix = parameters.new_ones(len(parameters), d).diag_embed()
        matrix[:, self.sources, self.columns] = parameters * self.size
        return matrix

    def of(self, versions: Tensor | list[int]) -> SmallRotations:
        return SmallRotations(self.sources, self.columns, self.size[versions])

    def __call__(self, U: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        slope = U[..., self.sources] * self.size.unsqueeze(-2)
        return U @ self.matrix(parameters, U.shape[-1]), slope


# Each has `p` parameters, which are 0 for the identity. A call returns the `k x n x d` mapped
# points, and the `k x n x p` rates at which each parameter moves its column.
Warp = InputWarps | SmallRotations
