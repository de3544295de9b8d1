"""`Search`, the door for tensors."""

import math

import pytest
import torch
from helpers import drive, uniform, unit_box

from botorch_gpei import Choice, Float, Int, Optimizer, Search

ALGORITHMS = ["auto", "gp-ei", "modified-gp-ei", "improved-gp-ei", "pi-gp-ucb"]
MIXED = {"log_dims": [0], "discrete_dims": {1: [1, 2, 4, 8, 9]}, "cat_dims": {2: [3, 5, 7]}}


def tensor(rows):
    return torch.tensor(rows, dtype=torch.float64)


def bowl(X):
    return -(X - 0.3).square().sum(-1, keepdim=True)


def mixed(X):
    return -((X[:, :1].log10() + 2) ** 2) - (X[:, 1:2] - 4).abs() / 4 + (X[:, 2:] == 5)


def mixed_search(seed=0, dtype=torch.float64, **options):
    bounds = torch.tensor([[1e-4, 1, 3], [1, 9, 7]], dtype=dtype)
    return Search(bounds, seed=seed, **MIXED, **options)


def run(search, f, rounds, q=1, **options):
    points = []
    for _ in range(rounds):
        points.append(X := search.suggest(q, **options))
        search.observe(X, f(X))
    return torch.cat(points)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("q", [1, 3])
def test_it_makes_the_points_of_the_optimizer(algorithm, q):
    search = Search(unit_box(2), algorithm=algorithm, seed=5)
    X = run(search, bowl, 15 // q, q)
    space = {"a": (0, 1), "b": (0, 1)}
    optimizer = Optimizer(space, direction="maximize", algorithm=algorithm, seed=5)
    for _ in range(15 // q):
        for trial in optimizer.ask_batch(q):
            optimizer.tell(trial, bowl(tensor(list(trial.params.values()))))
    assert X.tolist() == [list(trial.params.values()) for trial in optimizer.trials]
    assert search.recommended_index() == optimizer.best().number


def test_it_makes_the_points_of_the_optimizer_on_a_mixed_space():
    def f(X):
        return bowl(X[:, :1]) - (X[:, 1:2] - 3).abs() + X[:, 2:]

    options = {"log_dims": [0], "discrete_dims": {1: range(9)}, "cat_dims": {2: [0, 1, 2]}}
    X = run(Search(tensor([[0.01, 0, 0], [1, 8, 2]]), seed=1, **options), f, 15)
    space = {"a": Float(0.01, 1, log=True), "n": Int(0, 8), "c": Choice([0, 1, 2])}
    optimizer = Optimizer(space, direction="maximize", seed=1)
    drive(optimizer, lambda p: f(tensor([list(p.values())])), 15)
    assert X.tolist() == [list(trial.params.values()) for trial in optimizer.trials]


@pytest.mark.parametrize(("seed", "dtype"), [(0, torch.float64), (1, torch.float32)])
def test_a_mixed_space_is_searched_in_the_dtype_of_the_bounds(seed, dtype):
    search = mixed_search(seed, dtype, maximize=False)
    X = run(search, lambda X: -mixed(X), 10, q=4)
    x, mean, sem = search.recommend()
    assert {t.dtype for t in (X, x, mean, sem)} == {dtype} and mean.shape == sem.shape == (1,)
    assert set(X[:, 1].tolist()) <= {1, 2, 4, 8, 9} and set(X[:, 2].tolist()) <= {3, 5, 7}
    assert torch.equal(x, X[search.recommended_index()])
    assert mixed(x[None]) > 0.97 and mean.item() == pytest.approx(-1, abs=0.05)


@pytest.mark.parametrize("seed", range(3))
def test_fixed_features_get_the_best_of_their_slice(seed):
    def f(X):
        return -((X[:, :1] - X[:, 1:]) ** 2) - X[:, 1:]

    search = Search(unit_box(2), seed=seed)
    run(search, f, 20)
    X = run(search, f, 8, fixed_features={-1: 0.8})
    assert (X[:, 1] == 0.8).all() and (X[:, 0] - 0.8).abs().median() < 0.05


@pytest.mark.parametrize("constrained", [False, True])
def test_a_setting_that_changes_at_each_step_gets_its_own_optimum(constrained):
    def f(X):
        Y = torch.stack([2 * X[:, 1] - (X[:, 0] - X[:, 1]) ** 2, X[:, 0] - 0.9], -1)
        return Y[:, : 1 + constrained]

    search, start = Search(unit_box(2), seed=0), uniform(40, 2)
    search.observe(start, f(start))
    X = torch.cat([run(search, f, 1, fixed_features={1: i / 13}) for i in range(1, 11)])
    assert (X[:, 0] - X[:, 1]).abs().max() < 0.05


def test_choices_and_pending_points_are_honoured():
    search, choices = Search(unit_box(1), seed=0), torch.linspace(0, 1, 21).double()[:, None]
    X = run(search, bowl, 12, choices=choices)
    assert set(X[:, 0].tolist()) <= set(choices[:, 0].tolist())
    assert search.recommend()[0].item() == pytest.approx(0.3)
    batch = search.suggest(3, choices=choices[:5], X_pending=choices[:2])
    assert sorted(batch.tolist()) == choices[2:5].tolist()


@pytest.mark.parametrize("seed", range(2))
def test_the_best_of_very_many_choices_is_found(seed):
    search, choices = Search(unit_box(4), seed=seed), uniform(20_000, 4, seed=seed)
    assert bowl(run(search, bowl, 30, choices=choices)).max() == bowl(choices).max()


def test_a_suggestion_that_is_dropped_does_not_come_back():
    search = Search(unit_box(2), seed=0)
    assert not torch.equal(search.suggest(), search.suggest())


def test_its_answers_are_ordinary_tensors_of_their_own():
    search = Search(unit_box(1), seed=0)
    run(search, bowl, 8)
    before = search.recommend()
    for answer in (search.suggest(), *search.recommend(), *search.predict(unit_box(1))):
        answer.zero_().requires_grad_().sum().backward()
    assert all(map(torch.equal, before, search.recommend())) and before[0] > 0


def test_a_refused_call_names_its_cause_and_changes_nothing():
    search, twin = mixed_search(), mixed_search()
    run(search, mixed, 9), run(twin, mixed, 9)
    X, Y = tensor([[0.1, 2, 5]]), tensor([[1]])
    for act, message in [
        (lambda: search.observe(X[0], Y), "X must have shape n x 3"),
        (lambda: search.observe(X, Y[0]), "Y must have shape"),
        (lambda: search.observe(X.tolist(), Y), "X must be a tensor"),
        (lambda: search.observe(X, Y, -Y), "Yvar must not be negative"),
        (lambda: search.observe(X, Y, Y.expand(2, 1)), "Yvar must have shape"),
        (lambda: search.observe(tensor([[2, 2, 5]]), Y), "row 0, column 0: outside bounds"),
        (lambda: search.observe(tensor([[math.nan, 2, 5]]), Y), "nan in row 0"),
        (lambda: search.observe(tensor([[0.1, 3, 5]]), Y), "not listed in discrete_dims"),
        (lambda: search.observe(tensor([[0.1, 2, 4]]), Y), "not listed in cat_dims"),
        (lambda: search.observe(X.to("meta"), Y), "X is on meta"),
        (lambda: search.observe(X, Y.to("meta")), "Y is on meta"),
        (lambda: search.suggest(0), "q must be"),
        (lambda: search.suggest(10**6), "exceed the limit"),
        (lambda: search.suggest(X_pending=X + 9), "X_pending has"),
        (lambda: search.suggest(fixed_features={3: 1}), "names column 3"),
        (lambda: search.suggest(fixed_features={2: 4}), "not listed in cat_dims"),
        (lambda: search.suggest(choices=X[:0]), "choices is empty"),
        (lambda: search.suggest(choices=X, fixed_features={2: 3}), "none of the choices"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            act()
    assert torch.equal(search.suggest(2), twin.suggest(2))


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ([[0], [1]], {}, "must be a float32 or float64 tensor"),
        (unit_box(2).T[:1], {}, "shape 2 x 2"),
        (unit_box(2).flip(0), {}, "exceeds the upper"),
        (unit_box(2), {"log_dims": [1]}, "not positive"),
        (unit_box(2), {"cat_dims": [1]}, "must map each column"),
        (unit_box(2), {"cat_dims": {1: [0, 2]}}, "values outside"),
        (unit_box(2), {"discrete_dims": {0: []}}, "one or more"),
        (unit_box(2), {"cat_dims": {1: [0]}, "discrete_dims": {-1: [1]}}, "named twice"),
        (unit_box(2), {"maximize": "minimize"}, "True or False"),
    ],
)
def test_a_bad_definition_is_named(bounds, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Search(bounds, **options)
