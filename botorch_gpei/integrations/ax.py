"""Scaled EI on `PartitionedGP` as an Ax generation strategy.

Importing this module registers its classes with Ax, so import it before loading a saved client.
Saved clients name these classes and the keys of their options: keep both.
"""

from __future__ import annotations

import secrets
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from botorch.utils.sampling import manual_seed
from torch import Tensor

from .. import _checks
from .._extras import require
from ..acquisition.analytic import LogScaledExpectedImprovement, ScaledExpectedImprovement
from ..acquisition.monte_carlo import qLogScaledExpectedImprovement
from ..acquisition.omega import Schedule
from ..acquisition.ucb import PartitionedUpperConfidenceBound
from ..loop.setup import resolve_device
from ..models.fitting import fit_partitioned_gp
from ..models.partitioned import PartitionedGP
from ..models.splits import CapacitySplit, Split, check_split, split_from_json, split_to_json
from ..models.unit import UnitModel
from ..optim.cell_search import Effort
from ..optim.cellwise import optimize_in_box, search_box

require("ax", "ax")

from ax.adapter.registry import Generators
from ax.core.search_space import SearchSpaceDigest
from ax.core.trial_status import TrialStatus
from ax.exceptions.core import UnsupportedError
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generation_strategy.transition_criterion import MinTrials
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from ax.generators.torch.botorch_modular.surrogate import SurrogateSpec, submodel_input_constructor
from ax.generators.torch.botorch_modular.utils import ModelConfig, fit_botorch_model
from ax.storage import botorch_modular_registry as registry

__all__ = ["generation_strategy"]

_EFFORT = Effort(restarts=9, raw_samples=512, iterations=10)


def generation_strategy(
    seed: int | None = None,
    *,
    device: torch.device | str | None = None,
    omega: float | str = "polylog",
    incumbent: str = "global",
    split: Split = CapacitySplit(),  # noqa: B008 (frozen)
    surrogate: str = "partitioned",
    initial_trials: int = 8,
) -> GenerationStrategy:
    """Sobol points, then scaled EI, for `client.set_generation_strategy`.

    Args:
        seed: Fixes the suggestions.
        device: Where the model lives. None means CUDA where there is one.
        omega: A number, "polylog" or "information_gain". A function could not be saved to JSON.
        incumbent: "global", or "cell" for the paper's.
        split: When cells split.
        surrogate: "partitioned", or "ax" to keep Ax's own model.
        initial_trials: How many trials, attached ones included, come before the model's.
    """
    if callable(omega):
        raise ValueError("omega must be a number or a name: Ax cannot save a function to JSON")
    Schedule(omega, None, 0.5)
    _checks.one_of("incumbent", incumbent, ("global", "cell"))
    seed = secrets.randbits(31) if seed is None else _checks.whole("seed", seed, 0)
    initial_trials = _checks.whole("initial_trials", initial_trials)
    options: dict[str, Any] = {
        "torch_device": resolve_device(device),
        "botorch_acqf_class": LogScaledExpectedImprovement,
        "botorch_acqf_options": {
            "omega": omega if isinstance(omega, str) else float(omega),
            "incumbent": incumbent,
        },
        "acquisition_class": ScaledImprovementAcquisition,
        "acquisition_options": {"seed": seed},
    }
    if _checks.one_of("surrogate", surrogate, ("partitioned", "ax")) == "partitioned":
        config = ModelConfig(
            botorch_model_class=PartitionedGP,
            model_options={"split": split_to_json(check_split(split))},
            input_transform_classes=None,
            name="PartitionedGP",
        )
        options["surrogate_spec"] = SurrogateSpec(model_configs=[config])
    elif incumbent != "global" or split != CapacitySplit():
        raise ValueError('incumbent and split need surrogate="partitioned": Ax\'s has no cells')
    enough = partial(MinTrials, transition_to="ScaledEI", use_all_trials_in_exp=True)
    sobol = GenerationNode(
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
    search = GenerationNode(
        name="ScaledEI",
        generator_specs=[GeneratorSpec(Generators.BOTORCH_MODULAR, generator_kwargs=options)],
        should_deduplicate=False,  # under noise a repeat is worth more than a Sobol point
    )
    return GenerationStrategy(name="Sobol+ScaledEI", nodes=[sobol, search])


class ScaledImprovementAcquisition(Acquisition):
    """Switches to Monte Carlo under outcome constraints, and searches cell by cell where it can."""

    def __init__(self, *, torch_opt_config: Any, botorch_acqf_class: type, **options: Any) -> None:
        if torch_opt_config.is_moo:
            raise UnsupportedError(
                "botorch-gpei optimises one objective, and this experiment has several; weigh them "
                "into one, make the others outcome constraints, or use Ax's default strategy"
            )
        if torch_opt_config.outcome_constraints is not None:
            botorch_acqf_class = qLogScaledExpectedImprovement
        super().__init__(
            torch_opt_config=torch_opt_config, botorch_acqf_class=botorch_acqf_class, **options
        )

    def optimize(
        self,
        n: int,
        search_space_digest: SearchSpaceDigest,
        *,
        fixed_features: dict[int, float] | None = None,
        rounding_func: Callable[[Tensor], Tensor] | None = None,
        **others: Any,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Linear constraints, and anything else in `others`, are left to Ax's own optimisers."""
        model, digest = self.acqf.model, search_space_digest
        trials = len(self.surrogate.Xs[0]) + (0 if self.X_pending is None else len(self.X_pending))
        with manual_seed((self.options["seed"] * 1_000_003 + trials) % 2**63):
            if not isinstance(model, PartitionedGP) or any(map(_given, others.values())):
                effort = {"num_restarts": _EFFORT.restarts, "raw_samples": _EFFORT.raw_samples}
                others["optimizer_options"] = effort | (others.get("optimizer_options") or {})
                if limits := others.get("inequality_constraints"):
                    others["inequality_constraints"] = [_tightened(c, digest) for c in limits]
                others |= {"fixed_features": fixed_features, "rounding_func": rounding_func}
                return super().optimize(n=n, search_space_digest=digest, **others)
            bounds = model.bounds.new_tensor(digest.bounds).T.clamp(*model.bounds)
            box = search_box(model, bounds, fixed_features or {})
            levels = {i: v for i, v in digest.discrete_choices.items() if box[0, i] < box[1, i]}

            def snap(U: Tensor) -> Tensor:
                unit = UnitModel(model)
                return unit.to_unit(_nearest(unit.from_unit(U), levels))

            X, values = optimize_in_box(self.acqf, n, box, _EFFORT, None, snap if levels else None)
        X = _nearest(X, levels)
        if rounding_func is not None:
            X = rounding_func(X)
        return X, values, torch.ones(n, dtype=self.dtype)


def _given(value: Any) -> bool:
    return value is not None and not (isinstance(value, list | dict) and not value)


def _tightened(
    constraint: tuple[Tensor, Tensor, float], digest: SearchSpaceDigest
) -> tuple[Tensor, Tensor, float]:
    """Ax never reports a trial as best if it breaks a constraint, even by a rounding error."""
    columns, weights, least = constraint
    spans = (
        abs(weight) * (digest.bounds[i][1] - digest.bounds[i][0])
        for i, weight in zip(columns.tolist(), weights.tolist(), strict=True)
        if i not in digest.discrete_choices
    )
    return columns, weights, least + 1e-8 * sum(spans)


def _nearest(X: Tensor, levels: Mapping[int, Sequence[float]]) -> Tensor:
    X = X.clone()
    for column, allowed in levels.items():
        values = X.new_tensor(sorted(allowed))
        borders = (values[1:] + values[:-1]) / 2
        X[..., column] = values[torch.bucketize(X[..., column].contiguous(), borders)]
    return X


@submodel_input_constructor.register(PartitionedGP)
def _model_inputs(
    botorch_model_class: type,
    model_config: ModelConfig,
    dataset: Any,
    search_space_digest: SearchSpaceDigest,
    surrogate: Any,
) -> dict[str, Any]:
    bounds = dataset.X.new_tensor(search_space_digest.bounds).T
    options = dict(model_config.model_options)
    if isinstance(options.get("split"), dict):
        options["split"] = split_from_json(options["split"])
    return PartitionedGP.construct_inputs(dataset) | options | {"bounds": bounds}


@fit_botorch_model.register(PartitionedGP)
def _fit(model: PartitionedGP, mll_class: Any = None, mll_options: Any = None) -> None:
    fit_partitioned_gp(model)


registry.register_model(PartitionedGP)
registry.register_acquisition(ScaledImprovementAcquisition)
registry.register_acquisition_function(LogScaledExpectedImprovement)
registry.register_acquisition_function(ScaledExpectedImprovement)
registry.register_acquisition_function(qLogScaledExpectedImprovement)
registry.register_acquisition_function(PartitionedUpperConfidenceBound)
