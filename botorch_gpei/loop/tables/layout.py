"""Which header holds what, in our tables and in a user's."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

from botorch_gpei.loop.setup import Setup
from botorch_gpei.loop.trial import VALUE

OWN = ("number", "state", "reason")


class Layout(NamedTuple):
    """The headers of each outcome, of its standard error, of each parameter, and of the run."""

    values: dict[str, str]
    errors: dict[str, str]
    params: dict[str, str]
    run: str

    @property
    def headers(self) -> list[str]:
        named = self.values, self.errors, self.params
        return [*OWN, self.run, *(header for each in named for header in each.values())]


def layout(setup: Setup, metrics: Collection[str] = ()) -> Layout:
    """`metrics` are the outcomes that are only recorded. They never move another's column."""
    taken = set(OWN)
    values, errors = _outcome_columns(setup.outcomes.places, taken)
    params = _columns({name: name for name in setup.space.parameters}, "params.", taken)
    run = _columns({"": "run_id"}, "sheet.", taken)[""]
    more_values, more_errors = _outcome_columns(metrics, taken)
    return Layout(values | more_values, errors | more_errors, params, run)


def text_columns(names: Collection[str], others: Layout) -> dict[str, str]:
    """The headers of the texts among the results."""
    return _columns({name: name for name in names}, "texts.", set(others.headers))


def run_id(setup: Setup) -> str:
    """What a sheet has in its column `run_id`."""
    return f"run-{setup.id[:12]}"


def _outcome_columns(names: Collection[str], taken: set[str]) -> tuple[dict[str, str], ...]:
    values = _columns({name: name for name in names}, "outcomes.", taken)
    wanted = {name: "sem" if name == VALUE else f"{values[name]}_sem" for name in names}
    return values, _columns(wanted, "outcomes.", taken)


def _columns(wanted: dict[str, str], prefix: str, taken: set[str]) -> dict[str, str]:
    """The wanted columns, with a prefix on any that is `taken`. They are then taken too."""
    clashes = [name for name, column in wanted.items() if column in taken]
    taken.update(wanted.values())
    for name in clashes:
        while wanted[name] in taken:
            wanted[name] = prefix + wanted[name]
        taken.add(wanted[name])
    return wanted
