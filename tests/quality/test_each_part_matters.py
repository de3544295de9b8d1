"""Each part of "auto" on a problem that needs it: solved with the part, and not without."""

import math
from functools import partial

import pytest
import torch
from botorch.test_functions.multi_objective import VehicleSafety
from helpers import uniform, unit_box

from botorch_gpei import Search
from botorch_gpei.search.policy import regions
from botorch_gpei.search.surrogate import local, local_fit, warps


def without(*finders, instead=regions.CYCLE[0]):
    """The cycle, with another turn in place of those that start with these regions."""
    cycle = [instead if turn.regions[0] in finders else turn for turn in regions.CYCLE]
    return regions, "CYCLE", cycle


def searched(f, d, steps, seed, start=None, noise=0.0, fidelity=False):
    """The search after these steps, and the points of them. A fidelity stays at its full level."""
    full = {d: 1.0} if fidelity else None
    search, points = Search(unit_box(d + fidelity), seed=seed, target_fidelities=full), []
    generator = torch.Generator().manual_seed(1000 + seed)

    def observe(X):
        errors = torch.randn(len(X), generator=generator, dtype=X.dtype)
        search.observe(X, (f(X[:, :d]) + noise * errors)[:, None])

    if start is not None:
        observe(torch.nn.functional.pad(start, (0, int(fidelity)), value=1.0))
    for _ in range(steps):
        points.append(search.suggest(fixed_features=full))
        observe(points[-1])
    return search, torch.cat(points)[:, :d]


def value(f, *arguments, **options):
    return f(searched(f, *arguments, **options)[0].recommend()[0][None]).item()


def peak(X, at, width):
    return (-(X - at).square().sum(-1) / (2 * width**2)).exp()


def trust_region(seed):
    """Digits of a smooth optimum, which steps that must promise much do not reach."""

    def f(X):
        return -(3 * (X - 0.3)).cosh().sub(1).sum(-1)

    return -math.log10(1e-12 - value(f, 3, 50, seed))


def axes(seed):
    """A sum of rugged terms: the gains of the steps that redraw one coordinate of a result."""

    def f(X):
        return (X * 25).sin().sum(-1) / 2 + X.sum(-1)

    start = uniform(40, 6, seed=seed)
    X = torch.cat([start, searched(f, 6, 120, seed, start=start, noise=0.02)[1]])
    moves = (X[:, None] - X).abs().sort().values
    one_axis = ((moves[..., -2] < 1e-9) & (moves[..., -1] > 0.05)).tril()
    return ((f(X)[:, None] - f(X)) * one_axis).amax(-1).clamp_min(0).sum().item()


def everywhere(seed):
    """A better basin, where no result has been yet."""

    def f(X):
        return peak(X, 0.15, 0.08) + 2 * peak(X, 0.8, 0.15)

    return value(f, 2, 20, seed, start=0.3 * uniform(40, 2, seed=seed), noise=0.03)


def above_noise(seed, **options):
    """The share of steps that put a confident fit to the test, away from its optimum."""
    start = uniform(80, 1, seed=seed)
    X = searched(lambda X: -((X[:, 0] - 0.3) ** 2), 1, 20, seed, start, 0.02, **options)[1]
    return ((X - 0.3).abs() > 0.25).double().mean().item()


def spike(seed, **options):
    """The share of steps that follow up one result on the flank of a narrow peak."""

    def f(X):
        return peak(X, 0.3, 0.25) + 2 * peak(X, 0.83, 0.015)

    start = uniform(100, 2, seed=seed)
    start = torch.cat([start[peak(start, 0.83, 0.015) < 0.01], start.new_tensor([[0.856, 0.83]])])
    X = searched(f, 2, 30, seed, start=start, **options)[1]
    return ((X - 0.83).norm(dim=-1) < 0.1).double().mean().item()


def warp(seed):
    """Digits of the error of the prediction beside the optimum, in a range of a million."""

    def f(X):
        return -(14 * (X - 0.3).square().sum(-1)).exp()

    search = searched(f, 2, 1, seed, start=uniform(40, 2, seed=seed))[0]
    T = 0.2 + 0.2 * uniform(20, 2, seed=99)
    return (
        -(search.model.posterior(T).mean[:, 0].argsort().argsort() - f(T).argsort().argsort())
        .abs()
        .double()
        .mean()
        .item()
    )


def local_model(seed):
    """Digits of the error of the estimate, among so many results that one cell sees only noise."""

    def f(X):
        return -(X[:, 0] - 0.3).square()

    search = searched(f, 1, 1, seed, start=uniform(2000, 1, seed=seed), noise=0.05)[0]
    X = 0.2 + 0.2 * uniform(30, 1)
    return -math.log10((search.predict(X)[0][:, 0] - f(X)).square().mean().sqrt().item())


def turned_axes(seed):
    """Digits reached in a narrow valley that crosses the axes, and is no parabola."""
    rotation = torch.linalg.qr(uniform(4, 4, seed=seed) - 0.5).Q

    def f(X):
        return -(((X - 0.4) @ rotation).square() @ X.new_tensor([1, 3, 10, 1000])).log1p()

    return -math.log10(1e-9 - value(f, 4, 40, seed, start=uniform(60, 4, seed=seed)))


def trend(seed):
    """Large batches on a bowl of ripples, of which the best is one among thousands."""
    rotation = torch.linalg.qr(uniform(5, 5, seed=seed) - 0.5).Q

    def f(X):
        Z = 9 * (X - 0.4) @ rotation
        return -(Z.square() + 10 - 10 * (2 * math.pi * Z).cos()).sum(-1)

    search = Search(unit_box(5), seed=seed)
    for _ in range(7):
        search.observe(X := search.suggest(250), f(X)[:, None])
    return f(search.recommend()[0]).item()


def end_of_front(seed):
    """The best second objective of three, which lies at a far corner of the box."""
    f = VehicleSafety(negate=True)
    search = Search(f.bounds.double(), num_objectives=3, seed=seed)
    for _ in range(60):
        search.observe(X := search.suggest(), f(X))
    return f(search.pareto()[0])[:, 1].max().item()


def skipping(finder):
    """The cycle, in whose turns the next region stands in for this one."""
    turns = [(turn, [f for f in turn.regions if f is not finder]) for turn in regions.CYCLE]
    return regions, "CYCLE", [turn._replace(regions=tuple(kept)) for turn, kept in turns]


TESTING = regions.end_of_front, regions.spike  # with which the turns of `above_noise` start
GLOBAL = regions.everywhere, *TESTING
PARTS = [
    (trust_region, without(regions.trust_region), 5.5),
    (axes, without(regions.axes), 3.5),
    (everywhere, without(*GLOBAL, instead=regions.CYCLE[1]), 1.7),
    (above_noise, without(*TESTING), 0.065),
    (spike, skipping(regions.spike), 0.04),
    (end_of_front, skipping(regions.end_of_front), -6.65),
    (trend, (regions, "BATCH", regions.BATCH[1:]), -4),
    (warp, (warps, "_QUANTILES", ()), -2),
    (turned_axes, (local_fit, "_MOST_PAIRS", 0), 1.8),
    (local_model, (local, "_MOST_RESULTS", 8), 2.8),
]


@pytest.mark.parametrize(("score", "off", "bar"), PARTS, ids=[row[0].__name__ for row in PARTS])
def test_a_problem_is_solved_with_the_part_and_not_without(score, off, bar, monkeypatch):
    with_it = sum(map(score, range(3))) / 3
    monkeypatch.setattr(*off)
    assert with_it > bar > sum(map(score, range(3))) / 3


@pytest.mark.parametrize("part", [above_noise, spike], ids=lambda part: part.__name__)
def test_the_parts_that_doubt_the_model_also_serve_a_run_with_a_fidelity(part, monkeypatch):
    _, off, bar = next(row for row in PARTS if row[0] is part)
    score = partial(part, fidelity=True)
    test_a_problem_is_solved_with_the_part_and_not_without(score, off, bar, monkeypatch)
