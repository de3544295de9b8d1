import gc
from functools import partial

import pytest
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.exceptions.errors import UnsupportedError
from gpytorch.kernels import RBFKernel
from helpers import small_model, stock_model, uniform, unit_box, wavy
from torch.testing import assert_close

from botorch_gpei import (
    CapacitySplit,
    HypercubeSplit,
    LogScaledExpectedImprovement,
    PartitionedGP,
    PartitionedUpperConfidenceBound,
    ScaledExpectedImprovement,
    optimize_acqf_cellwise,
)

ACQUISITIONS = {
    "log ei": LogScaledExpectedImprovement,
    "ei, minimising": partial(ScaledExpectedImprovement, maximize=False),
    "ei by cell": partial(LogScaledExpectedImprovement, incumbent="cell"),
    "ucb": PartitionedUpperConfidenceBound,
    "stock ucb": partial(UpperConfidenceBound, beta=4.0),
}

pytestmark = pytest.mark.usefixtures("seeded")


def grid_maximum(acquisition, box):
    steps = 2001 if box.shape[-1] == 1 else 121
    axes = [torch.linspace(low, high, steps, dtype=torch.float64) for low, high in box.T]
    return acquisition(torch.cartesian_prod(*axes).view(-1, 1, len(axes))).max()


@pytest.mark.parametrize("name", ACQUISITIONS)
@pytest.mark.parametrize("split", [None, CapacitySplit(10, 4), HypercubeSplit()])
@pytest.mark.parametrize("d", [1, 2])
def test_the_maximum_is_no_lower_than_a_dense_grids(name, split, d):
    U, Y = wavy(30, d)
    bounds = unit_box(d) * 7 - 3
    model = PartitionedGP(U * 7 - 3, Y, bounds=bounds, split=split)
    model.covar_module.lengthscale = 0.2
    acquisition = ACQUISITIONS[name](model)
    X, value = optimize_acqf_cellwise(acquisition)
    assert X.shape == (1, d) and ((bounds[0] <= X) & (bounds[1] >= X)).all()
    assert_close(value, acquisition(X)[0])
    assert value >= grid_maximum(acquisition, bounds) - 1e-6


def test_any_kernel_is_refined_too():
    acquisition = LogScaledExpectedImprovement(small_model(covar_module=RBFKernel()))
    assert optimize_acqf_cellwise(acquisition)[1] >= grid_maximum(acquisition, unit_box(2)) - 1e-6


@pytest.mark.parametrize("split", [CapacitySplit(6, 3), HypercubeSplit()])
def test_remembered_candidates_stay_right_as_data_and_omega_change(split):
    model = small_model(20, 1, split=split)
    for step in range(24):
        acquisition = LogScaledExpectedImprovement(model, omega=[1.0, 1.0, 1.01, 9.0][step % 4])
        X, value = optimize_acqf_cellwise(acquisition)
        assert value >= grid_maximum(acquisition, unit_box(1)) - 1e-3
        model.update(X, torch.sin(7 * X) + 0.1 * torch.randn(1, 1))


def test_a_sub_box_and_fixed_features_hold():
    acquisition = LogScaledExpectedImprovement(small_model(split=HypercubeSplit()))
    box = torch.tensor([[0.5, 0.1], [0.75, 0.6]], dtype=torch.float64)
    X, value = optimize_acqf_cellwise(acquisition, bounds=box)
    assert ((box[0] <= X) & (box[1] >= X)).all() and value >= grid_maximum(acquisition, box) - 1e-6
    box[:, 1] = 0.5  # on a border between cells
    X, value = optimize_acqf_cellwise(acquisition, bounds=box, fixed_features={1: 0.5})
    assert X[0, 1] == 0.5 and value >= grid_maximum(acquisition, box) - 1e-6


def test_a_batch_is_distinct_and_leaves_pending_points_as_they_were():
    acquisition = LogScaledExpectedImprovement(small_model(), X_pending=uniform(1, 2))
    X, values = optimize_acqf_cellwise(acquisition, q=6)
    assert values.shape == (6,) and torch.pdist(X).min() > 1e-3
    assert_close(acquisition.X_pending, uniform(1, 2))


def test_empty_cells_win_in_proportion_to_their_volume():
    X = torch.full((1, 3), 0.1, dtype=torch.float64)
    options = {"bounds": unit_box(3), "split": HypercubeSplit(), "standardize": False}
    model = PartitionedGP(X, X[:, :1] + 0.9, **options)
    acquisition = LogScaledExpectedImprovement(model, omega="polylog", incumbent="cell")
    points = torch.cat([optimize_acqf_cellwise(acquisition)[0] for _ in range(300)])
    assert (points[:, 0] >= 0.5).double().mean().item() == pytest.approx(4 / 7, abs=0.09)


def test_repeated_searches_leave_no_tensors_behind():
    model = small_model()

    def tensors_after(searches):
        for step in range(searches):
            acquisition = LogScaledExpectedImprovement(model, omega=1 + step % 2)
            optimize_acqf_cellwise(acquisition, raw_samples=8, num_restarts=2, max_iterations=1)
        gc.collect()
        return sum(type(thing) is torch.Tensor for thing in gc.get_objects())

    assert tensors_after(2) >= tensors_after(200)


def test_bad_arguments_are_named():
    acquisition = LogScaledExpectedImprovement(small_model())
    with pytest.raises(UnsupportedError, match=r"botorch\.optim\.optimize_acqf"):
        optimize_acqf_cellwise(LogScaledExpectedImprovement(stock_model()))
    for options, message in [
        ({"q": 0}, "q must be"),
        ({"bounds": unit_box(2) * 2}, "outside the model's"),
        ({"fixed_features": {2: 0.5}}, "column 2"),
        ({"fixed_features": {0: 1.5}}, "outside bounds"),
    ]:
        with pytest.raises(ValueError, match=message):
            optimize_acqf_cellwise(acquisition, **options)
