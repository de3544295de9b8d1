"""The nodes of the generation strategy: Sobol points, and then the search."""

from __future__ import annotations

import secrets
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from ax.adapter.registry import Generators
from ax.core.trial_status import TrialStatus
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import MinTrials
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec
from ax.generators.torch.botorch_modular.utils import ModelConfig

from botorch_gpei._utils import checks
from botorch_gpei.acquisition.omega import Schedule
from botorch_gpei.loop.setup import resolve_device
from botorch_gpei.models.cells.splits import CapacitySplit, Split, check_split, split_to_json
from botorch_gpei.models.partitioned import PartitionedGP

from .design import DesignNode
from .knowledge import tables_to_json
from .registry import GPEIGenerators, SearchNode, translator_for


def generation_strategy(
    seed: int | None = None,
    *,
    device: torch.device | str | None = None,
    omega: float | str = "polylog",
    incumbent: str = "global",
    split: Split = CapacitySplit(),  # noqa: B008 (frozen)
    initial_trials: int = 8,
    descriptors: Mapping[str, Any] | None = None,
) -> GenerationStrategy:
    """Sobol points, then those of a `Search`, for `client.set_generation_strategy`.

    Args:
        seed: Fixes the suggestions.
        device: Where the model lives. None means the CPU.
        omega: A number, "polylog" or "information_gain". A function could not be saved to JSON.
        incumbent: "global", or "cell" for the paper's.
        split: When cells split.
        initial_trials: How many trials, attached ones included, come before the model's.
        descriptors: Choice parameters' names, mapped to tables as `Choice` takes them.
    """
    if callable(omega):
        raise ValueError("omega must be a number or a name: Ax cannot save a function to JSON")
    Schedule(omega, None, 0.5)
    checks.one_of("incumbent", incumbent, ("global", "cell"))
    seed = secrets.randbits(31) if seed is None else checks.whole("seed", seed, 0)
    initial_trials = checks.whole("initial_trials", initial_trials)
    rule = {"split": split_to_json(check_split(split))}
    model = ModelConfig(
        PartitionedGP, model_options=rule, input_transform_classes=None, name="PartitionedGP"
    )
    settings = {
        "seed": seed,
        "budget": 4 * initial_trials,  # its own first design, a quarter at most, ends with Ax's
        "omega": omega if isinstance(omega, str) else float(omega),
        "incumbent": incumbent,
        **rule,
    }
    if tables := tables_to_json(descriptors):
        settings["descriptors"] = tables
    options = {
        "torch_device": resolve_device(device),
        "surrogate_spec": SurrogateSpec(model_configs=[model]),
        "search_settings": settings,
    }
    enough = partial(MinTrials, transition_to="ScaledEI", use_all_trials_in_exp=True)
    sobol = DesignNode(
        name="Sobol",
        generator_specs=[GeneratorSpec(Generators.SOBOL, generator_kwargs={"seed": seed})],
        transition_criteria=[
            enough(initial_trials, not_in_statuses=[TrialStatus.FAILED, TrialStatus.ABANDONED]),
            enough(
                max(1, initial_trials // 2),
                only_in_statuses=[TrialStatus.COMPLETED],
                count_only_trials_with_data=True,
            ),
        ],
    )
    search = SearchNode(
        name="ScaledEI",
        generator_specs=[GeneratorSpec(GPEIGenerators.SEARCH, generator_kwargs=options)],
        should_deduplicate=False,  # under noise a repeat is worth more than a Sobol point
    )
    return GenerationStrategy(name="Sobol+ScaledEI", nodes=[sobol, search])


def weights(client: Any, objective: int = 0) -> dict[str, dict[str, float]]:
    """How far an objective's model believes each transferable experiment and each table.

    The answer is as that of `Optimizer.weights`.
    """
    if (search := translator_for(client._generation_strategy, client._experiment)) is None:
        raise ValueError("this client's trials do not come from the search of botorch-gpei")
    if checks.whole("objective", objective, 0) >= len(search.goal.objectives):
        raise ValueError(f"there is no objective {objective}; they are numbered from 0")
    return search.synced.weights(objective, [coding.name for coding in search.goal.space.codings])
