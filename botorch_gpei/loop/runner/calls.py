"""Calling `f`, so that whatever it does at a point reaches the run as an ordinary exception."""

from __future__ import annotations

import pickle
import signal
import traceback
from collections.abc import Callable
from typing import Any

from botorch_gpei.loop.space.space import Params

Objective = Callable[[Params], Any]


def evaluate(f: Objective, params: Params) -> Any:
    """An exit fails the trial, unless it is a signal's, such as a scheduler's SIGTERM."""
    try:
        return f(params)
    except SystemExit as stop:
        handlers = (signal.getsignal(number) for number in signal.valid_signals())
        codes = {getattr(getattr(each, "func", each), "__code__", None) for each in handlers}
        if any(frame.f_code in codes for frame, _ in traceback.walk_tb(stop.__traceback__)):
            raise
        raise RuntimeError(f"f called sys.exit({stop.code!r})") from stop


def evaluate_in_a_process(f: Objective, params: Params) -> Any:
    """An exception that cannot be unpickled would break the pool."""
    try:
        return evaluate(f, params)
    except Exception as error:
        try:
            pickle.loads(pickle.dumps(error))
        except Exception:
            raise RuntimeError(f"{type(error).__name__}: {error}") from error
        raise
