"""Constraints and conditions, checked as a user would check them."""

import copy
import pickle
from collections import namedtuple

import pytest
import torch

from botorch_gpei.search.axes import Steps
from botorch_gpei.search.domain import Domain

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
    whole = pickle.loads(pickle.dumps(Domain(bounds.to(dtype), **arguments)))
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
