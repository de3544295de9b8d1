"""`SyncedSearch`: the way from a host's trials to an `Engine`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .engine import MAX_PENDING, Answer, Engine
from .problem import Point, Problem
from .related.runs import RelatedRun
from .report.recommendation import UNTRIED

Key = TypeVar("Key", bound=Hashable)


class Row(NamedTuple):
    """What a trial tells. None is an unknown value, and a row of nothing else is a failure."""

    x: Point  # an inactive column holds any value of its range
    y: tuple[float | None, ...]  # the objectives, and then the constraints
    variance: tuple[float | None, ...] | None = None
    recommendable: bool = True  # False for a trial that was stopped early: `y` is only a guess
    cost: float | None = None


class RelatedRows(NamedTuple):
    """What a related run tells. None is an unknown entry, and a `y` of nothing else a failure."""

    x: list[Sequence[float | None]]
    y: list[Sequence[float | None]]


class Estimate(NamedTuple, Generic[Key]):
    """A recommended point, with an entry in `mean` and `sem` for each outcome."""

    key: Key  # of the trial that it comes from
    x: list[float]
    mean: list[float]
    sem: list[float]
    feasible: bool  # False also if a constraint has never been measured


class SyncedSearch(Generic[Key]):
    """Keeps an `Engine` in step with a history of rows.

    New rows are appended. The search is built again when the problem or an old row changes.
    Rows near the ranges inform the model, within wider bounds. Only a row inside the ranges that
    obeys the constraints is ever recommended.

    Args:
        options: The further keywords of `Engine`.
    """

    _engine: Engine | None
    _wide: Problem  # with the ranges of the search
    _held: dict[int, float]  # columns that are wide only for the sake of old rows
    _keys: list[Key]  # in the search's order
    _unseen: list[Key]

    def __init__(self, problem: Problem, device: torch.device, options: Mapping[str, Any]) -> None:
        self.problem = problem
        self.device = device
        self._options = options
        self._rows: dict[Key, Row] = {}
        self._related: dict[str, tuple[Tensor, Tensor]] = {}
        self._fitted: tuple[Problem, list[RelatedRun]] | None = None
        self._forget()

    def describe(self, problem: Problem) -> None:
        """Go on with this problem. A changed one clears the rows and the related runs."""
        if problem != self.problem:
            self.problem = problem
            self._rows = {}
            self._related, self._fitted = {}, None
            self._forget()

    def check_related(self, runs: Mapping[str, RelatedRows]) -> dict[str, tuple[Tensor, Tensor]]:
        """The runs as tensors, or the error that the search would raise beside those it has."""
        checked = {}
        for name, (x, y) in runs.items():
            if not y:
                raise ValueError(f"the related run {name!r} has no result")
            checked[name] = self.tensor(x), self.tensor(y)
            others = len((self._related | checked).keys() - {name})
            self.engine.read_related(*checked[name], name, others)
        return checked

    def relate(self, runs: Mapping[str, RelatedRows]) -> None:
        """Take in related runs, all or none. Each replaces any that has its name."""
        if runs:
            self._related |= self.check_related(runs)
            self._engine = self._fitted = None

    def update(self, rows: Mapping[Key, Row | None]) -> None:
        """Take in new and changed rows. None removes one."""
        for key, row in rows.items():
            if (old := self._rows.get(key)) == row:
                continue
            if old is None:
                self._unseen.append(key)
            else:
                self._engine = None
            if row is None:
                del self._rows[key]
            else:
                self._rows[key] = row

    def replace(self, rows: Mapping[Key, Row]) -> None:
        """Take in the whole history."""
        self.update(dict.fromkeys(self._rows.keys() - rows.keys()) | dict(rows))
        if self._engine is None:
            self._rows = dict(rows)

    @property
    def engine(self) -> Engine:
        """The search, once it has seen every row."""
        # Detached while it changes: after an interruption it is rebuilt, not fed twice.
        engine, self._engine = self._engine, None
        if engine is None:
            self._forget()
        problem = self.problem
        new = {key: self._rows[key] for key in self._unseen}
        outside = {key for key, row in new.items() if not problem.holds(row.x)}
        far = {key for key in outside if not problem.is_near(new[key].x)}
        wide = self._wide.widened(new[key].x for key in outside - far)
        if engine is not None and wide is not self._wide:
            return self.engine
        if engine is None:
            self._wide = wide
            confined, self._held = problem.confined(wide)
            engine = Engine(confined, self.device, **self._options)
            self._give_related(engine)
        if kept := [key for key in new if key not in far]:
            allowed = [new[key].recommendable and key not in outside for key in kept]
            self._observe(engine, [new[key] for key in kept], allowed)
            self._keys += kept
        self._unseen = []
        self._engine = engine
        return engine

    def suggest(
        self,
        count: int,
        step: int,
        pending: Sequence[Point] = (),
        fixed: Mapping[int, float] | None = None,
        choices: Tensor | None = None,
    ) -> list[list[float]]:
        """The points of the trials numbered from `step` on."""
        engine = self.engine
        pending = [x for x in pending if self.problem.holds(x)]
        pending = pending[max(0, len(pending) + count - MAX_PENDING) :]
        X_pending = self.tensor(pending) if pending else None
        held = self._holding(fixed or {})
        X = engine.suggest(count, X_pending=X_pending, fixed=held, choices=choices, step=step)
        return X.tolist()

    @property
    def can_predict(self) -> bool:
        return self.engine.has_results() and self.engine.knows_the_full_level()

    @property
    def can_recommend(self) -> bool:
        return self.can_predict and self.engine.has_a_candidate()

    def best(self, fixed: Mapping[int, float] | None = None) -> Estimate[Key]:
        return self._estimates(self.engine.best(fixed and self._holding(fixed)))[0]

    def best_anywhere(self, fixed: Mapping[int, float]) -> Estimate[Key | None]:
        """The key is None for a point that does not come from a trial."""
        return self._estimates(self.engine.best(self._holding(fixed), anywhere=True))[0]

    def front(self, fixed: Mapping[int, float] | None = None) -> list[Estimate[Key]]:
        return self._estimates(self.engine.front(fixed and self._holding(fixed)))

    def predict(self, points: Sequence[Point]) -> tuple[Tensor, Tensor]:
        """`n x outcomes` estimates and errors. They are NaN beyond the search's bounds."""
        engine = self.engine
        X = self.tensor(points)
        inside = X.clamp(*engine.domain.bounds)
        beyond = (inside != X).any(-1, keepdim=True)
        mean, sem = engine.predict(inside)
        return mean.masked_fill(beyond, torch.nan), sem.masked_fill(beyond, torch.nan)

    def weights(self, outcome: int, columns: Sequence[str]) -> dict[str, dict[str, float]]:
        """Those of the related runs, and of the described ones of the `columns`, by name."""
        found = {kind: each[outcome].tolist() for kind, each in self.engine.weights().items()}
        shares = zip(columns, self.problem.columns, found["descriptors"], strict=True)
        return {
            "related": dict(zip(self._related, found["related"], strict=True)),
            "descriptors": {name: share for name, column, share in shares if column.descriptors},
        }

    def expected_costs(self, points: Sequence[Point]) -> list[float]:
        engine = self.engine
        return engine.costs(self.tensor(points).clamp(*engine.domain.bounds)).tolist()

    def on_the_cube(self, points: Sequence[Point]) -> Tensor:
        """The points as `engine.model()` takes them."""
        return self.engine.domain.encode_given(self.tensor(points))

    def making_room(self, points: Sequence[Point], held: list[int]) -> list[list[float]]:
        """The points, in which the columns that are not `held` give way to the constraints."""
        return self.engine.domain.making_room(self.tensor(points), held).tolist()

    def tensor(self, rows: Sequence[Sequence[Any]]) -> Tensor:
        return torch.from_numpy(np.array(rows, dtype=float)).to(self.device)  # None becomes NaN

    def _holding(self, fixed: Mapping[int, float]) -> dict[int, float]:
        """These fixed features, and those that keep a new point within the problem's ranges."""
        return self._held | dict(fixed)

    def _give_related(self, engine: Engine) -> None:
        """A search on the same ranges as the last takes over its runs, which are fitted already."""
        if self._fitted is None or self._fitted[0] != self._wide:
            named = enumerate(self._related.items())
            runs = [engine.read_related(X, Y, name, others) for others, (name, (X, Y)) in named]
            self._fitted = self._wide, runs
        engine.relate(*self._fitted[1])

    def _forget(self) -> None:
        self._engine = None
        self._wide = self.problem
        self._held = {}
        self._keys = []
        self._unseen = list(self._rows)

    def _observe(self, engine: Engine, rows: list[Row], allowed: list[bool]) -> None:
        unknown = (None,) * len(rows[0].y)
        X = self.tensor([row.x for row in rows])
        Y = self.tensor([row.y for row in rows])
        Yvar = self.tensor([row.variance or unknown for row in rows])
        costs = [row.cost for row in rows]
        cost = self.tensor([costs])[0] if any(costs) else None
        engine.observe(X, Y, Yvar, cost=cost, barred=~torch.tensor(allowed, device=self.device))

    def _estimates(self, found: Answer) -> list[Estimate[Any]]:
        self.engine.warn_of_wild_results(lambda row: f"trial {self._keys[row]}")
        objectives = len(self.problem.maximize)
        estimates = []
        for row, x, mean, sem in zip(*(tensor.tolist() for tensor in found), strict=True):
            key = None if row == UNTRIED else self._keys[row]
            feasible = all(limit <= 0 for limit in mean[objectives:])
            estimates.append(Estimate(key, x, mean, sem, feasible))
        return estimates
