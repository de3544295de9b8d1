"""Which evaluations are made at a cheap level.

Every point is chosen for its promise at the full level. Some are then lowered to a cheap one, as
far as an allowance goes. The allowance is large where the levels agree, and vanishes where not.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from botorch_gpei.models.kernels import Matern52
from botorch_gpei.search.cheap.costs import CostModel
from botorch_gpei.search.cheap.levels import Level, Levels
from botorch_gpei.search.cheap.pairs import Pairs
from botorch_gpei.search.domain.domain import Domain
from botorch_gpei.search.surrogate.outcomes import Outcomes

from .cycle import CyclingPolicy
from .repeats import is_on_offer
from .request import Request, Requests

# The allowance, in full evaluations: at the start, and times the root of their number. Cheap
# results show the broad shape, so they are worth most early.
_LEAD, _GROWTH = 4.0, 0.5
_USUAL_PARAMETERS = 8  # the allowance goes by the root of their number
_LEAST_PRICE = 1 / 16  # of a full evaluation; or a free level would put off the full one for ever
_PRESUMED = 0.9  # the correlation of two levels, before there are results to tell
_DOUBTFUL = 0.8  # below this correlation by the kernels, pairs of results have to decide
_CHECKS = 5  # so many pairs
FINISH = 1 / 3  # of a budget, which is spent at the full level


@dataclass
class LevelChoice:
    """For one batch.

    Attributes:
        domain: The whole domain, or its part with the features that the caller has fixed.
        at_full: Its part at the full level.
    """

    policy: CyclingPolicy
    outcomes: Outcomes
    levels: Levels
    costs: CostModel
    pairs: Pairs
    domain: Domain
    at_full: Domain
    budget: int | None

    def batch(self, requests: Requests, count: int) -> Tensor:
        first = requests(0, [])
        full, cheap = self._counts(first.pending)
        plan = self._plan(first, count, full, cheap)
        chosen: dict[int, Tensor] = {}
        for level in dict.fromkeys(sorted(plan, key=lambda level: level is not None)):
            places = [place for place, each in enumerate(plan) if each == level]
            for point in self._checks(first, full)[: len(places)] if level is None else ():
                chosen[places.pop(0)] = point
            if places:
                turn = full if level is None else sum(cheap.values())
                U = self._group(requests, places, [*chosen.values()], level, turn)
                chosen |= zip(places, U, strict=True)
        return torch.stack([chosen[place] for place in range(count)])

    def _counts(self, pending: Tensor | None) -> tuple[int, Counter[int]]:
        """How many results and pending points lie at the full level, and nearest each cheap one."""
        U = self.outcomes.points.U
        U = U if pending is None else torch.cat([U, pending])
        X = self.domain.decode(U)
        lowered = X[~self.levels.is_full(X)]
        if not (len(lowered) and self.levels.cheap):
            return len(X) - len(lowered), Counter()
        there = (self.domain.encode(self.levels.moved(lowered, each)) for each in self.levels.cheap)
        here = self.domain.encode(lowered)
        gaps = torch.stack([(each - here).norm(dim=-1) for each in there])
        return len(X) - len(lowered), Counter(gaps.argmin(0).tolist())

    def _plan(self, first: Request, count: int, full: int, cheap: Counter[int]) -> list[int | None]:
        """For each place of the batch, the number of a cheap level or None."""
        cheap = cheap.copy()
        room, has_full = self._on_offer(first)
        plan: list[int | None] = []
        for step in range(first.step, first.step + count):
            level = self._level(step, full, cheap) if self._lowers and room > 0 else None
            level = 0 if level is None and not has_full else level
            plan.append(level)
            if level is None:
                full += 1
            else:
                cheap[level] += 1
                room -= 1
        return plan

    def _level(self, step: int, full: int, cheap: Counter[int]) -> int | None:
        finishing = self.budget is not None and (1 - FINISH) * self.budget < step + 1 <= self.budget
        if finishing or self.pairs.reading.ignored or not self.levels.cheap:
            return None
        prices = self._prices
        if step < len(self.policy.design):
            return min(range(len(prices)), key=prices.__getitem__)
        if self._in_doubt:
            return None
        # What a result explains of a full one's variance, beyond what its price would buy there.
        worth = [
            (correlation**2 - price) / (1 - price) if price < 1 else 0.0
            for correlation, price in zip(self._correlations, prices, strict=True)
        ]
        best = max(range(len(worth)), key=lambda i: worth[i] / (1 + cheap[i]) / prices[i])
        # A category is more to learn than a number, so its columns count, up to a point.
        size = max(self.at_full.free, min(self.at_full.dim, _USUAL_PARAMETERS))
        scale = math.sqrt(size / _USUAL_PARAMETERS)
        allowance = max(worth) * scale * (_LEAD + _GROWTH * math.sqrt(full))
        spent = sum(prices[i] * n for i, n in cheap.items())
        return best if full and spent < allowance else None

    def _on_offer(self, request: Request) -> tuple[float, bool]:
        """How many new points there are at cheap levels, and whether there is a full one."""
        if request.choices is None or not self._lowers:
            return math.inf, True
        full = self._is_full(request.choices)
        return int((~self.outcomes.tried(request.choices[~full])).sum()), bool(full.any())

    def _checks(self, request: Request, full: int) -> list[Tensor]:
        """Cheap points to evaluate in full: first the best; in doubt, some from all over."""
        if not self.outcomes.informative:
            return []
        if not full and request.price is None:  # or the best may be too dear
            U = self.outcomes.incumbent()[None]
        elif full and self._in_doubt:
            U = self.pairs.lacking
            U = U if request.price is None else U[request.price(U).argsort(stable=True)]
            U = U[: _CHECKS - self.pairs.size]
        else:
            return []
        request = replace(request, domain=self.at_full)
        return [point for point in U if request.allows(point) and is_on_offer(point, request)]

    def _group(
        self,
        requests: Requests,
        places: list[int],
        others: list[Tensor],
        level: int | None,
        turn: int,
    ) -> Tensor:
        """The points of these places, at one level. The `others` of the batch are pending."""

        def ask(place: int, chosen: Sequence[Tensor]) -> Request:
            request = requests(places[place], [*others, *chosen])
            request = replace(request, domain=self.at_full, turn=turn + place)
            return self._in_full(request) if level is None else self._to_be_lowered(request)

        U = self.policy.batch(self.outcomes, ask, len(places))
        return U if level is None else self._lowered(U, level, requests(0, others))

    def _in_full(self, request: Request) -> Request:
        if request.choices is None or not self._lowers:
            return request
        return replace(request, choices=request.choices[self._is_full(request.choices)])

    def _to_be_lowered(self, request: Request) -> Request:
        """Points that were tried cheaply count as pending: a second try would tell little."""
        outcomes = self.outcomes
        pending = outcomes.raised[~outcomes.at_the_full_level]
        if request.pending is not None:
            pending = torch.cat([pending, self._raised(request.pending)])
        request = replace(request, pending=pending if len(pending) else None)
        if (U := request.choices) is None:
            return request
        U = U[~self._is_full(U)]
        new = ~outcomes.tried(U)
        return request.among(self._raised(U[new] if new.any() else U))

    def _lowered(self, U: Tensor, level: int, request: Request) -> Tensor:
        """A point stays where a constraint forbids the level, or where it would be a repeat."""
        X = self.levels.moved(self.domain.decode(U), self.levels.cheap[level])
        low = self.domain.encode(X)
        if request.choices is None:
            tried = self.outcomes.tried
            return torch.where((self.domain.allows(X) & ~tried(low) & ~tried(U))[:, None], low, U)
        offered = request.choices[~self._is_full(request.choices)]
        elsewhere = torch.cdist(U, self._raised(offered), p=torch.inf) > 1e-6
        distance = torch.cdist(low, offered) + self.domain.dim * self.outcomes.tried(offered)
        return offered[distance.masked_fill(elsewhere, torch.inf).argmin(-1)]

    def _raised(self, U: Tensor) -> Tensor:
        return self._moved(U, self.levels.full)

    def _moved(self, U: Tensor, level: Level) -> Tensor:
        return self.domain.encode(self.levels.moved(self.domain.decode(U), level))

    def _is_full(self, U: Tensor) -> Tensor:
        return self.levels.is_full(self.domain.decode(U))

    @cached_property
    def _lowers(self) -> bool:
        """Whether the levels are the search's to choose."""
        return self.domain.fixed.keys().isdisjoint(self.levels.full)

    @cached_property
    def _in_doubt(self) -> bool:
        """Whether pairs of results have yet to show how far the levels agree."""
        doubted = self.pairs.reading.ignored or max(self._correlations, default=1) < _DOUBTFUL
        return doubted and self.pairs.size < _CHECKS and len(self.pairs.lacking) > 0

    @cached_property
    def _typical(self) -> Tensor:
        """Points at the full level, at which the levels are compared."""
        return self.at_full.sample(32, torch.Generator(self.domain.bounds.device).manual_seed(0))

    @cached_property
    def _prices(self) -> list[float]:
        """The cheap levels' costs, as shares of the full one's."""
        U = self._typical
        in_full = self.costs.log_at(U)
        logs = (self.costs.log_at(self._moved(U, level)) - in_full for level in self.levels.cheap)
        return [max(float(each.mean().exp()), _LEAST_PRICE) for each in logs]

    @cached_property
    def _correlations(self) -> list[float]:
        """Of each cheap level with the full one. A kernel understates it if their scales differ."""
        return [max(each, self.pairs.correlation or 0) for each in self._by_the_kernels]

    @cached_property
    def _by_the_kernels(self) -> list[float]:
        """The same, by the objectives' models at the incumbent."""
        outcomes = self.outcomes
        if not outcomes.informative or outcomes.at_the_full_level.all():
            return [_PRESUMED] * len(self.levels.cheap)
        U = outcomes.incumbent()[None]
        U = torch.cat([U, *(self._moved(U, level) for level in self.levels.cheap)])
        found = []
        for model, transform, _ in outcomes.models()[: outcomes.objectives]:
            V = transform(U)
            Z = V / model.lengthscale(model.locate(V[:1]))
            found.append(Matern52()(Z[:1], Z[1:])[0])
        return torch.stack(found).mean(0).tolist()
