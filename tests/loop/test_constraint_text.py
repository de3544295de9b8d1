"""Constraints between parameters, from their text to the suggestions."""

import itertools
import pickle
from dataclasses import replace

import pytest
import torch
from helpers import PAPER, drive, make, points

from botorch_gpei import Choice, Float, Int
from botorch_gpei.loop.space.constraints import Constraints
from botorch_gpei.loop.space.space import Space
from botorch_gpei.search.domain.rules import by_kind

SPACE = {
    "a": Float(0, 1),
    "b": Float(0, 1, step=0.25),
    "n": Int(1, 5),
    "m": Int(0, 6, step=2),
    "size": Choice([16, 64, 32], ordered=True),
    "kind": Choice(["x", "y"]),
}


def allowed(text, params):
    """What the search is told, applied to one point."""
    space = Space(SPACE)
    rules = Constraints([text], space).rules
    problem = replace(space.problem, constraints=rules)
    kinds = zip(("inequality", "equality", "nonlinear"), by_kind(rules), strict=True)
    X = torch.tensor([space.encode(params)], dtype=torch.float64)
    return bool(problem._rules[0].met(X).all()), {k for k, found in kinds if found}


@pytest.mark.parametrize(
    ("text", "kinds"),
    [
        ("a + b <= 1", "inequality"),
        ("(a - 1) / 2 * 4 >= -3 * b - -2**-1 - n**1 / 2**2", "inequality"),
        ("2 - 1 - a - b > 0", "inequality"),
        ("1 < n < m <= 4", "inequality"),
        ("0.5 * n + 3 * b < 2.75", "inequality"),
        ("a + 2 * b == n / 2", "equality"),
        ("-a**2 + 2**n**b >= 1_0e-1 + .5", "nonlinear"),
        ("n * m < 12", "nonlinear"),
        ("size / n / 2 <= 8", "nonlinear"),
        ("size + n >= 34", "inequality"),
        ("a * b <= b <= 0.5", "nonlinear inequality"),
    ],
)
def test_text_means_what_it_means_in_python(text, kinds):
    grid = itertools.product([0, 0.5, 1], [0, 0.25, 0.5, 1], [1, 2, 3, 4], [0, 4, 6], [16, 32, 64])
    verdicts = set()
    for values in grid:
        params = dict(zip(SPACE, values, strict=False))
        verdicts.add(expected := eval(text, {}, params))
        assert allowed(text, params) == (expected, set(kinds.split())), params
    assert verdicts == {False, True}


def test_where_a_side_is_undefined_the_constraint_is_broken():
    assert [allowed("(a - 0.5) ** 0.5 <= 1", {"a": a})[0] for a in (0.4, 0.6)] == [False, True]


def test_a_long_sum_is_not_deep():
    assert allowed("+".join(["a"] * 4000) + "<=2000", {"a": 0.5}) == (True, {"inequality"})
    assert not allowed("+".join(["a*a"] * 2000) + "<=499", {"a": 0.5})[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a + c <= 1", "unknown parameter 'c'"),
        ("kind <= 1", "not numbers"),
        ("abs(a) <= 1", "only arithmetic"),
        ("open('made', 'w') <= a", "only arithmetic"),
        ("a.real <= 1", r"unexpected '\.'"),
        ("a[0] <= 1", "only arithmetic"),
        ("a <= 1 & b <= 1", "write and"),
        ("a != 1", "without a step"),
        ("a ^ 2 <= 1", r"power as \*\*"),
        ("a = 1", "equality as =="),
        ("`a <= 1", "backtick"),
        ("(a <= 1", "ends too early"),
        ("a <=", "ends too early"),
        ("", "ends too early"),
        ("a + b", "compares nothing"),
        ("a - a <= 1", "depends on no name"),
        ("a / 0 <= 1", "divides by zero"),
        ("a <= 9 ** 9 ** 9", "too large"),
        ("a * b <= 1e999", "too large"),
        ("a * b == 0.5", "equality must be linear"),
        pytest.param("a" + " " * 10_000 + "<= 1", "limit is 10,000", id="long"),
        pytest.param("(" * 4000 + "a" + ")" * 4000 + "<= 1", "nested too deeply", id="brackets"),
        pytest.param("-" * 9000 + "a <= 1", "nested too deeply", id="signs"),
        pytest.param("a**" * 3000 + "a <= 1", "nested too deeply", id="powers"),
        ("a + b >= 3", r"a \+ b >= 3"),
        ("a * b >= 3", r"a \* b >= 3"),
        (lambda p: True, "must hold texts"),
    ],
)
def test_a_bad_constraint_is_named_and_changes_nothing(text, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises((ValueError, TypeError), match=message) as caught:
        make(SPACE, parameter_constraints=[text], storage="run.db")
    assert not list(tmp_path.iterdir()) and len(str(caught.value)) < 500


def test_one_text_is_not_a_list():
    with pytest.raises(TypeError, match="list of texts"):
        make(SPACE, parameter_constraints="a <= 1")


@pytest.mark.parametrize("algorithm", ["auto", PAPER[2]])
def test_every_suggestion_obeys(algorithm):
    space = dict.fromkeys(["lambda", "wax %", "o`il"], Float(0, 100, step=2.5)) | SPACE
    texts = ["lambda + `wax %` + `o``il` == 100", "n * size <= 64", "n < m", "a + b <= 0.5"]
    optimizer = make(space, parameter_constraints=texts, algorithm=algorithm, budget=8)
    drive(optimizer, lambda p: p["lambda"] / 100 + p["n"] + p["a"], 6)
    optimizer = pickle.loads(pickle.dumps(optimizer))
    optimizer.ask_batch(2, fixed={"wax %": 12.5, "n": 3})
    for p in points(optimizer):
        assert p["lambda"] + p["wax %"] + p["o`il"] == 100 and p["a"] + p["b"] <= 0.5 + 1e-9
        assert p["n"] * p["size"] <= 64 and p["n"] < p["m"]


@pytest.mark.parametrize(
    ("text", "most"), [("a + b <= 0.3", 3), ("a + b < 0.4", 3), ("a*a + b <= 0", 0)]
)
def test_rounding_takes_no_point_from_the_edge_of_a_grid(text, most):
    optimizer = make(dict.fromkeys("ab", Float(0, 1, step=0.1)), parameter_constraints=[text])
    expected = {(i / 10, j / 10) for i in range(4) for j in range(4) if i + j <= most}
    assert {tuple(trial.params.values()) for trial in optimizer.ask_batch(12)} == expected


@pytest.mark.filterwarnings("ignore:trial .* breaks the constraint")
def test_points_that_break_a_constraint():
    optimizer = make({"a": (0, 1), "b": (0, 1)}, parameter_constraints=["0.5 <= a + b <= 1"])
    inside, outside = {"a": 0.3, "b": 0.3}, {"a": 0.9, "b": 0.9}
    optimizer.add(outside, 9.0)
    optimizer.add(inside, 1.0)
    assert optimizer.best().params == optimizer.ask([outside, inside]).params == inside
    with pytest.raises(ValueError, match=r"breaks the constraint '0.5 <= a \+ b <= 1'"):
        optimizer.ask(fixed=outside)
    with pytest.raises(ValueError, match=r"candidates.*constraint"):
        optimizer.ask([outside])
    assert len(optimizer.trials) == 3
    with pytest.raises(ValueError, match=r"fixed=\{'a': 0.9\}.*a \+ b"):
        make(SPACE, parameter_constraints=["a + b <= 0.5"]).ask(fixed={"a": 0.9})


def test_a_constraint_on_an_inactive_parameter_does_not_apply():
    space = {"on": Choice([False, True]), "a": Float(0, 1), "n": Int(2, 4, when={"on": True})}
    optimizer = make(space, parameter_constraints=["a + n <= 2.5"])
    assert optimizer.ask(fixed={"on": False, "a": 0.9}).params == {"on": False, "a": 0.9}
    assert all(t.params["a"] <= 0.5 + 1e-9 for t in optimizer.ask_batch(4, fixed={"on": True}))
