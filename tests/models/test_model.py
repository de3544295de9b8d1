import copy
import io
import json
import pickle
import warnings

import numpy as np
import pytest
import torch
from gpytorch.kernels import LinearKernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.models import ExactGP
from helpers import DATA, dense_gp, inside, small_model, unfitted, uniform, unit_box, wavy
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_operator.utils.warnings import NumericalWarning
from torch.testing import assert_close

from botorch_gpei import CapacitySplit, HypercubeSplit, PartitionedGP, fit_partitioned_gp

SPLITS = [
    None,
    CapacitySplit(8, 0),
    CapacitySplit(8, 5),
    HypercubeSplit(),
    HypercubeSplit(1.5, 200),
]
KERNELS = {
    "default": lambda: None,
    "scaled-ard": lambda: ScaleKernel(MaternKernel(ard_num_dims=2)),
    "sum": lambda: RBFKernel() + LinearKernel(),
}


def moments(model, T):
    posterior = model.posterior(T)
    return posterior.mean[..., 0], posterior.distribution.covariance_matrix


@pytest.mark.parametrize("standardize", [False, True])
def test_one_cell_is_a_dense_gp_in_user_units(standardize):
    U, Y = wavy(30, 2)
    bounds = torch.tensor([[-3.0, 10.0], [5.0, 11.0]], dtype=torch.float64)
    Y, T = 40 * Y + 7, uniform(9, 2, seed=5)
    model = PartitionedGP(
        bounds[0].lerp(bounds[1], U),
        Y,
        bounds=bounds,
        split=None,
        noise_variance=0.3,
        standardize=standardize,
    )
    shift, scale = (Y.mean(), Y.std()) if standardize else (0.0, 1.0)
    mean, covariance = dense_gp(U, Y[:, 0] - shift, 0.3, T, lambda A, B: scale**2 * unfitted(A, B))
    assert_close(moments(model, bounds[0].lerp(bounds[1], T)), (mean + shift, covariance))


def test_replicates_and_partly_known_noise_match_a_dense_gp():
    X, Y = wavy(40, 2)
    X[20:] = X[:10].repeat(2, 1)
    Yvar = 0.001 + 0.1 * uniform(40, 1, seed=3)
    Yvar[::3] = torch.nan
    model = PartitionedGP(X, Y, Yvar, bounds=unit_box(2), split=None, standardize=False)
    T = uniform(6, 2, seed=5)
    assert_close(moments(model, T), dense_gp(X, Y[:, 0], Yvar[:, 0].nan_to_num(0.01), T, unfitted))


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("split", SPLITS[2:4])
@pytest.mark.parametrize("fit", [False, True])
def test_every_cell_agrees_with_its_exact_gp(kernel, split, fit):
    model = small_model(30, split=split, covar_module=KERNELS[kernel]())
    if fit:
        fit_partitioned_gp(model)
    T = uniform(50, 2, seed=9)
    mean, covariance = moments(model, T)
    assert len(model.cells) > 3
    for cell in model.cells:
        here = inside(cell, T, model.bounds)
        assert not covariance[here][:, ~here].any()
        assert (cell.gp is None) == (cell.num_observations == 0)
        if cell.gp is not None and here.any():
            assert isinstance(cell.gp, ExactGP)
            normal, scale = cell.gp(T[here]), model.output_scale
            assert_close(mean[here], normal.mean * scale + model.output_shift)
            assert_close(covariance[here][:, here], normal.covariance_matrix * scale**2)


def test_a_halo_is_the_nearest_points_outside():
    model = small_model(80)
    X = model.train_inputs[0]
    for cell in model.cells:
        outside = X[~inside(cell, X, model.bounds)]
        distance = (outside - outside.clamp(*cell.bounds)).norm(dim=-1)
        assert_close(
            cell.gp.train_inputs[0][cell.num_observations :], outside[distance.argsort()[:6]]
        )


@settings(max_examples=40)
@given(
    st.sampled_from(SPLITS),
    st.integers(1, 3),
    st.lists(st.tuples(st.integers(1, 12), st.sampled_from(["any", "grid", "fit"])), max_size=7),
)
def test_any_sequence_of_updates_equals_a_rebuild(split, d, steps):
    X, Y = wavy(3, d)
    model = PartitionedGP(X, Y, bounds=unit_box(d), split=split)
    for seed, (n, kind) in enumerate(steps, 2):
        more_X, more_Y = wavy(n, d, seed)
        if kind == "grid":  # replicates, ties in distance, and points on faces
            more_X = (more_X * 4).round() / 4
        model.update(more_X, more_Y)
        X, Y = torch.cat([X, more_X]), torch.cat([Y, more_Y])
        if kind == "fit":
            fit_partitioned_gp(model, max_iterations=2)
    rebuilt = PartitionedGP(X, Y, bounds=unit_box(d), split=split)
    rebuilt.load_state_dict(model.state_dict())
    T = torch.cat([uniform(30, d, seed=99), X])
    assert len(rebuilt.cells) == len(model.cells)
    assert_close(moments(model, T), moments(rebuilt, T))


@settings(max_examples=40)
@given(st.sampled_from(SPLITS[1:]), st.integers(1, 4), st.integers(1, 70), st.integers(1, 4))
def test_the_cover_tiles_the_box_and_obeys_its_rule(split, d, n, power):
    X, Y = wavy(n, d, seed=n)
    X = X**power
    X[::4] = (X[::4] * 2).round() / 2
    model = PartitionedGP(X[:1], Y[:1], bounds=unit_box(d), split=split)
    for part in torch.arange(1, n).split(9):
        model.update(X[part], Y[part])
    cells = model.cells
    probes = torch.cat([X, uniform(200, d, seed=1)])
    homes = torch.stack([inside(cell, probes, model.bounds) for cell in cells])
    sides = torch.stack([cell.bounds[1] - cell.bounds[0] for cell in cells])
    assert (homes.sum(0) == 1).all()
    assert sides.prod(-1).sum() == pytest.approx(1)
    for cell, side, home in zip(cells, sides, homes[:, :n], strict=True):
        assert cell.num_observations == home.sum()
        if isinstance(split, CapacitySplit):
            assert 1 <= len(X[home].unique(dim=0)) <= split.capacity
        elif home.any():
            b, length = (d + 1) / (d + 2 * split.nu), float(side[0])
            q = d * (d + 1) / (d * (d + 2) + 2 * split.nu)
            assert (side == length).all()
            assert not length ** (-1 / b) < int(home.sum()) + 1 - 1e-9
            assert (2 / length) ** d > (split.horizon or 1) ** q  # no coarser than the first cover
            parent = (cell.bounds[0] / (2 * length)).floor()
            siblings = (X.clamp_max(1 - 1e-9) / (2 * length)).floor().eq(parent).all(-1).sum()
            in_first_cover = length**-d <= (split.horizon or 1) ** q
            assert in_first_cover or (2 * length) ** (-1 / b) < siblings + 1


def test_twenty_dimensions_cost_few_cells():
    assert len(small_model(30, 20, split=HypercubeSplit()).cells) <= 30 * 20


def test_an_update_factors_only_the_cells_concerned(monkeypatch):
    model, batches = small_model(300, split=CapacitySplit(16, 0)), []
    factor = torch.linalg.cholesky_ex
    assert len(model.cells) > 1
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda K: batches.append(len(K)) or factor(K))
    model.update(model.train_inputs[0][:1], torch.zeros(1, 1))
    assert batches == [1]
    rebuilt = small_model(300, split=CapacitySplit(16, 0))
    assert [1, len(rebuilt.cells)] == batches


def test_a_cell_that_fails_gets_its_own_jitter():
    X = torch.cat([0.1 + 2e-6 * torch.arange(8), torch.linspace(0.6, 1, 4)]).double()[:, None]
    options = {"bounds": unit_box(1), "split": CapacitySplit(8, 0), "standardize": False}
    model = PartitionedGP(X, X.sin(), torch.zeros_like(X), **options)
    with pytest.warns(NumericalWarning, match="1 cell"):
        assert len(model.cells) == 2
    T = torch.tensor([[0.7], [0.95]], dtype=torch.float64)
    assert_close(
        moments(model, T), dense_gp(X[8:], X[8:, 0].sin(), 0.0, T, unfitted), rtol=0, atol=1e-13
    )
    assert model.posterior(X[:1]).mean.item() == pytest.approx(X[0].sin().item(), abs=1e-4)


def test_conditioning_leaves_the_original_alone():
    model, T, (X, Y) = small_model(), uniform(8, 2, seed=4), wavy(25, 2, seed=7)
    before = moments(model, T)
    conditioned = model.condition_on_observations(X, Y)
    assert_close(moments(model, T), before, rtol=0, atol=0)
    assert_close(moments(conditioned, T), moments(model.update(X, Y), T))


@pytest.mark.parametrize("kernel", KERNELS)
def test_copies_and_stored_states_predict_and_continue_alike(kernel):
    model = fit_partitioned_gp(small_model(covar_module=KERNELS[kernel]()))
    T, buffer = uniform(8, 2, seed=4), io.BytesIO()
    model.posterior(T)
    torch.save(model.state_dict(), buffer)
    loaded = small_model(covar_module=KERNELS[kernel]())
    loaded.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    twins = [pickle.loads(pickle.dumps(model)), copy.deepcopy(model), loaded]
    model.update(*wavy(20, 2, seed=8))
    for twin in twins:
        assert_close(moments(twin.update(*wavy(20, 2, seed=8)), T), moments(model, T))


def test_a_state_dict_has_fixed_keys_and_loads_into_other_data():
    big, little = fit_partitioned_gp(small_model(200)), small_model(5)
    assert big.state_dict().keys() == little.state_dict().keys()
    little.load_state_dict(big.state_dict())
    assert len(little.train_targets) == 5
    assert_close([c.bounds for c in little.cells], [c.bounds for c in big.cells])
    assert little.posterior(uniform(40, 2)).variance.isfinite().all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": torch.tensor(99)}, "upgrade"),
        ({"bounds": unit_box(2) * 2}, "bounds"),
        ({"mean": torch.zeros(1)}, "'mean'"),
    ],
)
def test_a_state_that_does_not_fit_changes_nothing(change, message):
    model = small_model()
    before = model.state_dict()
    with pytest.raises(ValueError, match=message):
        model.load_state_dict(fit_partitioned_gp(small_model(90)).state_dict() | change)
    assert_close(model.state_dict(), before)


def test_to_changes_the_dtype():
    model, T = fit_partitioned_gp(small_model()), uniform(8, 2, seed=4)
    expected = model.posterior(T).mean
    assert_close(
        model.to(torch.float32).posterior(T.float()).mean, expected.float(), atol=0.02, rtol=0
    )
    assert_close(model.double().posterior(T).mean, expected, atol=1e-4, rtol=0)


def test_batch_shapes_observation_noise_and_gradients():
    model, T = small_model(noise_variance=0.04), uniform(3, 2, 4, 2, seed=4)
    latent, noisy = model.posterior(T), model.posterior(T, observation_noise=True)
    assert latent.mean.shape == (3, 2, 4, 1)
    assert latent.rsample(torch.Size([5])).shape == (5, 3, 2, 4, 1)
    assert_close(noisy.variance, latent.variance + 0.04)
    assert_close(moments(model, T)[1][2, 1], moments(model, T[2, 1])[1])
    assert torch.autograd.gradcheck(lambda T: moments(model, T), T[0, 0].clone().requires_grad_())


def test_the_joint_covariance_stays_lazy():
    variance = small_model().posterior(uniform(100_000, 2)).variance  # dense would need 80 GB
    assert_close(variance[:5], small_model().posterior(uniform(100_000, 2)[:5]).variance)


def test_a_model_without_data_is_its_prior():
    model = PartitionedGP(*wavy(0, 2), bounds=unit_box(2))
    T = uniform(3, 2)
    assert_close(moments(model, T), (torch.zeros(3).double(), unfitted(T, T)))
    assert model.cells[0].gp is None


@pytest.mark.parametrize("split", [CapacitySplit(), HypercubeSplit()])
@pytest.mark.parametrize("kind", ["one point", "float32 cluster", "all equal"])
def test_degenerate_data_give_few_cells_and_a_finite_posterior(split, kind):
    X, Y = wavy(400, 2)
    if kind == "one point":
        X = X[:1].expand(400, 2)
    elif kind == "float32 cluster":
        X, Y = (0.3 + 1e-7 * torch.arange(40.0))[:, None].expand(40, 2), Y[:40].float()
    else:
        Y = torch.full_like(Y, 3.0)
    with warnings.catch_warnings(action="ignore", category=NumericalWarning):
        model = fit_partitioned_gp(PartitionedGP(X, Y, bounds=unit_box(2), split=split))
        posterior = model.posterior(torch.cat([X[:1], uniform(20, 2).to(X)]))
        assert posterior.mean.isfinite().all() and posterior.variance.isfinite().all()
    assert posterior.mean[0].item() == pytest.approx(Y.mean().item(), abs=0.05)
    assert kind == "all equal" or len(model.cells) < 20


@pytest.mark.parametrize(("options", "cells"), [({"split": CapacitySplit()}, 2), ({}, 1)])
def test_no_cliff_one_observation_past_capacity(options, cells):
    (X, Y), (T, truth) = wavy(129, 2), wavy(2000, 2, seed=5, noise=0)
    models = [
        fit_partitioned_gp(PartitionedGP(X[:n], Y[:n], bounds=unit_box(2), **options))
        for n in (128, 129)
    ]
    before, after = ((m.posterior(T).mean - truth).square().mean().sqrt() for m in models)
    assert [len(m.cells) for m in models] == [1, cells]
    assert after < 1.15 * before


X5, Y5 = wavy(5, 2)


@pytest.mark.parametrize(
    ("X", "Y", "Yvar", "message"),
    [
        (X5[:, :1], Y5, None, "X must have shape n x 2"),
        (X5, Y5[:, 0], None, "Y must have shape n x 1"),
        (X5, Y5[:4], None, "Y must have shape"),
        (X5, Y5.expand(3, 5, 1), None, "no batch dimension"),
        (X5 * torch.nan, Y5, None, "X holds NaN"),
        (X5, Y5 / 0, None, "Y holds NaN or infinity"),
        (X5 + 1, Y5, None, "outside bounds, in row 0"),
        (X5, Y5, -torch.ones(5, 1), "Yvar is negative"),
    ],
)
def test_bad_data_are_refused_before_anything_changes(X, Y, Yvar, message):
    model = small_model(10)
    with pytest.raises(ValueError, match=message):
        model.update(X, Y, Yvar)
    assert len(model.train_targets) == 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": unit_box(3)}, "2 x 2"),
        ({"bounds": unit_box(2).flip(0)}, "lower bound exceeds"),
        ({"bounds": unit_box(2) * torch.nan}, "finite"),
        ({"noise_variance": 0}, "noise_variance must be positive"),
        ({"noise_variance": 0.1, "train_Yvar": Y5.abs()}, "train_Yvar must be None"),
        ({"split": "capacity"}, "split must be"),
        ({"covar_module": RBFKernel(ard_num_dims=3)}, "3 lengthscales"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        PartitionedGP(X5, Y5, **{"bounds": unit_box(2)} | options)


def test_a_version_1_state_dict_predicts_as_it_did():
    stored = json.loads((DATA / "state-v1.json").read_text())
    model = small_model(40)
    model.load_state_dict({k: torch.tensor(np.array(v)) for k, v in stored["state"].items()})
    assert_close(model.posterior(uniform(5, 2, seed=4)).mean.tolist(), stored["mean"])
