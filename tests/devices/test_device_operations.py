"""What a step and a batch ask of a device: tensor operations and host syncs."""

import copy

import numpy as np
import torch
from helpers import drive, unit_box, wavy

from benchmarks.operations import counted
from botorch_gpei import CapacitySplit, Optimizer, Search


def test_the_counter_sees_operations_and_syncs_in_either_mode():
    x = torch.ones(3)

    def work():
        y = (x + x)[:2]  # one operation, and a view
        return float(y.sum()), y[y > 0].tolist()  # four more, and three syncs

    assert counted(work).tolist() == [5, 3]
    with torch.inference_mode():
        assert counted(work).tolist() == [5, 3]


def cost_of_a_step(n):
    """The cells, and the mean operations and host syncs of the ten kinds of step in a cycle.

    Each kind counts at its cheapest in four cycles, which leaves out the occasional refit or split.
    """
    rng, space = np.random.default_rng(0), {"x": (0, 1), "y": (0, 1), "z": (0, 1)}
    optimizer = Optimizer(space, direction="maximize", seed=0, split=CapacitySplit(32, 16))

    def f(params):
        return -sum((value - 0.3) ** 2 for value in params.values()) + 0.1 * rng.normal()

    for point in rng.random((n, 3)):
        optimizer.add(params := dict(zip(space, point, strict=True)), f(params))
    drive(optimizer, f, 10)
    costs = [counted(lambda: drive(optimizer, f, 1)) for _ in range(40)]
    return len(optimizer.model.cells), *np.reshape(costs, (4, 10, 2)).min(0).mean(0)


def test_neither_operations_nor_host_syncs_grow_with_the_cells():
    few, many = cost_of_a_step(300), cost_of_a_step(8000)
    print("cells, operations, host syncs:", few, many)
    assert many[0] > 15 * few[0]
    assert many[1] <= 1.15 * few[1] and 0 < many[2] <= 1.15 * few[2]


def test_neither_operations_nor_host_syncs_grow_with_the_batch():
    search = Search(unit_box(3), seed=0)
    search.observe(*wavy(600, 3))
    search.suggest()

    def cost(q):
        fresh = copy.deepcopy(search)
        return counted(lambda: fresh.suggest(q))

    small, large = cost(32), cost(1024)
    print("operations, host syncs:", small, large)
    assert (small > 0).all() and (large <= 1.15 * small).all()
