"""Everyday inputs that call for a right answer: errors, exact functions, pools, scales, drift."""

import itertools
import math
import warnings

import numpy as np
import pandas as pd
import pytest

from botorch_gpei import Choice, Float, Int, Optimizer

CENTRE = np.array([0.3, 0.7, 0.45, 0.6, 0.25])


def cube(d):
    return {f"x{i}": (0, 1) for i in range(d)}


def point(params):
    return np.array(list(params.values()), dtype=float)


def bowl(params):
    return np.square(point(params) - CENTRE[: len(params)]).sum()


def peak(params):
    return math.exp(-bowl(params) / 0.125)


def run(space, measure, steps, seed, direction="maximize", candidates=None):
    """`measure` takes the parameters and a generator, and returns what `tell` takes."""
    optimizer, rng = Optimizer(space, direction=direction, seed=seed), np.random.default_rng(seed)
    for _ in range(steps):
        trial = optimizer.ask(candidates)
        optimizer.tell(trial, *np.atleast_1d(measure(trial.params, rng)))
    return optimizer


def repeats(optimizer):
    return len(optimizer.trials) - len({tuple(t.params.values()) for t in optimizer.trials})


def few_draws(params, rng):
    draws = peak(params) + 0.3 * rng.normal(size=rng.integers(1, 5))
    return draws.mean(), draws.std(ddof=1) / len(draws) ** 0.5 if len(draws) > 1 else 0.0


def test_a_sem_from_a_few_draws_does_not_mislead():
    found = [run(cube(3), few_draws, 80, seed).best() for seed in range(4)]
    assert np.median([1 - peak(best.params) for best in found]) < 0.06
    assert abs(np.median([best.mean - peak(best.params) for best in found])) < 0.1


@pytest.mark.parametrize("direction", ["maximize", "minimize"])
def test_predictions_are_calibrated_in_the_users_units(direction):
    space = {"rate": Float(1e-3, 1, log=True), "n": Int(1, 9), "c": Choice(["a", "b", "c"])}

    def f(p):
        return 500 + 40 * math.sin(math.log(p["rate"])) * p["n"] ** 0.5 + 60 * (p["c"] == "b")

    errors, sems = [], []
    for seed in range(4):
        rng, optimizer = np.random.default_rng(seed), Optimizer(space, direction=direction)
        rows = [
            {
                "rate": 10 ** rng.uniform(-3, 0),
                "n": rng.integers(1, 10),
                "c": "abc"[rng.integers(3)],
            }
            for _ in range(140)
        ]
        for row in rows[:40]:
            optimizer.add(row, f(row) + 5 * rng.normal())
        found = optimizer.predict(pd.DataFrame(rows[40:]).assign(note="extra"))
        assert found[0].mean == pytest.approx(optimizer.predict(rows[40]).mean)
        errors += [p.mean - f(row) for p, row in zip(found, rows[40:], strict=True)]
        sems += [p.sem for p in found]
    assert np.std(errors) < 15 and np.mean(np.abs(errors) < 2 * np.array(sems)) > 0.9
    assert np.mean(sems) < 2.5 * np.std(errors)


def test_predict_names_what_is_missing():
    optimizer = Optimizer(cube(1), direction="maximize")
    with pytest.raises(ValueError, match="no result yet"):
        optimizer.predict({"x0": 0.5})
    optimizer.add({"x0": 0.5}, 1.0)
    with pytest.raises(ValueError, match="point 1: parameter 'x0'"):
        optimizer.predict([{"x0": 0.5}, {"x0": 2}])
    assert optimizer.predict([]) == [] and optimizer.predict({"x0": 0.5}).mean == pytest.approx(1)


def test_a_true_sem_helps():
    def error(seed, told):
        rng, optimizer = np.random.default_rng(seed), Optimizer(cube(2), direction="maximize")
        for x in rng.random((60, 2)):
            params, sem = dict(zip(cube(2), x, strict=True)), rng.choice([0.02, 0.5])
            optimizer.add(params, peak(params) + sem * rng.normal(), sem if told else None)
        tests = [dict(zip(cube(2), x, strict=True)) for x in rng.random((50, 2))]
        return np.std(
            [p.mean - peak(t) for p, t in zip(optimizer.predict(tests), tests, strict=True)]
        )

    assert all(error(seed, True) < 0.6 * error(seed, False) for seed in range(3))


def ripples(params):
    return bowl(params) + 0.05 * np.cos(60 * point(params)).sum()


def cliff(params):
    return -np.sqrt(point(params)).sum() * (point(params).sum() <= 1.5)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("f", "d"), [(ripples, 3), (cliff, 4)])
def test_the_best_of_an_exact_function_is_the_best_seen(f, d, seed):
    optimizer = run(cube(d), lambda p, _: f(p), 50, seed, "minimize")
    best = optimizer.best()
    assert best.mean == f(best.params) == min(trial.value for trial in optimizer.trials)
    assert repeats(optimizer) <= 4


@pytest.mark.parametrize("seed", range(3))
def test_a_repeat_is_the_very_same_point_in_any_units(seed):
    def f(p, _):
        return math.sin(40 * p["a"]) + math.log(p["b"]) ** 2

    optimizer = run({"a": Float(0.1, 0.7), "b": Float(0.03, 7, log=True)}, f, 21, seed, "minimize")
    assert repeats(optimizer) == 1 and optimizer.best().sem < 1e-15


def test_rounded_results_that_agree_by_chance_are_not_taken_as_exact():
    optimizer, rng = Optimizer(cube(1), direction="maximize"), np.random.default_rng(0)
    for x, value in [(0.9, 5), (0.9, 5), *((i / 40, rng.poisson(2)) for i in range(30))]:
        optimizer.add({"x0": x}, value)
    assert optimizer.best().sem > 0.1


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("levels", [6, 20])  # few enough points to list, and too many
def test_exact_results_are_not_repeated_while_a_point_is_untried(levels, seed):
    space = {"a": Int(1, levels), "b": Int(1, levels), "c": Choice(range(12))}

    def f(p, _):
        return -((p["a"] - 2) ** 2) - (p["b"] - 5) ** 2 - 3 * (p["c"] != 7), 0.0

    optimizer = run(space, f, 60, seed)
    assert repeats(optimizer) == 0 and optimizer.best().params == {"a": 2, "b": 5, "c": 7}


def test_an_exact_space_is_used_up_before_any_repeat():
    optimizer = run({"a": Int(0, 4), "c": Choice(["a", "b"])}, lambda p, _: (p["a"], 0), 12, 0)
    assert len({tuple(trial.params.values()) for trial in optimizer.trials[:10]}) == 10


@pytest.mark.parametrize("seed", range(2))
def test_a_noisy_pool_is_searched_rather_than_repeated(seed):
    pool = [dict(zip(cube(3), x, strict=True)) for x in np.random.default_rng(9).random((150, 3))]
    optimizer = run(
        cube(3), lambda p, rng: peak(p) + 0.03 * rng.normal(), 70, seed, candidates=pool
    )
    assert repeats(optimizer) <= 15
    assert peak(optimizer.best().params) > max(map(peak, pool)) - 0.03


def test_close_contenders_are_repeated():
    """Only two of 40 designs are good, so results are best spent on telling those apart."""
    pool = [{"x0": x} for x in np.linspace(0, 1, 40)]

    def f(p):
        return 3 * math.exp(-(((p["x0"] - 0.3) / 0.1) ** 2)) + 3.2 * math.exp(
            -(((p["x0"] - 0.8) / 0.1) ** 2)
        )

    for seed in range(2):
        optimizer = run(
            cube(1), lambda p, rng: f(p) + 0.3 * rng.normal(), 60, seed, candidates=pool
        )
        counts = [sum(t.params == p for t in optimizer.trials) for p in pool]
        again = [f(p) for p, count in zip(pool, counts, strict=True) for _ in range(count - 1)]
        assert len(again) >= 20 and np.median(again) > 2.7


@pytest.mark.parametrize("end", [0, 10_000])
@pytest.mark.filterwarnings("ignore:trial .* far from all the others")
def test_a_logarithmic_effect_on_a_linear_range_is_found(end):
    def f(params, _=None):
        return np.square(np.log10((abs(point(params) - end) + 1e-3) / [30, 300])).sum()

    space = {"a": Float(0, 10_000), "b": Float(0, 10_000)}
    assert np.median([f(run(space, f, 50, s, "minimize").best().params) for s in range(3)]) < 0.01


def test_a_noisy_region_does_not_hide_a_quiet_peak():
    def f(params, rng):
        return peak(params) + (0.02 + 3.7 * max(0, params["x0"] - 0.6)) * rng.normal()

    assert all(peak(run(cube(3), f, 70, seed).best().params) > 0.9 for seed in range(4))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("rate", [0.01, -0.01])
def test_a_drift_is_named(rate, seed):
    clock = itertools.count()
    with pytest.warns(UserWarning, match="drift") as caught:
        run(cube(3), lambda p, rng: peak(p) + rate * next(clock) + 0.05 * rng.normal(), 100, seed)
    assert len(caught) == 1


@pytest.mark.filterwarnings("error:.*drift")
def test_a_table_sorted_by_result_is_not_taken_for_a_drift():
    rng, optimizer = np.random.default_rng(0), Optimizer(cube(2), direction="maximize")
    for value in np.sort(rng.normal(size=60)):
        optimizer.add(dict(zip(cube(2), rng.random(2), strict=True)), value)
    assert optimizer.best().mean < value


@pytest.mark.parametrize("f", [peak, lambda p: -(bowl(p) ** 0.25), lambda p: -ripples(p)])
def test_progress_is_not_taken_for_a_drift(f):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*drift")
        optimizer = run(cube(3), lambda p, rng: f(p) + 0.002 * rng.normal(), 80, 0)
    assert bowl(optimizer.best().params) < 0.05
