"""The tensor side of the loop: float64, the unit cube and maximisation."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..acquisition.base import MomentAcquisition
from ..models.partitioned import PartitionedGP
from ..models.queries import project
from ..models.table import Table
from ..optim.candidates import best_candidate
from ..optim.search import CellSearch, Effort
from .algorithms import Algorithm
from .failures import impute
from .space import Space


@dataclass(frozen=True)
class Request:
    """What is known when a point is asked for."""

    number: int
    generator: torch.Generator
    pending: Tensor | None  # p x d
    candidates: Tensor | None  # c x d; if given, the answer is one of them

    def allows(self, U: Tensor) -> bool:
        """Whether `U` differs from every pending point."""
        return self.pending is None or bool((self.pending - U).abs().amax(-1).amin() > 1e-6)


class Strategy:
    """The paper's loop: one random point, then the acquisition's maximum under a fixed kernel.

    `results` has a row for each finished trial: its `number`, `U`, `y` (NaN for a failure) and
    `sem` (NaN if unknown); `filled` and `filled_sem`, the same with stand-ins for failures; and a
    count of `visits` for the use of subclasses.
    """

    def __init__(self, space: Space, algorithm: Algorithm, device: torch.device) -> None:
        self.space, self.algorithm = space, algorithm
        self.bounds = torch.zeros(2, space.dim, dtype=torch.float64, device=device)
        self.bounds[1] = 1
        none = self.bounds[:0, 0]
        values = {name: none.clone() for name in ("y", "sem", "filled", "filled_sem", "visits")}
        self.results = Table(U=self.bounds[:0].clone(), number=none.long(), **values)
        self.successes = 0
        self.model: PartitionedGP | None = None

    def observe(self, U: Tensor, y: Tensor, sem: Tensor, number: Tensor) -> None:
        start = len(self.results)
        self.results.extend(len(y), U=U, y=y, sem=sem, number=number)
        self.successes += len(y) - int(y.isnan().sum())
        if self.successes:
            start = 0 if self.model is None else start
            self._fill(start, self._trusted())
            self._learn(start)

    def propose(self, request: Request) -> Tensor:
        if self.model is None:
            return self.explore(request, tries=1 if request.pending is None else 32)
        acquisition = self.algorithm.acquisition(self.model, request.pending)
        U = self._maximise(acquisition, request)
        return self.explore(request) if U is None else U

    def recommend(self) -> tuple[int, float, float]:
        """The number of the trial with the best posterior mean, that mean, and its deviation."""
        assert self.model is not None
        results, bank = self.results, self.model._bank
        if self.successes == len(results):
            index = (results.U - bank.leader()[0]).abs().amax(-1).argmin(0, keepdim=True)
        else:
            index = (~results.y.isnan()).nonzero()[:, 0]
        mean, deviation = moments(self.model, results.U[index])
        best = mean.argmax()
        return int(results.number[index[best]]), float(mean[best]), float(deviation[best])

    def unwarp(self, z: Tensor) -> Tensor:
        """From the model's outputs to those of `results`."""
        return z

    def explore(self, request: Request, tries: int = 32) -> Tensor:
        """Of `tries` random points, the one farthest from those evaluated or pending."""
        device = self.bounds.device
        if request.candidates is None:
            U = self.bounds.new_empty(tries, self.space.dim).uniform_(generator=request.generator)
            U = self.space.snap(U)
        else:
            count = len(request.candidates)
            order = torch.randperm(count, generator=request.generator, device=device)
            U = request.candidates[order[:tries]]
        seen = self.results.U[:: 1 + len(self.results) // 4096]
        room = torch.cdist(U, seen).amin(-1) if len(seen) else torch.ones_like(U[:, 0])
        if request.pending is not None:
            apart = torch.cdist(U, request.pending).amin(-1)
            room = room.minimum(apart) + 1e-3 * apart
        return U[room.argmax(0, keepdim=True)][0]

    def _trusted(self) -> Tensor:
        """The results, with NaN for those that are to get a stand-in."""
        return self.results.y

    def _fill(self, start: int, y: Tensor) -> None:
        results = self.results
        stand_ins = impute(results.U, y, results.sem, start)
        results.filled[start:], results.filled_sem[start:] = stand_ins

    def _learn(self, start: int) -> None:
        """Bring the model up to date with the results from `start` on."""
        results, algorithm = self.results, self.algorithm
        by_row = not results.sem.isnan().all()  # with any known noise, every row carries its own
        if self.model is not None and by_row != (self.model.noise_variance is None):
            self.model, start = None, 0
        U, Y = results.U[start:], results.filled[start:, None]
        Yvar = results.sem[start:, None].square().nan_to_num(algorithm.noise_variance)
        if self.model is not None:
            self.model.update(U, Y, Yvar if by_row else None)
            return
        self.model = PartitionedGP(
            U,
            Y,
            Yvar if by_row else None,
            bounds=self.bounds,
            split=algorithm.split,
            covar_module=algorithm.kernel(),
            noise_variance=None if by_row else algorithm.noise_variance,
            standardize=algorithm.standardize,
        )

    def _effort(self, request: Request) -> Effort:
        return Effort(restarts=6, raw_samples=384, iterations=6)

    def _maximise(
        self,
        acquisition: MomentAcquisition,
        request: Request,
        box: Tensor | None = None,
        least: float = -math.inf,
    ) -> Tensor | None:
        """The best allowed point; None if it is pending or scores no more than `least`."""
        if request.candidates is None:
            snap = None if self.space.continuous else self.space.snap
            U, value = CellSearch(
                acquisition, self._effort(request), request.generator, box, snap
            ).best()
        else:
            U, value = best_candidate(acquisition, request.candidates, request.generator, box)
        return U if value > least and request.allows(U) else None


def moments(model: PartitionedGP, U: Tensor) -> tuple[Tensor, Tensor]:
    """Posterior mean and deviation at `m x d` points of a model on the unit cube, with no floor."""
    bank = model._bank
    mean, variance = project(bank, U, bank.partition.locate(U))
    return mean * bank.scale + bank.shift, variance.sqrt() * bank.scale
