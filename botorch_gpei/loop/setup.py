"""What defines a run: its problem, algorithm and seed, checked and ready to store."""

from __future__ import annotations

import secrets
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import torch

from botorch_gpei._utils import checks
from botorch_gpei.loop.space.constraints import Constraints
from botorch_gpei.loop.space.space import Params, Space
from botorch_gpei.loop.space.values import plain
from botorch_gpei.models.cells.splits import split_from_json, split_to_json
from botorch_gpei.search.algorithms import Algorithm, configure
from botorch_gpei.search.domain.descriptors import Descriptors
from botorch_gpei.search.domain.rules import Linear
from botorch_gpei.search.problem import Problem

from .costs import LOST_FUNCTION, Costs
from .outcomes import Direction, OutcomeDefinitions

_A_FUNCTION = {"function": True}  # in the header of a run file


def resolve_device(device: torch.device | str | None) -> torch.device:
    chosen = named_device("cpu" if device is None else device)
    return _able_in_float64(chosen) if chosen.type == "cuda" else chosen


def named_device(device: torch.device | str) -> torch.device:
    """Checks what it can without starting CUDA, after which a process could not fork."""
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError):
        raise ValueError(f"unknown device {device!r}; use 'cpu', 'cuda' or 'cuda:N'") from None
    if chosen.type != "cuda":
        return _able_in_float64(chosen)
    if (chosen.index or 0) >= (count := torch.cuda.device_count()):
        raise ValueError(f"device '{chosen}' is not available: torch sees {count} CUDA devices")
    return chosen


def _able_in_float64(device: torch.device) -> torch.device:
    try:
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (RuntimeError, TypeError, AssertionError, ImportError):
        raise ValueError(f"device '{device}' is not available for float64 work") from None
    return device


@dataclass(frozen=True)
class Setup:
    space: Space
    direction: Direction
    algorithm: str
    budget: int | None
    seed: int
    settings: Mapping[str, Any]
    parameter_constraints: Any = ()
    outcome_constraints: Any = ()
    id: str = field(default_factory=lambda: secrets.token_hex(16))
    fidelity: Any = None
    cost: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "parameter_constraints", self.constraints.texts)
        object.__setattr__(self, "outcome_constraints", self.outcomes.texts)
        object.__setattr__(self, "fidelity", self.costs.full)
        if isinstance(self.direction, Mapping):
            object.__setattr__(self, "direction", dict(self.direction))
        object.__setattr__(self, "seed", checks.whole("seed", self.seed, 0))
        object.__setattr__(self, "settings", {k: plain(v) for k, v in self.settings.items()})
        if self.budget is not None:
            object.__setattr__(self, "budget", checks.whole("budget", self.budget))
        configured = self.configured()
        if (self.budget or 0) > configured.limit:
            raise ValueError(
                f"budget {self.budget:,} is above the limit of {configured.limit:,} trials "
                f"for {self.algorithm!r}"
            )
        if len(self.outcomes.columns) > 1 and not configured.fitted:
            raise ValueError(
                f"{self.algorithm!r} takes one objective and no outcome constraints; use 'auto'"
            )
        if self.costs:
            configured.check_fitted("fidelities or costs")

    @cached_property
    def constraints(self) -> Constraints:
        return Constraints(self.parameter_constraints, self.space)

    @cached_property
    def outcomes(self) -> OutcomeDefinitions:
        return OutcomeDefinitions(self.direction, self.outcome_constraints, self.space.parameters)

    @cached_property
    def costs(self) -> Costs:
        return Costs(self.space, self.fidelity, self.cost)

    @cached_property
    def problem(self) -> Problem:
        maximize = tuple(word == "maximize" for word in self.outcomes.objectives.values())
        return Problem(self.costs.columns, self.constraints.rules, maximize)

    @cached_property
    def _problem_for_plans(self) -> Problem:
        rules = self.constraints.rules
        exact = (replace(r, weighed=False) if isinstance(r, Linear) else r for r in rules)
        return replace(self.problem, constraints=tuple(exact))

    def search_options(self) -> dict[str, Any]:
        return {
            "algorithm": self.algorithm,
            "budget": self.budget,
            "seed": self.seed,
            **self.settings,
        }

    def broken_by(
        self, points: Sequence[Params], partial: bool = False, weighed: bool = False
    ) -> list[str | None]:
        """For each point, the name of the first constraint that it breaks, or None.

        `partial` points all lack the same parameters, whose values are still open. `weighed`
        points were really made, and may miss an equality a little.
        """
        if not points or not self.problem.constraints:
            return [None] * len(points)
        known = [self.space.columns[name] for name in points[0]] if partial else None
        problem = self.problem if weighed else self._problem_for_plans
        places = problem.broken_by([*map(self.space.encode, points)], known)
        names: list[Any] = [getattr(each, "name", None) for each in self.problem.constraints]
        return [None if place < 0 else names[place] for place in places.tolist()]

    def configured(self) -> Algorithm:
        return configure(self.algorithm, self.budget, self.settings)

    def to_json(self) -> dict[str, Any]:
        settings = dict(self.settings)
        if callable(settings.get("omega")):
            raise ValueError("a function cannot be stored: with storage, omega is a number or name")
        if "split" in settings:
            settings["split"] = split_to_json(settings["split"])
        header = {entry.name: getattr(self, entry.name) for entry in fields(self)}
        if not self.costs:
            del header["fidelity"], header["cost"]
        elif not isinstance(self.cost, str | None):
            header["cost"] = _A_FUNCTION
        return header | {"space": self.space.to_json(), "settings": settings}

    @classmethod
    def from_json(cls, header: dict[str, Any], tables: Mapping[str, Descriptors]) -> Setup:
        settings = dict(header["settings"])
        if "split" in settings:
            settings["split"] = split_from_json(settings["split"])
        parsed: dict[str, Any] = {
            "space": Space.from_json(header["space"], tables),
            "settings": settings,
        }
        if header.get("cost") == _A_FUNCTION:
            parsed["cost"] = LOST_FUNCTION
        return cls(**header | parsed)
