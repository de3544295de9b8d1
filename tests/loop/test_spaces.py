"""Stepped floats, ordered choices, conditions, and `fixed`."""

import copy
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from helpers import PAPER, drive, make, points

from botorch_gpei import Choice, Float, Int

NESTED = {
    "rate": Float(0, 0.5, step=0.05, when={"drop": True}),
    "drop": Choice([False, True], when={"booster": "dart"}),
    "booster": Choice(["linear", "tree", "dart"]),
    "depth": Int(1, 9, when={"booster": ["tree", "dart"]}),
    "eta": Float(0.01, 1, log=True),
}


def score(p):
    return p.get("depth", 0) / 9 + p.get("drop", 0) - 4 * (p.get("rate", 0.3) - 0.3) ** 2


def test_released_arguments_keep_their_places():
    assert Float(0.1, 1, True) == Float(0.1, 1, log=True) != Float(0.1, 1, step=True)
    assert Int(1, 9, 2, True) == Int(1, 9, step=2, log=True)
    assert len({*NESTED.values(), Choice([1, 2]), Choice([1, 2], ordered=True)}) == 7


@pytest.mark.parametrize(
    ("low", "high", "step", "count"),
    [("0", "1", "0.05", 21), ("-0.3", "0.35", "0.1", 7), ("0.1", "0.3", "0.1", 3)],
)
def test_steps_print_as_typed(low, high, step, count):
    optimizer = make({"x": Float(float(low), float(high), step=float(step))})
    typed = [float(Decimal(low) + i * Decimal(step)) for i in range(count)]
    assert sorted(trial.params["x"] for trial in optimizer.ask_batch(count)) == typed
    sums = [float(low) + i * float(step) for i in range(count)]
    assert [optimizer.add({"x": x}, 1.0).params["x"] for x in sums] == typed
    assert optimizer.best().params["x"] in typed


def test_a_step_without_a_decimal_form_reaches_the_end():
    batch = make({"x": Float(0, 1, step=1 / 3)}).ask_batch(4)
    assert sorted(trial.params["x"] for trial in batch) == [0, 1 / 3, 2 / 3, 1]


def test_an_ordered_choice_learns_from_its_neighbours():
    sizes = ["xs", "s", "m", "l", "xl", "xxl", "huge"]
    optimizer = make({"size": Choice(sizes, ordered=True)})
    for i in (0, 2, 4, 6):
        optimizer.add({"size": sizes[i]}, i, sem=0.01)
    means = [p.mean for p in optimizer.predict([{"size": size} for size in sizes[1::2]])]
    assert means == pytest.approx([1, 3, 5], abs=0.5)


@pytest.mark.parametrize("algorithm", ["auto", *PAPER])
def test_a_parameter_is_present_just_when_it_is_active(algorithm):
    optimizer = drive(make(NESTED, algorithm=algorithm, budget=14), lambda p: score(p) - 3, 14)
    for p in points(optimizer):
        assert ("depth" in p) == (p["booster"] != "linear")
        assert ("drop" in p) == (p["booster"] == "dart")
        assert ("rate" in p) == (p.get("drop") is True)
    assert len({len(p) for p in points(optimizer)}) > 1
    assert copy.copy(optimizer).ask() == pickle.loads(pickle.dumps(optimizer)).ask()
    assert len(optimizer.trials) == 14


def test_inactive_values_are_dropped_and_tables_round_trip():
    optimizer = drive(make(NESTED), score, 10)
    trial = optimizer.add({"booster": "linear", "eta": 0.1, "depth": np.nan, "drop": True}, 0.0)
    assert trial.params == {"booster": "linear", "eta": 0.1}
    table = pd.DataFrame(optimizer.records())
    assert optimizer.predict(table) == optimizer.predict(points(optimizer))
    with pytest.raises(ValueError, match=r"missing parameters \['depth'\]"):
        optimizer.add({"booster": "tree", "eta": 0.1}, 0.0)


@pytest.mark.parametrize("humidity", [20, 70])
def test_the_other_parameters_are_chosen_for_the_fixed_one(humidity):
    def f(p):
        return -((p["heat"] - p["humidity"] / 100) ** 2)

    optimizer = make({"heat": Float(0, 1), "humidity": Float(0, 100)})
    for heat, wet in np.random.default_rng(0).random((20, 2)) * [1, 100]:
        optimizer.add(point := {"heat": heat, "humidity": wet}, f(point))
    batch = optimizer.ask_batch(3, fixed={"humidity": humidity})
    assert {trial.params["humidity"] for trial in batch} == {humidity}
    assert batch[0].params["heat"] == pytest.approx(humidity / 100, abs=0.03)


def test_every_kind_can_be_fixed():
    fixed = {"booster": "dart", "drop": True, "rate": 0.15, "eta": 0.03}
    optimizer = make(NESTED)
    for _ in range(4):
        for trial in optimizer.ask_batch(3, fixed=fixed):
            assert trial.params.items() > fixed.items()
            optimizer.tell(trial, score(trial.params))
    designs = [{"booster": "linear", "eta": 0.5}, {"booster": "tree", "eta": 0.5, "depth": 2}]
    assert optimizer.ask(designs, fixed={"booster": "linear"}).params == designs[0]


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"size": 1}, "unknown parameter 'size'"),
        ({"depth": 10}, "'depth': 10 is out of range"),
        ({"rate": 0.12}, "off the grid"),
        ({"booster": "tree", "rate": 0.1}, "'rate' is inactive"),
        (["depth"], "fixed must be a dict"),
    ],
)
def test_a_bad_fixed_value_starts_no_trial(fixed, message):
    optimizer = make(NESTED)
    with pytest.raises((ValueError, TypeError), match=message):
        optimizer.ask(fixed=fixed)
    assert optimizer.ask() == make(NESTED).ask()


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"a": Float(0, 1, step=0)}, "'a': step must be positive"),
        ({"a": Float(0, 1, step=1e-20)}, "too fine"),
        ({"a": Choice([1, 2], "yes")}, "ordered must be True or False"),
        ({"a": Int(0, 1, when={"a": 0})}, "circle: 'a' -> 'a'"),
        ({"a": Int(0, 1, when={"b": 0}), "b": Int(0, 1, when={"a": 1})}, "circle"),
        ({"a": Int(0, 1, when={"b": 0})}, "'a': when names the unknown parameter 'b'"),
        ({"a": Int(0, 1, when={"booster": ["forest"]})}, "'forest' is not one of"),
        ({"a": Int(0, 1, when={"booster": []})}, "at least one value"),
        ({"a": Int(0, 1, when={"eta": 0.5})}, "a Float without a step"),
        ({"a": Int(0, 1, when="booster")}, "when must map"),
    ],
)
def test_a_bad_space_is_named(more, message):
    with pytest.raises(ValueError, match=message):
        make(NESTED | more)
