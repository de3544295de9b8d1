"""Numbers as other libraries hand them over, read as the Python values that were meant."""

from __future__ import annotations

import math
from decimal import Decimal
from typing import Any

import numpy as np
from torch import Tensor

_PLAIN = frozenset({float, int, str, bool, type(None), dict})
_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)
ROUNDING = 1e-12  # relative: what arithmetic, or a file with 15 digits, does to a float


def is_series(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 1


def is_frame(value: Any) -> bool:
    return hasattr(value, "iloc") and value.ndim == 2


def plain(value: Any) -> Any:
    """Scalars, and arrays of one element, as Python values. Marks of absence become None."""
    if type(value) in _PLAIN:
        return value
    if value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(value, Decimal):
        return math.nan if value.is_nan() else float(value)
    if isinstance(value, np.longdouble):
        return float(value)
    if isinstance(value, np.datetime64 | np.timedelta64):  # whose item may be a count of ticks
        return value
    array = isinstance(value, np.generic | np.ndarray | Tensor) or is_series(value)
    return plain(value.item()) if array and math.prod(value.shape) == 1 else value


def stands_for(value: float, meant: float, size: float) -> bool:
    """Whether `value` is `meant` as a float32, or after rounding among numbers of this size."""
    if abs(value - meant) <= max(ROUNDING * size, 4 * math.ulp(meant)):
        return True
    return abs(meant) < _LARGEST_FLOAT32 and value == float(np.float32(meant)) != 0
