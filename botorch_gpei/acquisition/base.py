"""What the acquisition classes share: a plan that follows the model, and their plain pickles."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Hashable
from typing import Any, Self, TypeVar

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.analytic import AnalyticAcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_gpei._utils.pickling import PlainPickle, State
from botorch_gpei.models.interface import data
from botorch_gpei.models.view import unit_views

from .baseline import check_points
from .gains.cores import CorePredictor
from .gains.plan import Plan
from .omega import Schedule

T = TypeVar("T")


class _Memory(dict[Hashable, Any]):
    """What was worked out for a model whose cores have these stamps. A copy starts empty."""

    stamps: list[object] | None = None

    def __deepcopy__(self, memo: dict[int, Any]) -> _Memory:
        return _Memory()


class PlainAcquisition(PlainPickle, AcquisitionFunction):
    """An acquisition whose values come from a `Plan`, wherever it has one."""

    def __setattr__(self, name: str, value: Any) -> None:
        """Stock loops and wrappers assign new values to the acquisition that they have."""
        if not name.startswith("_") and name != "X_pending":
            self._memory.clear()
        super().__setattr__(name, value)

    def plan(self, q: int = 1) -> Plan | None:
        """How a batch of `q` is scored one point after another; None if it is sampled jointly."""
        return self._plan()

    def value_of(self, log_gain: Tensor) -> Tensor:
        """The acquisition's value, from that of its plan."""
        return log_gain if self._log else log_gain.exp()

    @abstractmethod
    def _new_plan(self) -> Plan: ...

    def _follow_data(self) -> None:
        """Called when the cores of the model have changed."""

    def _plan(self) -> Plan:
        stamps = [view.core.stamp for view in unit_views(self.model) or ()]
        memory = self._memory
        if stamps != memory.stamps:
            if memory.stamps is not None:
                memory.clear()
                self._follow_data()
            memory.stamps = stamps
        return self._remembered("plan", self._new_plan)

    def _log_gains(self, X: Tensor) -> Tensor:
        """The plan's `... x q` values, for points that follow the pending ones."""
        plan, q, memory = self._plan(), X.shape[-2], self._memory
        if isinstance(plan.predictor, CorePredictor):
            X = data.check_points(X, "X", plan.like)
        if q not in memory or memory[q][0] is not self.X_pending:
            with torch.inference_mode(False):
                memory[q] = self.X_pending, plan.after(self.X_pending, q)
        return memory[q][1](X).to(X.dtype)

    def _remembered(self, name: str, make: Callable[[], T]) -> T:
        if name not in self._memory:
            with torch.inference_mode(False), torch.no_grad():  # autograd will read it later
                made = make()
            self._memory[name] = made
        return self._memory[name]

    @property
    def _pending(self) -> int:
        return 0 if self.X_pending is None else self.X_pending.shape[-2]

    @property
    def _memory(self) -> _Memory:
        return self.__dict__.setdefault("_worked_out", _Memory())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._memory.clear()
        return super()._apply(fn, recurse)

    def _to_plain(self) -> State:
        own = {name: value for name, value in vars(self).items() if name != "_worked_out"}
        schedule = own.pop("_schedule", None)
        return {"attributes": own} | ({"schedule": dict(vars(schedule))} if schedule else {})

    def _from_plain(self, state: State) -> None:
        self.__dict__.update(state["attributes"])
        if "schedule" in state:
            self._schedule = Schedule(**state["schedule"])


class MomentAcquisition(PlainAcquisition, AnalyticAcquisitionFunction):
    """A function of the posterior mean and deviation that takes pending points into account.

    A pending point is believed to equal its posterior mean, which leaves no variance there.
    """

    X_pending: Tensor | None

    def __init__(
        self,
        model: Model,
        maximize: bool,
        posterior_transform: PosteriorTransform | None,
        several_outputs: bool = False,
    ) -> None:
        super().__init__(model, posterior_transform, several_outputs)
        self.maximize = maximize
        self._sign = 1.0 if maximize else -1.0
        self.register_buffer("X_pending", None, persistent=False)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Believe the posterior mean at these points. It also competes for the incumbent."""
        if X_pending is not None:
            X_pending = check_points("X_pending", X_pending, unit_views(self.model) is None)
        empty = X_pending is None or not X_pending.shape[-2]
        super().__setattr__("X_pending", None if empty else X_pending)

    def __setattr__(self, name: str, value: Any) -> None:
        """Wrappers such as `FixedFeatureAcquisitionFunction` assign the pending points."""
        if name == "X_pending":
            self.set_X_pending(value)
        else:
            super().__setattr__(name, value)


def plan_of(acquisition: Any, q: int = 1) -> Plan | None:
    """The plan for a batch of `q`, if the acquisition and its model are both ours."""
    # A user's subclass may have a `forward` that the inherited plan does not describe.
    subclass = not type(acquisition).__module__.startswith("botorch_gpei.")
    if subclass or not isinstance(acquisition, PlainAcquisition):
        return None
    plan = None if unit_views(acquisition.model) is None else acquisition.plan(q)
    return plan if plan is not None and isinstance(plan.predictor, CorePredictor) else None
