"""The round trip through a spreadsheet, and files as people save them."""

import io
import multiprocessing
import os
import signal
import sqlite3
import zipfile

import openpyxl
import pandas as pd
import pytest
from helpers import make, states
from sheet_helpers import LAB, endings, fill, plate, rows_of, save

from botorch_gpei import Choice, Optimizer, maximize
from botorch_gpei.cli import main
from botorch_gpei.loop.tables import files, workbooks

TRICKY = ["=1+1", "'=1+1", "+a", "-", "@SUM(A1)", " =x", "\t=x", "a,b;=c", 'say "x"', "two\nlines"]
TRICKY += ["\x07", "_x0041_", "007", "7", 7, "", None, "None", "NA", True, "True", "水", -1.5]


@endings
def test_a_filled_sheet_finishes_its_trials_once(ending, tmp_path):
    path, run = tmp_path / f"plate.{ending}", tmp_path / "run.db"
    optimizer = plate(path, storage=run)
    asked = optimizer.trials
    assert rows_of(path)[0] == ["number", *LAB, "value", "run_id"]
    fill(path, value=[21.5, None, "failed", 23], température=[31.85])
    assert [trial.number for trial in optimizer.tell_table(path)] == [0, 2, 3]
    assert states(optimizer) == ["complete", "pending", "failed", "complete"]
    assert optimizer.trials[0].params == asked[0].params | {"température": 31.85}
    assert (optimizer.trials[3].params, optimizer.trials[3].value) == (asked[3].params, 23)
    before = run.read_bytes()
    assert optimizer.tell_table(path) == [] and run.read_bytes() == before
    assert [t.value for t in optimizer.tell_table(fill(path, value=[21.5, 22]))] == [22]
    assert Optimizer.load(run).trials == optimizer.trials


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"value": [1, 2, "x"]}, "row 4, column 'value': 'x' is not a number.*meanings="),
        ({"number": [0, 1, 9]}, "row 4, column 'number': there is no trial"),
        ({"number": [0, 1, None]}, "row 4, column 'number': it is empty"),
        ({"number": [0, 1, 1]}, "row 4: trial 1 .* twice"),
        ({"base": ["NaH", "NaH", "KOH"]}, "row 4, column 'base'"),
        ({"run_id": ["run-0123456789ab"]}, "another run"),
    ],
)
@endings
def test_a_bad_row_leaves_the_run_as_it_was(change, message, ending, tmp_path):
    optimizer = plate(path := tmp_path / f"plate.{ending}", storage=tmp_path / "run.db")
    with pytest.raises(ValueError, match=message):
        optimizer.tell_table(fill(path, **{"value": [1, 2, 3]} | change))
    assert states(optimizer) == states(Optimizer.load(tmp_path / "run.db")) == ["pending"] * 4


def test_another_runs_records_are_refused_and_our_own_are_taken():
    ours, theirs = make(LAB), make(LAB, seed=1)
    for each in (ours, theirs):
        each.ask_batch(8)
    with pytest.raises(ValueError, match="another run"):
        ours.tell_table(pd.DataFrame(theirs.records()).assign(value=1.0))
    assert len(ours.tell_table(pd.DataFrame(ours.records()).assign(value=1.0))) == 8


def test_a_sheet_is_still_told_after_the_space_has_lost_its_choice(tmp_path):
    optimizer = make({"c": Choice(["a", "b"])}, storage=tmp_path / "run.db")
    optimizer.ask(fixed={"c": "b"})
    optimizer.write_table(path := tmp_path / "plate.csv")
    with pytest.warns(UserWarning, match="outside the space"):
        optimizer = make({"c": Choice(["a", "z"])}, storage=tmp_path / "run.db")
        assert optimizer.tell_table(fill(path, value=[1]))[0].params == {"c": "b"}


def test_a_sheet_adds_late_outcomes_and_corrects_only_when_told_to(tmp_path):
    optimizer = plate(path := tmp_path / "plate.csv", 1, outcome_constraints=["cost <= 3"])
    optimizer.tell_table(fill(path, value=[5]))
    assert optimizer.tell_table(fill(path, cost=[2]))[0].outcomes == {"value": 5, "cost": 2}
    with pytest.raises(ValueError, match=r"trial 0 was told with value=5.0; amend=True"):
        optimizer.tell_table(fill(path, value=[6]))
    assert optimizer.tell_table(path, amend=True)[0].outcomes == {"value": 6, "cost": 2}


@endings
def test_untold_results_are_not_overwritten(ending, tmp_path):
    optimizer = plate(path := tmp_path / f"plate.{ending}")
    optimizer.write_table(path)
    for results in ([1, "<0.1"], [1, 2]):
        with pytest.raises(FileExistsError, match="holds results"):
            optimizer.write_table(fill(path, value=results))
    optimizer.tell_table(path)
    assert [trial.number for trial in optimizer.write_table(path)] == [2, 3]


@endings
def test_text_stays_text_and_reads_back_unchanged(ending, tmp_path):
    optimizer = make({"=name": Choice(TRICKY), "x": (-1, 0)}, direction={"@y": "maximize"})
    asked = [optimizer.ask(fixed={"=name": choice}).params for choice in TRICKY]
    optimizer.write_table(path := tmp_path / f"plate.{ending}")
    if ending == "xlsx":
        sheet = (book := openpyxl.load_workbook(path)).active
        assert {cell.data_type for row in sheet for cell in row} <= {"s", "inlineStr", "n", "b"}
        for row in range(2, len(TRICKY) + 2):
            sheet.cell(row, 4, 1.0)
        book.save(path)
    else:
        texts = [row[1] for row in rows_of(path)[:-1]] + rows_of(path)[0]
        assert not [text for text in texts if text.lstrip()[:1] in tuple("=+-@")]
        fill(path, **{"'@y": [1] * len(TRICKY)})
    assert repr([trial.params for trial in optimizer.tell_table(path)]) == repr(asked)


CLEAN = [({"température": 25.5, "rpm": 1250, "base": "NaH"}, 1234.5)]
CLEAN += [({"température": 31.85, "rpm": 300, "base": "NaH"}, -4.0)]
FORMS = {
    "commas": 'température,rpm,base,value\n25.5,"1,250",NaH,1234.5\n31.85,300,NaH,-4\n',
    "semicolons": "température;rpm;base;value\r\n25,5;1.250;NaH;1.234,5\r\n31,85;300;NaH;-4\r\n",
    "tabs": "Température \tRPM\tbase\tvalue\r25.5\t1250\tnah\t1234.5\r31.85\t300\tNaH\t-4",
    "a title": "Plate 7, Monday\n\n;température;rpm;base;value\n\n;25,5;1250;NaH;1234,5\n;;;;\n"
    ";température;rpm;base;value\n;31,85;300;NaH;-4\n",
    "a hint": "sep=|\ntempérature|rpm|base|value\n25.5|1250|NaH|1234.5|\n31.85|300|NaH|-4|\n",
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "mac_roman", "cp1252"]
)
def test_a_text_file_is_read_as_people_save_it(form, encoding, tmp_path):
    (path := tmp_path / "results.txt").write_bytes(FORMS[form].encode(encoding))
    stated = {} if encoding.startswith("utf-8") else {"encoding": encoding}
    assert [(trial.params, trial.value) for trial in make(LAB).add_table(path, **stated)] == CLEAN


@pytest.mark.parametrize("encoding", ["utf-16", "gb18030", "cp932", "cp950"])
def test_an_encoding_is_never_guessed(encoding, tmp_path):
    (path := tmp_path / "a.csv").write_bytes("水分,value\n中,1\n".encode(encoding))
    optimizer = make({"水分": Choice(["大", "中"])})
    with pytest.raises(ValueError, match=r"CSV UTF-8.*encoding="):
        optimizer.add_table(path)
    for unknown in ("klingon", "hex", 8):
        with pytest.raises(ValueError, match="unknown encoding"):
            optimizer.add_table(path, encoding=unknown)
    assert not optimizer.trials
    assert optimizer.add_table(path, encoding=encoding)[0].params == {"水分": "中"}


def test_padding_and_wide_digits_spoil_nothing(tmp_path):
    (path := tmp_path / "a.csv").write_bytes("é,value,note\n\uff10\uff0e\uff15,2\0,".encode())
    assert [(t.params, t.value) for t in make({"é": (0, 1)}).add_table(path)] == [({"é": 0.5}, 2)]


def test_a_workbook_is_read_as_people_save_it(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("results")
    for row in (["Plate 7"], [], [None, *LAB, "Yield (%)"], [None, "°C", "1/min", None, "%"]):
        sheet.append(row)
    for row in ([None, "25,5", 1250, "NaH", 1234.5], [], [None, 31.85, 300.0, "NaH", "n.d."]):
        sheet.append(row)
    book.save(path := tmp_path / "a.xlsx")
    options = {"columns": {"value": "Yield (%)"}}
    with pytest.raises(ValueError, match=r"row 4.*skip=1"):
        make(LAB).add_table(path, **options)
    options |= {"skip": 1, "meanings": {"N.D.": -4}}
    assert [(t.params, t.value) for t in make(LAB).add_table(path, **options)] == CLEAN
    book.copy_worksheet(sheet)["E5"] = "=1+1"
    sheet["E5"].number_format = "0%"
    book.save(path)
    for name, message in ((None, "sheet="), ("results", "percent"), ("results Copy", "formula")):
        with pytest.raises(ValueError, match=message):
            make(LAB).add_table(path, sheet=name, **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x;value\n1;1.250\n", "ambiguous.*decimal="),
        ("x;value\n0,5;1.250\n0.5;2\n", "ambiguous.*decimal="),
        ("x,value,note\n0,5,1,\n1,2,\n", "row 2 has 4 cells"),
        ('x,value\n1,"2\n0,3\n', "quotes"),
        ("", "empty"),
        ("a,b\n1,2\n", "no column"),
        ("some prose", "no column"),
    ],
)
def test_a_doubtful_file_names_its_cause(text, message, tmp_path):
    (path := tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        make().add_table(path)


def test_text_that_pandas_left_beside_its_numbers_is_doubtful():
    frame = pd.read_csv(io.StringIO("x;value\n0,5;1.250\n"), sep=";", decimal=",")
    with pytest.raises(ValueError, match=r"1250 or 1\.25"):
        make().add_table(frame)
    assert make().add_table(frame, decimal=",")[0].value == 1250


def test_a_missing_cell_is_doubtful_beside_the_choice_none():
    frame = pd.read_csv(io.StringIO("c,value\nNone,1\n"), dtype_backend="numpy_nullable")
    with pytest.raises(ValueError, match="keep_default_na"):
        make({"c": Choice(["None", None])}).add_table(frame)


def test_what_is_too_large_is_refused(tmp_path, monkeypatch):
    (path := tmp_path / "long.csv").write_text("x,value\n" + "0,1\n" * 1_000_001)
    for rows in (path, [{"x": 0, "value": 1}] * 1_000_001):
        with pytest.raises(ValueError, match="1,000,000 rows"):
            make().add_table(rows)
    for module in (files, workbooks):
        monkeypatch.setattr(module, "MAX_BYTES", 2**20)
    with pytest.raises(ValueError, match="larger than the limit of 1 MB"):
        make().add_table(path)
    book = save(tmp_path / "a.xlsx", [["x", "value"], [0, 1]])
    with zipfile.ZipFile(book, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", " " * 2**20)
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        make().add_table(book)


@endings
def test_one_reader_serves_first_candidates_and_predict(ending, tmp_path):
    path = save(tmp_path / f"a.{ending}", [["Ideas"], ["X ", "note"], [0.25, "a"], ["0,75", "b"]])
    points, quiet = [{"x": 0.25}, {"x": 0.75}], {"budget": 2, "progress": False}
    optimizer = maximize(lambda p: p["x"], {"x": (0, 1)}, first=path, **quiet)
    for first in (path, optimizer.records(), [{"X": 0.25}, {"X": 0.75}]):
        again = maximize(lambda p: p["x"], {"x": (0, 1)}, first=first, **quiet)
        assert [trial.params for trial in again.trials] == points
    assert optimizer.predict(path) == optimizer.predict(points, outcome="value")
    assert optimizer.ask(path).params in points


def test_the_untried_rows_of_two_plates_are_candidates():
    one = pd.DataFrame({"x": [0.1, 0.2, 0.3], "value": [1, None, None]})
    both = pd.concat([one, one.assign(x=one.x + 0.5)])
    assert make().ask(both[both.value.isna()]).params["x"] in (0.2, 0.3, 0.7, 0.8)


def test_add_table_warns_of_pending_trials_and_of_doubles():
    optimizer = make()
    rows = [trial.params | {"value": 1.0} for trial in optimizer.ask_batch(2)]
    with pytest.warns(UserWarning, match="2 rows match pending trials.*tell_table"):
        optimizer.add_table(rows)
    with pytest.warns(UserWarning, match="2 rows, from trial 4, equal earlier trials"):
        optimizer.add_table(rows)


@endings
def test_a_campaign_goes_on_from_a_shell(ending, tmp_path, capsys):
    run, path = str(tmp_path / "run.db"), tmp_path / f"plate.{ending}"
    make(storage=run).add({"x": 1}, -0.49)
    assert main(["ask", run, "--out", str(tmp_path / "plate.pdf")]) == 1
    for _ in range(3):
        assert main(["ask", run, "-n", "4", "--out", str(path)]) == 0
        fill(path, value=[-((float(row[1]) - 0.3) ** 2) for row in rows_of(path)[1:]])
        assert main(["ask", run, "--out", str(path)]) == 1
        assert main(["tell", run, str(path)]) == 0
    assert capsys.readouterr().out.endswith("Recorded 4 complete; 0 still pending\n")
    optimizer = Optimizer.load(run)
    assert states(optimizer) == ["complete"] * 13
    assert optimizer.best().params["x"] == pytest.approx(0.3, abs=0.03)


@pytest.mark.parametrize("action", ["sheet", "limits"])
def test_a_kill_inside_the_transaction_leaves_the_state_before(action, tmp_path):
    run, path = tmp_path / "run.db", tmp_path / "plate.csv"
    before = plate(path, storage=run, outcome_constraints=["cost <= 3"]).trials
    fill(path, value=[1, 2, 3, 4], cost=[1, 1, 1, 1])

    def act():
        connect = sqlite3.connect

        def watched(*arguments, **options):
            db = connect(*arguments, **options)
            db.set_trace_callback(
                lambda sql: sql == "COMMIT" and os.kill(os.getpid(), signal.SIGKILL)
            )
            return db

        sqlite3.connect = watched
        if action == "sheet":
            Optimizer.load(run).tell_table(path)
        with pytest.warns(UserWarning):
            make(LAB, storage=run, outcome_constraints=["cost <= 2"])

    (child := multiprocessing.get_context("fork").Process(target=act)).start()
    child.join()
    assert child.exitcode == -signal.SIGKILL
    assert make(LAB, storage=run, outcome_constraints=["cost <= 3"]).trials == before
