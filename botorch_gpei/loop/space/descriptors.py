"""A user's table of descriptors, as a row of numbers for each choice."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from botorch_gpei.search.domain.descriptors import Descriptors

from .values import is_frame, is_series, plain


class LabelledRows(NamedTuple):
    """It may have rows for more than the choices."""

    labels: Sequence[Any]
    table: np.ndarray

    @classmethod
    def of(cls, given: Any) -> LabelledRows:
        """From a DataFrame with the choices as its index, or a mapping from them to their rows."""
        if is_frame(given) or is_series(given):
            frame = given if is_frame(given) else given.to_frame()
            return cls([*map(plain, frame.index)], _from_frame(frame))
        if not isinstance(given, Mapping):
            kind = type(given).__name__
            raise ValueError(f"descriptors must be a DataFrame or a mapping, got {kind}")
        return cls([*map(plain, given)], _from_mapping(given))

    def for_choices(self, choices: Sequence[Any]) -> Descriptors:
        rows: dict[Any, list[int]] = {}
        for row, label in enumerate(self.labels):
            rows.setdefault(label, []).append(row)
        if lacking := [choice for choice in choices if choice not in rows]:
            more = f" and {len(lacking) - 1:,} more" if len(lacking) > 1 else ""
            raise ValueError(
                f"descriptors has no row for the choice {lacking[0]!r}{more}; "
                f"its rows are labelled {list(self.labels[:3])!r} and so on"
            )
        for choice in choices:
            if len(rows[choice]) > 1:
                raise ValueError(f"descriptors has several rows for the choice {choice!r}")
        return Descriptors(self.table[[rows[choice][0] for choice in choices]])


def for_choices(given: Any, choices: Sequence[Any]) -> Descriptors:
    """As `LabelledRows`, or from rows that are in the order of the choices."""
    if is_frame(given) or is_series(given) or isinstance(given, Mapping):
        return LabelledRows.of(given).for_choices(choices)
    table = given if isinstance(given, Descriptors) else Descriptors(given)
    if len(table) != len(choices):
        raise ValueError(f"descriptors has {len(table)} rows, for {len(choices)} choices")
    return table


def labelled_tables(descriptors: Any) -> dict[str, LabelledRows]:
    """A host's keyword, which maps the names of parameters to their tables."""
    if not isinstance(descriptors, Mapping | None):
        raise TypeError("descriptors must map the names of parameters to their tables")
    tables = {}
    for name, given in (descriptors or {}).items():
        try:
            tables[name] = LabelledRows.of(given)
        except ValueError as error:
            raise ValueError(f"parameter {name!r}: {error}") from None
    return tables


def _from_frame(frame: Any) -> np.ndarray:
    table = np.empty(frame.shape, order="F")
    for place, (header, column) in enumerate(frame.items()):
        try:
            table[:, place] = column.to_numpy(float, na_value=np.nan)
        except (TypeError, ValueError):
            raise ValueError(f"the descriptor {header!r} is not a number in every row") from None
    return table


def _from_mapping(given: Mapping[Any, Any]) -> np.ndarray:
    """A row may be one number, a sequence, or a mapping from the descriptors' names."""
    rows = [row.to_dict() if is_series(row) else row for row in given.values()]
    names = dict.fromkeys(chain.from_iterable(row for row in rows if isinstance(row, Mapping)))
    table: list[np.ndarray] = []
    for label, row in zip(given, rows, strict=True):
        row = [plain(row.get(name)) for name in names] if isinstance(row, Mapping) else row
        try:
            table.append(np.asarray(row.cpu() if hasattr(row, "cpu") else row, float).reshape(-1))
        except (TypeError, ValueError):
            raise ValueError(f"the descriptors of {label!r} are not all numbers") from None
        if len(table[-1]) != len(table[0]):
            raise ValueError(
                f"{label!r} has {len(table[-1])} descriptors, and the first row {len(table[0])}"
            )
    return np.array(table)
