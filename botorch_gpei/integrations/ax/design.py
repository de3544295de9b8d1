"""The node that makes the first trials. Importing this module registers it for JSON."""

from __future__ import annotations

from typing import Any

import torch
from ax.adapter.base import gen_arms
from ax.core.data import Data
from ax.core.experiment import Experiment
from ax.core.generator_run import GeneratorRun
from ax.core.observation import ObservationFeatures
from ax.core.parameter import ChoiceParameter
from ax.core.search_space import SearchSpace
from ax.exceptions.core import DataRequiredError
from ax.storage.json_store.encoders import generation_node_to_dict
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from botorch_gpei.search.synced import SyncedSearch

from .knowledge import transferable
from .registry import CheckedNode, restore_related, search_options, translator_for
from .space import Space


class DesignNode(CheckedNode):
    """Ax's Sobol points, or the search's own.

    The search serves where there are related runs, descriptors or a fidelity, and where a parameter
    constraint names a choice. Ax's generator applies such a constraint to the position of the
    choice, and not to its value. A range with a step is a choice to Ax.
    """

    def gen(self, *, experiment: Experiment, **options: Any) -> Any:
        restore_related(self.generation_strategy, experiment)
        if self._is_informed(experiment):  # Ax would first make a column for each choice
            options["skip_fit"] = True
        return super().gen(experiment=experiment, **options)

    def _is_informed(self, experiment: Experiment) -> bool:
        settings = search_options(self.generation_strategy).get("search_settings")
        columns = Space.of(experiment.search_space) if settings else None
        if not (settings and experiment.optimization_config and columns):
            return False
        return bool(transferable(experiment)) or "descriptors" in settings or columns.has_a_fidelity

    def _gen(
        self,
        experiment: Experiment,
        pending_observations: dict[str, list[ObservationFeatures]] | None,
        data: Data | None,
        n: int | None,
        **options: Any,
    ) -> GeneratorRun:
        space = options.get("search_space") or experiment.search_space
        guided = None
        if self._is_informed(experiment):
            try:
                guided = translator_for(self.generation_strategy, experiment, space)
            except DataRequiredError:  # a relative constraint, whose baseline is still to come
                self._fit(experiment, data)
        columns = guided.goal.space if guided else Space.plain(space)
        if columns is None or not (guided or _constrains_a_choice(space)):
            return super()._gen(experiment, pending_observations, data, n, **options)
        spec = self.generator_spec
        waiting = max((pending_observations or {}).values(), key=len, default=[])
        unlisted = [point.parameters for point in waiting if point.trial_index is None]
        fixed = space.get_disabled_parameter_fixed_features(options.get("fixed_features"))
        held = {} if fixed is None else fixed.parameters
        if guided:
            rows = guided.suggest(n or 1, [p.parameters for p in waiting], held, len(unlisted))
        else:
            taken = [arm.parameters for trial in experiment.trials.values() for arm in trial.arms]
            taken += unlisted
            seed = {"seed": spec.generator_kwargs["seed"]}
            search = SyncedSearch[int](columns.problem, torch.device("cpu"), seed)
            pending = [point for point in map(columns.encode, taken) if point is not None]
            rows = search.suggest(n or 1, len(taken), pending, columns.encode_fixed(held))
        points = [ObservationFeatures(columns.decode(space, row)) for row in rows]
        arms = gen_arms(points, experiment.arms_by_signature)[0]
        return GeneratorRun(arms=arms, generator_key=spec.generator_key)


def _constrains_a_choice(space: SearchSpace) -> bool:
    names = (name for limit in space.parameter_constraints for name in limit.constraint_dict)
    return any(isinstance(space[name], ChoiceParameter) for name in names)


CORE_ENCODER_REGISTRY[DesignNode] = generation_node_to_dict
CORE_DECODER_REGISTRY["DesignNode"] = DesignNode
