import math

import mpmath
import pytest
import torch
from botorch.acquisition import LogExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions.errors import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from helpers import dense_gp, inside, small_model, stock_model, unfitted, uniform, unit_box, wavy
from scipy.integrate import quad
from torch.testing import assert_close

from botorch_gpei import (
    CapacitySplit,
    HypercubeSplit,
    LogScaledExpectedImprovement,
    PartitionedGP,
    PartitionedUpperConfidenceBound,
    ScaledExpectedImprovement,
)
from botorch_gpei.acquisition.improvement import log_expected_improvement

MODELS = pytest.mark.parametrize("make", [stock_model, small_model])
T = uniform(6, 1, 2, seed=11)


def by_quadrature(model, x, best, omega, sign):
    posterior = model.posterior(x)
    gain, spread = sign * (posterior.mean.item() - best), omega * posterior.variance.sqrt().item()
    start = -gain / spread
    area = quad(lambda t: t * math.exp(-((t + start) ** 2) / 2), 0, 50, epsabs=0, epsrel=1e-12)[0]
    return spread * area / math.sqrt(2 * math.pi)


@MODELS
@pytest.mark.parametrize("sign", [1, -1])
def test_value_and_gradient_match_quadrature(make, sign):
    model = make()
    best = sign * (sign * model.posterior(model.train_inputs[0]).mean).max().item()
    acquisition = ScaledExpectedImprovement(model, omega=2.5, maximize=sign > 0)
    assert acquisition.best_f.item() == pytest.approx(best)
    X = T.clone().requires_grad_()
    values = acquisition(X)
    (gradients,) = torch.autograd.grad(values.sum(), X)
    for x, value, gradient in zip(T, values, gradients, strict=True):
        assert value.item() == pytest.approx(by_quadrature(model, x, best, 2.5, sign), rel=1e-7)
        for step, slope in zip(1e-6 * torch.eye(2).double(), gradient[0], strict=True):
            up, down = (by_quadrature(model, x + s, best, 2.5, sign) for s in (step, -step))
            assert slope.item() == pytest.approx((up - down) / 2e-6, rel=1e-4, abs=1e-9)


@MODELS
@pytest.mark.parametrize("maximize", [True, False])
def test_omega_one_is_stock_log_ei(make, maximize):
    ours = LogScaledExpectedImprovement(model := make(), omega=1, maximize=maximize)
    assert_close(ours(T), LogExpectedImprovement(model, ours.best_f, maximize=maximize)(T))


@pytest.mark.parametrize(("dtype", "rtol"), [(torch.float64, 1e-10), (torch.float32, 2e-4)])
@pytest.mark.parametrize("z", [1e9, 40, 3, 0, -1e-9, -1, -9.9, -10.1, -59, -61, -1e3, -1e6, -1e12])
def test_the_tail_matches_high_precision(z, dtype, rtol):
    gain = torch.tensor(z, dtype=dtype, requires_grad=True)
    value = log_expected_improvement(gain, torch.ones((), dtype=dtype))
    with mpmath.workdps(120):
        x = mpmath.mpf(gain.item())
        h = x * mpmath.ncdf(x) + mpmath.npdf(x)
        expected = float(mpmath.log(h)), float(mpmath.ncdf(x) / h)
    assert (value.item(), torch.autograd.grad(value, gain)[0].item()) == pytest.approx(
        expected, rtol
    )


@pytest.mark.parametrize("mode", ["train", "eval"])
def test_transforms_apply_once_and_optimize_acqf_finds_the_maximum(mode):
    U, Y = wavy(15, 1)
    X, bounds = 50 * U + 100, unit_box(1) * 50 + 100
    model = getattr(
        SingleTaskGP(X, 8 * Y + 100, input_transform=Normalize(1, bounds=bounds)), mode
    )()
    acquisition = LogScaledExpectedImprovement(model)
    assert_close(acquisition.best_f, model.posterior(X).mean.max())
    torch.manual_seed(0)
    _, value = optimize_acqf(acquisition, bounds, q=1, num_restarts=4, raw_samples=64)
    assert value >= acquisition(torch.linspace(100, 150, 500).double().view(-1, 1, 1)).max() - 1e-6


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_units_of_the_output_only_shift_the_log(scale):
    X, Y = wavy(40, 2)
    plain, scaled = (PartitionedGP(X, Y * s, bounds=unit_box(2)) for s in (1, scale))
    assert_close(
        LogScaledExpectedImprovement(scaled)(T),
        LogScaledExpectedImprovement(plain)(T) + math.log(scale),
    )


def test_each_cell_has_its_own_incumbent_and_an_empty_one_the_prior_mean():
    model = small_model(3, split=HypercubeSplit(), standardize=False)
    X, probes = model.train_inputs[0], uniform(60, 2, seed=2)
    acquisition = ScaledExpectedImprovement(model, omega=2, incumbent="cell")
    assert any(cell.gp is None for cell in model.cells)
    for cell in model.cells:
        own = X[inside(cell, X, model.bounds)]
        best = model.posterior(own).mean.max().item() if len(own) else 0.0
        for x in probes[inside(cell, probes, model.bounds)][:2, None]:
            assert acquisition(x).item() == pytest.approx(by_quadrature(model, x, best, 2, 1))


@MODELS
def test_a_baseline_and_a_transform_set_the_incumbent(make):
    model, baseline = make(), uniform(4, 2, seed=6)
    flip = ScalarizedPosteriorTransform(torch.tensor([-2.0]).double(), offset=3.0)
    ours = LogScaledExpectedImprovement(model, baseline, omega=1, posterior_transform=flip)
    assert_close(ours.best_f, 3 - 2 * model.posterior(baseline).mean.min())
    assert_close(ours(T), LogExpectedImprovement(model, ours.best_f, flip)(T))


def test_the_schedules():
    model, log = small_model(60), math.log

    def omega(model=model, omega="polylog", **options):
        return LogScaledExpectedImprovement(model, omega=omega, **options).omega

    assert omega() == pytest.approx(math.sqrt(log(60) * log(log(60))))
    assert omega(horizon=1000) == pytest.approx(math.sqrt(log(1000) * log(log(1000))))
    assert [omega(small_model(n)) for n in (0, 1, 2, 5)] == [1, 1, 1, 1]
    assert omega(omega=lambda n: n / 8, X_baseline=T[:, 0]) == 7.5
    assert omega(stock_model(20), omega=lambda n: n, X_baseline=T[:, 0]) == 20


def gain(K, noise):
    return torch.logdet(torch.eye(len(K)) + K / noise).item() / 2


def test_information_gain_sums_over_own_points_replicates_included():
    model = small_model(60, standardize=False).update(*wavy(10, 2))
    X = model.train_inputs[0]
    own = [X[inside(cell, X, model.bounds)] for cell in model.cells]
    total = sum(gain(unfitted(x, x), 0.01) for x in own)
    acquisition = LogScaledExpectedImprovement(model, omega="information_gain", delta=0.1)
    assert acquisition.omega == pytest.approx(math.sqrt(total + 1 + math.log(10)))


def test_information_gain_on_stock_models():
    X, Y = wavy(15, 2)
    model = SingleTaskGP(5 * X, Y, input_transform=Normalize(2, bounds=5 * unit_box(2)))
    total = gain(model.covar_module(X).to_dense(), model.likelihood.noise)
    acquisition = LogScaledExpectedImprovement(model, omega="information_gain")
    assert acquisition.omega == pytest.approx(math.sqrt(total + 1 + math.log(20)))
    with pytest.raises(UnsupportedError, match="exact single-output GP"):
        LogScaledExpectedImprovement(ModelListGP(model), omega="information_gain")


def test_the_confidence_bound_uses_each_cells_gain():
    model = small_model(40, split=CapacitySplit(12, 0), standardize=False)
    acquisition = PartitionedUpperConfidenceBound(model, rkhs_bound=2, noise_bound=0.5, delta=0.1)
    X, y = model.train_inputs[0], model.train_targets
    for x in T:
        own = next(inside(c, X, model.bounds) for c in model.cells if inside(c, x, model.bounds))
        mean, variance = dense_gp(X[own], y[own], 0.01, x, unfitted)
        beta = 2 + 0.5 * math.sqrt(2 * (gain(unfitted(X[own], X[own]), 0.01) + 1 + math.log(10)))
        assert_close(acquisition(x), mean + beta * variance[0].sqrt())


def test_an_acquisition_follows_its_partitioned_model():
    acquisition = LogScaledExpectedImprovement(model := small_model(), incumbent="cell")
    acquisition(T)
    model.update(*wavy(40, 2, seed=3))
    assert_close(acquisition(T), LogScaledExpectedImprovement(model, incumbent="cell")(T))


@pytest.mark.parametrize("make", [stock_model, lambda: small_model(20, split=None)])
def test_pending_points_are_believed_at_their_mean(make):
    model, pending = make(), torch.tensor([[0.22, 0.99], [0.5, 0.5]], dtype=torch.float64)
    acquisition = LogScaledExpectedImprovement(model, omega=2, X_pending=pending)
    best = max(acquisition.best_f, model.posterior(pending).mean.max())
    for x in T:
        normal = model.posterior(torch.cat([pending, x])).distribution
        deviation = torch.linalg.inv(normal.covariance_matrix)[-1, -1].rsqrt()
        expected = log_expected_improvement(normal.mean[-1] - best, 2 * deviation)
        assert_close(acquisition(x)[0], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"omega": 0}, "omega must be positive"),
        ({"omega": math.nan}, "omega must be a finite"),
        ({"omega": lambda n: -1}, r"omega\(20\) must be positive"),
        ({"omega": "polylg"}, "'auto', 'cyclic', 'polylog', 'information_gain'"),
        ({"delta": 1}, "delta"),
        ({"horizon": 0}, "horizon"),
        ({"incumbent": "local"}, "'global', 'cell'"),
        ({"incumbent": "cell"}, "needs a PartitionedGP"),
        ({"X_baseline": torch.zeros(3)}, "n x d"),
        ({"X_baseline": torch.zeros(3, 5)}, "5 columns"),
        ({"X_pending": torch.full((1, 2), math.nan)}, "NaN"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, UnsupportedError), match=message):
        LogScaledExpectedImprovement(stock_model(), **options)
