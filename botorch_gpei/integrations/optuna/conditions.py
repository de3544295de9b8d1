"""Under which values of other parameters an Optuna trial has a parameter, or a constraint.

Optuna records no conditions, so they are inferred. A wrong one lasts until a trial contradicts it.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import dropwhile, takewhile

from botorch_gpei.loop.space.parameters import MAX_CHOICES

from .distributions import Coding

Condition = dict[str, tuple[int, ...]]  # parents, each of which must have one of these entries

_MAX_PARENTS = 2  # with more, chance would explain any absence
_MAX_SCATTERED = 8  # a longer ordered grid explains an absence only by a threshold


@dataclass(frozen=True)
class Usage:
    """What one trial used.

    Attributes:
        names: Its parameters in the order of asking, then its constraints.
        entries: Its entry in each column that it used.
        whole: Whether it got far enough for an absence to mean anything.
    """

    names: Sequence[Hashable]
    entries: Mapping[str, float]
    whole: bool


class Conditions:
    """The conditions that explain every absence of a name.

    Attributes:
        found: By name; empty for one that is always there, None if nothing explains its absences.
    """

    def __init__(self, columns: Mapping[str, Coding]) -> None:
        self._columns = columns
        self._grids = {n: c.grid for n, c in columns.items() if c.grid and not c.grid[MAX_CHOICES:]}
        self._usages: list[Usage] = []
        self.found: dict[Hashable, Condition | None] = {}

    def note(self, usages: Sequence[Usage]) -> None:
        """Take in finished trials. The older ones are read again only if these are a surprise."""
        self._usages += usages
        if any(map(self._surprises, usages)):
            self.found = {}
            for name in dict.fromkeys(name for usage in self._usages for name in usage.names):
                self.found[name] = self._infer(name)

    def active(self, name: Hashable, entries: Mapping[str, float]) -> bool:
        """Whether a trial with these entries should have this name, for all that is known."""
        return all(
            self.active(parent, entries) and entries.get(parent, allowed[0]) in allowed
            for parent, allowed in (self.found.get(name) or {}).items()
        )

    def _surprises(self, usage: Usage) -> bool:
        used = set(usage.names)
        return not used <= self.found.keys() or any(
            self.active(name, usage.entries) != (name in used)
            for name, condition in self.found.items()
            if condition is not None and (usage.whole or name in used)
        )

    def _infer(self, name: Hashable) -> Condition | None:
        users = [usage for usage in self._usages if name in usage.names]
        # Only a name that is already settled can be a parent, so there is no circle.
        earlier = takewhile(lambda other: other != name, users[0].names)
        present = {
            parent: {usage.entries[parent] for usage in users}
            for parent in map(str, earlier)
            if parent in self._grids and all(parent in usage.entries for usage in users)
        }
        # The objective may have gained the name in the course of the study.
        since = dropwhile(lambda usage: usage is not users[0], self._usages)
        for usages in (self._usages, since):
            others = [usage for usage in usages if usage.whole and name not in usage.names]
            if (condition := self._explain(present, others)) is not None:
                return condition
        return None

    def _explain(self, present: Mapping[str, set[float]], left: list[Usage]) -> Condition | None:
        """Takes the parent that explains most of the absences that are left, until none is."""
        condition: Condition = {}
        while left and len(condition) < _MAX_PARENTS:
            options = []
            for parent in present.keys() - condition.keys():
                absent = {u.entries[parent] for u in left if parent in u.entries} - present[parent]
                allowed = self._allowed(parent, present[parent], absent)
                rest = [
                    usage
                    for usage in left
                    if self.active(parent, usage.entries)
                    and usage.entries.get(parent, allowed[0]) in allowed
                ]
                if len(allowed) < (size := len(self._grids[parent])):
                    options.append(((len(rest), size, parent), allowed, rest))
            if not options:
                break
            (*_, parent), allowed, left = min(options, key=lambda option: option[0])
            condition[parent] = allowed
        return None if left else condition

    def _allowed(self, parent: str, present: set[float], absent: set[float]) -> tuple[int, ...]:
        """A value that no trial speaks against is allowed, so that the search still tries it."""
        grid = self._grids[parent]
        entries: Iterable[int] = grid
        if not self._columns[parent].categorical:
            low = max((x for x in absent if x < min(present)), default=grid[0] - 1)
            high = min((x for x in absent if x > max(present)), default=grid[-1] + 1)
            entries = range(int(low) + 1, int(high))
            absent = absent if len(grid) <= _MAX_SCATTERED else set()
        return tuple(x for x in entries if x not in absent)
