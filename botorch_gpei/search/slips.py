"""Results that look mistyped, such as 208 among results of 20 to 28."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

EARLY, RECENT = 20, 40  # results with which one is compared; the early ones are from all over
_MOST = 2  # slips among those
_FEWEST = 7, 11  # other results, before one counts as too large, and as too small
_ALIKE = 2.5  # the factor within which results are alike
_SLIP = 5, 2000  # factors that a misplaced decimal mark explains; a larger one is a penalty
_PLATEAU = 1.1  # results within this factor may be the floor from which a real peak rises


def mistyped(values: Sequence[float]) -> list[int]:
    """The places of one or two values that are several times the size of the others, which are
    alike; or a small part of it.
    """
    order = sorted(range(len(values)), key=lambda place: abs(values[place]))
    sizes = [abs(values[place]) for place in order]
    least, most = _SLIP
    for count in range(1, _MOST + 1):
        if len(others := sizes[:-count]) < count * _FEWEST[0] or len(set(others)) < 4:
            break
        low, high = others[len(others) // 5], others[-1]
        if low > high / _ALIKE and least * high < sizes[-count] < most * high:
            return [p for p in order[-count:] if _may_be_a_slip(abs(values[p]), low, high)]
        others = sizes[count:]
        low, high = others[0], others[-1]
        alike = len(others) >= count * _FEWEST[1] and low > high / _ALIKE
        if alike and low / most < sizes[count - 1] < low / least:
            return [p for p in order[:count] if _may_be_a_slip(abs(values[p]), low, high)]
    return []


def _may_be_a_slip(size: float, low: float, high: float) -> bool:
    """Beside a plateau, a value must have the digits of the others."""
    if high > _PLATEAU * low or not size:
        return bool(size)
    shifted = size / 10 ** round(math.log10(size / high))
    return abs(shifted - (low + high) / 2) <= high - low


def unbelieved(X: Tensor, y: Tensor, sem: Tensor) -> tuple[list[int], list[int]]:
    """The rows of an objective's best results that look mistyped, and those not yet repeated.

    Each is judged by the results up to its first repeat, so a later gain does not clear it. A
    result that is stated to be exact is believed, and so are two that lie next to each other.
    """
    doubted: list[int] = []
    unchecked: list[int] = []
    for row in y.nan_to_num(-math.inf).topk(min(_MOST, len(y))).indices.tolist():
        if row not in _slips_before(row, y, row + RECENT // 2) + _slips_before(row, y, len(y)):
            continue
        repeats = (X[row + 1 :] == X[row]).all(-1).nonzero()[:, 0].tolist()
        slips = _slips_before(row, y, row + 2 + repeats[0] if repeats else len(y))
        if row in slips and sem[row] != 0 and not _are_neighbours(X, slips):
            doubted.append(row)
            unchecked += [] if repeats else [row]
    return sorted(doubted), unchecked


def _slips_before(row: int, y: Tensor, end: int) -> list[int]:
    end = min(end, len(y))
    rows = sorted({row, *range(min(EARLY, end)), *range(max(0, end - RECENT), end)})
    found = {r: value for r, value in zip(rows, y[rows].tolist(), strict=True) if value == value}
    return [[*found][place] for place in mistyped([*found.values()])]


def _are_neighbours(X: Tensor, rows: list[int]) -> bool:
    """Whether there are two rows, and no third is nearer to the first than the second is."""
    if len(rows) < 2:
        return False
    distance = ((X - X[rows[0]]) / X.std(0).clamp_min(torch.finfo(X.dtype).tiny)).norm(dim=-1)
    return int((distance < distance[rows[1]]).sum()) <= 1
