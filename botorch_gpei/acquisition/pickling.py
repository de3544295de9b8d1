"""An acquisition as plain data."""

from __future__ import annotations

from typing import Any

from botorch_gpei._utils.pickling import PlainPickle, State

from .neighbourhood import Neighbourhood
from .omega import Schedule

_REMADE = "_score", "_seen", "_cover"  # from the model, when they are next needed


class PlainAcquisition(PlainPickle):
    def _to_plain(self) -> State:
        own = vars(self)
        plain: State = {}
        for name in ("schedule", "neighbourhood"):
            if own.get(f"_{name}") is not None:
                plain[name] = dict(vars(own[f"_{name}"]))
        left_out = own.keys() & {*_REMADE, "_schedule", "_neighbourhood"}
        return plain | {"attributes": own | dict.fromkeys(left_out)}

    def _from_plain(self, state: State) -> None:
        own: dict[str, Any] = vars(self)
        own.update(state["attributes"])
        own.update(dict.fromkeys(own.keys() & set(_REMADE)))
        if "schedule" in state:
            own["_schedule"] = Schedule(**state["schedule"])
        if "neighbourhood" in state:
            own["_neighbourhood"] = object.__new__(Neighbourhood)
            vars(own["_neighbourhood"]).update(state["neighbourhood"])
