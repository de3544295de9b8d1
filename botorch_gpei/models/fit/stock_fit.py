"""BoTorch's own fit, which on many rows starts from a fit to blocks of them."""

from __future__ import annotations

import sys
from contextlib import suppress
from typing import Any

from botorch.exceptions.errors import BotorchError
from botorch.fit import _fit_fallback
from botorch.optim.closures import ForwardBackwardClosure, get_loss_closure
from botorch.optim.core import OptimizationResult, OptimizationStatus
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.optim.utils import get_parameters
from botorch.utils.context_managers import parameter_rollback_ctx
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood

from botorch_gpei.models.interface.recognition import has_own_loss

from .blocks import fit_by_blocks
from .fitting import MAX_ITERATIONS

_FEW_ROWS = 400  # up to here blocks save little
# These say what to do when an attempt fails or takes long. The Newton fit is one short attempt.
_ABOUT_ATTEMPTS = {
    "max_attempts",
    "max_retries",
    "pick_best_of_all_attempts",
    "warning_handler",
    "caught_exception_types",
    "sequential",
    "timeout_sec",
    "disp",
}


def newton_steps(mll: MarginalLogLikelihood, options: dict[str, Any]) -> int | None:
    """The most Newton steps that `fit_gpytorch_mll` was asked for; None if it asks for more."""
    options = dict(options)
    options |= options.pop("optimizer_kwargs", None) or {}
    options |= options.pop("options", None) or {}
    if options.get("optimizer") is fit_gpytorch_mll_scipy:  # the default
        del options["optimizer"]
    most = options.pop("maxiter", MAX_ITERATIONS)
    others = (value for name, value in options.items() if name not in _ABOUT_ATTEMPTS)
    plain = all(value is None or value == {} for value in others)
    return min(most, MAX_ITERATIONS) if plain and _is_exact(mll) else None


def stock_fit(mll: MarginalLogLikelihood, **options: Any) -> MarginalLogLikelihood:
    """What `fit_gpytorch_mll` does for a `SingleTaskGP`, with its attempts and its options."""
    default = options.get("optimizer", fit_gpytorch_mll_scipy) is fit_gpytorch_mll_scipy
    if default and options.get("closure") is None and options.get("closure_kwargs") is None:
        options["optimizer"] = _blocks_first
    return _fit_fallback(mll=mll, **options)


def _blocks_first(mll: MarginalLogLikelihood, closure: None, **options: Any) -> OptimizationResult:
    model, batch = mll.model, mll.model.train_targets.shape[:-1]
    n = model.train_targets.shape[-1]
    parameters = options.get("parameters") or get_parameters(mll, requires_grad=True)
    if not parameters:
        return OptimizationResult(step=0, fval=0.0, status=OptimizationStatus.SUCCESS)
    joint = None
    if any(each.shape[: len(batch)] != batch for each in parameters.values()):
        # BoTorch would fit each GP of the batch by itself, and cannot if they share a parameter.
        joint = ForwardBackwardClosure(get_loss_closure(mll), parameters)
    plain = _is_exact(mll) and options.keys() <= {"options"}
    if n > _FEW_ROWS and plain:
        tolerances = options.get("options") or {}
        with parameter_rollback_ctx(parameters) as checkpoint, suppress(RuntimeError, BotorchError):
            loss = fit_by_blocks(model, tolerances.get("maxiter", sys.maxsize))
            checkpoint.clear()
        # A model that cannot be evaluated on blocks is fitted as a whole, which shows any fault.
        if not checkpoint and tolerances.keys() <= {"maxiter"}:
            return OptimizationResult(step=1, fval=loss / n, status=OptimizationStatus.SUCCESS)
    return fit_gpytorch_mll_scipy(mll, closure=joint, **options)


def _is_exact(mll: MarginalLogLikelihood) -> bool:
    return type(mll) is ExactMarginalLogLikelihood and not has_own_loss(mll.model)
