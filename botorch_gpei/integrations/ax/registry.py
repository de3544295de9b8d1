"""What Ax needs to build, save and load our classes. Importing this module registers them.

Saved clients name these classes and the keys of their options: keep both.
"""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from ax.adapter.registry import GENERATOR_KEY_TO_GENERATOR_SETUP, GeneratorRegistryBase, Generators
from ax.core.experiment import Experiment
from ax.core.search_space import SearchSpaceDigest
from ax.generation_strategy.generation_node import GenerationNode
from ax.generators.torch.botorch_modular.surrogate import submodel_input_constructor
from ax.generators.torch.botorch_modular.utils import ModelConfig, fit_botorch_model
from ax.storage import botorch_modular_registry as registry
from ax.storage.json_store.decoder import generation_node_from_json, object_from_json
from ax.storage.json_store.encoders import generation_node_to_dict
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import Model
from botorch.utils.types import DEFAULT
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_gpei.acquisition.analytic import (
    LogScaledExpectedImprovement,
    ScaledExpectedImprovement,
)
from botorch_gpei.acquisition.monte_carlo import (
    qLogScaledExpectedImprovement,
    qScaledExpectedImprovement,
)
from botorch_gpei.acquisition.multi_objective import qLogScaledExpectedHypervolumeImprovement
from botorch_gpei.acquisition.ucb import PartitionedUpperConfidenceBound
from botorch_gpei.loop.setup import resolve_device
from botorch_gpei.migrations.ax_clients import ScaledImprovementAcquisition
from botorch_gpei.models.cells.splits import split_from_json
from botorch_gpei.models.partitioned import PartitionedGP

from .adapter import SearchAdapter
from .goal import objectives_of
from .knowledge import described, restore_sources, sources_to_dicts
from .space import Space
from .translator import Translator

_KEY = "GPEISearch"


class GPEIGenerators(GeneratorRegistryBase):
    """Ax's modular BoTorch generator, behind a `SearchAdapter`."""

    SEARCH = _KEY


def search_options(strategy: Any) -> dict[str, Any]:
    """Those of the strategy's search node: its settings and its device. Empty if it has none."""
    specs = (spec for node in strategy._nodes for spec in node.generator_specs)
    return next((s.generator_kwargs for s in specs if "search_settings" in s.generator_kwargs), {})


def restore_related(strategy: Any, experiment: Experiment) -> None:
    """Ax loads the nodes before it gives them their experiment, so this waits for the first use."""
    for node in strategy._nodes:
        if isinstance(node, SearchNode) and node.saved_related:
            restore_sources(experiment, node.saved_related)
            node.saved_related = []


def translator_for(strategy: Any, experiment: Experiment, space: Any = None) -> Translator | None:
    """A new search of the experiment as it stands, if the strategy has one that can serve."""
    restore_related(strategy, experiment)
    options, config = search_options(strategy), experiment.optimization_config
    if not options or config is None:
        return None
    settings, device = options["search_settings"], torch.device(options["torch_device"])
    space = space or experiment.search_space
    return Translator.of(experiment, None, space, config, settings, device, None)


class CheckedNode(GenerationNode):
    """Refuses objectives or descriptors that the search could not take, before any trial."""

    def gen(self, *, experiment: Experiment, **options: Any) -> Any:
        restore_related(self.generation_strategy, experiment)
        settings = search_options(self.generation_strategy).get("search_settings")
        columns = Space.of(experiment.search_space) if settings else None
        if columns is not None and settings:
            if experiment.optimization_config:
                objectives_of(experiment.optimization_config)  # which refuses too many
            described(columns, experiment.search_space, settings.get("descriptors", {}))
        return super().gen(experiment=experiment, **options)

    @classmethod
    def deserialize_init_args(cls, args: dict[str, Any], **registries: Any) -> dict[str, Any]:
        node = vars(generation_node_from_json(args, **registries))
        names = inspect.signature(GenerationNode).parameters
        return {name: node[name if name in node else f"_{name}"] for name in names}


class SearchNode(CheckedNode):
    """Generates from the search. Whoever asks it for its adapter gets one with a surrogate."""

    def __init__(self, *args: Any, saved_related: Sequence[Any] = (), **options: Any) -> None:
        super().__init__(*args, **options)
        self.saved_related = list(saved_related)

    def to_dict(self) -> dict[str, Any]:
        experiment = getattr(self._generation_strategy, "_experiment", None)
        if experiment is not None:
            restore_related(self._generation_strategy, experiment)
        related = self.saved_related if experiment is None else sources_to_dicts(experiment)
        return generation_node_to_dict(self) | ({"related": related} if related else {})

    @property
    def _fitted_adapter(self) -> Any:
        experiment = getattr(self._generation_strategy, "_experiment", None)
        if super()._fitted_adapter is None and experiment is not None:
            restore_related(self._generation_strategy, experiment)
            self._fit(experiment)  # just after loading, Ax would report a raw result as the best
        if isinstance(adapter := super()._fitted_adapter, SearchAdapter):
            adapter.fit_surrogate()
        return adapter

    @classmethod
    def deserialize_init_args(cls, args: dict[str, Any], **registries: Any) -> dict[str, Any]:
        """A strategy that was saved on a device that is missing here moves to the CPU."""
        related = object_from_json(args.pop("related", []), **registries)
        arguments = super().deserialize_init_args(args, **registries) | {"saved_related": related}
        for options in (spec.generator_kwargs for spec in arguments["generator_specs"]):
            try:
                resolve_device(options.get("torch_device"))
            except ValueError as error:
                warnings.warn(f"{error}; the saved strategy goes on on the CPU", stacklevel=2)
                options["torch_device"] = torch.device("cpu")
        return arguments


@submodel_input_constructor.register(PartitionedGP)
def _model_inputs(
    botorch_model_class: type,
    model_config: ModelConfig,
    dataset: Any,
    search_space_digest: SearchSpaceDigest,
    surrogate: Any,
) -> dict[str, Any]:
    """A config that names no module or transform gets a model of the search space's box."""
    options = dict(model_config.model_options)
    if isinstance(options.get("split"), dict):
        options["split"] = split_from_json(options["split"])
    config = replace(model_config, model_options={})
    modules = config.covar_module_class, config.likelihood_class, config.outcome_transform_classes
    if any(modules) or config.input_transform_classes not in (None, [], DEFAULT):
        as_stock = submodel_input_constructor.dispatch(Model)
        return (
            as_stock(botorch_model_class, config, dataset, search_space_digest, surrogate) | options
        )
    bounds = dataset.X.new_tensor(search_space_digest.bounds).T
    return PartitionedGP.construct_inputs(dataset) | options | {"bounds": bounds}


@fit_botorch_model.register(PartitionedGP)
def _fit(model: PartitionedGP, mll_class: Any = None, mll_options: Any = None) -> None:
    """Saved strategies have no `mll_class`."""
    as_stock = fit_botorch_model.dispatch(GPyTorchModel)
    as_stock(model, mll_class or ExactMarginalLogLikelihood, mll_options)


GENERATOR_KEY_TO_GENERATOR_SETUP[_KEY] = GENERATOR_KEY_TO_GENERATOR_SETUP[
    Generators.BOTORCH_MODULAR.value
]._replace(adapter_class=SearchAdapter)
CORE_ENCODER_REGISTRY.update({CheckedNode: generation_node_to_dict, SearchNode: SearchNode.to_dict})
CORE_DECODER_REGISTRY.update(
    GPEIGenerators=GPEIGenerators,
    CheckedNode=CheckedNode,
    SearchNode=SearchNode,
)
registry.register_model(PartitionedGP)
registry.register_acquisition(ScaledImprovementAcquisition)
registry.register_acquisition_function(LogScaledExpectedImprovement)
registry.register_acquisition_function(ScaledExpectedImprovement)
registry.register_acquisition_function(qLogScaledExpectedImprovement)
registry.register_acquisition_function(qScaledExpectedImprovement)
registry.register_acquisition_function(qLogScaledExpectedHypervolumeImprovement)
registry.register_acquisition_function(PartitionedUpperConfidenceBound)
