"""Tables in: people's files, our own records, and other libraries' numbers."""

import io
import math
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import torch

from botorch_gpei import Choice, Float, Int, Optimizer
from botorch_gpei.loop.space.space import Space

LAB = {"temp": Float(20, 90), "runs": Int(1, 2000), "solvent": Choice(["water", "Ethyl acetate"])}
ROW = {"temp": 25.5, "runs": 3, "solvent": "water"}
MIXED = {
    "state": Float(0, 0.3),
    "kind": Choice(["a", None, 2, 0.1, "7"]),
    "on": Choice([False, True], when={"kind": ["a", None]}),
    "rate": Float(0, 1, step=0.05, when={"on": True}),
    "cost": Int(1, 9),
}
NAMED = {"direction": {"cost": "minimize", "y": "maximize"}, "outcome_constraints": ["z <= 2"]}


def make(space=LAB, **options):
    return Optimizer(space, **{"direction": "maximize", "seed": 0} | options)


def csv(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


def through_a_file(records, **options):
    text = pd.DataFrame(records).to_csv(index=False)
    return csv(text, **options)


@pytest.mark.parametrize(
    "carry",
    [
        list,
        pd.DataFrame,
        lambda records: pd.DataFrame(records).convert_dtypes(),
        lambda records: pd.DataFrame(records).set_index("number"),
        through_a_file,
        lambda records: through_a_file(records, dtype=str, keep_default_na=False),
    ],
)
@pytest.mark.parametrize("named", [False, True])
def test_our_records_are_read_back_whole(carry, named, tmp_path):
    options = NAMED if named else {}
    source, rng = make(MIXED, **options), np.random.default_rng(0)
    for i in range(30):
        y = rng.normal() if i != 5 else math.inf
        result = {"cost": (y, 0.1), "y": i if i % 2 else None, "z": 1} if named else y
        source.add(Space(MIXED).draw(rng), result, None if named or i % 2 else 0.25)
    source.discard(3)
    source.discard(source.add(Space(MIXED).draw(rng), None))
    asked = source.ask_batch(3, [trial.params for trial in source.trials])
    source.fail(asked[0], "no power, again")
    source.fail(asked[1])
    copy, table = make(MIXED, **options, storage=tmp_path / "run.db"), carry(source.records())
    assert copy.add_table(table) == source.trials == Optimizer.load(tmp_path / "run.db").trials
    assert repr(copy.records()) == repr(source.records())  # the types too
    name, points = "y" if named else None, [trial.params for trial in source.trials]
    assert copy.predict(table, name) == copy.predict(points, name)
    assert copy.ask(table).params in points


def test_cells_are_read_as_people_leave_them():
    table = csv(
        "\ufeffNote, TEMP ,Runs,Solvent ,Yield,State\n"
        'first," 25,5 ","1 250", WATER,"1,234.5",solid\n'
        ",,,,,\n"
        "only a note,,,,,\n"
        "last,3e1,2.0,ethyl\u00a0 acetate,\u22124,liquid\n"
    )
    assert [(t.params, t.value) for t in make().add_table(table, value="yield")] == [
        ({"temp": 25.5, "runs": 1250, "solvent": "water"}, 1234.5),
        ({"temp": 30.0, "runs": 2, "solvent": "Ethyl acetate"}, -4.0),
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"runs": "1,250"}, "row 1, column 'runs': '1,250' is ambiguous: it may be 1250 or 1.25"),
        ({"value": "1.250"}, "row 1, column 'value': '1.250' is ambiguous"),
        ({"value": "41%"}, "row 1, column 'value': '41%' is ambiguous"),
        ({"value": "<0.1"}, "row 1, column 'value': '<0.1' is not a number"),
        ({"value": True}, "row 1, column 'value': True is not a number"),
        ({"temp": None}, "row 1, column 'temp': the cell is empty"),
        ({"temp": "inf"}, "row 1, column 'temp': the value must be a finite"),
        ({"runs": 2.5}, "row 1, column 'runs': the value must be a whole"),
        ({"solvent": "watr"}, "row 1, column 'solvent': 'watr' is not one of"),
        ({"sem": -1}, "row 1, column 'sem'"),
        ({"Temp": 30}, "row 1, column 'temp': it is ambiguous"),
        ({"value.1": 30}, "row 1, column 'value': it is ambiguous"),
        (
            {"state": "pending"},
            "row 1, column 'state': it is pending, but has a result; tell_table",
        ),
    ],
)
@pytest.mark.parametrize("carry", [list, pd.DataFrame])
def test_a_doubtful_cell_is_named_and_no_row_is_added(change, message, carry, tmp_path):
    optimizer = make(storage=tmp_path / "run.db")
    with pytest.raises(ValueError, match=message):
        optimizer.add_table(carry([ROW | {"value": "0,5"}, ROW | {"value": 1} | change]))
    assert optimizer.trials == Optimizer.load(tmp_path / "run.db").trials == []


def test_names_that_differ_only_in_case_must_be_exact():
    optimizer = make({"T": (0, 9), "t": (0, 9), "c": Choice(["Co", "CO", "None"])})
    row = {"T": 1, "t ": 2, "c": "CO", "value": 0}
    assert optimizer.add_table([row])[0].params == {"T": 1, "t": 2, "c": "CO"}
    with pytest.raises(ValueError, match="'co' is ambiguous"):
        optimizer.add_table([row | {"c": "co"}])
    with pytest.raises(ValueError, match="keep_default_na"):
        optimizer.add_table(csv("T,t,c,value\n1,2,None,0"))


def test_what_a_table_lacks_is_said():
    with pytest.raises(ValueError, match=r"no column 'value'.*value="):
        make().add_table([ROW | {"yield": 1}])
    with pytest.raises(ValueError, match="no column 'error'"):
        make().add_table([ROW | {"value": 1}], sem="error")
    with pytest.raises(ValueError, match="sep="):
        make().add_table(csv("temp;runs;solvent;value\n25;3;water;1"))
    with pytest.warns(UserWarning, match="kept as discarded: 1, from row 1"):
        trials = make().add_table([ROW | {"value": 1}, ROW | {"value": "n/a"}])
    assert [trial.state for trial in trials] == ["complete", "discarded"]
    with pytest.warns(UserWarning, match="no column 'z'"):
        (trial,) = make(**NAMED).add_table([ROW | {"EUR": 1, "y": 2}], value={"cost": "eur"})
    assert trial.outcomes == {"cost": 1, "y": 2}


@pytest.mark.parametrize("line", ["0.5,0.25,1,,", "7,3,1,,"])
def test_rows_longer_than_the_header_are_not_misread(line):
    text, optimizer = f"a,b,value,note\n{line}\n{line}", make({"a": (0, 9), "b": (0, 9)})
    with pytest.raises(ValueError, match="index_col=False"):
        optimizer.add_table(csv(text))
    assert optimizer.add_table(csv(text, index_col=False))[0].value == 1


def test_points_that_may_mark_thousands_are_not_passed_in_silence():
    with pytest.raises(ValueError, match="column 'value' was read with decimal points"):
        make({"a": (0, 9)}).add_table(csv("a;value\n0,5;1.250\n2;300", sep=";"))
    assert make({"a": (0, 9)}).add_table([{"a": "0,5", "value": 1.25}])[0].value == 1.25


def test_cells_that_may_be_shifted_are_not_passed_in_silence():
    with pytest.warns(UserWarning, match="index_col=False"):
        make({"a": (0, 9)}).add_table(csv("id,a,value,sem\n1,2,3,0.1,\n2,4,5,0.1,"))


@pytest.mark.parametrize(
    "odd", [np.float32(0.3), torch.tensor(0.3), float(np.float32(0.3)), 0.1 + 0.2, Decimal("0.3")]
)
@pytest.mark.filterwarnings("ignore:1 rows.* equal earlier trials")
def test_rounded_numbers_are_read_as_meant(odd):
    space = {"a": (0, 0.3), "b": Float(0, 1, step=0.001), "c": Choice([0.1, 0.3, None])}
    optimizer, given, meant = make(space), dict.fromkeys("abc", odd), dict.fromkeys("abc", 0.3)
    assert optimizer.add(given, odd).params == meant
    assert optimizer.add(pd.Series(given | {"c": pd.NA}), 1).params == meant | {"c": None}
    assert optimizer.add_table([given | {"value": odd}])[0].params == meant
    assert optimizer.predict(pd.Series(given)) == optimizer.predict(meant)
    trial = optimizer.tell(optimizer.ask([given]), Decimal("1.5"), pd.NA)
    assert (trial.params, trial.value, trial.sem) == (meant, 1.5, None)
    assert optimizer.tell(optimizer.ask(fixed=given), pd.NA).state == "failed"
    with pytest.raises(ValueError, match="out of range"):
        optimizer.add(meant | {"a": 0.300001}, 1)


def test_a_series_holds_named_outcomes():
    trial = make(**NAMED).add(ROW, pd.Series({"cost": 1, "y": pd.NA, "z": Decimal(2)}))
    assert trial.outcomes == {"cost": 1, "z": 2}


def test_candidates_are_converted_once_and_again_when_they_change(monkeypatch):
    optimizer, encoded, encode = make({"x": (0, 1)}), [], Space.encode
    monkeypatch.setattr(Space, "encode", lambda s, p: encoded.append(p) or encode(s, p))

    def ask(candidates):
        encoded.clear()
        return optimizer.discard(optimizer.ask(candidates)).params["x"]

    listed, frame = [{"x": 0.25}], pd.DataFrame({"X": [0.5, None], "note": "a"})
    boxed = [{"x": torch.tensor(0.5)}]
    for candidates, x in ((listed, 0.25), (frame, 0.5)):
        assert ask(candidates) == x and {"x": x} in encoded
        assert ask(candidates) == x and {"x": x} not in encoded
    frame.loc[0, "X"] = 0.75
    assert ask(frame) == 0.75 and ask(listed) == 0.25
    listed[0]["x"] = 1.0
    assert ask(listed) == 1.0 and ask(boxed) == 0.5
    boxed[0]["x"] /= 2
    assert ask(boxed) == 0.25
