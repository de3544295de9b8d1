"""Related runs in `Search`: their algebra, and what they do for the answer."""

import pickle

import pytest
import torch
from botorch.test_functions import Hartmann
from helpers import dense_gp, matern, uniform, unit_box, wavy
from scipy.stats import multivariate_normal, norm, rankdata
from torch.testing import assert_close

from botorch_gpei import CapacitySplit, Search
from botorch_gpei.models.factors import Factors
from botorch_gpei.search.related import runs, weights

SEEDS = range(4)
HARTMANN = Hartmann(6, negate=True)


def hill(X, top=0.7):
    return torch.exp(-3 * (X - top).square().sum(-1, keepdim=True))


def cousin(X):
    """Like `hill`, with its top a little elsewhere, and in other units."""
    return 40 * hill(X, 0.67) ** 0.5 - 500


def run(search, f, steps, q=1, **options):
    for _ in range(steps):
        X = search.suggest(q, **options)
        search.observe(X, f(X))
    return search


def related(seed, d=5, f=cousin, n=80, **options):
    search = Search(unit_box(d), seed=seed, **options)
    X = uniform(n, d, seed=seed + 50)
    search.observe_related(X, f(X))
    return search


def regret(searches):
    return torch.cat([1 - hill(search.recommend()[0]) for search in searches]).log10().mean()


def surrogate(search, outcome=0):
    return search._engine._current().surrogates[outcome]


def test_scores_are_the_normal_quantiles_of_the_ranks_and_a_failure_is_last():
    Y = torch.tensor([3.0, 1.0, 3.0, torch.nan, 1e300, -2.0], dtype=torch.float64)
    search = Search(unit_box(1))
    search.observe_related(uniform(6, 1), Y[:, None])
    expected = torch.tensor(norm.ppf((rankdata(Y.nan_to_num(-9)) - 0.5) / 6))
    expected = (expected - expected.mean()) / expected.std(correction=0)
    assert_close(search._engine.related[0].scores[:, 0], expected)


def test_the_mean_of_a_short_run_is_that_of_a_dense_gp():
    Z, y = wavy(40, 3)
    alpha = runs._coefficients(Z / 0.2, y[:, 0], Z / 0.2, torch.tensor(0.05, dtype=Z.dtype))
    T = uniform(20, 3, seed=3)
    assert_close(matern(T, Z) @ alpha[:, 0], dense_gp(Z, y[:, 0], 0.05, T)[0], atol=1e-4, rtol=0)


def test_the_mean_of_a_long_run_uses_all_its_rows():
    """Noise hides the shape from the few rows that a fit sees."""
    T = uniform(500, 2, seed=9)
    errors = []
    for n in (256, 8000):
        X, Y = wavy(n, 2, noise=2.0)
        search = Search(unit_box(2))
        search.observe_related(X, Y)
        mean = search._engine.related[0].means[0](T)[0]
        truth = wavy(500, 2, seed=9, noise=0)[1][:, 0]
        errors.append(1 - torch.corrcoef(torch.stack([mean, truth]))[0, 1])
    assert errors[1] < errors[0] / 4


@pytest.mark.parametrize("k", [1, 3])
def test_the_weights_are_those_of_a_dense_mixture_of_gaussians(k):
    X, Y = wavy(12, 2)
    basis = torch.cat([Y + 0.5 * uniform(12, 1, seed=4), uniform(12, k - 1, seed=5)], -1)
    K = matern(X, X) + 0.1 * torch.eye(12)
    columns = torch.cat([torch.ones_like(Y), basis, Y], -1)
    white = torch.linalg.solve_triangular(torch.linalg.cholesky(K), columns, upper=False)
    chances, moments = [], []
    for chance, mean, spread in zip(*weights._cases(basis), strict=True):
        prior = spread.square().diag()
        total = K + 4.0 + basis @ prior @ basis.T
        chances.append(chance * multivariate_normal(basis @ mean, total).pdf(Y[:, 0]))
        gain = prior @ basis.T @ total.inverse()
        value = mean + gain @ (Y[:, 0] - basis @ mean)
        moments.append(torch.stack([value, (prior - gain @ basis @ prior).diag() + value**2]))
    first, second = torch.einsum(
        "c,cmk->mk", torch.stack(chances) / sum(chances), torch.stack(moments)
    )
    value, deviation = weights._posterior(white[None])
    assert_close(value[0], first)
    assert_close(deviation[0], (second - first**2).sqrt())


@pytest.mark.parametrize("n", [20, 90])
def test_each_cell_is_a_dense_gp_with_the_term_in_its_mean(n):
    def rough(X):
        return hill(X) + 0.3 * torch.sin(20 * X[:, :1]) * torch.sin(20 * X[:, 1:])

    search = related(0, 2, rough, 250, split=CapacitySplit(32, 8))
    X = uniform(n, 2)
    search.observe(X, rough(X) + 0.2 * uniform(n, 1, seed=1))
    with torch.inference_mode():
        model = surrogate(search).model
        assert (model.num_cells > 1) == (n > 32) and model.term.weights > 0.3
        T = uniform(30, 2, seed=7)
        for cell in model.all_cells().split(1):
            theta, rows = model.state.theta[cell][0], model.cache.partition.data.rows
            members = model.cache.partition.cells.members[cell, : model.cache.sizes(cell)][0]
            V, y = rows.U[members], model.standardize(rows.y[members])
            noise = model.cache.training(cell).noise(theta[None], model.cache.floor)[0]

            def kernel(A, B, theta=theta):
                return theta[-3].exp() * matern(A, B, theta[:-3].exp())

            def prior(V, theta=theta):
                return theta[-1] + model.term(V[None])[0]

            expected = prior(T) + dense_gp(V, y - prior(V), noise, T, kernel)[0]
            here = model.locate(T) == cell
            assert_close(model.moments(T)[0][here], expected[here], atol=1e-6, rtol=0)
            assert_close(model.means(T)[here], expected[here], atol=1e-6, rtol=0)
            own, means = (part[0] for part in model.own_points(cell))
            assert_close(means[means.isfinite()], model.means(own[means.isfinite()]))


def test_gradients_are_those_of_finite_differences_for_global_local_and_stacked_models():
    def valley(X):
        return -30 * (X[:, :1] - X[:, 1:2]).square() - (X.sum(-1, True) - 1.2).square()

    search = Search(unit_box(3), seed=0)
    for seed in (1, 2):
        X = uniform(60, 3, seed=seed) * 1.5 - 0.2
        X[:, 2] = 0.3 + 0.2 * X[:, 2]
        search.observe_related(X, valley(X))
    X = uniform(50, 3)
    search.observe(X, valley(X))

    def score(mean, deviation):
        return mean + 2 * deviation, torch.ones_like(mean), torch.full_like(mean, 2.0)

    with torch.inference_mode():
        local = surrogate(search).local()
        assert local.local_fit.rotated
        U = 0.1 + 0.8 * uniform(8, 3, seed=3)
        models = (surrogate(search), local)
        each = [one.model.factors(one.model.all_cells()) for one in models]
        points = [one.transform(U)[None] for one in models]
        other = Factors(**vars(each[0]) | {"term": None})
        stacked = Factors.stacked([other, each[0]]), points[0].expand(2, -1, -1)
        for factors, V in (*zip(each, points, strict=True), stacked):
            value, gradient = factors.score_and_gradient(V, score)
            assert_close(value, factors.score(V, score))
            for j, step in enumerate(1e-5 * torch.eye(3, dtype=V.dtype)):
                slope = (factors.score(V + step, score) - factors.score(V - step, score)) / 2e-5
                assert_close(gradient[..., j], slope, atol=1e-3, rtol=1e-3)


def test_a_related_run_guides_the_first_suggestion_and_a_first_batch():
    for q in (1, 4, 40):
        guided = torch.cat([hill(related(seed).suggest(q)) for seed in SEEDS])
        plain = torch.cat([hill(Search(unit_box(5), seed=seed).suggest(q)) for seed in SEEDS])
        assert guided.mean() > 1.7 * plain.mean()
    X = related(0).suggest(4)
    assert torch.pdist(X).min() > 0.05


def test_the_term_in_the_mean_lowers_the_regret_after_the_first_points(monkeypatch):
    def f(X):
        return HARTMANN(X)[:, None]

    def gap():
        searches = [run(related(seed, 6, f, 1000), f, 12) for seed in SEEDS]
        return sum(3.3224 - f(search.recommend()[0][None]).item() for search in searches)

    with_it = gap()
    monkeypatch.setattr(weights, "_posterior", lambda white: (0 * white[:, 0, 2:],) * 2)
    assert with_it < gap() / 1.5


def test_other_units_give_the_same_suggestions():
    first = run(related(0), hill, 14)
    second = run(related(0, f=lambda X: (cousin(X) / 9).exp()), hill, 14)
    assert torch.equal(first._engine.record.since(0)[0], second._engine.record.since(0)[0])


def test_minimising_mirrors_maximising():
    up = run(related(0), hill, 7)
    down = run(related(0, f=lambda X: -cousin(X), maximize=False), lambda X: -hill(X), 7)
    assert torch.equal(up._engine.record.since(0)[0], down._engine.record.since(0)[0])


def test_weights_tell_a_good_run_from_a_shuffled_one():
    found = []
    for seed in SEEDS:
        search = related(seed, f=lambda X: cousin(X.flip(0)))
        X = uniform(80, 5, seed=seed + 9)
        search.observe_related(X, cousin(X))
        search.observe(X := uniform(25, 5, seed=seed), hill(X))
        found.append(search.weights()["related"][0])
    useless, good = torch.stack(found).T
    assert useless.abs().max() < 0.25 and good.min() > 0.5


def test_a_good_runs_weight_does_not_fade_as_the_search_converges():
    for seed in SEEDS[:2]:
        assert run(related(seed, d=2), hill, 45).weights()["related"] > 0.5


def test_a_reversed_run_is_named_once_and_costs_little():
    searches = []
    for seed in SEEDS:
        with pytest.warns(UserWarning, match="related run '0' points the wrong way") as caught:
            searches.append(run(related(seed, f=lambda X: -cousin(X)), hill, 35))
        assert len(caught) == 1
    plain = [run(Search(unit_box(5), seed=seed), hill, 35) for seed in SEEDS]
    assert regret(searches) < regret(plain) + 0.5
    with pytest.warns(UserWarning, match="wrong way"):
        assert searches[0].weights()["related"] < -0.3


def test_a_run_on_other_ranges_that_lacks_a_column_still_guides():
    bounds = torch.tensor([[1e-4, 0, 0, 10], [1.0, 1, 3, 20]], dtype=torch.float64)
    for seed in SEEDS:
        U = uniform(90, 4, seed=seed)
        X = torch.stack([10 ** (8 * U[:, 0] - 6), U[:, 1], (U[:, 2] * 5).floor(), 30 + U[:, 3]], -1)
        Y = -(X[:, 0].log10() + 3).square() + 5 * (X[:, 2] == 2)  # the category 4 is not ours
        X[:, 1] = torch.nan
        search = Search(bounds, seed=seed, log_dims=[0], cat_dims={2: range(4)})
        search.observe_related(X, Y[:, None])
        x = search.suggest()[0]
        assert 3e-4 < x[0] < 3e-3 and x[2] == 2


def test_a_column_that_the_run_lacks_is_drawn_at_random():
    bounds = torch.tensor([[0.0, 0.0], [1.0, 29.0]], dtype=torch.float64)
    X = torch.cat([uniform(200, 1), torch.full((200, 1), torch.nan)], -1)
    first = set()
    for seed in range(8):
        search = Search(bounds, seed=seed, cat_dims={1: range(30)})
        search.observe_related(X, X[:, :1])
        first.add(int(search.suggest()[0, 1]))
    assert len(first) >= 6


def test_related_points_are_never_recommended_and_do_not_count_as_results():
    search = related(0)
    with pytest.raises(ValueError, match="no result yet"):
        search.recommend()
    X = uniform(3, 5) * 0.2
    search.observe(X, hill(X))
    assert (search.recommend()[0] == X).all(-1).any()
    assert len(search.model.train_targets) == 3


def test_a_related_constraint_keeps_the_first_points_feasible():
    def f(X):
        return torch.cat([X.sum(-1, True), X[:, :1] - 0.4], -1)

    for seed in SEEDS:
        assert related(seed, 3, f).suggest(2)[:, 0].max() < 0.5
        assert related(seed, 3, lambda X: f(X)[:, :1]).suggest()[0, 0] > 0.7
    search = run(related(0, 3, f), f, 14)
    assert search.weights()["related"].shape == (2, 1) and search.weights()["related"].min() > 0.3
    x = search.recommend()[0]
    assert x[0] <= 0.4 and x.sum() > 2.3


def test_several_objectives_find_the_front_sooner():
    def f(X):
        return torch.cat([hill(X, 0.6), hill(X, 0.8)], -1)

    def merit(make):
        searches = [run(make(seed), f, 4, q=2) for seed in SEEDS]
        return sum(f(search.pareto()[0]).amax(0).sum() for search in searches)

    guided = merit(lambda seed: related(seed, f=f, num_objectives=2))
    assert guided > 1.15 * merit(lambda seed: Search(unit_box(5), seed=seed, num_objectives=2))


def test_it_keeps_to_choices_constraints_conditions_and_fixed_features():
    choices = uniform(300, 5, seed=1)
    first = related(0).suggest(3, choices=choices)
    assert (first[:, None] == choices).all(-1).any(-1).all()
    assert hill(first).min() > hill(choices).quantile(0.8)
    options = {
        "cat_dims": {0: [0, 1]},
        "conditions": {1: {0: [1]}},
        "inequality_constraints": [([2, 3], [-1.0, -1.0], -1.0)],
    }
    search = Search(unit_box(5), seed=0, **options)
    X = uniform(80, 5)
    X[:, 0] = X[:, 0].round()
    search.observe_related(X, cousin(X))
    run(
        run(search, hill, 5, q=2, fixed_features={4: 0.25}), hill, 1, q=20, fixed_features={4: 0.25}
    )
    X = search._engine.record.since(0)[0]
    assert (X[:, 2] + X[:, 3] <= 1 + 1e-9).all() and (X[:, 4] == 0.25).all()
    assert X[0, 0] == 1 and len(X.unique(dim=0)) == 30


@pytest.mark.filterwarnings("ignore:the related run .* points the wrong way")
def test_the_search_leaves_a_runs_best_region_if_everything_fails_there():
    def f(X):
        return hill(X).masked_fill(X.mean(-1, keepdim=True) > 0.4, torch.nan)

    for seed in SEEDS:
        assert run(related(seed), f, 16)._engine.record.since(0)[1].isfinite().any()


def test_a_small_grid_is_covered_without_repeats():
    search = Search(3 * unit_box(1), seed=0, cat_dims={0: range(4)})
    search.observe_related(torch.arange(4.0)[:, None], torch.tensor([[1.0], [4], [2], [3]]))
    X = search.suggest(6)
    assert X[0] == 1 and X[:4, 0].sort().values.tolist() == [0, 1, 2, 3]


def test_a_run_that_comes_late_counts_at_once_and_survives_a_pickle(monkeypatch):
    search = run(Search(unit_box(5), seed=0), hill, 9)
    T = uniform(200, 5, seed=4)
    before = (search.predict(T)[0] - hill(T)).abs().mean()
    search.observe_related(X := uniform(200, 5), hill(X, 0.69))
    assert (search.predict(T)[0] - hill(T)).abs().mean() < 0.7 * before
    stored = pickle.dumps(search)
    assert b"botorch_gpei.search.related" not in stored
    monkeypatch.setattr("botorch_gpei._utils.pickling._fingerprint", lambda: 0)
    assert_close(pickle.loads(stored).predict(T), search.predict(T))


X, Y = wavy(10, 2)


@pytest.mark.parametrize(
    ("points", "results", "message"),
    [
        (X[:, :1], Y, "X must have shape n x 2"),
        (X, Y[:, 0], "Y must have shape 10 x"),
        (X, Y.repeat(1, 2), "Y has 2 columns, and this run has 1"),
        (X * torch.nan, Y, "shares no parameter"),
        (X * 0, Y, "varies no parameter"),
        (X, Y * torch.nan, "has no result"),
        (X[:0], Y[:0], "has no result"),
        (X, Y * 0, "no two results that differ"),
        (X.repeat(10_001, 1), Y.repeat(10_001, 1), "the limit is 100,000"),
    ],
)
def test_a_bad_run_is_refused_and_changes_nothing(points, results, message):
    search, twin = (Search(unit_box(2), seed=0) for _ in range(2))
    search.observe(X, Y), twin.observe(X, Y)
    with pytest.raises(ValueError, match=message):
        search.observe_related(points, results)
    assert torch.equal(search.suggest(), twin.suggest())


def test_the_limit_on_runs_and_the_papers_algorithms():
    search = Search(unit_box(2), seed=0)
    for _ in range(16):
        search.observe_related(X, Y)
    with pytest.raises(ValueError, match="at most 16 related runs"):
        search.observe_related(X, Y)
    with pytest.raises(ValueError, match="take no related runs"):
        Search(unit_box(2), algorithm="gp-ei").observe_related(X, Y)
    search = Search(unit_box(2))
    search.observe_related(X, Y.repeat(1, 2))
    with pytest.raises(ValueError, match="a related run has 2"):
        search.observe(X, Y)
