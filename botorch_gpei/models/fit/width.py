"""How well cells of each width would predict: each row of a few of them, from the other rows.

A score is the log of the RMS error, plus a share of the log score. Lower is better.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from botorch_gpei.models.algebra import MEAN, Training, believed
from botorch_gpei.models.cells.splits import CapacitySplit, halos_for
from botorch_gpei.models.cells.unit import UnitModel
from botorch_gpei.models.tensor_table import chunks

_PRICE = 0.01  # the share of the error by which each wider halo must be better
_OPTIMISM = 10.0  # over a cell's rows: the share by which values fitted to them flatter its error
_CALIBRATION = 0.3  # the weight of the log score
_MOST_SURPRISE = 25.0  # squared deviations, so that no one row decides


class Probes:
    """Some narrow cells of a model, whose own rows are the ones to predict."""

    def __init__(self, model: UnitModel, cells: Tensor) -> None:
        self._model, self._cells = model, cells
        self._rows = model.cache.partition.cells.rows[cells, None]
        self._count = min(CapacitySplit.capacity, model.width)
        self._own = torch.arange(self._count, device=cells.device) < self._rows

    def scores(self, theta: Tensor, widest: float = math.inf) -> dict[int, float]:
        """For each halo up to the `widest`, if each of the cells had its row of `theta`."""
        cache, n = self._model.cache, self._model.num_rows
        halos = [halo for halo in halos_for(n) if halo <= widest]
        width = min(n, self._count + halos[-1])
        members = cache.partition.nearest(self._cells, width)
        sizes = self._rows + self._rows.new_tensor(halos)
        parts = []
        for part in chunks(torch.arange(len(theta), device=theta.device), 4 * width * width):
            data = cache.training_on(members[part])
            L, _ = data.factor(cache.kernel, theta[part], data.noise(theta[part], cache.floor))
            parts.append(_left_out(L, data, theta[part], sizes[part], self._count))
        errors, variances = map(torch.cat, zip(*parts, strict=True))
        return dict(zip(halos, self._scores(errors, variances), strict=True))

    def assess(self, one_gp: UnitModel) -> tuple[float, float]:
        """The score of a model of the same rows that has one cell, and its degrees of freedom.

        Those are given as a share of the rows. Few mean that the function is smooth for its noise.
        """
        cell, n = one_gp.all_cells(), one_gp.num_rows
        data, theta = one_gp.cache.training(cell), one_gp.state.theta
        found = _left_out(one_gp.factors(cell).L, data, theta, cell.new_full((1, 1), n), n)
        errors, variances = (each[0, 0] for each in found)
        freedom = 1 - (data.noise(theta, one_gp.cache.floor)[0] / variances).mean()
        rows = self._model.cache.partition.cells.members[self._cells, None, : self._count]
        return self._scores(errors[rows], variances[rows])[0], float(freedom)

    def _scores(self, errors: Tensor, variances: Tensor) -> list[float]:
        def mean(values: Tensor) -> Tensor:
            return values.masked_fill(~self._own.unsqueeze(-2), 0.0).sum((0, -1)) / self._own.sum()

        squares = errors.square()
        log_score = mean((squares / variances).clamp_max(_MOST_SURPRISE) + variances.log()) / 2
        return (mean(squares).clamp_min(1e-30).log() / 2 + _CALIBRATION * log_score).tolist()


def best_halo(scores: dict[int, float]) -> int:
    prices = {halo: _PRICE * place for place, halo in enumerate(scores)}
    return min(scores, key=lambda halo: scores[halo] + prices[halo])


def honest(score: float, halo: int) -> float:
    """The score that cells with values of their own would have on rows that their fit never saw."""
    return score + _OPTIMISM / (CapacitySplit.capacity + halo)


def _left_out(
    L: Tensor, data: Training, theta: Tensor, sizes: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The errors and variances (`k x s x count`) in predicting each of the first rows from others.

    Those others are the first `sizes` (`k x s`) rows. One Cholesky factor serves all sizes, since
    its leading blocks are their factors.
    """
    n = L.shape[-1]
    white = solve_triangular(L, (data.y - theta[:, MEAN:]).unsqueeze(-1), upper=False)[..., 0]
    root = solve_triangular(L, torch.eye(n, count, dtype=L.dtype, device=L.device), upper=False)
    used = torch.arange(n, device=L.device) < sizes.unsqueeze(-1)
    used = (used & believed(white, sizes[:, 0]).unsqueeze(-2)).to(L)
    alpha = (used * white.unsqueeze(-2)) @ root
    variances = (used @ root.square_()).reciprocal_()
    return alpha * variances, variances
