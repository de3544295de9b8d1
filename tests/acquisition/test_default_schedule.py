"""The default omega where no allowed point lies near the incumbent, and where the count stands."""

import pytest
import torch
from botorch import optim
from botorch.acquisition import LogExpectedImprovement
from botorch.test_functions import Hartmann
from helpers import fitted, uniform, unit_box, wavy

import botorch_gpei
from botorch_gpei import (
    LogScaledExpectedImprovement,
    PartitionedGP,
    ScaledExpectedImprovement,
    qScaledExpectedImprovement,
)
from botorch_gpei.acquisition.omega import data_shift

EVERY_TURN = pytest.mark.parametrize("n", range(60, 65))
BOTH = pytest.mark.parametrize("package", [optim, botorch_gpei], ids=["BoTorch's", "ours"])

pytestmark = pytest.mark.usefixtures("seeded")


def bowl(n, d, seed=0):
    X = uniform(n, d, seed=seed)
    return fitted(PartitionedGP(X, -((X - 0.3).square() / torch.arange(1, d + 1)).sum(-1, True)))


@EVERY_TURN
@pytest.mark.parametrize("kind", [ScaledExpectedImprovement, qScaledExpectedImprovement])
def test_without_the_log_the_point_is_as_good_in_20_dimensions(kind, n, turns_by_count):
    model = bowl(n, 20)
    log_form = LogScaledExpectedImprovement(model)
    _, expected = optim.optimize_acqf(log_form, unit_box(20), 1, 4, 256)
    x, _ = optim.optimize_acqf(kind(model), unit_box(20), 1, 4, 256)
    assert log_form(x) > expected - 0.5


@EVERY_TURN
@BOTH
def test_in_a_pool_of_30_dimensions_the_pick_is_among_the_best(package, n, turns_by_count):
    model, pool = bowl(n, 30), uniform(1000, 30, seed=5)
    acquisition = LogScaledExpectedImprovement(model)
    x, _ = package.optimize_acqf_discrete(acquisition, 1, pool)
    plain = LogScaledExpectedImprovement(model, omega=acquisition.omega)
    assert (plain(pool[:, None]) > plain(x)).sum() < 50


@EVERY_TURN
@BOTH
def test_a_trust_region_elsewhere_gets_its_own_peak(package, n, turns_by_count):
    X = uniform(n, 2)
    peaks, region = X.new_tensor([[0.2, 0.2], [0.75, 0.75]]), X.new_tensor([[0.55] * 2, [0.95] * 2])
    Y = (torch.cdist(X, peaks).square() / -0.04).exp() @ X.new_tensor([[1.0], [0.7]])
    model = fitted(PartitionedGP(X, Y))
    best_f = Y[(X.clamp(*region) == X).all(-1)].max()
    expected, _ = optim.optimize_acqf(LogExpectedImprovement(model, best_f), region, 1, 4, 128)
    x, _ = package.optimize_acqf(LogScaledExpectedImprovement(model, best_f), region, 1, 4, 128)
    assert (x - expected).norm() < 0.08 and (expected - peaks[1]).norm() < 0.08


def test_a_sliding_window_does_as_well_as_plain_improvement():
    f = Hartmann(6, negate=True)

    def best(seed, **options):
        torch.manual_seed(seed)
        X = uniform(32, 6, seed=seed)
        for _ in range(25):
            model = fitted(PartitionedGP(X[-32:], f(X[-32:]).unsqueeze(-1)))
            acquisition = LogScaledExpectedImprovement(model, **options)
            X = torch.cat([X, botorch_gpei.optimize_acqf(acquisition, f.bounds, 1, 3, 256)[0]])
        return f(X).max()

    assert sum(best(seed) - best(seed, omega=1) for seed in range(4)) / 4 > -0.15


def test_the_turn_goes_by_the_data_and_not_by_their_units_or_their_order():
    X, Y = wavy(132, 3)
    shifts = [data_shift(PartitionedGP(X[i : i + 32], Y[i : i + 32])) for i in range(100)]
    assert torch.tensor(shifts).remainder(5).bincount().min() >= 10
    assert data_shift(PartitionedGP(50 * X[:32].flip(0) - 7, 9 + Y[:32].flip(0) / 99)) == shifts[0]
