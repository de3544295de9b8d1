"""One GP on the results around the incumbent, whatever cells they lie in.

Cells near an optimum shrink until noise swamps what each of them can see. The local model reaches
out until it holds enough results that stand clear of the noise, and pools them into a fixed number
of rows, so that its cost stays flat while its estimate keeps improving. Its axes follow a valley.

It leaves related runs out. They know the broad shape, and their detail would hold the search at
their own optimum.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_gpei.models.algebra import LENGTHSCALE
from botorch_gpei.models.cells.state import State
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.cube_transform import CubeTransform
from botorch_gpei.models.fit.fitting import fit_cells, from_fit
from botorch_gpei.models.kernels import RationalQuadratic
from botorch_gpei.models.tensor_table import add_at, chunks, spaced

from .global_fit import SAMPLE_ROWS, GlobalFit
from .inputs import InputKinds
from .local_fit import LocalFit, fit_local
from .noise import NoiseFeatures
from .results import Sample
from .warps import OutputWarp

CLEAR_OF_NOISE = 5.0  # noise deviations, beyond which a result tells of the shape
_CLEAR_RESULTS = 8, 40  # how many such results it needs: for each parameter, and besides
_MOST_RESULTS = 16_384
_KERNEL = RationalQuadratic()  # smoother than the cells' Matern, as most optima are


class Incumbent(NamedTuple):
    """The observed point with the best mean, and what is known around it."""

    point: Tensor
    metric: Tensor  # dim x dim; its product with a warped step gives that step in lengthscales
    noise: Tensor  # the deviation


class LocalModel:
    """A one-cell `model`, in the coordinates of `transform`, of the results `near` the incumbent.

    Args:
        results: All results, in the units of the linear `warp`.
        global_fit: The fit whose input warp and noisy places this one takes over.
        rows: The most rows in the model.
        earlier: A fit to start from.
    """

    def __init__(
        self,
        results: Sample,
        warp: OutputWarp,
        incumbent: Incumbent,
        global_fit: GlobalFit,
        kinds: InputKinds,
        rows: int,
        exact: bool,
        earlier: LocalFit | None,
    ) -> None:
        n, d = results.U.shape
        self.warp = warp
        self._input_warp = global_fit.transform
        self._centre = self._input_warp(incumbent.point)
        self._metric = incumbent.metric
        distance, near = self.distance(results.U).topk(min(n, _MOST_RESULTS), largest=False)
        y = results.y[near]
        deviation = results.filled_sem[near].nan_to_num().maximum(incumbent.noise)
        level = y[: d + 2].sort().values[(min(n, d + 2) - 1) // 2]
        clear = (y - level).abs() > CLEAR_OF_NOISE * deviation
        each, more = _CLEAR_RESULTS
        count = min(len(near), int((clear.cumsum(0) < each * kinds.free + more).sum()) + 1)
        self.near = near[:count]
        self.radius = float(distance[count - 1]) if count < n else torch.inf
        sample = results.take(self.near)
        few = sample.take(spaced(count, max(SAMPLE_ROWS, rows // 2), near.device))
        # Were the gap measured from the luckiest result, bad luck would count as noisier than good.
        top = (level - 2 * incumbent.noise).clamp_max(few.y.max())
        direction = global_fit.noise_direction
        origin = None if direction is None else incumbent.point
        self._features = NoiseFeatures.of(few.sem, origin, kinds.noisy, direction)
        self._top = top
        steps = self._input_warp(few.U) - self._centre
        self.local_fit = fit_local(
            _KERNEL, few, steps, (top - few.y).clamp_min(0), self._features, kinds, exact, earlier
        )
        self.transform, state = self._place(sample.U)
        data = self._rows(sample)
        anchors = spaced(count, rows, near.device)
        self.model = self._built(state, tuple(column[anchors] for column in data), len(few.y))
        if count > rows:
            data = *self._pooled(data[0], data[1], data[3], data[0][anchors]), *data[2:]
            self.model = self._built(state, data, len(few.y))
        if count > len(few.y):
            fit_cells(self.model, self.model.all_cells(), 3, anchored=True)

    @property
    def noise(self) -> Tensor:
        """The noise deviation of the good results."""
        return self.model.noise(self.model.all_cells())[0] * self.model.scale

    def ranked(self) -> tuple[Tensor, Tensor, Tensor]:
        """The model's points, their standardised means (-inf pads), and the place of the best."""
        model = self.model
        cell = self.model.all_cells()
        points, means = (part[0] for part in model.own_points(cell))
        handicap = self.handicap(model.own_results(cell)[0]) / model.scale
        return points, means, (means - handicap).argmax(0, keepdim=True)

    def handicap(self, y: Tensor) -> Tensor:
        """The noise that grows with the gap to the best. The mean may stray by as much."""
        return self.local_fit.relative_noise * (self._top - y).clamp_min(0)

    def incumbent(self) -> tuple[Incumbent, Tensor]:
        """This model's own incumbent, and its mean."""
        points, means, best = self.ranked()
        metric = self.local_fit.axes / self.local_fit.state.theta[0, LENGTHSCALE].exp()
        incumbent = Incumbent(self.transform.invert(points[best][0]), metric, self.noise)
        return incumbent, self.model.unstandardize(means[best][0])

    def distance(self, U: Tensor) -> Tensor:
        return ((self._input_warp(U) - self._centre) @ self._metric).norm(dim=-1)

    def covers(self, U: Tensor) -> Tensor:
        inside = self.distance(U) <= self.radius
        if self.transform.matrix is None:
            return inside
        return inside & ((self.transform(U) - 0.5).abs().amax(-1) <= 0.5)

    def update(self, results: Sample) -> None:
        if len(inside := self.covers(results.U).nonzero()[:, 0]):
            self.model.add(*self._rows(results.take(inside)))

    def noise_factor(self, sample: Sample) -> Tensor:
        """The results' noise variances, as multiples of that of the good ones."""
        return self.local_fit.noise_factor(self._features(sample), self.handicap(sample.y))

    def _rows(self, sample: Sample) -> tuple[Tensor, ...]:
        return (
            self.transform(sample.U),
            sample.y,
            sample.filled_sem.square(),
            self.noise_factor(sample),
        )

    def _built(self, state: State, data: tuple[Tensor, ...], fitted_on: int) -> UnitModel:
        return from_fit(state, data, None, _KERNEL, fitted_on)

    def _place(self, U: Tensor) -> tuple[CubeTransform, State]:
        """Coordinates along the fitted axes, with `U` well inside the cube; and the fit there."""
        local_fit, state = self.local_fit, self.local_fit.state
        if not local_fit.rotated:
            return self._input_warp, state
        farthest = (self._input_warp(U) - self._centre).norm(dim=-1).max().clamp_min(1e-9)
        size = 2 * (3 * farthest).clamp_max(len(self._centre) ** 0.5)
        matrix = local_fit.axes / size
        theta = state.theta[0].clone()
        theta[LENGTHSCALE] -= size.log()
        offset = 0.5 - self._centre @ matrix
        transform = replace(
            self._input_warp, matrix=matrix, inverse=local_fit.axes.T * size, offset=offset
        )
        return transform, State.whole(theta, state.shift, state.scale)

    def _pooled(self, V: Tensor, y: Tensor, factor: Tensor, anchors: Tensor) -> tuple[Tensor, ...]:
        """Move each result to the weighted middle of those with the same nearest anchor.

        They become replicates, which the model pools. The move is along the anchors' fit, and as it
        averages to zero in a group, that fit only has to be right about curvature.
        """
        cell = self.model.all_cells()
        scale, factors = self.model.lengthscale(cell), self.model.factors(cell)
        Z, centres = (V - anchors[0]) / scale, (anchors - anchors[0]) / scale
        group = torch.cat([torch.cdist(z, centres).argmin(-1) for z in chunks(Z, len(anchors))])
        weighted = torch.cat([V, torch.ones_like(V[:, :1])], -1) / factor.unsqueeze(-1)
        sums = add_at(weighted.new_zeros(len(anchors), V.shape[-1] + 1), group, weighted)
        middles = (sums[:, :-1] / sums[:, -1:]).nan_to_num_()
        points = chunks(torch.cat([V, middles]), len(anchors))
        fitted = torch.cat([factors.mean(part[None])[0] for part in points]) * self.model.scale
        return middles[group], y - fitted[: len(V)] + fitted[len(V) :][group]
