"""First points of a constrained region, from SciPy's solvers and a hit-and-run walk."""

from __future__ import annotations

import warnings

import numpy as np
import torch
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint, linprog, milp, minimize
from torch import Tensor

from .columns import Steps
from .constraints import Constraints
from .encoding import Encoding

_BURN_IN = 32  # steps
_PARALLEL = 1e-12  # a direction that nears a face more slowly than this runs along it


class Polytope:
    """Some linear `rows` as `A z >= b` or `== b`, where `z` spans each moving column by [0, 1].

    The point `x` says which columns are absent, and gives the terms that come from tables.
    """

    def __init__(self, cube: Encoding, constraints: Constraints, rows: Tensor, x: Tensor) -> None:
        self.cube = cube
        low, high = cube.ends
        present = constraints.present(x[None])
        A = constraints.A[rows] * present
        self.columns: list[int] = ((A != 0).any(0) & (low < high)).nonzero()[:, 0].tolist()
        self.low, self.span = low[self.columns], (high - low)[self.columns]
        room = constraints.margin(low[None])[0, rows]
        corner = x.clone()
        corner[self.columns] = self.low
        A = A[:, self.columns] * self.span
        b = -constraints.sums(corner[None], present)[0, rows]
        norm = A.norm(dim=-1)
        b = torch.where((norm == 0) & (b.abs() <= room), 0.0, b)
        norm = torch.where(norm > 0, norm, b.abs().clamp_min(1e-300))
        self.A = (A / norm[:, None]).cpu().numpy()
        self.b = (b / norm).cpu().numpy()
        self.equal = constraints.equal[: constraints.linear][rows].cpu().numpy()

    def sample(self, count: int) -> Tensor | None:
        """`count x columns` values, without regard to grids. None if there is no interior."""
        n = len(self.columns)
        equal = self.equal
        if not n:
            return None
        G = np.vstack([-self.A[~equal], -np.eye(n), np.eye(n)])
        h = np.concatenate([-self.b[~equal], np.zeros(n), np.ones(n)])
        basis = null_space(self.A[equal]) if equal.any() else np.eye(n)
        ball = linprog(  # the largest that fits
            np.append(np.zeros(n), -1.0),
            np.column_stack([G, np.linalg.norm(G @ basis, axis=-1)]),
            h,
            np.column_stack([self.A[equal], np.zeros(equal.sum())]),
            self.b[equal],
            bounds=(0, 1),
        )
        if not ball.success or ball.x[-1] < 1e-9 or not basis.size:
            return None
        centre = ball.x[:-1]
        steps = _hit_and_run(G @ basis, h - G @ centre, count, thinning=min(1 + n // 2, 8))
        return self._values(centre + steps @ basis.T)

    def solve(self) -> Tensor | bool:
        """Values for the columns, on their grids; False if there are none, True if unknown."""
        if not self.columns:
            return bool(np.all(np.where(self.equal, np.abs(self.b), self.b) <= 0))
        # z = E v, where v has a real, a number of steps, or a flag for each listed value.
        blocks = []
        tops = []
        whole = []
        flagged = []
        for place, i in enumerate(self.columns):
            grid = self.cube.grids.get(i)
            if grid is None or isinstance(grid.values, Steps):
                top = 1 if grid is None else grid.count - 1
                weights = np.array([1 / top])
            else:
                top = 1
                weights = ((grid.values - self.low[place]) / self.span[place]).cpu().numpy()
                flagged.append(place)
            blocks.append(np.outer(np.arange(len(self.columns)) == place, weights))
            tops += [top] * len(weights)
            whole += [grid is not None] * len(weights)
        E = np.hstack(blocks)
        owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
        gain = min(max(tops), 1e6)  # so that a step is large beside the solver's tolerance
        b = self.b * gain
        rows = [LinearConstraint(self.A @ E * gain, b, np.where(self.equal, b, np.inf))]
        rows += [LinearConstraint((owner == place).astype(float), 1, 1) for place in flagged]
        found = milp(
            np.zeros(len(tops)),
            integrality=whole,
            bounds=Bounds(0, np.array(tops, dtype=float)),
            constraints=rows,
            options={"node_limit": 10_000},
        )
        return found.status != 2 if found.x is None else self._values(E @ found.x)

    def _values(self, z: np.ndarray) -> Tensor:
        return self.low + self.span * torch.from_numpy(z).to(self.low).clamp(0, 1)


def descend(cube: Encoding, constraints: Constraints, x: Tensor) -> Tensor:
    """From a point `x`, one where the least slack is as large as SLSQP can make it."""
    columns = constraints.columns
    low, high = cube.ends[:, constraints.columns]
    applies = ~constraints.waived(x[None])[0]
    equal = constraints.equal[applies].cpu().numpy()

    def point(z: np.ndarray) -> Tensor:
        X = x.clone()
        X[columns] = torch.lerp(low, high, torch.from_numpy(z[:-1]).to(x).clamp(0, 1))
        return X

    def slack(z: np.ndarray) -> np.ndarray:
        return constraints.slack(point(z)[None])[0, applies].nan_to_num(-1e6).cpu().numpy()

    start = np.append(((x[columns] - low) / (high - low)).nan_to_num(0.0).cpu().numpy(), -1.0)
    unit = np.abs(slack(start)) + 1e-9
    rows = [{"type": "ineq", "fun": lambda z: (slack(z) / unit)[~equal] - z[-1]}]
    rows += [{"type": "eq", "fun": lambda z: slack(z)[equal]}] * bool(equal.any())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        found = minimize(
            lambda z: -z[-1],
            start,
            method="SLSQP",
            bounds=[(0, 1)] * len(columns) + [(None, 1)],
            constraints=rows,
            options={
                "maxiter": 50,
                "ftol": 1e-12,
                "eps": torch.finfo(constraints.dtype).eps ** 0.5,
            },
        )
    return point(np.nan_to_num(found.x))


def _hit_and_run(faces: np.ndarray, room: np.ndarray, count: int, thinning: int) -> np.ndarray:
    """Uniform points with `faces @ x <= room`, by a walk from the origin, which is inside.

    BoTorch's `sample_polytope` reseeds the global generator, from which other threads may draw.
    """
    length = _BURN_IN + count * thinning
    first, second = (torch.Generator().manual_seed(seed) for seed in (0, 1))
    shares = torch.rand(length, generator=first, dtype=torch.float64, device="cpu").numpy()
    size = length, faces.shape[-1]
    directions = torch.randn(size, generator=second, dtype=torch.float64, device="cpu").numpy()
    x = np.zeros(faces.shape[-1])
    walk = np.empty_like(directions)
    for step, (direction, share) in enumerate(zip(directions, shares, strict=True)):
        slack = (room - faces @ x).clip(min=0)
        rates = faces @ direction
        ahead = (slack[rates > _PARALLEL] / rates[rates > _PARALLEL]).min()
        behind = (slack[rates < -_PARALLEL] / rates[rates < -_PARALLEL]).max()
        x = walk[step] = x + (behind + share * (ahead - behind)) * direction
    return walk[_BURN_IN::thinning]
