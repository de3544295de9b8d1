"""Large batches, and long histories."""

import math

import pytest
import torch
from helpers import uniform, unit_box, wavy
from trade_offs import BEST, disc, run, trade, volume

from botorch_gpei import CapacitySplit, PartitionedGP, Search
from botorch_gpei.models.cells import cover, factor_cache, partition
from botorch_gpei.models.view import unit_view


def bowl(X):
    return -(X - 0.3).square().sum(-1, keepdim=True)


@pytest.mark.parametrize("seed", range(3))
def test_large_batches_close_in_on_the_optimum_and_stay_spread_out(seed):
    search = Search(unit_box(5), seed=seed)
    X = run(search, bowl, 5, noise=0.01, q=100, seed=seed)
    # A batch may repeat one point, to measure the noise.
    assert len(X.unique(dim=0)) >= 496 and bowl(search.recommend()[0]) > -0.002
    last = bowl(X[-100:])
    assert last.median() > bowl(uniform(1000, 5)).quantile(0.98) and (last < -0.1).sum() >= 3
    assert torch.cdist(X[-100:], X[-100:]).topk(2, largest=False).values[:, 1].median() > 0.02


def test_a_large_batch_obeys_constraints_fixed_features_and_pending_points():
    bounds = torch.tensor([[0.0, 0, 0, 0], [30, 30, 3, 1]]).double()
    limit = [(torch.tensor([0, 1]), torch.tensor([-1.0, -1.0]), -30.0)]
    grids = {"discrete_dims": {0: range(31), 1: range(31)}, "cat_dims": {2: range(4)}}
    search = Search(bounds, inequality_constraints=limit, seed=0, **grids)

    def f(X):
        return -(X[:, :2] - 20).square().sum(-1, True) / 100 + (X[:, 2:3] == 2)

    X = run(search, f, 3, q=60, fixed_features={3: 0.5})
    pending = search.suggest(300, fixed_features={3: 0.5})
    X = torch.cat([X, pending, search.suggest(300, X_pending=pending, fixed_features={3: 0.5})])
    assert (X[:, :2].sum(-1) <= 30).all() and (X[:, 3] == 0.5).all() and (X[:, :3] % 1 == 0).all()
    assert len(X.unique(dim=0)) == 780 and search.recommend()[0].tolist() == [15, 15, 2, 0.5]


@pytest.mark.parametrize("told", [0, 30])
def test_a_batch_repeats_only_when_the_choices_run_out(told):
    search, choices = Search(unit_box(2), seed=0), uniform(80, 2)
    search.observe(choices[:told], bowl(choices[:told]), torch.zeros(told, 1))
    few, many = (search.suggest(q, choices=choices) for q in (20, 200))
    assert len(torch.cat([choices[:told], few]).unique(dim=0)) == told + 20
    assert len(many) == 200 and many.unique(dim=0, return_counts=True)[1].max() <= 3
    assert not told or bowl(few).median() > bowl(choices[told:]).quantile(0.65)


def test_large_batches_follow_an_outcome_constraint_and_a_front():
    search = Search(unit_box(2), seed=0)
    X = run(search, disc, 4, noise=0.002, q=50)
    value, excess = disc(search.recommend()[0][None])[0]
    assert excess <= 0 and value > BEST - 0.01 and disc(X[-50:])[:, 1].abs().median() < 0.05
    search = Search(unit_box(2), maximize=False, num_objectives=2, seed=0)
    X = run(search, trade, 4, noise=0.002, q=50)
    assert volume(trade(search.pareto()[0])) > 0.985 * (1.21 - 1 / 3)
    assert (X[-50:, 1] - 0.4).abs().median() < 0.08


def test_the_largest_batch_is_made_and_taken_in():
    search = Search(unit_box(2), seed=0)
    run(search, bowl, 1, noise=0.01, q=50)
    X = run(search, bowl, 1, noise=0.01, q=16_384)
    assert len(X.unique(dim=0)) >= 16_383 and bowl(search.recommend()[0]) > -1e-3


def test_cells_that_share_slots_answer_as_those_that_keep_their_factors(monkeypatch):
    def answers():
        X, Y = wavy(400, 2)
        model = PartitionedGP(X[:350], Y[:350], bounds=unit_box(2), split=CapacitySplit(16, 8))
        posterior = model.update(X[350:], Y[350:]).posterior(uniform(60, 1, 2, seed=5))
        return posterior.mean, posterior.variance, unit_view(model).core.cache.slots.L

    *kept, many = answers()
    monkeypatch.setattr(factor_cache, "_KEPT_ELEMENTS", 5 * 24 * 24)
    *shared, few = answers()
    torch.testing.assert_close(shared, kept)
    assert len(few) == 5 < len(many)


@pytest.mark.parametrize(("halo", "first"), [(8, 1500), (8, 1200), (0, 1200)])
def test_halos_from_the_nearest_cells_are_those_from_all_rows(halo, first, monkeypatch):
    def members():
        X, Y = wavy(1500, 2)
        model = PartitionedGP(
            X[:first], Y[:first], bounds=unit_box(2), split=CapacitySplit(16, halo)
        )
        cells = unit_view(model.update(X[first:], Y[first:])).core.cache.partition.cells
        return [row[:size] for row, size in zip(cells.members.tolist(), cells.size, strict=True)]

    exact = members()
    monkeypatch.setattr(partition, "_EXACT_HALOS", 100)
    found = members()
    assert len(exact) > 100 and sum(a == b for a, b in zip(exact, found, strict=True)) > 0.9 * len(
        exact
    )


def test_points_are_located_among_many_cells_as_by_comparing_them_all(monkeypatch):
    model = PartitionedGP(*wavy(600, 3), bounds=unit_box(3), split=CapacitySplit(8, 0))
    cells = unit_view(model).core.cache.partition.cells
    U = torch.cat([uniform(200, 3, seed=4), cells.lower[:20], cells.upper[:1].expand(30, -1)])
    expected = cover.locate(cells.lower, cells.upper, U)
    monkeypatch.setattr(cover, "_FEW_CELLS", 4)
    assert torch.equal(cover.locate(cells.lower, cells.upper, U), expected)


def test_a_long_history_with_failures_leads_to_the_optimum():
    search, X = Search(unit_box(3), seed=0), uniform(20_000, 3)
    Y = bowl(X) + 0.05 * (uniform(20_000, 1, seed=1) - 0.5)
    search.observe(X, Y.masked_fill(X[:, :1] > 0.9, math.nan))
    assert bowl(run(search, bowl, 10, noise=0.015)).median() > -0.02
    assert bowl(search.recommend()[0]) > -0.002
