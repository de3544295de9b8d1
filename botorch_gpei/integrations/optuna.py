"""`Optimizer` as an Optuna sampler."""

from __future__ import annotations

import secrets
import threading
import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .._extras import require
from ..loop.optimizer import Optimizer
from ..loop.space import Params
from ..loop.trial import Best

require("optuna", "optuna")

from optuna.distributions import BaseDistribution
from optuna.samplers import BaseSampler, RandomSampler
from optuna.study import Study, StudyDirection
from optuna.trial import FrozenTrial, TrialState

from ._distributions import hull, to_ours, to_parameter, to_theirs

__all__ = ["GPEISampler"]


class GPEISampler(BaseSampler):
    """Samples with `Optimizer`, over every parameter that the study has used so far.

    A conditional parameter is one that some trials ignore. Failed and pruned trials, and those
    that break a constraint, count as failures, which the search steers away from.

    Args:
        seed: Fixes a sequential study.
        device: Where the model lives. None means CUDA where there is one.
        algorithm: As for `Optimizer`.
    """

    def __init__(
        self,
        seed: int | None = None,
        *,
        device: torch.device | str | None = None,
        algorithm: str = "auto",
    ) -> None:
        self._seed = secrets.randbits(32) if seed is None else seed
        self._options: dict[str, Any] = {
            "seed": self._seed,
            "device": device,
            "algorithm": algorithm,
        }
        Optimizer({"x": (0, 1)}, direction="maximize", **self._options)  # refuse bad options now
        self._random = RandomSampler(self._seed % 2**32)
        self._lock = threading.RLock()
        self._follow(None)

    def best(self, study: Study) -> Best:
        """The model's recommendation; `study.best_trial` is only the luckiest observation.

        Its `.number` is that of the study's trial.
        """
        with self._lock:
            self._catch_up(study, self.infer_relative_search_space(study, None))
            if self._optimizer is None:
                raise ValueError("there is no result yet, or no parameter to choose")
            best = self._optimizer.best()
            trial = self._fed[best.number]
            return replace(best, params=dict(trial.params), number=trial.number)

    def infer_relative_search_space(
        self, study: Study, trial: FrozenTrial | None
    ) -> dict[str, BaseDistribution]:
        with self._lock:
            for other in self._new_trials(study):
                for name, seen in dict(other.distributions).items():
                    self._ranges[name] = hull(self._ranges.get(name, seen), seen)
            ranges = sorted(self._ranges.items())
            return {name: found for name, found in ranges if found and to_parameter(found)}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: dict[str, BaseDistribution]
    ) -> dict[str, Any]:
        with self._lock:
            running = self._catch_up(study, search_space)
            if self._optimizer is None:
                return {}
            pending = [self._params(other) for other in running if other.number != trial.number]
            ours = self._optimizer._propose(trial.number, [p for p in pending if p is not None])
            theirs = {name: to_theirs(search_space[name], value) for name, value in ours.items()}
            self._suggested[trial.number] = theirs
            return dict(theirs)

    def sample_independent(
        self,
        study: Study,
        trial: FrozenTrial,
        param_name: str,
        param_distribution: BaseDistribution,
    ) -> Any:
        """A parameter's first value is random, as is any that the model cannot supply."""
        _check_one_objective(study)
        with self._lock:
            if param_name in self._ranges and to_parameter(self._ranges[param_name]) is None:
                message = (
                    f"{param_name!r} has too many choices or a changing grid: sampled at random"
                )
                warnings.warn(message, stacklevel=2)
            return self._random.sample_independent(study, trial, param_name, param_distribution)

    def reseed_rng(self) -> None:
        self._random.reseed_rng()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def _follow(self, study: object) -> None:
        self._study = study
        self._ranges: dict[str, BaseDistribution | None] = {}
        self._suggested: dict[int, dict[str, Any]] = {}
        self._space: dict[str, BaseDistribution] = {}
        self._optimizer: Optimizer | None = None
        self._fed: list[FrozenTrial] = []  # by the optimiser's numbers
        self._done: set[int] = set()  # the study's numbers

    def _new_trials(self, study: Study) -> list[FrozenTrial]:
        _check_one_objective(study)
        # A pruner's view of a study may hide trials; the storage has them all.
        trials = study._storage.get_all_trials(study._study_id, deepcopy=False)
        identity = study.study_name, study.direction, trials[0].datetime_start if trials else None
        if identity != self._study:
            self._follow(identity)
        return [trial for trial in trials if trial.number not in self._done]

    def _catch_up(self, study: Study, space: dict[str, BaseDistribution]) -> list[FrozenTrial]:
        """Feed the optimiser the newly finished trials, and return the running ones."""
        self._new_trials(study)
        if space != self._space:
            parameters: Any = {name: to_parameter(found) for name, found in space.items()}
            direction = "maximize" if study.direction == StudyDirection.MAXIMIZE else "minimize"
            self._optimizer = (
                Optimizer(parameters, direction=direction, **self._options) if space else None
            )
            self._space, self._fed, self._done = dict(space), [], set()
        new = self._new_trials(study)
        for trial in new:
            if self._optimizer is None or not trial.state.is_finished():
                continue
            for name, seen in trial.distributions.items():  # it may have ended since they were read
                self._ranges[name] = hull(self._ranges.get(name, seen), seen)
            if (params := self._params(trial)) is not None:
                self._optimizer.add(params, trial.value if _succeeded(trial) else None)
                self._fed.append(trial)
            self._done.add(trial.number)
        return [trial for trial in new if trial.state == TrialState.RUNNING]

    def _params(self, trial: FrozenTrial) -> Params | None:
        """Where the trial lies in the space, or None if outside it.

        A parameter that it did not use keeps the value suggested for it, or gets a random one; the
        model then learns that it makes no difference there.
        """
        assert self._optimizer is not None
        space = self._optimizer._setup.space
        values = self._suggested.get(trial.number, {}) | dict(trial.params)
        try:
            params = {n: to_ours(self._space[n], v) for n, v in values.items() if n in self._space}
            if params and len(params) < len(self._space):
                rng = np.random.default_rng([self._seed, trial.number])
                params = space.draw(rng) | params
            return space.accept(params)
        except (ValueError, TypeError):
            return None


def _succeeded(trial: FrozenTrial) -> bool:
    constraints = getattr(trial, "constraints", None) or {}
    return trial.state == TrialState.COMPLETE and all(v <= 0 for v in constraints.values())


def _check_one_objective(study: Study) -> None:
    if len(study.directions) > 1:
        raise ValueError(f"GPEISampler takes one objective; this study has {len(study.directions)}")
