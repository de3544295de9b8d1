"""Points that need no model: the Sobol design, and the point farthest from all others."""

from __future__ import annotations

import math

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from botorch_gpei.search.domain.domain import Domain
from botorch_gpei.search.surrogate.results import Results

from .request import Request

_USUAL_DESIGN = 8  # points; more tell less than the model's own choices would
_MANY = 20  # parameters; with more, a short design leaves the search in the first basin it sees
_LONGEST_DESIGN = 30
_CHEAPEST = 0.25  # the share of the tries that compete, where costs vary
_LONGEST_SOBOL = 1 << 16  # points; a longer run starts the sequence again


def design_size(domain: Domain, budget: int | None) -> int:
    size = min(2 * domain.free + 2, max(_USUAL_DESIGN, domain.free - _MANY), _LONGEST_DESIGN)
    return size if budget is None else min(size, max(2, budget // 4))


def sobol_points(domain: Domain, seed: int, start: int, count: int) -> Tensor:
    sobol = qmc.Sobol(max(1, domain.free), rng=np.random.default_rng(seed))
    start %= _LONGEST_SOBOL
    shares = sobol.random_base2(math.ceil(math.log2(start + count)))[start : start + count]
    return domain.spread(torch.as_tensor(shares, device=domain.bounds.device))


def maximin_point(results: Results, request: Request, tries: int = 32) -> Tensor:
    """Of `tries` random points, the one farthest from those that are tried or pending.

    Room beside a failure counts for less, since that place is likely to fail as well.
    """
    U = request.sample(tries) if request.choices is None else request.shuffled_choices()[:tries]
    if request.price is not None:  # a blind guess is not worth a dear evaluation
        U = U[request.price(U).argsort(stable=True)[: math.ceil(_CHEAPEST * len(U))]]
    room = torch.ones_like(U[:, 0])
    if len(results):
        seen = results.sample(slice(None, None, 1 + len(results) // 4096))
        room, nearest = torch.cdist(U, seen.U).min(-1)
        room = torch.where(seen.filled_sem[nearest] > 0, room / 10, room)
    if request.pending is not None:
        apart = torch.cdist(U, request.pending).amin(-1)
        room = room.minimum(apart) + 1e-3 * apart
    return U[room.argmax(0, keepdim=True)][0]
