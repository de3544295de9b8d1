"""A quick fit of any model on many rows: first to small blocks of them, and then to all.

BFGS learns the curvature on the blocks, where an evaluation is cheap. With that curvature, a few
evaluations of the exact likelihood finish the fit. BoTorch's L-BFGS-B could not take it over.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from botorch.models import SingleTaskGP
from botorch.optim.utils import get_parameters_and_bounds
from linear_operator.utils.cholesky import psd_safe_cholesky
from linear_operator.utils.errors import NanError, NotPSDError
from scipy.optimize import OptimizeResult, minimize
from torch import Tensor

from botorch_gpei.models.cells.splits import MOST_IN_ONE_GP
from botorch_gpei.models.interface.noise import added_noise

_SMALL, _LARGE = 125, 1024  # rows of a first block; of a last one, if the model will have cells
_MOST_DENSE = 256  # parameters; BFGS keeps a matrix of them, so more are fitted by L-BFGS
# Inverse curvatures to start from. A bold start can leap over a narrow optimum, such as a period.
_FIRST_STEPS = 0.1, 0.01
_TETHER = 0.02  # precision about the start, so that blocks drive no parameter onto a plateau
_LEAST_GAIN = 0.25  # in log posterior, over the last `_PATIENCE` steps
_PATIENCE = 2
_BEND = 2.0  # the size of an unbounded parameter from which its steps are relative
_MOST_STEPS = 150, 25  # on the blocks, and after them


def fit_by_blocks(model: SingleTaskGP, most_steps: int) -> float:
    """Fit a model in train mode. Return minus its log posterior, up to a constant."""
    n = model.train_targets.shape[-1]
    free = FreeParameters(model)
    start, small = free.read(), _blocks(model, _SMALL)
    dense = len(start) <= _MOST_DENSE
    curvatures = [size * np.eye(len(start)) for size in _FIRST_STEPS] if dense else [None]
    steps = min(_MOST_STEPS[0], most_steps)
    ends = [_descend(model, free, small, start, each, _TETHER, steps) for each in curvatures]
    found, curvature = min(zip(ends, curvatures, strict=True), key=lambda pair: pair[0].fun)
    if dense and np.linalg.eigvalsh(found.hess_inv)[0] > 1e-12:
        curvature = (found.hess_inv + found.hess_inv.T) / 2
    large = _blocks(model, n if n <= MOST_IN_ONE_GP else _LARGE)
    steps = min(_MOST_STEPS[1], steps) if dense else steps
    found = _descend(model, free, large, found.x, curvature, 0.0, steps)
    free.write(found.x)
    return found.fun


def _descend(
    model: SingleTaskGP,
    free: FreeParameters,
    blocks: Tensor,
    start: np.ndarray,
    curvature: np.ndarray | None,
    tether: float,
    steps: int,
) -> OptimizeResult:
    losses: list[float] = []

    def evaluate(u: np.ndarray) -> tuple[float, np.ndarray]:
        slope = free.write(u)
        try:
            loss = block_loss(model, blocks)
        except (NanError, NotPSDError, ValueError):  # a prior raises the last outside its support
            if np.array_equal(u, start):
                raise
            return math.inf, np.zeros_like(u)
        gradient = _flat(torch.autograd.grad(loss, free.parameters, materialize_grads=True))
        away = u - start
        return float(loss.detach()) + tether * (away @ away) / 2, gradient * slope + tether * away

    def stop_when_settled(intermediate_result: OptimizeResult) -> None:
        losses.append(intermediate_result.fun)
        if len(losses) > _PATIENCE and losses[-1 - _PATIENCE] - losses[-1] < _LEAST_GAIN:
            raise StopIteration

    options: dict[str, Any] = {"maxiter": steps, "gtol": 1e-3}
    options |= {} if curvature is None else {"hess_inv0": curvature}
    method = "L-BFGS-B" if curvature is None else "BFGS"
    with np.errstate(all="ignore"):
        return minimize(
            evaluate, start, method=method, jac=True, callback=stop_when_settled, options=options
        )


@torch.no_grad()
def _blocks(model: SingleTaskGP, size: int) -> Tensor:
    """Half of them are random, and show the broad shape. Half are neighbours, and show detail."""
    X = model.train_inputs[0]
    X = X[(0,) * (X.ndim - 2)]
    count = min(len(X), MOST_IN_ONE_GP) // size
    order = torch.tensor(np.random.default_rng(0).permutation(len(X)), device=X.device)
    X = X / X.std(0).clamp_min(torch.finfo(X.dtype).eps)
    near = torch.cdist(X[order[: count // 2]], X).topk(size, largest=False).indices
    return torch.cat([order[: (count - len(near)) * size].view(-1, size), near])


def block_loss(model: SingleTaskGP, blocks: Tensor) -> Tensor:
    """Minus the log posterior up to a constant, if the `k x b` blocks of rows were independent."""
    Z, y = model.transform_inputs(model.train_inputs[0]), model.train_targets
    noise = added_noise(lambda prior: model.likelihood(prior, Z), y)
    transform = getattr(model, "input_transform", None)
    if transform is not None:  # it has been applied, and has learned from all rows
        del model.input_transform
    try:
        prior = model.forward(Z[..., blocks, :].movedim(-3, 0))
    finally:
        if transform is not None:
            model.input_transform = transform
    noise, y = (values[..., blocks].movedim(-2, 0) for values in (noise, y))
    if prior.mean.shape != y.shape:
        raise RuntimeError("the modules have a batch shape that the data lack")
    loss = _Gaussian.apply(prior.covariance_matrix + noise.diag_embed(), y - prior.mean)
    for _, owner, density, value, _ in model.named_priors():
        loss = loss - density.log_prob(value(owner)).sum()
    return loss


class _Gaussian(torch.autograd.Function):
    """Minus the log density of residuals, with a gradient that is cheaper than autograd's."""

    @staticmethod
    def forward(ctx: Any, K: Tensor, residual: Tensor) -> Tensor:
        L = psd_safe_cholesky(K)
        if L[..., -1, -1].isnan().any():  # CUDA may report success
            raise NanError("the covariance holds NaN")
        alpha = torch.cholesky_solve(residual.unsqueeze(-1), L)
        ctx.save_for_backward(L, alpha)
        return (alpha[..., 0] * residual).sum() / 2 + L.diagonal(dim1=-2, dim2=-1).log().sum()

    @staticmethod
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, Tensor]:
        L, alpha = ctx.saved_tensors
        return (torch.cholesky_inverse(L) - alpha @ alpha.mT) * (outer / 2), alpha[..., 0] * outer


class FreeParameters:
    """The raw parameters as one vector that has no bounds, and is like a log far from them."""

    def __init__(self, model: SingleTaskGP) -> None:
        named, bounds = get_parameters_and_bounds(model, requires_grad=True)
        self.parameters = list(named.values())
        ends = [bounds.get(name, (-math.inf, math.inf)) for name in named]
        low, high = (
            _flat(
                [
                    torch.zeros_like(each) + end[side]
                    for each, end in zip(named.values(), ends, strict=True)
                ]
            )
            for side in (0, 1)
        )
        self._low, self._high = low, high
        self._cases = [np.isfinite(high - low), np.isfinite(low), np.isfinite(high)]

    def read(self) -> np.ndarray:
        """A value on a bound moves a little inside."""
        x, low, high = _flat(self.parameters), self._low, self._high
        room = 1e-9 + 0.01 * np.fmin(np.fmin(abs(low), abs(high)), high - low)
        with np.errstate(all="ignore"):
            up, down = (np.log(np.maximum(gap, room)) for gap in (x - low, high - x))
            return np.select(self._cases, [up - down, up, -down], _BEND * np.arcsinh(x / _BEND))

    def write(self, u: np.ndarray) -> np.ndarray:
        """Set the parameters, and return their slopes in `u`."""
        low, high = self._low, self._high
        with np.errstate(all="ignore"):
            share, up, down = 1 / (1 + np.exp(-u)), np.exp(u), np.exp(-u)
            bounded = [low + (high - low) * share, low + up, high - down]
            x = np.select(self._cases, bounded, _BEND * np.sinh(u / _BEND))
            slopes = [(high - low) * share * (1 - share), up, down]
            slope = np.select(self._cases, slopes, np.cosh(u / _BEND))
        parts = torch.from_numpy(x).split([each.numel() for each in self.parameters])
        for each, part in zip(self.parameters, parts, strict=True):
            each.data.copy_(part.view(each.shape))
        return slope


def _flat(tensors: Any) -> np.ndarray:
    return torch.cat([each.detach().flatten() for each in tensors]).cpu().double().numpy()
