"""Suggestions, kept with their trials in Optuna's storage for every worker to see.

A suggestion maps names to positions. It says where a running trial is headed before that has asked
for its parameters, and where one was headed that stopped before it had asked for them all.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from optuna.study import Study
from optuna.trial import FrozenTrial

_KEY = "botorch_gpei:positions:{}"
_PIECE = 1000  # characters; SQL storages hold 2,048 in an attribute, after escaping


def publish(study: Study, trial: FrozenTrial, positions: dict[str, float]) -> None:
    text = json.dumps(positions)
    for piece, start in enumerate(range(0, len(text), _PIECE)):
        key = _KEY.format(piece)
        study._storage.set_trial_system_attr(trial._trial_id, key, text[start : start + _PIECE])


def suggested(attributes: Mapping[str, Any]) -> dict[str, float]:
    """The suggestion among a trial's system attributes. Empty if absent or half written."""
    pieces: list[str] = []
    while (key := _KEY.format(len(pieces))) in attributes:
        pieces.append(attributes[key])
    try:
        return json.JSONDecoder().raw_decode("".join(pieces))[0]  # an older, longer one may trail
    except json.JSONDecodeError:
        return {}
