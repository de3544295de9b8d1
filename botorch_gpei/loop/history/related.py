"""A related run, as a run keeps it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from botorch_gpei.loop.setup import Setup
from botorch_gpei.loop.trial import Trial
from botorch_gpei.search.synced import RelatedRows


@dataclass(frozen=True)
class Related:
    """Its trials keep their own names and values, so it outlasts any change of our space.

    Attributes:
        objectives: Its own, mapped to "maximize" or "minimize".
        trials: Those that are complete or failed.
    """

    objectives: Mapping[str, str]
    trials: Sequence[Trial]

    def rows(self, setup: Setup) -> RelatedRows:
        """Outcomes match by name. Failing that, the only objectives of both runs match."""
        outcomes = setup.outcomes
        names = {name: name for name in outcomes.places}
        named = any(outcomes.sole in trial.outcomes for trial in self.trials)
        if outcomes.sole is not None and len(self.objectives) == 1 and not named:
            (names[outcomes.sole],) = self.objectives
        signs = [sign for _, sign, _ in outcomes.columns]
        for place, (name, word) in enumerate(outcomes.objectives.items()):
            signs[place] = 1.0 if self.objectives.get(names[name], word) == word else -1.0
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
