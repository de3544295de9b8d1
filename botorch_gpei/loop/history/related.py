"""A related run, as a run keeps it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from botorch_gpei.loop.outcomes import OutcomeDefinitions
from botorch_gpei.loop.setup import Setup
from botorch_gpei.loop.trial import Trial
from botorch_gpei.search.synced import RelatedRows


@dataclass(frozen=True)
class Related:
    """Its trials keep their own names and values, so it outlasts any change of our space.

    Attributes:
        objectives: Its own, mapped to "maximize" or "minimize". A table's have None, and follow
            our directions.
        trials: Those that are complete or failed.
    """

    objectives: Mapping[str, str | None]
    trials: Sequence[Trial]

    @cached_property
    def outcomes(self) -> list[str]:
        return list(dict.fromkeys(name for trial in self.trials for name in trial.outcomes))

    def matches(self, ours: OutcomeDefinitions) -> dict[str, str]:
        """Our outcomes mapped to its own. They match by name, in any letter case.

        Failing that, the only objectives of both runs match, unless its own is one of our limits.
        """
        by_letters = {name.casefold(): name for name in self.outcomes if name not in ours.places}
        names = {
            name: name if name in self.outcomes else by_letters.get(name.casefold(), name)
            for name in ours.places
        }
        if ours.sole is not None and len(self.objectives) == 1:
            (theirs,) = self.objectives
            if names[ours.sole] not in self.outcomes and theirs not in names.values():
                names[ours.sole] = theirs
        return names

    def rows(self, setup: Setup) -> RelatedRows:
        outcomes = setup.outcomes
        names = self.matches(outcomes)
        signs = [sign for _, sign, _ in outcomes.columns]
        for place, (name, word) in enumerate(outcomes.objectives.items()):
            signs[place] = 1.0 if self.objectives.get(names[name]) in (None, word) else -1.0
        columns = [
            (names[c.name], s, c.bound) for c, s in zip(outcomes.columns, signs, strict=True)
        ]
        rows = RelatedRows([], [])
        for trial in self.trials:
            values = trial.outcomes if trial.state == "complete" else {}
            y = [sign * (values[n] - bound) if n in values else None for n, sign, bound in columns]
            if trial.state == "failed" or any(value is not None for value in y):
                rows.x.append(setup.space.encode_foreign(trial.params))
                rows.y.append(y)
        return rows
