"""BoTorch input constructors, which is how Ax builds an acquisition.

BoTorch drops some arguments in silence unless a constructor declares them. So these declare them
all, and raise on those that the acquisition cannot honour. `training_data` and `bounds` are not
declared: the model already holds what they say.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from botorch.acquisition.input_constructors import _get_ref_point, acqf_input_constructor
from botorch.acquisition.logei import TAU_MAX, TAU_RELU
from botorch.acquisition.multi_objective.objective import MCMultiOutputObjective
from botorch.acquisition.multi_objective.utils import get_default_partitioning_alpha
from botorch.acquisition.objective import (
    IdentityMCObjective,
    MCAcquisitionObjective,
    PosteriorTransform,
)
from botorch.exceptions.errors import UnsupportedError
from botorch.models.model import Model
from botorch.sampling.base import MCSampler
from torch import Tensor

from .analytic import LogScaledExpectedImprovement, ScaledExpectedImprovement
from .monte_carlo import qLogScaledExpectedImprovement, qScaledExpectedImprovement
from .multi_objective import qLogScaledExpectedHypervolumeImprovement
from .omega import Omega
from .ucb import PartitionedUpperConfidenceBound

Constraints = list[Callable[[Tensor], Tensor]] | None


def _honoured(arguments: dict[str, Any], *refused: str) -> dict[str, Any]:
    """`arguments` without the `refused` and the multi-objective ones, which must not be given."""
    arguments = dict(arguments)
    if type(arguments["objective"]) is IdentityMCObjective:
        arguments["objective"] = None
    arguments["constraints"] = arguments["constraints"] or None
    advice = "qLogScaledExpectedImprovement takes one objective, and constraints as callables"
    refused = *refused, "constraints_tuple", "objective_thresholds", "ref_point"
    return _without(arguments, refused, advice)


def _without(arguments: dict[str, Any], refused: tuple[str, ...], advice: str) -> dict[str, Any]:
    if "constraints" not in refused and arguments["constraints"]:
        arguments["constraints_tuple"] = None  # Ax passes the same constraints in both forms
    for name in refused:
        if arguments.pop(name) is not None:
            raise UnsupportedError(f"this acquisition cannot honour {name}; {advice}")
    return arguments


@acqf_input_constructor(LogScaledExpectedImprovement, ScaledExpectedImprovement)
def _analytic(
    model: Model,
    X_baseline: Tensor | None = None,
    omega: Omega = "auto",
    horizon: int | None = None,
    delta: float = 0.05,
    incumbent: str = "global",
    maximize: bool = True,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    objective: MCAcquisitionObjective | None = None,
    constraints: Constraints = None,
    constraints_tuple: object = None,
    objective_thresholds: object = None,
    ref_point: object = None,
    best_f: float | Tensor | None = None,
) -> dict[str, Any]:
    return _honoured(locals(), "objective", "constraints")


@acqf_input_constructor(qLogScaledExpectedImprovement, qScaledExpectedImprovement)
def _monte_carlo(
    model: Model,
    X_baseline: Tensor | None = None,
    omega: Omega = "auto",
    horizon: int | None = None,
    delta: float = 0.05,
    incumbent: str = "global",
    maximize: bool = True,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    objective: MCAcquisitionObjective | None = None,
    constraints: Constraints = None,
    sampler: MCSampler | None = None,
    eta: Tensor | float | None = None,
    constraints_tuple: object = None,
    objective_thresholds: object = None,
    ref_point: object = None,
    best_f: float | Tensor | None = None,
    fat: bool = True,
    tau_max: float = TAU_MAX,
    tau_relu: float | None = None,
    incremental: bool = False,
    prune_baseline: bool = True,
    cache_root: bool | None = None,
    marginalize_dim: int | None = None,
) -> dict[str, Any]:
    return _honoured(locals())


@acqf_input_constructor(qLogScaledExpectedHypervolumeImprovement)
def _hypervolume(
    model: Model,
    ref_point: Tensor | None = None,
    X_baseline: Tensor | None = None,
    omega: Omega = "auto",
    horizon: int | None = None,
    sampler: MCSampler | None = None,
    objective: MCMultiOutputObjective | None = None,
    constraints: Constraints = None,
    X_pending: Tensor | None = None,
    eta: Tensor | float | None = None,
    fat: bool = True,
    tau_relu: float = TAU_RELU,
    tau_max: float | None = None,
    alpha: float | None = None,
    incremental_nehvi: bool = True,
    prune_baseline: bool = True,
    cache_pending: bool = True,
    max_iep: int = 0,
    cache_root: bool | None = None,
    objective_thresholds: Tensor | None = None,
    posterior_transform: PosteriorTransform | None = None,
    constraints_tuple: object = None,
) -> dict[str, Any]:
    arguments = _without(
        dict(locals()),
        ("posterior_transform", "constraints_tuple"),
        "it takes an objective, and constraints as callables",
    )
    reference = _get_ref_point(arguments.pop("objective_thresholds"), objective, ref_point)
    if alpha is None:
        arguments["alpha"] = get_default_partitioning_alpha(len(reference))
    return arguments | {"ref_point": reference}


@acqf_input_constructor(PartitionedUpperConfidenceBound)
def _confidence_bound(
    model: Model,
    rkhs_bound: float = 1.0,
    noise_bound: float = 1.0,
    delta: float = 0.05,
    maximize: bool = True,
    posterior_transform: PosteriorTransform | None = None,
    X_pending: Tensor | None = None,
    objective: MCAcquisitionObjective | None = None,
    constraints: Constraints = None,
    constraints_tuple: object = None,
    objective_thresholds: object = None,
    ref_point: object = None,
) -> dict[str, Any]:
    """The bound has no incumbent, so the `X_baseline` that Ax always sends has no bearing on it."""
    return _honoured(locals(), "objective", "constraints")
