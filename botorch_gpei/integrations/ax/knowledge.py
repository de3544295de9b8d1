"""What an experiment knows beforehand: its transferable experiments, and descriptors."""

from __future__ import annotations

import base64
import json
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

from ax.core.auxiliary import AuxiliaryExperiment, AuxiliaryExperimentPurpose
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.parameter import ChoiceParameter
from ax.core.search_space import SearchSpace
from ax.exceptions.core import UserInputError

from botorch_gpei.loop.space.descriptors import LabelledRows, labelled_tables
from botorch_gpei.search.domain.descriptors import Descriptors
from botorch_gpei.search.synced import RelatedRows

from .goal import Goal, objectives_of
from .space import Space
from .trials import Trials, weighted_sum

_PURPOSE = AuxiliaryExperimentPurpose.TRANSFERABLE_EXPERIMENT


def transferable(experiment: Experiment) -> list[AuxiliaryExperiment]:
    found = experiment.auxiliary_experiments_by_purpose.get(_PURPOSE, [])
    return [each for each in found if each.is_active]


def sources_to_dicts(experiment: Experiment) -> list[dict[str, Any]]:
    """Ax leaves an experiment's auxiliary ones out of its JSON, so our strategy saves them."""
    return [
        {
            "experiment": source.experiment,
            "data": _data(source),
            "parameters": getattr(source, "transfer_param_config", {}),
            "metrics": {
                n: sorted(m) for n, m in getattr(source, "transfer_metric_config", {}).items()
            },
        }
        for source in transferable(experiment)
    ]


def restore_sources(experiment: Experiment, saved: Sequence[Mapping[str, Any]]) -> None:
    """Gives a loaded experiment its transferable ones back, unless it has been given them again."""
    sources = experiment.auxiliary_experiments_by_purpose.setdefault(_PURPOSE, [])
    present = [source.experiment.arms_by_signature.keys() for source in sources]
    for each in saved:
        if each["experiment"].arms_by_signature.keys() not in present:
            source: Any = AuxiliaryExperiment(each["experiment"], data=each["data"])
            source.transfer_param_config = each["parameters"]
            source.transfer_metric_config = {n: set(m) for n, m in each["metrics"].items()}
            sources.append(source)


def _data(source: AuxiliaryExperiment) -> Data:
    """An `AuxiliarySource` numbers its chosen trials anew in its experiment, but not in `.data`."""
    if getattr(source, "trial_indices", None) is None:
        return source.data
    return source.experiment.lookup_data().filter(metric_names=source.data.metric_names)


def related_rows(sources: Sequence[AuxiliaryExperiment], goal: Goal) -> dict[str, RelatedRows]:
    found: dict[str, RelatedRows] = {}
    for place, source in enumerate(sources, 1):
        name = source.experiment.name if source.experiment.has_name else f"experiment {place}"
        found[f"{name} ({place})" if name in found else name] = _rows(source, goal)
    return found


def _rows(source: AuxiliaryExperiment, goal: Goal) -> RelatedRows:
    """Metrics and parameters match by name, or as an `AuxiliarySource` maps them.

    If each experiment has one objective, and they share no metric for it, those two match.
    """
    trials = Trials.read(source.experiment, _data(source))
    parameters = getattr(source, "transfer_param_config", {})
    renamed = getattr(source, "transfer_metric_config", {})
    metrics = {key: _with_renamed(each, renamed) for key, each in trials.metrics.items()}
    outcomes = list(goal.outcomes)
    config = source.experiment.optimization_config
    shared = any(weighted_sum(outcomes[0], each) for each in metrics.values())
    if not shared and config and len(objectives_of(config)) == len(goal.objectives) == 1:
        outcomes[:1] = objectives_of(config)
    rows = RelatedRows([], [])
    for key, arm in trials.arms.items():
        sums = [weighted_sum(outcome, metrics.get(key, {})) for outcome in outcomes]
        if key in trials.failed or any(sums):
            values = (
                arm.parameters.get(parameters.get(c.name, c.name)) for c in goal.space.codings
            )
            pairs = zip(goal.space.codings, values, strict=True)
            rows.x.append([None if value is None else c.encode(value) for c, value in pairs])
            rows.y.append([found and found[0] for found in sums])
    return rows


def _with_renamed(metrics: Mapping[str, Any], renamed: Mapping[str, set[str]]) -> dict[str, Any]:
    """Of several metrics that stand for one of ours, the first by name counts."""
    kept = {name: result for name, result in metrics.items() if name not in renamed}
    first = {ours: min(theirs) for ours, theirs in renamed.items() if theirs}
    return kept | {ours: metrics[theirs] for ours, theirs in first.items() if theirs in metrics}


def tables_to_json(descriptors: Any) -> dict[str, str]:
    """Each table as one text, which Ax copies at no cost: its labels, a newline and its numbers."""
    texts = {}
    for name, (labels, table) in labelled_tables(descriptors).items():
        numbers = Descriptors(table, f"descriptors[{name!r}]").to_bytes()
        texts[name] = f"{json.dumps(labels)}\n{base64.b64encode(numbers).decode()}"
    return texts


def described(columns: Space, space: SearchSpace, texts: Mapping[str, str]) -> Space:
    """The columns of an Ax space, with the descriptors of `tables_to_json`."""
    choices = {
        coding.name: coding.labels or coding.column.levels
        for coding in columns.codings
        if isinstance(space[coding.name], ChoiceParameter)
    }
    tables = {}
    for name, text in texts.items():
        if name not in choices:
            raise UserInputError(f"descriptors names {name!r}, which is not a choice parameter")
        try:
            tables[name] = _table(text, choices[name])
        except ValueError as error:
            raise UserInputError(f"parameter {name!r}: {error}") from None
    return columns.described(tables)


@lru_cache(16)
def _table(text: str, choices: tuple[Any, ...]) -> Descriptors:
    head, _, numbers = text.partition("\n")
    labels = json.loads(head)
    table = Descriptors.from_bytes(base64.b64decode(numbers), len(labels)).table
    return LabelledRows(labels, table).for_choices(choices)
