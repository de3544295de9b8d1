"""The count of one `maximize` call's results: for its bar, its warning, and giving up."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from tqdm.auto import tqdm

from botorch_gpei._utils.text import shortened
from botorch_gpei.loop.outcomes import OutcomeDefinitions
from botorch_gpei.loop.space.values import is_series
from botorch_gpei.loop.trial import Trial

GIVE_UP_AFTER = 5  # evaluations, if none of them returns a result


def was_run(trial: Trial) -> bool:
    """Whether it counts toward a budget. One that was discarded before its result does not."""
    if trial.state == "discarded":
        return bool(trial.outcomes) or trial.reason is not None
    return trial.state != "pending"


class Progress:
    """Counts evaluations as they end.

    Attributes:
        patience: How many may end without a result, from the start, before `f` counts as broken.
        returned: Whether `f` has returned a result, be it NaN, in this call or an earlier one.
        expected: The objectives and limited outcomes that no earlier trial has.
        names: Those that `f` has returned, even as None, as the keys of a dict.
    """

    def __init__(
        self, outcomes: OutcomeDefinitions, earlier: Sequence[Trial], budget: int | None, show: bool
    ):
        self.outcomes = outcomes
        self.ended = 0
        self.failed = 0
        self.returned = any(trial.state == "complete" for trial in earlier)
        self.reasons: Counter[str | None] = Counter()
        self.luckiest: float | None = None
        self.patience = min(GIVE_UP_AFTER, budget or GIVE_UP_AFTER)
        self.expected = set(outcomes.places).difference(*(trial.outcomes for trial in earlier))
        self.names: dict[str, None] = {}
        for trial in earlier:
            self._compare(trial)
        done = sum(map(was_run, earlier))
        self.bar = tqdm(
            total=budget, initial=min(done, budget or done), unit="eval", disable=not show
        )

    @property
    def f_is_broken(self) -> bool:
        return not self.returned and self.ended >= self.patience

    def missing_outcomes(self) -> ValueError | None:
        """The error, once several results have all left out an objective or a limited outcome."""
        unreported = self.expected.difference(self.names)
        if not unreported or self.ended - self.failed < GIVE_UP_AFTER:
            return None
        return ValueError(
            f"no result so far has {sorted(unreported)!r}: f has returned {[*self.names]!r}. "
            "Use the same names in both places. For an outcome that was not measured, return None"
        )

    def count(self, trial: Trial, result: Any, returned: bool) -> None:
        named = result.keys() if isinstance(result, Mapping) or is_series(result) else ()
        self.names |= dict.fromkeys([*named, *trial.outcomes])
        self.ended += 1
        self.returned |= returned
        if trial.state == "failed":
            self.failed += 1
            self.reasons[trial.reason] += 1
        self._compare(trial)
        notes = [] if self.luckiest is None else [f"best seen {self.luckiest:.5g}"]
        notes += [f"{self.failed} failed"] if self.failed else []
        self.bar.set_postfix_str(", ".join(notes), refresh=False)
        self.bar.update()

    def failures(self) -> str | None:
        """A summary of the failures, if there were any."""
        if not self.failed:
            return None
        ((reason, times),) = self.reasons.most_common(1)
        return (
            f"{self.failed} of {self.ended} evaluations failed, "
            f"{times} of them with {shortened(str(reason), 200)!r}; each trial keeps its reason"
        )

    def _compare(self, trial: Trial) -> None:
        if trial.state != "complete" or trial.value is None:
            return
        if not self.outcomes.breaks_a_limit(trial.outcomes):
            pick = max if "maximize" in self.outcomes.objectives.values() else min
            self.luckiest = (
                trial.value if self.luckiest is None else pick(trial.value, self.luckiest)
            )
