"""Bounds at which evaluations fail are left, and no others."""

import pytest
import torch
from helpers import unit_box

from botorch_gpei import Search
from botorch_gpei.search.surrogate.faces import Faces

TARGET = torch.tensor([0.6, 0.3, 0.07, 0.03], dtype=torch.float64)


def proportions(X):
    """NaN where any entry is 0."""
    return -(X.log() / X.log().sum(-1, True) - TARGET).square().sum(-1, True)


def mixture(X):
    """The last part is best at 0, where the formula is 0 times infinity."""
    return -(X - TARGET + 0.1).square().sum(-1, True) - (X * X.log()).sum(-1, True) / 50 - X[:, 3:]


def steps(X):
    logs = (20 * X[:, :2]).log()
    return -(logs - 0.7).square().sum(-1, True) - (X[:, 2:] - 0.3).square().sum(-1, True)


LEVELS = torch.arange(21, dtype=torch.float64) / 20
CASES = {
    "proportions": (proportions, 4, 1, {}),
    "batches": (proportions, 4, 5, {}),
    "mixture": (mixture, 4, 1, {"equality_constraints": [(range(4), [1.0] * 4, 1.0)]}),
    "steps": (steps, 3, 1, {"discrete_dims": {0: LEVELS, 1: LEVELS}}),
    "a list": (steps, 2, 1, {"discrete_dims": {0: LEVELS, 1: LEVELS}}),
}


def run(f, d, q, options, seed, count=40):
    search, points = Search(unit_box(d), seed=seed, **options), []
    for _ in range(count // q):
        points.append(search.suggest(q))
        search.observe(points[-1], f(points[-1]))
    return search, torch.cat(points)


@pytest.mark.parametrize("name", CASES)
def test_a_bound_that_fails_is_left(name, monkeypatch):
    f, _, q, options = CASES[name]
    failures = []
    for seed in range(2):
        search, X = run(*CASES[name], seed)
        failures.append(int((~f(X).isfinite()).sum()))
        assert failures[-1] <= max(q, 4 if "discrete_dims" in options else 3)
        assert f(search.recommend(anywhere=True)[0][None]).isfinite()
        assert "equality_constraints" not in options or (X.sum(-1) - 1).abs().max() < 1e-9
    monkeypatch.setattr(Faces, "observe", lambda *_: None)
    without = [(~f(run(*CASES[name], seed)[1]).isfinite()).sum() for seed in range(2)]
    assert sum(without) > 1.5 * sum(failures)


@pytest.mark.parametrize("seed", range(2))
def test_an_optimum_on_a_bound_is_still_reached_after_failures_there(seed):
    """Two evaluations crash at the best level, by chance."""
    search = Search(unit_box(2), discrete_dims={0: LEVELS}, seed=seed)
    search.observe(LEVELS.new_tensor([[1.0, 1.0], [1.0, 0.0]]), LEVELS.new_full((2, 1), torch.nan))
    for _ in range(35):
        search.observe(X := search.suggest(2), X[:, :1] - (X[:, 1:] - 0.5).square())
    assert search.recommend()[0].tolist() == pytest.approx([1.0, 0.5], abs=0.03)
