"""Outcome constraints and several objectives, on tensors."""

import math

import pytest
import torch
from helpers import uniform, unit_box
from scipy.stats import norm
from trade_offs import BEST, disc, run, trade, volume

from botorch_gpei import CapacitySplit, Search
from botorch_gpei.acquisition.hypervolume import LogGainOverCorner, corners
from botorch_gpei.acquisition.incumbent import undominated
from botorch_gpei.acquisition.scores import LogFeasibility


def test_the_score_is_the_sum_of_its_formulas_and_has_their_slopes():
    mean, deviation = uniform(3, 5) - 0.5, uniform(3, 5, seed=1) + 0.1
    corner, limit = uniform(2, 1, seed=2), uniform(1, 1, seed=3)
    score = LogGainOverCorner(corner, 1.5) + LogFeasibility(limit, 0.5)
    value, by_mean, by_deviation = score(mean, deviation)
    z = ((mean[:2] - corner) / (1.5 * deviation[:2])).numpy()
    expected = (1.5 * deviation[:2].numpy() * (z * norm.cdf(z) + norm.pdf(z))).prod(0)
    expected *= norm.cdf(((mean[2] - limit[0]) / deviation[2]).numpy() - 0.5)
    assert value[0].exp().tolist() == pytest.approx(expected.tolist())
    for i, step in enumerate(1e-7 * torch.eye(3).double()[..., None]):
        moved = score(mean + step, deviation)[0], score(mean, deviation + step)[0]
        slopes = (torch.cat(moved) - value) / 1e-7
        torch.testing.assert_close(
            slopes, torch.stack([by_mean[i], by_deviation[i]]), rtol=1e-4, atol=1e-5
        )


@pytest.mark.parametrize("k", [2, 3, 4])
def test_a_corner_is_undominated_and_cannot_be_lowered(k):
    points = uniform(40, k)
    front, reference = points[undominated(points)], torch.zeros(k).double()
    found = corners(front, front, reference)
    assert not (front > found[:, None]).all(-1).any()
    for lower in found[:, None] - 1e-9 * torch.eye(k):
        assert ((front > lower[:, None]).all(-1).any(-1) | (lower < 0).any(-1)).all()


@pytest.mark.parametrize("seed", range(3))
def test_an_optimum_on_the_edge_of_an_exact_constraint_is_reached(seed):
    search = Search(unit_box(2), seed=seed)
    run(search, disc, 40)
    x, mean, _ = search.recommend()
    value, excess = disc(x[None])[0]
    assert excess <= 0 and value > BEST - 0.003 and mean.tolist() == [value, excess]


def test_under_a_noisy_constraint_the_recommendation_is_truly_feasible():
    found = []
    for seed in range(6):
        search = Search(unit_box(2), seed=seed)
        run(search, disc, 12, noise=0.02, q=4, seed=seed)
        found.append(disc(search.recommend()[0][None])[0])
    value, excess = torch.stack(found).T
    assert (excess <= 0).sum() >= 5 and value.median() > BEST - 0.04


@pytest.mark.parametrize("seed", range(3))
def test_a_tiny_feasible_region_is_found_and_until_then_none_is_claimed(seed):
    def f(X):
        return torch.stack([-X.sum(-1), (X - 0.8).norm(dim=-1) - 0.06], -1)

    search = Search(unit_box(3), seed=seed)
    X = run(search, f, 6)
    x, mean, _ = search.recommend()
    assert mean[1] > 0 and f(x[None])[0, 1] == f(X)[:, 1].min() and not len(search.pareto()[0])
    run(search, f, 24)
    assert f(search.recommend()[0][None])[0, 1] <= 0


@pytest.mark.parametrize("seed", range(2))
def test_a_constraint_may_be_measured_only_now_and_then_on_a_mixed_space(seed):
    def f(X):
        Y = disc(X[:, :2]) + torch.stack([X[:, 2] == 1, X[:, 2] == 2], -1) * 0.5
        return Y.masked_fill(torch.stack([X[:, 0] > 2, (X[:, 0] * 1e6) % 1 > 0.6], -1), math.nan)

    bounds = torch.tensor([[0.0, 0, 0], [1, 1, 2]]).double()
    search = Search(bounds, cat_dims={2: [0, 1, 2]}, seed=seed)
    run(search, f, 50, noise=0.002, seed=seed)
    x, mean, _ = search.recommend()
    assert x[2] == 1 and disc(x[None, :2])[0, 1] < 0.005 and mean[0] > BEST + 0.46
    assert search.predict(x[None])[0][0].tolist() == pytest.approx(mean.tolist(), abs=0.02)


@pytest.mark.parametrize(("seed", "q", "split"), [(0, 1, 128), (1, 5, 128), (2, 1, 12)])
def test_two_objectives_get_a_full_front(seed, q, split):
    signs, options = torch.tensor([1, -1]), {"split": CapacitySplit(split, 16), "seed": seed}
    search = Search(unit_box(2), maximize=[False, True], num_objectives=2, **options)
    run(search, lambda X: trade(X) * signs, 50 // q, noise=0.003, q=q, seed=seed)
    X, mean, sem = search.pareto()
    assert volume(trade(X)) > 0.96 * (1.21 - 1 / 3) and len(search.pareto_indices()) == len(X)
    assert len(undominated(-mean * signs)) == len(X)
    assert ((mean - trade(X) * signs).abs() < 4 * sem).double().mean() > 0.9


@pytest.mark.parametrize("k", [3, 4])
def test_more_objectives_under_a_constraint_beat_random_points(k):
    def f(X):
        targets = 0.2 + 0.6 * torch.eye(4).double()[:k]
        return torch.cat([torch.cdist(X, targets).square(), 0.25 - X[:, :1]], -1)

    search = Search(unit_box(4), maximize=False, num_objectives=k, seed=0)
    run(search, f, 40)
    found, random = f(search.pareto()[0]), f(uniform(400, 4))
    assert (found[:, k] <= 0).all()
    assert volume(found[:, :k], 0.8) > volume(random[random[:, k] <= 0, :k], 0.8)


def test_a_reference_point_draws_the_search_to_its_part_of_the_front():
    def inside(**options):
        search = Search(unit_box(2), maximize=False, num_objectives=2, seed=0, **options)
        return (run(search, trade, 30)[15:, 0] < 0.3).double().mean()

    assert inside(ref_point=[0.3, math.nan]) > 0.8 > inside()


def test_a_result_that_breaks_a_parameter_constraint_informs_but_never_leads():
    limit = [(torch.tensor([0, 1]), torch.tensor([-1.0, -1.0]), -1.0)]
    search = Search(unit_box(2), inequality_constraints=limit, seed=0)

    def f(X):
        return -(X - 0.8).square().sum(-1, True)

    search.observe(X := 0.55 + 0.4 * uniform(12, 2), f(X))
    with pytest.raises(ValueError, match="at an allowed point"):
        search.recommend()
    assert (run(search, f, 15).sum(-1) <= 1).all()
    assert search.recommend()[0].tolist() == pytest.approx([0.5, 0.5], abs=0.02)


def test_a_long_history_keeps_a_short_list_and_finds_the_best():
    search, X = Search(unit_box(2), seed=0), uniform(5000, 2)
    search.observe(X, disc(X), torch.zeros(5000, 2).double())
    feasible = disc(X)[disc(X)[:, 1] <= 0]
    assert search.recommend()[1][0] == feasible[:, 0].max()
    assert (disc(search.suggest(4))[:, 0] - BEST).abs().min() < 0.01


def test_a_constraint_that_never_changes_costs_no_rebuilds():
    search = Search(unit_box(2), seed=0)

    def f(X):
        return torch.stack([-(X - 0.3).square().sum(-1), -torch.ones_like(X[:, 0])], -1)

    search.observe(X := uniform(100, 2), f(X))
    run(search, f, 10)
    assert search.recommend()[1][0] > -1e-4 and search._engine._current().surrogates[1].builds == 1


def test_bad_outcomes_are_named():
    search = Search(unit_box(1), num_objectives=2)
    X = unit_box(1)
    for act, message in [
        (lambda: Search(X, num_objectives=5), "limit is 4"),
        (lambda: Search(X, num_objectives=2, algorithm="gp-ei"), "take one outcome"),
        (lambda: Search(X, algorithm="gp-ei").observe(X, X.expand(2, 2)), "take one outcome"),
        (lambda: Search(X, num_objectives=2, maximize=[True]), "for each objective"),
        (lambda: Search(X, num_objectives=2, ref_point=[1]), "ref_point must hold 2"),
        (lambda: search.observe(X, X), "m at least 2"),
        (search.pareto, "no result yet"),
        (lambda: [search.observe(X, X.expand(2, m)) for m in (3, 2)], "shape 2 x 3"),
        (search.recommend, "use pareto"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            act()
