"""Device placement and the cost of a step, checked on the CPU; and CUDA against the CPU."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel
from helpers import drive, uniform, unit_box, wavy
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from botorch_gpei import (
    CapacitySplit,
    Choice,
    HypercubeSplit,
    Int,
    LogScaledExpectedImprovement,
    Optimizer,
    PartitionedGP,
    PartitionedUpperConfidenceBound,
    fit_partitioned_gp,
    optimize_acqf_cellwise,
)
from botorch_gpei.acquisition.scores import CellScore
from botorch_gpei.models.algebra import Factors, Training
from botorch_gpei.models.kernels import Matern52
from botorch_gpei.models.likelihood import evidence
from botorch_gpei.optim.ascent import ascend

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


class NoStrays(TorchDispatchMode):
    """With "meta" as the default device, a tensor made without naming one lands there."""

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        strays = [
            t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor) and t.is_meta
        ]
        assert not strays, f"{op} got a tensor from the default device"
        return op(*args, **kwargs or {})


def test_the_placement_check_catches_a_stray():
    ones = torch.ones(2)
    with torch.device("meta"), NoStrays(), pytest.raises(AssertionError, match="default device"):
        ones @ torch.eye(2)


@pytest.mark.parametrize("split", [CapacitySplit(8, 4), HypercubeSplit()])
@pytest.mark.parametrize("kernel", [None, RBFKernel()])
def test_tensor_code_follows_its_inputs(split, kernel):
    (X, Y), box = wavy(30, 2), unit_box(2)
    with torch.device("meta"), NoStrays():
        model = PartitionedGP(X[:20], Y[:20], bounds=box, split=split, covar_module=kernel)
        fit_partitioned_gp(model).update(X[20:], Y[20:], Y[20:].abs())
        model.load_state_dict(model.state_dict())
        assert model.posterior(X, observation_noise=True).variance.device == X.device
        for acquisition in (
            LogScaledExpectedImprovement(model, X, incumbent="cell", omega="information_gain"),
            PartitionedUpperConfidenceBound(model),
        ):
            batch, _ = optimize_acqf_cellwise(acquisition, 2, raw_samples=36, max_iterations=2)
            assert batch.device == X.device


@pytest.mark.parametrize("algorithm", ["auto", "improved-gp-ei"])
def test_the_loop_stays_on_its_device(algorithm):
    space, rng = {"x": (0, 1), "n": Int(0, 9), "c": Choice([0, 1, 2])}, np.random.default_rng(0)
    optimizer = Optimizer(space, direction="maximize", algorithm=algorithm, seed=0, device="cpu")
    for x in rng.random(450):
        optimizer.add({"x": x, "n": 3, "c": 1}, rng.normal() if x < 0.9 else None)
    with torch.device("meta"), NoStrays():
        optimizer.ask_batch(2, [{"x": 0.5, "n": n, "c": 0} for n in range(3)])
        assert drive(optimizer, lambda p: p["x"], 10).best().sem > 0


def test_the_pure_algebra_runs_on_fake_tensors():
    with FakeTensorMode(allow_non_fake_inputs=True):

        def new(*shape):
            return torch.empty(*shape, dtype=torch.float64, device="meta")

        shapes = [(3, 1, 2), (3, 1), (3, 1), (3, 5, 2), (3, 1, 5), (3, 5, 5), (3, 5, 1)]
        factors = Factors(Matern52(), *(new(*shape) for shape in shapes))
        score, box = CellScore(True, 1.0, new(3, 1), new(3, 1)), new(3, 1, 2)
        U, _ = ascend(
            lambda U: factors.score_and_gradient(U, score), new(3, 4, 2), box, box, box, 1
        )
        data = Training(new(3, 5, 2), *(new(3, 5) for _ in range(6)))
        found = evidence(Matern52(), data, new(3, 5), new(3), new(3))
    assert (U.shape, found.curvature.shape, U.device.type) == ((3, 4, 2), (3, 4, 4), "meta")


class Operations(TorchDispatchMode):
    count = syncs = 0
    waits = (
        "_local_scalar_dense",
        "aten.item",
        "nonzero",
        "unique",
        "repeat_interleave",
        "_check_err",
    )

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        self.count += 1
        masks = [t for t in tree_leaves(args[1:2]) if getattr(t, "dtype", None) == torch.bool]
        masked = masks and str(op).split(".")[1] in ("index", "index_put_", "index_put")
        self.syncs += bool(masked) or any(word in str(op) for word in self.waits)
        return op(*args, **kwargs or {})


class Transfers(TorchFunctionMode):
    count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.count += getattr(function, "__name__", "") in ("tolist", "cpu")
        return function(*args, **kwargs or {})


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
    costs = []
    for _ in range(40):
        with Transfers() as transfers, Operations() as operations:
            drive(optimizer, f, 1)
        costs.append((operations.count, operations.syncs + transfers.count))
    return len(optimizer.model.cells), *np.reshape(costs, (4, 10, 2)).min(0).mean(0)


def test_neither_operations_nor_host_syncs_grow_with_the_cells():
    few, many = cost_of_a_step(300), cost_of_a_step(8000)
    print("cells, operations, host syncs:", few, many)
    assert many[0] > 15 * few[0]
    assert many[1] <= 1.15 * few[1] and 0 < many[2] <= 1.15 * few[2]


@needs_cuda
@pytest.mark.parametrize("split", [CapacitySplit(16, 8), HypercubeSplit()])
def test_cuda_agrees_with_the_cpu(split):
    def answers(device):
        X, Y, T, box = (t.to(device) for t in (*wavy(80, 2), uniform(9, 1, 2), unit_box(2)))
        model = fit_partitioned_gp(PartitionedGP(X[:70], Y[:70], bounds=box, split=split))
        acquisition = LogScaledExpectedImprovement(model.update(X[70:], Y[70:]))
        found = model.posterior(T).mean, acquisition(T), optimize_acqf_cellwise(acquisition)[1]
        return *found, model.cpu().posterior(T.cpu()).variance

    on_cuda = answers("cuda")
    assert on_cuda[0].is_cuda
    assert_close(on_cuda, answers("cpu"), check_device=False, rtol=1e-3, atol=1e-3)


@needs_cuda
def test_the_loop_picks_cuda():
    optimizer = drive(
        Optimizer({"x": (0, 1)}, direction="minimize"), lambda p: abs(p["x"] - 0.3), 25
    )
    assert optimizer.model.bounds.is_cuda and optimizer.best().mean < 0.05
