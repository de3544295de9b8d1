"""The parameter cells of a sheet: which are as we wrote them, and what was really done."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from botorch_gpei.loop.space.parameters import Choice, Float, Parameter
from botorch_gpei.loop.space.space import Params, Space
from botorch_gpei.loop.space.values import plain

from . import cells
from .numbers import ABSENT, Fault, Notation, is_blank
from .table import Table

_SHOWN = 5e-6  # relative: the rounding of a number that a spreadsheet saves as it shows it


def written(value: Any) -> Any:
    """A parameter's value as a cell. An empty cell is kept for an inactive parameter."""
    return "None" if value is None else value


class Recipes:
    """Compares cells with a trial's values.

    Args:
        columns: Each parameter's cells, or None if the table lacks them.
    """

    def __init__(self, table: Table, space: Space, columns: Mapping[str, list[Any] | None]) -> None:
        self._table = table
        self._space = space
        self._columns = {name: column or [ABSENT] * len(table) for name, column in columns.items()}
        self._done = {name: list(column) for name, column in self._columns.items()}
        self._spelt_out = {
            name for name, column in self._columns.items() if _is_spelt_out(space, name, column)
        }

    def value(self, row: int, name: str) -> Any:
        """What a cell says by itself, or a `Fault`."""
        kind = self._space.parameters[name]
        return cells.values(kind, [self._columns[name][row]], self._table.notation, False)[0]

    def shows(self, row: int, name: str, value: Any) -> bool:
        """Whether a cell is `value`, as we write it or as a spreadsheet saves it again."""
        if _is_as_written(self._columns[name][row], value):
            return True
        kind = self._space.parameters[name]
        if isinstance(kind, Choice) and self._is_respelt(row, name, value):
            return True
        if isinstance(read := self.value(row, name), Fault):
            return False
        if isinstance(kind, Choice):
            return (type(read), read) == (type(value), value)
        return read == value or _is_rounded(kind, read, value)

    def point(self, row: int, plans: Sequence[Params]) -> Params:
        """What a row says was done. `plans` are the trial's point, and then its earlier ones."""
        if all(self.shows(row, name, value) for name, value in plans[0].items()):
            return plans[0]
        for name, column in self._done.items():
            known = (plan[name] for plan in plans if name in plan)
            column[row] = next((v for v in known if self.shows(row, name, v)), column[row])
        return self._table.points(self._space, self._done, [row])[0]

    def unused(self, row: int, point: Params, plans: Sequence[Params]) -> list[str]:
        """The parameters that are inactive at `point`, and for which an amount was typed."""
        return [
            name
            for name, column in self._columns.items()
            if name not in point
            and not is_blank(column[row])
            and (value := self.value(row, name))
            and not isinstance(value, Fault)
            and not any(self.shows(row, name, plan[name]) for plan in plans if name in plan)
        ]

    def _is_respelt(self, row: int, name: str, choice: Any) -> bool:
        """A spreadsheet takes the choice "1.10" for a number, and saves that as 1.1."""
        cell = plain(self._columns[name][row])
        kept_as_text = isinstance(cell, str) and self._table.separator is None
        if kept_as_text or name in self._spelt_out:
            return False
        number = Notation().number(choice)
        return isinstance(number, float) and self._table.notation.number(cell) == number


def _is_spelt_out(space: Space, name: str, column: list[Any]) -> bool:
    """Whether a column has a choice such as "1.10", which shows that nothing has respelt it."""
    texts = {cell for cell in column if isinstance(cell, str)}
    for choice in texts.intersection(getattr(space.parameters[name], "choices", ())):
        number = Notation().number(choice)
        shortest = isinstance(number, Fault) or choice in (repr(number), f"{number:.15g}")
        if not shortest:
            return True
    return False


def _is_as_written(cell: Any, value: Any) -> bool:
    text = str(written(value))
    if is_blank(cell):
        return cell is ABSENT or is_blank(text) or text in cells.LOST_IN_PANDAS
    return str(cell) == text


def _is_rounded(kind: Parameter, value: Any, planned: Any) -> bool:
    if not isinstance(kind, Float):
        return False
    size = abs(planned) if kind.log else min(abs(planned) + 2e-4, kind.high - kind.low)
    return abs(value - planned) <= max(_SHOWN * size, 1e-14 * abs(planned))
