"""A new sheet never destroys what a person typed."""

import itertools
import random
import re
import shutil
import warnings
from collections import Counter

import openpyxl
import pandas as pd
import pytest
from helpers import DATA, make
from openpyxl.chart import BarChart, Reference
from openpyxl.comments import Comment
from sheet_helpers import LAB, add_column, edit, endings, fill, plate, rename, rows_of, save

from botorch_gpei import Choice, Float, Int, Optimizer
from botorch_gpei.loop.tables import files


def assert_kept(optimizer, path, found):
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match=f"{found}.*another name.*overwrite=True"):
        optimizer.write_table(path)
    assert path.read_bytes() == before
    pending = optimizer.write_table(path, overwrite=True)
    assert [int(row[0]) for row in rows_of(path)[1:]] == [trial.number for trial in pending]


EDITS = {
    r"column 'yield \(%\)'": lambda p: rename(fill(p, value=[41.2]), "value", "yield (%)"),
    "column 'notes'": lambda p: add_column(p, "notes", []),
    "row 3 has 'cloudy' under no header": lambda p: add_column(p, None, [None, "cloudy"]),
    "'Plate 7' above": lambda p: edit(p, lambda rows: rows.insert(0, ["Plate 7"])),
    "row 6 has 'by AB'": lambda p: edit(p, lambda rows: rows.append([None, "by AB"])),
    "amounts.*row 2.*31.85": lambda p: fill(p, température=[31.85]),
    "amounts.*'base'": lambda p: fill(p, base=["KOH"]),
    "results.*'sem'": lambda p: add_column(p, "sem", [0.5]),
    "results.*'failed'": lambda p: fill(p, value=["failed"]),
    "a state": lambda p: add_column(p, "state", ["discarded"]),
    "a reason": lambda p: add_column(p, "reason", ["spilt"]),
    "not this run's id": lambda p: fill(p, run_id=["redo"]),
    "nothing shows": lambda p: edit(p, lambda rows: [row.pop() for row in rows]),
    "cannot be read": lambda p: save(p, [["month", "rent"], ["May", 900]]),
    "cannot be read as": lambda p: p.write_bytes(b"PK\x03\x04 cut short"),
}


@endings
@pytest.mark.parametrize("found", EDITS)
def test_a_file_with_anything_new_is_kept(found, ending, tmp_path):
    optimizer = plate(path := tmp_path / f"plate.{ending}")
    EDITS[found](path)
    assert_kept(optimizer, path, found)


def add_chart(book):
    chart = BarChart()
    chart.add_data(Reference(book.active, min_col=2, min_row=2, max_row=5))
    book.active.add_chart(chart)


IN_A_WORKBOOK = {
    "the sheets": lambda book: book.create_sheet("raw").append([1, 2]),
    "'secret'": lambda book: setattr(book.create_sheet("secret"), "sheet_state", "hidden"),
    "named 'Monday'": lambda book: setattr(book.active, "title", "Monday"),
    "comment": lambda book: setattr(book.active["B2"], "comment", Comment("wet", "AB")),
    "chart": add_chart,
    "formula": lambda book: book.active.cell(2, 5, "=AVERAGE(41, 43)"),
    "page header": lambda book: setattr(book.active.oddHeader.center, "text", "Plate 7"),
    "link": lambda book: setattr(book.active["B2"], "hyperlink", "photo.png"),
}


@pytest.mark.parametrize("found", IN_A_WORKBOOK)
def test_a_workbook_with_more_than_cells_is_kept(found, tmp_path):
    optimizer = plate(path := tmp_path / "plate.xlsx")
    IN_A_WORKBOOK[found](book := openpyxl.load_workbook(path))
    book.save(path)
    assert_kept(optimizer, path, found)


@endings
def test_another_runs_sheet_is_kept_even_with_the_same_recipes(ending, tmp_path):
    plate(path := tmp_path / f"plate.{ending}")
    assert_kept(plate(tmp_path / "other.csv"), path, "not this run's id")


@endings
def test_a_correction_that_was_not_told_is_kept(ending, tmp_path):
    optimizer = plate(path := tmp_path / f"plate.{ending}")
    planned = optimizer.trials[0].params["température"]
    optimizer.tell_table(fill(path, value=[5], température=[31.85]))
    assert_kept(optimizer, fill(path, température=[planned]), "amounts")


@endings
def test_a_sheet_that_the_run_holds_is_replaced_however_it_was_saved(ending, tmp_path):
    optimizer = plate(path := tmp_path / f"plate.{ending}", 6, storage=tmp_path / "run.db")
    fill(path, value=["1,250", "failed", "n/a", 3], température=[31.85, 40.25, 50.75])
    add_column(add_column(path, "SEM", [0.5]), "reason", [None, "spilt"])
    edit(path, lambda rows: rows.insert(3, []))
    optimizer.tell_table(path, decimal=",")
    optimizer.tell(4, 1.0, params={"rpm": 101})  # the sheet still has the plan
    if ending == "xlsx":
        pd.read_excel(path).to_excel(path, index=False)
    else:
        pd.read_csv(path).to_csv(path, index=False, sep=";", decimal=",")
    pending = Optimizer.load(tmp_path / "run.db").write_table(path)
    assert [trial.number for trial in pending] == [2, 5]
    assert float(rows_of(path)[1][1]) == 50.75


@endings
def test_a_file_with_nothing_in_it_is_replaced(ending, tmp_path):
    (path := tmp_path / f"plate.{ending}").touch()
    optimizer = make(LAB)
    assert optimizer.write_table(path) == []
    assert optimizer.ask_batch(2) == optimizer.write_table(path)


def test_a_write_that_fails_leaves_the_file_and_one_that_works_keeps_its_link(
    tmp_path, monkeypatch
):
    optimizer = plate(path := tmp_path / "plate.csv")
    path.chmod(0o640)
    (link := tmp_path / "link.csv").symlink_to(path)
    optimizer.ask()
    optimizer.write_table(link)
    assert link.is_symlink() and len(rows_of(path)) == 6 and path.stat().st_mode & 0o777 == 0o640

    def fail_halfway(draft, rows):
        draft.write_text("number,")
        raise OSError("the disk is full")

    monkeypatch.setitem(files._WRITERS, ".csv", fail_halfway)
    with pytest.raises(OSError, match="full"):
        optimizer.write_table(path)
    assert len(rows_of(path)) == 6 and {*tmp_path.iterdir()} == {path, link}


def test_the_run_file_is_never_overwritten(tmp_path):
    optimizer = make(storage=(path := tmp_path / "run.csv"))
    with pytest.raises(FileExistsError, match="run file"):
        optimizer.write_table(path, overwrite=True)
    with pytest.raises(TypeError, match="True or False"):
        optimizer.write_table(tmp_path / "plate.csv", overwrite="no")


@endings
def test_a_released_sheet_is_told_whole_and_then_replaced(ending, tmp_path):
    folder = shutil.copytree(DATA / "sheets-v1", tmp_path / "sheets")
    optimizer = Optimizer.load(folder / "run.db")
    path = folder / f"plate.{ending}"
    untouched = shutil.copy(path, folder / f"copy.{ending}")
    assert optimizer.tell_table(path) == [] and len(optimizer.write_table(untouched)) == 4
    told = optimizer.tell_table(fill(path, **{"yield": [1, 2, 3, 4], "mass": [0.5]}))
    assert [trial.params for trial in told] == [
        {"salt": 33.0, "rate": 0.006185743072840339, "base": "NaH", "hours": 4},
        {"salt": 42.0, "rate": 0.11762018703560057, "base": "K₂CO₃", "hours": 5},
        {"salt": 4.0, "rate": 0.0011746211049763274, "base": "=none"},
        {"salt": 9.5, "rate": 0.043612786752391566, "base": None},
    ]
    assert [trial.value for trial in optimizer.trials] == [31, 1, 2, 3, 4]
    assert told[0].outcomes["mass"] == 0.5 and optimizer.write_table(path) == []


SPACE = {
    "salt": Float(0, 50, step=0.5),
    "rate": Float(1e-3, 1, log=True),
    "base": Choice(["NaH", "KOH", None]),
    "hours": Int(1, 9, when={"base": "NaH"}),
}
TOKEN = re.compile(r"note\d+x|(?<![\d.])\d\d\.\d{3}7(?!\d)")


class Person:
    """Edits a sheet at random. Each thing typed is a token that nothing else in the run equals."""

    def __init__(self, path, rng):
        self.path = path
        self.rng = rng
        self.count = itertools.count(1)

    def number(self):
        return float(f"{self.rng.randrange(10, 49)}.{next(self.count):03}7")

    def word(self):
        return f"note{next(self.count)}x"

    def anything(self):
        return self.rng.choice([self.number, self.word])()

    def fill_in(self, rows):
        names = ["yield", "yield", "yield", "cost", "salt", "yield_sem"]
        if (name := self.rng.choice(names)) in rows[0] and rows[1:]:
            self.rng.choice(rows[1:])[rows[0].index(name)] = self.number()

    def meddle(self, rows):
        rng = self.rng
        row, column = rng.randrange(len(rows)), rng.randrange(len(rows[0]))
        match rng.randrange(9):
            case 0:
                rows[row][column] = rng.choice([self.anything(), None])
            case 1:
                rows[0][column] = f"{rows[0][column]} ({self.word()})"
            case 2:
                new = [None] * len(rows[0]) if rng.random() < 0.5 else list(rows[row])
                new[column] = self.anything()
                rows.insert(rng.randrange(len(rows) + 1), new)
            case 3 if row:
                del rows[row]
            case 4:
                header = rng.choice([None, self.word(), "yield_sem", "reason", "state", "salt"])
                for place, each in enumerate(rows):
                    each.insert(column, self.anything() if place == row else None)
                rows[0][column] = header
            case 5 if len(rows[0]) > 2:
                for each in rows:
                    del each[column]
            case 6:
                rows[1:] = rng.sample(rows[1:], len(rows) - 1)
            case 7:
                cells = rng.sample([each[column] for each in rows[1:]], len(rows) - 1)
                for each, cell in zip(rows[1:], cells, strict=True):
                    each[column] = cell
            case 8:
                rows[row][column] = "failed"

    def edit(self):
        change = self.meddle if self.rng.random() < 0.15 else self.fill_in
        if self.path.suffix == ".csv":
            edit(self.path, change)
            return
        sheet = (book := openpyxl.load_workbook(self.path)).worksheets[0]
        change(rows := [list(row) for row in sheet.values])
        sheet.delete_rows(1, sheet.max_row)
        for number, row in enumerate(rows, 1):
            for column, cell in enumerate(row, 1):
                sheet.cell(number, column, cell)
        match self.rng.randrange(60):
            case 0:
                book.create_sheet().append([self.anything()])
            case 1:
                sheet["B1"].comment = Comment(self.word(), "AB")
            case 2:
                sheet.title = self.word()
        book.save(self.path)

    def in_the_file(self):
        if self.path.suffix == ".csv":
            return set(TOKEN.findall(self.path.read_text()))
        book = openpyxl.load_workbook(self.path)
        cells = [cell for sheet in book for row in sheet for cell in row]
        return set(TOKEN.findall(str([book.sheetnames, [(c.value, c.comment) for c in cells]])))


def play(folder, ending, seed, overwrite):
    """The tokens that were lost, and how often each call went through or was refused."""
    rng = random.Random(seed)
    run, path = folder / f"{seed}.db", folder / f"{seed}.{ending}"
    options = {"direction": {"yield": "maximize"}, "outcome_constraints": ["cost <= 30"]}
    optimizer = make(SPACE, storage=run, seed=seed, **options)
    optimizer.ask_batch(6)
    optimizer.write_table(path)
    person, lost, counts = Person(path, rng), set(), Counter()
    started = 0
    for _ in range(12):
        for _ in range(rng.randrange(3)):
            person.edit()
        typed = person.in_the_file()
        typed |= set(TOKEN.findall(str([(t.outcomes, t.sems) for t in optimizer.trials])))
        call = rng.choice(["tell", "write"])
        before = path.read_bytes(), optimizer.trials
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                if call == "tell":
                    counts["told"] += bool(optimizer.tell_table(path))
                else:
                    optimizer.write_table(path, overwrite=overwrite)
                    counts["replaced"] += bool(typed - person.in_the_file())
        except (ValueError, FileExistsError) as error:
            assert isinstance(error, ValueError) == (call == "tell")
            counts[f"{call} refused"] += 1
            assert (path.read_bytes(), optimizer.trials) == before
        optimizer = Optimizer.load(run)
        lost |= typed - person.in_the_file() - set(TOKEN.findall(str(optimizer.records())))
        if counts["tell refused"] > started and rng.random() < 0.5:  # start on a clean sheet
            started = counts["tell refused"]
            optimizer.write_table(path, overwrite=True)
    return lost, counts


@endings
def test_everything_typed_is_still_in_the_file_or_in_the_run(ending, tmp_path):
    total = Counter()
    for seed in range(40 if ending == "csv" else 20):
        lost, counts = play(tmp_path, ending, seed, overwrite=False)
        assert not lost, seed
        total += counts
    assert len(total) == 4 and min(total.values()) >= 5


@endings
def test_without_the_guard_the_same_edits_are_lost(ending, tmp_path):
    assert sum(bool(play(tmp_path, ending, seed, overwrite=True)[0]) for seed in range(4)) >= 3
