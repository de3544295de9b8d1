"""Constraints as people state them, against the same rule written in Python."""

from itertools import combinations, product

import pytest
from helpers import QUIET, drive, make, points
from torch.overrides import TorchFunctionMode

from botorch_gpei import Choice, Float, Int, maximize

FINITE = {
    "solvent": Choice(["water", "THF", None]),
    "base": Choice(["NaH", "K2CO3"], when={"solvent": ["water", "THF"]}),
    "n": Int(1, 4),
    "size": Choice([10, 30, 60]),
}
EVERYTHING = [
    {name: value for name, value in zip(FINITE, values, strict=True) if value != ""}
    for values in product(["water", "THF", None], ["NaH", "K2CO3", ""], range(1, 5), [10, 30, 60])
    if (values[0] is None) == (values[1] == "")
]
RULES = {
    'not (solvent == "water" and base == "NaH")': lambda p: (
        (p["solvent"], p.get("base")) != ("water", "NaH")
    ),
    "n != 3 or size <= 10": lambda p: p["n"] != 3 or p["size"] <= 10,
    "solvent != None and n * size != 60": lambda p: p["solvent"] and p["n"] * p["size"] != 60,
    "(n == 1 and size > 10) or (n > 2 and 'THF' == solvent)": lambda p: (
        (p["n"] == 1 and p["size"] > 10) or (p["n"] > 2 and p["solvent"] == "THF")
    ),
    "not not 1 < n < 4 or not (size + n) * 2 >= 60": lambda p: 1 < p["n"] < 4 or p["size"] == 10,
    "size + 10 * n == 70": lambda p: p["size"] + 10 * p["n"] == 70,
}


@pytest.mark.parametrize("text", RULES)
def test_a_finite_space_is_exactly_what_the_rule_allows(text):
    asked = make(FINITE, parameter_constraints=[text]).ask_batch(len(EVERYTHING))
    assert {repr(t.params) for t in asked} == {repr(p) for p in EVERYTHING if RULES[text](p)}


SOLVENTS = {
    "s0": Choice(["water", "THF", None]),
    "s1": Choice([None, "DMF", "water", 1]),
    "s2": Choice(["THF", "water"], when={"s0": "water"}),
}


@pytest.mark.parametrize(
    ("text", "rule"),
    [
        ("s0 != s1", lambda a, b, c: a != b),
        ("s1 == s0", lambda a, b, c: a == b),
        ("s0 != s1 != s2", lambda a, b, c: a != b != c),
        ("not (s0 == s1) or s0 == None", lambda a, b, c: a != b or a is None),
        ("s0 == s1 or s0 == s2", lambda a, b, c: a == b or c != "THF"),
    ],
)
def test_two_choices_are_compared_by_their_values(text, rule):
    every = product(SOLVENTS["s0"].choices, SOLVENTS["s1"].choices, ["THF", "water", ""])
    allowed = {(a, b, c) for a, b, c in every if (a == "water") == bool(c) and rule(a, b, c)}
    asked = make(SOLVENTS, parameter_constraints=[text]).ask_batch(16)
    assert {(t.params["s0"], t.params["s1"], t.params.get("s2", "")) for t in asked} == allowed


def test_all_different_choices_beside_a_real():
    slots = [f"s{i}" for i in range(8)]
    space = dict.fromkeys(slots, Choice([*"abcdefgh"])) | {"x": Float(0, 1)}
    rules = [f"{a} != {b}" for a, b in combinations(slots, 2)]
    optimizer = drive(make(space, parameter_constraints=rules), lambda p: p["x"], 12)
    orders = {"".join(p[slot] for slot in slots) for p in points(optimizer)}
    assert len(orders) > 6 and {"".join(sorted(order)) for order in orders} == {"abcdefgh"}


class LargestTensor(TorchFunctionMode):
    size = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.size = max(self.size, result.numel() if hasattr(result, "numel") else 0)
        return result


@pytest.mark.parametrize("top", [1000, 100_000])
def test_a_long_list_of_pairs_is_searched_whole_in_little_memory(top):
    pairs = {(5 + 7 * i, 997 - 3 * i) for i in range(20)}
    text = " or ".join(f"(n == {n} and m == {m})" for n, m in sorted(pairs))
    with LargestTensor() as largest:
        optimizer = make(dict.fromkeys("nm", Int(0, top)), parameter_constraints=[text])
    assert 0 < largest.size < 3 * 1001**2  # the list of points; not that times the terms
    assert {(t.params["n"], t.params["m"]) for t in optimizer.ask_batch(40)} == pairs


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("rule", ["heat <= 80", "heat ** 2 <= 6400", "heat == 80"])
def test_a_limit_applies_only_where_the_other_side_fails(rule, seed):
    space = {"stages": Int(1, 4), "heat": Float(20, 100)}
    optimizer = make(space, parameter_constraints=[f"stages != 3 or {rule}"], seed=seed)
    drive(optimizer, lambda p: p["heat"] / 100 - abs(p["stages"] - 3), 25)
    assert optimizer.best().params == pytest.approx({"stages": 3, "heat": 80}, abs=0.5)
    hot = {p["stages"] for p in points(optimizer) if p["heat"] > 80 + 1e-9}
    assert hot and 3 not in hot


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a <= 0.2 or b <= 0.2", "only one side of an 'or'"),
        ("a != 0.5", "without a step"),
        ("c == 'z'", "'z' is not one of"),
        ("c != d", "no choice in common"),
        ("c < d", "not numbers"),
        ("c == x", "unknown parameter 'x'.*quotes"),
        ("c < 'x'", "needs a Choice, and == or !="),
        ("a == 'x'", "needs a Choice"),
        ("c == 'x' and a", "compares nothing"),
        ("(a > 0) + (b > 0) <= 1", "0/1 Int"),
        ("not " * 60 + "a > 0", "nested too deeply"),
        ("(a > 0 and " * 60 + "a > 0" + ")" * 60, "nested too deeply"),
        ("c == 'x' and c == 'y'", "no point"),
    ],
)
def test_a_refusal_names_its_cause(text, message):
    space = {"a": (0, 1), "b": (0, 1), "c": Choice(["x", "y"]), "d": Choice(["u", "v"])}
    with pytest.raises(ValueError, match=message):
        make(space, parameter_constraints=[text])


def test_the_words_of_logic_are_still_good_names():
    space = dict.fromkeys(["not", "and", "or"], Float(0, 1))
    optimizer = make(space, parameter_constraints=["not + and <= or and not not >= 0.2"])
    for trial in optimizer.ask_batch(5):
        p = trial.params
        assert p["not"] + p["and"] <= p["or"] and p["not"] < 0.2


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("wanted", [True, False])
def test_an_absent_part_counts_as_nothing(wanted, seed):
    space = {"resin": Float(0, 100), "filler": Float(0, 100), "use": Choice([False, True])}
    space["additive"] = Float(3, 5, when={"use": True})
    optimizer = make(space, parameter_constraints=["resin + filler + additive == 100"], seed=seed)
    drive(optimizer, lambda p: (p["use"] == wanted) - ((p["resin"] - 70) / 50) ** 2, 20)
    optimizer.ask_batch(20)
    for p in points(optimizer):
        assert p["resin"] + p["filler"] + p.get("additive", 0) == pytest.approx(100, abs=1e-9)
    best = optimizer.best().params
    assert best["use"] == wanted and best["resin"] == pytest.approx(70, abs=3)


def test_optional_layers_keep_to_their_total_and_are_not_forced_in():
    space = {"layers": Int(1, 3), "w1": Int(16, 512), "w2": Int(16, 512, when={"layers": [2, 3]})}
    space["w3"] = Int(16, 512, when={"layers": 3})
    optimizer = make(space, parameter_constraints=["w1 + w2 + w3 <= 300", "w2 >= 2 * w1"])
    drive(optimizer, lambda p: p["w1"], 25)
    assert max(p["w1"] + p.get("w2", 0) + p.get("w3", 0) for p in points(optimizer)) <= 300
    assert optimizer.best().params == {"layers": 1, "w1": 300}


def test_choices_sum_with_each_other_and_with_reals():
    space = dict.fromkeys("abc", Choice([10, 20, 50, 70])) | {"rest": Float(0, 25)}
    for text, names in (("a + b + c == 100", "abc"), ("a + b + rest == 100", ["a", "b", "rest"])):
        optimizer = drive(make(space, parameter_constraints=[text]), lambda p: p["a"], 12)
        assert [sum(p[n] for n in names) for p in points(optimizer)] == pytest.approx([100] * 12)
        assert optimizer.best().params["a"] == 70


@pytest.mark.parametrize("text", ["a + b - c == 0", "a + b == c", "c - a - b >= 0", "c >= a + b"])
def test_rounding_does_not_depend_on_how_a_rule_is_written(text):
    space, point = dict.fromkeys("abc", Float(0, 1)), {"a": 0.1, "b": 0.2, "c": 0.3}
    optimizer = maximize(
        lambda p: 0, space, 1, first=[point], parameter_constraints=[text], **QUIET
    )
    assert optimizer.best().params == optimizer.ask(fixed=point).params == point


@pytest.mark.parametrize("tie", ["when", "x{0} <= on{0}", "on{0} == 1 or x{0} == 0"])
@pytest.mark.parametrize("switch", [Int(0, 1), Choice([True, False])])
def test_at_most_3_of_12_parts(tie, switch):
    conditional = tie == "when"
    parts = range(12)
    space = {f"on{i}": switch for i in parts}
    space |= {f"x{i}": Float(0, 1, when={f"on{i}": 1} if conditional else None) for i in parts}
    amounts, switches = (" + ".join(f"{name}{i}" for i in parts) for name in ("x", "on"))
    rules = [f"{amounts} == 1", f"1 <= {switches} <= 3"]
    rules += [] if conditional else [tie.format(i) for i in parts]
    optimizer = make(space, parameter_constraints=rules)
    drive(optimizer, lambda p: sum(i * p.get(f"x{i}", 0) for i in parts), 30)
    for p in points(optimizer):
        used = [x for i in parts if (x := p.get(f"x{i}", 0)) > 0]
        assert len(used) <= 3 and sum(used) == pytest.approx(1)
    assert optimizer.best().mean > 10
