"""Tensor operations and host syncs, of a single step, a large batch and a large fit.

On a GPU these counts, rather than arithmetic, bound a small step. They do not depend on the load
of the machine.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from botorch_gpei import PartitionedGP, Search, fit_partitioned_gp
from botorch_gpei.models import tensor_table

from .store import Row, Store

HISTORY, BATCH, STEPS = 10_000, 1000, 100
ROWS = 100_000
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
# On CUDA these wait for the device: they return a Python value, or a shape that depends on values.
WAITS = {
    *("_local_scalar_dense", "equal", "_linalg_check_errors", "nonzero", "masked_select", "isin"),
    *("_unique2", "unique_dim", "unique_consecutive", "repeat_interleave", "bincount"),
}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}


class _Operations(TorchDispatchMode):
    """Counts primitive operations, leaving out views, which launch nothing."""

    count = syncs = 0
    _uploaded: Any = None  # the last scalar that came from Python

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op.has_kernel_for_dispatch_key(COMPOSITE):
            with self:
                return op._op_dk(COMPOSITE, *args, **kwargs or {})
        name = op.overloadpacket.__name__
        masked = name in INDEXING and any(i is not None and i.dtype == torch.bool for i in args[1])
        self.count += not op.is_view
        result = op(*args, **kwargs or {})
        # Values from Python are copied to the device, except for a scalar that fills a slice.
        upload = name in INDEXING and len(args) > 2 and args[2] is self._uploaded
        if name == "lift_fresh":
            upload, self._uploaded = result.ndim > 0, result
        self.syncs += masked or upload or name in WAITS
        return result


class _Downloads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, f: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.count += getattr(f, "__name__", "") in ("tolist", "cpu")
        return f(*args, **kwargs or {})


def counted(work: Callable[[], object]) -> np.ndarray:
    """The tensor operations and the host syncs of `work`."""
    with _Downloads() as downloads, _Operations() as seen:
        work()
    return np.array([seen.count, seen.syncs + downloads.count])


def measure(device: str, seed: int) -> Row:
    from .suite import PROBLEMS, Objective

    f = Objective(PROBLEMS["hartmann6"], seed)
    bounds = torch.tensor([[0.0] * 6, [1.0] * 6], dtype=torch.float64, device=device)
    search = Search(bounds, maximize=False, seed=seed)

    def observe(X: torch.Tensor) -> np.ndarray:
        Y = X.new_tensor([[f(u)] for u in X.cpu().numpy()])
        return counted(lambda: search.observe(X, Y))

    def step(q: int) -> np.ndarray:
        found: list[torch.Tensor] = []
        return counted(lambda: found.append(search.suggest(q))) + observe(found[0])

    observe(bounds.new_tensor(np.random.default_rng(seed).random((HISTORY, 6))))
    for _ in range(10):
        step(1)
    single = np.mean([step(1) for _ in range(STEPS)], 0)
    # Results are learned at the next suggestion, so the batch is charged with that whole step.
    costs = {"step": single, "batch": step(BATCH), "learning": step(1)}
    return {
        name: {"operations": round(float(cost[0]), 1), "syncs": round(float(cost[1]), 1)}
        for name, cost in costs.items()
    }


def measure_fit(device: str, piece: int) -> Row:
    """The fit of noisy Hartmann6, in pieces of 2^`piece` elements."""
    from .regression.functions import data

    X, y = (each.to(device) for each in data("hartmann6", ROWS, 0, None)[:2])
    with mock.patch.object(tensor_table, "piece_elements", lambda device: 1 << piece):
        cost = counted(lambda: fit_partitioned_gp(PartitionedGP(X, y[:, None])))
    return {"operations": int(cost[0]), "syncs": int(cost[1])}


def operations(device: str) -> None:
    key = {"problem": "hartmann6", "n": HISTORY, "q": BATCH, "device": device, "seed": 0}
    Store("cost/operations").run(partial(measure, device, 0), **key)
    for piece in (26, 28):
        key = {"n": ROWS, "piece": piece, "device": device}
        Store("cost/fit-operations").run(partial(measure_fit, device, piece), **key)
