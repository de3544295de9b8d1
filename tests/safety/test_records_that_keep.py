"""Files and tables that could be misread, doubled or overwritten."""

import itertools
import sqlite3
import subprocess
import sys
from contextlib import closing

import openpyxl
import pytest

from botorch_gpei import Choice, Optimizer
from botorch_gpei.loop.tables import table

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


@pytest.mark.parametrize("method", ["add_table", "add_related", "ask"])
def test_an_endless_iterator_is_refused(method, monkeypatch):
    monkeypatch.setattr(table, "_MOST_ROWS", 50)
    rows = ({"x": 1.0, "value": 2.0} for _ in range(1000))
    with pytest.raises(ValueError, match="more than 50 rows"):
        getattr(make(), method)(rows)
    assert len([*rows]) == 949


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
