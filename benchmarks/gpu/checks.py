"""Whether a device gives the CPU's answers. Each check is a difference and the limit on it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import partial

import torch
from torch import Tensor

from ..loops.turn import WAYS, fitted
from ..store import Row
from .work import LOOPS, NOISE, SINGLE, Loop, points

OURS = list(WAYS.values())[-1]
ROUNDING = 1e-6
FIT = NOISE / 10  # rounding may move where a fit stops
FIRST_ROWS = 60


def checks(device: str, rows: tuple[int, ...]) -> Iterator[tuple[str, Callable[[], Row]]]:
    for n in rows:
        yield f"the posterior of one model of {n:,} rows", partial(_moved, n, device)
        yield f"the means of a fit to {n:,} rows", partial(_refitted, n, device)
    for name, loop in LOOPS.items():
        yield f"{name}: values and gradients", partial(_values, loop, device)
        yield f"{name}: log EI short of the CPU's batch", partial(_optimum, loop, device)
    yield "a batch from a pool: picks that differ", partial(_picks, device)


def _verdict(difference: Tensor | float, limit: float) -> Row:
    return {"difference": float(difference), "limit": limit, "passed": bool(difference <= limit)}


def _gap(found: list[Tensor], expected: list[Tensor]) -> Tensor:
    """The largest difference, as a share of the largest entry of its tensor."""
    pairs = zip(found, expected, strict=True)
    return torch.stack([(a.cpu() - b).abs().max() / b.abs().max() for a, b in pairs]).max()


@torch.no_grad()
def _moments(model: torch.nn.Module, device: str) -> list[Tensor]:
    posterior = model.posterior(points(1000, device).unsqueeze(-2))
    return [posterior.mean, posterior.variance]


def _moved(n: int, device: str) -> Row:
    model = fitted(OURS, *SINGLE.data(n, 0, "cpu"))
    expected = _moments(model, "cpu")
    return _verdict(_gap(_moments(model.to(device), device), expected), ROUNDING)


def _refitted(n: int, device: str) -> Row:
    here, there = (_moments(fitted(OURS, *SINGLE.data(n, 0, on)), on)[0] for on in (device, "cpu"))
    return _verdict((here.cpu() - there).square().mean().sqrt(), FIT)


def _on_both(loop: Loop, device: str) -> Iterator[tuple[torch.nn.Module, Tensor]]:
    """One fitted model and its points, on the device and then on the CPU."""
    X, Y = loop.data(FIRST_ROWS, 0, "cpu")
    model = fitted(OURS, X, Y)
    for on in (device, "cpu"):
        torch.manual_seed(0)
        yield deepcopy(model).to(on), X.to(on)


def _values(loop: Loop, device: str) -> Row:
    answers = []
    for model, X in _on_both(loop, device):
        T = points(20 * loop.kind.q, X.device).view(20, loop.kind.q, -1).requires_grad_()
        values = loop.acquisition(OURS, model, X)(T)
        answers.append([values.detach(), *torch.autograd.grad(values.sum(), T)])
    return _verdict(_gap(*answers), ROUNDING)


def _optimum(loop: Loop, device: str) -> Row:
    """Devices draw other starts, so the best of a few batches from each is scored on the CPU."""
    batches = []
    for model, X in _on_both(loop, device):
        batches.append(torch.stack([loop.next_points(OURS, model, X).cpu() for _ in range(3)]))
    with torch.no_grad():
        here, there = (loop.acquisition(OURS, model, X)(each).max() for each in batches)
    return _verdict(there - here, 0.2)


def _picks(device: str) -> Row:
    picks = []
    for model, X in _on_both(SINGLE, device):
        acquisition = SINGLE.acquisition(OURS, model, X)
        picks.append(OURS.optimize_discrete(acquisition, 8, points(2000, X.device))[0].cpu())
    return _verdict((picks[0] != picks[1]).any(-1).sum(), 0)
