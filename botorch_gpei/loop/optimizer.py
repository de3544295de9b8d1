"""`Optimizer`: ask and tell. It checks each call, for the ledger or the advisor."""

from __future__ import annotations

import os
import secrets
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any, Self, overload

import torch

from botorch_gpei._utils import checks
from botorch_gpei.loop.history.resuming import read_run, resuming
from botorch_gpei.loop.history.run_file import RunFile, StorageError
from botorch_gpei.loop.history.trials import TrialHistory
from botorch_gpei.loop.space.outside import notice
from botorch_gpei.loop.space.parameters import Parameter
from botorch_gpei.loop.space.space import Space, SpaceLike
from botorch_gpei.loop.space.values import is_series
from botorch_gpei.loop.tables.points import Shortlist, read_point, read_points
from botorch_gpei.loop.tables.records import Headers, from_records, to_records
from botorch_gpei.loop.tables.table import Table
from botorch_gpei.models.partitioned import PartitionedGP
from botorch_gpei.search.search import MAX_PENDING

from .outcomes import Direction
from .setup import Setup, resolve_device
from .translator import Translator
from .trial import Best, Prediction, Trial

Candidates = Iterable[Mapping[str, Any]]


class Optimizer:
    """Suggests where to evaluate a noisy function next, and says which point is best so far.

    A call that raises changes nothing. Use an optimiser from one thread at a time.

    Args:
        space: Names mapped to `Float`, `Int` or `Choice`; a `(low, high)` pair means `Float`.
        direction: "maximize" or "minimize", or up to four objectives' names mapped to those.
        parameter_constraints: Texts such as "a + b <= 1", which every suggestion obeys.
        outcome_constraints: Limits on named outcomes, such as "impurity <= 2".
        algorithm: "auto", or one of the paper's: "gp-ei", "modified-gp-ei", "improved-gp-ei" and
            "pi-gp-ucb".
        budget: The planned number of evaluations, if known. It is the paper's horizon T, and it
            shortens the initial design of "auto". Asking for more is allowed.
        seed: Fixes the run.
        device: Where the model lives. None means CUDA where there is one.
        storage: A SQLite file that keeps the run. If it holds one, that run is resumed, even
            with other ranges or choices.
        settings: Changes to the algorithm's defaults, listed in docs/algorithms.md.

    Example:
        >>> opt = Optimizer({"x": (0.0, 1.0)}, direction="maximize")
        >>> trial = opt.ask()
        >>> opt.tell(trial, f(trial.params["x"]))
        >>> opt.best().params
    """

    def __init__(
        self,
        space: SpaceLike,
        *,
        direction: Direction,
        parameter_constraints: Sequence[str] | None = None,
        outcome_constraints: Sequence[str] | None = None,
        algorithm: str = "auto",
        budget: int | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        storage: str | os.PathLike[str] | None = None,
        **settings: Any,
    ) -> None:
        chosen = secrets.randbits(63) if seed is None else seed
        constraints = parameter_constraints, outcome_constraints
        setup = Setup(Space(space), direction, algorithm, budget, chosen, settings, *constraints)
        file, trials, changes = None, [], list[str]()
        if storage is not None:
            setup.to_json()
            file = RunFile(storage)
            if stored := read_run(file):
                (setup, changes), trials = resuming(setup, stored[0], seed is not None), stored[1]
        self._start(TrialHistory(setup, file, trials), device)
        if changes:
            notes = "; ".join(changes + notice(setup.space, trials))
            warnings.warn(f"the stored run's space has changed: {notes}", stacklevel=2)
            self._history.record()

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, device: torch.device | str | None = None
    ) -> Self:
        """Open a stored run without restating its space. Opening writes nothing."""
        if not os.path.exists(os.path.expanduser(path)):
            raise FileNotFoundError(f"there is no run file at {os.fspath(path)}")
        file = RunFile(path)
        if (stored := read_run(file)) is None:
            raise StorageError(f"{file.path} holds no run")
        optimizer = cls.__new__(cls)
        optimizer._start(TrialHistory(stored[0], file, stored[1]), device)
        return optimizer

    @property
    def space(self) -> dict[str, Parameter]:
        return dict(self._setup.space.parameters)

    @property
    def direction(self) -> str | dict[str, str]:
        direction = self._setup.direction
        return direction if isinstance(direction, str) else dict(direction)

    @property
    def trials(self) -> list[Trial]:
        """Every trial, in order of number."""
        return list(self._history.trials)

    @property
    def model(self) -> PartitionedGP | None:
        """A copy of the model behind the suggestions, or None before the first success.

        It maximises on the unit cube. Under "auto" its outputs are also scaled and warped.
        With several outcomes it is the first objective's.
        """
        return self._translator.synced().search.model

    def ask(
        self, candidates: Candidates | None = None, *, fixed: Mapping[str, Any] | None = None
    ) -> Trial:
        """Start a trial, away from those still pending.

        With `candidates`, dicts or a DataFrame, it is at one of them.
        `fixed` gives the values of some parameters.
        """
        return self.ask_batch(1, candidates, fixed=fixed)[0]

    def ask_batch(
        self,
        n: int,
        candidates: Candidates | None = None,
        *,
        fixed: Mapping[str, Any] | None = None,
    ) -> list[Trial]:
        """Start `n` trials to be evaluated side by side. Tell their results in any order."""
        self._check_room(n := checks.whole("n", n))
        numbers = self._history.next_numbers(n)
        designs = None if candidates is None else self._shortlist.read(candidates)
        given = {} if fixed is None else self._setup.space.accept_fixed(fixed)
        suggestions = self._translator.suggest(numbers, designs, given)
        return self._history.record(*map(Trial, numbers, suggestions))

    def tell(self, trial: Trial | int, value: Any, sem: Any = None) -> Trial:
        """Record a pending trial's result, with its standard error if known, and return the trial.

        None, NaN or infinity marks the trial failed. Named outcomes come as a dict of values or
        `(value, sem)` pairs; one that is absent, None or NaN was not measured.
        """
        return self._finish(self._history.pending(trial), value, sem)

    def fail(self, trial: Trial | int, reason: str = "") -> Trial:
        """Record that a pending trial gave no result. The search steers away from it."""
        failed = replace(self._history.pending(trial), state="failed", reason=str(reason))
        return self._history.record(failed)[0]

    def add(self, params: Mapping[str, Any], value: Any, sem: Any = None) -> Trial:
        """Record a result that was obtained elsewhere. Its point may break a constraint."""
        (number,) = self._history.next_numbers(1)
        return self._finish(Trial(number, read_point(self._setup, params)), value, sem)

    def add_table(
        self, rows: Any, *, value: Headers = "value", sem: Headers = "sem"
    ) -> list[Trial]:
        """Record a DataFrame or a list of dicts, such as `records()`: all the rows or none.

        `value` and `sem` name the objective's columns, or map outcomes to theirs. By default a
        named outcome is under `<name>` and `<name>_sem`. Rows outside the space are kept too.
        """
        history = self._history
        trials, notes = from_records(Table(rows), self._setup, len(history.trials), value, sem)
        history.next_numbers(len(trials))
        self._check_room(sum(trial.state == "pending" for trial in trials))
        if notes := notes + notice(self._setup.space, trials):
            warnings.warn("; ".join(notes), stacklevel=2)
        return history.record(*trials) if trials else []

    def amend(self, trial: Trial | int, value: Any, sem: Any = None) -> Trial:
        """Correct a finished or discarded trial. Outcomes that are not named stay as they were."""
        if (old := self._history.find(trial)).state == "pending":
            raise ValueError(f"trial {old.number} is pending, with no result to amend; use tell()")
        return self._history.record(self._setup.outcomes.amended(old, value, sem))[0]

    def discard(self, trial: Trial | int) -> Trial:
        """Set a trial aside. It stays on record, and is neither a result nor a failure."""
        if (old := self._history.find(trial)).state == "discarded":
            return old
        return self._history.record(replace(old, state="discarded"))[0]

    def best(self) -> Best:
        """The evaluated point that the model thinks best, which need not be the luckiest."""
        if self._setup.outcomes.sole is None:
            raise ValueError("best() needs a single objective; with several, use pareto()")
        return self._translator.best({})

    def pareto(self) -> list[Best]:
        """The feasible evaluated points that no other beats in every objective, by the model.

        They are in order of the first objective, best first. There may be none.
        """
        return self._translator.pareto({})

    @overload
    def predict(self, points: Mapping[str, Any], name: str | None = None) -> Prediction: ...

    @overload
    def predict(self, points: Candidates, name: str | None = None) -> list[Prediction]: ...

    def predict(self, points: Any, name: str | None = None) -> Prediction | list[Prediction]:
        """The true value that the model expects: at a dict, or at each row of a list or table.

        `name` is the outcome, and by default the only objective.
        """
        if isinstance(points, Mapping) or is_series(points):
            return self._translator.predict([read_point(self._setup, points)], name)[0]
        return self._translator.predict(read_points(self._setup, points, "point"), name)

    def importances(self, outcome: str | None = None) -> dict[str, float]:
        """Each parameter's share of the variation of an outcome, by the model, largest first."""
        return self._translator.importances(outcome)

    def records(self) -> list[dict[str, Any]]:
        """One flat dict for each trial, as in `pandas.DataFrame(opt.records())`."""
        setup = self._setup
        return to_records(self._history.trials, setup.space.parameters, setup.outcomes.places)

    def __repr__(self) -> str:
        setup, file = self._setup, self._history.file
        states = Counter(trial.state for trial in self._history.trials)
        counts = ", ".join(f"{states[s]} {s}" for s in ("complete", "failed", "pending"))
        counts += f", {states['discarded']} discarded" if states["discarded"] else ""
        stored = f", storage={str(file.path)!r}" if file else ""
        names = list(setup.space.parameters)
        return f"Optimizer({setup.direction} over {names}, {setup.algorithm!r}: {counts}{stored})"

    def __copy__(self) -> Self:
        """Any copy is deep: two optimisers that shared one ledger would write to one file."""
        return deepcopy(self)

    def _start(self, history: TrialHistory, device: torch.device | str | None) -> None:
        self._setup, self._history = history.setup, history
        self._translator = Translator(history, resolve_device(device))
        self._shortlist = Shortlist(history.setup)

    def _check_room(self, new: int) -> None:
        if new + (waiting := len(self._history.waiting)) > MAX_PENDING:
            raise ValueError(
                f"{new} new and {waiting} pending trials exceed the limit of "
                f"{MAX_PENDING} pending; tell or fail some first"
            )

    def _finish(self, trial: Trial, result: Any, sem: Any) -> Trial:
        return self._history.record(self._setup.outcomes.finished(trial, result, sem))[0]
