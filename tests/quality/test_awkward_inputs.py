"""Kinds of input that break optimisers."""

import copy
import gc
import math
import pickle
import random

import numpy as np
import pytest
import torch
from helpers import LINE, PAPER, drive, make, points, toy

from botorch_gpei import Choice, Float, Int, Optimizer, maximize
from botorch_gpei.search.surrogate.outcomes import Outcomes

PLANE = {"x": (0, 1), "y": (0, 1)}


@pytest.mark.parametrize("algorithm", ["auto", "gp-ei", "improved-gp-ei"])
@pytest.mark.parametrize("spacing", [0, 1e-7])
def test_many_results_at_one_point_stay_a_small_model(algorithm, spacing):
    optimizer, rng = make(algorithm=algorithm), np.random.default_rng(0)
    for i in range(400):
        optimizer.add({"x": np.float32(0.4 + i % 40 * spacing)}, rng.normal())
    assert 0 <= optimizer.ask().params["x"] <= 1
    assert abs(optimizer.best().mean) < 0.2 and optimizer.best().sem < 0.2
    rows = [len(cell.gp.train_targets) for cell in optimizer.model.cells if cell.gp]
    assert len(optimizer.model.cells) < 10 and sum(rows) < 10


@pytest.mark.parametrize("value", [0.0, -7e15])
def test_equal_results_give_new_points(value):
    optimizer = drive(make(PLANE), lambda p: value, 25)
    assert len({p["x"] for p in points(optimizer)}) == 25
    assert optimizer.best().mean == pytest.approx(value) and math.isfinite(optimizer.best().sem)


def test_a_cell_of_equal_results_does_no_harm():
    optimizer = make()
    for x in np.linspace(0, 1, 400):
        optimizer.add({"x": x}, max(toy({"x": x}), -0.01))
    assert drive(optimizer, lambda p: max(toy(p), -0.01), 10).best().mean > -1e-5


@pytest.mark.parametrize(
    ("scale", "shift"), [(1, 0), (1e-12, 0), (1e12, 0), (1, 1e9), (1e-200, 0), (1e300, 0)]
)
def test_the_units_of_the_result_do_not_matter(scale, shift):
    best = drive(make(), lambda p: scale * toy(p) + shift, 25).best()
    assert best.params["x"] == pytest.approx(0.3, abs=2e-3)
    assert best.mean == pytest.approx(shift, abs=1e-4 * scale)


@pytest.mark.parametrize("blunder", [-1e6, -1e50, -1.7e308])
@pytest.mark.parametrize("when", [0, 2, 9])
def test_one_huge_result_does_not_hide_the_optimum(blunder, when):
    optimizer = drive(make(), toy, when)
    optimizer.tell(optimizer.ask(), blunder)
    assert drive(optimizer, toy, 30).best().params["x"] == pytest.approx(0.3, abs=0.02)
    assert optimizer.trials[when].value == blunder


@pytest.mark.parametrize("x", [0.3, 0.33])
def test_a_blunder_beside_the_optimum_does_not_push_the_search_away(x):
    optimizer = make()
    optimizer.add({"x": x}, -1e6)
    assert drive(optimizer, toy, 30).best().params["x"] == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize("edge", [0.45, 0.8])
def test_a_region_of_penalties_does_not_hide_the_optimum(edge):
    optimizer = drive(make(), lambda p: -1e50 if p["x"] > edge else toy(p), 30)
    assert optimizer.best().params["x"] == pytest.approx(0.3, abs=0.01)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("outcome", [lambda: math.nan, lambda: 1 / 0])
@pytest.mark.filterwarnings("ignore:.* evaluations failed")
def test_the_search_leaves_a_region_that_fails(outcome, seed):
    def f(params):
        return params["x"] if params["x"] <= 0.8 else outcome()

    optimizer = maximize(f, LINE, 50, seed=seed, progress=False)
    failed = [trial for trial in optimizer.trials if trial.state == "failed"]
    assert failed and all(t.params["x"] > 0.8 and t.reason for t in failed)
    assert sum(trial.number >= 25 for trial in failed) <= 8
    assert 0.78 < optimizer.best().params["x"] <= 0.8


def test_late_steps_stay_out_of_the_middle_of_the_failures(monkeypatch):
    def wasted():
        runs = (drive(make(seed=s), lambda p: p["x"] if p["x"] < 0.7 else None, 45) for s in (0, 1))
        return sum(point["x"] > 0.75 for run in runs for point in points(run)[25:])

    assert wasted() <= 2
    monkeypatch.setattr(Outcomes, "among_failures", lambda *_: False)
    assert wasted() >= 6


def test_failures_at_random_do_not_hide_the_optimum():
    rng = np.random.default_rng(0)
    optimizer = drive(make(), lambda p: None if rng.random() < 0.25 else toy(p), 40)
    assert optimizer.best().params["x"] == pytest.approx(0.3, abs=0.02)


@pytest.mark.parametrize("algorithm", ["auto", *PAPER])
def test_results_that_are_no_numbers_fail_their_trials(algorithm):
    optimizer = make(algorithm=algorithm)
    with pytest.raises(ValueError, match="no result yet"):
        optimizer.best()
    for value in [math.inf, -math.inf, None, torch.tensor(math.nan), 10**400]:
        assert optimizer.tell(optimizer.ask(), value).state == "failed"
    with pytest.raises(ValueError, match="no result yet"):
        optimizer.best()
    assert drive(optimizer, toy, 3).best().number >= 5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("space", "width", "noise", "steps"),
    [(LINE, 0.01, 0, 70), (LINE, 0.01, 0.02, 200), (PLANE, 0.04, 0, 200)],
)
@pytest.mark.filterwarnings("ignore:trial .* far from all the others")
def test_a_narrow_peak_beside_a_broad_one_is_found(space, width, noise, steps, seed):
    rng = np.random.default_rng(seed)

    def f(params):
        x = np.array(list(params.values()))
        peak = 2 * np.exp(-((x - 0.83) ** 2).sum() / (2 * width**2))
        return np.exp(-((x - 0.3) ** 2).sum() / 0.1) + peak + noise * rng.normal()

    assert drive(make(space, seed=seed), f, steps).best().mean > 1.7


@pytest.mark.parametrize("algorithm", ["auto", "gp-ei", "improved-gp-ei"])
@pytest.mark.parametrize("repeats", [5, 20])
@pytest.mark.filterwarnings("ignore:trial .* far from all the others")
def test_best_is_not_the_luckiest(algorithm, repeats):
    optimizer = make(algorithm=algorithm)
    for value in np.linspace(0.7, 1.3, repeats):
        optimizer.add({"x": 0.2}, value)
    for value in [-2 / (repeats - 1)] * (repeats - 1) + [2]:
        optimizer.add({"x": 0.7}, value)
    assert optimizer.best().params == {"x": 0.2}


@pytest.mark.parametrize("algorithm", ["auto", *PAPER])
def test_minimising_mirrors_maximising(algorithm):
    up = drive(make(algorithm=algorithm), lambda p: toy(p) + 1, 15)
    down = drive(make(algorithm=algorithm, direction="minimize"), lambda p: -(toy(p) + 1), 15)
    assert points(up) == points(down) and up.best().mean == -down.best().mean > 0


@pytest.mark.parametrize("algorithm", ["auto", *PAPER])
@pytest.mark.parametrize("told", [0, 25])
@pytest.mark.parametrize("parameter", [Float(0, 1), Int(0, 11)])
def test_pending_points_are_distinct(algorithm, told, parameter):
    optimizer = drive(make({"x": parameter}, algorithm=algorithm), toy, told)
    trials = optimizer.ask_batch(4) + optimizer.ask_batch(5)
    assert len({round(trial.params["x"], 6) for trial in trials}) == 9


def test_a_parameter_without_a_range_is_held_fixed():
    fixed = {"a": (2.5, 2.5), "b": Int(3, 4, step=2), "c": Choice(["only"])}
    for space in (fixed, fixed | LINE):
        optimizer = drive(make(space), lambda p: random.Random(0).random() + p.get("x", 0), 8)
        assert all(p.items() >= {"a": 2.5, "b": 3, "c": "only"}.items() for p in points(optimizer))
        assert optimizer.best().params["a"] == 2.5


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "parameter",
    [Float(0.3, 0.9), Float(1e-4, 0.2, log=True), Float(-1e308, 1e308), Float(1, 1 + 4e-16)],
)
def test_an_optimum_on_a_bound_is_reached_and_never_passed(parameter, sign):
    optimizer = drive(make({"x": parameter}), lambda p: sign * p["x"], 14)
    assert all(parameter.low <= p["x"] <= parameter.high for p in points(optimizer))
    assert optimizer.best().params["x"] == (parameter.high if sign > 0 else parameter.low)


@pytest.mark.parametrize("algorithm", ["auto", "gp-ei", "improved-gp-ei"])
def test_a_small_discrete_space_is_repeated_on_its_grid(algorithm):
    optimizer = drive(make({"n": Int(1, 9, step=2)}, algorithm=algorithm), lambda p: p["n"], 12)
    assert all(type(p["n"]) is int and p["n"] in (1, 3, 5, 7, 9) for p in points(optimizer))
    rng, space = np.random.default_rng(0), {"n": Int(0, 2), "c": Choice(["a", "b"])}
    optimizer = make(space, algorithm=algorithm)
    drive(optimizer, lambda p: (p["n"] == 1) + (p["c"] == "b") + 0.3 * rng.normal(), 50)
    assert all(p["n"] in (0, 1, 2) and p["c"] in "ab" for p in points(optimizer))
    assert algorithm != "auto" or optimizer.best().params == {"n": 1, "c": "b"}


@pytest.mark.parametrize(
    "parameter",
    [
        (2, 1),
        (math.nan, 1),
        (0, math.inf),
        ("0", "1"),
        (0, 1, 2),
        Float(0, 1, log=True),
        Int(0, 5, log=True),
        Int(0.5, 3),
        Int(0, 3, step=0),
        Choice([]),
        Choice("abc"),
        Choice(["a", "a"]),
        Choice([math.nan]),
        Choice([[1], [2]]),
    ],
)
def test_a_bad_parameter_is_named(parameter):
    with pytest.raises(ValueError, match="parameter 'depth'"):
        make({"x": (0, 1), "depth": parameter})


def test_misspelt_words_list_the_valid_ones():
    for options, message in [
        ({"space": {}}, "at least one"),
        ({"direction": "max"}, "'maximize', 'minimize'"),
        ({"algorithm": "gpei"}, "'auto', 'gp-ei'"),
    ]:
        with pytest.raises(ValueError, match=message):
            make(**options)


def test_a_refused_call_changes_nothing():
    optimizer, twin = drive(make(), toy, 6), drive(make(), toy, 6)
    pending, foreign = optimizer.ask(), twin.ask()
    for act, message in [
        (lambda: optimizer.tell(0, 1.0), "already told"),
        (lambda: optimizer.fail(optimizer.trials[0]), "already told"),
        (lambda: optimizer.tell(foreign, 1.0), "another optimiser"),
        (lambda: optimizer.tell(-1, 1.0), "no trial -1"),
        (lambda: optimizer.tell(pending, "1.0"), "one number"),
        (lambda: optimizer.tell(pending, torch.ones(2)), "one number"),
        (lambda: optimizer.tell(pending, 1.0, sem=-1), "sem must not be negative"),
        (lambda: optimizer.add({}, 1.0), r"missing parameters \['x'\]"),
        (lambda: optimizer.add({"x": 0.5, "z": 1}, 1.0), r"unknown parameters \['z'\]"),
        (lambda: optimizer.add({"x": 1.5}, 1.0), "'x': 1.5 is out of range"),
        (lambda: optimizer.add({"x": math.nan}, 1.0), "'x'"),
        (lambda: optimizer.ask_batch(0), "n must be"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            act()
    assert optimizer.trials == twin.trials and optimizer.ask() == twin.ask()


@pytest.mark.parametrize(
    "two",
    [
        2,
        np.float32(2),
        np.int64(2),
        np.array([2.0]),
        torch.tensor(2),
        torch.ones(1, 1).requires_grad_() * 2,
    ],
)
def test_any_kind_of_number_is_accepted(two):
    trial = make({"x": (0, 3)}).add({"x": two}, two, sem=two)
    assert [(type(v), v) for v in (trial.value, trial.sem, trial.params["x"])] == [(float, 2)] * 3


def test_earlier_results_count_toward_the_initial_design():
    optimizer = make(PLANE)
    for x, y in np.random.default_rng(0).random((30, 2)):
        optimizer.add({"x": x, "y": y}, toy({"x": x}) + toy({"x": y}))
    assert optimizer.ask().params == pytest.approx({"x": 0.3, "y": 0.3}, abs=0.1)


@pytest.mark.parametrize("algorithm", ["auto", "improved-gp-ei"])
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda o: pickle.loads(pickle.dumps(o))])
def test_a_copy_continues_exactly_and_leaves_the_storage_alone(algorithm, clone, tmp_path):
    optimizer = drive(make(PLANE, algorithm=algorithm, storage=tmp_path / "run.db"), toy, 14)
    trial = optimizer.ask()
    optimizer.best()
    optimizer.model.posterior(torch.rand(2, 2))
    twin = clone(optimizer)
    twin.tell(trial, -0.01)
    drive(twin, toy, 11)
    assert len(Optimizer.load(tmp_path / "run.db").trials) == 15
    optimizer.tell(trial, -0.01)
    assert drive(optimizer, toy, 11).trials == twin.trials


@pytest.mark.parametrize("algorithm", ["auto", "improved-gp-ei"])
def test_global_state_is_neither_read_nor_changed(algorithm):
    def run(seed, dtype):
        def state():
            rest = np.random.get_state()[1:3], random.getstate(), torch.get_default_dtype()
            return repr(torch.get_rng_state().tolist()), repr(rest)

        torch.manual_seed(seed), np.random.seed(seed), random.seed(seed)
        torch.set_default_dtype(dtype)
        try:
            before = state()
            optimizer = drive(make(PLANE | {"n": Int(0, 9)}, algorithm=algorithm), toy, 22)
            outcome = points(optimizer), optimizer.best()
            assert state() == before
            return outcome
        finally:
            torch.set_default_dtype(torch.float32)

    assert run(1, torch.float32) == run(2, torch.float64)


def test_memory_follows_the_data():
    """Replicates add no rows, so neither the tensors nor the pickle may grow much."""
    optimizer, rng = make({"n": Int(0, 5)}), np.random.default_rng(0)

    def footprint(steps):
        drive(optimizer, lambda p: p["n"] + rng.normal(), steps)
        gc.collect()
        tensors = sum(type(thing) is torch.Tensor for thing in gc.get_objects())
        return tensors, len(pickle.dumps(optimizer))

    (tensors, size), (more_tensors, bigger) = footprint(200), footprint(1800)
    assert more_tensors < tensors + 50 and bigger - size < 1800 * 400
