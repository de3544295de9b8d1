"""Many small box-constrained maximisations at once, each in its own box."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

Snap = Callable[[Tensor], Tensor]
_STEPS = (3.0, 1.0, 0.25, 0.04)  # tried side by side, in place of a sequential line search
_FINE_STEPS = (4.0, 2.0, 1.0, 0.5, 0.2, 0.04)  # for an ascent that goes on until it has settled
_LAP = 2  # steps between checks of the tolerance
_HOPE = 2.0  # laps, at its present pace, within which a start must be able to take the lead


def outside(U: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Whether points lie outside boxes by more than the rounding of a snap."""
    return (U.clamp(lower, upper) - U).abs_().amax(-1) > 1e-10


def ascend(
    objective: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    lower: Tensor,
    upper: Tensor,
    scale: Tensor,
    iterations: int,
    snap: Snap | None = None,
    value_of: Callable[[Tensor], Tensor] | None = None,
    tolerance: float = 0.0,
) -> tuple[Tensor, Tensor]:
    """Projected BFGS from `k x r x d` starts. No point ever gets worse.

    Args:
        objective: From `k x m x d` points to their `k x m` values and their gradients.
        lower, upper: The `k x 1 x d` boxes.
        scale: The `k x 1 x d` lengths over which the objective changes.
        snap: Moves points onto the allowed ones; those that leave their box are dropped.
        value_of: The objective without its gradient, which the last step does not need.
        tolerance: If positive, all stop once none that might win gains so much in a few steps.
            Only that check waits for the device.
    """
    (k, r, d), x = start.shape, start
    steps = x.new_tensor(_FINE_STEPS if tolerance else _STEPS)
    value, gradient = objective(x)
    gradient = gradient.nan_to_num_(0.0, 0.0, 0.0)
    first = 0.1 / (gradient * scale).norm(dim=-1, keepdim=True).clamp_min(1e-12)
    H = (first * scale * scale).diag_embed()  # minus the inverse Hessian
    low, high = lower.unsqueeze(-2), upper.unsqueeze(-2)
    earlier = value
    for step, left in enumerate(reversed(range(iterations))):
        if tolerance and step and not step % _LAP:
            gain, earlier = value - earlier, value
            if not ((gain > tolerance) & (value + _HOPE * gain > value.amax(-1, True))).any():
                break
        free = torch.where(gradient > 0.0, upper, lower) != x
        direction = ((gradient * free).unsqueeze(-2) @ H).mul_(free.unsqueeze(-2))
        trials = torch.addcmul(x.unsqueeze(-2), steps.unsqueeze(-1), direction).clamp_(low, high)
        if snap is not None:
            trials = snap(trials)
        flat = trials.view(k, -1, d)
        values, gradients = objective(flat) if left or value_of is None else (value_of(flat), flat)
        values = values.view(k, r, -1).nan_to_num(-torch.inf, torch.inf, -torch.inf)
        if snap is not None:
            values.masked_fill_(outside(trials, low, high), -torch.inf)
        top, pick = values.max(-1)
        index = pick[..., None, None].expand(k, r, 1, d)
        better = (top > value).unsqueeze(-1)
        new_x = torch.where(better, trials.gather(-2, index).squeeze(-2), x)
        if not left:
            return new_x, torch.maximum(top, value)
        new_gradient = gradients.view(k, r, -1, d).gather(-2, index).squeeze(-2)
        new_gradient = torch.where(better, new_gradient.nan_to_num_(0.0, 0.0, 0.0), gradient)
        H = H * torch.where(better, steps[pick].unsqueeze(-1), 0.01).unsqueeze(-1)
        s = (new_x - x).unsqueeze(-1)
        y = (gradient - new_gradient).mul_(free).unsqueeze(-1)
        curvature = s.mT @ y
        Hy = H @ y
        rho = torch.where(curvature > 1e-14, curvature.reciprocal(), 0.0)
        half = s @ (s * ((y.mT @ Hy).mul_(rho).add_(1.0) / 2.0)).sub_(Hy).mul_(rho).mT
        H = H.add_(half).add_(half.mT)
        x = new_x
        value = torch.maximum(top, value)
        gradient = new_gradient
    return x, value
