"""`GPEISampler`: what Optuna calls, and when."""

from __future__ import annotations

import os
import secrets
import threading
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, Self

import numpy as np
import torch
from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, PartialFixedSampler
from optuna.study import Study
from optuna.trial import FrozenTrial

from botorch_gpei._utils import checks
from botorch_gpei._utils.pickling import PlainPickle
from botorch_gpei.loop.setup import named_device, resolve_device
from botorch_gpei.loop.trial import Best
from botorch_gpei.search.algorithms import configure
from botorch_gpei.search.domain.parameter import Column
from botorch_gpei.search.engine import Engine
from botorch_gpei.search.problem import Problem
from botorch_gpei.search.record import MAX_OBJECTIVES

from .distributions import Coding, value_at
from .knowledge import Knowledge
from .study import StudyReader
from .suggestions import publish, suggested

_ATTEMPTS = 4  # at a point that no other worker took in the meantime
_SAME_POINT = 1e-3  # as a share of each range


class GPEISampler(PlainPickle, BaseSampler):
    """Samples with `Search`, over every parameter that the study has used so far.

    It takes up to four objectives, models the constraints of `trial.set_constraint`, and infers
    the conditions of parameters from the trials. A pruned trial counts with the final value that
    its intermediate values point to. The search steers away from failed trials.

    Args:
        seed: Fixes a sequential study. Without one, each copy of the sampler draws its own.
        device: Where the model lives. None means the CPU.
        algorithm: As for `Optimizer`.
        related: Earlier studies of similar problems, as they are now.
        descriptors: Categorical parameters' names, mapped to tables as `Choice` takes them.
    """

    _seed: int
    _reader: StudyReader | None

    def __init__(
        self,
        seed: int | None = None,
        *,
        device: torch.device | str | None = None,
        algorithm: str = "auto",
        related: Sequence[Study] = (),
        descriptors: Mapping[str, Any] | None = None,
    ) -> None:
        line = Problem((Column(0.0, 1.0),))
        Engine(line, torch.device("cpu"), algorithm=algorithm, seed=seed)  # refuse bad options
        known = Knowledge.plain(related, descriptors)
        if any(known.values()):
            configure(algorithm, None, {}).check_fitted("related runs or descriptors")
        if device is not None:
            named_device(device)
        self._options: dict[str, Any] = {"seed": seed, "device": device, "algorithm": algorithm}
        self._options |= known
        self._start()

    def best(self, study: Study) -> Best:
        """The model's recommendation; `study.best_trial` is only the luckiest observation.

        It is a completed trial within the current ranges and feasible by the model, and `.number`
        is that trial's.
        """
        if len(study.directions) > 1:
            raise ValueError("this study has several objectives: use sampler.pareto(study)")
        if not (found := self.pareto(study)):
            raise ValueError("no trial is feasible yet, by the model's estimates")
        return found[0]

    def pareto(self, study: Study) -> list[Best]:
        """The feasible front by the model's estimates, which may be empty.

        `study.best_trials` is the front of the raw values.
        """
        with self._locked():
            reader = self._read(study)
            reader.update(reader.ranges())
            return reader.answer()

    def weights(self, study: Study, objective: int = 0) -> dict[str, dict[str, float]]:
        """How far an objective's model believes each related study and each table of descriptors.

        The answer is as that of `Optimizer.weights`.
        """
        if checks.whole("objective", objective, 0) >= len(study.directions):
            raise ValueError(f"there is no objective {objective}; they are numbered from 0")
        with self._locked():
            reader = self._read(study)
            reader.update(reader.ranges())
            return reader.weights(objective)

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial | None
    ) -> dict[str, BaseDistribution]:
        with self._locked():
            ranges = self._read(study).ranges()
        return {name: found for name, found in ranges.items() if found and not found.single()}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        with self._locked():
            reader = self._read(study)
            fixed = _fixed_values(study, trial)
            # `search_space` leaves out the ranges that are dependent, fixed or without a choice.
            ranges = reader.ranges().items()
            others = {n: d for n, d in ranges if n in fixed or d is None or d.single()}
            reader.update(dict(sorted((others | search_space).items())))
            if not (columns := reader.codings):
                return {}
            pending = reader.pending(trial.number)
            for _ in range(_ATTEMPTS):
                row = reader.suggest(trial.number, pending, fixed)
                positions = _positions(columns, row)
                publish(study, trial, positions)
                known = pending
                pending = self._read(study).pending(trial.number)
                rivals = (_positions(columns, other) for other in pending if other not in known)
                if not any(_same_point(positions, rival) for rival in rivals):
                    break
            entries = zip(columns.items(), row, strict=True)
            return {name: column.decode(x) for (name, column), x in entries if name in search_space}

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """The suggested position, in a range that was not known beforehand; else a random one."""
        self._check_objectives(study)
        self._knowledge.descriptors(param_name, param_distribution)  # refuses those that misfit
        positions = suggested(trial.system_attrs)
        if not positions:
            for value in self._knowledge.first_value(trial.number, param_name, param_distribution):
                return value
        if (position := positions.get(param_name)) is None:
            with self._locked():
                # Keyed by the trial, so that workers with one seed still draw apart.
                key = [self._draw_seed, trial.number, *param_name.encode(errors="replace")]
            position = np.random.default_rng(key).random()
        return value_at(param_distribution, position)

    def reseed_rng(self) -> None:
        """Optuna's threads call this before each trial, so the search is built anew only once."""
        with self._locked():
            self._draw_seed = secrets.randbits(32)
            if self._seed == self._options["seed"]:
                self._seed, self._reader = self._draw_seed, None

    def _to_plain(self) -> dict[str, Any]:
        """Only the options: all else is read again from the study."""
        return self._options

    def _from_plain(self, state: dict[str, Any]) -> None:
        self._options = state
        self._start()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return copy(self)

    def _start(self) -> None:
        seed = self._options["seed"]
        self._seed = self._draw_seed = secrets.randbits(32) if seed is None else int(seed)
        known = (self._options.get(key, {}) for key in ("related", "descriptors"))
        self._knowledge = Knowledge(*known)
        self._reader = None
        self._lock = threading.RLock()
        self._process = os.getpid()

    def _locked(self) -> threading.RLock:
        if self._process != os.getpid():  # a fork is a copy too
            self._start()
        return self._lock

    def _check_objectives(self, study: Study) -> None:
        count = len(study.directions)
        algorithm = self._options["algorithm"]
        if count > 1 and algorithm != "auto":
            raise ValueError(f"algorithm {algorithm!r} takes one objective; this study has {count}")
        self._knowledge.check_objectives(count)
        if count > MAX_OBJECTIVES:
            raise ValueError(
                f"GPEISampler takes at most {MAX_OBJECTIVES} objectives; this study has {count}"
            )

    def _read(self, study: Study) -> StudyReader:
        self._check_objectives(study)
        # A pruner's view of a study may hide trials; the storage has them all.
        trials = study._storage.get_all_trials(study._study_id, deepcopy=False)
        if self._reader is None or not self._reader.follows(study, trials):
            device = resolve_device(self._options["device"])
            self._reader = StudyReader(
                study, self._seed, device, self._options["algorithm"], self._knowledge
            )
        self._reader.read(trials)
        return self._reader


def _fixed_values(study: Study, trial: FrozenTrial) -> dict[str, Any]:
    """The values that a retry, an enqueued trial or a `PartialFixedSampler` has settled."""
    fixed = trial.system_attrs.get("fixed_params", {}) | trial.params
    sampler = study.sampler
    while isinstance(sampler, PartialFixedSampler):
        fixed = sampler._fixed_params | fixed
        sampler = sampler._base_sampler
    return fixed


def _positions(columns: dict[str, Coding], row: list[float]) -> dict[str, float]:
    return {name: c.position_of(x) for (name, c), x in zip(columns.items(), row, strict=True)}


def _same_point(first: dict[str, float], second: dict[str, float]) -> bool:
    return all(abs(first[name] - second[name]) < _SAME_POINT for name in first)
