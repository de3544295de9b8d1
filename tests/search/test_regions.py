"""Every kind of run gets every region; repeats, fronts and verdicts go by the right rules."""

import math
from collections import Counter

import pytest
import torch
from helpers import ROOT, uniform, unit_box

from botorch_gpei import Search
from botorch_gpei.search.domain.parameter import Column
from botorch_gpei.search.policy import cycle, regions
from botorch_gpei.search.policy.step import Step
from botorch_gpei.search.problem import Problem
from botorch_gpei.search.surrogate import missing
from botorch_gpei.search.synced import Row, SyncedSearch


def noise(*shape, seed):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def run(search, f, steps):
    for step in range(steps):
        X = search.suggest()
        search.observe(X, f(X, step))
        yield X[0]


def peak(X, at, width):
    return (-(X - at).square().sum(-1) / (2 * width**2)).exp()


@pytest.mark.parametrize(("objectives", "limits"), [(1, 0), (1, 1), (2, 0), (2, 1)])
def test_every_region_gives_points(objectives, limits, monkeypatch):
    def f(X, _=None):
        first = peak(X, 0.3, 0.25) + 2 * peak(X, 0.83, 0.015) + (20 * X[:, 1]).sin() / 20
        columns = [first, *[-X[:, 0]] * (objectives - 1), *[X[:, 0] - 0.95] * limits]
        return torch.stack(columns, -1)

    names, offered, best_in = {}, Counter(), Step.best_in

    def named(find):
        def found(step):
            names["last"] = find.__name__
            return find(step)

        return found

    def counted(step, region):
        proposal = best_in(step, region)
        offered[names["last"]] += proposal is not None
        return proposal

    stages = [turn._replace(regions=tuple(map(named, turn.regions))) for turn in regions.CYCLE]
    monkeypatch.setattr(regions, "CYCLE", stages)
    monkeypatch.setattr(Step, "best_in", counted)
    for seed in range(2):
        search = Search(unit_box(2), num_objectives=objectives, seed=seed)
        X = torch.cat([uniform(40, 2, seed=seed), uniform(1, 2).new_tensor([[0.856, 0.83]])])
        search.observe(X, f(X))
        list(run(search, f, 20))
    assert {"everywhere", "trust_region", "axes", "spike"} <= {*+offered}


@pytest.mark.parametrize("seed", range(3))
def test_a_repeat_goes_to_the_front(seed):
    def f(X, step):
        Y = torch.stack([X[:, 0] - X[:, 1], 1 - X[:, 0] - X[:, 1]], -1)  # the front has x1 = 0
        return Y + 0.02 * noise(*Y.shape, seed=100 * seed + step)

    search, poor = Search(unit_box(2), num_objectives=2, seed=seed), uniform(1, 2) / 10 + 0.8
    search.observe(poor, f(poor, 99))
    X = torch.stack([poor[0], *run(search, f, 45)])
    points, counts = X.unique(dim=0, return_counts=True)
    assert counts.max() > 1 and points[counts > 1, 1].max() < 0.1


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("steps", [14, 17, 30])
def test_no_point_of_an_exact_front_is_beaten_by_a_result(seed, steps):
    search = Search(unit_box(2) + 1, maximize=False, num_objectives=2, seed=seed)
    X = torch.stack(list(run(search, lambda X, _: 1 / X, steps)))
    for x in search.pareto()[0]:
        assert not ((x <= X).all(-1) & (x < X).any(-1)).any()


def test_no_point_of_a_front_lacks_an_objective():
    def f(X, _):
        first = (X[:, 0] - 0.4).clamp_min(0)
        second = (1 - X[:, 0] ** 2 + X[:, 1] / 3).masked_fill(first == 0, math.nan)
        return torch.stack([first, second], -1)

    for seed in range(3):
        X = torch.stack(
            list(run(search := Search(unit_box(2), num_objectives=2, seed=seed), f, 40))
        )
        assert 0.4 < search.pareto()[0][:, 0].min() < 0.5
        assert (X[20:, 0] <= 0.4).double().mean() < 0.5


def test_the_search_learns_where_an_outcome_is_missing(monkeypatch):
    def f(X, _):
        """The objective is best where the limit cannot be measured."""
        limit = (X[:, 1] - 2).masked_fill(X[:, 0] <= 0.4, math.nan)
        return torch.stack([-X[:, 0] - (X[:, 1] - 0.5) ** 2, limit], -1)

    def distances_from_the_edge():
        for seed in range(3):
            list(run(search := Search(unit_box(2), seed=seed), f, 45))
            yield search.recommend()[0][0] - 0.4

    assert all(0 < distance < 0.05 for distance in distances_from_the_edge())
    monkeypatch.setattr(missing, "_EVIDENCE", math.inf)
    assert all(distance < 0 for distance in distances_from_the_edge())


def test_an_outcome_that_is_measured_now_and_then_rules_out_no_place():
    search, X = Search(unit_box(2), seed=0), uniform(60, 2)
    Y = torch.stack([X[:, 0], X[:, 1] - 2], -1)
    Y[(torch.arange(60) % 3 > 0) | (X[:, 0] == X[:, 0].max()), 1] = math.nan
    search.observe(X, Y)
    assert torch.equal(search.recommend()[0], X[X[:, 0].argmax()])


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("bar", [1.0, 0.5])
def test_under_a_verdict_the_best_row_that_passed_is_recommended(seed, bar):
    X = uniform(30, 3, seed=seed)
    value, ok = X.sum(-1), (X[:, 0] + X[:, 1] < 1.1).double()
    search = Search(unit_box(3), seed=0)
    search.observe(X, torch.stack([value, bar - ok], -1))
    x, mean, _ = search.recommend()
    assert torch.equal(x, X[(value * ok).argmax()]) and mean[1] <= 0


def test_a_search_under_a_verdict_finds_the_edge():
    def f(X, _):
        return torch.stack([X.sum(-1), (X.square().sum(-1) > 0.72).double()], -1)

    for seed in range(3):
        list(run(search := Search(unit_box(2), seed=seed), f, 40))
        value, failed = f(search.recommend()[0][None], 0)[0]
        assert not failed and value > 1.1  # of 1.2


def test_the_answers_at_fixed_features_are_the_best_moved_points():
    def f(X):
        return -(X[:, :1] - X[:, 1:]).square()

    search, X = Search(unit_box(2), seed=0), uniform(60, 2)
    search.observe(X, f(X) + 0.005 * noise(60, 1, seed=1))
    for context in (0.2, 0.7):
        x, mean, sem = search.recommend(fixed_features={1: context})
        assert x[1] == context and abs(x[0] - context) < 0.06
        assert x[0] == X[search.recommended_index(fixed_features={1: context}), 0]
        torch.testing.assert_close((mean[None], sem[None]), search.predict(x[None]))


def test_a_front_at_fixed_features_obeys_the_constraints():
    rule = [([0, 1], [-1.0, -1.0], -1.0)]
    search, X = Search(unit_box(2), num_objectives=2, inequality_constraints=rule), uniform(40, 2)
    search.observe(X, torch.stack([X[:, 0] + X[:, 1], -X[:, 0]], -1))
    front = search.pareto(fixed_features={1: 0.6})[0]
    assert len(front) > 5 and (front[:, 1] == 0.6).all()
    assert front[:, 0].max() == pytest.approx(0.4) and front.sum(-1).max() <= 1


def test_the_edge_of_two_grids_is_reached():
    grid = dict.fromkeys((0, 1), torch.arange(11, dtype=torch.float64) / 10)
    search = Search(
        unit_box(2), discrete_dims=grid, inequality_constraints=[([0, 1], [-1, -1], -0.6)]
    )
    steps = {tuple(row) for row in (10 * search.suggest(28)).round().long().tolist()}
    assert steps == {(i, j) for i in range(7) for j in range(7 - i)}


@pytest.mark.parametrize("finishes", [True, False])
@pytest.mark.parametrize("seed", range(6))
def test_a_stopped_trial_at_the_best_point_gets_one_more_try(finishes, seed):
    synced = SyncedSearch(Problem((Column(0.0, 1.0),) * 2), torch.device("cpu"), {"seed": seed})
    corner = [1.0, 1.0]
    rows = [Row(x, (sum(x),)) for x in (0.9 * uniform(30, 2, seed=seed)).tolist()]
    rows.append(Row(corner, (2.0,), recommendable=False))
    for _ in range(4):
        synced.replace(dict(enumerate(rows)))
        (x,) = synced.suggest(1, len(rows))
        rows.append(Row(x, (sum(x),), recommendable=finishes or x != corner))
    synced.replace(dict(enumerate(rows)))
    assert [row.x for row in rows].count(corner) == 2
    assert (synced.best().x == corner) == finishes


@pytest.mark.parametrize(
    ("results", "others", "anew"), [(5, 0, False), (2, 0, True), (10, 0, True), (1, 4, False)]
)
def test_every_stage_has_its_turn_however_many_results_a_point_brings(
    results, others, anew, monkeypatch
):
    """`others` are results that nobody asked for; `anew` builds the search for each step."""
    taken, in_first_region = [], cycle._in_first_region

    def noted(step, stage):
        taken.append(next(i for i, each in enumerate(regions.CYCLE) if each is stage))
        return in_first_region(step, stage)

    monkeypatch.setattr(cycle, "_in_first_region", noted)
    search, X = Search(unit_box(2), seed=0), uniform(10, 2)
    seen = []
    for step in range(20):
        seen.append((X, peak(X, 0.3, 0.3)[:, None] + 0.01 * noise(len(X), 1, seed=step)))
        search = Search(unit_box(2), seed=0) if anew else search
        for rows in seen if anew else seen[-1:]:
            search.observe(*rows, torch.full_like(rows[1], 1e-4))  # so no turn goes to a repeat
        X = torch.cat([search.suggest().repeat(results, 1), uniform(others, 2, seed=step + 1)])
    assert set(taken) == set(range(len(regions.CYCLE)))


def test_omega_auto_is_the_searchs_default():
    def points(**settings):
        search = Search(unit_box(2), seed=0, **settings)
        return torch.stack(list(run(search, lambda X, _: peak(X, 0.3, 0.3)[:, None], 12)))

    assert torch.equal(points(omega="auto"), points())
    assert not torch.equal(points(omega="auto"), points(omega=1.0))
    assert '`omega="auto"` means `"polylog"`' in (ROOT / "docs" / "algorithms.md").read_text()
