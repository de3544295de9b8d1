"""Error bars where results agree better than they should, or one is wild."""

import warnings

import numpy as np
import pytest
import torch
from helpers import make, unit_box

from botorch_gpei import Choice, Int, Search
from botorch_gpei.search.report import outcome

CENTRE = np.array([0.3, 0.7, 0.45])
WILD = "far better than its neighbours suggest"


def crop(X):
    """Between 20 and 90."""
    return 20 + 70 * np.exp(-np.square(X - CENTRE).sum(-1) / 0.3)


def design(seed, readings, sample_sd, reading_sd):
    """40 points, and a row of readings for each."""
    rng = np.random.default_rng(seed)
    X = rng.random((40, 3))
    samples = crop(X) + rng.normal(0, sample_sd, 40)
    return X, samples[:, None] + rng.normal(0, reading_sd, (40, readings))


def told(X, Y, Yvar=None, **options):
    search = Search(unit_box(3), seed=0, **options)
    search.observe(*(None if each is None else torch.tensor(each) for each in (X, Y, Yvar)))
    return search


def as_rows(X, Y):
    return X.repeat(Y.shape[1], 0), Y.reshape(-1, 1)


def in_rounds(X, Y):
    return np.tile(X, (Y.shape[1], 1)), Y.T.reshape(-1, 1)


def of_a_few(X, Y):
    kept = np.repeat(np.arange(40) < 8, Y.shape[1]) | (np.arange(Y.size) % Y.shape[1] == 0)
    return [each[kept] for each in as_rows(X, Y)]


def as_mean_and_sem(X, Y):
    return X, Y.mean(1, keepdims=True), Y.var(1, ddof=1, keepdims=True) / Y.shape[1]


def errors_and_sems(layout, *noise, seeds=10):
    for seed in range(seeds):
        x, mean, sem = told(*layout(*design(seed, *noise))).recommend()
        yield abs(float(mean) - crop(x.numpy())), float(sem)


@pytest.fixture
def credulous(monkeypatch):
    """Switches the second model off."""
    return lambda: monkeypatch.setattr(outcome, "doubt_about", lambda *_: None)


@pytest.mark.parametrize("layout", [as_rows, in_rounds, of_a_few, as_mean_and_sem])
def test_readings_of_one_sample_do_not_make_an_estimate_sure(layout, credulous):
    error, sem = np.array([*errors_and_sems(layout, 3, 3.0, 0.3)]).T
    assert np.mean(error < 2 * sem) >= 0.8 and np.median(sem) < 5
    credulous()
    error, sem = np.array([*errors_and_sems(layout, 3, 3.0, 0.3, seeds=5)]).T
    assert np.median(error / sem) > 2


@pytest.mark.parametrize("layout", [as_rows, as_mean_and_sem])
def test_independent_readings_still_narrow_the_error(layout):
    error, sem = np.array([*errors_and_sems(layout, 5, 0.0, 3.0)]).T
    assert np.mean(error < 2 * sem) >= 0.8 and np.median(sem) < 1.5 * 3 / 5**0.5


def test_predictions_limits_and_fronts_allow_for_a_shared_error():
    covered = []
    for seed in range(3):
        X, Y = as_rows(*design(seed, 3, 3.0, 0.3))
        T = X[::3]
        limited = told(X, np.hstack([X[:, :1] + (Y - crop(X)[:, None]) / 100, 50 - Y]))
        mean, sem = (each[:, 1].numpy() for each in limited.predict(torch.tensor(T)))
        x, found, error = told(X, np.hstack([Y, Y[::-1]]), num_objectives=2).pareto()
        on_front = (found[:, 0].numpy() - crop(x.numpy())) / error[:, 0].numpy()
        covered.append([np.mean(abs(z) < 2) for z in ((50 - mean - crop(T)) / sem, on_front)])
        assert crop(limited.recommend()[0].numpy()) > 50
    assert np.mean(covered, 0).min() > 0.85


def test_readings_share_an_error_on_a_mixed_space():
    def f(p):
        return 10 * (p["x"] - 0.4) ** 2 + 0.1 * (p["n"] - 3) ** 2 + (p["c"] != "b")

    ratios = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        space = {"x": (0.0, 1.0), "n": Int(1, 8), "c": Choice(list("abc"))}
        optimizer = make(space, direction="minimize")
        for trial in make(space, seed=seed).ask_batch(40):
            sample = 5 + f(trial.params) + rng.normal(0, 0.3)
            for _ in range(4):
                optimizer.add(trial.params, sample + rng.normal(0, 0.03))
        best = optimizer.best()
        assert optimizer.trials[best.number].params == best.params and best.sem < 0.6
        ratios.append(abs(best.mean - 5 - f(best.params)) / best.sem)
    assert np.mean(np.array(ratios) < 2) > 0.8


@pytest.mark.parametrize("seed", range(3))
def test_going_back_to_the_leaders_does_narrow_the_error(seed):
    """Here each point has a true offset of its own, which new evaluations reproduce."""
    X, Y = design(seed, 9, 3.0, 0.3)
    leaders = Y[:, 0].argsort()[-3:]
    again = in_rounds(X[leaders], Y[leaders, 1:])
    x, mean, sem = told(np.vstack([X, again[0]]), np.vstack([Y[:, :1], again[1]])).recommend()
    assert np.array_equal(x, X[Y.mean(1).argmax()])
    assert sem < 0.4 and abs(mean - Y.mean(1).max()) < 0.2


def test_readings_that_agree_exactly_count_as_exact():
    X, Y = design(0, 3, 3.0, 0.0)
    _, mean, sem = told(*as_rows(X, Y)).recommend()
    assert mean == Y.max() and sem < 1e-12


def with_a_wild_row(seed):
    """It is the poor result that lies farthest from any other, which a fit can believe."""
    X, Y = design(seed, 1, 0.0, 1.0)
    room = np.sort(np.linalg.norm(X[:, None] - X, axis=-1))[:, 1]
    row = int((room * (Y[:, 0] < 40)).argmax())
    Y[row] = 130
    return X, Y, row


def sure_and_wrong(search, **options):
    x, mean, sem = search.recommend(**options)
    return abs(abs(float(mean[0])) - crop(x.numpy())) > max(10, 2 * float(sem[0]))


def test_one_wild_row_is_no_sure_optimum(credulous):
    for seed in range(12):
        X, Y, row = with_a_wild_row(seed)
        sign = (-1) ** seed
        with pytest.warns(UserWarning, match=f"row {row} is {WILD}"):
            assert not sure_and_wrong(told(X, sign * Y, maximize=sign > 0), anywhere=seed % 3 == 0)
    credulous()
    assert any(sure_and_wrong(told(*with_a_wild_row(seed)[:2])) for seed in range(12))


@pytest.mark.parametrize("seed", range(2))
def test_a_wild_row_is_named_by_its_trial_until_it_is_corrected(seed):
    X, Y, row = with_a_wild_row(seed)
    direction = {"crop": "maximize", "cost": "minimize"}
    optimizer = make(dict.fromkeys("abc", (0.0, 1.0)), direction=direction)
    optimizer.discard(optimizer.ask())
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*far from all the others")
        for x, (y,) in zip(X.tolist(), Y.tolist(), strict=True):
            optimizer.add(dict(zip("abc", x, strict=True)), {"crop": y, "cost": x[0]})
    with pytest.warns(UserWarning, match=f"trial {row + 1} is {WILD}"):
        front = optimizer.pareto()
    assert all(abs(best.mean - crop(X[best.number - 1])) < 3 * best.sem + 5 for best in front)
    optimizer.amend(row + 1, {"crop": 30.0, "cost": X[row, 0]})
    assert max(best.mean for best in optimizer.pareto()) < 95
