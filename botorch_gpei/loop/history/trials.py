"""A run's trials, in memory and in its file."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

from botorch_gpei.loop.setup import Setup
from botorch_gpei.loop.space.space import Params
from botorch_gpei.loop.trial import Trial

from .interrupts import uninterrupted
from .related import Related
from .run_file import RunFile, StorageError


class TrialHistory:
    """Trials reach the file, if there is one, before they are kept here.

    Attributes:
        trials: Every trial, in order of number.
        waiting: The pending trials inside the space, by number.
        outside: The numbers of the trials outside the space.
        changes: The number of a trial for each time that its result or its state changed.
        metrics: The names of the outcomes that are only recorded, as the keys of a dict.
        texts: The same for the texts among the results.
        measured: The names of the outcomes that some trial has had.
        replaced: The earlier states of the trials whose point or result was changed, by number.
        related: The related runs, by name.
    """

    def __init__(
        self,
        setup: Setup,
        file: RunFile | None,
        stored: Sequence[Trial] = (),
        replaced: Sequence[Trial] = (),
        related: Mapping[str, Related] | None = None,
    ) -> None:
        self.setup = setup
        self.file = file
        self.limit = setup.configured().limit
        self.trials: list[Trial] = []
        self.waiting: dict[int, Trial] = {}
        self.outside: set[int] = set()
        self.changes: list[int] = []
        self.metrics: dict[str, None] = {}
        if (metric := setup.costs.metric) is not None and metric not in setup.outcomes.places:
            self.metrics[metric] = None
        self.texts: dict[str, None] = {}
        self.measured: set[str] = set()
        self.replaced: dict[int, list[Trial]] = {}
        for trial in file.replaced if file else replaced:
            self.replaced.setdefault(trial.number, []).append(trial)
        self.related = dict(file.related if file else related or {})
        self._by_point: dict[int, set[int]] = {}  # filled only when it is needed
        self._indexed = 0, 0  # how many of the trials, and of the changes
        if setup.costs:
            stored = [setup.costs.priced(trial, trial.cost) for trial in stored]
        for trial in stored:
            try:
                self._keep(trial)
            except (ValueError, TypeError) as error:
                path = file and file.path
                raise StorageError(f"{path} is damaged: trial {trial.number}: {error}") from error

    def __getstate__(self) -> dict[str, Any]:
        """A pickle or a copy is detached from the file."""
        return self.__dict__ | {"file": None}

    def next_numbers(self, n: int) -> range:
        if len(self.trials) + n > self.limit:
            raise ValueError(f"{self.setup.algorithm!r} has a limit of {self.limit:,} trials")
        return range(len(self.trials), len(self.trials) + n)

    def pending(self, trial: Trial | int) -> Trial:
        """Our record of a trial that must still be pending."""
        if (ours := self.find(trial)).state != "pending":
            raise ValueError(
                f"trial {ours.number} was already told: it is {ours.state}; amend() corrects it"
            )
        return ours

    def allowed_pending(self) -> list[Trial]:
        """The pending trials that obey the present ranges and constraints."""
        trials = [*self.waiting.values()]
        broken = self.setup.broken_by([trial.params for trial in trials])
        return [trial for trial, name in zip(trials, broken, strict=True) if name is None]

    def find(self, trial: Trial | int) -> Trial:
        """Our record of a trial."""
        number = trial.number if isinstance(trial, Trial) else trial
        if isinstance(number, bool) or not isinstance(number, Integral):
            raise TypeError(f"give a Trial or its number, got {trial!r}")
        ours = self.trials[number] if 0 <= number < len(self.trials) else None
        if isinstance(trial, Trial):
            same_run = vars(trial).get("_run", self.setup.id) == self.setup.id
            points = self.points_of(ours.number) if ours else []
            if not same_run or trial.params not in points:
                raise ValueError(f"trial {number} belongs to another optimiser")
        if ours is None:
            raise ValueError(f"there is no trial {number}; {len(self.trials)} have been started")
        return ours

    def numbered(self, number: Any) -> Trial | None:
        """The trial with this number, which may be a float, as in a table; or None."""
        known = isinstance(number, float) and number.is_integer() and 0 <= number < len(self.trials)
        return self.trials[int(number)] if known else None

    def points_of(self, number: int) -> list[Params]:
        """A trial's point, and then those that it had before."""
        return [trial.params for trial in (self.trials[number], *self.replaced.get(number, ()))]

    def recipe_of(self, trial: Trial) -> Params:
        """The trial's point; or an allowed one, a bound or its plan, missed by weighing."""
        space, made = self.setup.space, trial.params
        plans = self.points_of(trial.number) if trial.number < len(self.trials) else []
        if trial.state == "pending" or (all(p == made for p in plans) and space.holds(made)):
            return made
        for point in (made, space.clamped(made), *plans):
            near = space.holds(point) and space.is_weighing_of(made, point)
            if near and not self.setup.broken_by([point], weighed=True)[0]:
                return point
        return made

    def at_the_point_of(self, new: Trial) -> list[Trial]:
        """The trials that have the same point, to the digits that survive a spreadsheet."""
        trials, changes = self._indexed
        for number in (*range(trials, len(self.trials)), *self.changes[changes:]):
            key = hash(as_saved(self.trials[number].params))
            self._by_point.setdefault(key, set()).add(number)
        self._indexed = len(self.trials), len(self.changes)
        point = as_saved(new.params)
        found = (self.trials[number] for number in sorted(self._by_point.get(hash(point), ())))
        return [trial for trial in found if as_saved(trial.params) == point]

    def record(self, *trials: Trial, related: Mapping[str, Related] | None = None) -> list[Trial]:
        """Keep new trials, new states of known ones, or related runs: all of them or none."""
        if self.setup.costs:
            trials = tuple(map(self._priced, trials))
        with uninterrupted():
            if self.file is not None:
                self.file.write(self.setup.to_json(), trials, self.setup.space.tables, related)
            self.related |= related or {}
            for trial in trials:
                self._keep(trial)
        return list(trials)

    def _priced(self, trial: Trial) -> Trial:
        """A result from before the run counted costs may stay without one."""
        before = self.numbered(float(trial.number))
        if before is None or before.state == "pending" or before.cost is not None:
            self.setup.costs.check(trial)
        same_point = before is not None and before.params == trial.params
        return self.setup.costs.priced(trial, before.cost if before and same_point else None)

    def _keep(self, trial: Trial) -> None:
        number = trial.number
        vars(trial)["_run"] = self.setup.id
        space = self.setup.space
        if space.holds(trial.params) or space.holds(self.recipe_of(trial)):
            self.outside.discard(number)
        else:
            self.outside.add(number)
        for before in self.trials[number : number + 1]:
            if before.state != "pending" or before.params != trial.params:
                self.replaced.setdefault(number, []).append(before)
            if before.state != "pending" == trial.state:
                self.changes.append(number)
        places = self.setup.outcomes.places
        self.metrics.update((name, None) for name in trial.outcomes if name not in places)
        self.texts.update(dict.fromkeys(trial.texts))
        self.measured.update(trial.outcomes)
        self.trials[number : number + 1] = [trial]
        self.waiting.pop(number, None)
        if trial.state != "pending":
            self.changes.append(number)
        elif number not in self.outside:
            self.waiting[number] = trial


def as_saved(values: Mapping[str, Any]) -> frozenset[tuple[str, Any]]:
    """A point or a result, to the digits that survive a spreadsheet."""
    return frozenset((name, f"{v:.8g}" if type(v) is float else v) for name, v in values.items())
