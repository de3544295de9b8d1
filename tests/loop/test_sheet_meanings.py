"""A row means what the person meant, or gets an error that names the doubt."""

import shutil

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import QUIET, make, points, states
from openpyxl.styles import Font
from sheet_helpers import LAB, add_column, edit, endings, fill, plate, rename, rows_of, save

from botorch_gpei import Choice, Float, Int, Optimizer, maximize
from botorch_gpei.loop.tables import reading


def written(path, space, count, **options):
    optimizer = make(space, **options)
    optimizer.ask_batch(count)
    optimizer.write_table(path)
    return optimizer


def weighed(optimizer, name="température"):
    return [round(trial.params[name] + 0.13, 2) for trial in optimizer.trials]


@endings
def test_an_amount_is_kept_before_its_result(ending, tmp_path):
    optimizer = plate(path := tmp_path / f"plate.{ending}", storage=(run := tmp_path / "run.db"))
    asked = optimizer.trials[0]
    (trial,) = optimizer.tell_table(fill(path, température=[31.85]))
    assert (trial.state, trial.params) == ("pending", asked.params | {"température": 31.85})
    assert optimizer.tell_table(path) == []
    optimizer = Optimizer.load(run)
    optimizer.ask()
    optimizer.write_table(path)
    assert float(rows_of(path)[1][1]) == 31.85
    assert optimizer.tell(asked, 1.0).params["température"] == 31.85


def test_an_older_copy_does_not_take_back_an_amount_in_silence(tmp_path):
    optimizer = plate(path := tmp_path / "plate.csv", storage=tmp_path / "run.db")
    planned = optimizer.trials[0].params
    stale = shutil.copy(path, tmp_path / "stale.csv")
    optimizer.tell_table(fill(path, température=[31.85]))
    optimizer = Optimizer.load(tmp_path / "run.db")
    with pytest.warns(UserWarning, match="row 2 has amounts that were since changed"):
        assert optimizer.tell_table(stale) == []
    with pytest.raises(ValueError, match=r"row 2: trial 0 was changed .* to 31.85; amend=True"):
        optimizer.tell_table(fill(stale, value=[5]))
    with pytest.warns(UserWarning, match="undone in trial 0: température 31.85 ->"):
        assert optimizer.tell_table(stale, amend=True)[0].params == planned


def test_amending_from_an_older_copy_says_what_it_undoes(tmp_path):
    optimizer = plate(path := tmp_path / "plate.csv", storage=tmp_path / "run.db")
    optimizer.tell_table(fill(path, value=[211, 20]))
    optimizer.amend(0, 21.1)
    with pytest.warns(UserWarning, match=r"undone in trial 0: value 21.1 -> 211.0$"):
        Optimizer.load(tmp_path / "run.db").tell_table(fill(path, value=[211, 22]), amend=True)


def test_a_row_without_a_result_may_add_to_a_finished_trial(tmp_path):
    optimizer = plate(path := tmp_path / "plate.csv")
    optimizer.tell(0, 5.0)
    optimizer.fail(1)
    add_column(path, "mass", [1.5, 2.5, 3.5])
    with pytest.warns(UserWarning, match="row 4 has no result yet, so its mass was not recorded"):
        told = optimizer.tell_table(path, columns={"mass": "mass"})
    assert [trial.outcomes for trial in told] == [{"value": 5, "mass": 1.5}, {"mass": 2.5}]
    fill(path, température=[31.85], mass=[None] * 3)
    with pytest.raises(ValueError, match="trial 0 was told with température"):
        optimizer.tell_table(path)
    (trial,) = optimizer.tell_table(path, amend=True)
    assert (trial.params["température"], trial.value) == (31.85, 5)


def test_what_is_passed_over_is_named(tmp_path):
    space = {"use": Choice([False]), "x": (0, 9), "dose": Float(0, 9, when={"use": False})}
    space |= {"on": Choice(["no", "yes"]), "extra": Float(0, 9, when={"on": "yes"})}
    optimizer = make(space)
    optimizer.ask_batch(3, fixed={"on": "no"})
    optimizer.write_table(path := tmp_path / "plate.csv")
    fill(path, value=[1, None, 2], extra=[4, None, 0])
    edit(path, lambda rows: rows[2].__setitem__(3, "not run"))
    edit(path, lambda rows: rows.extend([[None, *rows[2][1:]], ["mean", *[None] * 5, 1.5]]))
    edit(path, lambda rows: rows.append(["room temperature", 21.5]))
    with pytest.warns(UserWarning) as caught:
        assert [trial.value for trial in optimizer.tell_table(path)] == [1, 2]
    assert sorted(str(caught[0].message).split("; ")) == [
        "row 2 has a value for 'extra', which is inactive there and was not read",
        "row 3 was passed over, since its parameters cannot be read",
        "row 5 was passed over, since it has no number",
        "row 6 (and 1 more) was passed over, since it is no trial",
    ]


@endings
@pytest.mark.parametrize("header", ["température (°C)", "real_température", "temperatur"])
def test_a_renamed_header_with_an_edit_is_an_error(header, ending, tmp_path):
    optimizer = plate(path := tmp_path / f"plate.{ending}")
    rename(fill(path, value=[1], température=[31.85]), "température", header)
    with pytest.raises(ValueError, match=r"no column 'température'.*columns="):
        optimizer.tell_table(path)
    (trial,) = optimizer.tell_table(path, columns={"température": header})
    assert trial.params["température"] == 31.85


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: rename(fill(p, température=[31.85]), "température", "T"), "column 'T'"),
        (lambda p: rename(fill(p, rpm=[7, 7, 7, 7]), "rpm", "speed"), "'speed'.*has the rpm"),
        (lambda p: rename(fill(p, rpm=[777]), "rpm", None), "no header"),
        (lambda p: rename(fill(p, base=["NaH"] * 4), "base", "alkali"), "'alkali'"),
        (lambda p: add_column(p, "rpm, measured", [777]), "'rpm, measured'.*columns="),
        (lambda p: add_column(p, "value 2", [1.1]), "'value 2'.*under 'sem'"),
    ],
)
def test_a_column_that_may_hold_what_was_done_gets_a_warning(change, message, tmp_path):
    optimizer = plate(path := tmp_path / "plate.csv")
    with pytest.warns(UserWarning, match=message):
        optimizer.tell_table(change(fill(path, value=[1])))


def test_columns_that_leave_no_doubt_get_no_warning(tmp_path):
    optimizer = plate(path := tmp_path / "plate.csv")
    planned = points(optimizer)
    add_column(add_column(path, "rpm checked by", ["AB"]), "minutes", [12.5])
    optimizer.tell_table(rename(fill(path, value=[1]), "base", "alkali"))
    optimizer.tell_table([{"number": 1, "value": 2, "seconds": 3.5}])
    assert points(optimizer) == planned and states(optimizer)[:2] == ["complete"] * 2


SPACES = [
    LAB,
    {"température": Float(20, 90)},
    {"température": Float(20, 90), "c": Choice(["a", "b"]), "n": Int(1, 99, when={"c": "a"})},
]


@endings
@pytest.mark.parametrize("space", SPACES)
@pytest.mark.parametrize("gone", [0, 2, 4])
@pytest.mark.parametrize("how", ["as planned", "weighed", "without results"])
def test_rows_that_were_numbered_afresh_are_refused(how, gone, space, ending, tmp_path):
    optimizer = written(path := tmp_path / f"plate.{ending}", space, 6)
    before = optimizer.trials
    fill(path, value=[] if how == "without results" else range(6))
    fill(path, température=weighed(optimizer) if how == "weighed" else [])
    fill(edit(path, lambda rows: rows.pop(gone + 1)), number=range(5))
    for amend in (False, True):
        with pytest.raises(ValueError, match=f"trial {gone} has the recipe of trial {gone + 1}"):
            optimizer.tell_table(path, amend=amend)
    assert optimizer.trials == before
    kept = [number for number in range(6) if number != gone]
    optimizer.tell_table(fill(path, number=kept, value=kept))
    assert [trial.value for trial in optimizer.trials] == [
        n if n in kept else None for n in range(6)
    ]


def test_a_second_plate_that_was_numbered_from_zero_does_not_amend_the_first(tmp_path):
    optimizer = plate(path := tmp_path / "plate.csv")
    optimizer.tell_table(fill(path, value=[1, 2, 3, 4]))
    optimizer.ask_batch(4)
    optimizer.write_table(path)
    optimizer.tell_table(fill(path, value=[5, 6, 7, 8]))
    with pytest.raises(ValueError, match="trial 0 has the recipe of trial 4"):
        optimizer.tell_table(fill(path, number=range(4)), amend=True)


def test_a_recipe_that_was_run_again_is_no_mixup(tmp_path):
    space = {"c": Choice(["a", "b", "c", "d"])}
    optimizer = make(space)
    optimizer.add({"c": "d"}, 9)
    for choice in "abc":
        optimizer.ask(fixed={"c": choice})
    optimizer.write_table(path := tmp_path / "plate.csv")
    told = optimizer.tell_table(fill(path, c="bbd", value=[1, 2, 3]))
    assert [trial.params["c"] for trial in told] == [*"bbd"]


@pytest.mark.parametrize("seed", range(5))
def test_a_crowded_plate_may_be_weighed_row_by_row(seed, tmp_path):
    rng = np.random.default_rng(seed)
    optimizer = make({"x": Float(0, 100), "y": Float(0, 100)})
    planned = rng.normal(50, 0.5, (96, 2))
    rows = [{"x": x, "y": y, "value": None, "state": "pending"} for x, y in planned]
    optimizer.add_table(rows)
    optimizer.write_table(path := tmp_path / "plate.csv")
    done = (planned + rng.normal(0, 0.3, planned.shape)).round(2)
    optimizer.tell_table(fill(path, x=done[:, 0], y=done[:, 1], value=range(96)))
    stored = np.array([[*p.values()] for p in points(optimizer)])
    assert stored == pytest.approx(done, rel=5e-6)  # nearer than that, a cell is the plan rounded


def test_swapped_headers_and_a_column_sorted_alone_are_refused(tmp_path):
    optimizer = written(path := tmp_path / "plate.csv", dict.fromkeys("abc", Float(0, 9)), 6)
    header, *rows = rows_of(fill(path, value=range(6)))
    with pytest.raises(ValueError, match=r"'a' and 'b' .* swapped"):
        optimizer.tell_table(save(path, [["number", "b", "a", *header[3:]], *rows]))
    with pytest.raises(ValueError, match=r"column 'a' .* sorted"):
        optimizer.tell_table(fill(save(path, [header, *rows]), a=sorted(row[1] for row in rows)))


@endings
def test_a_plate_that_was_weighed_row_by_row_has_a_best_recipe(ending, tmp_path):
    space = dict.fromkeys("abc", Float(1, 98, step=0.5))
    rules = ["a + b + c == 100"]
    optimizer = written(path := tmp_path / f"a.{ending}", space, 8, parameter_constraints=rules)
    amounts = {name: weighed(optimizer, name) for name in "abc"}
    optimizer.tell_table(fill(path, value=amounts["a"], **amounts))
    assert optimizer.best().params["a"] == max(amounts["a"])
    assert sum(optimizer.ask().params.values()) == 100


@pytest.mark.parametrize(
    ("separator", "typed"), [(",", ["1,250", "2,125"]), (";", ["1.250", "2.125"])]
)
def test_our_own_decimal_points_settle_no_doubt(separator, typed, tmp_path):
    optimizer = written(path := tmp_path / "plate.csv", {"x": (0, 1)}, 2)
    pd.read_csv(path).assign(value=typed).to_csv(path, index=False, sep=separator)
    for call in (optimizer.tell_table, optimizer.add_table):
        with pytest.raises(ValueError, match=r"ambiguous: it may be 1250 or 1\.25.*decimal="):
            call(path)
    assert [t.value for t in optimizer.tell_table(path, decimal=typed[0][1])] == [1.25, 2.125]


def test_the_point_in_a_label_settles_no_doubt(tmp_path):
    path = save(tmp_path / "a.csv", [["lot", "value"], ["1.10", "1,250"]])
    with pytest.raises(ValueError, match="ambiguous"):
        make({"lot": Choice(["1.10", "1.2"])}).add_table(path)


@pytest.mark.parametrize(
    "choices", [["1.10", "1.1"], ["007", "7", "07"], ["1e3", "1000"], [1, 1.0], ["1.0", "1.00"]]
)
@pytest.mark.parametrize("saved_by", ["pandas", "a spreadsheet", "a German spreadsheet", "xlsx"])
def test_a_choice_that_was_saved_as_a_number_is_the_planned_one(choices, saved_by, tmp_path):
    optimizer = make({"c": Choice(choices)})
    asked = [optimizer.ask(fixed={"c": choice}).params for choice in choices]
    optimizer.write_table(path := tmp_path / f"plate.{'xlsx' if saved_by == 'xlsx' else 'csv'}")
    frame = pd.DataFrame(rows_of(path)[1:], columns=rows_of(path)[0]).astype({"c": float})
    frame["value"] = 1
    if saved_by == "xlsx":
        frame.to_excel(path, index=False)
    else:
        options = {"sep": ";", "decimal": ","} if "German" in saved_by else {}
        frame.to_csv(
            path, index=False, float_format=None if saved_by == "pandas" else "%g", **options
        )
    assert repr([trial.params for trial in optimizer.tell_table(path)]) == repr(asked)
    assert optimizer.write_table(path) == []


@endings
def test_a_choice_that_looks_like_a_number_can_still_be_edited(ending, tmp_path):
    optimizer = make({"c": Choice(["1.10", "1.1"]), "x": (0, 1)})
    optimizer.ask_batch(2, fixed={"c": "1.10"})
    optimizer.write_table(path := tmp_path / f"plate.{ending}")
    told = optimizer.tell_table(fill(path, c=["1.1"], value=[1, 2]))
    assert [trial.params["c"] for trial in told] == ["1.1", "1.10"]


@pytest.mark.parametrize(("cell", "meanings"), [(None, {}), ("PENDING", {"PENDING": None})])
def test_the_rows_of_a_plan_that_were_never_run_teach_nothing(cell, meanings, tmp_path):
    plan = [
        [x, y, 70 + x + y if (x + 5 * y) % 7 == 0 else cell] for x in range(12) for y in range(12)
    ]
    plan[1][2] = "failed"
    space = dict.fromkeys("xy", Int(0, 11))
    optimizer = make(space, storage=tmp_path / "run.db")
    with pytest.warns(UserWarning, match="kept as discarded: 122, from row 4") as caught:
        optimizer.add_table(save(tmp_path / "a.csv", [[*"xy", "value"], *plan]), meanings=meanings)
    assert len(caught) == 1 and states(optimizer).count("failed") == 1
    alone = make(space)
    alone.add_table([{"x": x, "y": y, "value": value} for x, y, value in plan if value != cell])
    point = {"x": 7, "y": 7}
    assert optimizer.predict(point) == alone.predict(point)
    assert optimizer.predict(point).mean == pytest.approx(84, abs=1)
    resumed = maximize(lambda p: 80, space, 24, storage=tmp_path / "run.db", **QUIET)
    assert len(resumed.trials) == 144 + 2


@endings
@pytest.mark.parametrize("column", range(6))
def test_a_note_under_the_last_row_is_passed_over(column, ending, tmp_path):
    optimizer = plate(path := tmp_path / f"plate.{ending}")
    note = [None] * column + ["checked by AB on 3 May"]
    edit(fill(path, value=[1, 2, 3, 4]), lambda rows: rows.extend([[], note]))
    assert [trial.value for trial in optimizer.tell_table(path)] == [1, 2, 3, 4]
    assert [trial.value for trial in make(LAB).add_table(path)] == [1, 2, 3, 4]
    assert optimizer.predict(path) == optimizer.predict(points(optimizer))


def test_a_note_typed_into_a_text_file_may_have_commas(tmp_path):
    (path := tmp_path / "a.csv").write_text("x,value\n0.5,1\nwet, cold, and done by AB\n")
    with pytest.raises(ValueError, match="row 3"):  # it leaves no cell empty, so it may be data
        make().add_table(path)
    optimizer = plate(path := tmp_path / "plate.csv")
    with fill(path, value=[1]).open("a") as file:
        file.write("wet, cold, dark, late,, rushed, and done by AB\n")
    assert len(optimizer.tell_table(path)) == 1


@endings
def test_cells_that_have_only_a_format_count_for_nothing(ending, tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "MAX_CELLS", 2**14)
    optimizer = plate(path := tmp_path / f"plate.{ending}")
    fill(path, value=[1, 2])
    if ending == "csv":
        lines = path.read_text().splitlines() + [""] * 20
        path.write_text("".join(line + "," * 16_378 + "\r\n" for line in lines))
    else:
        book = openpyxl.load_workbook(path)
        for row in range(1, 2101):
            book.active.cell(row, 16_384).font = Font(bold=True)
        book.save(path)
    assert [trial.value for trial in optimizer.tell_table(path)] == [1, 2]
    assert len(optimizer.write_table(path)) == 2


@endings
@pytest.mark.parametrize(
    "units",
    [
        [[None, "°C", "1/min", None, "%"]],
        [["-", "°C", 1, "-", "g", "-"]],
        [["no.", "°C", None, None, None]],
        [[None, None, None, None, "crude"], [None, "°C", "1/min", None, "%"]],
    ],
)
def test_a_row_of_units_is_named_with_its_remedy(units, ending, tmp_path):
    optimizer = plate(path := tmp_path / f"plate.{ending}")
    header, *rows = rows_of(fill(path, value=[1, 2, 3, 4]))
    save(path, [header, *units, *rows])
    for call in (make(LAB).add_table, optimizer.tell_table):
        for skip in range(len(units)):
            with pytest.raises(ValueError, match=f"holds units, pass over it with skip={skip + 1}"):
                call(path, skip=skip)
        assert len(call(path, skip=len(units))) == 4
