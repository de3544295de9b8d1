"""The count of one `maximize` call's results: for its bar, its warning, and giving up."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

from tqdm.auto import tqdm

from botorch_gpei._utils.text import shortened
from botorch_gpei.loop.inspection import costs_of, outcomes_of
from botorch_gpei.loop.optimizer import Optimizer
from botorch_gpei.loop.space.values import is_series
from botorch_gpei.loop.trial import Trial, was_run

GIVE_UP_AFTER = 5  # evaluations, if none of them returns a result
_COST_BAR = "{l_bar}{bar}| cost {n:.4g}/{total:g} [{elapsed}<{remaining}{postfix}]"


class Progress:
    """Counts evaluations as they end.

    Attributes:
        patience: How many may end without a result, from the start, before `f` counts as broken.
        returned: Whether `f` has returned a result, be it NaN, in this call or an earlier one.
        expected: The objectives and limited outcomes that no earlier trial has.
        names: Those that `f` has returned, even as None, as the keys of a dict.
    """

    def __init__(
        self, optimizer: Optimizer, budget: int | None, max_cost: float | None, show: bool
    ) -> None:
        self.outcomes = outcomes = outcomes_of(optimizer)
        self.costs, earlier = costs_of(optimizer), optimizer.trials
        self._optimizer, self._max_cost = optimizer, max_cost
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
        done: float = sum(map(was_run, earlier))
        style: dict[str, Any] = {"total": budget, "unit": "eval"}
        if max_cost is not None:
            done, style = optimizer.spent, {"total": max_cost, "bar_format": _COST_BAR}
        self.bar = tqdm(initial=min(done, style["total"] or done), disable=not show, **style)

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
        step: float = 1
        if self.costs and not self.bar.disable:
            spent = self._optimizer.spent
            if self._max_cost is None:
                notes.append(f"cost {spent:.4g}")
            else:
                step = min(spent, self._max_cost) - self.bar.n
        self.bar.set_postfix_str(", ".join(notes), refresh=False)
        self.bar.update(step)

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
        if trial.state != "complete" or trial.value is None or not self.costs.is_full(trial.params):
            return
        if not self.outcomes.breaks_a_limit(trial.outcomes):
            pick = max if "maximize" in self.outcomes.objectives.values() else min
            self.luckiest = (
                trial.value if self.luckiest is None else pick(trial.value, self.luckiest)
            )
