"""`Optimizer`: the record of a run's trials, behind ask and tell."""

from __future__ import annotations

import os
import secrets
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, Self, overload

import torch

from .. import _checks
from ..models.partitioned import PartitionedGP
from ..search.search import MAX_PENDING
from .advisor import Advisor
from .interrupts import uninterrupted
from .parameters import Parameter
from .setup import Setup, resolve_device
from .space import Params, Space, SpaceLike
from .storage import RunFile, StorageError
from .trial import Best, Prediction, Trial, finished, to_records

Candidates = Iterable[Mapping[str, Any]]


class Optimizer:
    """Suggests where to evaluate a noisy function next, and says which point is best so far.

    A call that raises changes nothing. Use an optimiser from one thread at a time.

    Args:
        space: Names mapped to `Float`, `Int` or `Choice`; a `(low, high)` pair means `Float`.
        direction: "maximize" or "minimize".
        algorithm: "auto", or one of the paper's: "gp-ei", "modified-gp-ei", "improved-gp-ei" and
            "pi-gp-ucb".
        budget: The planned number of evaluations, if known. It is the paper's horizon T, and it
            shortens the initial design of "auto". Asking for more is allowed.
        seed: Fixes the run.
        device: Where the model lives. None means CUDA where there is one.
        storage: A SQLite file that keeps the run. If it holds one, that run is resumed.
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
        direction: str,
        algorithm: str = "auto",
        budget: int | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        storage: str | os.PathLike[str] | None = None,
        **settings: Any,
    ) -> None:
        chosen = secrets.randbits(63) if seed is None else seed
        setup = Setup(Space(space), direction, algorithm, budget, chosen, settings)
        file, trials = None, []
        if storage is not None:
            setup.to_json()
            file = RunFile(storage)
            if stored := _read(file):
                setup, trials = setup.resuming(stored[0], seed is not None), stored[1]
        self._start(setup, device, file, trials)

    @classmethod
    def load(
        cls, path: str | os.PathLike[str], *, device: torch.device | str | None = None
    ) -> Self:
        """Open a stored run without restating its space. Opening writes nothing."""
        if not os.path.exists(os.path.expanduser(path)):
            raise FileNotFoundError(f"there is no run file at {os.fspath(path)}")
        file = RunFile(path)
        if (stored := _read(file)) is None:
            raise StorageError(f"{file.path} holds no run")
        optimizer = cls.__new__(cls)
        optimizer._start(stored[0], device, file, stored[1])
        return optimizer

    @property
    def space(self) -> dict[str, Parameter]:
        return dict(self._setup.space.parameters)

    @property
    def direction(self) -> str:
        return self._setup.direction

    @property
    def trials(self) -> list[Trial]:
        """Every trial, in order of number."""
        return list(self._trials)

    @property
    def model(self) -> PartitionedGP | None:
        """A copy of the model behind the suggestions, or None before the first success.

        It maximises on the unit cube. Under "auto" its outputs are also scaled and warped.
        """
        return self._advisor.search().model

    def ask(self, candidates: Candidates | None = None) -> Trial:
        """Start a trial, away from those still pending; with `candidates`, at one of them."""
        return self.ask_batch(1, candidates)[0]

    def ask_batch(self, n: int, candidates: Candidates | None = None) -> list[Trial]:
        """Start `n` trials to be evaluated side by side. Tell their results in any order."""
        n = _checks.whole("n", n)
        if n + len(self._pending) > MAX_PENDING:
            raise ValueError(
                f"{n} new and {len(self._pending)} pending trials exceed the limit of "
                f"{MAX_PENDING} pending; tell or fail some first"
            )
        self._check_room(n)
        designs = None if candidates is None else self._designs(candidates)
        numbers = range(len(self._trials), len(self._trials) + n)
        pending = [trial.params for trial in self._pending.values()]
        suggestions = self._advisor.suggest(numbers, pending, designs)
        return self._record(*map(Trial, numbers, suggestions))

    def tell(self, trial: Trial | int, value: Any, sem: Any = None) -> Trial:
        """Record a pending trial's result, with its standard error if known.

        None, NaN or infinity marks the trial failed. Returns the finished trial.
        """
        return self._record(finished(self._open(trial), value, sem))[0]

    def fail(self, trial: Trial | int, reason: str = "") -> Trial:
        """Record that a pending trial gave no result. The search steers away from it."""
        return self._record(replace(self._open(trial), state="failed", reason=str(reason)))[0]

    def add(self, params: Mapping[str, Any], value: Any, sem: Any = None) -> Trial:
        """Record a result that was obtained elsewhere."""
        self._check_room(1)
        trial = Trial(len(self._trials), self._setup.space.accept(params))
        return self._record(finished(trial, value, sem))[0]

    def best(self) -> Best:
        """The evaluated point that the model thinks best, which need not be the luckiest."""
        if not any(trial.state == "complete" for trial in self._advisor.finished):
            raise ValueError("there is no result yet: best() needs one successful trial")
        return self._advisor.best()

    @overload
    def predict(self, points: Mapping[str, Any]) -> Prediction: ...

    @overload
    def predict(self, points: Candidates) -> list[Prediction]: ...

    def predict(self, points: Any) -> Prediction | list[Prediction]:
        """The true value that the model expects: at a dict, or at each row of a list or table."""
        if isinstance(points, Mapping):
            return self._advisor.predict([self._setup.space.accept(points)])[0]
        if hasattr(points, "columns"):
            names = [name for name in self._setup.space.parameters if name in points.columns]
            points = points[names].to_dict("records")
        designs = self._accepted(points, "point")
        return self._advisor.predict(designs) if designs else []

    def records(self) -> list[dict[str, Any]]:
        """One flat dict for each trial, as in `pandas.DataFrame(opt.records())`."""
        return to_records(self._trials, self._setup.space.parameters)

    def __repr__(self) -> str:
        setup, states = self._setup, Counter(trial.state for trial in self._trials)
        counts = ", ".join(f"{states[s]} {s}" for s in ("complete", "failed", "pending"))
        stored = f", storage={str(self._file.path)!r}" if self._file else ""
        names = list(setup.space.parameters)
        return f"Optimizer({setup.direction} over {names}, {setup.algorithm!r}: {counts}{stored})"

    def __getstate__(self) -> dict[str, Any]:
        """A pickle or a copy is detached from the storage."""
        return self.__dict__ | {"_file": None}

    def _start(
        self,
        setup: Setup,
        device: torch.device | str | None,
        file: RunFile | None,
        trials: list[Trial],
    ) -> None:
        self._setup, self._file, self._limit = setup, file, setup.configured().limit
        self._advisor = Advisor(setup, resolve_device(device))
        self._trials: list[Trial] = []
        self._pending: dict[int, Trial] = {}
        for trial in trials:
            self._keep(trial)

    def _check_room(self, n: int) -> None:
        if len(self._trials) + n > self._limit:
            raise ValueError(f"{self._setup.algorithm!r} has a limit of {self._limit:,} trials")

    def _designs(self, candidates: Candidates) -> list[Params]:
        if isinstance(candidates, Mapping) or hasattr(candidates, "columns"):
            raise TypeError('candidates must be a list of dicts, such as df.to_dict("records")')
        if not (designs := self._accepted(candidates, "candidate")):
            raise ValueError("candidates is empty")
        return designs

    def _accepted(self, points: Candidates, word: str) -> list[Params]:
        designs = []
        for place, point in enumerate(points):
            try:
                designs.append(self._setup.space.accept(point))
            except (TypeError, ValueError) as error:
                raise type(error)(f"{word} {place}: {error}") from None
        return designs

    def _open(self, trial: Trial | int) -> Trial:
        """Our record of a trial that must still be pending."""
        number = trial.number if isinstance(trial, Trial) else trial
        if isinstance(number, bool) or not isinstance(number, Integral):
            raise TypeError(f"give a Trial or its number, got {trial!r}")
        ours = self._trials[number] if 0 <= number < len(self._trials) else None
        if isinstance(trial, Trial):
            same_run = vars(trial).get("_run", self._setup.id) == self._setup.id
            if ours is None or not same_run or ours.params != trial.params:
                raise ValueError(f"trial {number} belongs to another optimiser")
        if ours is None:
            raise ValueError(f"there is no trial {number}; {len(self._trials)} have been started")
        if ours.state != "pending":
            raise ValueError(f"trial {number} was already told: it is {ours.state}")
        return ours

    def _record(self, *trials: Trial) -> list[Trial]:
        with uninterrupted():
            if self._file is not None:
                self._file.write(self._setup.to_json(), trials)
            for trial in trials:
                self._keep(trial)
        return list(trials)

    def _keep(self, trial: Trial) -> None:
        vars(trial)["_run"] = self._setup.id
        self._trials[trial.number : trial.number + 1] = [trial]
        if trial.state == "pending":
            self._pending[trial.number] = trial
        else:
            self._pending.pop(trial.number, None)
            self._advisor.finished.append(trial)


def _read(file: RunFile) -> tuple[Setup, list[Trial]] | None:
    if (stored := file.read()) is None:
        return None
    try:
        setup = Setup.from_json(stored[0])
        return setup, [replace(t, params=setup.space.accept(t.params)) for t in stored[1]]
    except (ValueError, TypeError, KeyError) as error:
        raise StorageError(f"{file.path} is damaged: {error}") from error
