"""`Optimizer`: ask and tell. It checks each call, for the history or the translator."""

from __future__ import annotations

import os
import secrets
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from copy import deepcopy
from dataclasses import fields, replace
from typing import Any, Self, overload

import torch

from botorch_gpei._utils import checks
from botorch_gpei._utils.pickling import Cached, State
from botorch_gpei.loop.history import review
from botorch_gpei.loop.history.related import Related
from botorch_gpei.loop.history.resuming import keeping_the_unsaid, read_run, restarting, resuming
from botorch_gpei.loop.history.run_file import RunFile, StorageError
from botorch_gpei.loop.history.trials import TrialHistory
from botorch_gpei.loop.space.parameters import Parameter
from botorch_gpei.loop.space.space import Params, Space, SpaceLike
from botorch_gpei.loop.space.values import is_series
from botorch_gpei.loop.tables.files import PathLike
from botorch_gpei.loop.tables.points import Shortlist, read_point, read_points
from botorch_gpei.loop.tables.reading import Reading
from botorch_gpei.loop.tables.records import Headers, new_trials, to_records
from botorch_gpei.loop.tables.sheets import read_sheet, write_sheet
from botorch_gpei.models.partitioned import PartitionedGP
from botorch_gpei.search.engine import MAX_PENDING

from .costs import Cost
from .outcomes import Direction
from .related_sources import default_name, read_related
from .setup import Setup, resolve_device
from .translator import Translator
from .trial import Best, Prediction, Trial, was_run

Candidates = Iterable[Mapping[str, Any]] | PathLike
Values = Mapping[str, Any]
_AS_IT_WAS: Any = ...


class Optimizer(Cached):
    """Suggests where to evaluate a noisy function next, and says which point is best so far.

    A call that raises changes nothing. Use an optimiser from one thread at a time.

    Args:
        space: Names mapped to `Float`, `Int` or `Choice`; a `(low, high)` pair means `Float`.
        direction: "maximize" or "minimize", or up to four objectives' names mapped to those.
        parameter_constraints: Texts such as "a + b <= 1", which every suggestion obeys.
        outcome_constraints: Limits on named outcomes, such as "impurity <= 2".
        fidelity: Parameters mapped to the one value that counts, such as {"epochs": 50}. Their
            other values are cheaper. The search chooses them, and answers at the value that counts.
        cost: The name of a metric that every result reports, or a function of the parameters. By
            default it is in proportion to a numeric fidelity, and 1 at the full level.
        algorithm: "auto", or one of the paper's: "gp-ei", "modified-gp-ei", "improved-gp-ei" and
            "pi-gp-ucb".
        budget: The planned number of evaluations, if known. It is the paper's horizon T, and it
            shortens the initial design of "auto". Asking for more is allowed.
        seed: Fixes the run.
        device: Where the model lives. None means the CPU.
        storage: A SQLite file that keeps the run, and is made at once. If it holds trials, that
            run is resumed, even with other ranges, choices or constraints. Constraints, a
            fidelity and a cost that are left out are kept. `[]` or `{}` lifts the first two.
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
        fidelity: Mapping[str, Any] | None = None,
        cost: Cost | None = None,
        algorithm: str = "auto",
        budget: int | None = None,
        seed: int | None = None,
        device: torch.device | str | None = None,
        storage: str | os.PathLike[str] | None = None,
        **settings: Any,
    ) -> None:
        chosen = secrets.randbits(63) if seed is None else seed
        kept: dict[str, Any] = {
            "parameter_constraints": parameter_constraints,
            "outcome_constraints": outcome_constraints,
            "fidelity": fidelity,
            "cost": cost,
        }
        setup = Setup(Space(space), direction, algorithm, budget, chosen, settings, **kept)
        file = None
        trials = list[Trial]()
        changes = list[str]()
        is_new = False
        if storage is not None:
            setup.to_json()
            file = RunFile(storage)
            stored, trials = read_run(file) or (None, [])
            if stored:
                setup = keeping_the_unsaid(setup, stored, kept)
            if stored and trials:
                setup, changes = resuming(setup, stored, seed is not None)
            else:
                setup = restarting(setup, stored, seed is not None) if stored else setup
                is_new = not stored or setup.to_json() != stored.to_json()
        self._start(TrialHistory(setup, file, trials), device)
        if changes:
            notes = "; ".join(changes + review.about_points(self._history, trials))
            warnings.warn(f"the stored run's space has changed: {notes}", stacklevel=2)
        if changes or is_new:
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
    def spent(self) -> float:
        """The cost of the trials that were run. One whose cost is unknown counts as expected."""
        return sum(self._translator.costs([*filter(was_run, self._history.trials)]))

    @property
    def model(self) -> PartitionedGP | None:
        """A copy of the model behind the suggestions, or None before the first success.

        It maximises on the unit cube. Under "auto" its outputs are also scaled and warped.
        With several outcomes it is the first objective's.
        """
        return self._translator.synced().engine.model()

    def ask(
        self, candidates: Candidates | None = None, *, fixed: Mapping[str, Any] | None = None
    ) -> Trial:
        """Start a trial, away from those still pending.

        With `candidates`, dicts, a DataFrame or a path, it is at one of them.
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
        suggestions = self._translator.suggest(numbers, designs, self._fixed(fixed))
        return self._history.record(*map(Trial, numbers, suggestions))

    def tell(
        self, trial: Trial | int, value: Any, sem: Any = None, *, params: Values | None = None
    ) -> Trial:
        """Record a pending trial's result, with its standard error if known, and return the trial.

        None, NaN or infinity marks the trial failed. Named outcomes come as a dict of values or
        `(value, sem)` pairs; one that is absent, None or NaN was not measured. A name that is
        neither an objective nor limited is only recorded, and may hold a text. `params` has the
        values that were really used, where they differ from those suggested.
        """
        done = self._as_done(self._history.pending(trial), params)
        return self._reviewed([self._finished(done, value, sem)], new_points=params is not None)[0]

    def fail(self, trial: Trial | int, reason: str = "") -> Trial:
        """Record that a pending trial gave no result. The search steers away from it."""
        failed = replace(self._history.pending(trial), state="failed", reason=str(reason))
        return self._history.record(failed)[0]

    def add(self, params: Mapping[str, Any], value: Any, sem: Any = None) -> Trial:
        """Record a result that was obtained elsewhere. Its point may break a constraint."""
        (number,) = self._history.next_numbers(1)
        trial = Trial(number, read_point(self._setup, params))
        return self._reviewed([self._finished(trial, value, sem)])[0]

    def add_table(
        self, rows: Any, *, value: Headers = "value", sem: Headers = "sem", **reading: Any
    ) -> list[Trial]:
        """Record a CSV or xlsx file, a DataFrame or a list of dicts: all the rows or none.

        Rows outside the space are kept too. A row with no result is kept as discarded.
        Rows that an earlier table gave are passed over.

        Args:
            value, sem: The objective's columns, or outcomes mapped to theirs. By default a named
                outcome is under `<name>` and `<name>_sem`.
            columns: Names mapped to the headers that they have in this table.
            meanings: Cells such as "<0.1", mapped to a number, None (not measured) or "failed".
            skip: How many rows under the header to pass over, such as one of units.
            decimal: "." or ",", if the table itself leaves a number such as 1.250 in doubt.
            sheet: Which sheet of a workbook, if several fit.
            encoding: That of a text file, such as "cp1252", if it is not UTF-8.
        """
        trials, notes = new_trials(self._history, rows, value, sem, _reading(reading))
        trials, about_copies = review.without_copies(self._history, trials)
        self._check_room(sum(trial.state == "pending" for trial in trials))
        return self._reviewed(trials, notes + about_copies)

    def add_related(
        self,
        source: Any,
        name: str | None = None,
        *,
        value: Headers = "value",
        sem: Headers = "sem",
        **reading: Any,
    ) -> str:
        """Let an earlier run on a similar problem guide the search, and return its name.

        It may have other units or ranges, and lack parameters. Its results are never trials, and
        its points are never recommended. `weights()` says how far it is believed.

        Args:
            source: What `add_table` reads, with its keywords; or an `Optimizer`, or a run file.
            name: By default its path, or a number. It replaces a related run of the same name.
        """
        if name is not None and not (isinstance(name, str) and name):
            raise TypeError(f"name must be a text, got {name!r}")
        other = source._history if isinstance(source, Optimizer) else source
        related, notes = read_related(self._history, other, value, sem, _reading(reading))
        return self._relate(name, source, related, notes)

    def write_table(self, path: PathLike, *, overwrite: bool = False) -> list[Trial]:
        """Write the pending trials to a CSV or xlsx file, to be filled in for `tell_table`.

        A plan that the present ranges or constraints rule out is left off the sheet.
        An existing file is replaced only if it is a sheet of this run, and the run holds all that
        was typed into it. Otherwise `FileExistsError` says what would be lost, unless `overwrite`.
        """
        if not isinstance(overwrite, bool):
            raise TypeError(f"overwrite must be True or False, got {overwrite!r}")
        return write_sheet(self._history, path, overwrite)

    def tell_table(
        self,
        rows: Any,
        *,
        value: Headers = "value",
        sem: Headers = "sem",
        amend: bool = False,
        **reading: Any,
    ) -> list[Trial]:
        """Finish trials by their `number`, all the rows or none, and return those that changed.

        An edited parameter is what was really done. It is recorded even in a row with no result,
        whose trial stays pending. A row that contradicts what was told before is refused, unless
        `amend`. See `add_table` for the rest.
        """
        return self._reviewed(
            *read_sheet(self._history, rows, value, sem, _reading(reading), amend)
        )

    def amend(
        self,
        trial: Trial | int,
        value: Any = _AS_IT_WAS,
        sem: Any = None,
        *,
        params: Values | None = None,
    ) -> Trial:
        """Correct a trial's result, or some of its parameters. What is not named stays."""
        new = self._as_done(self._history.find(trial), params)
        if value is not _AS_IT_WAS:
            if new.state == "pending":
                raise ValueError(
                    f"trial {new.number} is pending, with no result to amend; use tell()"
                )
            new = self._setup.outcomes.amended(new, value, sem)
        elif params is None or sem is not None:
            raise TypeError("amend() needs a value or params, and takes a sem only with a value")
        return self._reviewed([new], new_points=params is not None)[0]

    def discard(self, trial: Trial | int) -> Trial:
        """Set a trial aside. It stays on record, and is neither a result nor a failure."""
        if (old := self._history.find(trial)).state == "discarded":
            return old
        return self._history.record(replace(old, state="discarded"))[0]

    def best(self, *, fixed: Values | None = None, anywhere: bool = False) -> Best:
        """The evaluated point that the model thinks best, which need not be the luckiest.

        With `fixed`, the evaluated points are moved to those values, and compete there.
        With `anywhere`, it is the model's best allowed point, whether or not that was tried.
        """
        if self._setup.outcomes.sole is None:
            raise ValueError("best() needs a single objective; with several, use pareto()")
        return self._translator.best(self._fixed(fixed), anywhere)

    def pareto(self, *, fixed: Values | None = None) -> list[Best]:
        """The feasible evaluated points that no other beats in every objective, by the model.

        They are in order of the first objective, best first. There may be none.
        """
        return self._translator.pareto(self._fixed(fixed))

    @overload
    def predict(self, points: Values, outcome: str | None = None) -> Prediction: ...

    @overload
    def predict(self, points: Candidates, outcome: str | None = None) -> list[Prediction]: ...

    def predict(self, points: Any, outcome: str | None = None) -> Prediction | list[Prediction]:
        """The true value that the model expects: at a dict, or at each row of a list or table.

        `outcome` says of what. The default is the only objective. A fidelity that is left out is
        at its full level.
        """
        if isinstance(points, Mapping) or is_series(points):
            point = read_point(self._setup, points, self._setup.costs.full)
            return self._translator.predict([point], outcome)[0]
        return self._translator.predict(read_points(self._setup, points, "point {}"), outcome)

    def importances(self, outcome: str | None = None) -> dict[str, float]:
        """Each parameter's share of the variation of an outcome, by the model, largest first."""
        return self._translator.importances(outcome)

    def weights(self, outcome: str | None = None) -> dict[str, dict[str, float]]:
        """How far the model of an outcome believes what was known beforehand.

        Under "related" is each related run's weight: about 1 if it explains our results, 0 if it
        is useless, and negative if it points the wrong way. Under "descriptors" is each described
        parameter's: their share, from 0 to 1, in the distance between its choices.
        """
        return self._translator.weights(outcome)

    def converged(self, tolerance: float | Mapping[str, float]) -> bool:
        """Whether doubling the run would most likely gain less than `tolerance`.

        That is in the objective's units; with several objectives, map each name to one. It is no
        promise that the global optimum has been found.
        """
        tolerances = self._setup.outcomes.tolerances(tolerance)
        return self._translator.synced().engine.converged(tolerances)

    def records(self) -> list[dict[str, Any]]:
        """One flat dict for each trial, as in `pandas.DataFrame(opt.records())`."""
        return to_records(self._history)

    def __repr__(self) -> str:
        setup, file = self._setup, self._history.file
        states = Counter(trial.state for trial in self._history.trials)
        counts = ", ".join(f"{states[s]} {s}" for s in ("complete", "failed", "pending"))
        counts += f", {states['discarded']} discarded" if states["discarded"] else ""
        stored = f", storage={str(file.path)!r}" if file else ""
        names = list(setup.space.parameters)
        return f"Optimizer({setup.direction} over {names}, {setup.algorithm!r}: {counts}{stored})"

    def __copy__(self) -> Self:
        """Any copy is deep: two optimisers that shared one history would write to one file."""
        return deepcopy(self)

    def _to_plain(self) -> State:
        setup, history = self._setup, self._history
        return {
            "space": self.space,
            "setup": {f.name: getattr(setup, f.name) for f in fields(setup) if f.name != "space"},
            "trials": history.trials,
            "replaced": [trial for earlier in history.replaced.values() for trial in earlier],
            "related": {
                name: {"objectives": related.objectives, "trials": related.trials}
                for name, related in history.related.items()
            },
            "device": str(self._translator.device),
        }

    def _from_plain(self, state: State) -> None:
        setup = Setup(Space(state["space"]), **state["setup"])
        try:
            device = resolve_device(state["device"])
        except ValueError as error:
            warnings.warn(f"{error}; the optimiser goes on on the CPU", stacklevel=2)
            device = torch.device("cpu")
        related = {name: Related(**each) for name, each in state.get("related", {}).items()}
        self._start(TrialHistory(setup, None, state["trials"], state["replaced"], related), device)

    def _start(self, history: TrialHistory, device: torch.device | str | None) -> None:
        self._setup, self._history = history.setup, history
        self._translator = Translator(history, resolve_device(device))
        self._shortlist = Shortlist(history.setup, self._translator.levels())

    def _relate(
        self, name: str | None, source: Any, related: Related, notes: Sequence[str] = ()
    ) -> str:
        """Records the run, unless it is known, after one warning. Returns its name."""
        known = self._history.related
        if isinstance(source, Optimizer) and source._history.file is not None:
            source = source._history.file.path
        name = name or default_name(source, related, known)
        if known.get(name) != related:
            self._translator.check_related(name, related)
            if notes := [*notes, *[f"the related run {name!r} is replaced"] * (name in known)]:
                warnings.warn("; ".join(notes), stacklevel=3)
            self._history.record(related={name: related})
        return name

    def _check_room(self, new: int) -> None:
        if new + (waiting := len(self._history.waiting)) > MAX_PENDING:
            raise ValueError(
                f"{new} new and {waiting} pending trials exceed the limit of "
                f"{MAX_PENDING} pending; tell or fail some first"
            )

    def _fixed(self, fixed: Values | None) -> Params:
        return {} if fixed is None else self._setup.space.accept_fixed(fixed)

    def _finished(self, trial: Trial, value: Any, sem: Any) -> Trial:
        finished = self._setup.outcomes.finished(trial, value, sem)
        if isinstance(value, Mapping) or is_series(value):
            self._setup.outcomes.check_names([*map(str, value.keys())], self._history.measured)
        return finished

    def _as_done(self, trial: Trial, params: Values | None) -> Trial:
        """The trial with some parameters changed, to values that may lie outside the ranges."""
        if params is None:
            return trial
        if not (isinstance(params, Mapping) or is_series(params)):
            raise TypeError(f"params must be a dict of parameters, got {type(params).__name__}")
        point = self._setup.space.accept(trial.params | dict(params), in_range=False)
        return replace(trial, params=point)

    def _reviewed(
        self, trials: list[Trial], notes: Sequence[str] = (), new_points: bool = True
    ) -> list[Trial]:
        """Records the trials, after one warning of whatever in them is doubtful."""
        notes = [*notes, *review.about_points(self._history, trials if new_points else ())]
        if notes := notes + review.about_results(self._history, trials):
            warnings.warn("; ".join(notes), stacklevel=3)
        return self._history.record(*trials) if trials else []


def _reading(options: dict[str, Any]) -> Reading:
    for name in options.keys() - {field.name for field in fields(Reading)}:
        raise TypeError(f"unexpected keyword argument {name!r}")
    return Reading(**{name: value for name, value in options.items() if value is not None})
