"""Files and tables that could be misread, doubled or overwritten."""

import itertools
import math
import pickle
import sqlite3
import subprocess
import sys
from contextlib import closing

import openpyxl
import pytest

from botorch_gpei import Choice, Optimizer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def make(space=None, **options):
    return Optimizer(space or {"x": (0.0, 100.0)}, direction="maximize", seed=0, **options)


@pytest.mark.parametrize(
    ("title", "footer", "kept"),
    [
        ("Plate 1", None, True),
        ("Plate1", None, True),
        ("trials", "Checked twice, page &P", True),
        ("trials", "Batch7 &P", True),
        ("Tabelle1", None, False),
        ("trials", "Page &P", False),
    ],
)
def test_a_workbook_with_typed_words_is_kept(title, footer, kept, tmp_path):
    optimizer = make()
    optimizer.ask()
    optimizer.write_table(path := tmp_path / "a.xlsx")
    book = openpyxl.load_workbook(path)
    book.active.title, book.active.oddFooter.center.text = title, footer
    book.save(path)
    if kept:
        with pytest.raises(FileExistsError):
            optimizer.write_table(path)
    else:
        assert optimizer.write_table(path)


@pytest.mark.parametrize("form", ['0.0" wt%"', '0.0"%"', r"0.0\ \%", "0.0_%"])
def test_a_percent_sign_that_is_only_shown_does_not_scale(form, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["x", "value"])
    book.active.append([45, 1])
    book.active["A2"].number_format = form
    book.save(path := tmp_path / "a.xlsx")
    assert make().add_table(path)[0].params == {"x": 45}


def test_a_text_too_long_for_a_cell_is_refused(tmp_path):
    optimizer = make({"prompt": Choice(["a" * 32_768, "b" * 32_768])})
    optimizer.ask()
    with pytest.raises(ValueError, match="32,767 characters"):
        optimizer.write_table(tmp_path / "a.xlsx")
    assert not [*tmp_path.iterdir()]


def test_the_runs_own_sheet_is_not_added(tmp_path):
    optimizer = make()
    optimizer.ask()
    optimizer.write_table(path := tmp_path / "a.xlsx")
    book = openpyxl.load_workbook(path)
    book.active["C2"] = 3.5
    book.save(path)
    with pytest.raises(ValueError, match="tell_table"):
        optimizer.add_table(path)
    assert len(optimizer.trials) == 1
    assert make().add_table(path)[0].value == 3.5  # for another run, it is a table like any other


@pytest.mark.parametrize(
    ("method", "limit"), [("add_table", 10**6), ("add_related", 10**5), ("ask", 10**6)]
)
def test_an_endless_iterator_is_refused(method, limit):
    rows = itertools.repeat({"x": 1.0, "value": 2.0}, limit + 50)
    with pytest.raises(ValueError, match=f"more than {limit:,} rows"):
        getattr(make(), method)(rows)
    assert len([*rows]) == 49


def test_an_unnamed_related_run_that_has_grown_replaces_itself():
    rows = [{"x": float(x), "value": x % 7} for x in range(30)]
    optimizer = make()
    names = [optimizer.add_related(part) for part in (rows[:10], rows[:12], rows[15:], rows[:13])]
    assert names == ["run 1", "run 1", "run 2", "run 1"]


def test_reading_a_related_run_keeps_the_locks_of_an_open_connection(tmp_path):
    earlier = make(storage=(path := tmp_path / "run.db"))
    for x, value in itertools.pairwise(range(5)):
        earlier.add({"x": x}, value)
    visit = "import sqlite3, sys; db = sqlite3.connect(sys.argv[1]); "
    visit += "db.execute('SELECT * FROM run').fetchall(); db.close()"
    with closing(sqlite3.connect(path)) as notebook:
        notebook.execute("SELECT * FROM trials").fetchall()
        make().add_related(path)
        subprocess.run([sys.executable, "-Sc", visit, path], check=True)
        assert (tmp_path / "run.db-wal").exists()  # a visitor that sees no lock deletes the log


def test_a_table_that_comes_again_adds_only_its_new_rows():
    rows = [{"x": x % 5, "value": x / 7} for x in range(10)]
    opt = make()
    opt.add_table(rows[:6])
    assert opt.add_table(rows[:6]) == []
    assert [trial.number for trial in opt.add_table(rows)] == [6, 7, 8, 9]
    assert [trial.value for trial in opt.trials] == [row["value"] for row in rows]


@pytest.mark.parametrize(
    "days", [([0, 1, 1, 1, 1], [0, 1, 1, 1, 1]), ([1, 2, 3, 4, 5], [1, 2, 3, 5, 4])]
)
def test_replicates_that_agree_by_chance_are_kept(days):
    opt = make()
    for day in days:
        assert len(opt.add_table([{"x": x, "value": y} for x, y in enumerate(day)])) == 5


@pytest.mark.parametrize("separator", ["\t", "|", ","])
def test_a_point_that_may_mark_thousands_is_not_guessed(separator, tmp_path):
    (path := tmp_path / "old.csv").write_text("x,value\n1,870\n2,1.250".replace(",", separator))
    with pytest.raises(ValueError, match="decimal"):
        make().add_table(path)
    assert make().add_table(path, decimal=",")[1].value == 1250


def test_records_may_have_a_choice_that_was_dropped_but_no_typo():
    old = make({"solvent": Choice(["water", "acetone"])})
    for solvent in ("water", "acetone"):
        old.add({"solvent": solvent}, 1.0)
    opt = make({"solvent": Choice(["water", "ethanol"])})
    with pytest.raises(ValueError, match=r"'watr'.*'water'"):
        opt.add_table([old.records()[0] | {"solvent": "watr"}])
    assert opt.add_table(old.records())[1].params == {"solvent": "acetone"}


@pytest.mark.parametrize(
    ("choice", "cell", "same"),
    [
        ("c1ccncc1", "C1CCNCC1", False),
        ("Cc1ccccc1Cl", "CC1CCCCC1Cl", False),
        ("CO", "Co", False),
        ("CoCl2", "COCl2", False),
        ("water", "Water", True),
        ("thf", "THF", True),
        ("NaCl", "nacl", True),
        ("No", "NO", True),
        ("ResNet101", "resnet101", True),
    ],
)
def test_case_is_ignored_unless_it_may_tell_substances_apart(choice, cell, same):
    opt, rows = make({"part": Choice([choice, "other"])}), [{"part": cell, "value": 1}]
    if same:
        assert opt.add_table(rows)[0].params == {"part": choice}
    else:
        with pytest.raises(ValueError, match=f"{cell}.*{choice}"):
            opt.add_table(rows)


def test_a_text_among_the_results_is_kept(tmp_path):
    opt = make(storage=tmp_path / "run.db")
    opt.tell(opt.ask(), {"value": 1.0, "checkpoint": "run7.pt", "x": "=1+1"})
    opt.tell_table([{"number": 0, "value": 2.0}], amend=True)
    opt.amend(0, 3.0)
    for each in (opt, Optimizer.load(tmp_path / "run.db"), pickle.loads(pickle.dumps(opt))):
        assert each.trials[0].texts == {"checkpoint": "run7.pt", "x": "=1+1"}
        assert each.records()[0].items() >= {("checkpoint", "run7.pt"), ("texts.x", "=1+1")}
        assert each.trials[0].outcomes == {"value": 3.0}


def slope(name="value"):
    return [{"x": x, name: x} for x in range(0, 101, 5)]


def test_a_related_table_follows_a_corrected_direction(tmp_path):
    make(storage=tmp_path / "run.db").add_related(slope())
    opt = Optimizer({"x": (0.0, 100.0)}, direction="minimize", storage=tmp_path / "run.db")
    assert opt.ask().params["x"] < 10


def related_to(direction, name, **options):
    old = Optimizer({"x": (0, 100)}, direction={name: "maximize", **options.pop("more", {})})
    old.add_table([row | {"cost": -row["x"]} for row in slope(name)])
    opt = Optimizer({"x": (0, 100)}, direction=direction, seed=0, **options)
    opt.add_related(old, "old")
    for x in (10, 40, 50, 90):
        opt.add({"x": x}, {"yield": x, "impurity": x})
    return opt


def test_related_outcomes_match_by_name():
    ours, cost = {"yield": "maximize"}, {"cost": "minimize"}
    assert related_to(ours, "Yield", more=cost).weights()["related"]["old"] > 0.5
    opt = related_to(ours, "impurity", outcome_constraints=["impurity <= 60"])
    assert math.isnan(opt.weights("yield")["related"]["old"])
    assert abs(opt.weights("impurity")["related"]["old"]) > 0.5
    with pytest.raises(ValueError, match=r"Yield \(%\).*'yield'"):
        related_to(ours, "Yield (%)", more=cost)
