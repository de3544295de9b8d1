"""What a sampler knows beforehand: related studies, and descriptors of categories."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution
from optuna.study import Study, StudyDirection
from optuna.trial import TrialState

from botorch_gpei.loop.outcomes import resembling
from botorch_gpei.loop.space.descriptors import LabelledRows, labelled_tables
from botorch_gpei.loop.space.parameters import MAX_CHOICES
from botorch_gpei.search.domain.descriptors import MAX_DESCRIBED, Descriptors
from botorch_gpei.search.related.runs import check_size
from botorch_gpei.search.synced import RelatedRows

from .distributions import Coding, Numeric, contains, position_of, value_at
from .outcomes import completed, constraints_of, earlier_tries

# A finished trial: its parameters, its objectives with higher better or None, and its constraints.
Result = tuple[dict[str, Any], list[float] | None, dict[str, float]]


class Knowledge:
    """It is made of plain data, which a pickle of the sampler holds."""

    def __init__(
        self, related: Mapping[str, list[Result]], descriptors: Mapping[str, tuple[Any, Any]]
    ) -> None:
        self.related = related
        self._tables = {name: LabelledRows(*table) for name, table in descriptors.items()}
        self._described: dict[str, tuple[BaseDistribution, Descriptors]] = {}

    @staticmethod
    def plain(related: Any, descriptors: Any) -> dict[str, Any]:
        """The constructor's arguments, from the sampler's."""
        studies = [related] if isinstance(related, Study) else list(related)
        results: dict[str, list[Result]] = {}
        for study in studies:
            if not isinstance(study, Study):
                raise TypeError(f"related must be a list of Optuna studies, got {study!r}")
            name = study.study_name
            name = f"{name} ({len(results) + 1})" if name in results else name
            results[name] = _results(study)
            check_size(len(results), len(results[name]))
        tables = {name: tuple(table) for name, table in labelled_tables(descriptors).items()}
        return {"related": results, "descriptors": tables}

    def check_names(self, parameters: Collection[str]) -> None:
        """Refuses a misspelt name. Any other may be that of a parameter which is yet to come."""
        undescribed = [name for name in parameters if name not in self._tables]
        for name in self._tables.keys() - parameters:
            if meant := resembling(name, undescribed):
                raise ValueError(f"descriptors names {name!r}, but the study has {meant!r}")

    def descriptors(self, name: str, distribution: BaseDistribution | None) -> Descriptors | None:
        """Categories that are too many for a column each are described by their places."""
        many = len(getattr(distribution, "choices", ())) > MAX_CHOICES
        if not (name in self._tables or many) or (distribution and distribution.single()):
            return None
        if not isinstance(distribution, CategoricalDistribution):
            raise ValueError(f"parameter {name!r} has descriptors, but is not categorical")
        if len(distribution.choices) > MAX_DESCRIBED:
            raise ValueError(f"parameter {name!r} has over {MAX_DESCRIBED:,} choices")
        if name not in self._described or self._described[name][0] != distribution:
            places = [[place] for place in range(len(distribution.choices))]
            table = self._tables.get(name)
            try:
                found = (
                    table.for_choices(distribution.choices) if table else Descriptors(places, name)
                )
            except ValueError as error:
                raise ValueError(f"parameter {name!r}: {error}") from None
            self._described[name] = distribution, found
        return self._described[name][1]

    def check_objectives(self, count: int) -> None:
        for name, results in self.related.items():
            if (theirs := len(results[0][1] or ())) != count:
                raise ValueError(
                    f"the related study {name!r} has {theirs} objectives, and this one {count}"
                )

    def first_value(self, number: int, name: str, distribution: BaseDistribution) -> Any:
        """For a trial that starts before the space is known: a value of a leading related trial.

        It comes in a list, which is empty if that trial has none that suits.
        """
        if not (studies := list(self.related.values())):
            return []
        results = studies[number % len(studies)]
        params = results[min(number // len(studies), len(results) - 1)][0]
        if name not in params:
            return []
        if isinstance(distribution, Numeric) and isinstance(params[name], int | float):
            inside = min(max(params[name], distribution.low), distribution.high)
            return [value_at(distribution, position_of(distribution, inside))]
        return [params[name]] if contains(distribution, params[name]) else []

    def rows(
        self, codings: Mapping[str, Coding], maximize: Sequence[bool], constraints: Sequence[str]
    ) -> dict[str, RelatedRows]:
        found = {}
        for study, results in self.related.items():
            found[study] = rows = RelatedRows([], [])
            for params, values, limits in results:
                pairs = codings.items()
                rows.x.append([c.foreign(params[n]) if n in params else None for n, c in pairs])
                values = values or [math.nan] * len(maximize)
                signed = [y if up else -y for y, up in zip(values, maximize, strict=True)]
                rows.y.append([*signed, *map(limits.get, constraints)])
        return found


def _results(study: Study) -> list[Result]:
    """Feasible trials come first, the best first. Failed and pruned ones have no values."""
    signs = [1 if each == StudyDirection.MAXIMIZE else -1 for each in study.directions]
    ended = TrialState.COMPLETE, TrialState.PRUNED, TrialState.FAIL
    results: list[Result] = []
    retried = {n for trial in study.get_trials(deepcopy=False) for n in earlier_tries(trial)}
    for trial in study.get_trials(deepcopy=False, states=ended):
        if trial.number in retried:
            continue
        values = (
            [s * y for s, y in zip(signs, trial.values, strict=True)] if completed(trial) else None
        )
        results.append((dict(trial.params), values, dict(constraints_of(trial)) if values else {}))
    if not any(values for _, values, _ in results):
        raise ValueError(f"the related study {study.study_name!r} has no result")
    return sorted(results, key=_rank)


def _rank(result: Result) -> tuple[bool, bool, float]:
    _, values, limits = result
    return values is None, any(limit > 0 for limit in limits.values()), -(values or [0.0])[0]
