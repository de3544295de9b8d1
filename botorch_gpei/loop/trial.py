"""The records that the loop hands out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

from botorch_gpei._utils.pickling import PlainPickle
from botorch_gpei.loop.space.space import Params

State = Literal["pending", "complete", "failed", "discarded"]
VALUE = "value"  # the objective's name, where the direction is one word


class _Copied:
    """A dict field that is handed out as a copy, so that no caller can change a record."""

    def __get__(self, record: Any, owner: Any = None) -> Params:
        if record is None:
            raise AttributeError("the field has no default")
        return dict(record.__dict__["_params"])

    def __set__(self, record: Any, params: Params) -> None:
        record.__dict__["_params"] = dict(params)


class _Named:
    """A copied dict of outcomes, which by default holds the field `single` under "value"."""

    def __init__(self, single: str) -> None:
        self.single = single
        self.key = f"_named_{single}"

    def __get__(self, record: Any, owner: Any = None) -> dict[str, float]:
        if record is None:
            return None  # type: ignore[return-value]  # the field's default
        named = record.__dict__.get(self.key)
        return self._default(record) if named is None else dict(named)

    def __set__(self, record: Any, named: dict[str, float] | None) -> None:
        if named is not None and named != self._default(record):
            record.__dict__[self.key] = dict(named)

    def _default(self, record: Any) -> dict[str, float]:
        number = getattr(record, self.single)
        return {} if number is None else {VALUE: number}


class _Texts:
    """A copied dict, which takes no room while it is empty."""

    def __get__(self, record: Any, owner: Any = None) -> dict[str, str]:
        return None if record is None else dict(vars(record).get("_texts", ()))  # type: ignore[return-value]

    def __set__(self, record: Any, texts: dict[str, str] | None) -> None:
        if texts:
            vars(record)["_texts"] = dict(texts)


def _show(params: dict[str, Any]) -> str:
    shown = (f"{k!r}: {f'{v:.6g}' if type(v) is float else repr(v)}" for k, v in params.items())
    return "{" + ", ".join(shown) + "}"


@dataclass(frozen=True, repr=False)
class Trial(PlainPickle):
    """One evaluation, as it stood when this record was made.

    Attributes:
        number: Its place in `Optimizer.trials`, from 0.
        params: The active parameters, by name.
        state: "pending", "complete", "failed" or "discarded".
        value: The objective as it was told; None if it was not, or if there are several.
        sem: The standard error that came with that, or None.
        reason: Why it failed, or None.
        outcomes: Every outcome that was measured, by name.
        sems: The standard errors that came with those.
        texts: What else the result held, such as a checkpoint's name, as text.
        cost: What the evaluation costs, if the run counts costs and this one is known.
    """

    number: int
    params: _Copied = _Copied()
    state: State = "pending"
    value: float | None = None
    sem: float | None = None
    reason: str | None = None
    outcomes: _Named = _Named("value")
    sems: _Named = _Named("sem")
    texts: _Texts = _Texts()
    cost: float | None = None

    def _to_plain(self) -> dict[str, Any]:
        """With the run that it belongs to, and without the fields that follow from `value`."""
        plain = super()._to_plain() | {"run": vars(self).get("_run")}
        if self.outcomes.keys() <= {VALUE}:
            del plain["outcomes"], plain["sems"]
        if not self.texts:
            del plain["texts"]
        if self.cost is None:
            del plain["cost"]
        return plain

    def _from_plain(self, state: dict[str, Any]) -> None:
        if (run := state.pop("run", None)) is not None:
            vars(self)["_run"] = run
        super()._from_plain(state)

    def __hash__(self) -> int:
        return hash((self.number, self.state))

    def __repr__(self) -> str:
        outcome = self.state if self.value is None else f"value={self.value:.6g}"
        outcome += "" if self.sem is None else f", sem={self.sem:.3g}"
        if self.state == "discarded" and self.value is not None:
            outcome = f"discarded, {outcome}"
        if self.outcomes.keys() - {VALUE}:
            outcome = f"{self.state}, outcomes={_show(self.outcomes)}"
        outcome += f", reason={self.reason!r}" if self.reason else ""
        return f"Trial({self.number}, {outcome}, params={_show(self.params)})"


def was_run(trial: Trial) -> bool:
    """Whether it counts toward a budget. One that was discarded before its result does not."""
    if trial.state == "discarded":
        return bool(trial.outcomes) or trial.reason is not None
    return trial.state != "pending"


@dataclass(frozen=True, repr=False)
class Best(PlainPickle):
    """A point that the model recommends.

    Attributes:
        params: Its parameters.
        mean: The model's estimate of the objective there; of the first, if there are several.
        sem: The standard error of that estimate.
        number: The number of a trial that evaluated it; None if that exact point was never run.
        outcomes: The estimate of every outcome, by name; NaN for one that was never measured.
        sems: The standard errors of those.
        feasible: False while the model thinks that no evaluated point meets the limits.
    """

    params: Params
    mean: float
    sem: float
    number: int | None
    outcomes: _Named = _Named("mean")
    sems: _Named = _Named("sem")
    feasible: bool = True

    def __repr__(self) -> str:
        estimate = f"mean={self.mean:.6g}, sem={self.sem:.3g}"
        estimate += f", outcomes={_show(self.outcomes)}" if self.outcomes.keys() - {VALUE} else ""
        estimate = estimate if self.feasible else f"feasible=False, {estimate}"
        return f"Best({estimate}, number={self.number}, params={_show(self.params)})"


@dataclass(frozen=True)
class Prediction(PlainPickle):
    """The model's estimate of the true value at a point, and the standard error of that."""

    mean: float
    sem: float
