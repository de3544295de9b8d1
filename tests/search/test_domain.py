"""Constraints and conditions, checked as a user would check them."""

import copy
import itertools
import math
import pickle
from collections import namedtuple

import pytest
import torch
from helpers import domain_of

from botorch_gpei import Search
from botorch_gpei.search.domain.columns import Steps

Case = namedtuple("Case", "bounds arguments obeys best")


def box(d, low=0.0, high=1.0):
    return torch.tensor([[low] * d, [high] * d], dtype=torch.float64)


def total(d, rhs, sign=1.0):
    return [(torch.arange(d), torch.full((d,), sign), sign * rhs)]


def disc(x):
    return 0.09 - (x[0] - 0.5) ** 2 - (x[1] - 0.5) ** 2


def speck(x):
    return 0.0016 - ((x - 0.7) ** 2).sum()


def area(X):
    return 4096 - X[..., 0] * X[..., 1]


area.batched, area.columns = True, (0, 1)


def sums_to_one(X):
    return (X.sum(-1) - 1).abs() < 2e3 * min(torch.finfo(X.dtype).eps, 1e-9)


NESTED = {
    "cat_dims": {0: [0, 1, 2], 1: [0, 1]},
    "conditions": {1: {0: [1, 2]}, 2: {1: [1]}, 3: {0: [2]}},
}
CASES = {
    "edge": Case(
        box(2),
        {"inequality_constraints": total(2, 1, -1.0)},
        lambda X: X[:, 0] + X[:, 1] <= 1,
        [0.6, 0.4],
    ),
    "mixture": Case(box(4), {"equality_constraints": total(4, 1)}, sums_to_one, [0.5, 0.3, 0.2, 0]),
    "grid": Case(
        box(5),
        {
            "equality_constraints": total(5, 1),
            "discrete_dims": dict.fromkeys(range(5), Steps(0.0, 0.05, 21)),
        },
        sums_to_one,
        [0.4, 0.25, 0.2, 0.15, 0],
    ),
    "disc": Case(
        box(2),
        {"nonlinear_inequality_constraints": [(disc, True)]},
        lambda X: disc(X.T) >= 0,
        [0.68, 0.74],
    ),
    "integers": Case(
        box(2, 1, 512),
        {
            "nonlinear_inequality_constraints": [area],
            "discrete_dims": dict.fromkeys(range(2), range(1, 513)),
        },
        lambda X: X[:, 0] * X[:, 1] <= 4096,
        [64, 64],
    ),
    "logs": Case(
        box(3, 1e-4, 10),
        {"inequality_constraints": total(3, 1, -1.0), "log_dims": [0, 1, 2]},
        lambda X: X.sum(-1) <= 1,
        [0.5, 0.3, 0.2],
    ),
    "corner": Case(
        box(4),
        {"inequality_constraints": total(4, 0.2, -1.0)},
        lambda X: X.sum(-1) <= 0.2,
        [0.2, 0, 0, 0],
    ),
    "speck": Case(
        box(3),
        {"nonlinear_inequality_constraints": [speck]},
        lambda X: torch.stack([speck(x) for x in X]) >= 0,
        [0.71, 0.69, 0.7],
    ),
    "mixed": Case(
        box(4, 0, 2),
        {
            "discrete_dims": {0: [0, 0.25, 0.5, 2]},
            "cat_dims": {3: [0, 1, 2]},
            "equality_constraints": total(3, 1),
            "inequality_constraints": [([1, 2], [1, -1], 0.1)],
        },
        lambda X: sums_to_one(X[:, :3]) & (X[:, 1] - X[:, 2] >= 0.1),
        [0.25, 0.5, 0.25, 1],
    ),
    "nested": Case(
        box(4, 0, 2),
        NESTED | {"inequality_constraints": [([2, 3], [-1, -1], -1)]},
        lambda X: (X[:, 0] != 2) | (X[:, 1] != 1) | (X[:, 2] + X[:, 3] <= 1),
        [2, 1, 0.7, 0.3],
    ),
}


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("name", CASES)
def test_every_point_is_allowed_and_stays_where_it_is(name, dtype):
    bounds, arguments, obeys, best = CASES[name]
    state = torch.get_rng_state()
    whole = pickle.loads(pickle.dumps(domain_of(bounds.to(dtype), **arguments)))
    for domain in (whole, copy.deepcopy(whole.fixing({1: best[1]}))):
        U = torch.rand(500, domain.dim, generator=generator(), dtype=torch.float64)
        snapped = domain.snap(U.view(5, 100, -1)).view_as(U)
        for V in (snapped, domain.sample(500, generator()), domain.spread(U[:20, : domain.free])):
            X = domain.decode(V).to(dtype)
            assert obeys(X).all()
            assert domain.allows(domain.check(X, "X")).all()
            assert torch.allclose(domain.snap(V), V, atol=1e-5)
    assert (X[:, 1] == best[1]).all()
    assert torch.equal(torch.get_rng_state(), state)


# How far beyond the best allowed point the bowl has its peak: along the normal of the edge there.
BEYOND = {
    "edge": [0.2, 0.2],
    "mixture": [0.1, 0.1, 0.1, -0.1],
    "grid": [0.1] * 5,
    "disc": [0.18, 0.24],
    "integers": [30, 30],
    "logs": [0.1] * 3,
    "corner": [0.3, -0.1, -0.1, -0.1],
    "speck": [0, 0, 0],
    "mixed": [0, 0.1, 0.1, 0],
    "nested": [0, 0, 0.2, 0.2],
}


def miss(name, seed, batches, algorithm="auto"):
    """How far the answer is from the best point, as a share of the box."""
    bounds, arguments, obeys, best = CASES[name]
    best = bounds.new_tensor(best)
    peak, span = best + bounds.new_tensor(BEYOND[name]), bounds[1] - bounds[0]
    search = Search(bounds, seed=seed, algorithm=algorithm, **arguments)
    for q in batches:
        X = search.suggest(q)
        assert obeys(X).all()
        assert len(X.unique(dim=0)) == q
        seen = torch.where(nested_active(X), X, 0.0) if name == "nested" else X
        search.observe(X, -((seen - peak) / span).square().sum(-1, keepdim=True))
    return float(((search.recommend()[0] - best) / span).abs().max())


def nested_active(X):
    kind, flag = X[:, 0], X[:, 1]
    return torch.stack([kind >= 0, kind > 0, (kind > 0) & (flag == 1), kind == 2], -1)


@pytest.mark.parametrize("name", CASES)
def test_the_search_finds_the_best_allowed_point(name):
    assert max(miss(name, seed, [8] + [1] * 26) for seed in range(2)) < 2e-3


@pytest.mark.parametrize("algorithm", ["gp-ei", "modified-gp-ei", "improved-gp-ei", "pi-gp-ucb"])
def test_the_papers_algorithms_keep_to_the_region(algorithm):
    for name in CASES:
        miss(name, 0, [8, 1], algorithm)
    assert max(miss("corner", seed, [8] + [1] * 16, algorithm) for seed in range(2)) < 1e-6


@pytest.mark.parametrize(
    ("d", "arguments", "mean", "deviation"),
    [
        (12, {"equality_constraints": total(12, 1)}, 1 / 12, math.sqrt(11 / 13) / 12),
        (7, {"inequality_constraints": total(7, 1, -1.0)}, 1 / 8, math.sqrt(7 / 9) / 8),
        (6, {"nonlinear_inequality_constraints": [speck]}, 0.7, 0.04 / math.sqrt(8)),
        (2, {"inequality_constraints": total(2, 0.9999) + total(2, 1, -1.0)}, 0.5, 12**-0.5),
    ],
)
def test_points_fill_a_tiny_region_evenly(d, arguments, mean, deviation):
    domain = domain_of(box(d), **arguments)
    X = domain.decode(domain.sample(2000, generator()))
    assert (X.mean(0) - mean).abs().max() < 0.25 * deviation
    assert (X.std(0) / deviation - 1).abs().max() < 0.25
    first, second = (Search(box(d), seed=seed, **arguments).suggest(6) for seed in range(2))
    assert torch.pdist(first).min() > 0.1 * deviation * d
    assert not torch.equal(first, second)


def test_snap_is_the_projection_onto_a_simplex():
    U = torch.rand(300, 6, generator=generator(), dtype=torch.float64)
    shift = ((U.sort(descending=True).values.cumsum(-1) - 1) / torch.arange(1, 7)).amax(-1)
    snapped = domain_of(box(6), equality_constraints=total(6, 1)).snap(U)
    assert torch.allclose(snapped, (U - shift[:, None]).clamp_min(0), atol=1e-9)


def test_a_branch_with_an_equality_gets_its_share():
    conditions = {i: {3: [1]} for i in range(3)}
    domain = domain_of(box(4), {3: [0, 1]}, conditions=conditions, equality_constraints=total(3, 1))
    X = domain.decode(domain.sample(1000, generator()))
    assert 0.45 < X[:, 3].mean() < 0.55
    assert sums_to_one(X[X[:, 3] == 1, :3]).all()


def test_each_configuration_counts_once():
    grids = dict.fromkeys([2, 3], range(3))
    domain = domain_of(
        box(4, 0, 2),
        grids,
        **CASES["nested"].arguments | {"inequality_constraints": [([2, 3], [-1, -1], -2)]},
    )
    X = torch.tensor(list(itertools.product(range(3), range(2), range(3), range(3)))).double()
    active = nested_active(X)
    assert torch.equal(domain.active(X), active)
    allowed = ~active.all(-1) | (X[:, 2] + X[:, 3] <= 2)
    assert torch.equal(domain.allows(X), allowed)
    distinct = torch.where(active, X, -1.0)[allowed].unique(dim=0)
    assert domain.size == len(domain.everything()) == len(distinct)
    assert torch.equal(domain.everything().unique(dim=0), domain.encode(X[allowed]).unique(dim=0))
    part = domain.fixing({3: 2})
    assert (
        part.size
        == len(part.everything())
        == distinct[:, 3].abs().ge(1).sum() - distinct[:, 3].eq(1).sum()
    )
    assert torch.equal(part.allows(X), allowed & (~active[:, 3] | (X[:, 3] == 2)))


def test_grids_keep_the_points_on_an_edge():
    assert domain_of(CASES["grid"].bounds, **CASES["grid"].arguments).size == math.comb(24, 4)
    tenths = dict.fromkeys(range(2), Steps(0.0, 0.1, 11))
    domain = domain_of(box(2), tenths, inequality_constraints=total(2, 1, -1.0))
    assert domain.size == math.comb(12, 2)
    assert (domain.decode(domain.everything()).sum(-1) <= 1).all()


@pytest.mark.parametrize("name", ["edge", "disc"])
def test_allows_forgives_rounding_and_no_more(name):
    bounds, arguments, _, best = CASES[name]
    X = bounds.new_tensor(best) + bounds.new_tensor([[-0.01], [1e-7], [1e-4]])
    assert domain_of(bounds, **arguments).allows(X).tolist() == [True, True, False]


def test_a_function_may_branch_leave_torch_or_give_nan():
    functions = [lambda x: 1.0 if x[0] > 0.5 else -1.0, lambda x: (0.1 - x[1]).sqrt()]
    search = Search(box(2), seed=0, nonlinear_inequality_constraints=functions)
    for _ in range(4):
        X = search.suggest(3)
        assert ((X[:, 0] > 0.5) & (X[:, 1] <= 0.1)).all()
        search.observe(X, X[:, 1:] - X[:, :1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (
            {"inequality_constraints": [([2], [1], 0.1), ([0, 1], [1, 1], 1.5), ([0], [-1], -0.2)]},
            r"obeys inequality_constraints\[1\] and inequality_constraints\[2\]$",
        ),
        (
            {"equality_constraints": total(2, 0.5), "discrete_dims": {0: [0, 1], 1: [0, 1]}},
            r"obeys equality_constraints\[0\]",
        ),
        ({"nonlinear_inequality_constraints": [lambda x: -1 - x[0]]}, "no point was found"),
        ({"nonlinear_inequality_constraints": [lambda x: x[0] > 0.5]}, "one number"),
        ({"nonlinear_inequality_constraints": [(disc, False)]}, "between points"),
        ({"inequality_constraints": [([0, 3], [1, 1], 0)]}, "names column 3"),
        ({"inequality_constraints": [([0, 1], [1], 0)]}, "one coefficient for each"),
        ({"equality_constraints": [([0], [math.nan], 0)]}, "coefficient"),
        ({"conditions": {0: {1: [1]}}}, "a parent must be"),
        ({"conditions": {0: {1: [0.5]}}, "cat_dims": {1: [0, 1]}}, "never has"),
        ({"conditions": {0: {1: [1]}, 1: {0: [1]}}, "cat_dims": {0: [0, 1], 1: [0, 1]}}, "circle"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, message):
    with pytest.raises(ValueError, match=message):
        Search(box(3), **arguments)


@pytest.mark.parametrize("kind", ["inequality_constraints", "equality_constraints"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_fixed_features_may_miss_a_limit_by_their_rounding_and_by_no_more(kind, dtype):
    search = Search(box(3).to(dtype), **{kind: [([0, 1], [-1.0, -1.0], -0.7)]})
    amounts = torch.tensor([0.4, 0.3], dtype=torch.float32)
    for given in (amounts, amounts.tolist()):
        X = search.suggest(2, fixed_features=dict(enumerate(given)))
        assert (X[:, :2] == amounts).all()
        search.observe(X, X[:, 2:])
    with pytest.raises(ValueError, match="fixed_features"):
        search.suggest(fixed_features={0: 0.4, 1: 0.30001})


def test_fixed_features_must_leave_a_point():
    search, twin = (Search(box(3), seed=0, equality_constraints=total(3, 1)) for _ in range(2))
    with pytest.raises(ValueError, match=r"fixed_features.*equality_constraints\[0\]"):
        search.suggest(fixed_features={0: 0.7, 1: 0.6})
    X = search.suggest(4, fixed_features={0: 0.7})
    assert torch.equal(X, twin.suggest(4, fixed_features={0: 0.7}))
    assert sums_to_one(X).all()
    assert len(X.unique(dim=0)) == 4


@pytest.mark.parametrize("name", ["mixed", "integers", "nested"])
def test_a_domain_with_a_fixed_column_samples_allowed_points(name):
    bounds, arguments, obeys, _ = CASES[name]
    domain, stream = domain_of(bounds, **arguments), generator()
    part = domain.fixing({1: CASES[name].best[1]})
    X = part.decode(part.sample(50, stream))
    assert (part.allows(X) & obeys(X)).all()
