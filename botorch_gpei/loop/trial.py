"""The records that the loop hands out."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

from .. import _checks
from .parameters import plain
from .space import Params

State = Literal["pending", "complete", "failed"]


class _Copied:
    """A dict field that is handed out as a copy, so that no caller can change a record."""

    def __get__(self, record: Any, owner: Any = None) -> Params:
        if record is None:
            raise AttributeError("the field has no default")
        return dict(record.__dict__["_params"])

    def __set__(self, record: Any, params: Params) -> None:
        record.__dict__["_params"] = dict(params)


def _show(params: Params) -> str:
    shown = (f"{k!r}: {f'{v:.6g}' if type(v) is float else repr(v)}" for k, v in params.items())
    return "{" + ", ".join(shown) + "}"


@dataclass(frozen=True, repr=False)
class Trial:
    """One evaluation, as it stood when this record was made.

    Attributes:
        number: Its place in `Optimizer.trials`, from 0.
        params: The parameters, by name.
        state: "pending", "complete" or "failed".
        value: The result as it was told, or None unless the trial is complete.
        sem: The standard error that came with the result, or None.
        reason: Why it failed, or None.
    """

    number: int
    params: _Copied = _Copied()
    state: State = "pending"
    value: float | None = None
    sem: float | None = None
    reason: str | None = None

    def __hash__(self) -> int:
        return hash((self.number, self.state))

    def __repr__(self) -> str:
        outcome = self.state if self.value is None else f"value={self.value:.6g}"
        outcome += "" if self.sem is None else f", sem={self.sem:.3g}"
        outcome += f", reason={self.reason!r}" if self.reason else ""
        return f"Trial({self.number}, {outcome}, params={_show(self.params)})"


@dataclass(frozen=True, repr=False)
class Best:
    """The evaluated point that the model recommends.

    Attributes:
        params: Its parameters.
        mean: The model's estimate of the true value there.
        sem: The standard error of that estimate.
        number: The number of a trial that evaluated it.
    """

    params: Params
    mean: float
    sem: float
    number: int

    def __repr__(self) -> str:
        estimate = f"mean={self.mean:.6g}, sem={self.sem:.3g}"
        return f"Best({estimate}, number={self.number}, params={_show(self.params)})"


@dataclass(frozen=True)
class Prediction:
    """The model's estimate of the true value at a point, and the standard error of that."""

    mean: float
    sem: float


def finished(trial: Trial, value: Any, sem: Any) -> Trial:
    """`trial` with a result. None, NaN and infinity make it failed; a NaN `sem` means unknown."""
    value, sem = plain(value), plain(sem)
    if value is not None and not isinstance(value, Real):
        raise TypeError(f"a result must be one number or None, got {value!r}")
    if value is None or not _finite(value):
        return replace(trial, state="failed", reason=f"the result was {value}"[:200])
    unknown = sem is None or (isinstance(sem, float) and math.isnan(sem))
    sem = None if unknown else _checks.non_negative("sem", sem)
    return replace(trial, state="complete", value=float(value), sem=sem)


def _finite(value: Any) -> bool:
    return abs(value) <= sys.float_info.max  # `math.isfinite` overflows on a huge int


def to_records(trials: Iterable[Trial], names: Iterable[str]) -> list[dict[str, Any]]:
    """One flat dict a trial. A parameter named like a field gets the prefix "params."."""
    fields = ("number", "state", "value", "sem", "reason")
    names = list(names)
    columns, taken = {}, {*fields, *names}
    for name in names:
        column = name
        while name in fields and column in taken:
            column = f"params.{column}"
        columns[name] = column
    return [
        {field: getattr(trial, field) for field in fields}
        | {columns[name]: value for name, value in trial.params.items()}
        for trial in trials
    ]
